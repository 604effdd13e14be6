"""Derivatives of functionals with respect to a Function or a Constant, by UFL."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.transformer import strip_variables

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.compat import assemble_scalar
from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR
from stwave_dolfinx.problem.compiler import Compiler
from stwave_dolfinx.problem.controls import Control
from stwave_dolfinx.problem.quadrature import with_own_quadrature
from stwave_dolfinx.spatial.layout import Layout


def directions(control: fem.Constant) -> Iterator[tuple[tuple[int, ...], complex]]:
    """Each entry of a Constant, with the units in which it can change."""
    for index in np.ndindex(control.ufl_shape):
        for unit in (1, 1j) if IS_COMPLEX else (1,):
            yield index, unit


def along(compiler: Compiler, item: Any, target: Any, direction: Any) -> Any:
    """The derivative of a form or expression as a Constant, or its entry, moves in a direction."""
    step = ufl.variable(compiler.constant())
    moved = ufl.replace(item, {target: target + step * direction})
    return strip_variables(expand_derivatives(ufl.diff(moved, step)))


def conjugated_slope(form: ufl.Form, function: fem.Function, test: ufl.Argument) -> ufl.Form:
    """The derivative along the conjugate of a test function. UFL takes no gradient of that."""
    slope = expand_derivatives(ufl.derivative(form, function, test))
    return ufl.replace(slope, {test: ufl.conj(test)}) if IS_COMPLEX and not slope.empty() else slope


def empty_gradient(control: Control) -> NDArray:
    """Zeros for this rank's contribution to a gradient."""
    is_field = isinstance(control, fem.Function)
    return np.zeros(control.x.array.shape if is_field else control.ufl_shape, SCALAR)


def summed_gradient(layout: Layout, control: Control, local: NDArray) -> fem.Function | NDArray:
    """The gradient from each rank's contribution. Collective."""
    if isinstance(control, fem.Constant):
        return reduce(layout.comm, local)
    own = Layout(control.function_space)
    return own.function(own.summed(local), name="gradient")


class Derivative:
    """The gradient of the real part of a form, with Functions in place of its arguments.

    In a complex build, the real and imaginary parts of a gradient are the derivatives with respect
    to those of the control. Making one is collective.

    Attributes:
        operands: The Functions that stand for the test function, and the trial function if any.
        form: The compiled derivative, or None if it vanishes.
    """

    def __init__(
        self, compiler: Compiler, name: str, form: ufl.Form, control: Control, layout: Layout
    ) -> None:
        self._control, self._layout = control, layout
        self.operands = [
            compiler.test_operand if len(form.arguments()) == 1 else fem.Function(layout.space)
            for _ in form.arguments()
        ]
        substitutes = dict(zip(form.arguments(), self.operands, strict=True))
        functional = ufl.replace(with_own_quadrature(form), substitutes)
        if isinstance(control, fem.Constant):
            self._direction = fem.Constant(compiler.mesh, empty_gradient(control))
            derivative = along(compiler, functional, control, self._direction)
        else:
            test = ufl.TestFunction(control.function_space)
            derivative = conjugated_slope(functional, control, test)
        label = f"the derivative of {name}, in which a Function must not be conjugated"
        self.form = None if derivative.empty() else compiler.form(label, derivative)

    def local_gradient(self, coefficients: dict | None = None) -> NDArray:
        """This rank's contribution to the gradient, optionally from packed coefficients."""
        local = empty_gradient(self._control)
        if self.form is None:
            return local
        if isinstance(self._control, fem.Function):
            return fem.assemble_vector(local, self.form, None, coefficients).conj()
        for index, unit in directions(self._control):
            self._direction.value[...] = 0
            self._direction.value[index] = unit
            local[index] += unit * np.real(assemble_scalar(self.form, coefficients))
        return local

    def set(self, test: NDArray, *trial: NDArray) -> None:
        """Give the operands their owned dofs, undoing the conjugation of the test. Collective."""
        for operand, values in zip(self.operands, (test.conj(), *trial), strict=True):
            self._layout.fill(operand, values)
