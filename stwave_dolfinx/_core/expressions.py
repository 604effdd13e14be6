"""Finding the Functions, Constants and other leaves in UFL forms and expressions."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from stwave_dolfinx._core.compat import unwrapped


def roots(item: Any) -> list[Any]:
    """The integrands of a form, or an expression itself. Anything else has none."""
    if isinstance(item, ufl.Form):
        return [integral.integrand() for integral in item.integrals()]
    return [item] if isinstance(item, ufl.core.expr.Expr) else []


def terminals(item: Any) -> list[Any]:
    """The leaves of a form or an expression, each once."""
    found = {id(leaf): leaf for root in roots(item) for leaf in traverse_unique_terminals(root)}
    return list(found.values())


def contains(item: Any, terminal: Any) -> bool:
    """Whether a form or an expression holds this very Constant or Function."""
    return any(leaf is terminal for leaf in terminals(item))


def coefficients(item: Any) -> list[fem.Function | fem.Constant]:
    """The Functions and Constants in a form or an expression."""
    return [leaf for leaf in terminals(item) if isinstance(leaf, fem.Function | fem.Constant)]


def is_view(other: fem.Function | fem.Constant, function: fem.Function) -> bool:
    """Whether another Function shares its values with this one, as those of .sub and .split do."""
    if other is function or not isinstance(other, fem.Function):
        return False
    return unwrapped(other.x) is unwrapped(function.x) or np.may_share_memory(
        other.x.array, function.x.array
    )
