"""What a solver keeps from run to run."""

from contextlib import suppress

import numpy as np
from dolfinx.mesh import MeshTags

from stwave_dolfinx._core.changes import Snapshot, differ
from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.problem.pml import settings_of
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.operators import Operators, assemble_operators
from stwave_dolfinx.spaces.blocks import are_same
from stwave_dolfinx.spatial.layer.profile import Tuning
from stwave_dolfinx.spatial.nonlinear import PhasePoint


class SolverCache:
    """The factorisations of a solver, and its latest linear operators. Methods are collective.

    Only a solver that the user has named keeps them beyond a run.
    """

    def __init__(self, solvers: LinearSolvers) -> None:
        self.solvers = solvers
        self._kept: tuple[CompiledProblem, Operators, Snapshot] | None = None

    def operators(
        self, problem: CompiledProblem, start: PhasePoint, info: Info, tuning: Tuning | None
    ) -> Operators:
        """The operators of a problem as it is now. They are assembled unless the kept ones fit."""
        if (operators := self._kept_for(problem, tuning)) is None:
            self._kept = None
            operators = assemble_operators(problem, start, self.solvers, info, tuning)
            if self.solvers.name and not operators.nonlinear:
                coefficients = snapshot_of(problem.statement, problem.statement.bilinear_forms())
                self._kept = problem, operators, coefficients
        return operators

    def close(self, collective: bool) -> None:
        """Release all that was kept. Without `collective`, the other ranks need not take part."""
        self._kept = None
        self.solvers.close(collective)

    def _kept_for(self, problem: CompiledProblem, tuning: Tuning | None) -> Operators | None:
        """The kept operators, if the problem has their terms, constraints and coefficients."""
        comm, kept = problem.layout.comm, self._kept
        if any_rank(comm, kept is None or not _have_equal_terms(kept[0], problem)) or kept is None:
            return None
        old, operators, coefficients = kept
        before, now = old.layout.prolongation, problem.layout.prolongation
        is_other = (
            operators.forms.tuning != tuning
            or differ(comm, [old.prescribed], [problem.prescribed])
            or not (before.equals(now) if before and now else before is now)
            or coefficients.has_changed()
        )
        return None if is_other else operators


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
