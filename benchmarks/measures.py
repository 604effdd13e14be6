"""Single measurements, each for a fresh process: `python -m benchmarks.measures NAME ARG…`."""

import cProfile
import json
import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, pi, sin

import stwave_dolfinx as stw
from benchmarks import far_field, matrix_free, modes, surveys
from benchmarks import tones as tone_race
from benchmarks.cases import Ball, CoarseLayers, ElasticBall, OpenCube, OpenLayers
from benchmarks.coupled import seabed
from benchmarks.nonlinear import SwingingBeam, Westervelt, race
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.diagnostics.growth import GrowthCheck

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


def growth_check() -> dict:
    """The part of a march that goes into the check of its energy."""
    problem, profile = _shot(_box(2, 32)), cProfile.Profile()
    slabs = stw.march(problem, stw.TimeSpace.uniform(8.0, 400, 4))
    profile.runcall(deque, slabs, 0)
    seconds = {entry.code: entry.totaltime for entry in profile.getstats()}
    return {"fraction": seconds[GrowthCheck.see.__code__] / max(seconds.values())}


def constrained(dimension: int, cells: int, iterative: bool) -> dict:
    """Whole runs with free sides, with periodic ones all round, and with one that is tied."""
    V, time = _box(dimension, cells), stw.TimeSpace.uniform(1.0, 50, 4)
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    top = mesh.locate_entities_boundary(V.mesh, dimension - 1, lambda x: x[1] > 1 - 1e-9)
    source = stw.PointSource([0.4] * dimension, stw.ricker(4.0, 0.4))
    sides = {
        "free": list,
        "periodic": lambda: [stw.Periodic(V, shift) for shift in np.eye(dimension)],
        "tied": lambda: [stw.Tied(V, top)],
    }

    def run(name: str) -> None:
        forms = inner(u, w) * dx, inner(grad(u), grad(w)) * dx
        problem = stw.WaveProblem(*forms, load=source, bcs=sides[name]())
        deque(
            stw.march(
                problem, time, solver=stw.IterativeSolver() if iterative else stw.DirectSolver()
            ),
            0,
        )

    return {name: _timed(partial(run, name), 3)[0] for name in sides}


def marine_shot(padded: bool) -> dict:
    """Water on an elastic bed, on two submeshes or on one padded mixed element."""
    stw.march(seabed(4, padded)[0], stw.TimeSpace([0, 1], 1))  # compiles
    before = _peak()

    def work() -> list:
        problem, sample = seabed(64, padded)
        return sample(stw.solve(problem, stw.TimeSpace.uniform(1.0, 40, 4))).tolist()

    seconds, trace = _timed(work)
    return {"seconds": seconds, "memory": _peak() - before, "trace": trace}


def march_memory(slabs: int) -> dict:
    """The peak memory of a march that keeps nothing."""
    for _ in stw.march(_shot(_box(2, 32)), stw.TimeSpace.uniform(0.02 * slabs, slabs, 4)):
        pass
    return {"peak": _peak()}


def cube(cells: int, ratio: int, automatic: bool) -> dict:
    """One slab of `ratio` cell widths, from a random velocity, which holds every frequency."""
    v0 = fem.Function(V := _box(3, cells))
    v0.x.array[:] = np.random.default_rng(0).normal(size=v0.x.array.size)
    time = stw.TimeSpace([0, ratio / cells], 4)
    solver = None if automatic else stw.IterativeSolver()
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


def ball(cells: int, slabs: int, tolerance: int) -> dict:
    """The first slabs of E, with cells of `cells` thousandths and the same slab length per cell."""
    case = Ball(cells / 1000)
    time = stw.TimeSpace.uniform(slabs * case.end / 8 * cells / 60, slabs, 8)
    if slabs < 8:  # the source is still silent, so start with every frequency
        case.u0.x.array[:] = np.random.default_rng(0).normal(size=case.u0.x.array.size)
    solver = stw.IterativeSolver(rtol=10.0**-tolerance) if tolerance else None
    seconds = _timed(lambda: case.traces(time, solver), 2 if slabs == 8 else 1)[0]
    return {"seconds": seconds, "size": case.space.dofmap.index_map.size_global, "peak": _peak()}


def many_points() -> dict:
    """D with its one source, and with 256 points that each have a record of 2,000 samples."""
    case, time = CoarseLayers(64), stw.TimeSpace.uniform(CoarseLayers.end, 28, 8)
    one, times, V = case.problem, np.linspace(0, case.end, 2000), case.space
    records = case.signal(times[:, None] - np.linspace(0, 0.5, 256))
    slowness = case.slowness_squared()

    def many() -> None:
        case.problem = _wave(
            V, slowness, load=stw.PointSource(_line(256), stw.sampled(times, records))
        )
        case.traces(time)

    def single() -> None:
        case.problem = one
        case.traces(time)

    runs = [[_timed(work)[0] for work in (single, many)] for _ in range(4)]
    return dict(zip(("one", "many"), np.min(runs, axis=0).tolist(), strict=True))


