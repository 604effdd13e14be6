"""Interpolating initial and boundary values, whether they are arrays, UFL or callables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces.dofs import cell_dofs, local_size, members


class _Field(NamedTuple):
    """What is needed to interpolate into one member of a space.

    Attributes:
        function: A Function on the collapsed member.
        expression: The member's part of a UFL value, compiled, or else None.
        components: The member's components among those of the whole value.
        target, source: The dofs in the root space and in `function`, each (cells, dofs per cell).
    """

    function: fem.Function
    expression: fem.Expression | None
    components: slice
    target: NDArray
    source: NDArray


class Interpolant:
    """Interpolates a value on some cells of a space or subspace. Only making one is collective.

    Args:
        name: What messages call the value.
        value: An array, a UFL expression, or a callable of x, and of t if `timed`.
        cells: The cells on which to interpolate. By default, all.
        as_complex: Whether an array or a callable gives complex values, in a real build too.
    """

    def __init__(
        self,
        compiler: Compiler,
        name: str,
        value: Any,
        space: fem.FunctionSpace,
        cells: NDArray[np.int32] | None = None,
        *,
        timed: bool = False,
        as_complex: bool = False,
    ) -> None:
        is_complex = as_complex and not isinstance(value, ufl.core.expr.Expr)
        self._dtype = np.complex128 if is_complex else default_scalar_type
        cells = np.arange(len(space.dofmap.list), dtype=np.int32) if cells is None else cells
        self._name = name
        self._value = value
        self._cells = cells
        self._timed = timed
        self._clock = compiler.clock
        self._size = local_size(space)
        self._shape = tuple(space.value_shape)
        self._is_copy = isinstance(value, fem.Function) and value.function_space == space
        self._fields: list[_Field] = []
        if self._is_copy or (isinstance(value, np.ndarray) and not value.any()):
            return
        # DOLFINx interpolates into neither mixed spaces nor views of them.
        components = slice(0)
        for field in members(space):
            components = slice(components.stop, components.stop + math.prod(field.value_shape))
            collapsed = field.collapse()[0] if len(field.component()) else field
            expression = None
            if isinstance(value, ufl.core.expr.Expr):
                part = (
                    value
                    if field is space
                    else _components(value, components, collapsed.value_shape)
                )
                # DOLFINx cannot evaluate a part that has simplified to a literal, with no mesh.
                part += fem.Constant(space.mesh, np.zeros(part.ufl_shape, default_scalar_type))
                expression = compiler.expression(name, part, collapsed)
            target, source = cell_dofs(field, cells), cell_dofs(collapsed, cells)
            function = fem.Function(collapsed, dtype=self._dtype)
            self._fields.append(_Field(function, expression, components, target, source))

    def __call__(self, t: float) -> NDArray:
        """Interpolate the value at time t, and return the root space's dofs with the ghosts.

        Only the dofs of the chosen cells mean anything.
        """
        if self._is_copy:
            return self._value.x.array.copy()
        values = np.zeros(self._size, self._dtype)
        self._clock.value = t
        if not self._cells.size:
            return values
        for function, expression, components, target, source in self._fields:
            if expression is None:
                function.interpolate(lambda x, rows=components: self._at(x, t)[rows], self._cells)
            else:
                function.interpolate(expression, self._cells)
            values[target] = function.x.array[source]
        return values

    def _at(self, x: NDArray, t: float) -> NDArray:
        """Evaluate an array or a callable at points (3, points). Returns (components, points)."""
        if isinstance(self._value, np.ndarray):
            return np.repeat(self._value.reshape(-1, 1), x.shape[1], axis=1)
        further = (t,) if self._timed else ()
        values = values_at(self._name, self._value, self._shape, x, *further)
        if not np.can_cast(values.dtype, self._dtype, "same_kind"):
            raise TypeError(
                f"{self._name} returned {values.dtype}, but PETSc is built for "
                f"{np.dtype(default_scalar_type)}."
            )
        return np.ascontiguousarray(values, self._dtype)


def values_at(
    name: str, function: Callable, shape: tuple[int, ...], x: NDArray, *further: float
) -> NDArray:
    """Call the user's function at points (3, points), and return the array (components, points).

    Args:
        name: What messages call the function.
        shape: The shape that its value must have at one point.
        further: Its arguments after x.
    """
    flat = math.prod(shape), x.shape[1]
    with naming_errors(name):
        values = function(x, *further)
        arguments.unmasked(name, values)
        if isinstance(values, list | tuple) and (len(values),) == shape:
            values = np.broadcast_arrays(*values, x[0])[:-1]  # a component may be a number
        values = np.asarray(values)
    if values.shape == () and shape == ():
        values = np.full(flat, values)
    if values.shape not in (flat, (*shape, flat[1])):
        raise ValueError(
            f"{name} returned the shape {values.shape} for {flat[1]} points, but the "
            f"space needs {(*shape, flat[1])}."
        )
    return values.reshape(flat)


def _components(value: Any, components: slice, shape: tuple[int, ...]) -> Any:
    """Take a range of components of a flat UFL vector, and give them a shape."""
    entries = np.empty(components.stop - components.start, object)
    for offset in range(len(entries)):
        entries[offset] = value[components.start + offset]
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]
