"""UFL expressions that depend on the time constant."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import traverse_unique_terminals

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.compat import unwrapped


def time_derivative(expression: Any, t: fem.Constant, order: int = 1) -> ufl.core.expr.Expr:
    """The derivative of a UFL expression with respect to the time constant `t`.

    Returns:
        A UFL expression.

    Raises:
        TypeError, ValueError: `t` is no Constant, or `order` is out of range.

    Example:
        The load that makes `exact` the solution:

        >>> exact = t**3 * x[0] * (1 - x[0])
        >>> load = inner(stw.time_derivative(exact, t, 2) - ufl.div(grad(exact)), w) * dx
        >>> driven = stw.WaveProblem(mass, stiffness, load=load, t=t, bcs=bcs)
        >>> stw.solve(driven, time).errors(exact).l2 < 1e-12
        True
    """
    check_time_constant(t)
    expression = ufl.as_ufl(expression)
    for _ in range(arguments.integer("order", order, minimum=0)):
        # UFL differentiates with respect to variables only.
        variable = ufl.variable(t)
        derivative = ufl.diff(ufl.replace(expression, {t: variable}), variable)
        expression = strip_variables(expand_derivatives(derivative))
    return expression


def check_time_constant(t: Any) -> None:
    """Raise unless `t` can stand for time."""
    if not isinstance(t, fem.Constant):
        raise TypeError(f"t must be a fem.Constant, not {type(t).__name__}.")
    if t.ufl_shape != ():
        raise ValueError(f"t must be a scalar, not of shape {t.ufl_shape}.")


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