def observed() -> dict:
    """D as it is, and with 20 frequencies and an envelope over its 501 times."""
    case, time = CoarseLayers(64), stw.TimeSpace.uniform(CoarseLayers.end, 28, 8)

    def watched() -> None:
        spectrum, envelope = (
            stw.Spectrum(case.space, np.arange(1, 41, 2), window=(0, case.end)),
            stw.Envelope(case.space, case.times),
        )
        observers = stw.Receivers(case.space, case.points, case.times), spectrum, envelope
        for slab in stw.march(case.problem, time):
            for observer in observers:
                observer.record(slab)
        _ = spectrum[0], envelope.rms

    runs = [[_timed(work)[0] for work in (partial(case.traces, time), watched)] for _ in range(3)]
    return dict(zip(("plain", "watched"), np.min(runs, axis=0).tolist(), strict=True))


def tones() -> dict:
    """The error of a tone after ten wavelengths, by the dofs on each."""
    figures = {}
    for (kind, degree), dofs in product(
        (("Sound", 2), ("Sound", 4), ("Rayleigh", 4)), (4, 6, 8, 12, 16)
    ):
        count, k = 2 * dofs // degree, 2 * pi
        corners, cells = [(0, 0), (2, 6)], (count, 3 * count)
        domain = mesh.create_rectangle(COMM, corners, cells, mesh.CellType.quadrilateral)
        V = fem.functionspace(domain, ("Lagrange", degree, (2,) if kind == "Rayleigh" else None))
        u, w, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
        (x, y), stiffness, speed = ufl.SpatialCoordinate(domain), inner(grad(u), grad(w)), 1.0
        exact = sin(k * (x - t))
        if kind == "Rayleigh":  # on a solid with λ = μ = ρ = 1
            stiffness = 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(w))) + inner(
                ufl.div(u), ufl.div(w)
            )
            speed = (2 - 2 / 3**0.5) ** 0.5
            a, b, phase = (1 - speed**2 / 3) ** 0.5, (1 - speed**2) ** 0.5, k * (x - speed * t)
            shear = 2 * a / (1 + b**2) * ufl.exp(-k * b * y) * sin(phase)
            exact = grad(ufl.exp(-k * a * y) * ufl.cos(phase)) + ufl.perp(grad(shear))
        problem = stw.WaveProblem(
            inner(u, w) * dx,
            stiffness * dx,
            t=t,
            bcs=[stw.Periodic(V, (2, 0))],
            u0=exact,
            v0=stw.time_derivative(exact, t),
        )
        time = stw.TimeSpace.uniform(10 / speed, 20, 8)
        state = stw.solve(problem, time)[-2].state
        last = stw.solve(problem, time, state=state)
        figures.setdefault(f"{kind}, degree {degree}", []).append(
            last.errors(exact).l2 / last.errors(0).l2
        )
    return figures


def twenty_modes(dimension: int, cells: int) -> dict:
    modes.compile_all(dimension)
    return modes.race(dimension, cells)


def swept_room(dimension: int, cells: int) -> dict:
    tone_race.compile_all(dimension)
    return tone_race.race(dimension, cells)


def open_shot() -> dict:
    """D as it is, and with a layer and three relaxations."""
    cases = {"plain": CoarseLayers(64), "open": OpenLayers(64)}
    time, seconds = stw.TimeSpace.uniform(CoarseLayers.end, 28, 8), {name: [] for name in cases}
    for name, case in [*cases.items()] * 3:
        seconds[name].append(_timed(partial(case.traces, time))[0])
    return {name: min(runs) for name, runs in seconds.items()}


def survey(dimension: int, derivative: bool) -> dict:
    """32 shots together and one by one, and on D by leapfrog. The memory is that of the survey."""
    shots = surveys.Shots(dimension)
    ours = shots.gradient_together if derivative else shots.together
    singles = shots.gradient_one_by_one if derivative else shots.one_by_one
    ours(2)  # compiles
    seconds, found = _timed(ours, 2)
    figures = {"together": seconds, "peak": _peak()}
    figures["one by one"], expected = _timed(singles)
    figures["difference"] = np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)
    if dimension == 2 and not derivative:
        case = CoarseLayers(64, lumped=True)
        for count in (1, 8, 16):
            seconds, traces = _timed(partial(surveys.leapfrog, case, shots.sources, count))
            figures[f"leapfrog {count}"] = seconds
        figures["leapfrog's difference"] = np.linalg.norm(
            np.subtract(found, traces)
        ) / np.linalg.norm(found)
    return figures


