"""The state at rest: A u + Σ H_k(0) K_k u + f(u, 0, t) = F(t), by Newton's method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank, norm
from stwave_dolfinx._core.errors import NotConverged, Singular
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.nonlinear import PhasePoint

_MOST_ITERATIONS = 30
# The smallest step in the load, as a fraction of the whole and of the part that is already carried.
_SMALLEST_STEP = 2.0**-30
_SMALLEST_RELATIVE_STEP = 2.0**-10
# From this relative change on, the iteration goes on only while it gains.
_NEAR = 1e-7


class _Jacobian(NamedTuple):
    """The derivative of the force by u, its solver on the free dofs, and the unit of each dof."""

    matrix: LinearMap
    solver: ShiftSolver
    units: NDArray


class Equilibrium:
    """The equations at rest of some operators at the time t. All methods are collective."""

    def __init__(self, operators: Operators, t: float, solvers: LinearSolvers) -> None:
        self._operators = operators
        self._t = t
        self._solvers = solvers
        self._stiffness = operators.stiffness
        for term in operators.convolutions:
            if not term.transfer.denominator[0]:
                raise ValueError(f"{term.name} has a pole at zero, and so no state at rest.")
            self._stiffness = term.matrix.scaled(term.transfer.at_rest(), plus=self._stiffness)
        self._constant_jacobian: _Jacobian | None = None

    def solve(self, guess: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray:
        """The u at rest. The load and the boundary values move in steps from those of the guess.

        Args:
            guess, load: Arrays (owned dofs,).
            boundary_values: The array (constrained dofs,).
        """
        operators = self._operators
        first_load = self._force(guess)
        self._require_regular(self._jacobian(guess))
        u = guess
        done = 0.0
        step = 1.0
        while done < 1:
            part = min(done + step, 1.0)
            values = (1 - part) * guess[operators.constrained] + part * boundary_values
            with np.errstate(all="ignore"):
                found = self._newton(u, (1 - part) * first_load + part * load, values)
            if found is not None:
                u = found
                done = part
                step *= 2
                continue
            step /= 4
            if (
                step < max(_SMALLEST_STEP, _SMALLEST_RELATIVE_STEP * done)
                or not operators.nonlinear
            ):
                raise NotConverged(
                    f"static found no state at rest beyond {done:.1%} of the load. The body may "
                    "buckle or snap through there. Give a u0 that is nearer to the state."
                )
        return u

    def _newton(self, u: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray | None:
        """Iterate from u to the state at rest under one load. Returns None if that fails."""
        operators = self._operators
        changes = [np.inf, np.inf]
        units = None  # those of the first Jacobian, so that the changes can be compared
        for _ in range(_MOST_ITERATIONS):
            lift = np.zeros(len(u), SCALAR)
            lift[operators.constrained] = boundary_values - u[operators.constrained]
            try:
                jacobian = self._jacobian(u)
                residual = load - self._force(u) - jacobian.matrix @ lift
                if not all_finite(operators.comm, residual[operators.free]):
                    return None
                change = jacobian.solver.solve(np.where(operators.free, residual, 0))
            except Singular:
                return None
            if units is None:
                units = jacobian.units
            u = u + change + lift
            changes.append(norm(operators.comm, change / units))
            is_near = max(changes[-2:]) <= _NEAR * norm(operators.comm, operators.free * u / units)
            if is_near and not changes[-1] < changes[-2] / 4:
                return u
            if changes[-1] > max(changes[-3:-1]):
                return None
        return u if is_near else None

    def _at_rest(self, u: NDArray) -> PhasePoint:
        return PhasePoint(self._t, u, np.zeros_like(u))

    def _force(self, u: NDArray) -> NDArray:
        """The load that holds u at rest."""
        force = self._stiffness @ u
        if terms := self._operators.nonlinear:
            _, (nonlinear,) = terms.at([self._at_rest(u)], "f")
            force = force + nonlinear
        return force

    def _jacobian(self, u: NDArray) -> _Jacobian:
        """The Jacobian at u. If it is not finite, this raises Singular."""
        if self._constant_jacobian:
            return self._constant_jacobian
        operators = self._operators
        matrix = self._stiffness
        if operators.nonlinear:
            matrices = operators.nonlinear.linearised({"stiffness": matrix}, self._at_rest(u))
            if matrices is None:
                raise Singular("The derivative of the nonlinear terms is not finite at u0.")
            matrix = matrices["stiffness"]
        block = operators.pencil.of_matrix(operators.symmetry.mark(matrix), operators.free)
        solver = self._solvers.for_single_shifts("static", block, Info())
        jacobian = _Jacobian(matrix, solver, scaling_of(block, 0).columns)
        if not operators.nonlinear:
            self._constant_jacobian = jacobian
        return jacobian

    def _require_regular(self, jacobian: _Jacobian) -> None:
        """Raise unless the Jacobian has an inverse on the free dofs."""
        is_empty = jacobian.matrix.empty_rows() & self._operators.free
        if any_rank(self._operators.comm, is_empty.any()) or not jacobian.solver.is_regular():
            raise Singular(
                "static finds no state at rest, since the stiffness is singular: the body is free "
                "to move, or a field is determined only up to a constant. Hold it with Dirichlet. "
                "If only a nonlinear term holds it, give a u0 at which that term is stiff."
            )
