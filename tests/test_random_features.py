"""Features drawn at random, in random units. `--seeds 0:300` draws many more."""

from functools import lru_cache

from mpi4py import MPI

import numpy as np
import pytest
from dense_modes import assert_nearest, sigmas_of
from derivatives import assert_transposes, central_differences
from dolfinx import fem, la
from problems import WORLD
from random_problems import DURATION, Stated, Units, draw
from scipy_reference import Reference

import stwave_dolfinx as stw

POINTS = np.array([(0.2, 0.1), (0.45, 0.9), (0.7, 0.6)])
TIMES = np.linspace(0.02, 0.98, 9) * DURATION
TONES = np.geomspace(0.05, 1.5, 40)
# The first three together have every kind of feature. The last has clamped dofs in extreme units.
QUICK_SEEDS = [3, 18, 33, 130]
SOLVERS = {
    None: lambda: None,
    "direct": stw.DirectSolver,
    "iterative": stw.IterativeSolver,
    "auto": lambda: stw.IterativeSolver(rtol="auto"),
    "mumps": lambda: stw.DirectSolver(petsc_options={"pc_type": "lu"}),
    "kronecker": stw.KroneckerSolver,
}
# The run is so short that the layer's estimate of its echo means nothing.
pytestmark = pytest.mark.filterwarnings("ignore:.*waves are too long")


def pytest_generate_tests(metafunc):
    seeds = metafunc.config.getoption("--seeds")
    seeds = range(*map(int, seeds.split(":"))) if seeds else QUICK_SEEDS
    metafunc.parametrize("seed", seeds, scope="module")


class Run(Stated):
    """A draw, with its slabs, its solver and its solution."""

    def __init__(self, d, units, comm=WORLD):
        super().__init__(d, units, comm)
        self.times, self.points = self.origin + units.time * TIMES, units.length * POINTS
        start, end = self.origin, self.origin + units.time * DURATION
        degree = d["degree"] or 7
        if d["slabs"] == "adaptive":
            self.time = stw.AdaptiveTime(end, degree, rtol=1e-6, start=start)
        else:
            fractions = np.linspace(0, 1, 7) ** (1.2 if d["slabs"] == "uneven" else 1)
            rho_inf = 0.5 if d["slabs"] == "dissipative" else 1
            if d["slabs"] == "degrees":
                degree = degree + np.array([2, 0, 3, 0, 1, 1])
            self.time = stw.TimeSpace(start + (end - start) * fractions, degree, rho_inf=rho_inf)
        self.solver = SOLVERS[d["solver"]]()
        is_plain = not any(d[name] for name in ("convolution", "layer", "nonlinear", "varying"))
        has_plain_slabs = d["slabs"] in (None, "uneven", "degrees")
        if d["solver"] == "kronecker" and not (is_plain and has_plain_slabs):
            with pytest.raises(ValueError, match=r"KroneckerSolver (does not take|needs)"):
                stw.solve(self.problem, self.time, solver=self.solver)
            self.solver = None
        state = stw.static(self.problem, start) if d["start"] == "static" else None
        self.solution = stw.solve(self.problem, self.time, solver=self.solver, state=state)

    def receivers(self, quantity):
        return [stw.Receivers(V, self.points, self.times, quantity=quantity) for V in self.members]

    def observers(self):
        reactions = [stw.Reactions(bc, self.times) for bc in self.supports]
        return self.receivers("value") + self.receivers("velocity") + reactions

    def without_units(self, observers):
        """The values, velocities and reactions, each with the fields along its last axis."""
        count, sizes = len(self.members), self.units.fields[: len(self.parts)]
        values, velocities = (
            np.dstack([receivers.traces for receivers in observers[first : first + count]]) / sizes
            for first in (0, count)
        )
        reactions = np.column_stack([observer.traces for observer in observers[2 * count :]])
        return values, velocities * self.units.time, reactions * sizes / self.units.energy

    def tones(self):
        """The answer at rest to the point source and the boundary value, without units."""
        d, units = self.draw, self.units
        drive = [self.point_source(units.length * np.array([0.4, 0.3]), 1.0, 0)]
        if d["driven"]:
            wavenumber = (1 if d["periodic"] == -1 else 2) * np.pi / units.length
            size = units.fields[d.driven]
            side = self.supports[d.driven].facets
            part = self.parts[d.driven]
            drive.append(stw.Dirichlet(part, lambda x: size * np.cos(wavenumber * x[1]), side))
        zero = tuple(map(fem.Function, self.members))
        rest = stw.State(0.0, *[zero if d.is_blocked else zero[0]] * 2)
        solver = self.solver if isinstance(self.solver, stw.DirectSolver) else None
        response = stw.harmonic(self.problem, TONES / units.time, drive, state=rest, solver=solver)
        values = np.dstack([response.sample(self.points, space=V) for V in self.members])
        return values / units.fields[: len(self.parts)]

    def results(self):
        return self.without_units(recorded(self.solution, self.observers()))


def recorded(slabs, observers):
    for slab in slabs:
        for observer in observers:
            observer.record(slab)
    return observers


