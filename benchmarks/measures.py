"""Single measurements, each for a fresh process: `python -m benchmarks.measures NAME ARG…`."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, pi, sin

import stwave_dolfinx as stw

COMM = MPI.COMM_WORLD


def _timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest wall time of some runs, and the result."""
    times = []
    for _ in range(repeats):
        result = None  # frees the previous one
        COMM.barrier()
        start = perf_counter()
        result = work()
        times.append(COMM.allreduce(perf_counter() - start, MPI.MAX))
    return min(times), result


def _peak() -> int:
    # Unlike getrusage, this starts anew in each process. It needs Linux.
    words = Path("/proc/self/status").read_text().split()
    return COMM.allreduce(1024 * int(words[words.index("VmHWM:") + 1]))


def _box(dimension: int, cells: int) -> fem.FunctionSpace:
    """Q4 on a square or Q2 on a cube."""
    if dimension == 2:
        square = mesh.create_unit_square(COMM, cells, cells, mesh.CellType.quadrilateral)
        return fem.functionspace(square, ("Lagrange", 4))
    cube = mesh.create_unit_cube(COMM, cells, cells, cells, mesh.CellType.hexahedron)
    return fem.functionspace(cube, ("Lagrange", 2))


def _wave(V: fem.FunctionSpace, density: Any = 1, modulus: Any = 1, **data: Any) -> stw.WaveProblem:
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = density * inner(u, w) * dx, modulus * inner(grad(u), grad(w)) * dx
    return stw.WaveProblem(*forms, bcs=[stw.Dirichlet(V)], **data)


def _shot(V: fem.FunctionSpace, x: float = 0.4, **medium: Any) -> stw.WaveProblem:
    source = stw.PointSource([x] * V.mesh.geometry.dim, stw.ricker(6.0, 0.3))
    problem = _wave(V, load=source, **medium)
    stw.march(problem, stw.TimeSpace([0, 1], 1))  # compiles
    return problem


def _line(count: int, dimension: int = 2) -> np.ndarray:
    return np.linspace([0.05] + [0.9] * (dimension - 1), [0.95] + [0.9] * (dimension - 1), count)


def paper(level: int, at_once: bool) -> dict:
    """The paper's smooth problem at p = 1."""
    domain = mesh.create_unit_interval(COMM, 2 ** (level + 1))
    domain.geometry.x[:, 0] = np.interp(domain.geometry.x[:, 0], [0, 0.5, 1], [0, 0.25, 1])
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    (x,) = ufl.SpatialCoordinate(domain)
    exact = t**2 * sin(10 * pi * x) * sin(t * x)
    force = stw.time_derivative(exact, t, 2) - exact.dx(0).dx(0)
    problem = _wave(V, load=inner(force, ufl.TestFunction(V)) * dx(degree=3), t=t)
    time = stw.TimeSpace([0, 1.25, 2.5, 10], 1).refined(level)
    stw.march(problem, time)
    before, solver = _peak(), stw.KroneckerSolver() if at_once else None
    seconds, solution = _timed(lambda: stw.solve(problem, time, solver=solver), 1 if at_once else 2)
    return {"seconds": seconds, "peak": _peak(), "before": before, "size": solution.info.unknowns}


def shot(dimension: int, cells: int, slabs: int) -> dict:
    """A whole solve with a source and 100 receivers."""
    problem, time = _shot(_box(dimension, cells)), stw.TimeSpace.uniform(0.02 * slabs, slabs, 4)

    def work() -> Any:
        solution = stw.solve(problem, time)
        solution.sample(_line(100, dimension), np.linspace(0, 0.02 * slabs, 10 * slabs))
        return solution.info

    seconds, info = min((_timed(work) for _ in range(2)), key=lambda run: run[0])
    return {"seconds": seconds, "solver": info.solver, **info.seconds}


def march_memory(slabs: int) -> dict:
    """The peak memory of a march that keeps nothing."""
    for _ in stw.march(_shot(_box(2, 32)), stw.TimeSpace.uniform(0.02 * slabs, slabs, 4)):
        pass
    return {"peak": _peak()}


def cube(cells: int, ratio: int, automatic: bool) -> dict:
    """One slab of `ratio` cell widths, from a random velocity, which holds every frequency."""
    v0 = fem.Function(V := _box(3, cells))
    v0.x.array[:] = np.random.default_rng(0).normal(size=v0.x.array.size)
    time, solver = (
        stw.TimeSpace([0, ratio / cells], 4),
        None if automatic else stw.IterativeSolver(),
    )
    info = stw.solve(_wave(V, v0=v0), time, solver=solver).info
    size = V.dofmap.index_map.size_global
    return {
        "size": size,
        "peak": _peak(),
        "iterations": info.iterations,
        "solver": info.solver,
        **info.seconds,
    }


def extras() -> dict:
    """A gradient, an error estimate and a second source, each beside a plain solve."""
    V, time = _box(2, 48), stw.TimeSpace.uniform(2.0, 100, 4)
    density, modulus = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    density.x.array[:] = modulus.x.array[:] = 1
    first, second = (_shot(V, x, density=density, modulus=modulus) for x in (0.4, 0.6))
    misfit = stw.TraceMisfit(_line(20), np.linspace(0, 2, 401), np.zeros((401, 20)))
    forward, solution = _timed(lambda: stw.solve(first, time), 3)
    with stw.DirectSolver() as solver:
        stw.solve(first, time, solver=solver)
        again = _timed(lambda: stw.solve(second, time, solver=solver), 3)[0]
    return {
        "forward": forward,
        "second": again,
        "estimate": _timed(lambda: stw.error_estimate(solution), 3)[0],
        "gradient": _timed(lambda: stw.gradient(first, time, misfit, [modulus]), 3)[0],
        "two gradients": _timed(lambda: stw.gradient(first, time, misfit, [density, modulus]), 3)[
            0
        ],
    }


def burst() -> dict:
    """A short push on a damped membrane that then creeps back: adaptive against uniform slabs."""

    def membrane(cells: int) -> stw.WaveProblem:
        V = _box(2, cells)
        u, w, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        patch = inner(ufl.exp(-50 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)), w) * dx(degree=8)
        push = stw.Source(patch, lambda t: np.exp(-(((t - 0.05) / 0.01) ** 2)))
        return _wave(V, damping=100 * inner(u, w) * dx, load=push, t=fem.Constant(V.mesh, 0.0))

    def error(problem: stw.WaveProblem, time: Any) -> float:
        solution = stw.solve(problem, time)
        return stw.error_estimate(solution) / size

    end, twin, problem = 20.0, membrane(4), membrane(24)
    size = stw.solve(twin, stw.AdaptiveTime(end, 4, rtol=1e-3)).errors(0).l2
    adaptive = stw.AdaptiveTime(end, 4, rtol=1e-5)
    seconds, solution = _timed(lambda: stw.solve(problem, adaptive), 2)
    reached, uniform = stw.error_estimate(solution) / size, []
    for degree in (4, 8, 12):
        slabs = 100
        while error(twin, time := stw.TimeSpace.uniform(end, slabs, degree)) > max(reached, 1e-5):
            slabs = round(1.2 * slabs)
        uniform.append((_timed(lambda time=time: stw.solve(problem, time))[0], degree, slabs))
    return {"seconds": seconds, "slabs": len(solution), "error": reached, "uniform": min(uniform)}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    if COMM.rank == 0:
        print(json.dumps(figures))
