"""A problem discretised in space."""

import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.collective import any_rank, lasting_communicator
from stwave_dolfinx._core.matrix import SCALAR, Matrix
from stwave_dolfinx.linalg.operator import Operator, Power, Term
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.separation import time_factors
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.coefficients import CoefficientGuard
from stwave_dolfinx.problem.compiler import Compiler
from stwave_dolfinx.scheme.linearisation import linearised
from stwave_dolfinx.scheme.massless import MasslessDofs
from stwave_dolfinx.scheme.terms import NAMES, Terms
from stwave_dolfinx.spatial import dofs, materials
from stwave_dolfinx.spatial.fields import field_masks
from stwave_dolfinx.spatial.layer.terms import layer_of
from stwave_dolfinx.spatial.nonlinear import Point, nonlinear_terms
from stwave_dolfinx.spatial.smooth_functions import is_lagrange, linear_interpolation, rigid_motions
from stwave_dolfinx.temporal.instants import EPSILON
from stwave_dolfinx.temporal.signals import Integrator


class SemiDiscreteSystem:
    """A problem's equation, with all coefficients as they are now. Making one is collective.

    Args:
        start, degree, time_scale: Where a run starts, the user's degree, and the largest |t| of
            all its slabs. Only nonlinear terms need them.

    Attributes:
        mass, damping, stiffness, linear_terms: Those of the linear terms alone.
        operator: M + s C + s² A and the terms with a memory, on the free dofs. It includes the
            derivatives of the nonlinear terms at the start.
        first_matrices: The M, C and A of that operator.
        massless: Which owned dofs have a zero row or column in the operator's M.
        given: The owned dofs whose velocity the momentum does not determine.
        without_momentum: Those that are constrained or have a zero row of that M.
    """

    def __init__(
        self,
        compiler: Compiler,
        quadrature_degree: int | None = None,
        start: Point | None = None,
        degree: int = 1,
        time_scale: float = 0.0,
    ) -> None:
        self.compiler, self.degree, space = compiler, degree, compiler.space
        self.comm = lasting_communicator(space.mesh.comm)
        PETSc.garbage_cleanup(self.comm)
        self.guard, self.layer = CoefficientGuard(compiler.statement), layer_of(compiler)
        self.load, self.nonlinear = Load(compiler, quadrature_degree), nonlinear_terms(compiler)
        self.terms = Terms(compiler, self.comm, self.layer)
        self.memory = self.terms.memory
        self.set_matrices(self.terms.matrices)

        self.start, self._margin = start, 16 * EPSILON * time_scale
        matrices = self.terms.matrices if start is None else self.matrices_at(start)
        if matrices is None or not self._is_finite_at_start():
            raise ValueError(
                "a nonlinear or time-dependent term, or its derivative, is not finite at the "
                "start. Check u0, v0 and the factors in t. Keep roots and norms away from zero, as "
                "in sqrt(inner(v, v) + 1e-20)."
            )
        self.first_matrices, mass = matrices, matrices["mass"]
        self.massless = materials.massless_dofs(compiler, mass)
        clamped = np.flatnonzero(self.layer.outer_dofs & ~self.massless if self.layer else [])
        self.boundary = Boundary(compiler, clamped)
        free = np.ones(dofs.owned_size(space), bool)
        free[self.boundary.dofs] = False
        self.given = np.flatnonzero(~free | self.massless)
        self.without_momentum = np.flatnonzero(~free | mass.empty_rows())
        suits_multigrid = is_lagrange(space) and not any_rank(self.comm, self.massless.any())
        self.operator = Operator(
            self.terms_of(matrices),
            free,
            field_masks(space, mass),
            compiler.cached("positions", lambda: dofs.dof_positions(space)),
            space.mesh.topology.dim,
            partial(rigid_motions, space) if suits_multigrid else None,
            partial(linear_interpolation, space) if suits_multigrid else None,
        )
        materials.require_material(compiler, self.operator.matrices, free)

    def _is_finite_at_start(self) -> bool:
        if self.nonlinear is None or self.start is None:
            return True
        point = self.start._replace(t=self.beside(self.start.t, after=True))
        return not any_rank(self.comm, not np.isfinite(self.nonlinear.at([point])).all())

    def set_matrices(self, matrices: dict[str, Matrix]) -> None:
        """Take these as the linear terms. Only for a system that is still being made."""
        self.mass, self.stiffness = matrices["mass"], matrices["stiffness"]
        self.damping, self.linear_terms = matrices.get("damping"), self.terms_of(matrices)
        vars(self).pop("boundary_terms", None)

    def terms_of(self, matrices: dict[str, Matrix]) -> tuple[Term, ...]:
        """The terms of an operator with these M, C and A."""
        powers = (
            Term(matrices[name], Power(k)) for k, name in enumerate(NAMES) if name in matrices
        )
        return *powers, *(Term(term.matrix, term.transfer) for term in self.memory.terms)

    def matrices_at(self, point: Point) -> dict[str, Matrix] | None:
        """M, C and A with the derivatives of m and f, or None if those are not finite."""
        if self.nonlinear is None:
            return self.terms.matrices
        return linearised(self.compiler, self.comm, self.terms.matrices, self.nonlinear, point)

    def with_load(self, load: Load) -> "SemiDiscreteSystem":
        """The same system with another load."""
        system = copy.copy(self)
        system.load = load
        return system

    def as_linear(self, matrices: dict[str, Matrix], load: Load) -> "SemiDiscreteSystem":
        """The linear system with these M, C and A and this load, and all else as it is here."""
        system = self.with_load(load)
        system.set_matrices(matrices)
        system.operator, system.nonlinear = replace(self.operator, terms=system.linear_terms), None
        return system

    def beside(self, t: float, after: bool) -> float:
        """A time just after or before a vertex, beyond its rounding."""
        return t + self._margin if after else t - self._margin

    @property
    def sampled(self) -> list[SampledField]:
        """The data that depend on time and do not separate."""
        return self.load.fields + [self.boundary.values] * self.boundary.depends_on_time

    @cached_property
    def coefficient_signals(self) -> list[Integrator]:
        """The factors in t alone of the terms m and f."""
        statement, t = self.compiler.statement, self.compiler.t
        return [
            Integrator(as_signal(factor, t), f"a factor of {name}", SCALAR)
            for name, form in (statement.varying | statement.nonlinear.forms).items()
            for factor in time_factors([part.integrand() for part in form.integrals()], t)
        ]

    @cached_property
    def massless_dofs(self) -> MasslessDofs:
        """What determines the dofs without mass. Collective."""
        instantaneous = partial(self.terms.instantaneous, self.first_matrices)
        return MasslessDofs(self.operator, self.massless, instantaneous, self._changed_damping)

    def _changed_damping(self) -> NDArray[np.bool_]:
        """The owned dofs whose damping has a part from m or f."""
        first, own = self.first_matrices.get("damping"), self.terms.matrices.get("damping")
        if first is None:
            return np.zeros_like(self.massless)
        return first.diagonal != (0 if own is None else own.diagonal)

    @cached_property
    def boundary_terms(self) -> list[Term]:
        """The linear terms, cut down to the columns of the constrained dofs."""
        return [Term(K.columns(self.boundary.dofs), g) for K, g in self.linear_terms]
