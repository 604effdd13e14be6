"""No finished frame, and no file that is not ours, is lost."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import basix.ufl
import dolfinx.io
import numpy as np
import pytest
from dolfinx import fem
from frame_readers import read_vtx_segment, read_xdmf
from writer_cases import (
    COMM,
    check,
    drift,
    formats,
    linear,
    on_first_rank,
    square,
    without_record,
    write,
)

import stwave_dolfinx as stw
from stwave_dolfinx._core.errors import WaveWarning
from stwave_dolfinx.io.formats import frame_index, vtx_folders, write_errors
from stwave_dolfinx.io.formats.fields import split
from stwave_dolfinx.io.formats.vtx import VTXSeries
from stwave_dolfinx.io.formats.xdmf import XDMFSeries

pytestmark = pytest.mark.ranks
modes = pytest.mark.parametrize("mode", ["w", "a"])
FIELD = {"u": linear}


@pytest.fixture(scope="module")
def slabs():
    return drift(square(), linear)


@pytest.fixture(scope="module")
def resumed(slabs):
    """The last two of `slabs`, from a run that starts at t = 0.5."""
    return drift(slabs[0].function_space, linear, state=slabs[1].state)


def contents(folder):
    COMM.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM.barrier()
    return found


def old_series(path, slabs):
    write(path, slabs, [0.1, 0.2])
    write(path, slabs, [0.3], mode="a")


def series_at(path, V):
    """A series whose frames hold ones."""
    source = fem.Function(V)
    source.x.array[:] = 1
    kind = VTXSeries if path.suffix == ".bp" else XDMFSeries
    series = kind(path, source, split("u", source, V.ufl_element()))
    series.fields[0].update()
    series.check_place()
    return series


@formats
@modes
def test_a_writer_without_a_frame_changes_nothing(folder, suffix, mode, slabs):
    path = folder / f"wave{suffix}"
    old_series(path, slabs)
    index = next(folder.glob("*/frames.txt"))
    on_first_rank(lambda: index.write_text(index.read_text() + "0.4 1.5"))  # as after a kill
    before = contents(folder)
    with stw.Writer(path, slabs[0].function_space, [0.9], mode=mode):
        assert contents(folder) == before
    with pytest.warns(WaveWarning, match="no frames of this run"):
        write(path, slabs[:1], [0.9])
    assert contents(folder) == before
    write(path, slabs, [0.3, 0.4], mode="a")
    write(path, slabs, [0.3, 0.4], mode="a")
    check(path, [0.1, 0.2, 0.3, 0.4], FIELD)


@formats
@pytest.mark.parametrize("fault", ["disk", "library"])
def test_a_first_frame_that_fails_leaves_the_old_series(folder, suffix, slabs, monkeypatch, fault):
    def fail(*arguments, **options):
        raise OSError("no room")

    path = folder / f"wave{suffix}"
    old_series(path, slabs)
    before = contents(folder)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no room"):
        if fault == "disk":
            patch.setattr(write_errors, "_try_to_reserve", fail)
        else:
            patch.setattr(dolfinx.io.VTXWriter, "write", fail)
            patch.setattr(dolfinx.io.XDMFFile, "write_function", fail)
        write(path, slabs, [0.7])
    assert contents(folder).items() >= before.items()
    check(path, [0.1, 0.2, 0.3], FIELD)
    write(path, slabs, [0.7, 0.8])
    check(path, [0.7, 0.8], FIELD)
    assert len(list(folder.iterdir())) == (1 if suffix == ".bp" else 2)
    assert len(list(folder.rglob("*.h5"))) == (0 if suffix == ".bp" else 3)


@contextmanager
def copies_at_each_step(folder, monkeypatch):
    """Copy `folder/run` around each change to its files: what a kill there would leave."""
    copies, is_copying = [], []

    def take_copy():
        if not is_copying:
            is_copying.append(True)
            copies.append(shutil.copytree(folder / "run", folder / str(len(copies))))
            is_copying.clear()

    def watched(plain):
        def call(*arguments, **options):
            take_copy()
            result = plain(*arguments, **options)
            take_copy()
            return result

        return call

    with monkeypatch.context() as patch:
        for name in "mkdir", "rename", "replace", "rmdir", "unlink", "write_text", "write_bytes":
            patch.setattr(Path, name, watched(getattr(Path, name)))
        yield copies


@pytest.mark.serial
@pytest.mark.parametrize(("suffix", "swaps"), [(".xdmf", True), (".bp", True), (".bp", False)])
def test_a_kill_at_any_step_leaves_the_old_or_the_new_series(folder, monkeypatch, suffix, swaps):
    if not swaps:
        monkeypatch.setattr(vtx_folders, "renameat2", None)
    V, name = square(cells=1), f"wave{suffix}"

    def run(path, times, record, go_on=False):
        series = series_at(path, V)
        if go_on:
            series.go_on()
        series.write_record(record)
        for t in times:
            series.write(t)
        series.close(after_error=False)

    def times_in(path):
        if suffix == ".xdmf":
            return [t for t, _ in read_xdmf(path)]
        segments = [path, *vtx_folders.VTXFolders(path).segments()]
        return [t for segment in segments for t, _ in read_vtx_segment(segment)]

    run(folder / "run" / name, [1.0, 2.0], "old")
    run(folder / "run" / name, [3.0], "old", go_on=True)
    notes = next(folder.glob("run/*/frames.txt")).with_name("notes").relative_to(folder / "run")
    (folder / "run" / notes).write_text("mine")
    with copies_at_each_step(folder, monkeypatch) as copies:
        run(folder / "run" / name, [0.5], "new")

    seen, records = set(), set()
    for copy in copies:
        files = frozenset((file.relative_to(copy), data) for file, data in contents(copy).items())
        if files in seen:
            continue
        seen.add(files)
        series = series_at(copy / name, V)
        record = series.read_record()
        records.add(record)
        times = {"old": [1.0, 2.0, 3.0], "new": [0.5]}[record]
        assert times_in(copy / name) == series.frame_times().tolist() == times
        run(copy / name, [times[-1], 4.0], record, go_on=True)
        assert times_in(copy / name) == [*times, 4.0]
        assert (copy / notes).read_text() == "mine"
    assert records == {"old", "new"} and len(seen) > 8


@pytest.mark.serial
@formats
def test_a_first_run_that_is_killed_at_any_step_is_ours(folder, suffix, slabs, monkeypatch):
    name = f"wave{suffix}"
    (folder / "run").mkdir()
    with copies_at_each_step(folder, monkeypatch) as copies:
        write(folder / "run" / name, slabs, [0.1])
        write(folder / "run" / name, slabs, [0.2], mode="a")
    for copy in copies[::2]:
        write(copy / name, slabs, [0.3])
        check(copy / name, [0.3], FIELD)


def dolfinx_output(path, V):
    function = fem.Function(V, name="series")
    if path.suffix == ".bp":
        with dolfinx.io.VTXWriter(COMM, path, [function]) as file:
            file.write(0.0)
    else:
        with dolfinx.io.XDMFFile(COMM, path, "w") as file:
            file.write_mesh(V.mesh)
            file.write_function(function, 0.0)


def plain_file(path, V):
    on_first_rank(lambda: path.parent.mkdir(exist_ok=True))
    on_first_rank(lambda: path.write_text("mine\n"))


@modes
@pytest.mark.parametrize(
    ("name", "other", "make"),
    [
        ("wave.xdmf", "wave.xdmf", dolfinx_output),
        ("wave.xdmf", "wave.xdmf/file", plain_file),
        ("wave.xdmf", "wave.frames", plain_file),
        ("wave.xdmf", "wave.frames/000000.h5", plain_file),
        ("wave.xdmf", "wave.frames/frames.txt", plain_file),
        ("wave.bp", "wave.bp", dolfinx_output),
        ("wave.bp", "wave.bp", plain_file),
        ("wave.bp", "wave.bp/frames.txt", plain_file),
        ("wave.bp", "wave.part2.bp", dolfinx_output),
        ("wave.bp", "wave.part2.bp", plain_file),
    ],
)
def test_a_file_that_is_not_ours_is_refused(folder, slabs, mode, name, other, make):
    V = slabs[0].function_space
    early = stw.Writer(folder / name, V, [0.1], mode=mode)
    make(folder / other, V)
    before = contents(folder)
    with pytest.raises(FileExistsError, match="another path"):
        stw.Writer(folder / name, V, [0.1], mode=mode)
    with pytest.raises(FileExistsError, match="another path"), early:
        early.write(slabs[0])
    assert contents(folder) == before


def test_other_output_beside_our_series_is_not_taken_for_a_segment(folder, slabs):
    path, other = folder / "wave.bp", folder / "wave.part2.bp"
    write(path, slabs, [0.1])
    dolfinx_output(other, slabs[0].function_space)
    with pytest.raises(FileExistsError, match="part2"):
        write(path, slabs, [0.2])
    # Now it looks like a segment of an earlier release, which was killed in its first frame.
    on_first_rank((other / "profiling.json").unlink)
    before = contents(other)
    write(path, slabs, [0.2], mode="a")
    check(folder / "wave.part3.bp", [0.2], FIELD, read=read_vtx_segment)
    with pytest.raises(FileExistsError, match="part3"):
        write(folder / "wave.part3.bp", slabs, [0.2])
    write(path, slabs, [0.3])
    assert contents(other) == before


@formats
def test_a_users_files_and_the_record_outlast_the_first_frame(folder, suffix):
    notes = folder / ("wave.bp" if suffix == ".bp" else "wave.frames") / "notes"
    plain_file(notes, None)
    for t in 1.0, 2.0:
        series = series_at(folder / f"wave{suffix}", square())
        series.go_on()
        series.write_record({"before": t})
        series.write(t)
        assert series.read_record() == {"before": t}
        series.write_record({"after": t})
        series.close(after_error=False)
        assert series_at(folder / f"wave{suffix}", square()).read_record() == {"after": t}
        assert notes.read_text() == "mine\n"


def test_a_linked_folder_stays_linked(folder, slabs):
    on_first_rank((folder / "scratch").mkdir)
    on_first_rank(lambda: (folder / "wave.bp").symlink_to(folder / "scratch"))
    old_series(folder / "wave.bp", slabs)
    write(folder / "wave.bp", slabs, [0.7, 0.8])
    check(folder / "wave.bp", [0.7, 0.8], FIELD)
    assert (folder / "wave.bp").is_symlink()
    assert sorted(os.listdir(folder)) == ["scratch", "wave.bp"]


def test_a_damaged_series_is_replaced_but_does_not_go_on(folder, slabs, resumed):
    path = folder / "wave.xdmf"
    write(path, slabs, [0.1])
    on_first_rank(lambda: os.truncate(path, 300))
    with pytest.raises(ValueError, match="cannot append"):
        stw.Writer(path, slabs[0].function_space, [0.7], mode="a")
    with pytest.raises(ValueError, match="cannot append"):
        write(path, resumed, [0.7])
    write(path, slabs, [0.7])
    check(path, [0.7], FIELD)


@formats
def test_a_damaged_index_names_a_remedy_that_works(folder, suffix, slabs, resumed):
    path = folder / f"wave{suffix}"
    write(path, slabs, [0.1])
    index = next(folder.glob("*/frames.txt"))
    on_first_rank(lambda: index.write_text("0.1 ?\n"))
    with pytest.raises(ValueError, match="empty it"):
        write(path, resumed, [0.7])
    on_first_rank(lambda: index.write_text(""))
    write(path, resumed, [0.7], mode="a")
    check(path, [0.1, 0.7], FIELD)


@formats
def test_a_resumed_run_goes_on_with_earlier_frames_by_default(folder, suffix, slabs, resumed):
    path, times = folder / f"wave{suffix}", np.linspace(0, 1, 9)
    write(path, slabs[:3], times)
    write(path, resumed, [0.1])  # has no frame, and no warning
    write(path, resumed, times)
    check(path, times, FIELD)

    write(path, slabs, [0.5, 0.6])
    write(path, resumed, [0.7])
    check(path, [0.5, 0.6, 0.7], FIELD)

    write(path, slabs, [0.5, 0.6])
    without_record(folder)
    write(path, resumed, [0.7])
    check(path, [0.7], FIELD)


@formats
def test_superseded_frames_are_not_skipped_and_their_data_stay(folder, suffix):
    path, V = folder / f"wave{suffix}", square()

    def run(times, superseded_after=None):
        series = series_at(path, V)
        series.go_on()
        if superseded_after is not None:
            series.supersede_after(superseded_after)
        for t in times:
            series.write(t)
        series.close(after_error=False)
        return series_at(path, V).frame_times().tolist()

    assert run([1.0, 2.0, 3.0, 4.0]) == [1, 2, 3, 4]
    assert series_at(path, V).read_record() is None
    before = contents(folder)
    assert run([2.0], superseded_after=2.0) == [1, 2, 3, 4]  # no new frame
    assert contents(folder) == before
    assert run([2.0, 3.0], superseded_after=2.0) == [1, 2, 3]
    assert run([3.0, 4.0]) == [1, 2, 3, 4]
    assert contents(folder).keys() > before.keys()
    if suffix == ".bp":
        later = [read_vtx_segment(folder / f"wave.part{number}.bp") for number in (2, 3)]
        assert [[t for t, _ in frames] for frames in later] == [[3.0], [4.0]]


@formats
def test_a_change_in_a_far_smaller_member_is_written(folder, suffix):
    def tiny(x):
        return 1e-12 * linear(x)

    member = basix.ufl.element("Lagrange", "triangle", 1)
    V, path = square(basix.ufl.mixed_element([member, member])), folder / f"wave{suffix}"
    write(path, drift(V, linear, lambda x: 2 * tiny(x)), [0.5])
    changed = drift(V, linear, tiny)
    with pytest.raises(ValueError, match="another run"):
        write(path, changed, [0.5], mode="a")
    without_record(folder)
    for _ in range(2):
        write(path, changed, [0.5], mode="a")
    assert len(frame_index.read(sorted(folder.glob("*/*frames.txt"))).times) == 2
    times = [0.5, 0.5] if suffix == ".bp" else [0.5]
    fields = check(path, times, {"u_0": linear, "u_1": tiny})
    points, values = fields.get("u_1") or fields["u_1_real"]
    np.testing.assert_allclose(values.ravel(), 2 * tiny(points.T), atol=1e-20)
