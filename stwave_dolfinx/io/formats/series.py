"""What both formats share: when a series on disk is replaced, and which frames can be skipped."""

import json
import math
import os
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_first_rank, reduce
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx.io.formats import frame_index
from stwave_dolfinx.io.formats.fields import Field
from stwave_dolfinx.io.formats.frame_index import FrameIndex

RECORD = "series.json"
RECORD_DRAFT = "series.draft"


class Series(ABC):
    """The frames at a path. Its public methods are collective, and return the same on all ranks.

    The first new frame replaces the series that is on disk, unless `go_on` was called before.
    Until one of those two happens, that series does not change. Only rank 0 reads its index.

    Attributes:
        fields: What each frame holds. The caller updates them before `write`.
        goes_on: Whether new frames join the series that was on disk.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm, fields: list[Field]) -> None:
        self.fields = fields
        self.goes_on = False
        self._path = path
        self._comm = comm
        self._has_new_frame = False
        self._skippable = FrameIndex()
        self._new_record: Any = None  # waits for the first frame of a new series
        self._superseded_after = math.inf  # waits for the next new frame

    def check_place(self) -> None:
        """Raise if the place cannot be written, or if a file there is not ours."""
        on_first_rank(self._comm, self._check_place)

    def require_readable(self) -> None:
        """Raise ValueError if the series on disk is too damaged to go on."""
        on_first_rank(self._comm, lambda: len(self._read_index().times))

    def frame_times(self) -> NDArray[np.float64]:
        """The distinct times of the frames on disk that are not superseded, in ascending order."""
        return on_first_rank(self._comm, lambda: np.unique(self._listed_times()))

    def read_record(self) -> Any:
        """The JSON value that is stored with the series on disk, or None if it has none."""
        return on_first_rank(self._comm, self._read_record)

    def write_record(self, record: Any) -> None:
        """Store rank 0's JSON value with the series, atomically and in place of any other.

        If the series on disk is still to be replaced, the record goes with the new one.
        """
        if self._is_replacing:
            self._new_record = record
        else:
            on_first_rank(self._comm, lambda: self._write_record(record))

    def go_on(self) -> None:
        """Keep the series on disk, so that new frames join it. Call it before the first frame."""

        def adopt() -> None:
            self._check_place()
            self._skippable = self._read_index()
            self._take_over()

        on_first_rank(self._comm, adopt)
        self.goes_on = True

    def supersede_after(self, t: float) -> None:
        """Withdraw the frames after the time `t` with the next new frame. No data are deleted.

        From this call on, no frame is skipped on their account.
        """
        self._superseded_after = min(t, self._superseded_after)
        self._skippable.drop_after(t)

    def write(self, t: float) -> None:
        """Write the fields as the frame at the time `t`, unless the series has that very frame."""
        checksums = reduce(self._comm, [field.checksums() for field in self.fields])
        if self._comm.bcast(self._comm.rank == 0 and self._skippable.contains(t, checksums)):
            logger.debug("%s already holds the frame at t = %g", self._path, t)
            return
        if not self._has_new_frame:
            self.check_place()  # another file may have come since the Writer was made
        self._write_fields(t)
        lines = frame_index.lines_for(t, checksums, self._superseded_after)
        if self._is_replacing:
            on_first_rank(self._comm, lambda: self._replace_series(t, lines))
            self._has_new_frame = True
            on_first_rank(self._comm, self._remove_replaced)
        else:
            on_first_rank(self._comm, lambda: self._list_frame(t, lines))
            self._has_new_frame = True
        self._superseded_after = math.inf

    @abstractmethod
    def close(self, *, after_error: bool) -> None:
        """Finish the files. `after_error` says that an error has occurred, maybe on one rank."""

    @abstractmethod
    def _write_fields(self, t: float) -> None:
        """Write the data of a frame, beside a series that is still to be replaced. Collective."""

    # The methods from here to `_remove_replaced` run on rank 0 alone.

    @abstractmethod
    def _check_place(self) -> None:
        """Raise FileExistsError for a file that is not ours, or OSError if we cannot write."""

    @abstractmethod
    def _listed_times(self) -> list[float]:
        """Read the times of the frames on disk."""

    @abstractmethod
    def _read_index(self) -> FrameIndex:
        """Read the checksums of those frames on disk that need not be written again."""

    @abstractmethod
    def _record_path(self) -> Path | None:
        """The file in which the series on disk would have its record. None if it can have none."""

    @abstractmethod
    def _take_over(self) -> None:
        """Make the series on disk ready for more frames, and clear up what a kill has left."""

    @abstractmethod
    def _own_folder(self) -> Path:
        """Make the folder of the index and the record, mark it as ours, and return it."""

    @abstractmethod
    def _list_frame(self, t: float, lines: str) -> None:
        """Add the frame whose data were just written to the series, and `lines` to its index."""

    @abstractmethod
    def _replace_series(self, t: float, lines: str) -> None:
        """Switch to a new series: the frame just written, the index `lines`, and the new record."""

    @abstractmethod
    def _remove_replaced(self) -> None:
        """Delete the data of the series that was replaced."""

    @property
    def _is_replacing(self) -> bool:
        """Whether the next frame starts a new series."""
        return not (self.goes_on or self._has_new_frame)

    def _read_record(self) -> Any:
        """Read the record of the series on disk, if it has one. On rank 0."""
        path = self._record_path()
        if path is None or not path.exists():
            return None
        try:
            return json.loads(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{path} is damaged; delete it to go on.") from error

    def _write_record(self, record: Any) -> None:
        """Replace the record of the series on disk in one step. On rank 0."""
        folder = self._own_folder()
        (folder / RECORD_DRAFT).write_text(json.dumps(record))
        (folder / RECORD_DRAFT).replace(folder / RECORD)


def not_ours(path: Path) -> FileExistsError:
    """The error for a file or a folder that is in the way of a series."""
    return FileExistsError(
        f"{path} exists and is no part of a Writer's series of this name, so it is not replaced. "
        "Give the Writer another path, or move or delete it first."
    )


def require_folder_or_nothing(path: Path) -> None:
    """Raise FileExistsError if something other than a folder has this name."""
    if os.path.lexists(path) and not path.is_dir():
        raise not_ours(path)


def require_writable(*folders: Path) -> None:
    """Raise OSError unless files can be made in those of the folders that exist."""
    for folder in filter(Path.is_dir, folders):
        tempfile.TemporaryFile(dir=folder).close()
