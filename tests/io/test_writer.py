"""Writer, checked by reading its files with the Python packages of ADIOS2 and HDF5."""

import os
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem, mesh
from frame_readers import read_vtx, read_xdmf
from writer_cases import (
    COMM,
    COMPLEX,
    check,
    drift,
    formats,
    linear,
    rotation,
    script,
    square,
    without_record,
    write,
)

import stwave_dolfinx as stw
from stwave_dolfinx._core.errors import WaveWarning

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module")
def slabs():
    return drift(square(), linear)


@formats
def test_each_frame_once_whatever_the_slabs(folder, suffix, slabs):
    path = folder / "new folder" / f"wave{suffix}"
    write(path, slabs, [0.9, 0.0, 0.25, 0.25, 0.3, 0.31, 0.5 + 1e-16, 1 + 2e-16, 7.0])
    check(path, [0.0, 0.25, 0.3, 0.31, 0.5, 0.9, 1.0], {"u": linear})


@formats
def test_velocity_under_an_awkward_name(folder, suffix, slabs):
    name, path = "<p?> & \"q\" 'r'/ρ {0}", folder / f"a&b <c> {{0}}{suffix}"
    write(path, slabs, [0.1, 0.6], name=name, quantity="velocity")
    check(path, [0.1, 0.6], {name: linear}, growth=lambda t: 2)


def test_mpi_io_never_sees_a_colon_in_a_folder(folder, slabs, monkeypatch):
    class File(dolfinx.io.XDMFFile):
        def __init__(self, comm, path, mode):
            assert ":" not in str(path)  # MPICH up to 4.0 fails on it
            super().__init__(comm, path, mode)

    monkeypatch.setattr("stwave_dolfinx.io.formats.xdmf.XDMFFile", File)
    write(folder / "12:30/wave.xdmf", slabs, [0.1, 0.6])
    check(folder / "12:30/wave.xdmf", [0.1, 0.6], {"u": linear})


@formats
def test_high_degree(folder, suffix):
    def quartic(x):
        return x[0] ** 4 - x[0] * x[1] ** 2

    path = folder / f"wave{suffix}"
    write(path, drift(square(("Lagrange", 4)), quartic), [0.4])
    points, _ = next(iter(check(path, [0.4], {"u": quartic}).values()))
    assert len(points) >= 13**2
    if suffix == ".bp":
        assert np.unique(points[:, 0].round(9)) == pytest.approx(np.linspace(0, 1, 13))


@formats
def test_mixed_space_with_nedelec_and_a_tensor(folder, suffix):
    def tensor(x):
        return np.array([x[0], x[1], 2 * x[0], -x[1]])

    members = [
        basix.ufl.element("N1curl", "triangle", 1),
        basix.ufl.element("Lagrange", "triangle", 2),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2)),
    ]
    path = folder / f"wave{suffix}"
    write(path, drift(square(basix.ufl.mixed_element(members)), rotation, linear, tensor), [0.4])
    rows = {"u_2_0": lambda x: tensor(x)[:2], "u_2_1": lambda x: tensor(x)[2:]}
    check(path, [0.4], {"u_0": rotation, "u_1": linear, **rows})


@pytest.mark.parametrize(("degree", "since"), [(1, (0, 10)), (2, (0, 11)), (3, (0, 12))])
def test_prisms_are_written_or_refused_at_once(folder, degree, since):
    domain = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.prism)
    family = "Lagrange" if degree == 1 else "DG"  # not every release has higher continuous ones
    V, path = fem.functionspace(domain, (family, degree)), folder / "wave.bp"
    try:
        stw.Writer(path, V, [0.5]).close()
    except ValueError as error:
        assert f"no prism cells of degree {degree}" in str(error)
        assert tuple(map(int, dolfinx.__version__.split(".")[:2])) < since
    else:
        write(path, drift(V, linear), [0.5])
        check(path, [0.5], {"u": linear})


def test_jumps_are_kept(folder):
    def step(x):
        return np.where(x[0] < 1 / 3, 1.0, 5.0)

    slabs = drift(square(("DG", 0)), step)
    write(folder / "wave.bp", slabs, [0.0])
    write(folder / "wave.xdmf", slabs, [0.0])
    check(folder / "wave.xdmf", [0.0], {"u": step})
    [(_, fields)] = read_vtx(folder / "wave.bp")
    points, values = fields["u_real" if COMPLEX else "u"]
    assert set(values[np.isclose(points[:, 0], 1 / 3), 0].round(9)) == {1.0, 5.0}


@formats
def test_ranks_without_cells(folder, suffix):
    V = fem.functionspace(mesh.create_unit_interval(COMM, 1), ("Lagrange", 1))
    path = folder / f"wave{suffix}"
    write(path, drift(V, linear), [0.2, 0.7])
    check(path, [0.2, 0.7], {"u": linear})


@formats
def test_append_on_other_ranks_repeats_nothing(folder, suffix, slabs):
    path, times = folder / f"wave{suffix}", np.linspace(0, 1, 9)
    if COMM.rank == 0:
        write(path, drift(square(comm=MPI.COMM_SELF), linear)[:2], times, mode="a")
    COMM.barrier()
    write(path, slabs[1:3], times, mode="a")
    write(path, slabs[:3], times, mode="a")
    write(path, slabs[3:], times, mode="a")
    check(path, times, {"u": linear})


