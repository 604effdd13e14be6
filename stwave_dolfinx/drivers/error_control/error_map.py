"""Each cell's part of the error, as its distance from the solution of the next degree.

A discontinuous element has the gradient within each cell. At degree 0, or if no form has a `dS`, it
has the value itself. The part of a field on facets is shared by the cells beside each facet. The
map is zero in the layer and in the shell of an `Incident`.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.drivers.error_control.estimate import higher_run
from stwave_dolfinx.drivers.error_control.field_rounding import FieldRounding
from stwave_dolfinx.drivers.error_control.finer import mode_pairs, outside_shells, padding
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.linalg.methods.failures import memory_failures
from stwave_dolfinx.results.norms import L2Norm, outside_layer
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import each
from stwave_dolfinx.spaces.parent_mesh import ParentMesh

# A field that changes by less than this fraction over a cell is constant, as far as a solve tells.
_CONSTANT = 1e-7


@collective()
@memory_failures()
def error_map(solution: Solution, *, solver: Solver | None = None) -> fem.Function:
    """Each cell's part of the error, which shows where the mesh is too coarse. Collective.

    It costs one march of a higher degree in space and time, like `error_estimate(space=True)`.

    Args:
        solution: As `solve` returned it.
        solver: As for `solve`.

    Returns:
        A Function on DG 0. On each cell it is the L² norm, over that cell and the whole run, of
        the error's gradient, or of its curl or divergence for an element of that kind. So the
        squares add up to that of the whole error. With several fields, each one's error is divided
        by the same norm of that field. Fields on different submeshes are mapped on their parent.

    Raises:
        ValueError: The problem has changed since the solve, or a part of it cannot be carried to
            the next degree.
        SolverError: The second march failed, or the next degree is unstable.

    Example:
        >>> errors = stw.error_map(stw.solve(problem, time)).x.array.real
        >>> too_coarse = np.flatnonzero(errors > 0.5 * errors.max())
    """
    run = arguments.instance("solution", solution, Solution).run
    statement = run.problem.statement
    entity_maps = run.problem.compiler.options.get("entity_maps")
    parent = ParentMesh([s.mesh for s in statement.spaces], statement.meshes(), entity_maps)
    with higher_run(solution, solver, space=True) as (finer, pairs):
        layout = finer.problem.layout
        lows = run.layout.new_functions()
        highs = layout.new_functions()
        blocks = [
            _BlockErrors(run, finer.operators, low, high)
            for low, high in zip(each(lows), each(highs), strict=True)
        ]
        norm = L2Norm(finer.operators) if len(finer.operators.pencil.fields) > 1 else None
        sizes = np.zeros(len(finer.operators.pencil.fields))
        for low, high in pairs:
            for low_mode, high_mode, weight in mode_pairs(low, high):
                run.layout.fill(lows, low_mode)
                layout.fill(highs, high_mode)
                for block in blocks:
                    block.add(low.length * weight)
                if norm:
                    sizes += low.length * weight * norm.lumped_squares(high_mode)
        is_zero = np.zeros(1, bool)
        if norm:
            length = np.diff(solution.time.vertices).max()
            rounding = FieldRounding(finer.operators.pencil, norm, length)
            is_zero = sizes <= rounding.squares(sizes, length)
    is_relative = sum(len(block.fields) for block in blocks) > 1
    parts = [parent.shared(block.mesh, block.squares(is_relative, is_zero)) for block in blocks]
    squares = np.sum(parts, axis=0)
    errors = fem.Function(fem.functionspace(parent.mesh, ("DG", 0)), name="error")
    errors.x.array[errors.function_space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
    errors.x.scatter_forward()
    return errors


class _Field(NamedTuple):
    """A part of the solution that has one unit and one element.

    Attributes:
        row: Its row in the mask of fields of the finer run.
        low, high: Its values in the solution and in the finer run, as UFL expressions.
        element: Its element in the solution.
        exists: In which owned cells it is part of the problem, (cells,).
    """

    row: int
    low: Any
    high: Any
    element: Any
    exists: NDArray[np.bool_]


class _BlockErrors:
    """Sums the squared errors and sizes of one block's fields, cell by cell. All is collective.

    Args:
        finer: The operators of the run of the next degree.
        low, high: The Functions that hold this block of the solution, and of that run.
    """

    def __init__(self, run: Run, finer: Operators, low: fem.Function, high: fem.Function) -> None:
        self.mesh = mesh = low.function_space.mesh
        self.fields = _fields_of(finer, low, high)
        self._is_counted = outside_shells(run, low.function_space)[: dofs.owned_cells(mesh)]
        if not self.fields:
            return
        forms = run.problem.statement.operator_forms()
        has_jumps = any(form.integrals_by_type("interior_facet") for _, form in forms)
        width = abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.topology.dim)
        integrands = []
        for field in self.fields:
            error = _measured(field.high - field.low, field.element, has_jumps)
            whole = _measured(field.high, field.element, has_jumps)
            least = _CONSTANT * field.high
            if whole is not field.high:
                least /= width
            integrands += [_square(error), _square(whole) + _square(least)]
        self._space = fem.functionspace(mesh, ("DG", 0, (len(integrands),)))
        dx = ufl.dx(mesh, degree=2 * high.ufl_element().embedded_superdegree)
        form = ufl.inner(ufl.as_vector(integrands), ufl.TestFunction(self._space)) * dx
        self._forms = [piece.compiled for f in outside_layer(run, form) for piece in f.compiled]
        self._sums = np.zeros(dofs.local_size(self._space))

    def add(self, weight: float) -> None:
        """Add the squares for the present values of the two Functions, times a weight."""
        if not self.fields:
            return
        for form in self._forms:
            values = np.zeros(len(self._sums), SCALAR)
            fem.assemble_vector(values, form)
            self._sums += weight * values.real

    def squares(self, is_relative: bool, is_zero: NDArray[np.bool_]) -> NDArray:
        """The squared error of all these fields together on each owned cell, (cells,).

        Args:
            is_relative: Whether to divide each field's error by its size.
            is_zero: Which fields of the finer run are only rounding, (fields,).
        """
        cells = len(self._is_counted)
        if not self.fields:
            return np.zeros(cells)
        # A rule with negative weights can leave a square a little below zero.
        table = self._is_counted[:, None] * self._sums[dofs.cell_dofs(self._space)[:cells]].clip(0)
        table *= np.repeat([field.exists for field in self.fields], 2, axis=0).T
        errors = table[:, 0::2]
        if not is_relative:
            return errors[:, 0]
        sizes = reduce(self.mesh.comm, table[:, 1::2].sum(axis=0))
        counts = (sizes > 0) & ~is_zero[[field.row for field in self.fields]]
        return errors[:, counts] @ (1 / sizes[counts])


def _fields_of(finer: Operators, low: fem.Function, high: fem.Function) -> list[_Field]:
    """The fields of one block, without those of a "real" element. Collective."""
    layout = finer.forms.layout
    is_padding = layout.with_ghosts(padding(finer)) != 0
    cells = slice(dofs.owned_cells(low.function_space.mesh))
    fields = []
    members = dofs.members(low.function_space), dofs.members(high.function_space)
    for member, higher, *values in zip(*members, _split(low), _split(high), strict=True):
        if dofs.is_real(member):
            continue
        element = member.ufl_element()
        exists = ~is_padding[layout.cell_dofs(higher, cells)].any(axis=1)
        indices = [
            next(
                k
                for k, field in enumerate(finer.pencil.fields)
                if any_rank(layout.comm, (field & component).any())
            )
            for component in layout.components(higher)
        ]
        if len(set(indices)) == 1 or element.is_symmetric:
            fields.append(_Field(indices[0], values[0], values[1], element, exists))
            continue
        positions = np.ndindex(element.reference_value_shape)
        for index, position in zip(indices, positions, strict=True):
            fields.append(_Field(index, values[0][position], values[1][position], element, exists))
    return fields


def _split(function: fem.Function) -> list[Any]:
    """The value of each of the `members` of a Function's space, as a UFL expression."""
    if not function.ufl_element().is_mixed:
        return [function]
    entries = iter(function)
    values = []
    for member in dofs.members(function.function_space):
        table = np.empty(tuple(member.value_shape), object)
        for position in np.ndindex(table.shape):
            table[position] = next(entries)
        values.append(ufl.as_tensor(table.tolist()))
    return values


def _measured(value: Any, element: Any, has_jumps: bool) -> Any:
    """What the seminorm of an element takes the L² norm of: a derivative, or the value itself.

    Args:
        has_jumps: Whether the forms join the cells by integrals over facets. Without those, they
            take no gradient of a discontinuous field.
    """
    space = element.sobolev_space
    if space == ufl.HCurl:
        return ufl.curl(value)
    if space == ufl.HDiv:
        return ufl.div(value)
    if space in (ufl.H1, ufl.H2) or (has_jumps and element.embedded_subdegree > 0):
        return ufl.grad(value)
    return value


def _square(value: Any) -> Any:
    """The squared magnitude of a UFL expression of any shape."""
    return ufl.inner(value, value)
