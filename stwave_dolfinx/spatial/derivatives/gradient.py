"""The gradient of a form by a Function or a Constant, for given test and trial functions."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.compat import assemble_scalar
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces.blocks import arguments_of
from stwave_dolfinx.spatial.derivatives.symbolic import UNITS, along, real_slope


def array_of(variable: fem.Function | fem.Constant) -> NDArray:
    """A flat view of the values of a Function, with its ghosts, or of a Constant."""
    return variable.x.array if isinstance(variable, fem.Function) else variable.value.reshape(-1)


class Gradient:
    """The gradient of one piece of a form by a Function or a Constant. Making one is collective.

    The compiler's `operands` take the place of the form's test and trial functions.

    Attributes:
        operands: The Functions that stand for the arguments, the test function's first.
        form: The compiled derivative, or None if it vanishes.
    """

    def __init__(self, compiler: Compiler, name: str, piece: ufl.Form, variable: Any) -> None:
        substitutes = {a: compiler.operands(a.number())[a.part() or 0] for a in arguments_of(piece)}
        self.operands = list(substitutes.values())
        self._size = array_of(variable).size
        self._is_field = isinstance(variable, fem.Function)
        scalar = ufl.replace(piece, substitutes)
        if self._is_field:
            self._direction = compiler.constant()
            test = ufl.TestFunction(variable.function_space)
            slope = real_slope(scalar, variable, test, self._direction)
        else:
            self._direction = compiler.direction(variable)
            slope = along(compiler, scalar, variable, self._direction)
        self.form = None if slope.empty() else compiler.form(f"the derivative of {name}", slope)

    def local_weights(self, factor: complex = 1, packed: dict | None = None) -> NDArray:
        """This rank's part of the weights w of the variable x, so that Re(factor δform) = Re(w δx).

        Args:
            packed: The form's packed coefficients, in place of their present values.

        Returns:
            A flat array with one weight for each number of the variable, ghosts included.
        """
        weights = np.zeros(self._size, SCALAR)
        direction = array_of(self._direction)
        for unit in UNITS:
            if self._is_field:
                direction[:] = unit
                slopes = fem.assemble_vector(np.zeros_like(weights), self.form, None, packed)
            else:
                slopes = np.empty_like(weights)
                for index in range(self._size):
                    direction[:] = 0
                    direction[index] = unit
                    slopes[index] = assemble_scalar(self.form, packed)
            weights += unit.conjugate() * (factor * slopes).real
        return weights
