"""Converting between Functions and the state vector.

A state vector is a plain array of owned dofs, because each Function costs an MPI communicator.
It is zero on the dofs that constraints make dependent; `values` fills those in.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import Functions, Space, each, is_blocked, packed, require_on
from stwave_dolfinx.spaces.constraints.equations import Equations, global_dofs
from stwave_dolfinx.spaces.constraints.prolongation import Prolongation
from stwave_dolfinx.spaces.numbering import Numbering


class Layout(Numbering):
    """The state vectors of a space, with the constraints between their dofs.

    Making one is collective. `Numbering` explains owned, local and global dofs.

    Args:
        constraints: The equations of each constraint, by the name that messages call it.
        held: The spaces and this rank's dofs of the Dirichlet conditions, which stay independent.

    Attributes:
        prolongation: The matrix P from a state vector to all dofs, or None without constraints.
        dependent: The owned dofs that constraints express by others.
    """

    def __init__(
        self,
        space: Space,
        constraints: dict[str, Equations] | None = None,
        held: Sequence[tuple[fem.FunctionSpace, NDArray]] = (),
    ) -> None:
        super().__init__(space)
        self.prolongation: Prolongation | None = None
        self.dependent = np.empty(0, int)
        if constraints:
            prescribed = [
                self.global_dofs(self.block_of(subspace), global_dofs(subspace, held_dofs))
                for subspace, held_dofs in held
            ]
            rows = {name: self._renumbered(equations) for name, equations in constraints.items()}
            self.prolongation = Prolongation(
                self.comm, self.size, rows, np.concatenate([np.empty(0, int), *prescribed])
            )
            self.dependent = self.prolongation.dependent

    def _renumbered(self, equations: Equations) -> Equations:
        """The equations with their dofs numbered over all blocks, and not within their own."""
        if len(self.spaces) == 1:
            return equations
        in_block = np.array([dof for row in equations.rows for dof, _ in row.terms], int)
        numbers = iter(self.global_dofs(self.block_of(equations.space), in_block).tolist())
        rows = [
            row._replace(terms=[(next(numbers), weight) for _, weight in row.terms])
            for row in equations.rows
        ]
        return equations._replace(rows=rows)

    def check(self, name: str, functions: Functions) -> None:
        """Raise unless the Functions are on this space and of PETSc's scalar type."""
        require_on(name, functions, self.space)
        if any(function.dtype != SCALAR for function in each(functions)):
            raise TypeError(f"{name} must be of type {SCALAR}.")

    def gathered(self, arrays: Iterable[NDArray]) -> NDArray:
        """Join the owned dofs of one Function's array for each block into a new array (size,)."""
        pairs = zip(arrays, self.owned, strict=True)
        return np.concatenate([array[: part.stop - part.start] for array, part in pairs])

    def vector(self, values: NDArray) -> NDArray:
        """Copy the values of all owned dofs into a state vector, with zeros on dependent dofs."""
        vector = values.copy()
        vector[self.dependent] = 0
        return vector

    def values(self, vectors: NDArray) -> NDArray:
        """Fill in the dependent dofs of state vectors of shape (..., size). Collective.

        Without constraints the result is the argument itself, and not a copy.
        """
        return self.prolongation.values(vectors) if self.prolongation else vectors

    def values_transposed(self, weights: NDArray) -> NDArray:
        """Apply the transpose of `values` to weights of shape (..., size). Collective."""
        return self.prolongation.transposed(weights) if self.prolongation else weights

    def load(self, local: NDArray) -> NDArray:
        """Turn each rank's local part of a load (local_size,) into a state vector. Collective."""
        summed = self.summed(local)
        return self.prolongation.transposed(summed.conj()).conj() if self.prolongation else summed

    def joined(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Extend a mask of owned dofs by the dofs that constraints join to them. Collective."""
        return self.prolongation.joined(chosen) if self.prolongation else chosen

    def fill(self, functions: Any, vector: NDArray) -> Any:
        """Write a state vector into one Function for each block, and return them. Collective.

        The Functions are not checked. For those of the user, call `function`.
        """
        values = self.values(vector)
        for function, part in zip(each(functions), self.owned, strict=True):
            function.x.array[: part.stop - part.start] = values[part]
            if self.comm.size > 1:
                function.x.scatter_forward()
        return functions

    def function(self, vector: NDArray, out: Functions | None = None, name: str = "u") -> Any:
        """Write a state vector into the user's `out`, or else into new Functions. Collective."""
        if out is None:
            return self.fill(self.new_functions(name), vector)
        with on_all_ranks(self.comm):
            self.check("out", out)
        return self.fill(packed(self.space, each(out)), vector)

    def new_functions(self, name: str = "u") -> Any:
        """Make a Function on the space, or a tuple of them if it is blocked. Collective."""
        names = [f"{name}_{k}" if is_blocked(self.space) else name for k in range(len(self.spaces))]
        pairs = zip(self.spaces, names, strict=True)
        return packed(self.space, [fem.Function(space, name=label) for space, label in pairs])

    def arguments(self, number: int) -> list[ufl.Argument]:
        """The test function of each block if `number` is 0, or its trial function if it is 1."""
        parts = range(len(self.spaces)) if is_blocked(self.space) else [None]
        return [ufl.Argument(s, number, part) for s, part in zip(self.spaces, parts, strict=True)]

    def local(self, pieces: Iterable[tuple[tuple[int, ...], ufl.Form, fem.Form]]) -> NDArray:
        """Assemble this rank's part of a sum of linear forms, as a local array (local_size,).

        Args:
            pieces: The block, the UFL form and the compiled form of each term.
        """
        local = np.zeros(self.local_size, SCALAR)
        for (block,), _, compiled in pieces:
            if len(self.spaces) == 1:
                fem.assemble_vector(local, compiled)
                continue
            places = self._places[block]
            local[places] += fem.assemble_vector(np.zeros(len(places), SCALAR), compiled)
        return local

    def summed(self, local: NDArray) -> NDArray:
        """Add the ghosts of a local array to their owners, giving the shape (size,). Collective."""
        mode = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        return self._exchanged(local, *mode)[: self.size].copy()

    def with_ghosts(self, vector: NDArray) -> NDArray:
        """Extend an array of owned dofs (size,) by its ghosts, to (local_size,). Collective."""
        return self._exchanged(vector, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD).copy()

    def local_table(self, vectors: NDArray, shots: int) -> NDArray:
        """The `values` of state vectors, with their ghosts. Collective.

        Args:
            vectors: Of shape (rows, size * shots), with the shots of one dof side by side.

        Returns:
            An array of shape (local_size, rows, shots).
        """
        by_shot = vectors.reshape(len(vectors), self.size, shots)
        if self.comm.size == 1 and not self.prolongation:
            return by_shot.transpose(1, 0, 2)
        rows = by_shot.transpose(0, 2, 1).reshape(len(vectors) * shots, self.size)
        columns = np.column_stack([self.with_ghosts(row) for row in self.values(rows)])
        return columns.reshape(self.local_size, len(vectors), shots)

    def marked(self, local_dofs: NDArray) -> NDArray[np.bool_]:
        """A mask (size,) of the owned dofs that any rank lists, also as a ghost. Collective."""
        return self.summed(np.bincount(local_dofs.ravel(), minlength=self.local_size)) != 0

    def around(self, subspace: fem.FunctionSpace, on_cells: NDArray) -> NDArray:
        """For each owned dof, sum a real number over the cells that have that dof. Collective.

        Args:
            on_cells: One number for each cell of the subspace's mesh.

        Returns:
            An array of shape (size,), which is zero outside the subspace.
        """
        numbers = self.cell_dofs(subspace, slice(dofs.owned_cells(subspace.mesh)))
        weights = np.repeat(on_cells[: len(numbers)], numbers.shape[1])
        return self.summed(np.bincount(numbers.ravel(), weights, self.local_size)).real

    @property
    def members(self) -> list[fem.FunctionSpace]:
        """The spaces that are not mixed, of all blocks."""
        return [member for space in self.spaces for member in dofs.members(space)]

    def components(self, member: fem.FunctionSpace) -> NDArray[np.bool_]:
        """The owned dofs of each component of a member, as masks (components, size). Collective."""
        numbers = self.cell_dofs(member)
        count = member.ufl_element().block_size
        return np.array([self.marked(numbers[:, k::count]) for k in range(count)])

    def fields(self, mass: LinearMap) -> NDArray[np.bool_]:
        """A mask of each set of owned dofs with the same units, (fields, size). Collective.

        Each member of a mixed element is a field. So is each component of a blocked one, unless
        they form a vector or tensor in space and have about the same mass.
        """
        fields = []
        for member in self.members:
            masks = self.components(member)
            masses = reduce(self.comm, masks @ abs(mass.diagonal))
            dim = member.mesh.geometry.dim
            is_spatial = set(member.value_shape) <= {dim} and not dofs.is_real(member)
            # The off-diagonal entries of a symmetric tensor count twice.
            is_one_field = is_spatial and masses.max() <= 3 * masses.min()
            fields += [masks.any(axis=0)] if is_one_field else list(masks)
        return np.array(fields)

    @cached_property
    def positions(self) -> NDArray:
        """A point near each owned dof, of shape (size, gdim). Collective.

        In each coordinate it is the least among the midpoints of the dof's cells.
        """
        positions = np.vstack([_positions(space) for space in self.spaces])
        return self.prolongation.least(positions) if self.prolongation else positions

    def _exchanged(self, values: NDArray, insertion: int, direction: int) -> NDArray:
        """Update the ghosts or the owners in a local array, by PETSc's modes. Collective.

        The result may be a buffer that the next call overwrites.
        """
        if self.comm.size == 1:
            return values
        vector, array = self._ghosted
        array[: len(values)] = values
        vector.ghostUpdate(insertion, direction)
        return array if np.iscomplexobj(values) else array.real

    @cached_property
    def _ghosted(self) -> tuple[PETSc.Vec, NDArray]:
        """A ghosted PETSc vector, and its local array.

        Unlike DOLFINx's vectors, it needs no communicator of its own.
        """
        by_block = []
        for block, space in enumerate(self.spaces):
            in_block = dofs.unrolled(space.dofmap.index_map.ghosts, space.dofmap.index_map_bs)
            by_block.append(self.global_dofs(block, in_block))
        ghosts = np.concatenate(by_block).astype(PETSc.IntType)
        array = np.zeros(self.local_size, SCALAR)
        sizes = self.size, self.global_size
        return PETSc.Vec().createGhostWithArray(ghosts, array, sizes, comm=self.comm), array


def _positions(space: fem.FunctionSpace) -> NDArray:
    """For each owned dof, the least of its cells' midpoints in each coordinate. Collective."""
    mesh = space.mesh
    blocks, size = space.dofmap.list, space.dofmap.bs
    nodes = mesh.geometry.x[geometry_dofmap(mesh).T, : mesh.geometry.dim]
    # With the midpoints of bounding boxes, the simplices of one grid cell stay together.
    midpoints = (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    owned, local = dofs.owned_size(space), dofs.local_size(space)
    lowest = np.full((mesh.geometry.dim, local // size), np.inf)
    for axis, coordinate in zip(lowest, midpoints.T, strict=True):
        np.minimum.at(axis, blocks.ravel(), np.repeat(coordinate, blocks.shape[1]))
    positions = np.repeat(lowest.T, size, axis=0)
    shared, from_ghosts = dofs.send_to_owners(space, np.arange(owned, local), positions[owned:])
    np.minimum.at(positions, shared, from_ghosts)
    return positions[:owned]
