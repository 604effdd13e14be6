"""The checkpoint as a file: its format, damage to it, and saves that fail."""

import json
import resource
import signal
import struct
import subprocess
import sys
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh

from stwave_dolfinx import State
from stwave_dolfinx.io.checkpoints.states import load_state, save_state

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD
DATA = Path(__file__).parent / "data"
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def ramp(t, cells=12, dtype=default_scalar_type):
    space = fem.functionspace(mesh.create_unit_interval(WORLD, cells), ("P", 2))
    u, v = fem.Function(space, dtype=dtype), fem.Function(space, dtype=dtype)
    u.interpolate(lambda x: t + x[0])
    v.interpolate(lambda x: x[0] ** 2)
    return State(t, u, v)


def rewrite(path, content):
    WORLD.barrier()
    if WORLD.rank == 0:
        path.write_bytes(content)
    WORLD.barrier()


def version_1_state(dtype=default_scalar_type):
    """What data/version_1.chk holds. Neither the file nor this function may ever change."""
    parts = [element("N1curl", "tetrahedron", 2), element("P", "tetrahedron", 3)]
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 1, 1, 1), mixed_element(parts))
    u, v = fem.Function(space, dtype=dtype), fem.Function(space, dtype=dtype)
    u.sub(0).interpolate(lambda x: np.array([x[1], 2 * x[2] - x[0], 1 + x[0]]))
    u.sub(1).interpolate(lambda x: x[0] ** 3 - x[1] * x[2])
    v.sub(0).interpolate(lambda x: np.array([1 - x[2], x[1], 3 * x[0]]))
    v.sub(1).interpolate(lambda x: x[0] * x[1] ** 2 + x[2])
    return State(0.1, u, v)


def test_a_file_of_version_1_opens():
    expected = version_1_state()
    loaded = load_state(DATA / "version_1.chk", expected.u.function_space)
    assert loaded.t == 0.1
    assert loaded.u.x.array.dtype == default_scalar_type
    np.testing.assert_allclose(loaded.u.x.array, expected.u.x.array, atol=1e-13)
    np.testing.assert_allclose(loaded.v.x.array, expected.v.x.array, atol=1e-13)


def test_the_bytes_are_as_the_manual_says(folder):
    save_state(folder / "state", ramp(0.5, dtype=np.float64))
    data = (folder / "state").read_bytes()
    magic, version, length, checksum = struct.unpack_from("<8sIII", data)
    assert (magic, version, checksum) == (b"\x89stwave\n", 4, zlib.crc32(data[20 : 20 + length]))
    header = json.loads(data[20 : 20 + length])
    (space,) = header["spaces"]
    assert (header["t"], header["members"], space["cells"], space["dofs"]) == (0.5, [0], 12, 25)
    assert header["sections"] == [{"space": 0, "scalar": "real", "rows": 2, "cells": 12}]
    records = list(struct.iter_unpack("<8dI", data[20 + length :]))
    assert len(records) == 12
    for a, b, *values, crc in records:
        x = np.array([a, b, (a + b) / 2])
        np.testing.assert_allclose(values, [*(0.5 + x), *x**2])
        assert crc == zlib.crc32(struct.pack("<8d", a, b, *values), checksum)


def test_complex_values_need_a_complex_build(folder):
    state = ramp(0.5, dtype=np.complex128)
    state.v.x.array[:] *= 1j
    save_state(folder / "state", state)
    if COMPLEX:
        loaded = load_state(folder / "state", state.u.function_space)
        assert np.array_equal(loaded.v.x.array, state.v.x.array)
    else:
        with pytest.raises(ValueError, match="complex values"):
            load_state(folder / "state", state.u.function_space)


