"""The two drivers: `march` yields the slabs one by one, and `solve` keeps them all."""

from collections.abc import Iterator

import numpy as np

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, require_same
from stwave_dolfinx._core.errors import SolverError, logger, warn
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.diagnostics.slab_checks import SlabChecks
from stwave_dolfinx.drivers.error_control.adaptive import ErrorControl
from stwave_dolfinx.drivers.progress import progress_bar
from stwave_dolfinx.drivers.solvers import Solver, backend_of
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.results.state import State
from stwave_dolfinx.results.storage import require_room_for_slabs
from stwave_dolfinx.scheme.compiled import compiled_of
from stwave_dolfinx.scheme.data import Start
from stwave_dolfinx.scheme.initial import first_state, initial_point
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.schedule import FixedSteps
from stwave_dolfinx.temporal.time_space import TimeSpace

_CHANGED = (
    "in the middle of a march. Write what depends on time in terms of the problem's t, or start a "
    "new march from state=slab.state after the change."
)


def march(
    problem: WaveProblem,
    time: TimeSpace | AdaptiveTime,
    *,
    solver: Solver | None = None,
    state: State | None = None,
    quadrature_degree: int | None = None,
    progress: bool | None = None,
) -> Iterator[Slab]:
    """Yield the solution slab by slab, keeping none. Collective, as is each step of the loop.

    The arguments are those of `solve`. They are checked, and all coefficients are read, at the
    call.

    Returns:
        An iterator of `Slab`.

    Raises:
        TypeError, ValueError: An argument is bad, or a coefficient changes inside the loop.
        SolverError: A slab cannot be solved.

    Example:
        >>> [slab.end for slab in stw.march(problem, stw.TimeSpace([0, 0.5, 1], 4))]
        [0.5, 1.0]
    """
    job = _Job(problem, time, solver, state, quadrature_degree, progress)
    return iter(()) if job.start == job.end else job.slabs(job.march())


