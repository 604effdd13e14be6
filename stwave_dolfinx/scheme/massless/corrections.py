"""The values just after a vertex, where dofs without mass can jump. See docs/method.md."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.linalg.systems.shifts import series_shifts
from stwave_dolfinx.linalg.systems.solver import SystemSolver
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.tangent.variations import Changes, StateVariation
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.polynomials import derivatives_at_start, inverse_norms
from stwave_dolfinx.temporal.schedule import Step

# The load just after a vertex is extrapolated from this fraction of the slab, at this degree.
_FRACTION = 1e-3
_DEGREE = 4
# ε over the shortest time scale. Formula (17) is off by its fourth power, and its inverse square
# magnifies rounding.
_RADIUS = 1e-4


class Correction(Protocol):
    """Takes a state to the one that meets all equations of a step. Methods are collective."""

    def apply(self, state: VertexState, step: Step) -> VertexState:
        """The state just after its vertex. The map is an affine projection.

        Args:
            state: The state just before the vertex, which is not changed.
            step: The step that starts there. It gives the interval of the data and a time scale.
        """

    def variation(
        self, state: VertexState, step: Step, change: StateVariation, changes: Changes
    ) -> tuple[VertexState, StateVariation]:
        """The state just after its vertex, and the change of that state.

        Args:
            change: The change of the state just before the vertex.
            changes: What the controls change in the equations.
        """


def linear_correction(
    operators: Operators, data: Data, solvers: LinearSolvers, info: Info
) -> "AlgebraicCorrection | Projection":
    """The correction for linear operators whose u can jump. Collective."""
    if (block := operators.massless.block) is not None:
        return AlgebraicCorrection(
            operators, data, solvers.for_single_shifts("algebraic", block, info)
        )
    return Projection(operators, data, solvers.for_projection(operators.pencil, True, info))


class _LoadDerivatives:
    """Derivatives of the load just after `start`, from a polynomial that is fitted up to `end`.

    Args:
        degree: The highest degree of that polynomial.
        orders: The orders of the derivatives.
        rows: Which owned dofs are wanted. The others get zeros.
    """

    def __init__(
        self, load: Load, start: float, end: float, degree: int, orders: list[int], rows: NDArray
    ) -> None:
        self._load = load
        self._interval = start, end
        self._rows = rows
        self._degree = degree = min(degree, load.highest_mode)
        lengths = (end - start) ** (np.array(orders)[:, None] + 1.0)
        self._weights = derivatives_at_start(degree, orders) * inverse_norms(degree) / lengths

    def values(self) -> NDArray:
        """The derivatives, as the array (orders, owned dofs). Collective."""
        values = np.zeros((len(self._weights), len(self._rows)), SCALAR)
        if (moments := self._load.moments(*self._interval, self._degree)) is not None:
            values[:, self._load.support] = self._weights @ moments
        return self._rows * values

    def variation(self, changes: Changes) -> Variation:
        """The change of the derivatives, as rows (orders, owned dofs)."""
        return self._rows * (self._weights @ changes.load(*self._interval, self._degree))


def _first_load(operators: Operators, data: Data, start: float, step: Step) -> _LoadDerivatives:
    """The load on the free dofs just after the start of a step."""
    length = max(_FRACTION * step.length, 64 * instants.resolution(start, step.end))
    end = min(start + length, step.end)
    return _LoadDerivatives(data.load, start, end, _DEGREE, [0], operators.free)


def _past_responses(operators: Operators, shift: NDArray) -> list[NDArray]:
    """For each term, the array that takes its history to the series of H u, if u stays as it is."""
    first = np.eye(len(shift))[0]
    return [term.transfer.output(shift, first)[:, : term.depth] for term in operators.history.terms]


class AlgebraicCorrection:
    """The `Correction` of formula (16), for dofs that their own rows of A determine."""

    def __init__(self, operators: Operators, data: Data, solver: ShiftSolver) -> None:
        self._operators = operators
        self._data = data
        self._solver = solver
        self._responses = _past_responses(operators, np.zeros((1, 1)))

    def apply(self, state: VertexState, step: Step) -> VertexState:
        """Solve the rows of the algebraic dofs, with the load just after the vertex."""
        operators = self._operators
        rhs = _first_load(operators, self._data, state.t, step).values()
        rhs -= operators.stiffness @ state.u
        operators.history.subtract_forces(rhs, self._responses, state.history)
        jump = self._solver.solve(rhs[0], shots=operators.shots)
        return replace(
            state, u=state.u + jump, history=operators.history.jumped(state.history, jump)
        )

    def variation(
        self, state: VertexState, step: Step, change: StateVariation, changes: Changes
    ) -> tuple[VertexState, StateVariation]:
        """The corrected state and its change, given the change of the state."""
        operators = self._operators
        history = self._operators.history
        after = self.apply(state, step)
        forces = [
            changes.matrix("stiffness", lambda: after.u[None]),
            change.u.through(operators.stiffness),
            history.force_variation(self._responses, change.history),
        ]
        for term, response, x in zip(history.terms, self._responses, after.history, strict=True):
            forces.append(changes.matrix(term.name, partial(term.spread, response @ x)))
        rhs = _first_load(operators, self._data, state.t, step).variation(changes) - total(forces)
        jump = rhs.passed(self._solve_row)
        return after, change._replace(
            u=change.u + jump, history=history.jumped_variation(change.history, jump)
        )

    def _solve_row(self, row: NDArray, transposed: bool) -> NDArray:
        """Solve with A on the algebraic dofs, for an array (1, owned dofs)."""
        return self._solver.solve(row[0], transposed, shots=self._operators.shots)[None]


class Projection:
    """The `Correction` of formula (17), which also projects u and the momentum on the constraints.

    A series X is an array (4, owned dofs), whose row k is X_k ε^k.
    """

    def __init__(self, operators: Operators, data: Data, solver: SystemSolver) -> None:
        self._operators = operators
        self._data = data
        self._solver = solver
        self._epsilon = 0.0  # the first step sets it, so that one factorisation serves all steps

    def apply(self, state: VertexState, step: Step) -> VertexState:
        """Take the jump of u and the new momentum from the series of the solution."""
        return self._corrected(state, self._series(state, step))

    def variation(
        self, state: VertexState, step: Step, change: StateVariation, changes: Changes
    ) -> tuple[VertexState, StateVariation]:
        """The corrected state and its change, given the change of the state."""
        operators = self._operators
        history = self._operators.history
        x = self._series(state, step)
        epsilon = self._epsilon
        shift = series_shifts(epsilon).array
        responses = self._responses()
        powers = [np.linalg.matrix_power(shift, k)[:, :1] for k in range(5)]  # the series of s^k
        forces = [
            changes.matrix("mass", lambda: x),
            changes.matrix("damping", lambda: shift @ x),
            changes.matrix("stiffness", lambda: shift @ shift @ x + powers[2] * state.u),
            powers[2] @ change.u.through(operators.stiffness),
            history.force_variation(responses, change.history),
        ]
        for term, response, past in zip(history.terms, responses, state.history, strict=True):
            output = response @ past + term.transfer(shift) @ x[:, term.dofs]
            forces.append(changes.matrix(term.name, partial(term.spread, output)))
        rhs = (
            powers[1] @ change.momentum
            + powers[2] @ _first_load(operators, self._data, state.t, step).variation(changes)
            + np.hstack(powers[3:]) @ self._load_slopes(state.t, step).variation(changes)
        )
        series = (rhs - total(forces)).passed(self._solve)
        jump = series.row(0, 4)
        rate = 1 / epsilon * series.row(1, 4)
        momentum = rate.through(operators.mass) + changes.matrix("mass", lambda: x[1:2] / epsilon)
        return self._corrected(state, x), StateVariation(
            change.u + jump,
            operators.has_momentum * momentum,
            change.kinematic_velocity,
            history.jumped_variation(change.history, jump),
        )

    def _corrected(self, state: VertexState, x: NDArray) -> VertexState:
        """The state with the jump and the velocity of the series x."""
        momentum = self._operators.mass @ x[1] / self._epsilon
        momentum[self._operators.without_momentum] = 0
        history = self._operators.history.jumped(state.history, x[0])
        return replace(state, u=state.u + x[0], momentum=momentum, history=history)

    def _series(self, state: VertexState, step: Step) -> NDArray:
        """The series X of formula (17), on all owned dofs."""
        operators = self._operators
        boundary = self._data.boundary
        if not self._epsilon:
            self._epsilon = _series_radius(operators, step.length)
        epsilon = self._epsilon
        (load,) = _first_load(operators, self._data, state.t, step).values()
        slope, curvature = self._load_slopes(state.t, step).values()
        force = load - operators.stiffness @ state.u
        rhs = np.array(
            [
                -(epsilon**4) * curvature,  # since s⁴ = −ε⁴
                epsilon * state.momentum,
                epsilon**2 * force,
                epsilon**3 * slope,
            ]
        )
        operators.history.subtract_forces(rhs, self._responses(), state.history)
        lift = np.zeros((4, len(boundary.dofs)), SCALAR)
        if boundary.depends_on_time:
            modes = boundary.derivative(state.u[boundary.dofs], state.t, step.end, step.degree)
            factors = (epsilon / step.length) ** np.array([[1], [2]])
            lift[1:3] = factors * derivatives_at_start(len(modes) - 1, [0, 1]) @ modes
            for K, g in operators.boundary_terms:
                rhs -= [K @ row for row in g(series_shifts(epsilon).array) @ lift]
        x = self._solve(rhs, transposed=False)
        x[:, boundary.dofs] = lift
        return x

    def _responses(self) -> list[NDArray]:
        """For each term, the array that takes its history to the series of s² H u."""
        shift = series_shifts(self._epsilon).array
        return [shift @ shift @ response for response in _past_responses(self._operators, shift)]

    def _load_slopes(self, start: float, step: Step) -> _LoadDerivatives:
        """The load's first two derivatives at the start of a step, on the dofs without mass."""
        massless = self._operators.massless.dofs
        return _LoadDerivatives(self._data.load, start, step.end, step.degree + 2, [1, 2], massless)

    def _solve(self, rhs: NDArray, transposed: bool) -> NDArray:
        """The series X on the free dofs, given the series of the right-hand side."""
        operators = self._operators
        shifts = series_shifts(self._epsilon)
        return self._solver.solve(operators.pencil, shifts, rhs, transposed, operators.shots)


def _series_radius(operators: Operators, length: float) -> float:
    """The ε of formula (17), given the length of the first slab. Collective.

    It stays away from the poles of the terms, but counts far faster ones as relaxed.
    """
    epsilon = _RADIUS / max(_fastest_rate(operators), 1 / length)
    transfers = [term.transfer for term in operators.history.terms]
    rates = [abs(pole) * transfer.rate for transfer in transfers for pole in transfer.poles]
    while any(1e-2 < epsilon * rate < 1e2 for rate in rates):
        epsilon /= 4
    return epsilon


def _fastest_rate(operators: Operators) -> float:
    """The largest frequency or rate of decay of a single dof. Collective."""
    mass = np.where(operators.massless.dofs, 0, abs(operators.mass.diagonal))
    stiffness = abs(operators.stiffness.diagonal)
    damping = np.zeros_like(mass) if operators.damping is None else abs(operators.damping.diagonal)
    second_order = operators.free & (mass > 0)
    first_order = operators.free & (mass == 0) & (damping > 0)
    rates = (
        np.sqrt(stiffness[second_order] / mass[second_order]),
        damping[second_order] / mass[second_order],
        stiffness[first_order] / damping[first_order],
    )
    return largest(operators.comm, np.concatenate(rates))
