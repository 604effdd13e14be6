"""The values just after a vertex, for a nonlinear system whose dofs without mass can jump."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import NotConverged
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.massless.corrections import Projection
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.velocity import VelocityRecovery
from stwave_dolfinx.scheme.tangent.variations import Changes, StateVariation
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.nonlinear import PARTS, PhasePoint
from stwave_dolfinx.temporal.polynomials import (
    differentiation,
    gauss,
    inverse_norms,
    legendre,
    to_legendre,
)
from stwave_dolfinx.temporal.schedule import Step

_MOST_ITERATIONS = 25
# Newton's method squares the error, so a change of this size leaves about the default rtol.
_SMALL_CHANGE = 1e-5


class _Linearised(NamedTuple):
    """The linear problem that agrees with the nonlinear one at a state.

    Attributes:
        state: That state, with its kinematic velocity filled in.
        point: The time, u and the velocity at which the Jacobian is taken.
        projection, load: The correction of the linear problem, and its load.
        remainder: The part of the momentum that the linear problem's mass does not account for.
        shifted: The state without that part, to which the projection is applied.
    """

    state: VertexState
    point: PhasePoint
    projection: Projection
    load: "_RemainderLoad"
    remainder: NDArray
    shifted: VertexState


class NonlinearProjection:
    """A `Correction` by Newton's method: the `Projection` of the linearised system, repeated."""

    def __init__(
        self, operators: Operators, data: Data, solvers: LinearSolvers, info: Info
    ) -> None:
        self._operators = operators
        self._data = data
        self._solver = solvers.for_projection(
            operators.pencil, operators.massless.has_constraints, info
        )
        self._velocity = VelocityRecovery(operators, data.start, solvers, info)

    def apply(self, state: VertexState, step: Step) -> VertexState:
        """Project the state again and again, until it no longer changes."""
        corrected = state
        for _, result in self._iterations(state, step):
            corrected = result
        return corrected

    def variation(
        self, state: VertexState, step: Step, change: StateVariation, changes: Changes
    ) -> tuple[VertexState, StateVariation]:
        """The corrected state and its change, given the change of the state.

        Each iteration is differentiated in turn, since the projection's direction depends on them.
        """
        corrected = state
        for linear, result in self._iterations(state, step):
            corrected = result
            change = self._varied(linear, step, change, changes)
        return corrected, change

    def _iterations(
        self, state: VertexState, step: Step
    ) -> Iterator[tuple[_Linearised, VertexState]]:
        """Yield the linear problem and the result of each iteration, until they have converged."""
        operators = self._operators
        h = step.length
        rows, columns = scaling_of(operators.pencil, h)
        # A momentum, times the slab's length and in these units, compares with u.
        to_values = h * rows * columns * operators.free
        # The scaling leaves the constrained dofs in the user's units.
        pivots = abs(operators.pencil.diagonal(h))
        columns = columns / np.where(operators.free | (pivots == 0), 1, pivots) ** 0.5
        test = FieldTest(operators.pencil, columns, state.u, _SMALL_CHANGE)
        for count in range(_MOST_ITERATIONS):
            if (linear := self._linearised(state, step)) is None:
                break
            before = state
            result = linear.projection.apply(linear.shifted, step)
            state = replace(result, momentum=result.momentum + linear.remainder)
            yield linear, state
            levels = np.array([[s.u, to_values * s.momentum] for s in (before, state)])
            changes, sizes = test.sizes(levels[1] - levels[0]), test.sizes(levels[1])
            if count > 0:  # at rest, only the motion that the slab is to bring gives a scale
                impulses = linear.load.moments(state.t, step.end, step.degree + 2)
                values = np.zeros_like(state.u)
                values[operators.constrained] = self._data.boundary.at(step.end)
                coming = np.vstack([to_values * impulses, values])
                sizes = np.maximum(sizes, test.sizes(coming))
            if (changes <= _SMALL_CHANGE * np.maximum(sizes, _SMALL_CHANGE * sizes.max())).all():
                return
        raise NotConverged(
            f"No values that meet the equations without mass were found at t = {state.t:.9g}. Give "
            "u0 and v0 that nearly meet them, raise the load smoothly, or use shorter slabs."
        )

    def _linearised(self, state: VertexState, step: Step) -> _Linearised | None:
        """The linear problem at a state, or None if the Jacobian is not finite there."""
        operators = self._operators
        data = self._data
        terms = self._operators.nonlinear
        assert terms is not None
        complete = self._with_kinematic_velocity(state, step)
        velocity = self._velocity.at(complete, after=True)
        point = PhasePoint(data.start.beside(state.t, after=True), state.u, velocity)
        if (matrices := operators.matrices_at(point)) is None:
            return None
        linear = replace(operators, linear=matrices, pencil=operators.pencil_of(matrices))
        load = _RemainderLoad(operators, data, matrices, point)
        remainder = terms.momentum(point) + operators.mass @ point.v - linear.mass @ point.v
        shifted = replace(state, momentum=state.momentum - remainder)
        projection = Projection(linear, replace(data, load=load), self._solver)
        return _Linearised(complete, point, projection, load, remainder, shifted)

    def _varied(
        self, linear: _Linearised, step: Step, change: StateVariation, changes: Changes
    ) -> StateVariation:
        """The change of one iteration's result, given the change of its first state."""
        terms = self._operators.nonlinear
        point = linear.point
        controls = changes.controls
        u = change.u
        assert terms is not None
        v = self._velocity.variation(linear.state, change, changes, after=True)

        def of_jacobian(name: str, trials: NDArray) -> Variation:
            return terms.jacobian_variation(name, trials, point, u, v, controls)

        def of_product(name: str, x: NDArray, dx: Variation) -> Variation:
            return of_jacobian(name, x[None]) + linear.load.extra_variation(name, dx)

        def of_matrix(name: str, trials: Callable[[], NDArray]) -> Variation:
            own = changes.matrix(name, trials)
            return own + of_jacobian(name, trials()) if name in PARTS else own

        constant = of_product("damping", point.v, v) + of_product("stiffness", point.u, u)
        slope = of_product("stiffness", point.v, v)

        def of_load(start: float, end: float, degree: int) -> Variation:
            return changes.load(start, end, degree) + linear.load.remainder_variation(
                end - start, degree, u, v, constant, slope, controls
            )

        remainder = terms.variation("m", [point], u, v, controls) - of_product("mass", point.v, v)
        shifted = change._replace(momentum=change.momentum - remainder)
        _, result = linear.projection.variation(
            linear.shifted, step, shifted, Changes(of_matrix, of_load, controls)
        )
        return result._replace(momentum=result.momentum + remainder)

    def _with_kinematic_velocity(self, state: VertexState, step: Step) -> VertexState:
        """The state with the velocity that its boundary values have just after the vertex."""
        operators = self._operators
        boundary = self._data.boundary
        velocity = np.zeros_like(state.u)
        if state.kinematic_velocity is not None:
            velocity[operators.kinematic_dofs] = state.kinematic_velocity
        if boundary.depends_on_time:
            modes = boundary.derivative(state.u[boundary.dofs], state.t, step.end, step.degree)
            velocity[boundary.dofs] = legendre(0.0, len(modes) - 1) @ modes / step.length
        return replace(state, kinematic_velocity=velocity[operators.kinematic_dofs])


