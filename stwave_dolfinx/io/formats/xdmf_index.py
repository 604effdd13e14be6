"""The XML file that lists the frames of an XDMF series. It is valid XML at every moment.

Writing the whole file for each frame would take quadratic time, and a kill could cut an append
short. So the file has slots of equal width, each inside an XML processing instruction:

    <?slot ? hidden from readers <?end ?>
    <?slot ?><Grid>...</Grid>    <?end ?>

A frame is written into a hidden slot, and then one byte makes it visible. When the slots run out,
a file with twice as many replaces this one.
"""

import math
import re
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import NamedTuple

from stwave_dolfinx.io.formats.frame_index import is_after
from stwave_dolfinx.temporal.instants import resolution

_HEAD = b"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="series" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = b"</Grid>\n</Domain></Xdmf>\n"
_START, _END = b"<?slot ?", b"<?end ?>\n"
_VISIBLE, _HIDDEN = b">", b" "
_SLOT = re.compile(rb"<\?slot \?([> ].*?)<\?end \?>", re.DOTALL)
_PADDING = 32  # bytes, for times and file numbers with more digits


class _Slot(NamedTuple):
    """The place of one frame in the file, in bytes."""

    offset: int  # of the byte that shows or hides it
    width: int


class XDMFIndex:
    """Lists frames in the XML file at `path`. For one rank.

    Args:
        temporary: Where a rewrite of the whole file is prepared.
        append: Whether to keep the frames of an existing file. Otherwise the first `add`
            replaces it.

    Attributes:
        frames: The XML of each listed frame, by its time.
    """

    def __init__(self, path: Path, temporary: Path, *, append: bool) -> None:
        self.path = path
        self.frames = read_frames(path) if append else {}
        self._temporary = temporary
        self._in_order = True
        self._latest = max(self.frames, default=-math.inf)
        self._used: dict[float, _Slot] = {}
        self._free: list[_Slot] = []  # the slots after the last frame, with the first at the end
        if not self.frames:
            return
        # Keep a file that needs no change, or a run that resumes often would write it often.
        text = path.read_bytes()
        visible = [m[1][1:].strip() for m in _SLOT.finditer(text) if m[1].startswith(_VISIBLE)]
        if visible == [xml for _, xml in sorted(self.frames.items())]:
            self._find_slots(text)
        else:
            self._rewrite(self.frames)

    def add(self, t: float, frame: ET.Element, superseded_after: float = math.inf) -> None:
        """List a frame, in place of any other at that time and of all after `superseded_after`."""
        xml = _text(frame)
        margin = resolution(t, t)
        is_last = t - margin > self._latest
        replaced = [] if is_last else [s for s in self.frames if abs(s - t) <= margin]
        if is_after(self._latest, superseded_after):
            kept = {
                s: old
                for s, old in self.frames.items()
                if s not in replaced and not is_after(s, superseded_after)
            }
            self._rewrite(kept | {t: xml})
            return
        if not self._free or len(xml) >= self._free[-1].width:
            self._rewrite(self.frames, len(xml))
        slot = self._free.pop()
        self._write_at(slot.offset, (_HIDDEN + xml).ljust(slot.width))
        self._write_at(slot.offset, _VISIBLE)
        self._in_order = self._in_order and is_last
        self._latest = max(t, self._latest)
        for s in replaced:
            self._write_at(self._used.pop(s).offset, _HIDDEN)
            del self.frames[s]
        self.frames[t] = xml
        self._used[t] = slot

    def close(self) -> None:
        """Sort the frames by time, if they were added in another order."""
        if not self._in_order:
            self._rewrite(self.frames)

    def _write_at(self, offset: int, data: bytes) -> None:
        """Overwrite some bytes of the file in place."""
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)

    def _rewrite(self, frames: dict[float, bytes], longest: int = 0) -> None:
        """Replace the file by one with these frames, and free slots for `longest` bytes or more."""
        width = max([longest, *map(len, frames.values())]) + _PADDING
        contents = [_VISIBLE + xml for _, xml in sorted(frames.items())]
        contents += [_HIDDEN] * (len(contents) + 1)
        text = _HEAD + b"".join(_START + c.ljust(width) + _END for c in contents) + _TAIL
        try:
            self._temporary.write_bytes(text)
            self._temporary.replace(self.path)
        finally:
            self._temporary.unlink(missing_ok=True)
        self.frames = frames
        self._latest = max(frames, default=-math.inf)
        self._in_order = True
        self._find_slots(text)

    def _find_slots(self, text: bytes) -> None:
        """Note the used and the free slots of the file's text, whose frames are in order."""
        self._used.clear()
        self._free.clear()
        times = iter(sorted(self.frames))
        for match in _SLOT.finditer(text):
            slot = _Slot(match.start(1), len(match[1]))
            if match[1].startswith(_VISIBLE):
                self._used[next(times)] = slot
                self._free.clear()
            else:
                self._free.append(slot)
        self._free.reverse()


def is_series(path: Path) -> bool:
    """Whether a file begins as the XML files of all our releases do."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_HEAD)) == _HEAD


def read_frames(path: Path) -> dict[float, bytes]:
    """The XML of each frame that a file lists, by its time. A missing or empty file has none."""
    if not path.exists() or path.stat().st_size == 0:
        return {}
    message = f"cannot append to {path}, which is damaged. Delete it, or choose another path."
    try:
        grids = ET.parse(path).findall("Domain/Grid")
        if [grid.get("Name") for grid in grids] == ["series"]:
            return {float(frame[0].attrib["Value"]): _text(frame) for frame in grids[0]}
    except (ET.ParseError, LookupError) as error:
        raise ValueError(message) from error
    raise ValueError(message)


def _text(frame: ET.Element) -> bytes:
    """The XML of a frame in ASCII, so that no prefix of it ends inside a character.

    ElementTree escapes any "?>" in a name, which would end a hidden slot.
    """
    for item in frame.iter("DataItem"):  # without both, ParaView reads single precision
        item.set("NumberType", item.get("NumberType", "Float"))
        item.set("Precision", "8")
    ET.indent(frame)
    return ET.tostring(frame, encoding="us-ascii").strip()
