"""A user's UFL expression of a field, and its values at fixed points."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import ArrayLike, NDArray
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.expressions import coefficients, contains, is_view, terminals
from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.checks.forms import check_coefficients
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.spaces.points import PointEvaluator, as_points
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.symbolic import UNITS, slope

_BATCH = 4096  # values that are computed in one call


class Applied:
    """A user's expression of a Function, with a copy of PETSc's type in place of each Constant.

    One of the Constants may be the problem's time, which is not known before the first slab. The
    user's time may be real in a complex build.

    Attributes:
        operand: The Function that stands for the field.
        value: The expression with the copies.
        originals: The user's Constants, by their copies.
    """

    def __init__(self, expression: ufl.core.expr.Expr, operand: fem.Function) -> None:
        self.operand = operand
        self.originals: dict[fem.Constant, fem.Constant] = {}
        self._seen = WeakSet[Statement]()  # the problems for which a time was looked for
        substitutes = {}
        for original in coefficients(expression):
            if isinstance(original, fem.Constant) and np.can_cast(original.dtype, SCALAR):
                copy = fem.Constant(operand.function_space.mesh, np.array(original.value, SCALAR))
                self.originals[copy] = original
                substitutes[original] = (
                    copy if np.iscomplexobj(original.value) else _comparable(copy)
                )
        self.value = ufl.replace(expression, substitutes) if substitutes else expression

    @property
    def symbolic(self) -> ufl.core.expr.Expr:
        """The expression with the user's own Constants."""
        return ufl.replace(self.value, self.originals)

    def look_for_time(self, statement: Statement) -> None:
        """Raise if the expression seems to hold a time that is not the problem's `t`."""
        if self.originals and statement not in self._seen:
            statement.look_for_time([("expression", self.symbolic)], [self.operand])
            self._seen.add(statement)

    def update(self, statement: Statement, time: float) -> None:
        """Give the copy of `t` this time, and the others the values of their originals."""
        self.look_for_time(statement)
        for copy, original in self.originals.items():
            copy.value = time if original is statement.t else original.value


def applied(expression: Callable | None, operand: fem.Function) -> Applied:
    """Call the user's `expression` on a Function, and check the result. Collective.

    If `expression` is None, the result is the Function itself.
    """
    if expression is None:
        return Applied(operand, operand)
    space = operand.function_space
    with on_all_ranks(space.mesh.comm):
        if isinstance(expression, ufl.core.expr.Expr) or not callable(expression):
            raise TypeError(
                "expression must be a function of the field, such as lambda u: ufl.grad(u)."
            )
        with naming_errors("expression"):
            result = expression(operand)
        if not isinstance(result, ufl.core.expr.Expr) or result.ufl_free_indices:
            raise TypeError(
                f"expression must return a UFL expression, not {type(result).__name__}."
            )
        leaves = terminals(result)
        if any(isinstance(leaf, ufl.Argument | classes.GeometricFacetQuantity) for leaf in leaves):
            raise ValueError("expression holds a test or trial function, or a facet's normal.")
        if ufl.algorithms.extract_type(result, (classes.CellAvg, classes.FacetAvg)):
            raise ValueError("expression holds an average, which has no value at a point.")
        if any(is_view(leaf, operand) for leaf in leaves):
            raise ValueError(
                "expression takes a part by .sub or .split. Use ufl.split or indexing."
            )
        if not contains(result, operand):
            raise ValueError("expression does not depend on its argument.")
        copied = Applied(result, operand)
        check_coefficients("expression", copied.value, space, None)
    return copied


def _comparable(real_value: Any) -> Any:
    """Mark a value as real in a complex build, since C cannot compare complex numbers."""
    return ufl.real(real_value) if IS_COMPLEX else real_value


def inputs_of(expression: ufl.core.expr.Expr) -> tuple[Any, dict[Any, tuple[Any, int]]]:
    """Find the values at a point from which an expression can be computed there.

    Returns:
        The expression with its derivatives moved onto the leaves, and its inputs. Each input is
        a node that is a leaf or a repeated gradient of one, and maps to (leaf, gradients taken).
    """
    lowered = apply_derivatives(apply_algebra_lowering(expression))
    inputs = {}
    pending = [lowered]
    seen = set()
    while pending:
        node = pending.pop()
        leaf, order = node, 0
        while isinstance(leaf, classes.Grad):
            leaf, order = leaf.ufl_operands[0], order + 1
        if isinstance(leaf, fem.Function | fem.Constant | classes.GeometricQuantity):
            inputs[node] = leaf, order
        elif node not in seen:
            seen.add(node)
            pending += node.ufl_operands
    return lowered, inputs


