"""The files of an XDMF series: which are ours, and how a new series replaces them. For one rank.

Renaming the XML file switches from the old series to the new one. The index and the record must
switch with it. So they wait as `<name>.new`, and count from the moment that the XML draft is gone.
"""

import os
import re
from pathlib import Path

from stwave_dolfinx.io.formats import frame_index, series, xdmf_index

_NUMBERED = re.compile(r"(\d{6,})\.(h5|xdmf)")
_INDEX_AND_RECORD = frame_index.NAME, series.RECORD


class XDMFFolder:
    """The folder `wave.frames` that belongs to `wave.xdmf`.

    Attributes:
        xml_draft: Where each rewrite of the XML file is prepared.
        new_xml: Where the XML file of a new series is prepared.
    """

    def __init__(self, xml: Path) -> None:
        self.path = xml.with_suffix(".frames")
        self.xml_draft = self.path / "index.draft"
        self.new_xml = self.path / "replacement.draft"
        self._xml = xml

    def require_ours(self) -> None:
        """Raise FileExistsError if a series would replace a file that no Writer made."""
        has_series = xdmf_index.is_series(self._xml)
        is_empty = self._xml.is_file() and self._xml.stat().st_size == 0
        if os.path.lexists(self._xml) and not (has_series or is_empty):
            raise series.not_ours(self._xml)
        series.require_folder_or_nothing(self.path)
        if has_series or not self.path.exists():
            return
        if not frame_index.is_index(self.path / frame_index.NAME):
            taken = [self.new_xml, self.path / series.RECORD_DRAFT]
            for name in _INDEX_AND_RECORD:
                taken += [self.path / name, self._waiting(name)]
            if self._numbered() or any(map(os.path.lexists, taken)):
                raise series.not_ours(self.path)

    def claim(self) -> Path:
        """Make the folder, and mark it as ours by an index. Returns its path."""
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / frame_index.NAME).open("a").close()
        self.settle()
        return self.path

    def current(self, name: str) -> Path:
        """The path of the index or the record, also if a kill came just after a switch."""
        has_switched = self._waiting(name).exists() and not self.new_xml.exists()
        return self._waiting(name) if has_switched else self.path / name

    def switch(self, index: str, record: str) -> None:
        """Put `new_xml` in the place of the XML file, with the text of its index and its record."""
        self._waiting(frame_index.NAME).write_text(index)
        self._waiting(series.RECORD).write_text(record)
        self.new_xml.replace(self._xml)

    def settle(self) -> None:
        """Complete a switch that has happened, or remove the drafts of one that has not."""
        for name in _INDEX_AND_RECORD:
            if self.current(name) == self._waiting(name):
                self._waiting(name).replace(self.path / name)
            else:
                self._waiting(name).unlink(missing_ok=True)
        self.new_xml.unlink(missing_ok=True)

    def next_number(self) -> int:
        """The number after those of all data files."""
        return max((number + 1 for number, _ in self._numbered()), default=0)

    def remove_below(self, limit: int) -> None:
        """Delete the data files whose numbers are below a limit."""
        for number, file in self._numbered():
            if number < limit:
                file.unlink()

    def _waiting(self, name: str) -> Path:
        """Where the index or the record of a new series waits for the switch."""
        return self.path / f"{name}.new"

    def _numbered(self) -> list[tuple[int, Path]]:
        """The data files, each with its number."""
        matches = ((_NUMBERED.fullmatch(file.name), file) for file in self.path.iterdir())
        return [(int(match[1]), file) for match, file in matches if match]
