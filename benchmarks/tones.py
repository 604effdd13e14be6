"""A room at 500 frequencies in one call, against one frequency and against one after another."""

from collections.abc import Callable
from time import process_time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw

# The dimension and the cells along each side of each case.
CASES = (2, 100), (2, 250), (3, 12), (3, 20)
# By dimension, a band in Hz with about 25 modes.
BANDS = {2: (20, 200), 3: (20, 135)}
SIDES, SPEED, ADMITTANCE = (5.0, 3.7, 2.6), 343.0, 0.02
COUNT, SINGLES = 500, 3


def room(dimension: int, cells: int) -> stw.WaveProblem:
    """A box of air with walls that absorb a little."""
    corners = [np.zeros(dimension), SIDES[:dimension]]
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    V = fem.functionspace(create(MPI.COMM_WORLD, corners, [cells] * dimension), ("Lagrange", 2))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    slowness = fem.Constant(V.mesh, default_scalar_type(1 / SPEED))
    return stw.WaveProblem(
        slowness**2 * inner(u, w) * dx,
        inner(grad(u), grad(w)) * dx,
        damping=ADMITTANCE * slowness * inner(u, w) * ds,
    )


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = process_time()
    result = work()
    return process_time() - start, result


def race(dimension: int, cells: int) -> dict:
    """The processor time of each way, and what the sweep needs and misses.

    A single frequency assembles. One after another, they share the matrices and their analysis,
    and the time is scaled from a few.
    """
    problem = room(dimension, cells)
    frequencies = np.linspace(*BANDS[dimension], COUNT)
    speaker = stw.PointSource((0.7, 0.9, 1.1)[:dimension], 1.0)
    points = np.random.default_rng(0).uniform(0, SIDES[:dimension], (20, dimension))
    chosen = np.linspace(0, COUNT - 1, SINGLES).astype(int)
    with stw.DirectSolver() as solver:
        stw.harmonic(problem, frequencies[1], speaker, solver=solver)
        each, singles = _timed(
            lambda: [stw.harmonic(problem, frequencies[i], speaker, solver=solver) for i in chosen]
        )
    one, _ = _timed(lambda: stw.harmonic(problem, frequencies[COUNT // 2], speaker))
    seconds, response = _timed(lambda: stw.harmonic(problem, frequencies, speaker))
    expected = np.vstack([single.sample(points) for single in singles])
    gaps = np.linalg.norm(response.sample(points)[chosen] - expected, axis=1)
    return {
        "dofs": problem.function_space.dofmap.index_map.size_global,
        "sweep": seconds,
        "one": one,
        "one by one": each * COUNT / SINGLES,
        "factorisations": response.info.factorisations,
        "gap": float((gaps / np.linalg.norm(expected, axis=1)).max()),
    }


def compile_all(dimension: int) -> None:
    """Run a small case, so that no form and no kernel is compiled while the clock runs."""
    race(dimension, 50 if dimension == 2 else 8)
