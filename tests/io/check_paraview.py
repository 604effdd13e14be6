"""A Writer's files, opened in ParaView. Only `make test-paraview` runs these tests."""

import os
import pickle
import resource
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, mesh
from frame_readers import vtx_segments
from writer_cases import COMM, check, drift, linear, rotation, square, write

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import on_all_ranks

HERE = Path(__file__).parent
PYTHON = shlex.split(os.environ.get("PARAVIEW_PYTHON", "/usr/bin/python3"))
XDMF_READERS = ["XDMFReader", "Xdmf3ReaderS", "Xdmf3ReaderT"]


def paraview_frames(reader, path):
    frames, output = None, path.with_name("frames.pickle")
    with on_all_ranks(COMM):
        if COMM.rank == 0:
            command = [*PYTHON, HERE / "paraview_script.py", reader, path, output]
            # ParaView has its own MPI, which must not join this job.
            kept = {k: v for k, v in os.environ.items() if k in ("PATH", "HOME", "LANG", "DISPLAY")}
            subprocess.run(command, env=kept, check=True)
            frames = pickle.loads(output.read_bytes())
    frames = COMM.bcast(frames)
    if frames is None:
        pytest.skip(f"this ParaView has no {reader}")
    return frames


def reading_with(reader):
    def read(path):
        for segment in vtx_segments(path) if path.suffix == ".bp" else [path]:
            for frame in paraview_frames(reader, segment):
                points = np.array(frame["points"])
                corners = points[frame["cells"]]
                assert np.ptp(corners, axis=1).any(axis=1).all(), "some cells have collapsed"
                where = {"on points": points, "on cells": corners.mean(axis=1)}
                fields = {
                    k: (x, np.array(v)) for on, x in where.items() for k, v in frame[on].items()
                }
                if path.suffix == ".bp":  # ParaView 5.13 does not load vtkGhostType
                    fields.pop("vtkGhostType", None)
                    numbers = fields.pop("vtkOriginalPointIds")[1]
                    assert len(np.unique(numbers)) == len(np.unique(points.round(6), axis=0))
                yield frame["t"], fields

    return read


@pytest.fixture(params=[*XDMF_READERS, "ADIOS2VTXReader"])
def case(request, folder):
    name = "wave.xdmf" if request.param in XDMF_READERS else "wave.bp"
    return folder / name, reading_with(request.param)


def test_frames_in_map_coordinates(case):
    (path, read), origin = case, np.array([4.5e5, 5.4e6])

    def field(x):
        return linear(x[:2] - origin[:, None])

    domain = mesh.create_rectangle(COMM, [origin, origin + 1], [8, 8])
    times = np.linspace(0, 1, 7)
    write(path, drift(fem.functionspace(domain, ("Lagrange", 1)), field), times)
    check(path, times, {"u": field}, read=read, tolerance=1e-7)


def test_a_resumed_series_of_vectors(case):
    (path, read), slabs = case, drift(square(("Lagrange", 2, (2,))), rotation)
    times, name = np.linspace(0, 1, 9), "ρ <v?>"
    write(path, slabs[:2], times, name=name)
    write(path, slabs[1:], times, name=name, mode="a")
    check(path, times, {name: rotation}, read=read)


def test_a_run_that_never_closed_its_file(case):
    (path, read), slabs = case, drift(square(), linear)
    with stw.Writer(
        path.parent / "live" / path.name, slabs[0].function_space, [0.1, 0.2]
    ) as writer:
        writer.write(slabs[0])
        if COMM.rank == 0:
            shutil.copytree(path.parent / "live", path.parent, dirs_exist_ok=True)
    check(path, [0.1, 0.2], {"u": linear}, read=read)


def test_a_series_that_a_failed_write_ended(case):
    (path, read), slabs = case, drift(square(), linear)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError), stw.Writer(path, slabs[0].function_space, [0.1, 0.4]) as writer:
        writer.write(slabs[0])
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
        try:
            writer.write(slabs[1])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    check(path, [0.1], {"u": linear}, read=read)


def test_ranks_without_cells(case):
    path, read = case
    V = fem.functionspace(mesh.create_unit_interval(COMM, 1), ("Lagrange", 1))
    write(path, drift(V, linear), [0.2, 0.7])
    check(path, [0.2, 0.7], {"u": linear}, read=read)


@pytest.mark.parametrize("reader", XDMF_READERS)
def test_cell_data_and_replaced_frames(folder, reader):
    path, V = folder / "wave.xdmf", square(("DG", 0))
    write(path, drift(V, linear, scale=5.0), [0.5, 0.75])
    write(path, drift(V, linear), [0.25, 0.5, 0.75])
    check(path, [0.25, 0.5, 0.75], {"u": linear}, read=reading_with(reader))


@pytest.mark.parametrize("reader", XDMF_READERS)
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron", "hexahedron", "prism"])
def test_divided_cells(folder, reader, cell):
    def cubic(x):
        return x[0] ** 3 - x[0] * x[1]

    if cell == "quadrilateral":
        domain = mesh.create_unit_square(COMM, 2, 2, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType[cell])
    path = folder / "wave.xdmf"
    write(path, drift(fem.functionspace(domain, ("DG", 3)), cubic), [0.25, 0.5])
    check(path, [0.25, 0.5], {"u": cubic}, read=reading_with(reader))


@pytest.mark.parametrize("reader", XDMF_READERS)
@pytest.mark.parametrize("degree", [1, 3])
def test_a_resumed_series_of_release_0_1(folder, reader, degree):
    path, times = folder / "wave.xdmf", np.linspace(0, 1, 5)
    if COMM.rank == 0:
        shutil.copytree(HERE / "data/series_0.1", folder, dirs_exist_ok=True)
    write(path, drift(square(("Lagrange", degree)), linear), times[2:], mode="a")
    check(path, times, {"u": linear}, read=reading_with(reader))
