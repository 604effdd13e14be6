"""A field, or an expression of it, at fixed points."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.identity.inputs import geometry_checksum
from stwave_dolfinx.results.observation import Samples
from stwave_dolfinx.results.probes.probe import Field, Reading
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.storage import require_room_for_traces
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.tangent.slab import SlabVariation
from stwave_dolfinx.spaces.points import PointEvaluator, as_points
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.point_expression import PointExpression


class PointProbe:
    """The `Probe` of a field at points. Making one and its methods are collective.

    The points are fixed in space. They are located anew for a run whose mesh has other nodes.

    Args:
        name: What messages call a point.
        allow_outside: Whether a point outside the mesh reads zero, in place of an error.

    Attributes:
        points: The array (points, 3).
        counted: Which points are summed into one result, as in a misfit, (points,). At first none.
    """

    def __init__(
        self,
        name: str,
        space: fem.FunctionSpace,
        points: ArrayLike,
        times: NDArray,
        quantity: str = "value",
        expression: Callable | None = None,
        allow_outside: bool = False,
    ) -> None:
        self._name = name
        self._space = space
        self.times = times
        self._quantity = quantity
        self._user_expression = expression
        self._allow_outside = allow_outside
        with on_all_ranks(space.mesh.comm):
            self.points = as_points("points", points, space.mesh)
        self.counted = np.zeros(len(self.points), bool)
        # The shape of an expression is known only later, and finding the points takes long.
        value_shape = space.value_shape if expression is None else ()
        require_room_for_traces(space.mesh.comm, (len(times), len(self.points), *value_shape))
        self._locate()

    def _locate(self) -> None:
        """Find the points in the mesh as it is now."""
        space, points = self._space, self.points
        self._expression: PointExpression | None = None
        if self._user_expression is None:
            evaluator = PointEvaluator(
                space, points, name=self._name, allow_outside=self._allow_outside
            )
            # For the field and each of its gradients that is read, by their order.
            self._evaluators = {0: evaluator}
            shape = evaluator.shape
            self.items = []
        else:
            self._expression = PointExpression(space, points, self._user_expression)
            self._evaluators = self._expression.evaluators
            shape = self._expression.shape
            self.items = [self._expression.applied.symbolic]
        self.shape = len(self.times), *shape
        self._geometry = geometry_checksum(space.mesh)
        self._readings: WeakKeyDictionary[Run, dict[int, Reading]] = WeakKeyDictionary()

    @property
    def evaluator(self) -> PointEvaluator:
        """One of the evaluators, which tells where the points lie."""
        return next(iter(self._evaluators.values()))

    @property
    def unknowns(self) -> list[fem.Function]:
        """The Function that stands for the field in the expression, if there is one."""
        return [self._expression.applied.operand] if self._expression else []

    def check(self, problem: CompiledProblem) -> None:
        """Raise unless the problem has the probe's space."""
        problem.layout.block_for("Receivers", self._space)

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        """Report points in the run's layer or in these shells, and refuse a forgotten time."""
        self._read(run)
        if self._expression:
            self._expression.applied.look_for_time(run.problem.statement)
        if self._evaluators:
            warnings = run.point_warnings(run.layout.block_for("Receivers", self._space))
            warnings._replace(shells=shells)(
                self._name, self.points, self.evaluator, counted=self.counted
            )

    def values(self, field: Field, samples: Samples) -> NDArray:
        """The traces at some times of a slab, as the array (times, points, *value shape)."""
        inputs = self._inputs(field, samples)
        if self._expression is None:
            return inputs[0]
        with field.run.coefficients.restored():
            return self._expression.values(inputs, samples.times, field.run.t)

    def variation(
        self, field: Field, samples: Samples, change: SlabVariation, controls: Controls
    ) -> Variation:
        """The change of the traces at some times of a slab, with a flat row for each time."""
        changes = {
            order: reading.variation(field, self._quantity, samples, change)
            for order, reading in self._read(field.run).items()
        }
        if self._expression is None:
            return changes[0]
        inputs = self._inputs(field, samples)
        return self._expression.variation(inputs, samples.times, field.run.t, changes, controls)

    def _inputs(self, field: Field, samples: Samples) -> dict[int, NDArray]:
        """The field and its gradients at the points, by the order of the gradient."""
        inputs = {}
        for order, reading in self._read(field.run).items():
            shape = len(samples.times), *self._evaluators[order].shape
            inputs[order] = reading.values(field, self._quantity, samples).reshape(shape)
        return inputs

    def _read(self, run: Run) -> dict[int, Reading]:
        """The maps from a run's state vectors to the field and its gradients at the points."""
        if run not in self._readings:
            layout, mesh = run.layout, self._space.mesh
            with run.coefficients.restored():
                if any_rank(layout.comm, geometry_checksum(mesh) != self._geometry):
                    self._locate()
            columns = layout.owned_dofs(layout.block_for("Receivers", self._space))
            self._readings[run] = {
                order: Reading(evaluator.matrix, columns, layout)
                for order, evaluator in self._evaluators.items()
            }
        return self._readings[run]
