"""The way between Functions and the state vector.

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
from stwave_dolfinx._core.matrix import SCALAR, Matrix
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import Functions, Space, each, is_blocked, packed, require_on
from stwave_dolfinx.spaces.constraints.equations import Equations, global_dofs
from stwave_dolfinx.spaces.constraints.prolongation import Prolongation
from stwave_dolfinx.spaces.numbering import Numbering


class Layout(Numbering):
    """The state vectors of a space. Making one is collective.

    Args:
        held: The spaces and this rank's dofs of the Dirichlet conditions, which stay independent.
    """

    def __init__(
        self,
        space: Space,
        constraints: dict[str, Equations] | None = None,
        held: Sequence[tuple[fem.FunctionSpace, NDArray]] = (),
    ) -> None:
        super().__init__(space)
        self.prolongation, self.dependent = None, np.empty(0, int)
        if constraints:
            prescribed = [
                self.global_dofs(self.block_of(s), global_dofs(s, own)) for s, own in held
            ]
            rows = {name: self._renumbered(equations) for name, equations in constraints.items()}
            self.prolongation = Prolongation(
                self.comm, self.size, rows, np.concatenate([np.empty(0, int), *prescribed])
            )
            self.dependent = self.prolongation.dependent

    def _renumbered(self, equations: Equations) -> Equations:
        if len(self.spaces) == 1:
            return equations
        own = np.array([dof for row in equations.rows for dof, _ in row.terms], int)
        numbers = iter(self.global_dofs(self.block_of(equations.space), own).tolist())
        rows = [
            row._replace(terms=[(next(numbers), x) for _, x in row.terms]) for row in equations.rows
        ]
        return equations._replace(rows=rows)

    def check(self, name: str, functions: Functions) -> None:
        """Raise unless they are on this space and of PETSc's scalar type."""
        require_on(name, functions, self.space)
        if any(function.dtype != SCALAR for function in each(functions)):
            raise TypeError(f"{name} must be of type {SCALAR}.")

    def gathered(self, arrays: Iterable[NDArray]) -> NDArray:
        """The owned dofs, from the array of a Function on each block, as a copy."""
        pairs = zip(arrays, self.owned, strict=True)
        return np.concatenate([array[: own.stop - own.start] for array, own in pairs])

    def vector(self, values: NDArray) -> NDArray:
        """The state vector of all owned dofs, as a copy."""
        vector = values.copy()
        vector[self.dependent] = 0
        return vector

    def values(self, vectors: NDArray) -> NDArray:
        """All owned dofs of state vectors, along the last axis. Collective."""
        return self.prolongation.values(vectors) if self.prolongation else vectors

    def values_transposed(self, weights: NDArray) -> NDArray:
        """The weights of state vectors, from those of their `values`. Collective."""
        return self.prolongation.transposed(weights) if self.prolongation else weights

    def load(self, local: NDArray) -> NDArray:
        """The load on the state, from this rank's contribution. Collective."""
        summed = self.summed(local)
        return self.prolongation.transposed(summed.conj()).conj() if self.prolongation else summed

    def joined(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """These owned dofs, and those that constraints join to them. Collective."""
        return self.prolongation.joined(chosen) if self.prolongation else chosen

    def fill(self, functions: Any, vector: NDArray) -> Any:
        """Give these values to a Function of our own on each block. Collective."""
        values = self.values(vector)
        for function, own in zip(each(functions), self.owned, strict=True):
            function.x.array[: own.stop - own.start] = values[own]
            if self.comm.size > 1:
                function.x.scatter_forward()
        return functions

    def function(self, vector: NDArray, out: Functions | None = None, name: str = "u") -> Any:
        """The values in the user's `out`, or in new Functions. Collective."""
        if out is None:
            return self.fill(self.new_functions(name), vector)
        with on_all_ranks(self.comm):
            self.check("out", out)
        return self.fill(packed(self.space, each(out)), vector)

    def new_functions(self, name: str = "u") -> Any:
        """A Function, or a tuple of them. Collective."""
        names = [f"{name}_{k}" if is_blocked(self.space) else name for k in range(len(self.spaces))]
        pairs = zip(self.spaces, names, strict=True)
        return packed(self.space, [fem.Function(space, name=own) for space, own in pairs])

    def arguments(self, number: int) -> list[ufl.Argument]:
        """The test function of each block for 0, and its trial function for 1."""
        parts = range(len(self.spaces)) if is_blocked(self.space) else [None]
        return [ufl.Argument(s, number, part) for s, part in zip(self.spaces, parts, strict=True)]

    def local(self, pieces: Iterable[tuple[tuple[int, ...], ufl.Form, fem.Form]]) -> NDArray:
        """This rank's contribution to a sum of linear forms."""
        local = np.zeros(self.local_size, SCALAR)
        for (block,), _, compiled in pieces:
            if len(self.spaces) == 1:
                fem.assemble_vector(local, compiled)
                continue
            places = self._places[block]
            local[places] += fem.assemble_vector(np.zeros(len(places), SCALAR), compiled)
        return local

    def summed(self, local: NDArray) -> NDArray:
        """The owned entries, with what other ranks hold as ghosts added. Collective."""
        mode = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        return self._exchanged(local, *mode)[: self.size].copy()

    def with_ghosts(self, vector: NDArray) -> NDArray:
        """The local array of a state vector. Collective."""
        return self._exchanged(vector, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD).copy()

    def local_table(self, vectors: NDArray, shots: int) -> NDArray:
        """The `values` of some rows, as the array (local dofs, rows, shots). Collective."""
        by_shot = vectors.reshape(len(vectors), self.size, shots)
        if self.comm.size == 1 and not self.prolongation:
            return by_shot.transpose(1, 0, 2)
        rows = by_shot.transpose(0, 2, 1).reshape(len(vectors) * shots, self.size)
        columns = np.column_stack([self.with_ghosts(row) for row in self.values(rows)])
        return columns.reshape(self.local_size, len(vectors), shots)

    def marked(self, local_dofs: NDArray) -> NDArray[np.bool_]:
        """Which owned dofs some rank has listed, also as a ghost. Collective."""
        return self.summed(np.bincount(local_dofs.ravel(), minlength=self.local_size)) != 0

    def around(self, subspace: fem.FunctionSpace, on_cells: NDArray) -> NDArray:
        """For each dof of a subspace, the sum of a real number over its cells. Collective."""
        numbers = self.cell_dofs(subspace, slice(dofs.owned_cells(subspace.mesh)))
        weights = np.repeat(on_cells[: len(numbers)], numbers.shape[1])
        return self.summed(np.bincount(numbers.ravel(), weights, self.local_size)).real

    @property
    def members(self) -> list[fem.FunctionSpace]:
        """The spaces that are not mixed, of all blocks."""
        return [member for space in self.spaces for member in dofs.members(space)]

    def components(self, member: fem.FunctionSpace) -> NDArray[np.bool_]:
        """One row for each component of a member, with its owned dofs. Collective."""
        numbers, count = self.cell_dofs(member), member.ufl_element().block_size
        return np.array([self.marked(numbers[:, k::count]) for k in range(count)])

    def fields(self, mass: Matrix) -> NDArray[np.bool_]:
        """One row for each set of dofs with the same units. Collective.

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
            is_one = is_spatial and masses.max() <= 3 * masses.min()
            fields += [masks.any(axis=0)] if is_one else list(masks)
        return np.array(fields)

    @cached_property
    def positions(self) -> NDArray:
        """For each dof, the least of its cells' midpoints in each coordinate. Collective."""
        positions = np.vstack([_positions(space) for space in self.spaces])
        return self.prolongation.least(positions) if self.prolongation else positions

    def _exchanged(self, values: NDArray, insertion: int, direction: int) -> NDArray:
        if self.comm.size == 1:
            return values
        vector, array = self._ghosted
        array[: len(values)] = values
        vector.ghostUpdate(insertion, direction)
        return array if np.iscomplexobj(values) else array.real

    @cached_property
    def _ghosted(self) -> tuple[PETSc.Vec, NDArray]:
        """Unlike DOLFINx's vectors, this one needs no communicator of its own."""
        own = [dofs.unrolled(s.dofmap.index_map.ghosts, s.dofmap.index_map_bs) for s in self.spaces]
        ghosts = np.concatenate([self.global_dofs(*pair) for pair in enumerate(own)])
        array, sizes = np.zeros(self.local_size, SCALAR), (self.size, self.global_size)
        ghosts = ghosts.astype(PETSc.IntType)
        return PETSc.Vec().createGhostWithArray(ghosts, array, sizes, comm=self.comm), array


def _positions(space: fem.FunctionSpace) -> NDArray:
    mesh, blocks, size = space.mesh, space.dofmap.list, space.dofmap.bs
    nodes = mesh.geometry.x[geometry_dofmap(mesh).T, : mesh.geometry.dim]
    # Those of the bounding boxes, so that the simplices of one grid cell stay together.
    midpoints = (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    owned, local = dofs.owned_size(space), dofs.local_size(space)
    lowest = np.full((mesh.geometry.dim, local // size), np.inf)
    for axis, coordinate in zip(lowest, midpoints.T, strict=True):
        np.minimum.at(axis, blocks.ravel(), np.repeat(coordinate, blocks.shape[1]))
    positions = np.repeat(lowest.T, size, axis=0)
    np.minimum.at(
        positions, *dofs.send_to_owners(space, np.arange(owned, local), positions[owned:])
    )
    return positions[:owned]
