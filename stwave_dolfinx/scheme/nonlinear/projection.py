"""The values just after a vertex, for a nonlinear system whose dofs without mass can jump."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import NotConverged
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.anderson import FieldTest
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.corrections import Projection
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import VertexState
from stwave_dolfinx.scheme.velocity import VelocityRecovery
from stwave_dolfinx.spatial.nonlinear import Point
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


class NonlinearProjection:
    """A `Correction` by Newton's method: the `Projection` of the linearised system, repeated."""

    def __init__(
        self, operators: Operators, data: Data, solvers: LinearSolvers, info: Info
    ) -> None:
        self._operators, self._data = operators, data
        self._solver = solvers.for_projection(
            operators.operator, operators.massless.has_constraints, info
        )
        self._velocity = VelocityRecovery(operators, data.start, solvers, info)

    def apply(self, state: VertexState, step: Step) -> VertexState:
        operators, h = self._operators, step.length
        rows, columns = scaling_of(operators.operator, h)
        test = FieldTest(operators.operator, columns, state.u, _SMALL_CHANGE)
        for count in range(_MOST_ITERATIONS):
            if (linear := self._linearised(state, step)) is None:
                break
            before, state = state, self._projected(state, step, *linear)
            # A momentum, times the slab's length and in these units, compares with u.
            levels = np.array([[s.u, h * rows * columns * s.momentum] for s in (before, state)])
            changes, sizes = test.sizes(levels[1] - levels[0]), test.sizes(levels[1])
            if count:  # at rest, only the motion that the slab is to bring gives a scale
                impulses, values = (
                    linear[1].load.moments(state.t, step.end, step.degree + 2),
                    0 * state.u,
                )
                values[operators.constrained] = self._data.boundary.at(step.end)
                coming = np.vstack([h * rows * columns * operators.free * impulses, values])
                sizes = np.maximum(sizes, test.sizes(coming))
            if (changes <= _SMALL_CHANGE * np.maximum(sizes, _SMALL_CHANGE * sizes.max())).all():
                return state
        raise NotConverged(
            f"No values that meet the equations without mass were found at t = {state.t:.9g}. Give "
            "u0 and v0 that nearly meet them, raise the load smoothly, or use shorter slabs."
        )

    def _linearised(self, state: VertexState, step: Step) -> tuple[Operators, Data, NDArray] | None:
        """The linear problem at a state, and the momentum that its mass does not account for."""
        operators, data, terms = self._operators, self._data, self._operators.nonlinear
        assert terms is not None
        point = Point(
            data.start.beside(state.t, after=True), state.u, self._velocity_of(state, step)
        )
        if (matrices := operators.matrices_at(point)) is None:
            return None
        linear = replace(operators, linear=matrices, operator=operators.operator_of(matrices))
        loaded = replace(data, load=_RemainderLoad(operators, data, matrices, point))
        return (
            linear,
            loaded,
            terms.momentum(point) + operators.mass @ point.v - linear.mass @ point.v,
        )

    def _projected(
        self, state: VertexState, step: Step, linear: Operators, loaded: Data, remainder: NDArray
    ) -> VertexState:
        shifted = replace(state, momentum=state.momentum - remainder)
        result = Projection(linear, loaded, self._solver).apply(shifted, step)
        return replace(result, momentum=result.momentum + remainder)

    def _velocity_of(self, state: VertexState, step: Step) -> NDArray:
        operators, boundary = self._operators, self._data.boundary
        velocity = np.zeros_like(state.u)
        if state.given is not None:
            velocity[operators.given] = state.given
        if boundary.depends_on_time:
            modes = boundary.derivative(state.u[boundary.dofs], state.t, step.end, step.degree)
            velocity[boundary.dofs] = legendre(0.0, len(modes) - 1) @ modes / step.length
        return self._velocity.at(replace(state, given=velocity[operators.given]), after=True)


class _RemainderLoad(Load):
    """The load, less what the Jacobian misses of m′ + f while u goes on at a constant velocity."""

    def __init__(
        self, operators: Operators, data: Data, matrices: dict[str, Matrix], point: Point
    ) -> None:
        self._terms, self._load, self._point = operators.nonlinear, data.load, point
        self.support, self.highest_mode = slice(None), data.load.highest_mode

        def extra(name: str, x: NDArray) -> NDArray:
            own = operators.linear.get(name)
            return (
                0 * x if matrices.get(name) is own else matrices[name] @ x - (own @ x if own else 0)
            )

        self._constant = extra("damping", point.v) + extra("stiffness", point.u)
        self._slope = extra("stiffness", point.v)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        (t, u, v), length = self._point, end - start
        assert self._terms is not None
        delays = length * gauss(degree + 2)[0]
        m, f = self._terms.at([Point(t + delay, u + delay * v, v) for delay in delays])
        modes = to_legendre(degree + 2) @ (self._constant + np.outer(delays, self._slope) - f)
        modes -= differentiation(degree + 1) @ to_legendre(degree + 2) @ m / length
        moments = modes[:-1] * (length / inverse_norms(degree))[:, None]
        if (own := self._load.moments(start, end, degree)) is not None:
            moments[:, self._load.support] += own
        return moments
