"""A field, or an expression of it, at fixed points."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.results.observation import Samples
from stwave_dolfinx.results.probes.probe import Field, Reading
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.tangent.slab import SlabVariation
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spaces.points import PointEvaluator, as_points
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.expressions import PointExpression


class PointProbe:
    """The `Probe` of `Receivers`. Making one is collective.

    Args:
        name: What messages call a point.
    """

    def __init__(
        self,
        name: str,
        space: fem.FunctionSpace,
        points: ArrayLike,
        times: NDArray,
        quantity: str = "value",
        expression: Callable | None = None,
    ) -> None:
        self._name, self._space, self.times, self._quantity = name, space, times, quantity
        self._expression = (
            None if expression is None else PointExpression(space, points, expression)
        )
        source = self._expression or PointEvaluator(space, points, name=name)
        # By the order of the gradient.
        self._evaluators = source.evaluators if isinstance(source, PointExpression) else {0: source}
        self.points = as_points("points", points, space.mesh)
        self.shape = len(times), *source.shape
        self.items = [self._expression.applied.symbolic] if self._expression else []
        self._readings: WeakKeyDictionary[Layout, dict[int, Reading]] = WeakKeyDictionary()

    def check(self, problem: CompiledProblem) -> None:
        problem.layout.block_for("Receivers", self._space)

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        if self._expression:
            self._expression.applied.look_for_time(run.problem.statement)
        warnings = run.point_warnings(run.layout.block_for("Receivers", self._space))
        for evaluator in list(self._evaluators.values())[:1]:
            warnings._replace(shells=shells)(self._name, self.points, evaluator)

    def values(self, field: Field, samples: Samples) -> NDArray:
        inputs = self._inputs(field, samples)
        if self._expression is None:
            return inputs[0]
        with field.run.coefficients.restored():
            return self._expression.values(inputs, samples.times, field.run.t)

    def variation(
        self, field: Field, samples: Samples, change: SlabVariation, controls: Controls
    ) -> Variation:
        changes = {
            order: reading.variation(field, self._quantity, samples, change)
            for order, reading in self._read(field.run.layout).items()
        }
        if self._expression is None:
            return changes[0]
        inputs = self._inputs(field, samples)
        return self._expression.variation(inputs, samples.times, field.run.t, changes, controls)

    def _inputs(self, field: Field, samples: Samples) -> dict[int, NDArray]:
        count = len(samples.times)
        return {
            k: reading.values(field, self._quantity, samples).reshape(
                count, *self._evaluators[k].shape
            )
            for k, reading in self._read(field.run.layout).items()
        }

    def _read(self, layout: Layout) -> dict[int, Reading]:
        if layout not in self._readings:
            columns = layout.owned_dofs(layout.block_for("Receivers", self._space))
            self._readings[layout] = {
                k: Reading(points.matrix, columns, layout) for k, points in self._evaluators.items()
            }
        return self._readings[layout]
