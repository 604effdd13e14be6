"""The equations of one slab. The numbers are those of docs/method.md."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite
from stwave_dolfinx._core.errors import SolverError
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Dofs, Variation
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal.polynomials import legendre
from stwave_dolfinx.temporal.schedule import Step
from stwave_dolfinx.temporal.tableau import GaussTableau
from stwave_dolfinx.temporal.transfer import SlabResponse, slab_response


class StageEquations:
    """The linear equations S d = r of one slab, formula (4). All methods are collective.

    The unknown d holds the stage derivatives. Like r, it is an array (stages, owned dofs), of which
    only the free dofs are solved for.

    Args:
        boundary_values: u on the constrained dofs at the time `start`.

    Attributes:
        moments: ∫ F L_k dt as the array (degree + 1, the load's support), or None without a load.
        boundary_derivatives: d on the constrained dofs (9), or None if their values are constant.
    """

    def __init__(
        self, operators: Operators, data: Data, start: float, boundary_values: NDArray, step: Step
    ) -> None:
        self._operators = operators
        self._step = step
        self._tableau = step.tableau
        self._support = data.load.support
        p = step.degree
        load = data.load
        self.moments = load.moments(start, step.end, highest_moment(operators, p))
        if self.moments is not None:
            self.moments = _seen_moments(operators, load, self._tableau, self.moments, load.support)
        self._responses = responses(operators, step)
        self.boundary_derivatives = None
        self._boundary_velocities = np.zeros((2, 1))  # at the slab's two ends
        if data.boundary.depends_on_time:
            modes = data.boundary.derivative(boundary_values, start, step.end, p) / step.length
            self.boundary_derivatives = legendre(self._tableau.c, p - 1) @ modes[:p]
            self._boundary_velocities = legendre([0.0, 1.0], len(modes) - 1) @ modes

    def right_hand_side(self, first: VertexState, force: NDArray) -> NDArray:
        """The right-hand side r of (5), where `force` is A u₀. Only its free dofs count."""
        operators = self._operators
        tableau = self._tableau
        h = self._step.length
        weights = np.column_stack([np.ones_like(tableau.c), -h * tableau.row_sums])
        r = operators.combine(weights, [first.momentum, force])
        if self.moments is not None:
            r[:, self._support] += tableau.load_weights @ self.moments
        if first.history:
            pasts = [h * tableau.a @ R.output[:, : -tableau.degree] for R in self._responses]
            operators.history.subtract_forces(r, pasts, first.history)
        if self.boundary_derivatives is not None:
            for K, g in operators.boundary_terms:
                r -= [K @ stage for stage in g(h * tableau.a) @ self.boundary_derivatives]
        return r

    def product(self, d: NDArray) -> NDArray:
        """The product S d, on the free dofs."""
        return self._operators.linear_pencil.apply_stages(self._step.length * self._tableau.a, d)

    def update(
        self, first: VertexState, d: NDArray, impulse: NDArray | None = None
    ) -> tuple[StepResult, NDArray]:
        """Complete the slab that has the stage derivatives d, by (6) and (7).

        Args:
            d: The slab takes it over, and fills in its constrained dofs.
            impulse: The integral of the nonlinear force over the slab.

        Returns:
            The slab, and the force A u₁ at its end.
        """
        operators = self._operators
        tableau = self._tableau
        h = self._step.length
        end = self._step.end
        if self.boundary_derivatives is not None:
            d[:, operators.constrained] = self.boundary_derivatives
        sums = operators.combine(h * np.array([tableau.b, tableau.b @ tableau.a]), d)
        friction = None if operators.damping is None else operators.damping @ sums[0]
        sums += first.u  # u at the end, and its mean
        u = sums[0].copy()
        # The next slab needs A u₁, and two products at once cost little more than one.
        force, mean_force = operators.stiffness.apply_to_each(sums)
        (momentum,) = operators.combine(np.array([[1, -h]]), [first.momentum, mean_force])
        if impulse is not None:
            momentum -= impulse
        if friction is not None:
            momentum -= friction
        if self.moments is not None:
            momentum[self._support] += self.moments[0]
        terms = operators.history.terms
        history = []
        for term, response, x in zip(terms, self._responses, first.history, strict=True):
            inputs = term.inputs(x, d)
            momentum[term.dofs] -= term.block @ (h * tableau.b @ response.output @ inputs)
            history.append(response.history @ inputs)
        momentum[operators.without_momentum] = 0
        if not all_finite(operators.comm, momentum.sum() + u.sum()):
            raise SolverError(
                f"The solution is not finite at t = {end:.9g}. A negative stiffness or damping "
                "makes it grow without bound: check the signs of the forms."
            )

        velocities = (_at_ends(tableau) @ d[:, operators.kinematic_dofs]).astype(SCALAR)
        velocities[:, ~operators.free[operators.kinematic_dofs]] = self._boundary_velocities
        if first.kinematic_velocity is None:
            first = replace(first, kinematic_velocity=velocities[0])
        last = VertexState(end, u, momentum, velocities[1], tuple(history))
        return StepResult(SlabPolynomial(first, d, last, self._step), self.moments), force.copy()


@cache
def _at_ends(tableau: GaussTableau) -> NDArray:
    """The array (2, stages) that takes the stage derivatives to ∂u/∂t at a slab's two ends."""
    return tableau.lagrange([0.0, 1.0])


def highest_moment(operators: Operators, degree: int) -> int:
    """The highest moment of the load that a slab needs. Formula (15) takes a further one."""
    return degree + 1 if operators.massless.has_constraints else degree


def responses(operators: Operators, step: Step) -> list[SlabResponse]:
    """What each term with a history does on a slab."""
    tableau = step.tableau
    return [slab_response(term.transfer, tableau, step.length) for term in operators.history.terms]


def _seen_moments(
    operators: Operators, load: Load, tableau: GaussTableau, moments: NDArray, support: Dofs
) -> NDArray:
    """The moments up to L_p that the scheme sees of a load. They are changed in place.

    A dof without mass sees no top mode. With constraints, formula (15) applies.
    """
    p = tableau.degree
    if tableau.dissipation:
        moments[p - 1] += _dissipated(operators, tableau)[support] * moments[p]
    if not operators.massless.has_constraints:
        moments[p, operators.massless.dofs[support]] = 0
        return moments
    moments[p - 1] += _folding(operators, load, p)[support] * moments[p + 1]
    moments[p] = 0
    return moments[: p + 1]


def seen_variation(
    operators: Operators, load: Load, tableau: GaussTableau, moments: Variation
) -> Variation:
    """The change of the moments that the scheme sees, given that of the load's on all dofs."""
    return moments.mapped(
        lambda x: _seen_moments(operators, load, tableau, x.copy(), slice(None)),
        lambda w: _seen_weights(operators, load, tableau, w.copy()),
    )


def _seen_weights(
    operators: Operators, load: Load, tableau: GaussTableau, weights: NDArray
) -> NDArray:
    """Apply the transpose of `_seen_moments` to weights on all owned dofs, in place."""
    p = tableau.degree
    has_constraints = operators.massless.has_constraints
    if has_constraints:
        weights[p] = 0
    else:
        weights[p, operators.massless.dofs] = 0
    if tableau.dissipation:
        weights[p] += _dissipated(operators, tableau) * weights[p - 1]
    if has_constraints:
        return np.vstack([weights, _folding(operators, load, p) * weights[p - 1]])
    return weights


def _dissipated(operators: Operators, tableau: GaussTableau) -> NDArray:
    """For each owned dof, the share of the moment p that the dissipation adds to the moment p − 1.

    Algebraic dofs keep their order if their load has the dissipation that u has.
    """
    p = tableau.degree
    return operators.massless.algebraic * 2 * tableau.dissipation * (2 * p + 1) / (2 * p - 1)


def _folding(operators: Operators, load: Load, p: int) -> NDArray:
    """For each owned dof, the share of the moment p + 1 that (15) adds to the moment p − 1."""
    share = (2 * p + 3) / (2 * p - 1) if load.highest_mode > p else 0.0
    return np.where(operators.massless.algebraic, share, 0.0)
