"""Initial and boundary values, in each of the ways to give them, as dofs."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces.dofs import cell_dofs, local_size, members


class Interpolant:
    """Interpolates a value on some cells of a space or subspace. Only making one is collective.

    Args:
        name: What messages call the value.
        value: An array, a UFL expression, or a callable of x, and of t if `timed`.
        cells: The cells on which to interpolate. By default, all.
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
    ) -> None:
        cells = np.arange(len(space.dofmap.list), dtype=np.int32) if cells is None else cells
        self._name, self._value, self._cells, self._timed = name, value, cells, timed
        self._clock = compiler.clock
        self._size = local_size(space)
        self._shape = tuple(space.value_shape)
        self._is_copy = isinstance(value, fem.Function) and value.function_space == space
        self._fields = []
        if self._is_copy or (isinstance(value, np.ndarray) and not value.any()):
            return
        # DOLFINx interpolates into neither mixed spaces nor views of them.
        components = slice(0)
        for field in members(space):
            components = slice(components.stop, components.stop + math.prod(field.value_shape))
            own = field.collapse()[0] if len(field.component()) else field
            expression = None
            if isinstance(value, ufl.core.expr.Expr):
                part = value if field is space else _components(value, components, own.value_shape)
                # DOLFINx cannot evaluate a part that has simplified to a literal, with no mesh.
                part += fem.Constant(space.mesh, np.zeros(part.ufl_shape, default_scalar_type))
                expression = compiler.expression(name, part, own)
            dofs = cell_dofs(field, cells), cell_dofs(own, cells)
            self._fields.append((fem.Function(own), expression, components, *dofs))

    def __call__(self, t: float) -> NDArray:
        """The dofs of the root space, ghosts included. Only those of the cells mean anything."""
        if self._is_copy:
            return self._value.x.array.copy()
        values = np.zeros(self._size, default_scalar_type)
        self._clock.value = t
        for function, expression, components, target, source in self._fields:
            if not self._cells.size:
                break
            if expression is None:
                function.interpolate(lambda x, rows=components: self._at(x, t)[rows], self._cells)
            else:
                function.interpolate(expression, self._cells)
            values[target] = function.x.array[source]
        return values

    def _at(self, x: NDArray, t: float) -> NDArray:
        """The value at points, with one row per component."""
        flat = math.prod(self._shape), x.shape[1]
        if isinstance(self._value, np.ndarray):
            return np.repeat(self._value.reshape(-1, 1), flat[1], axis=1)
        with naming_errors(self._name):
            values = self._value(x, t) if self._timed else self._value(x)
            arguments.unmasked(self._name, values)
            if isinstance(values, list | tuple) and (len(values),) == self._shape:
                values = np.broadcast_arrays(*values, x[0])[:-1]  # a component may be a number
            values = np.asarray(values)
        if values.shape == () == self._shape:
            values = np.full(flat, values)
        if values.shape not in (flat, (*self._shape, flat[1])):
            raise ValueError(
                f"{self._name} returned the shape {values.shape} for {flat[1]} points, but the "
                f"space needs {(*self._shape, flat[1])}."
            )
        if not np.can_cast(values.dtype, default_scalar_type, "same_kind"):
            raise TypeError(
                f"{self._name} returned {values.dtype}, but PETSc is built for "
                f"{np.dtype(default_scalar_type)}."
            )
        return np.ascontiguousarray(values.reshape(flat), default_scalar_type)


def _components(value: Any, components: slice, shape: tuple[int, ...]) -> Any:
    entries = np.empty(components.stop - components.start, object)
    for offset in range(len(entries)):
        entries[offset] = value[components.start + offset]
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]
