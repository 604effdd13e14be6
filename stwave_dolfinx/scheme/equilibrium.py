"""The state at rest: A u + Σ H_k(0) K_k u + f(u, 0, t) = F(t), by Newton's method."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank, norm
from stwave_dolfinx._core.errors import NotConverged, Singular, warn
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.rounding import EPSILON, random_signs, rounding_of
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling, scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.linalg.systems.singular_solver import SingularSolver
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.nonlinear import PhasePoint

_MOST_ITERATIONS = 30
# The smallest step in the load, as a fraction of the whole and of the part that is already carried.
_SMALLEST_STEP = 2.0**-30
_SMALLEST_RELATIVE_STEP = 2.0**-10
# From this relative change on, the iteration goes on only while it gains.
_NEAR = 1e-7
# On a slender body rounding causes changes up to this. They pass if the residual is rounding.
_MOST_NOISE = 0.05
# A load is in balance if no more than this fraction of it is not, as quadrature may leave.
_BALANCED = 1e-6
# If rounding may change the state by more than this fraction, the user is told.
_NOTABLE_ERROR = 0.01
_TOO_SLENDER = (
    "If it is held, it is too slender, or its stiffness varies too much, for double precision: use "
    "fewer cells across it, or the equations of a beam or a plate."
)


class _Jacobian(NamedTuple):
    """The derivative of the force by u, with its solver and its scaling on the free dofs."""

    matrix: LinearMap
    solver: ShiftSolver | SingularSolver
    scaling: Scaling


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
        self._latest: ShiftSolver | None = None
        # That of the first scaled Jacobian, once it is known. Zero if the body is free to move.
        self._least_singular_value: float | None = None

    def solve(self, guess: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray:
        """The u at rest. The load and the boundary values move in steps from those of the guess.

        If the body is free to move, u − guess is orthogonal to the free motions, in the mass.

        Args:
            guess, load: Arrays (owned dofs,).
            boundary_values: The array (constrained dofs,).
        """
        operators = self._operators
        first_load = self._force(guess)
        self._require_balance(guess, load, boundary_values)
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
        if self._least_singular_value:
            _warn_of_rounding(EPSILON / self._least_singular_value)
        return u

    def _newton(self, u: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray | None:
        """Iterate from u to the state at rest under one load. Returns None if that fails."""
        operators = self._operators
        changes = [np.inf, np.inf]
        units = None  # those of the first Jacobian, so that the changes can be compared
        for _ in range(_MOST_ITERATIONS):
            lift = self._lift(u, boundary_values)
            try:
                jacobian = self._jacobian(u)
                residual = self._residual(jacobian, u, lift, load)
                if not all_finite(operators.comm, residual):
                    return None
                change = jacobian.solver.solve(residual)
            except Singular:
                return None
            if units is None:
                units = jacobian.scaling.columns
                start = u + lift
                forces = self._operators.free * abs(load) + abs(residual)
            u = u + change + lift
            changes.append(norm(operators.comm, change / units))
            size = norm(operators.comm, operators.free * u / units)
            is_near = max(changes[-2:]) <= _NEAR * size or (
                max(changes[-2:]) <= _MOST_NOISE * size and self._is_rounding(jacobian, u, residual)
            )
            if is_near and not changes[-1] < changes[-2] / 4:
                break
            if changes[-1] > max(changes[-3:-1]):
                return None
        return u if is_near and self._is_balanced(jacobian, start, u, residual, forces) else None

    def _lift(self, u: NDArray, boundary_values: NDArray) -> NDArray:
        """The change of u that gives it the boundary values."""
        constrained = self._operators.constrained
        lift = np.zeros(len(u), SCALAR)
        lift[constrained] = boundary_values - u[constrained]
        return lift

    def _residual(self, jacobian: _Jacobian, u: NDArray, change: NDArray, load: NDArray) -> NDArray:
        """What u + change leaves of the load on the free dofs, to first order in the change."""
        return np.where(self._operators.free, load - self._force(u) - jacobian.matrix @ change, 0)

    def _terms(self, jacobian: _Jacobian, u: NDArray) -> NDArray:
        """For each free dof, the size of the terms in the force of u before they cancel."""
        signs = random_signs(self._operators.comm, len(u))
        return self._operators.free * (jacobian.matrix @ (signs * u))

    def _is_rounding(self, jacobian: _Jacobian, u: NDArray, residual: NDArray) -> bool:
        """Whether rounding explains the residual of u."""
        comm = self._operators.comm
        rows = jacobian.scaling.rows
        terms = norm(comm, rows * self._terms(jacobian, u))
        return bool(norm(comm, rows * residual) <= rounding_of(terms))

    def _is_balanced(
        self, jacobian: _Jacobian, start: NDArray, u: NDArray, residual: NDArray, forces: NDArray
    ) -> bool:
        """Whether the residual of u has no part worth noting that would set a free body in motion.

        Args:
            start: The state from which u was found, with the boundary values of u.
            forces: For each owned dof, the size of the forces that act on it there.
        """
        if not isinstance(jacobian.solver, SingularSolver):
            return True
        comm = self._operators.comm
        unbalanced = jacobian.solver.unbalanced(residual)
        vectors = unbalanced, forces, self._terms(jacobian, start), self._terms(jacobian, u)
        # Weights by the stiffness would hide the load on a very stiff part, and weights by the
        # mass that on a field without mass.
        mass = abs(self._operators.linearised["mass"].diagonal)
        by_mass = np.divide(1, np.sqrt(mass), out=np.zeros_like(mass), where=mass > 0)
        for weights in jacobian.scaling.rows, by_mass:
            left, acting, first_terms, terms = (norm(comm, weights * x) for x in vectors)
            # The rounding of a wrong state must not excuse the load that it leaves.
            rounding = min(4 * EPSILON * terms, 4 * EPSILON * first_terms + _MOST_NOISE * acting)
            if not left <= _BALANCED * acting + rounding:
                return False
        return True

    def _require_balance(self, guess: NDArray, load: NDArray, boundary_values: NDArray) -> None:
        """Raise if the body is free to move at the guess, and the load would move it."""
        jacobian = self._jacobian(guess)
        if not isinstance(jacobian.solver, SingularSolver):
            return
        lift = self._lift(guess, boundary_values)
        residual = self._residual(jacobian, guess, lift, load)
        forces = self._operators.free * abs(load) + abs(residual)
        change = lift + jacobian.solver.solve(residual)
        left = self._residual(jacobian, guess, change, load)
        # A dof without stiffness has no unit, in which its load could count as small.
        is_loose = any_rank(self._operators.comm, left[jacobian.matrix.empty_rows()].any())
        if is_loose or not self._is_balanced(jacobian, guess + lift, guess + change, left, forces):
            raise Singular(
                "static finds no state at rest: the body is free to move, or a field is determined "
                "only up to a constant or a gradient, and the load is out of balance. Balance the "
                "load, or hold the body with Dirichlet. If only a nonlinear term holds it, give a "
                f"u0 at which that term is stiff. {_TOO_SLENDER}"
            )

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
        jacobian = _Jacobian(matrix, self._solver_with_kernel(block, u), scaling_of(block, 0))
        if not operators.nonlinear:
            self._constant_jacobian = jacobian
        return jacobian

    def _solver_with_kernel(self, block: Operator, u: NDArray) -> ShiftSolver | SingularSolver:
        """The solver of the Jacobian at u, which may have a kernel if the first one has."""
        solver = self._solvers.for_single_shifts("static", block, Info(), like=self._latest)
        self._latest = solver
        if self._least_singular_value:
            return solver
        has_empty_row = any_rank(block.comm, (block.matrices[0].empty_rows() & block.free).any())
        value = 0.0 if has_empty_row else solver.least_singular_value()
        if self._least_singular_value is None:
            self._least_singular_value = value
        if value:
            return solver
        self._solvers.release("static")
        solver_of = partial(self._solvers.for_single_shifts, "kernel", info=Info())
        return SingularSolver(block, self._operators.linearised["mass"], solver_of, u)


def _warn_of_rounding(error: float) -> None:
    """Warn if this bound on the state's relative error by rounding is large."""
    if error > _NOTABLE_ERROR:
        warn(
            f"rounding may have changed the state at rest by up to {error:.0%}, since the body is "
            "very slender or its stiffness varies widely. Fewer cells across it reduce that."
        )