def assert_close(found, expected, rtol):
    """For each field on its own."""
    for name, ours, theirs, bound in zip(("u", "v", "force"), found, expected, rtol, strict=True):
        axes = tuple(range(theirs.ndim - 1))
        gaps = abs(ours - theirs).max(axes) / abs(theirs).max(axes)
        assert (gaps < bound).all(), f"{name}: {gaps}"


@lru_cache(1)
def run_of(seed):
    d = draw(seed)
    units = Units.random(d.rng)
    print(d.features, f"blocked={d.is_blocked}", units)
    return Run(d, units)


def test_against_scipy(seed):
    """SciPy has no layer, so with one the other side is the same run without units."""
    run = run_of(seed)
    if run.draw["layer"]:
        expected = Run(run.draw, Units(1.0, 1.0, 1.0, np.ones(2)), MPI.COMM_SELF).results()
    else:
        reference = Reference(run.draw)
        expected = *reference.traces(POINTS, TIMES), reference.reactions(TIMES)
    assert_close(run.results(), expected, [1e-4, 2e-3, 1e-2])


def test_tones(seed):
    run = run_of(seed)
    if run.draw["varying"]:
        with pytest.raises(ValueError, match="that depends on t"):
            run.tones()
        return
    if run.draw["layer"]:
        expected = Run(run.draw, Units(1.0, 1.0, 1.0, np.ones(2)), MPI.COMM_SELF).tones()
    else:
        expected = Reference(run.draw).tones(POINTS, TONES)
    assert (abs(run.tones() - expected).max(axis=1) < 1e-5 * abs(expected).max(axis=1)).all()


@pytest.mark.slow
def test_error_map(seed):
    """The share of the worst cell is the same without units."""
    run = run_of(seed)
    if run.draw["start"] == "static" and (run.draw["convolution"] or run.draw["layer"]):
        with pytest.raises(ValueError, match="error_map cannot carry the state"):
            stw.error_map(run.solution)
        return
    shares = []
    for solution in run.solution, Run(run.draw, Units(1.0, 1.0, 1.0, np.ones(2))).solution:
        errors = stw.error_map(solution).x
        largest = WORLD.allreduce(errors.array.real.max(initial=0.0), MPI.MAX)
        shares.append(largest / la.norm(errors))
    assert shares[0] == pytest.approx(shares[1], rel=0.01)


def test_resumed_run(seed, folder):
    run = run_of(seed)
    done = list(run.solution)[: 1 + seed % (len(run.solution) - 1)]
    stw.save_state(folder / "state", done[-1].state, recorded(done, run.observers()))
    observers = run.observers()
    state = stw.load_state(folder / "state", run.space, observers)
    recorded(stw.march(run.problem, run.solution.time, solver=run.solver, state=state), observers)
    rtol = 1e-4 if run.draw["solver"] == "auto" or run.draw["slabs"] == "adaptive" else 1e-7
    assert_close(run.without_units(observers), run.results(), [rtol, 10 * rtol, 100 * rtol])


def test_gradient(seed):
    run = run_of(seed)
    control = run.controls[-1 - seed % len(run.controls)]
    direction = control.copy() if isinstance(control, fem.Function) else control.value.copy()
    shots = [None, run.point_source(run.points[2], run.signal(np.square), run.draw.loaded)]
    receivers = tuple(run.receivers(("value", "velocity")[seed % 2]))
    survey = stw.Survey(run.problem, run.solution.time, shots, receivers, solver=run.solver)
    traces, changes = survey.forward(keep=True), survey.jvp([control], [direction])
    assert_transposes(survey, [control], [direction], rtol=1e-7)
    differences = central_differences(survey, control, direction, 1e-3)
    for shot in zip(traces, changes, differences, strict=True):
        values, found, expected = map(np.dstack, shot)
        allowed = 1e-4 * abs(expected).max((0, 1)) + 1e-6 * abs(values).max((0, 1))
        assert (abs(found - expected).max((0, 1)) < allowed).all()


def modes_without_units(d, units, comm, count, near):
    stated = Stated(d, units, comm)
    if d["layer"]:  # open space alone has no modes, so a heavy strip traps some
        stated.grading.interpolate(
            lambda x: np.where(x[0] < units.length / 2, 100 + x[1] / units.length, 1)
        )
    # At rest, the nonlinear terms have no derivative.
    rest = stw.State(0.0, stated.zero_field(), stated.zero_field())
    found = stw.modes(stated.problem, count, near=near / units.time, state=rest)
    return sigmas_of(found) * units.time


@pytest.mark.filterwarnings("ignore:A mode at .* is left out")
def test_modes(seed):
    """SciPy has no layer, so with one the other side is the same problem without units."""
    d = draw(seed)
    units = Units.random(d.rng)
    if d["varying"]:
        with pytest.raises(ValueError, match=r"modes cannot take a \w+ that depends on t"):
            stw.modes(Stated(d, units, WORLD).problem, 1)
        d.features["varying"] = None
    count, near = 1 + seed % 6, (0.0, 0.8, 2.0)[seed // 6 % 3]
    if d["layer"]:
        near /= 10
        plain = Units(1.0, 1.0, 1.0, np.ones(2))
        expected = modes_without_units(d, plain, MPI.COMM_SELF, count, near)
    else:
        expected = Reference(d).sigmas()
    found = modes_without_units(d, units, WORLD, count, near)
    assert_nearest(found, expected, near, rtol=1e-6)