class _RemainderLoad(Load):
    """The load, less what the Jacobian misses of m′ + f while u goes on at a constant velocity.

    Args:
        matrices: M, C and A with the derivatives of m and f at the point.
        point: Where that motion starts.
    """

    def __init__(
        self, operators: Operators, data: Data, matrices: dict[str, LinearMap], point: PhasePoint
    ) -> None:
        assert operators.nonlinear is not None
        self.support = slice(None)
        self.highest_mode = data.load.highest_mode
        self._terms = operators.nonlinear
        self._load = data.load
        self._point = point
        self._matrices = matrices
        self._linear = operators.linear
        # Along the motion, the Jacobian accounts for the force constant + slope · (t − point.t).
        self._constant = self._extra("damping", point.v) + self._extra("stiffness", point.u)
        self._slope = self._extra("stiffness", point.v)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        """The Legendre moments from the point's time on, as the array (degree + 1, owned dofs)."""
        delays, points, of_force, of_momentum = self._rule(end - start, degree)
        m, f = self._terms.at(points)
        moments = of_force @ (self._constant + delays * self._slope - f) - of_momentum @ m
        if (own := self._load.moments(start, end, degree)) is not None:
            moments[:, self._load.support] += own
        return moments

    def remainder_variation(
        self,
        length: float,
        degree: int,
        u: Variation,
        v: Variation,
        constant: Variation,
        slope: Variation,
        controls: Controls,
    ) -> Variation:
        """The change of the moments on an interval of this length, without the user's load.

        Args:
            u, v: The changes of the point.
            constant, slope: The changes of the force that the Jacobian accounts for.
        """
        delays, points, of_force, of_momentum = self._rule(length, degree)
        ones = np.ones_like(delays)
        u_along, v_along = ones @ u + delays @ v, ones @ v
        m, f = (self._terms.variation(term, points, u_along, v_along, controls) for term in "mf")
        return of_force @ (ones @ constant + delays @ slope - f) - of_momentum @ m

    def extra_variation(self, name: str, change: Variation) -> Variation:
        """The product of a vector's change with what the Jacobian adds to the named matrix."""
        return change.passed(lambda x, transposed: self._extra(name, x[0], transposed)[None])

    def _extra(self, name: str, x: NDArray, transposed: bool = False) -> NDArray:
        """The product of a vector with what the Jacobian adds to the named matrix."""
        whole, own = self._matrices.get(name), self._linear.get(name)
        if whole is None or whole is own:
            return np.zeros_like(x)
        return whole.apply(x, transposed) - (own.apply(x, transposed) if own else 0)

    def _rule(
        self, length: float, degree: int
    ) -> tuple[NDArray, list[PhasePoint], NDArray, NDArray]:
        """A Gauss rule along the motion, for the moments up to a degree.

        Returns:
            The delays of its nodes, as the array (nodes, 1), and the motion there. Then two arrays
            (degree + 1, nodes), which take a function's values to its moments and to its rate's.
        """
        t, u, v = self._point
        delays = length * gauss(degree + 2)[0]
        points = [PhasePoint(t + delay, u + delay * v, v) for delay in delays]
        modes = to_legendre(degree + 2)
        norms = (length / inverse_norms(degree))[:, None]
        rates = differentiation(degree + 1) @ modes / length
        return delays[:, None], points, norms * modes[:-1], norms * rates[:-1]
