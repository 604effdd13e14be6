"""What a solver holds from run to run, and the steppers that it makes."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from dolfinx.mesh import MeshTags
from petsc4py import PETSc

from stwave_dolfinx._core.changes import Snapshot, differ
from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.problem.pml import settings_of
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Data, Start, read_data
from stwave_dolfinx.scheme.massless.stepper import consistent
from stwave_dolfinx.scheme.nonlinear.stepper import NonlinearStepper
from stwave_dolfinx.scheme.operators import Operators, assemble_operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.scheme.slabs.stepper import LinearStepper, Stepper, march_steps
from stwave_dolfinx.spaces.blocks import are_same
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.polynomials import gauss_of_degree
from stwave_dolfinx.temporal.schedule import Step
from stwave_dolfinx.temporal.time_space import TimeSpace


class Backend:
    """A user's one keeps its factorisations and its latest linear operators. All is collective."""

    may_grow = False  # whether its scheme has a CFL limit
    takes_any_steps = True  # or else it needs them all in advance

    def __init__(self, solvers: LinearSolvers) -> None:
        self.solvers = solvers
        self._kept: tuple[CompiledProblem, Operators, Snapshot] | None = None

    def discretise(
        self,
        problem: CompiledProblem,
        start: Start,
        info: Info,
        quadrature_degree: int | None = None,
    ) -> tuple[Operators, Data]:
        """A problem, with the coefficients as they are now."""
        PETSc.garbage_cleanup(problem.layout.comm)
        with timed(info, "assembly"), fair_threads():
            if (operators := self._kept_for(problem)) is None:
                self._kept, statement = None, problem.statement
                operators = assemble_operators(problem, start.point, self.solvers, info)
                if self.solvers.name and not operators.nonlinear:
                    coefficients = snapshot_of(statement, statement.bilinear_forms())
                    self._kept = problem, operators, coefficients
            rule = None if quadrature_degree is None else gauss_of_degree(quadrature_degree)
            return operators, read_data(problem, operators, start, rule)

    def stepper(self, operators: Operators, data: Data, solver: StageSolver, info: Info) -> Stepper:
        """One that takes any steps."""
        kind = NonlinearStepper if operators.nonlinear else LinearStepper
        return consistent(kind(operators, data, solver, info), operators, data, self.solvers, info)

    def check(self, statement: Statement, time: TimeSpace | AdaptiveTime) -> None:
        """Raise if it cannot take this problem or these slabs."""

    def march(
        self,
        operators: Operators,
        data: Data,
        state: VertexState,
        steps: Iterable[Step],
        solver: StageSolver,
        info: Info,
    ) -> Iterator[StepResult]:
        """The slabs of steps that are known in advance."""
        return march_steps(self.stepper(operators, data, solver, info), state, steps)

    def close(self, collective: bool) -> None:
        """Release all that was kept."""
        self._kept = None
        self.solvers.close(collective)

    def _kept_for(self, problem: CompiledProblem) -> Operators | None:
        comm, kept = problem.layout.comm, self._kept
        if any_rank(comm, kept is None or not _have_equal_terms(kept[0], problem)) or kept is None:
            return None
        old, operators, coefficients = kept
        is_other = differ(comm, [old.prescribed], [problem.prescribed])
        before, now = old.layout.prolongation, problem.layout.prolongation
        is_other = is_other or not (before.equals(now) if before and now else before is now)
        return None if is_other or coefficients.has_changed() else operators


def _have_equal_terms(first: CompiledProblem, second: CompiledProblem) -> bool:
    """Whether two problems have the same linear terms and no others, as far as we can tell."""
    if first is second:
        return True
    old, new = first.statement, second.statement
    tags = [i.subdomain_data() for _, form in new.bilinear_forms() for i in form.integrals()]
    # Lists of entities may have been changed in place.
    if new.needs_iteration or not all(isinstance(item, MeshTags | None) for item in tags):
        return False
    transfers = [[(name, H) for name, (_, H) in s.terms().items()] for s in (old, new)]
    forms = zip(old.bilinear_forms(), new.bilinear_forms(), strict=False)
    with suppress(ValueError):  # from options or metadata that hold arrays
        return (
            are_same(old.space, new.space)
            and first.compiler.options == second.compiler.options
            and np.array_equal(settings_of(old.pml), settings_of(new.pml))
            and transfers[0] == transfers[1]
            and all(a.equals(b) for (_, a), (_, b) in forms)
        )
    return False
