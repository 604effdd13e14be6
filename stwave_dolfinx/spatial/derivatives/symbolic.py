"""Derivatives of forms and expressions by a Function or a Constant, in UFL.

In a complex build they are those along a real parameter, so a form may conjugate its variable.
"""

from functools import cache
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.algorithms.transformer import strip_variables

from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.problem.compiling.compiler import Compiler

# The directions in which a number can change.
UNITS = (1, 1j) if IS_COMPLEX else (1,)
# Keeps the slope of a complex modulus finite at zero.
_TINY = 1e-300


def along(compiler: Compiler, item: Any, target: Any, direction: Any) -> Any:
    """The derivative of a form or expression, as `target` moves along `direction`.

    The target is a Function, a Constant, or one entry of a Constant.
    """
    if isinstance(target, fem.Function):
        return slope(item, target, direction)
    step = ufl.variable(compiler.constant())
    moved = ufl.replace(_without_moduli(item), {target: target + step * direction})
    return strip_variables(expand_derivatives(ufl.diff(moved, step)))


def slope(item: Any, function: fem.Function, direction: Any) -> Any:
    """The derivative of a form or expression, as a Function moves along `direction`."""
    return expand_derivatives(ufl.derivative(_without_moduli(item), function, direction))


def real_slope(form: ufl.Form, function: fem.Function, test: ufl.Argument, unit: Any) -> ufl.Form:
    """The derivative of a scalar form by a Function, as a linear form in `test`.

    The Function moves along `unit` times each basis function. Basis functions are real, so the
    test function may be conjugated as the compiler wants it.
    """
    derivative = slope(form, function, test)
    if not IS_COMPLEX or derivative.empty():
        return derivative

    @cache
    def holds_test(node: Any) -> bool:
        return node == test or any(map(holds_test, node.ufl_operands))

    @cache
    def linear(node: Any, is_conjugated: bool) -> Any:
        """Rewrite a node, or its conjugate, with the test function conjugated once in each term."""
        if not holds_test(node):
            is_value = not isinstance(node, classes.MultiIndex | classes.Condition)
            return ufl.conj(node) if is_conjugated and is_value else node
        if isinstance(node, classes.Argument | classes.Grad):
            return (ufl.conj(unit) if is_conjugated else unit) * ufl.conj(node)
        first = node.ufl_operands[0]
        if isinstance(node, classes.Conj):
            return linear(first, not is_conjugated)
        if isinstance(node, classes.Real):
            return (linear(first, False) + linear(first, True)) / 2
        if isinstance(node, classes.Imag):
            return (linear(first, False) - linear(first, True)) / 2j
        return node._ufl_expr_reconstruct_(*(linear(x, is_conjugated) for x in node.ufl_operands))

    return map_integrands(lambda integrand: linear(integrand, False), derivative)


def _without_moduli(item: Any) -> Any:
    """In a complex build, write each `abs` as a square root, which UFL differentiates rightly.

    UFL differentiates `abs` as if its argument were real.
    """

    @cache
    def replaced(node: Any) -> Any:
        """The node with each scalar `abs` in it written as a square root."""
        if isinstance(node, classes.Terminal):
            return node
        operands = [replaced(operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
            return ufl.real(ufl.sqrt(ufl.real(operands[0] * ufl.conj(operands[0])) + _TINY))
        return node._ufl_expr_reconstruct_(*operands)

    return map_integrands(replaced, expand_derivatives(item)) if IS_COMPLEX else item
