"""The operators of a problem: its matrices, its constraints and the terms with a history."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx.linalg.operator import Operator, Power, Term
from stwave_dolfinx.linalg.products.batch import for_shots
from stwave_dolfinx.linalg.products.combination import Combiner
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.massless.kinds import MasslessDofs, sort_massless
from stwave_dolfinx.scheme.slabs.history import HistoryTerm, HistoryTerms
from stwave_dolfinx.scheme.terms import Matrices, TermForms
from stwave_dolfinx.spatial.coarse_spaces import (
    discrete_gradient,
    has_edge_elements,
    is_lagrange,
    linear_interpolation,
    rigid_motions,
)
from stwave_dolfinx.spatial.forms import NAMES
from stwave_dolfinx.spatial.nonlinear import NOT_FINITE, NonlinearTerms, PhasePoint
from stwave_dolfinx.spatial.symmetry import SymmetryTest


@dataclass(frozen=True, eq=False)
class Operators:
    """They serve any `Data`. All methods and lazy attributes are collective.

    Attributes:
        linear: M, C and A of the linear terms.
        linearised: The same with the derivatives of the nonlinear terms at the start.
        pencil: M + s C + s² A of `linearised` and the terms with a history, on the free dofs.
        shots, single: For a batch, its size and the operators of one shot. All but `pencil` and
            the block of `massless` then act on the vectors of the batch.
    """

    forms: TermForms
    linear: Matrices
    linearised: Matrices
    history: HistoryTerms
    nonlinear: NonlinearTerms | None
    pencil: Operator
    massless: MasslessDofs
    symmetry: SymmetryTest
    shots: int = 1
    single: "Operators | None" = None

    def for_batch(self, shots: int) -> "Operators":
        """The same for so many shots side by side. They must have no nonlinear terms."""
        if shots == 1:
            return self
        linear = {name: for_shots(matrix, shots) for name, matrix in self.linear.items()}
        terms = [
            HistoryTerm(t.name, for_shots(t.matrix, shots), t.transfer, np.repeat(t.touched, shots))
            for t in self.history.terms
        ]
        dofs, algebraic = np.repeat([self.massless.dofs, self.massless.algebraic], shots, axis=1)
        return replace(
            self,
            linear=linear,
            linearised=linear,
            history=HistoryTerms(terms),
            massless=self.massless._replace(dofs=dofs, algebraic=algebraic),
            shots=shots,
            single=self,
        )

    @property
    def comm(self) -> MPI.Comm:
        return self.pencil.comm

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        return np.repeat(self.pencil.free, self.shots)

    @property
    def mass(self) -> LinearMap:
        return self.linear["mass"]

    @property
    def damping(self) -> LinearMap | None:
        return self.linear.get("damping")

    @property
    def stiffness(self) -> LinearMap:
        return self.linear["stiffness"]

    @cached_property
    def combine(self) -> Combiner:
        """For rows of their vectors."""
        return Combiner(self.comm, self.pencil.size * self.shots * (self.shots > 1))

    @cached_property
    def constrained(self) -> NDArray:
        """The owned dofs that are not free."""
        return np.flatnonzero(~self.free)

    @cached_property
    def kinematic_dofs(self) -> NDArray:
        """The owned dofs whose velocity the momentum does not determine."""
        return np.flatnonzero(~self.free | self.massless.dofs)

    @cached_property
    def has_momentum(self) -> NDArray[np.bool_]:
        """Which owned dofs are free, and have a row of M that is not zero."""
        return self.free & ~self.linearised["mass"].empty_rows()

    @cached_property
    def without_momentum(self) -> NDArray:
        """The other ones."""
        return np.flatnonzero(~self.has_momentum)

    @cached_property
    def has_bare_momentum(self) -> bool:
        """Whether there are dofs without mass and a term m. Their momentum is then m itself."""
        has_term = self.nonlinear is not None and self.nonlinear.has_momentum
        return has_term and any_rank(self.comm, self.massless.dofs.any())

    @cached_property
    def linear_pencil(self) -> Operator:
        """That of the linear terms alone."""
        return self.pencil_of(self.linear)

    @cached_property
    def boundary_terms(self) -> list[Term]:
        """The linear terms, cut down to the columns of the constrained dofs."""
        return [Term(K.columns(self.constrained), g) for K, g in self.linear_pencil.terms]

    def pencil_of(self, matrices: Matrices) -> Operator:
        """The operator with other M, C and A."""
        return replace(self.pencil, terms=_terms(matrices, self.history))

    def matrices_at(self, point: PhasePoint) -> Matrices | None:
        """M, C and A with the derivatives of m and f, or None if those are not finite."""
        assert self.nonlinear is not None
        matrices = self.nonlinear.linearised(self.linear, point)
        for name, matrix in (matrices or {}).items():
            if matrix is not self.linear.get(name):
                self.symmetry.mark(matrix)
        return matrices

    @property
    def convolutions(self) -> list[HistoryTerm]:
        """The terms with a history that the user gave, and not the layer."""
        return [
            t for t in self.history.terms if t.name in self.forms.compiler.statement.convolutions
        ]


def assemble_operators(
    problem: CompiledProblem, start: PhasePoint | None, solvers: LinearSolvers, info: Info
) -> Operators:
    """With the coefficients as they are now. Only nonlinear terms need the start. Collective.

    Args:
        solvers: They tell whether the dofs without mass are determined by their own rows.
    """
    forms, nonlinear = problem.terms(), problem.nonlinear
    layout, space = problem.layout, problem.layout.spaces[0]
    linear, remembering = forms.assemble()
    linearised = (
        linear if nonlinear is None or start is None else nonlinear.linearised(linear, start)
    )
    if linearised is None:
        raise ValueError(NOT_FINITE)
    massless, fields = (
        forms.materials.massless_dofs(linearised["mass"]),
        layout.fields(linearised["mass"]),
    )
    symmetry = SymmetryTest(layout, fields, linearised["mass"], massless)
    for matrix in dict.fromkeys(
        [*linear.values(), *linearised.values(), *(t[1] for t in remembering)]
    ):
        symmetry.mark(matrix)
    history = HistoryTerms([HistoryTerm(*term) for term in remembering])

    clamped = forms.layer.outer_dofs & ~massless if forms.layer else False
    suits_multigrid = (
        len(layout.spaces) == 1 and is_lagrange(space) and not any_rank(layout.comm, massless.any())
    )
    has_gradients = len(layout.spaces) == 1 and has_edge_elements(space)
    pencil = Operator(
        _terms(linearised, history),
        ~(problem.prescribed | clamped),
        fields,
        layout.positions,
        problem.statement.mesh.topology.dim,
        partial(rigid_motions, space) if suits_multigrid else None,
        partial(linear_interpolation, layout) if suits_multigrid else None,
        partial(discrete_gradient, space) if has_gradients else None,
    )
    forms.materials.require_material(pencil.matrices, pencil.free)
    own, whole = (m["damping"].diagonal if "damping" in m else 0 for m in (linear, linearised))
    instantaneous = partial(_instantaneous, linearised, history)
    kinds = sort_massless(pencil, massless, instantaneous, own != whole, solvers, info)
    return Operators(forms, linear, linearised, history, nonlinear, pencil, kinds, symmetry)


def _terms(matrices: Matrices, history: HistoryTerms) -> tuple[Term, ...]:
    powers = (Term(matrices[name], Power(k)) for k, name in enumerate(NAMES) if name in matrices)
    return *powers, *(Term(term.matrix, term.transfer) for term in history.terms)


def _instantaneous(matrices: Matrices, history: HistoryTerms, name: str) -> LinearMap | None:
    matrix = matrices.get(name)
    for term in history.terms:
        if factor := term.transfer.polynomial_part()[NAMES.index(name)]:
            matrix = term.matrix.scaled(factor, plus=matrix)
    return matrix
