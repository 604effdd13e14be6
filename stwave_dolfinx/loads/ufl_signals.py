"""UFL expressions of time alone, evaluated by NumPy on arrays of times."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem
from numpy.typing import NDArray
from scipy import special
from ufl import classes

from stwave_dolfinx.temporal.signals import Signal


def _on_real_parts(function: Callable) -> Callable:
    """Wrap a function so that it gets the real parts of its operands."""
    return lambda *operands: function(*map(np.real, operands))


def _on_scalars(function: Callable) -> Callable:
    """Wrap a function so that its first operand has PETSc's scalar type.

    It then has the branch cuts of the build: √−1 is a number only in a complex one.
    """
    return lambda first, *others: function(np.asarray(first, default_scalar_type), *others)


_OPERATIONS: dict[type, Callable] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: _on_scalars(np.power),
    classes.Sqrt: _on_scalars(np.sqrt),
    classes.Ln: _on_scalars(np.log),
    classes.Exp: np.exp,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: _on_scalars(np.arcsin),
    classes.Acos: _on_scalars(np.arccos),
    classes.Atan: np.arctan,
    classes.Atan2: _on_real_parts(np.arctan2),
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.MinValue: _on_real_parts(np.minimum),
    classes.MaxValue: _on_real_parts(np.maximum),
    classes.Conditional: np.where,
    classes.LT: _on_real_parts(np.less),
    classes.LE: _on_real_parts(np.less_equal),
    classes.GT: _on_real_parts(np.greater),
    classes.GE: _on_real_parts(np.greater_equal),
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def _is_number(node: Any) -> bool:
    """Whether the node is a literal, a scalar Constant, or one entry of a Constant."""
    if isinstance(node, classes.Indexed):
        tensor, indices = node.ufl_operands
        fixed = all(isinstance(index, classes.FixedIndex) for index in indices)
        return fixed and isinstance(tensor, fem.Constant)
    kinds = classes.ScalarValue | classes.Zero | fem.Constant
    return isinstance(node, kinds) and not node.ufl_shape and not node.ufl_free_indices


def _number(node: Any) -> Any:
    """The present value of a node for which `_is_number` holds."""
    if isinstance(node, classes.Indexed):
        tensor, indices = node.ufl_operands
        return tensor.value[tuple(int(index) for index in indices)]
    if isinstance(node, fem.Constant):
        return node.value[()]
    return 0.0 if isinstance(node, classes.Zero) else 1.0 * node.value()


def signal_test() -> Callable[[Any], bool]:
    """Make a function that tells whether `as_signal` can evaluate an expression.

    That function has a cache of its own, which ends with it.
    """

    @cache
    def is_signal(node: Any) -> bool:
        if type(node) in _OPERATIONS:
            return all(map(is_signal, node.ufl_operands))
        return _is_number(node)

    return is_signal


def as_signal(expression: Any, t: fem.Constant | None) -> Signal:
    """The expression as a function of an array of times, with its Constants as they are now."""
    steps: list[tuple[Callable, list[int]]] = []  # each operation, and the places of its operands

    @cache
    def place(node: Any) -> int:
        """Add the steps for a node, and return its place in the results. The times have 0."""
        if node is t:
            return 0
        if _is_number(node):
            value = _number(node)
            steps.append((lambda: value, []))
        else:
            steps.append((_OPERATIONS[type(node)], [place(child) for child in node.ufl_operands]))
        return len(steps)

    last = place(expression)

    def signal(times: NDArray) -> NDArray:
        results = [times]
        with np.errstate(all="ignore"):  # a conditional evaluates the branch that it drops, too
            for operation, operands in steps:
                results.append(operation(*(results[i] for i in operands)))
        return results[last]

    return signal
