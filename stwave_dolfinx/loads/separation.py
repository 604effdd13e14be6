"""Recognising loads of the form Σ g_k(t) F_k(x), whose F_k need be assembled only once."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.transformer import strip_variables

from stwave_dolfinx.loads.ufl_signals import signal_test

Expr = Any
Terms = dict[Expr, Expr]  # the sum Σ g(t) F(x), with each F by its g

_ONE = ufl.as_ufl(1)
# Products of sums multiply out. With more terms than this, plain assembly is cheaper.
_MOST_TERMS = 64
_LINEAR_IN_ALL = (classes.Sum, classes.ListTensor)
_LINEAR_IN_FIRST = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Restricted)


class _Inseparable(Exception):
    """An expression is no short sum of products g(t) F(x)."""


def separate(form: ufl.Form, t: fem.Constant | None) -> tuple[dict[Expr, ufl.Form], ufl.Form]:
    """Split a form into terms g_k(t) F_k.

    Returns:
        The forms F_k by their factors g_k, and a form of the integrals that do not separate.
    """
    splitter = _Splitter(t)
    separated: dict[Expr, list[ufl.Integral]] = {}
    rest = []
    for integral in form.integrals():
        try:
            terms = splitter.split(_plain(integral.integrand()))
        except _Inseparable:
            rest.append(integral)
            continue
        for factor, integrand in terms.items():
            if not isinstance(integrand, classes.Zero):
                separated.setdefault(factor, []).append(integral.reconstruct(integrand))
    return {factor: ufl.Form(parts) for factor, parts in separated.items()}, ufl.Form(rest)


def time_factors(expressions: Iterable[Expr], t: fem.Constant | None) -> list[Expr]:
    """The largest parts of the expressions that depend on time alone.

    They are cheap to evaluate, and show where in a slab the whole has a pulse or a jump.
    """
    splitter = _Splitter(t)
    factors: dict[Expr, None] = {}  # a set that keeps its order

    @cache
    def visit(node: Expr) -> None:
        """Add the parts of a node that depend on time alone to `factors`."""
        if not splitter.depends_on_time(node):
            return
        if splitter.is_signal(node):
            is_condition = isinstance(node, classes.Condition)
            if not _is_polynomial(node):
                factors[ufl.conditional(node, 1.0, 0.0) if is_condition else node] = None
            return
        if isinstance(node, classes.Exp) and (parts := splitter.summands(node.ufl_operands[0])):
            factors[ufl.exp(parts[0])] = None
        for child in node.ufl_operands:
            visit(child)

    for expression in expressions:
        visit(_plain(expression))
    return list(factors)


def signature(factor: Expr, numbers: dict[fem.Constant, int]) -> str:
    """A text for a factor that is the same on all ranks.

    UFL's own order of operands depends on how many Constants a process has made before.

    Args:
        numbers: A number for each Constant, on which all ranks agree.
    """
    if isinstance(factor, fem.Constant):
        return f"c{numbers[factor]}"
    if isinstance(factor, classes.Terminal):
        return repr(factor)
    operands = [signature(operand, numbers) for operand in factor.ufl_operands]
    if isinstance(factor, classes.Sum | classes.Product):
        operands.sort()
    return f"{type(factor).__name__}({', '.join(operands)})"


def _is_polynomial(node: Expr) -> bool:
    """Whether the node is clearly a polynomial of low degree, which has no pulse or jump."""
    if isinstance(node, classes.Power):
        base, exponent = node.ufl_operands
        return exponent in (2, 3) and isinstance(base, classes.Terminal)
    is_plain = isinstance(node, classes.Terminal | classes.Sum | classes.Product)
    return is_plain and all(map(_is_polynomial, node.ufl_operands))


def _plain(expression: Expr) -> Expr:
    """The expression in index notation, with derivatives on its leaves only."""
    return strip_variables(expand_derivatives(expression))


def _zero_like(node: Expr) -> Expr:
    """A UFL zero with the shape and the free indices of a node."""
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _collect(pairs: Iterable[tuple[Expr, Expr]]) -> Terms:
    """Sum pairs (g, F) into terms, one for each g. Raise `_Inseparable` if there are too many."""
    terms: Terms = {}
    for factor, part in pairs:
        factor, part = ufl.as_ufl(factor), ufl.as_ufl(part)
        terms[factor] = classes.Sum(terms[factor], part) if factor in terms else part
    if len(terms) > _MOST_TERMS:
        raise _Inseparable
    return terms


def _product(left: Terms, right: Terms) -> Terms:
    """Multiply out two sums of terms."""
    return _collect(
        (g * h, classes.Product(a, b)) for g, a in left.items() for h, b in right.items()
    )


class _Splitter:
    """Splits expressions into terms g(t) F(x), and remembers its result for each node.

    Attributes:
        is_signal: Whether a node is free of space, so that NumPy can evaluate it.
        depends_on_time: Whether a node holds `t`.
        split: The terms of a node. It raises `_Inseparable` if there are none.
    """

    def __init__(self, t: fem.Constant | None) -> None:
        self.is_signal = signal_test()
        self.depends_on_time: Callable[[Expr], bool] = cache(
            lambda node: node is t or any(map(self.depends_on_time, node.ufl_operands))
        )
        self.split: Callable[[Expr], Terms] = cache(self._split)

    def summands(self, node: Expr) -> tuple[Expr, Expr] | None:
        """The parts a(t) and b(x) of a node that equals a(t) + b(x), or else None."""
        try:
            terms = self.split(node)
        except _Inseparable:
            return None
        in_time = [g * part for g, part in terms.items() if self.depends_on_time(g)]
        if not all(map(self.is_signal, in_time)):
            return None
        in_space = [g * part for g, part in terms.items() if not self.depends_on_time(g)]
        return sum(in_time), sum(in_space)

    def _split(self, node: Expr) -> Terms:
        """The terms of a node, from those of its operands."""
        if not self.depends_on_time(node):
            return {_ONE: node}
        if self.is_signal(node):
            return {node: _ONE}
        first, *others = node.ufl_operands
        rebuild = node._ufl_expr_reconstruct_
        if isinstance(node, _LINEAR_IN_ALL):
            return self._linear(rebuild, node.ufl_operands)
        if isinstance(node, _LINEAR_IN_FIRST):
            return self._linear(lambda part: rebuild(part, *others), [first])
        if isinstance(node, classes.Conj):
            return _collect((ufl.conj(g), ufl.conj(part)) for g, part in self.split(first).items())
        if isinstance(node, classes.Product):
            return _product(self.split(first), self.split(others[0]))
        if isinstance(node, classes.Division) and len(divisor := self.split(others[0])) == 1:
            ((h, denominator),) = divisor.items()
            return _collect(
                (g / h, rebuild(part, denominator)) for g, part in self.split(first).items()
            )
        if isinstance(node, classes.Conditional):
            return self._conditional(first, *others)
        # Multiplying out (x − t)² would cancel digits, so only single terms are raised.
        is_integer_power = isinstance(node, classes.Power) and type(others[0]) is classes.IntValue
        if is_integer_power and len(base := self.split(first)) == 1:
            return _collect((g ** others[0], part ** others[0]) for g, part in base.items())
        if isinstance(node, classes.Sin | classes.Cos) and (parts := self.summands(first)):
            a, b = parts
            sin, cos = ufl.sin, ufl.cos
            if isinstance(node, classes.Sin):
                return _collect([(sin(a), cos(b)), (cos(a), sin(b))])
            return _collect([(cos(a), cos(b)), (sin(a), -sin(b))])
        raise _Inseparable

    def _linear(self, build: Callable, operands: Any) -> Terms:
        """The terms of `build(*operands)`, where `build` is linear in its operands together."""
        parts = [(self.split(operand), _zero_like(operand)) for operand in operands]
        factors = dict.fromkeys(g for terms, _ in parts for g in terms)
        return _collect((g, build(*(terms.get(g, zero) for terms, zero in parts))) for g in factors)

    def _conditional(self, condition: Expr, true: Expr, false: Expr) -> Terms:
        """The terms of a conditional whose condition depends on only one of time and space."""
        if not self.depends_on_time(condition):
            return self._linear(lambda a, b: ufl.conditional(condition, a, b), [true, false])
        if not self.is_signal(condition):
            raise _Inseparable
        return _collect(
            [(ufl.conditional(condition, g, 0), part) for g, part in self.split(true).items()]
            + [(ufl.conditional(condition, 0, g), part) for g, part in self.split(false).items()]
        )
