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
    """A flat view of its values, with the ghosts."""
    return variable.x.array if isinstance(variable, fem.Function) else variable.value.reshape(-1)


class Gradient:
    """That of a piece of a form, with the compiler's `operands` for its arguments.

    Making one is collective.

    Attributes:
        operands: Those that it uses, the test function's first.
        form: The compiled derivative, or None if it vanishes.
    """

    def __init__(self, compiler: Compiler, name: str, piece: ufl.Form, variable: Any) -> None:
        substitutes = {a: compiler.operands(a.number())[a.part() or 0] for a in arguments_of(piece)}
        self.operands, self._size = list(substitutes.values()), array_of(variable).size
        self._is_field = isinstance(variable, fem.Function)
        scalar = ufl.replace(piece, substitutes)
        if self._is_field:
            self._direction, test = compiler.constant(), ufl.TestFunction(variable.function_space)
            slope = real_slope(scalar, variable, test, self._direction)
        else:
            self._direction = compiler.direction(variable)
            slope = along(compiler, scalar, variable, self._direction)
        self.form = None if slope.empty() else compiler.form(f"the derivative of {name}", slope)

    def local_weights(self, factor: complex = 1, packed: dict | None = None) -> NDArray:
        """This rank's part of the weights w of the variable x, so that Re(factor δform) = Re(w δx).

        Args:
            packed: The form's coefficients, in place of their present values.
        """
        weights, direction = np.zeros(self._size, SCALAR), array_of(self._direction)
        for unit in UNITS:
            if self._is_field:
                direction[:] = unit
                slopes = fem.assemble_vector(np.zeros_like(weights), self.form, None, packed)
            else:
                slopes = np.empty_like(weights)
                for index in range(self._size):
                    direction[:] = unit * (np.arange(self._size) == index)
                    slopes[index] = assemble_scalar(self.form, packed)
            weights += unit.conjugate() * (factor * slopes).real
        return weights
