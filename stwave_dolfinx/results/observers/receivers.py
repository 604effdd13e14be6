"""Traces at fixed points."""

from collections.abc import Callable
from weakref import WeakSet

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.results.observers.record import Observer, Record, observation_of, opened
from stwave_dolfinx.results.run import QUANTITIES
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.spatial.expressions import PointExpression
from stwave_dolfinx.spatial.points import PointEvaluator, as_points


class Receivers(Observer):
    """Records a march at points and times of the user's choice. Collective.

    Args:
        V: The problem's space, or a member of it.
        points: One row per point, the same on all ranks.
        times: In any order and at any rate, the same on all ranks.
        quantity: "value", "velocity" or "acceleration".
        expression: A function from that quantity, as a UFL operand, to the UFL expression that is
            recorded in its place, such as a stress. It may be nonlinear.

    Raises:
        TypeError, ValueError: A point is outside the mesh, or the expression cannot be evaluated.

    Example:
        >>> slope = stw.Receivers(V, [0.0], [0.0, 1.0], expression=lambda u: u.dx(0))
        >>> for slab in stw.march(problem, time):
        ...     slope.record(slab)
        >>> slope.traces.round(1)
        array([[ 3.2],
               [-3.2]])
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        points: ArrayLike,
        times: ArrayLike,
        *,
        quantity: str = "value",
        expression: Callable | None = None,
    ) -> None:
        self._space = arguments.instance("V", V, fem.FunctionSpace)
        with on_all_ranks(V.mesh.comm):
            self._quantity = arguments.one_of("quantity", quantity, *QUANTITIES)
        self._observation = observation_of(V.mesh.comm, times)
        times = self._observation.times
        self._expression = None if expression is None else PointExpression(V, points, expression)
        source = self._expression or PointEvaluator(V, points, name="receiver")
        # By the order of the gradient.
        self._evaluators = source.evaluators if isinstance(source, PointExpression) else {0: source}
        self._points = as_points("points", points, V.mesh)
        self._problems: WeakSet = WeakSet()  # of which we have warned
        self._traces = np.full((len(times), *source.shape), np.nan, SCALAR)
        settings = {"quantity": quantity, "times": times, "points": self._points}
        settings["expression"] = "none" if expression is None else "given"
        self._internal = Record(settings, {"traces": self._traces})

    @property
    def traces(self) -> NDArray:
        """The array `(times, points, *value_shape)`, the same on all ranks. NaN until recorded."""
        return self._traces

    def record(self, slab: Slab) -> None:
        """Fill in the times that lie in the slab."""
        polynomial, run, block = opened(slab, self._space, "Receivers")
        if run.problem not in self._problems:
            self._problems.add(run.problem)
            for evaluator in list(self._evaluators.values())[:1]:
                run.point_warnings(block)("receiver", self._points, evaluator)
        samples = self._observation.on(polynomial)
        if not samples.indices.size:
            return
        with fair_threads():
            modes = run.modes(polynomial, self._quantity, block)
            field = {k: samples.of(points.values(modes)) for k, points in self._evaluators.items()}
            if self._expression:
                with run.coefficients.restored():
                    field[0] = self._expression.values(field, samples.times, run.t)
        self._traces[samples.indices] = field[0]

    def __repr__(self) -> str:
        times, points = self._traces.shape[:2]
        return f"Receivers({self._quantity} at {points} points and {times} times)"
