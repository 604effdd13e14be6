"""The two drivers: `march` yields the slabs one by one, and `solve` keeps them all."""

from collections.abc import Iterator

import numpy as np

from stwave_dolfinx._core.agreement import collective, ranks_of_generators
from stwave_dolfinx._core.errors import SolverError, logger
from stwave_dolfinx.diagnostics.slab_checks import SlabChecks
from stwave_dolfinx.drivers.error_control.adaptive import TYPICAL_SLABS, ErrorControl
from stwave_dolfinx.drivers.progress import progress_bar
from stwave_dolfinx.drivers.runs import Request, checked_request, discretise
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.linalg.methods.failures import memory_failures
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.results.state import State
from stwave_dolfinx.results.storage import require_room_for_slabs
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.schedule import FixedSteps
from stwave_dolfinx.temporal.time_space import TimeSpace

_CHANGED = (
    "in the middle of a march. Write what depends on time in terms of the problem's t, or start a "
    "new march from state=slab.state after the change."
)


@collective(unchecked=["progress"])
@memory_failures()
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
        SolverError: A slab cannot be solved, the run has missed the `rtol` of an `AdaptiveTime`,
            or it grows without a source.

    Example:
        >>> [slab.end for slab in stw.march(problem, stw.TimeSpace([0, 0.5, 1], 4))]
        [0.5, 1.0]
    """
    request = checked_request(problem, time, solver, state, quadrature_degree)
    if request.start == request.end:
        if state and state.checkpoint:  # which may be the finished run of another problem
            with discretise(request)[0]:
                pass
        return iter(())
    return _March(request, progress).slabs()


@collective(unchecked=["progress"])
@memory_failures()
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
        time: The slabs and their degrees, or a tolerance that chooses them.
        solver: None chooses between `DirectSolver` and `IterativeSolver`, and logs why.
        state: Go on from this in place of u0 and v0. Its time must be a vertex of a `TimeSpace`,
            whose earlier slabs are skipped.
        quadrature_degree: 2n − 1 gives n Gauss points in time for the load. None adapts to it.
        progress: Whether to show a bar. None shows one on long solves in a terminal or notebook.

    Returns:
        The `Solution`.

    Raises:
        TypeError, ValueError: An argument is bad, or the slabs do not fit in memory.
        SolverError: A slab cannot be solved, a tolerance is out of reach, or the run grows
            without a source. Its `solution` has the slabs that were finished.

    Example:
        >>> first = stw.solve(problem, stw.TimeSpace.uniform(end=0.5, slabs=4, degree=4))
        >>> rest = stw.solve(problem, time, state=first.state)
        >>> len(rest)
        4
    """
    request = checked_request(problem, time, solver, state, quadrature_degree)
    request.require_slabs()
    if isinstance(time, TimeSpace):
        require_room_for_slabs(request.problem.statement, request.degrees, len(request.degrees))
    else:
        count = int((request.end - request.start) / time.max_length)  # at the least
        require_room_for_slabs(request.problem.statement, time.degree, count)
    slabs: list[Slab] = []
    driver = _March(request, progress)
    try:
        if isinstance(time, TimeSpace):
            slabs.extend(driver.slabs())
        else:
            driver.store_best_pass(time, slabs)
    except SolverError as error:
        error.solution = driver.solution(slabs) if slabs else None
        raise
    solution = driver.solution(slabs)
    logger.info("Solved %d slabs: %s", len(slabs), solution.info)
    return solution


class _March:
    """One run from its start to its end.

    Making one assembles it. Making one and its methods are collective.
    """

    def __init__(self, request: Request, progress: bool | None) -> None:
        self._request = request
        self._progress = progress
        discretisation, first = discretise(request)
        self._discretisation = discretisation
        self._first = first
        vertices = request.vertices
        if isinstance(request.time, AdaptiveTime):
            vertices = np.linspace(request.start, request.end, TYPICAL_SLABS + 1)
        self._run = Run(discretisation, request.origin, vertices, request.state)
        operators, data = discretisation.operators, discretisation.data
        self._checks = SlabChecks(
            operators, data, first, request.time, discretisation.may_grow, self._run.layer_peaks
        )
        self._free_dofs = operators.pencil.size

    def slabs(self) -> Iterator[Slab]:
        """Prepare the stepper now, and solve each slab when it is asked for."""
        time, discretisation = self._request.time, self._discretisation
        if isinstance(time, AdaptiveTime):
            results = ErrorControl(discretisation, time, self._first).march()
        else:
            # The lengths come from all slabs, so that a resumed run takes those of an unbroken one.
            steps = FixedSteps(time.vertices, time.degree, time.rho_inf)
            solver = discretisation.stage_solver(steps.workload)
            results = discretisation.march(self._first, steps.after(self._first.t), solver)

        def whole_run() -> Iterator[Slab]:
            with memory_failures(), self._run:
                yield from self._checked(results)

        slabs = whole_run()
        ranks_of_generators[slabs] = self._run.layout.comm
        return slabs

    def store_best_pass(self, time: AdaptiveTime, slabs: list[Slab]) -> None:
        """Put the slabs of each pass in the list, until one pass meets the tolerance."""
        statement = self._request.problem.statement
        with memory_failures(), self._run:
            for results in ErrorControl(self._discretisation, time, self._first).passes():
                slabs.clear()
                # Nonlinear slabs may gain energy on a coarse pass only.
                self._checks.restart(may_be_repeated=bool(statement.needs_iteration))
                for slab in self._checked(results):
                    if len(slabs) % 64 == 0:
                        require_room_for_slabs(statement, time.degree, min(len(slabs), 64) + 1)
                    slabs.append(slab)
        self._checks.report()

    def solution(self, slabs: list[Slab]) -> Solution:
        """Make the `Solution` of some slabs, and count its unknowns."""
        info = self._discretisation.info
        info.unknowns = self._free_dofs * sum(slab.degree for slab in slabs)
        return Solution(slabs, info)

    def _checked(self, results: Iterator[StepResult]) -> Iterator[Slab]:
        """Show each slab to the checks and then to the user, who may not change a coefficient."""
        start, end = self._request.start, self._request.end
        self._run.coefficients.require_unchanged(_CHANGED)
        with progress_bar(self._run.layout.comm, self._progress) as show:
            for result in results:
                t = result.slab.last.t
                show((t - start) / (end - start), f"t = {t:.4g} of {end:.4g}")
                self._checks.see(result)
                yield Slab(result.slab, self._run)
                if t != end:
                    self._run.coefficients.require_unchanged(_CHANGED)
