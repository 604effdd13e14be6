"""The folders of a VTX series: which are ours, and how a new series replaces them. For one rank.

ADIOS2 empties the folder that it opens. So each new file starts in a hidden draft folder, and
takes its place once it has a frame and an index: as a new segment, or by swapping names with
`wave.bp`. The segments of a replaced series cannot go in that same step. So the draft brings a
list of them, which disowns them until they are deleted.

On file systems that cannot swap two names in one step, such as NFS, a kill at that very moment can
leave the old series in the draft folder. Making a `Writer` moves it back. After a kill, the frame
that was being finished may be in two segments.
"""

import ctypes
import json
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from stwave_dolfinx.io.formats import frame_index, series

# A segment has its own frame index, so deleting the segment also deletes its entries.
SEGMENT_INDEX = f"more_{frame_index.NAME}"
_OBSOLETE = "obsolete_segments.json"
_STEPS = "md.idx"  # ADIOS2's list of the finished steps
_PROFILE = "profiling.json"  # which ADIOS2 writes when it closes a file
_ADIOS_FILES = re.compile(r"(data|md|mmd)\.(\d+|idx)|profiling\.json")
# These mark a folder as ours, so they are the last files to be deleted.
_INDICES = frame_index.NAME, SEGMENT_INDEX
_WRITER_FILES = *_INDICES, series.RECORD, series.RECORD_DRAFT, _OBSOLETE

renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


