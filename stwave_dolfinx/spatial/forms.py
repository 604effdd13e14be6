"""Forms that keep what is compiled from them, and the linear terms that they make up."""

from functools import cached_property
from typing import NamedTuple

import ufl
from dolfinx import fem

from stwave_dolfinx.problem.compiler import Compiler, Piece
from stwave_dolfinx.problem.controls import Control
from stwave_dolfinx.problem.expressions import contains
from stwave_dolfinx.spatial.derivatives import Derivative
from stwave_dolfinx.spatial.layout import Layout
from stwave_dolfinx.temporal.transfer import Transfer

NAMES = ("mass", "damping", "stiffness")


class Form:
    """It and its derivatives are compiled at their first use, which is collective.

    Args:
        name: What messages call it.
    """

    def __init__(self, compiler: Compiler, name: str, symbolic: ufl.Form) -> None:
        self._compiler, self.name, self.symbolic = compiler, name, symbolic
        self._derivatives: dict[Control, Derivative] = {}

    @cached_property
    def compiled(self) -> list[Piece]:
        """DOLFINx's forms."""
        return self._compiler.pieces(self.name, self.symbolic)

    def local_value(self) -> complex:
        """This rank's contribution to a scalar form."""
        return sum(fem.assemble_scalar(piece.compiled) for piece in self.compiled)

    def derivative(self, control: Control, layout: Layout) -> Derivative | None:
        """None if the form does not hold the control."""
        if control not in self._derivatives and contains(self.symbolic, control):
            self._derivatives[control] = Derivative(
                self._compiler, self.name, self.symbolic, control, layout
            )
        return self._derivatives.get(control)

    def part(self, symbolic: ufl.Form) -> "Form":
        """Another form, which is made from this one."""
        return Form(self._compiler, self.name, symbolic)


def derivatives(forms: list[Form], control: Control, layout: Layout) -> list[Derivative]:
    """Those of the forms that hold the control. Collective."""
    return list(filter(None, (form.derivative(control, layout) for form in forms)))


class LinearTerm(NamedTuple):
    """A convolution whose matrix is the sum of some forms."""

    forms: list[Form]
    transfer: Transfer

    def factors(self) -> dict[str, float]:
        """What the term adds to M, C and A.

        One with poles keeps its parts of C and A, since their sum with the rest could cancel.
        """
        pairs = zip(NAMES, self.transfer.polynomial_part(), strict=True)
        return {name: c for name, c in pairs if c and (name == "mass" or not self.transfer.poles)}
