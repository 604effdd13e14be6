"""Finding the Functions, Constants and other leaves in UFL forms and expressions."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from stwave_dolfinx._core.compat import unwrapped


def roots(item: Any) -> list[Any]:
    """The roots of the UFL trees in `item`: a form's integrands, or an expression itself.

    Anything else, such as a number or a callable, has none.
    """
    if isinstance(item, ufl.Form):
        return [integral.integrand() for integral in item.integrals()]
    return [item] if isinstance(item, ufl.core.expr.Expr) else []


def terminals(item: Any) -> list[Any]:
    """The leaves of a form or an expression, each once."""
    leaves = {id(leaf): leaf for root in roots(item) for leaf in traverse_unique_terminals(root)}
    return list(leaves.values())


def contains(item: Any, terminal: Any) -> bool:
    """Whether a form or an expression holds this very Constant or Function."""
    return any(leaf is terminal for leaf in terminals(item))


def coefficients(item: Any) -> list[fem.Function | fem.Constant]:
    """The Functions and Constants in a form or an expression."""
    return [leaf for leaf in terminals(item) if isinstance(leaf, fem.Function | fem.Constant)]


def is_view(other: fem.Function | fem.Constant, function: fem.Function) -> bool:
    """Whether `other` is a second Function on the values of `function`, as from .sub or .split."""
    if other is function or not isinstance(other, fem.Function):
        return False
    return unwrapped(other.x) is unwrapped(function.x) or np.may_share_memory(
        other.x.array, function.x.array
    )
