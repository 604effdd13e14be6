"""The cost of listing frames, and the XML file of an XDMF series under a kill at any byte."""

import io
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from writer_cases import drift, formats, linear, square, without_record, write

from stwave_dolfinx.io.formats.xdmf_index import XDMFIndex

pytestmark = pytest.mark.serial
COUNTERS = Path("/proc/self/io")
counted = pytest.mark.skipif(not COUNTERS.exists(), reason="needs Linux's count of bytes written")


def bytes_written(action, *arguments):
    def total():
        return int(COUNTERS.read_text().split("wchar:")[1].split()[0])

    before = total()
    action(*arguments)
    return total() - before


def add(index, t, name):
    frame = ET.Element("Grid", Name=name)
    ET.SubElement(frame, "Time", Value=repr(t))
    index.add(t, frame)


def listed(text):
    frames = ET.fromstring(text).findall("Domain/Grid/Grid")
    return [(float(frame[0].get("Value")), frame.get("Name")) for frame in frames]


@counted
@formats
def test_bytes_grow_in_proportion_to_the_frames(folder, suffix):
    slabs = drift(square(), linear)
    negated = drift(slabs[0].function_space, linear, scale=-1.0)

    def write_and_replace(count):
        write(folder / f"wave{suffix}", slabs, np.linspace(0, 1, count))
        without_record(folder)
        write(folder / f"wave{suffix}", negated, np.linspace(0, 1, count), mode="a")

    write_and_replace(1)  # compiles
    few, many = (bytes_written(write_and_replace, count) for count in (20, 160))
    assert 4 * few < many < 10 * few


@counted
def test_resuming_for_each_frame_does_not_rewrite_the_file(folder):
    def resume(path, count):
        for t in range(count):
            index = XDMFIndex(path, folder / "temporary", append=True)
            add(index, float(t), "ρ")
            index.close()

    few, many = (bytes_written(resume, folder / str(count), count) for count in (16, 128))
    assert many < 10 * few
    assert listed((folder / "128").read_bytes()) == [(t, "ρ") for t in range(128)]


def test_a_kill_after_any_byte_loses_no_frame(folder, monkeypatch):
    path, plain_open, states = folder / "wave.xdmf", Path.open, []

    class ByteByByte(io.FileIO):
        def write(self, data):
            for i in range(len(data)):
                super().write(data[i : i + 1])
                states.append(path.read_bytes())

    def opened(file, mode="r", *others, **options):
        is_edit = file == path and "+" in mode
        return ByteByByte(file, "r+") if is_edit else plain_open(file, mode, *others, **options)

    monkeypatch.setattr(Path, "open", opened)
    index, frames = XDMFIndex(path, folder / "temporary", append=False), {}
    cases = [(1.0, "a"), (2.0, "ρ?><?end ?>--"), (3.0, "long" * 30), (2.0, "new"), (0.5, "early")]
    for t, name in cases:
        add(index, t, name)
        before, frames = frames, frames | {t: name}
        assert len(states) > len(name)
        assert all(dict(listed(state)) in (before, frames) for state in states)
        killed = [states[len(states) // 2], *states[-2:]]
        for state in killed:  # a later run goes on from there
            (folder / "killed").write_bytes(state)
            add(XDMFIndex(folder / "killed", folder / "temporary", append=True), 9.0, "next")
            wanted = [*sorted(dict(listed(state)).items()), (9.0, "next")]
            assert listed((folder / "killed").read_bytes()) == wanted
        states.clear()
    index.close()
    assert listed(path.read_bytes()) == sorted(frames.items())