def solve(
    problem: WaveProblem,
    time: TimeSpace | AdaptiveTime,
    *,
    solver: Solver | None = None,
    state: State | None = None,
    quadrature_degree: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve the problem and keep every slab. Collective.

    Args:
        problem: The equation and its data.
        time: The slabs and their degree, or a tolerance that chooses them.
        solver: None chooses between `DirectSolver` and `IterativeSolver`, and logs why.
        state: Go on from this in place of u0 and v0. Its time must be a vertex of a `TimeSpace`,
            whose earlier slabs are skipped.
        quadrature_degree: 2n − 1 gives n Gauss points in time for the load. None adapts to it.
        progress: Whether to show a bar. None shows one on long solves in a terminal or notebook.

    Returns:
        The `Solution`.

    Raises:
        TypeError, ValueError: An argument is bad, or the slabs do not fit in memory.
        SolverError: A slab cannot be solved, or a tolerance is out of reach. Its `solution` has
            the slabs that were finished.

    Example:
        >>> first = stw.solve(problem, stw.TimeSpace.uniform(end=0.5, slabs=4, degree=4))
        >>> rest = stw.solve(problem, time, state=first.state)
        >>> len(rest)
        4
    """
    job = _Job(problem, time, solver, state, quadrature_degree, progress)
    if job.start == job.end:
        raise ValueError(f"state.t = {job.end:g} is the end of time, so nothing is left to solve.")
    slabs: list[Slab] = []
    try:
        job.store(slabs)
    except SolverError as error:
        job.backend.solvers.finish()
        error.solution = job.solution(slabs) if slabs else None
        raise
    logger.info("Solved %d slabs: %s", len(slabs), job.info)
    return job.solution(slabs)


def check_time(problem: WaveProblem, time: TimeSpace | AdaptiveTime) -> None:
    """Raise unless all ranks have the same slabs, or the same way to choose them. Collective."""
    comm = compiled_of(problem).layout.comm
    with on_all_ranks(comm):
        if isinstance(time, AdaptiveTime):
            numbers = np.append(
                [time.start, time.end, time.rtol, time.max_length], time.breakpoints
            )
        else:
            numbers = arguments.instance("time", time, TimeSpace).vertices
    require_same(comm, "time", np.append(numbers, [time.degree, time.rho_inf]))


class _Job:
    """The checked arguments of a driver."""

    def __init__(
        self,
        problem: WaveProblem,
        time: TimeSpace | AdaptiveTime,
        solver: Solver | None,
        state: State | None,
        quadrature_degree: int | None,
        progress: bool | None,
    ) -> None:
        check_time(problem, time)
        self._problem, self._time, self._state = compiled_of(problem), time, state
        self._quadrature_degree, self._progress = quadrature_degree, progress
        self._comm, statement = self._problem.layout.comm, self._problem.statement
        self.info = Info()
        with on_all_ranks(self._comm):
            self.backend = backend_of(solver)
            self.backend.check(statement, time)
            statement.check_degree(time.degree)
            if quadrature_degree is not None:
                arguments.quadrature_degree(quadrature_degree)
            if state is not None:
                arguments.instance("state", state, State)
                self._problem.layout.check("state.u", state.u)
                self._problem.layout.check("state.v", state.v)
            self.start, self.end = _interval(time, state)
        require_same(self._comm, "state.t", self.start)

    def march(self) -> Iterator[StepResult]:
        """Assemble now, and solve the slabs on demand."""
        time, backend, first = self._time, self.backend, self._discretise()
        operators, data = self._operators, self._data
        self._checks = self._new_checks()
        if isinstance(time, AdaptiveTime):
            return ErrorControl(operators, data, backend, self.info, time, first).march()
        # The lengths come from all slabs, so that a resumed run takes those of an unbroken one.
        steps = FixedSteps(time.vertices, time.degree, time.rho_inf)
        solver = backend.solvers.for_slabs(operators.pencil, steps.workload, self.info)
        return backend.march(operators, data, first, steps.after(self.start), solver, self.info)

    def slabs(self, polynomials: Iterator[StepResult]) -> Iterator[Slab]:
        """The slabs of a whole run, as users see them."""
        yield from self._checked(polynomials, self._checks)
        self.backend.solvers.finish()

    def store(self, slabs: list[Slab]) -> None:
        """Put the slabs in the list as they are finished, if they fit in memory."""
        time, statement = self._time, self._problem.statement
        if isinstance(time, TimeSpace):
            count = int(np.count_nonzero(time.vertices > self.start))
            require_room_for_slabs(statement, time.degree, count)
            slabs.extend(self.slabs(self.march()))
            return
        first = self._discretise()
        control = ErrorControl(self._operators, self._data, self.backend, self.info, time, first)
        findings: list[str] = []
        checks = self._new_checks()
        for polynomials in control.passes():
            slabs.clear()
            findings.clear()
            # Nonlinear slabs may gain energy on a coarse pass only.
            checks.restart(findings.append if self._operators.nonlinear else warn)
            for slab in self._checked(polynomials, checks):
                if len(slabs) % 64 == 0:
                    require_room_for_slabs(statement, time.degree, min(len(slabs), 64) + 1)
                slabs.append(slab)
        self.backend.solvers.finish()
        for finding in findings:
            warn(finding)

    def solution(self, slabs: list[Slab]) -> Solution:
        """The solution on these slabs."""
        self.info.unknowns = self._operators.pencil.size * self._time.degree * len(slabs)
        return Solution(slabs, self.info)

    def _discretise(self) -> VertexState:
        problem, state = self._problem, self._state
        with timed(self.info, "assembly"), fair_threads():
            point = initial_point(problem, self.start, (state.u, state.v) if state else None)
            start = Start(point, self._time.degree, max(map(abs, _interval(self._time, None))))
            self._operators, self._data = parts = self.backend.discretise(
                problem, start, self.info, self._quadrature_degree
            )
            self._run = Run(problem, *parts, _interval(self._time, None), state is not None)
            history = state.history if state else None
            self._first = first_state(problem, *parts, self.end, state is not None, history)
            return self._first

    def _checked(self, slabs: Iterator[StepResult], checks: SlabChecks) -> Iterator[Slab]:
        """Pass the slabs on, and look for changed coefficients."""
        coefficients = self._data.coefficients
        coefficients.require_unchanged(_CHANGED)
        with progress_bar(self._comm, self._progress) as show:
            for result in slabs:
                t = result.slab.last.t
                show((t - self.start) / (self.end - self.start), f"t = {t:.4g} of {self.end:.4g}")
                checks.see(result)
                yield Slab(result.slab, self._run)
                if t != self.end:
                    coefficients.require_unchanged(_CHANGED)

    def _new_checks(self) -> SlabChecks:
        return SlabChecks(
            self._operators, self._data, self._first, self._time, self.backend.may_grow
        )


def _interval(time: TimeSpace | AdaptiveTime, state: State | None) -> tuple[float, float]:
    """The first and last time of the run."""
    vertices = np.array([time.start, time.end]) if isinstance(time, AdaptiveTime) else time.vertices
    start, end = float(vertices[0]), float(vertices[-1])
    if state is None:
        return start, end
    margin = instants.overshoot(start, end)
    if not start - margin <= state.t <= end + margin:
        raise ValueError(
            f"state.t = {state.t:.15g} is outside time, which runs from {start:g} to {end:g}."
        )
    nearest = float(vertices[abs(vertices - state.t).argmin()])
    if abs(nearest - state.t) <= margin:
        return nearest, end
    if isinstance(time, AdaptiveTime):
        return state.t, end
    raise ValueError(
        f"state.t = {state.t:.15g} is no vertex of time; the nearest is {nearest:.15g}. "
        "Give a TimeSpace with start=state.t."
    )