def open_cube(plain: bool) -> dict:
    """H with `rtol="auto"`. The memory is what comes on top of Python and the libraries."""
    before = _peak()
    case, time = OpenCube(plain), stw.TimeSpace.uniform(5 / OpenCube.frequency, 8, 8)
    seconds = _timed(lambda: case.traces(time, stw.IterativeSolver(rtol="auto"))[0], 2)[0]
    return {"seconds": seconds, "bytes": (_peak() - before) / case.u0.x.array.size}


def cube_of_hexahedra(variant: int, cells: int, has_matrices: bool, is_automatic: bool) -> dict:
    """Eight slabs of a variant of I. The memory is that on top of Python and the libraries."""
    rtol = "auto" if is_automatic else 1e-10

    def run(cells: int) -> tuple[float, int]:
        problem, time, size = matrix_free.cube(matrix_free.VARIANTS[variant], cells, 8)

        def march() -> None:
            with stw.IterativeSolver(rtol=rtol, matrix_free=not has_matrices) as solver:
                deque(stw.march(problem, time, solver=solver, progress=False), 0)

        return _timed(march, 3 if size < 200_000 else 1)[0], size

    run(3)  # compiles
    before = _peak()
    seconds, size = run(cells)
    return {"seconds": seconds, "bytes": (_peak() - before) / size}


def iterations() -> dict:
    """Those of the first half of E."""
    case = Ball(0.06)
    time = stw.TimeSpace.uniform(case.end / 2, 4, 8)
    return {
        "iterations": stw.solve(case.problem, time, solver=stw.IterativeSolver()).info.iterations
    }


def nonlinear(is_beam: bool) -> dict:
    """One of the two nonlinear races."""
    return race(SwingingBeam() if is_beam else Westervelt())


def pattern(dim: int, is_maxwell: bool, cells: int) -> dict:
    """The seconds of one tone, and of its far field in 360 directions."""
    return far_field.seconds(dim, is_maxwell, cells)


def long_elastic_slab() -> dict:
    """One slab of 80 cells' travel time on F, from a random start, and one product with A."""
    case = ElasticBall(size := 0.08)
    case.u0.x.array[:] = np.random.default_rng(0).normal(size=case.u0.x.array.size)
    stiffness = petsc_matrix(case.matrices()[1].copy(), MPI.COMM_SELF)
    x, y = stiffness.createVecs()
    time = stw.TimeSpace([0, 80 * size], 8)
    infos = [stw.solve(case.problem, time, solver=stw.IterativeSolver()).info for _ in range(2)]
    product = _timed(lambda: [stiffness.mult(x, y) for _ in range(100)], 3)[0] / 100
    phases = {name: min(info.seconds[name] for info in infos) for name in infos[0].seconds}
    return {"product": product, **phases}


def devito() -> dict:
    """Devito's accuracy study: our seconds and its own, each with the error of the trace."""
    python = os.environ.get("DEVITO_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import devito"], capture_output=True).returncode:
        return {}
    signal, travel = stw.ricker(0.09, 1.5 / 0.09), 60 * 2**0.5 / 1.5

    def error(trace: np.ndarray, times: np.ndarray) -> float:
        tops = np.arccosh(np.maximum(np.asarray(times) / travel, 1))
        q, weights = np.polynomial.legendre.leggauss(200)
        delays = travel * np.cosh(np.outer(tops, (q + 1) / 2))
        exact = signal(np.asarray(times)[:, None] - delays) @ weights * tops / (4 * np.pi)
        return float(np.sqrt(np.mean((trace - exact) ** 2)) / exact.max())

    figures = {"ours": [], "theirs": []}
    for spacing, order, steps in ((0.5, 20, 1500), (2, 12, 1800), (2, 16, 6000)):
        command = [python, Path(__file__).with_name("devito_shot.py"), spacing, order, steps]
        seconds, *trace = json.loads(subprocess.check_output([*map(str, command)]).splitlines()[-1])
        figures["theirs"].append(
            (seconds, error(*trace), f"{spacing} m, order {order}, {steps:,} steps")
        )
    for cells, slabs in ((50, 19), (60, 22)):
        box = mesh.create_rectangle(
            COMM, [(0, 0), (400, 400)], (cells, cells), mesh.CellType.quadrilateral
        )
        V, times = fem.functionspace(box, ("Lagrange", 6)), np.linspace(0, 150, 1501)
        problem = _wave(V, 1.5**-2, load=stw.PointSource((200, 200), signal))
        run = partial(stw.solve, problem, stw.TimeSpace.uniform(150, slabs, 8))
        seconds, solution = _timed(run, 2)
        setting = f"{cells}² cells of Q6, {slabs} slabs of degree 8"
        figures["ours"].append(
            (seconds, error(solution.sample([260, 260], times)[:, 0], times), setting)
        )
    return figures


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    if COMM.rank == 0:
        print(json.dumps(figures))
