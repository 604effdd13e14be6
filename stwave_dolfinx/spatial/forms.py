"""Forms that keep what is compiled from them, and the linear terms that they make up."""

from functools import cached_property
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from stwave_dolfinx._core.expressions import contains, terminals
from stwave_dolfinx.problem.compiling.compiler import Compiler, Piece
from stwave_dolfinx.problem.compiling.quadrature import with_own_quadrature
from stwave_dolfinx.spaces.blocks import pieces_of
from stwave_dolfinx.spatial.derivatives.gradient import Gradient
from stwave_dolfinx.spatial.derivatives.symbolic import along
from stwave_dolfinx.temporal.transfer import Transfer

NAMES = ("mass", "damping", "stiffness")


class Form:
    """A UFL form, together with what is compiled from it and from its derivatives.

    Each is compiled at its first use, which is collective.

    Args:
        name: What messages call the form.
    """

    def __init__(self, compiler: Compiler, name: str, symbolic: ufl.Form) -> None:
        self.compiler = compiler
        self.name = name
        self.symbolic = symbolic
        self._tangents: dict[Any, Form] = {}
        self._gradients: dict[Any, list[Gradient]] = {}

    @cached_property
    def compiled(self) -> list[Piece]:
        """The compiled pieces of the form, one for each block and mesh."""
        return [] if self.symbolic.empty() else self.compiler.pieces(self.name, self.symbolic)

    def local_value(self) -> complex:
        """This rank's contribution to a scalar form."""
        return sum(fem.assemble_scalar(piece.compiled) for piece in self.compiled)

    def holds(self, variable: Any) -> bool:
        """Whether the form holds this very Function or Constant."""
        return id(variable) in self._leaves

    def tangent(self, variable: Any) -> "Form":
        """The form's derivative along the compiler's `direction` of a Function or Constant."""
        if variable not in self._tangents:
            direction = self.compiler.direction(variable)
            slopes = [along(self.compiler, f, variable, direction) for f in self._holding(variable)]
            whole = ufl.Form([integral for slope in slopes for integral in slope.integrals()])
            self._tangents[variable] = Form(self.compiler, f"the derivative of {self.name}", whole)
        return self._tangents[variable]

    def gradients(self, variable: Any) -> list[Gradient]:
        """The form's gradient by a Function or Constant, as one part for each piece.

        It is the transpose of `tangent`. Parts that vanish are left out.
        """
        if variable not in self._gradients:
            parts = [
                Gradient(self.compiler, self.name, f, variable) for f in self._holding(variable)
            ]
            self._gradients[variable] = [gradient for gradient in parts if gradient.form]
        return self._gradients[variable]

    def part(self, symbolic: ufl.Form) -> "Form":
        """A new `Form` with this one's name and compiler, for a UFL form derived from it."""
        return Form(self.compiler, self.name, symbolic)

    @cached_property
    def _leaves(self) -> set[int]:
        """The ids of the form's leaves."""
        return set(map(id, terminals(self.symbolic)))

    def _holding(self, variable: Any) -> list[ufl.Form]:
        """The pieces of the form that hold a variable, each with its quadrature written out."""
        if not self.holds(variable):
            return []
        return [f for f in pieces_of(with_own_quadrature(self.symbolic)) if contains(f, variable)]


class LinearTerm(NamedTuple):
    """The term K H(∂t) u, where K is the sum of the matrices of some forms, and H a transfer."""

    forms: list[Form]
    transfer: Transfer

    def factors(self) -> dict[str, float]:
        """The factors with which the term's matrix is added to M, C and A, by their names.

        A term with poles keeps its parts of C and A, since their sum with the rest could cancel.
        """
        pairs = zip(NAMES, self.transfer.polynomial_part(), strict=True)
        return {
            name: factor
            for name, factor in pairs
            if factor and (name == "mass" or not self.transfer.poles)
        }
