"""Slabs for the tests of Writer, and the check of their frames.

The slabs solve u″ = 0, so at the time t they hold (1 + 2t) times the initial field exactly.
"""

import textwrap
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from frame_readers import read_vtx, read_xdmf

import stwave_dolfinx as stw

COMM = MPI.COMM_WORLD
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
FACTOR = 1 - 3j if COMPLEX else 1.0
formats = pytest.mark.parametrize("suffix", [".bp", ".xdmf"])


def linear(x):
    return 1 + x[0] - 3 * x[1]


def rotation(x):
    return np.array([1 - x[1], 2 + x[0]])


def drift(V, *fields, scale=1.0, state=None):
    u0, v0 = fem.Function(V), fem.Function(V)
    for i, field in enumerate(fields):
        (u0.sub(i) if len(fields) > 1 else u0).interpolate(field)
    u0.x.scatter_forward()
    u0.x.array[:] *= scale * FACTOR
    v0.x.array[:] = 2 * u0.x.array
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    zero = fem.Constant(V.mesh, default_scalar_type(0))
    problem = stw.WaveProblem(mass, zero * mass, u0=u0, v0=v0)
    return list(stw.solve(problem, stw.TimeSpace.uniform(1.0, 4, 1), state=state))


def square(element=("Lagrange", 1), cells=3, comm=COMM):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), element)


def write(path, slabs, times, **options):
    with stw.Writer(path, slabs[0].function_space, times, **options) as writer:
        for slab in slabs:
            writer.write(slab)
    slabs[0].function_space.mesh.comm.barrier()


def on_first_rank(action):
    """Change some files, while no other rank looks at them."""
    COMM.barrier()
    if COMM.rank == 0:
        action()
    COMM.barrier()


def check_point_numbers(fields):
    """Each point has one owner, and its ghosts lie at the same place. Removes both arrays."""
    points, numbers = fields.pop("vtkOriginalPointIds")
    numbers, owned = numbers.ravel().astype(int), fields.pop("vtkGhostType")[1].ravel() == 0
    assert sorted(numbers[owned]) == list(range(owned.sum()))
    np.testing.assert_allclose(
        points[owned][np.argsort(numbers[owned])][numbers], points, atol=1e-9
    )


def check(path, times, exact, growth=lambda t: 1 + 2 * t, read=None, tolerance=1e-9):
    """The file has these times and fields, right at every point. Returns the last frame."""
    frames = list((read or (read_vtx if path.suffix == ".bp" else read_xdmf))(path))
    COMM.barrier()
    assert [t for t, _ in frames] == pytest.approx(list(times))
    sides = {"_real": FACTOR.real, "_imag": FACTOR.imag} if COMPLEX else {"": 1.0}
    for t, fields in frames:
        if "vtkGhostType" in fields:
            check_point_numbers(fields)
        assert set(fields) == {name + side for name in exact for side in sides}
        for name, field in exact.items():
            for side, factor in sides.items():
                points, values = fields[name + side]
                wanted = np.zeros_like(values)
                known = np.atleast_2d(field(points.T)).T
                wanted[:, : known.shape[1]] = factor * growth(t) * known
                np.testing.assert_allclose(values, wanted, atol=tolerance)
    return frames[-1][1]


def script(body):
    """The text of a program that runs `body` with the names of this module."""
    preamble = f"import sys; sys.path.append({str(Path(__file__).parent)!r})\n"
    return preamble + "from writer_cases import *\n" + textwrap.dedent(body)


def without_record(folder):
    """Leave a series that does not know its run, as earlier releases wrote them."""
    if COMM.rank == 0:
        for record in folder.glob("*/series.json"):
            record.unlink()
    COMM.barrier()