class VTXFolders:
    """The main folder `wave.bp`, and the segments `wave.part2.bp`, `wave.part3.bp`, ...

    Attributes:
        main: The main folder, with any symbolic link resolved.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.main = Path(os.path.realpath(path))
        # A draft is on the file system of its later place, so that it can be renamed.
        self._main_draft = _workspace(self.main) / "new.bp"
        self._segment_draft = _workspace(path) / "segment.bp"
        self._retired = _workspace(self.main) / "old.bp"

    def require_ours(self) -> None:
        """Raise FileExistsError if the series would take in a file that it did not make."""
        series.require_folder_or_nothing(self._path)
        index = self.main / frame_index.NAME
        has_series = frame_index.is_index(index) or (index.is_file() and self.has_steps())
        if not has_series and _our_names_in(self.main):
            raise series.not_ours(self._path)
        for _, folder in self._numbered():
            series.require_folder_or_nothing(folder)
            names = _our_names_in(folder)
            if not names or names.intersection(_INDICES):  # our segment, or another series
                continue
            # Earlier releases marked a segment only after its first frame. One that a kill left
            # before that cannot be told from other output that was not closed, so it just stays.
            if not has_series or _PROFILE in names:
                raise series.not_ours(folder)

    def has_steps(self) -> bool:
        """Whether the main folder holds a file of ADIOS2, so that more frames need a segment."""
        return (self.main / _STEPS).exists()

    def segments(self) -> list[Path]:
        """The segments of the series, oldest first."""
        obsolete = self._obsolete()
        return [path for _, path in self._numbered() if _is_segment(path) and path not in obsolete]

    def claim(self) -> Path:
        """Make the main folder, and mark it as ours by an index. Returns its path."""
        self.main.mkdir(parents=True, exist_ok=True)
        (self.main / frame_index.NAME).open("a").close()
        return self.main

    def new_draft(self, *, of_segment: bool) -> Path:
        """Make an empty draft of a segment or of the main folder. Returns its index's path."""
        self.clear_up()
        draft = self._segment_draft if of_segment else self._main_draft
        draft.mkdir(parents=True, exist_ok=True)
        if any(draft.iterdir()):
            raise series.not_ours(draft)
        return draft / (SEGMENT_INDEX if of_segment else frame_index.NAME)

    def publish(self, index: Path, *, replaces_series: bool) -> Path:
        """Move the draft that has this index to its place. Returns the index's new path."""
        if index.name == SEGMENT_INDEX:
            last = max((number for number, _ in self._numbered()), default=1)
            segment = self._path.with_suffix(f".part{last + 1}.bp")
            self._segment_draft.rename(segment)
            return segment / SEGMENT_INDEX
        draft = self._main_draft
        if replaces_series:
            (draft / _OBSOLETE).write_text(json.dumps([path.name for path in self.segments()]))
        elif (self.main / series.RECORD).exists():
            shutil.copy(self.main / series.RECORD, draft)
        if self.main.exists():
            self._swap()
        else:
            draft.rename(self.main)
        return self.main / frame_index.NAME

    def undo_half_a_swap(self) -> None:
        """Give the old series its name back, if a swap by two renames stopped between them."""
        is_halfway = os.path.isdir(self._retired) and os.path.exists(self._main_draft / _STEPS)
        if is_halfway and not self.main.exists():
            self._retired.rename(self.main)

    def clear_up(self) -> None:
        """Delete what is no longer part of the series: a replaced one, and any draft."""
        for segment in filter(_is_segment, self._obsolete()):
            _remove(segment)
        (self.main / _OBSOLETE).unlink(missing_ok=True)
        self.clear_workspace()

    def clear_workspace(self) -> None:
        """Delete the hidden folders. The user's own files in them return to the main folder."""
        self.undo_half_a_swap()
        hidden = self._main_draft, self._segment_draft, self._retired
        for folder in filter(os.path.isdir, hidden):
            for name in set(os.listdir(folder)) - _our_names_in(folder):
                if not os.path.lexists(self.claim() / name):
                    (folder / name).rename(self.main / name)
            _remove(folder)
        for folder in hidden:
            with suppress(OSError):
                folder.parent.rmdir()

    def _swap(self) -> None:
        """Put the draft in the place of the main folder, which moves to a hidden one."""
        shutil.copymode(self.main, self._main_draft)
        if not _exchange(self._main_draft, self.main):
            self.main.rename(self._retired)
            try:
                self._main_draft.rename(self.main)
            finally:
                self.undo_half_a_swap()

    def _obsolete(self) -> list[Path]:
        """The segments of a replaced series, if a kill came before they were deleted."""
        listing = self.main / _OBSOLETE
        names = json.loads(listing.read_bytes()) if listing.exists() else []
        return [path for _, path in self._numbered() if path.name in names]

    def _numbered(self) -> list[tuple[int, Path]]:
        """All that is named like a segment, in the order of its numbers."""
        pattern = re.compile(re.escape(self._path.stem) + r"\.part(\d+)\.bp")
        matches = ((pattern.fullmatch(path.name), path) for path in self._path.parent.iterdir())
        return sorted((int(match[1]), path) for match, path in matches if match)


def _is_segment(folder: Path) -> bool:
    """Whether we made a folder as a segment. One with a main index belongs to another Writer."""
    return (folder / SEGMENT_INDEX).exists() and not (folder / frame_index.NAME).exists()


def _our_names_in(folder: Path) -> set[str]:
    """The names in a folder that a series would use. A missing folder has none."""
    names = os.listdir(folder) if folder.is_dir() else []
    return {name for name in names if name in _WRITER_FILES or _ADIOS_FILES.fullmatch(name)}


def _workspace(path: Path) -> Path:
    """The hidden folder beside a path, which holds its drafts."""
    return path.with_name(f".{path.name}.stwave")


def _remove(folder: Path) -> None:
    """Delete our files in a folder, and then the folder if it is empty."""
    for name in sorted(_our_names_in(folder), key=lambda name: name in _INDICES):
        (folder / name).unlink()
    with suppress(OSError):
        folder.rmdir()


def _exchange(first: Path, second: Path) -> bool:
    """Swap the names of two folders in one step. Returns False if that fails, as on NFS."""
    if renameat2 is None:
        return False
    old, new = os.fsencode(first), os.fsencode(second)
    return renameat2(_AT_FDCWD, old, _AT_FDCWD, new, _RENAME_EXCHANGE) == 0