def element_for(value: ufl.core.expr.Expr, space: fem.FunctionSpace) -> ufl.AbstractFiniteElement:
    """The Lagrange element for an expression's values, of the space's degree.

    It is discontinuous if the expression may jump between cells.
    """

    def is_continuous(leaf: Any, order: int) -> bool:
        if isinstance(leaf, fem.Function):
            return order == 0 and leaf.ufl_element() in ufl.H1
        return isinstance(leaf, fem.Constant | ufl.SpatialCoordinate)

    jumps = not all(is_continuous(*entry) for entry in inputs_of(value)[1].values())
    degree = space.ufl_element().embedded_superdegree
    return basix.ufl.element("Lagrange", space.mesh.basix_cell(), degree, discontinuous=jumps)


class PointExpression:
    """An expression of a field at points, for many times at once. All methods are collective.

    The inputs are the values of the expression's leaves and of their gradients. Those of Functions
    are linear in the dofs. The rest is compiled as an expression of the inputs, on an auxiliary
    mesh in which each cell holds the inputs of one time and point.

    Attributes:
        evaluators: The evaluators of the field that are needed, by the number of gradients taken.
        applied: The user's expression.
        shape: The shape of the values at one time, (points, *shape of the expression).
    """

    def __init__(self, space: fem.FunctionSpace, points: ArrayLike, expression: Callable) -> None:
        self._operand = fem.Function(space)
        self.applied = applied(expression, self._operand)
        self._originals = self.applied.originals
        lowered, self._inputs = inputs_of(self.applied.value)
        self._evaluators: dict[tuple[Any, int], PointEvaluator] = {}
        for leaf, order in self._inputs.values():
            if isinstance(leaf, fem.Function):
                evaluator = PointEvaluator(
                    leaf.function_space, points, name="receiver", order=order
                )
                self._evaluators[leaf, order] = evaluator
            elif order or not isinstance(leaf, fem.Constant | ufl.SpatialCoordinate):
                raise ValueError(
                    f"expression holds a {type(leaf).__name__}, which Receivers cannot evaluate. "
                    "Interpolate it into a Function first."
                )
        self.evaluators = {
            k: e for (leaf, k), e in self._evaluators.items() if leaf is self._operand
        }
        self._points = as_points("points", points, space.mesh)[:, : space.mesh.geometry.dim]
        self.shape = len(self._points), *lowered.ufl_shape

        auxiliary = meshes.create_unit_interval(MPI.COMM_SELF, _BATCH)
        ends = np.cumsum([0] + [math.prod(node.ufl_shape) for node in self._inputs])
        self._numbers = fem.Function(fem.functionspace(auxiliary, ("DG", 0, (int(ends[-1]) + 1,))))
        substitutes = {}
        for node, first in zip(self._inputs, ends, strict=False):
            numbers = _tensor(self._numbers, int(first), node.ufl_shape)
            is_point = isinstance(node, ufl.SpatialCoordinate)
            substitutes[node] = _comparable(numbers) if is_point else numbers
        self._comm = space.mesh.comm
        self._columns = list(map(range, ends, ends[1:]))  # of each input, among the numbers
        self._of_numbers = ufl.replace(lowered, substitutes)
        self._compiled = self._compile(self._of_numbers)

    def _compile(self, expression: Any) -> fem.Expression:
        """Compile an expression of the inputs, for the midpoints of the auxiliary mesh."""
        with naming_errors("expression"):
            return fem.Expression(expression, np.array([[0.5]]), comm=self._comm, dtype=SCALAR)

    @cached_property
    def _slope(self) -> tuple[fem.Expression, fem.Function]:
        """The compiled derivative by the inputs, and the Function that holds its direction."""
        direction = fem.Function(self._numbers.function_space)
        # DOLFINx cannot evaluate a derivative that has simplified to a literal.
        zero = fem.Constant(direction.function_space.mesh, np.zeros(self.shape[1:], SCALAR))
        return self._compile(slope(self._of_numbers, self._numbers, direction) + zero), direction

    def values(self, field: dict[int, NDArray], times: NDArray, t: fem.Constant | None) -> NDArray:
        """Evaluate the expression at some times. Returns the shape (times, *self.shape).

        Args:
            field: The values of each of `evaluators` at those times, (times, points, ...).
            t: The problem's time constant.
        """
        numbers = self._inputs_at(field, times, t)
        return self._evaluate(self._compiled, numbers).reshape(len(times), *self.shape)

    def variation(
        self,
        field: dict[int, NDArray],
        times: NDArray,
        t: fem.Constant | None,
        changes: dict[int, Variation],
        controls: Controls,
    ) -> Variation:
        """The change of `values`, with one flat row for each time.

        Args:
            field, times, t: The arguments of `values`.
            changes: The change of each array in `field`, with one flat row for each time.
            controls: The changes of the expression's other Functions and Constants.
        """
        numbers = self._inputs_at(field, times, t)
        parts = []
        for (leaf, order), columns in zip(self._inputs.values(), self._columns, strict=True):
            if leaf is self._operand:
                change = changes[order]
            else:
                change = np.ones((len(times), 1)) @ self._of_coefficient(leaf, order, controls)
            if not change:
                continue
            for unit in UNITS:
                parts.append(_chained(self._jacobian(numbers, columns, unit), unit, change))
        return total(parts)

    def _of_coefficient(self, leaf: Any, order: int, controls: Controls) -> Variation:
        """The change of an input other than the field, as one row for all points."""
        if isinstance(leaf, fem.Function):
            matrix = self._evaluators[leaf, order].matrix
            owned = controls.of(leaf).on(slice(matrix.shape[1]), leaf.x.array.size)
            return owned.mapped(lambda x: reduce(self._comm, x @ matrix.T), lambda w: w @ matrix)
        count = len(self._points)
        # All ranks have the same weights here, and their sum must count them once.
        share = 1 if self._comm.rank == 0 else 0
        return controls.of(self._originals.get(leaf)).mapped(
            lambda x: np.tile(x, count), lambda w: share * w.reshape(1, count, -1).sum(axis=1)
        )

    def _jacobian(self, numbers: NDArray, columns: range, unit: complex) -> NDArray:
        """The derivatives by some inputs, each moved along `unit`, which is 1 or 1j.

        Returns:
            An array of shape (times * points, results, columns).
        """
        compiled, direction = self._slope
        slopes = []
        for column in columns:
            direction.x.array[:] = 0
            direction.x.array.reshape(_BATCH, -1)[:, column] = unit
            slopes.append(self._evaluate(compiled, numbers))
        return np.stack(slopes, axis=-1)

    def _inputs_at(
        self, field: dict[int, NDArray], times: NDArray, t: fem.Constant | None
    ) -> NDArray:
        """The values of all inputs side by side, of shape (times * points, numbers)."""
        count = len(times) * len(self._points)
        columns = []
        for node, (leaf, order) in self._inputs.items():
            if leaf is self._operand:
                column = field[order]
            elif isinstance(leaf, fem.Function):
                evaluator = self._evaluators[leaf, order]
                column = evaluator.values(leaf.x.array[: evaluator.matrix.shape[1]])
            elif isinstance(leaf, fem.Constant):
                original = self._originals[leaf]
                column = times[:, None] if original is t else original.value
            else:
                column = self._points
            shape = len(times), len(self._points), *node.ufl_shape
            columns.append(np.broadcast_to(column, shape).reshape(count, math.prod(node.ufl_shape)))
        return np.hstack(columns)

    def _evaluate(self, compiled: fem.Expression, numbers: NDArray) -> NDArray:
        """Evaluate a compiled expression for each row of inputs. Returns (rows, results)."""
        count = len(numbers)
        space = self._numbers.function_space
        table = self._numbers.x.array.reshape(_BATCH, -1)
        result = np.empty((count, math.prod(self.shape[1:])), SCALAR)
        for first in range(0, count, _BATCH):
            part = numbers[first : first + _BATCH]
            cells = np.arange(len(part), dtype=np.int32)
            table[space.dofmap.list[cells, 0], :-1] = part
            result[first : first + _BATCH] = compiled.eval(space.mesh, cells).reshape(len(part), -1)
        return result


def _chained(jacobian: NDArray, unit: complex, change: Variation) -> Variation:
    """The chain rule: the change of the results from the part of `change` along `unit`.

    Args:
        jacobian: The derivatives along that unit, of shape (times * points, results, inputs).
    """
    count, results, inputs = jacobian.shape

    def forward(x: NDArray) -> NDArray:
        along = (unit.conjugate() * x).real.reshape(count, inputs, 1)
        return (jacobian @ along).reshape(len(x), -1)

    def transposed(w: NDArray) -> NDArray:
        return unit.conjugate() * (w.reshape(count, 1, results) @ jacobian).real.reshape(len(w), -1)

    return change.mapped(forward, transposed)


def _tensor(numbers: fem.Function, first: int, shape: tuple[int, ...]) -> Any:
    """A UFL tensor of some shape, from the components of `numbers` that start at `first`."""
    if not shape:
        return numbers[first]
    size = math.prod(shape[1:])
    return ufl.as_tensor([_tensor(numbers, first + k * size, shape[1:]) for k in range(shape[0])])
