"""Checkpoints that hold the history of convolutions and of a layer."""

import json
import struct
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import WORLD, distance, gap, line, probe, symbols, unit_mesh, wave, written
from ufl import curl, ds, dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
SAMPLE = Path(__file__).parent / "data/version_2.chk"
TIME = stw.TimeSpace.uniform(1.0, 4, 3)


def version_2_problem(comm=WORLD):
    """data/version_2.chk holds its state after two slabs. Neither may ever change."""
    s = symbols(unit_mesh("triangle", 3, comm), ("N1curl", 2))
    terms = [
        stw.Convolution(s.mass, ([4, 0, 0], [1, 1, 9])),
        stw.Convolution(inner(s.u, s.w) * ds, ([1, 0], [1, 2])),
    ]
    force = stw.Source(
        inner(ufl.conditional(ufl.real(s.x[0]) < 0.3, 1, 0), s.w[1]) * dx(degree=2), np.cos
    )
    return s.V, stw.WaveProblem(
        s.mass, inner(curl(s.u), curl(s.w)) * dx, load=force, convolutions=terms
    )


def open_problem(comm):
    s = symbols(unit_mesh("triangle", 6, comm), ("N1curl", 2))
    source = stw.PointSource((0.4, 0.55), np.cos, (1, 2))
    pml, stiffness = stw.PML((1 / 6, 0), (2 / 3, 1), 1.0), inner(curl(s.u), curl(s.w)) * dx
    return s.V, stw.WaveProblem(s.mass, stiffness, load=source, pml=pml)


def assert_resumes(path, V, problem):
    resumed = stw.solve(problem, TIME, state=stw.load_state(path, V))
    whole, points = stw.solve(problem, TIME), np.random.default_rng(0).uniform(size=(9, 2))
    assert gap(resumed.sample(points, [0.7, 1]), whole.sample(points, [0.7, 1])) < 1e-10


def test_a_file_of_version_2_opens():
    assert_resumes(SAMPLE, *version_2_problem())


@pytest.mark.parametrize("make", [version_2_problem, open_problem])
@pytest.mark.filterwarnings("ignore:point .* lies in the layer")
def test_on_other_ranks(make, folder):
    if WORLD.rank == 0:
        stw.save_state(folder / "one", stw.solve(make(MPI.COMM_SELF)[1], TIME)[1].state)
    stw.save_state(folder / "all", stw.solve(make(WORLD)[1], TIME)[1].state)
    assert_resumes(folder / "one", *make(WORLD))
    assert_resumes(folder / "all", *make(MPI.COMM_SELF))


def relaxing():
    s = line(4, 1)
    return s, wave(
        s,
        stiffness=0 * s.mass,
        bcs=[],
        u0=1.0,
        convolutions=[stw.Convolution(s.mass, ([1e-30], [1, 2]))],
    )


def test_the_bytes_are_as_the_manual_says(folder):
    stw.save_state(folder / "state", stw.solve(relaxing()[1], stw.TimeSpace([0, 0.5], 8)).state)
    data = (folder / "state").read_bytes()
    _, version, length, checksum = struct.unpack_from("<8sIII", data)
    header = json.loads(data[20 : 20 + length])
    assert version == 4
    assert header["history"] == [{"denominator": [1, 1], "rate": 2, "sections": [1]}]
    section = header["sections"][1]
    assert (section["rows"], section["cells"]) == (2, 4)
    scalar = "<c16" if section["scalar"] == "complex" else "<f8"
    layout = np.dtype([("x", "<f8", 2), ("memory", scalar, (2, 2)), ("crc", "<u4")])
    for record in np.frombuffer(data[-4 * layout.itemsize :], layout):
        assert gap(record["memory"], [[1 - np.exp(-1)] * 2, [np.exp(-1)] * 2]) < 1e-12
        assert record["crc"] == zlib.crc32(record.tobytes()[:-4], checksum)
    for damaged in (data[:-9] + b"x" + data[-8:], data[: -layout.itemsize]):
        with pytest.raises(ValueError, match=r"damaged|cut off"):
            stw.load_state(written(folder / "state", damaged), relaxing()[0].V)


def test_a_state_that_the_user_changed(folder):
    V, problem = version_2_problem()
    state = stw.solve(problem, TIME)[1].state
    state.u.x.array[:] *= 2
    stw.save_state(folder / "state", state)
    direct, loaded = (
        stw.solve(problem, TIME, state=s) for s in (state, stw.load_state(folder / "state", V))
    )
    assert gap(probe(loaded), probe(direct)) < 1e-11 and distance(direct(0.5), state.u) < 1e-14