def test_cut_off_and_damaged_files_are_refused(folder):
    state, path = ramp(0.5), folder / "state"
    save_state(path, ramp(0.25))
    older = path.read_bytes()
    WORLD.barrier()
    save_state(path, state)
    data = path.read_bytes()
    record = 8 * 2 + 6 * state.u.x.array.itemsize + 4
    cases = [(data[:size], "cut off") for size in (0, 5, 19, 60, len(data) - record, len(data) - 1)]
    for at in [*range(8, 24), *range(24, len(data), 53), len(data) - 1]:
        cases.append((data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :], "damaged"))
    cases += [
        (data + b"\0", "damaged"),
        (data[:-record] + bytes(record), "checksum"),
        (data[:-record] + older[-record:], "checksum"),
        (data[:8] + struct.pack("<I", 5) + data[12:], "format version 5"),
        (b"Some other kind of file", "not a checkpoint"),
    ]
    for content, reason in cases:
        rewrite(path, content)
        with pytest.raises(ValueError, match=reason):
            load_state(path, state.u.function_space)


@pytest.mark.parametrize("room", [100, 40_000])
def test_a_full_disk_on_one_rank_keeps_the_previous_file(folder, room):
    state, path = ramp(1.0, cells=1000), folder / "state"
    save_state(path, ramp(0.5))
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    if WORLD.rank == WORLD.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="was not saved"):
            save_state(path, state)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    WORLD.barrier()
    assert path.read_bytes() == before
    assert list(folder.iterdir()) == [path]


def test_a_state_that_is_not_finite_keeps_the_previous_file(folder):
    state, path = ramp(1.0), folder / "state"
    save_state(path, ramp(0.5))
    if WORLD.rank == WORLD.size - 1:
        state.v.x.array[0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        save_state(path, state)
    assert load_state(path, state.u.function_space).t == 0.5


KILLED_WHILE_WRITING = """
from mpi4py import MPI
import resource, signal, sys
from dolfinx import fem, mesh
from stwave_dolfinx import State
from stwave_dolfinx.io.checkpoints.states import save_state

u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 1000), ("P", 2)))
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
save_state(sys.argv[1], State(1.0, u, u))
"""


@pytest.mark.serial
def test_a_kill_in_the_middle_of_a_save_keeps_the_previous_file(folder):
    state, path = ramp(0.5), folder / "state"
    save_state(path, state)
    run = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], timeout=120)
    assert run.returncode == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in folder.glob("*.part")] == [30_000]
    assert load_state(path, state.u.function_space).t == 0.5


def test_only_a_checkpoint_is_replaced(folder):
    state, path = ramp(0.5), folder / "state"
    save_state(path, ramp(0.25))
    data = path.read_bytes()
    older = (DATA / "version_1.chk").read_bytes()
    for content in (b"", data[:3], data[:10], data[:-1], data[:30] + bytes(99), older):
        rewrite(path, content)
        save_state(path, state)
        assert load_state(path, state.u.function_space).t == 0.5

    if WORLD.rank == 0:
        (folder / "link").symlink_to(path)
        (folder / "results").mkdir()
    later = data[:8] + struct.pack("<I", 5) + data[12:]
    for content in (b"print(1)\n", b"\n", b"\x89HDF\r\n\x1a\n" + bytes(99), later):
        rewrite(path, content)
        for name in ("state", "link", "results"):
            with pytest.raises(FileExistsError, match=f"{name} .*Choose another path"):
                save_state(folder / name, state)
        assert path.read_bytes() == content
    assert sorted(file.name for file in folder.rglob("*")) == ["link", "results", "state"]


def test_a_link_is_followed(folder):
    if WORLD.rank == 0:
        (folder / "link").symlink_to(folder / "state")
    state = ramp(0.5)
    save_state(folder / "link", state)
    assert load_state(folder / "state", state.u.function_space).t == 0.5


@pytest.mark.parametrize("name", ["12:30/state 12:45", "ufs:state"])
def test_a_colon_is_part_of_the_name(folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    state = ramp(0.5)
    save_state(name, state)
    assert (folder / name).is_file()
    assert np.array_equal(load_state(name, state.u.function_space).v.x.array, state.v.x.array)
