"""The warning of a Constant that seems to be the time, but was not passed as `t`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.expressions import coefficients, contains, roots

_NONLINEAR = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Power,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
)


def warn_of_forgotten_time(
    data: list[tuple[str, Any]], matrices: Iterable[ufl.Form], unknowns: Sequence[Any] = ()
) -> None:
    """Warn of the first Constant that looks like the time, in a problem without `t`.

    Such a Constant is zero, and is more than a plain factor.

    Args:
        data: The forms and expressions to search, each with the name that messages call it.
        matrices: The bilinear forms. A Constant in one of them is taken for a material's.
        unknowns: Functions that stand for the solution. A Constant beside them may be an offset.
    """
    materials = [constant for form in matrices for constant in coefficients(form)]
    for name, item in data:
        for constant in coefficients(item):
            is_zero = isinstance(constant, fem.Constant) and np.array_equal(constant.value, 0)
            is_material = any(constant is other for other in materials)
            if is_zero and not is_material and _is_nonlinear_in(item, constant, unknowns):
                warn(
                    f"{name} is a function of a Constant that is zero, and does not change in "
                    "time. If that Constant is the time, pass it to WaveProblem as t=. If it is "
                    "not, pass a new Constant as t= to end this warning."
                )
                return


def _is_nonlinear_in(item: Any, constant: fem.Constant, unknowns: Sequence[Any]) -> bool:
    """Whether the Constant is in a function or a divisor, or is multiplied by itself.

    Parts of the item that hold one of the `unknowns` do not count.
    """
    for node in (node for root in roots(item) for node in unique_pre_traversal(root)):
        if not isinstance(node, (*_NONLINEAR, classes.Product, classes.Division)):
            continue
        if any(contains(node, unknown) for unknown in unknowns):
            continue
        in_operand = [contains(operand, constant) for operand in node.ufl_operands]
        if isinstance(node, _NONLINEAR) and any(in_operand):
            return True
        if isinstance(node, classes.Product) and all(in_operand):
            return True
        if isinstance(node, classes.Division) and in_operand[1]:
            return True
    return False
