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
    """Scalar forms in u and its velocity, compiled for one problem. All methods are collective.

    Args:
        unknowns: A tuple with the Function that stands for u on each block, and perhaps a second
            tuple for the velocity.

    Attributes:
        forms: All forms, in their order.
        general: The forms that are not linear, or depend on time, by their index.
    """

    def __init__(
        self, compiler: Compiler, layout: Layout, forms: list[ufl.Form], unknowns: list[tuple]
    ) -> None:
        self._layout = layout
        self._count = len(forms)
        self.forms = [Form(compiler, "form", form) for form in forms]
        self.general: dict[int, Form] = {}
        # The derivatives of each linear form, by its index and by 0 for u or 1 for the velocity.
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
        """The matrix (forms, owned dofs) that gives this rank's part of each linear form.

        Args:
            order: 0 for the matrix that acts on u, and 1 for the one that acts on the velocity.
        """

        def row(index: int) -> NDArray:
            """The assembled vector of one form, which is zero unless the form is linear."""
            pieces = [
                piece for form in self._slopes.get((index, order), ()) for piece in form.compiled
            ]
            layout = self._layout
            return layout.summed(layout.local(pieces)) if pieces else np.zeros(layout.size, SCALAR)

        rows = [sparse.csr_array(row(index)[None]) for index in range(self._count)]
        return sparse.csr_array(sparse.vstack(rows, format="csr"))


def _is_linear(form: ufl.Form, symbols: list[Any]) -> bool:
    """Whether each integrand is plainly linear in the symbols, with no constant term."""

    @cache
    def degree(node: Any) -> int:
        """The degree of a node in the symbols: 0 or 1, or more for anything not linear."""
        if isinstance(node, classes.Terminal):
            return int(any(node is symbol for symbol in symbols))
        degrees = [degree(operand) for operand in node.ufl_operands]
        first, *others = degrees
        terms = [degree(x) for x in node.ufl_operands if not isinstance(x, classes.Zero)]
        if isinstance(node, classes.Product) or not any(degrees):
            return sum(degrees)
        if isinstance(node, classes.Conditional) and not first:
            terms = terms[1:]  # the two branches, without the condition
        elif not isinstance(node, _SUMS):
            return first if isinstance(node, _LINEAR) and not any(others) else 2
        return 1 if set(terms) == {1} else 2

    return all(degree(expand_derivatives(i.integrand())) == 1 for i in form.integrals())
