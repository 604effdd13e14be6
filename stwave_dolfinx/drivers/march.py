"""The two drivers: `march` yields the slabs one by one, and `solve` keeps them all."""

from collections.abc import Iterable, Iterator

import numpy as np

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import any_rank, on_all_ranks, require_same
from stwave_dolfinx._core.errors import logger, warn
from stwave_dolfinx._core.facade import internal
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.drivers.adaptive import ErrorControl
from stwave_dolfinx.drivers.progress import with_progress
from stwave_dolfinx.drivers.resolution import ResolutionWarnings, warn_of_rough_coefficients
from stwave_dolfinx.drivers.solvers import Solver, backend_of
from stwave_dolfinx.drivers.wave_problem import WaveProblem
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.results.state import State
from stwave_dolfinx.results.storage import require_room_for_slabs
from stwave_dolfinx.scheme.initial import first_state, initial_point
from stwave_dolfinx.scheme.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.stepper import march_steps
from stwave_dolfinx.scheme.system import SemiDiscreteSystem
from stwave_dolfinx.scheme.velocity import VelocityRecovery
from stwave_dolfinx.spatial.dofs import check_function
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.schedule import Workload, fixed_steps
from stwave_dolfinx.temporal.time_space import TimeSpace

_ALL_ZERO = (
    "the solution is zero, since the initial values, the load and the Dirichlet values are zero "
    "wherever they were sampled. Check that the time is passed to WaveProblem as t=, and that the "
    "load acts on free dofs. A narrow pulse needs shorter slabs, or smaller cells."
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
        SolverError: A slab cannot be solved, or a tolerance is out of reach.

    Example:
        >>> first = stw.solve(problem, stw.TimeSpace.uniform(end=0.5, slabs=4, degree=4))
        >>> rest = stw.solve(problem, time, state=first.state)
        >>> len(rest)
        4
    """
    job = _Job(problem, time, solver, state, quadrature_degree, progress)
    if job.start == job.end:
        raise ValueError(f"state.t = {job.end:g} is the end of time, so nothing is left to solve.")
    slabs, info = list(job.slabs(job.solve())), job.info
    info.unknowns = job.system.operator.size * time.degree * len(slabs)
    logger.info("Solved %d slabs: %s", len(slabs), info)
    return Solution(slabs, info)


def check_time(problem: WaveProblem, time: TimeSpace | AdaptiveTime) -> None:
    """Raise unless all ranks have the same slabs, or the same way to choose them. Collective."""
    comm = arguments.instance("problem", problem, WaveProblem).function_space.mesh.comm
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
        self._problem, self._time, self._state = problem, time, state
        self._quadrature_degree, self._progress = quadrature_degree, progress
        self._comm = problem.function_space.mesh.comm
        self.info = Info()
        with on_all_ranks(self._comm):
            self._backend = backend_of(solver)
            self._backend.check(internal(problem).statement, time)
            internal(problem).statement.check_degree(time.degree)
            if quadrature_degree is not None:
                arguments.integer("quadrature_degree", quadrature_degree, minimum=0)
            if state is not None:
                arguments.instance("state", state, State)
                check_function("state.u", state.u, problem.function_space)
                check_function("state.v", state.v, problem.function_space)
            self.start, self.end = _interval(time, state)
        require_same(self._comm, "state.t", self.start)

    def march(self) -> Iterator[SlabPolynomial]:
        """Assemble now, and solve the slabs on demand."""
        time, first = self._time, self._assemble()
        if isinstance(time, AdaptiveTime):
            control = ErrorControl(self.system, self._backend, self.info, time, first)
            return self._checked(control.march())
        # The lengths come from all slabs, so that a resumed run takes those of an unbroken one.
        steps = fixed_steps(time.vertices, time.degree, time.rho_inf)
        remaining = [step for step in steps if step.end > self.start]
        warn_of_rough_coefficients(self.system, time.vertices[-len(remaining) - 1 :], time.degree)
        stepper = self._backend.stepper(self.system, Workload.of(steps), self.info, remaining)
        return self._checked(march_steps(stepper, first, remaining))

    def solve(self) -> Iterable[SlabPolynomial]:
        """The slabs, if they fit in memory."""
        time = self._time
        if isinstance(time, AdaptiveTime):
            first = self._assemble()
            control = ErrorControl(self.system, self._backend, self.info, time, first)
            return control.solve(self._checked)
        count = int(np.count_nonzero(time.vertices > self.start))
        require_room_for_slabs(internal(self._problem).statement, time.degree, count)
        return self.march()

    def slabs(self, polynomials: Iterable[SlabPolynomial]) -> Iterator[Slab]:
        """The slabs as users see them."""
        velocity = VelocityRecovery(self.system)
        return (Slab(polynomial, velocity) for polynomial in polynomials)

    def _assemble(self) -> VertexState:
        with timed(self.info, "assembly"), fair_threads():
            compiler, state = internal(self._problem), self._state
            functions = None if state is None else (state.u, state.v)
            history = None if state is None else internal(state)
            start = initial_point(compiler, self.start, functions)
            time_scale = max(map(abs, _interval(self._time, None)))
            self.system = SemiDiscreteSystem(
                compiler, self._quadrature_degree, start, self._time.degree, time_scale
            )
            return first_state(self.system, self.end, state is not None, history)

    def _checked(self, slabs: Iterator[SlabPolynomial]) -> Iterator[SlabPolynomial]:
        """Pass the slabs on, and look for changed coefficients and for unresolved data."""
        guard, warnings = self.system.guard, ResolutionWarnings(self.system)
        guard.check()
        is_zero = True
        for slab in with_progress(slabs, self.start, self.end, self._comm, self._progress):
            if isinstance(self._time, TimeSpace):
                warnings.report(is_last=slab.last.t == self.end)
            if is_zero:
                is_zero = not any_rank(
                    self._comm, slab.first.u.any() or slab.stage_derivatives.any()
                )
            if is_zero and slab.last.t == self.end:
                warn(_ALL_ZERO)
            yield slab
            if slab.last.t != self.end:
                guard.check()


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