@formats
def test_append_does_not_pass_off_old_values_as_new(folder, suffix, slabs):
    path = folder / f"wave{suffix}"
    write(path, slabs, [0.0, 0.5])
    without_record(folder)
    write(path, drift(slabs[0].function_space, linear, scale=-1.0), [0.5], mode="a")
    times, growths = ([0, 0.5, 0.5], [1, 2, -2]) if suffix == ".bp" else ([0, 0.5], [1, -2])
    growths = iter(np.repeat(growths, 2 if COMPLEX else 1))
    check(path, times, {"u": linear}, growth=lambda t: next(growths))


def test_the_frames_of_a_deleted_segment_are_written_again(folder, slabs):
    path = folder / "wave.bp"
    write(path, slabs, [0.1])
    write(path, slabs, [0.1, 0.2], mode="a")
    if COMM.rank == 0:
        shutil.rmtree(folder / "wave.part2.bp")
    write(path, slabs, [0.1, 0.2], mode="a")
    check(path, [0.1, 0.2], {"u": linear})


@formats
def test_replacing_removes_our_files_only(folder, suffix, slabs):
    path, neighbour = folder / f"wave{suffix}", folder / f"wave.part7{suffix}"
    write(path, slabs, [0.1, 0.2])
    write(path, slabs, [0.3], mode="a")
    write(neighbour, slabs, [0.7])
    write(path, slabs, [0.2])
    check(neighbour, [0.7], {"u": linear})
    check(path, [0.2], {"u": linear})


@formats
def test_an_exception_leaves_the_frames(folder, suffix, slabs):
    path = folder / f"wave{suffix}"
    with pytest.raises(KeyError), stw.Writer(path, slabs[0].function_space, [0.1, 0.9]) as writer:
        writer.write(slabs[0])
        assert "1 of 2 frames" in repr(writer)
        raise KeyError
    COMM.barrier()
    check(path, [0.1], {"u": linear})


@pytest.mark.serial
def test_a_kill_in_mid_write(folder, slabs):
    body = f"""
        import signal
        slabs, times = drift(square(), linear), np.linspace(0, 1, 1201)
        paths = [Path({str(folder)!r}, name) for name in ("wave.bp", "wave.xdmf")]
        writers = [stw.Writer(path, slabs[0].function_space, times) for path in paths]
        writers[0].write(slabs[0])
        signal.setitimer(signal.ITIMER_REAL, 0.05)  # ends the process wherever it is
        for slab in slabs:
            writers[1].write(slab)
    """
    assert subprocess.run([sys.executable, "-c", script(body)]).returncode == -signal.SIGALRM
    times = np.linspace(0, 1, 1201)
    survivors = {"wave.bp": 301, "wave.xdmf": len(list(read_xdmf(folder / "wave.xdmf")))}
    for name, count in survivors.items():
        assert 0 < count < len(times)
        write(folder / name, slabs, times[count - 1 : count + 2], mode="a")
        check(folder / name, times[: count + 2], {"u": linear})


@pytest.mark.serial
def test_an_exception_on_one_rank_does_not_hang(folder, mpiexec):
    body = """
        stw.io.formats.vtx._TIMEOUT = 0.1
        slabs = drift(square(), linear)
        try:
            with stw.Writer("wave.bp", slabs[0].function_space, [0.1, 0.9]) as writer:
                for slab in slabs:
                    writer.write(slab)
                    assert COMM.rank == 0
        except AssertionError:
            del writer
        COMM.Abort(7)
    """
    command = [*mpiexec(2), sys.executable, "-c", script(body)]
    assert subprocess.run(command, cwd=folder, env=os.environ, timeout=60).returncode == 7


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"path": "wave.vtu"}, ValueError, "'.bp' or '.xdmf'"),
        ({"path": "a:b.xdmf"}, ValueError, "colon"),
        ({"path": "wave.xdmf/inner.bp"}, OSError, "wave.xdmf"),
        ({"times": []}, ValueError, "times is empty"),
        ({"times": [np.nan]}, ValueError, "times must be finite"),
        ({"quantity": "speed"}, ValueError, "quantity"),
        ({"mode": "r"}, ValueError, "mode"),
        ({"name": "a\nb"}, ValueError, "name"),
        ({"name": 3}, TypeError, "name"),
        ({"path": "wave.bp", "name": "geometry"}, ValueError, "taken"),
        ({"V": None}, TypeError, "V must be"),
        ({"mode": "a"}, FileExistsError, "no part of a Writer"),
    ],
)
def test_bad_arguments_destroy_nothing(folder, slabs, change, error, message):
    if COMM.rank == 0:
        (folder / "wave.xdmf").write_text("<Xdmf/>")
    COMM.barrier()
    given = {"path": "wave.xdmf", "V": slabs[0].function_space, "times": [0.5]} | change
    with pytest.raises(error, match=message):
        stw.Writer(folder / given.pop("path"), **given)
    assert (folder / "wave.xdmf").read_text() == "<Xdmf/>"


def test_misuse(folder, slabs):
    with stw.Writer(folder / "wave.xdmf", square(), [0.5]) as writer:
        with pytest.raises(ValueError, match="another space"):
            writer.write(slabs[0])
        with pytest.raises(TypeError, match="must be a Slab"):
            writer.write(slabs)
    with pytest.raises(ValueError, match="closed"):
        writer.write(slabs[0])
    with pytest.raises(ValueError, match="order of time"):
        write(folder / "wave.xdmf", slabs[::-1], [0.5])
    with pytest.warns(WaveWarning, match="no frames"):
        write(folder / "wave.xdmf", slabs, [500.0])
    if COMM.size > 1:
        with pytest.raises(ValueError, match="every rank"):
            write(folder / "wave.xdmf", slabs, [COMM.rank])
