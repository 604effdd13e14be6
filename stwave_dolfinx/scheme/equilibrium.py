"""A u + Σ H_k(0) K_k u + f(u, 0, t) = F(t), by Newton's method with steps in the load."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank, norm
from stwave_dolfinx._core.errors import NotConverged, Singular
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.nonlinear import PhasePoint

_MOST_ITERATIONS, _SMALLEST_STEP = 30, 2.0**-30
# From this relative change on, the iteration goes on only while it gains.
_NEAR = 1e-7


class Equilibrium:
    """Of some operators at one time. All is collective."""

    def __init__(self, operators: Operators, t: float, solvers: LinearSolvers) -> None:
        self._operators, self._t, self._solvers = operators, t, solvers
        self._matrix = operators.stiffness
        for term in operators.convolutions:
            if not term.transfer.denominator[0]:
                raise ValueError(f"{term.name} has a pole at zero, and so no state at rest.")
            self._matrix = term.matrix.scaled(term.transfer.at_rest(), plus=self._matrix)
        self._linear: tuple[ShiftSolver, NDArray] | None = None

    def solve(self, guess: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray:
        """The load and the boundary values move from those of the guess to these."""
        fixed, first = self._operators.constrained, self._force(guess)
        u, done, step = guess, 0.0, 1.0
        self._tangent(guess, is_first=True)
        while done < 1:
            part = min(done + step, 1.0)
            values = (1 - part) * guess[fixed] + part * boundary_values
            with np.errstate(all="ignore"):
                found = self._newton(u, (1 - part) * first + part * load, values)
            if found is not None:
                u, done, step = found, part, 2 * step
                continue
            step /= 4
            if step < _SMALLEST_STEP * max(1, 2**20 * done) or not self._operators.nonlinear:
                raise NotConverged(
                    f"static found no state at rest beyond {done:.1%} of the load. The body may "
                    "buckle or snap through there. Give a u0 that is nearer to the state."
                )
        return u

    def _newton(self, u: NDArray, load: NDArray, boundary_values: NDArray) -> NDArray | None:
        operators, changes, scale = self._operators, [np.inf, np.inf], None
        for _ in range(_MOST_ITERATIONS):
            lift = np.zeros(len(u), SCALAR)
            lift[operators.constrained] = boundary_values - u[operators.constrained]
            try:
                solver, own = self._tangent(u)
                scale = own if scale is None else scale  # so that the changes can be compared
                residual = load - self._force(u) - self._jacobian @ lift
                if not all_finite(operators.comm, residual[operators.free]):
                    return None
                change = solver.solve(np.where(operators.free, residual, 0))
            except Singular:
                return None
            u = u + change + lift
            changes.append(norm(operators.comm, change / scale))
            is_near = max(changes[-2:]) <= _NEAR * norm(operators.comm, operators.free * u / scale)
            if is_near and not changes[-1] < changes[-2] / 4:
                return u
            if changes[-1] > max(changes[-3:-1]):
                return None
        return u if is_near else None

    def _force(self, u: NDArray) -> NDArray:
        terms = self._operators.nonlinear
        return self._matrix @ u + (
            terms.at([PhasePoint(self._t, u, 0 * u)], "f")[1][0] if terms else 0
        )

    def _tangent(self, u: NDArray, is_first: bool = False) -> tuple[ShiftSolver, NDArray]:
        """What solves with the Jacobian, and the scale of each dof."""
        operators, self._jacobian = self._operators, self._matrix
        if self._linear:
            return self._linear
        if operators.nonlinear:
            matrices = operators.nonlinear.linearised(
                {"stiffness": self._matrix}, PhasePoint(self._t, u, 0 * u)
            )
            if matrices is None:
                raise Singular("The derivative of the nonlinear terms is not finite at u0.")
            self._jacobian = matrices["stiffness"]
        block = operators.pencil.of_matrix(operators.symmetry.mark(self._jacobian), operators.free)
        solver = self._solvers.for_single_shifts("static", block, Info())
        if is_first and (
            any_rank(operators.comm, (self._jacobian.empty_rows() & operators.free).any())
            or not solver.is_regular()
        ):
            raise Singular(
                "static finds no state at rest, since the stiffness is singular: the body is free "
                "to move, or a field is determined only up to a constant. Hold it with Dirichlet. "
                "If only a nonlinear term holds it, give a u0 at which that term is stiff."
            )
        tangent = solver, scaling_of(block, 0).columns
        self._linear = None if operators.nonlinear else tangent
        return tangent
