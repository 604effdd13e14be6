"""Scalar forms in u and its velocity. Those that are linear become vectors."""

from functools import cache
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse
from ufl import classes
from ufl.algorithms import expand_derivatives

from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.compiling.quadrature import generic, with_own_degrees
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.symbolic import real_slope
from stwave_dolfinx.spatial.forms import Form

_SUMS = classes.Sum, classes.ListTensor
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Grad,
    classes.Restricted,
    classes.Division,
    *(() if IS_COMPLEX else (classes.Conj, classes.Real)),
)


class Functionals:
    """Some forms, compiled for one problem. All is collective.

    Args:
        unknowns: The Functions that stand for u, and those for its velocity, on each block.

    Attributes:
        general: The forms that are not linear, or depend on time, by their index.
    """

    def __init__(
        self, compiler: Compiler, layout: Layout, forms: list[ufl.Form], unknowns: list[tuple]
    ) -> None:
        self._layout, self._count = layout, len(forms)
        self.forms = [Form(compiler, "form", form) for form in forms]
        self.general: dict[int, Form] = {}
        self._slopes: dict[tuple[int, int], list[Form]] = {}
        symbols = [function for functions in unknowns for function in functions]
        for index, form in enumerate(forms):
            if contains(form, compiler.t) or not _is_linear(form, symbols):
                self.general[index] = self.forms[index]
                continue
            # Forms that differ only in a tag or a number are then compiled once.
            parts = [
                ufl.Form([generic(compiler.mesh, i)]) for i in with_own_degrees(form.integrals())
            ]
            for order, functions in enumerate(unknowns):
                pairs = list(zip(functions, layout.arguments(0), strict=True))
                slopes = [
                    real_slope(part, function, test, 1)
                    for part in parts
                    for function, test in pairs
                    if contains(part, function)
                ]
                self._slopes[index, order] = [
                    Form(compiler, "form", f) for f in slopes if not f.empty()
                ]

    def rows(self, order: int) -> sparse.csr_array:
        """From the owned dofs of u, or for 1 of its velocity, to this rank's part of each form."""

        def row(index: int) -> NDArray:
            pieces = [
                piece for form in self._slopes.get((index, order), ()) for piece in form.compiled
            ]
            layout = self._layout
            return layout.summed(layout.local(pieces)) if pieces else np.zeros(layout.size, SCALAR)

        rows = [sparse.csr_array(row(index)[None]) for index in range(self._count)]
        return sparse.csr_array(sparse.vstack(rows, format="csr"))


def _is_linear(form: ufl.Form, symbols: list[Any]) -> bool:
    @cache
    def degree(node: Any) -> int:
        """0 if it is constant, 1 if it is linear, and else more."""
        if isinstance(node, classes.Terminal):
            return int(any(node is symbol for symbol in symbols))
        first, *others = degrees = [degree(operand) for operand in node.ufl_operands]
        terms = [degree(x) for x in node.ufl_operands if not isinstance(x, classes.Zero)]
        if isinstance(node, classes.Product) or not any(degrees):
            return sum(degrees)
        if isinstance(node, classes.Conditional) and not first:
            terms = terms[1:]
        elif not isinstance(node, _SUMS):
            return first if isinstance(node, _LINEAR) and not any(others) else 2
        return 1 if set(terms) == {1} else 2

    return all(degree(expand_derivatives(i.integrand())) == 1 for i in form.integrals())
