"""The way between Functions and the state vector.

A state vector is a plain array of owned dofs, because each Function costs an MPI communicator.
It is zero on the dofs that constraints make dependent; `values` fills those in.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import lasting_communicator, on_all_ranks, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.matrix import SCALAR, Matrix
from stwave_dolfinx.spatial import dofs
from stwave_dolfinx.spatial.constraints.prolongation import Prolongation


class Layout:
    """The state vectors of a space. A *local* array also has the ghosts. Making one is collective.

    Attributes:
        size, local_size: The entries of a state vector and of a local array, on this rank.
        cells: The number of cells that this rank owns.
    """

    def __init__(self, space: fem.FunctionSpace, prolongation: Prolongation | None = None) -> None:
        self.prolongation = prolongation
        self.dependent = prolongation.dependent if prolongation else np.empty(0, int)
        self.space, self.comm = space, lasting_communicator(space.mesh.comm)
        index_map, self.block_size = space.dofmap.index_map, space.dofmap.index_map_bs
        self.size, self.global_size = (
            dofs.owned_size(space),
            index_map.size_global * self.block_size,
        )
        self.local_size = self.size + index_map.num_ghosts * self.block_size
        self.cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local

    def check(self, name: str, function: fem.Function) -> None:
        """Raise unless the Function is on this space and of PETSc's scalar type."""
        if arguments.instance(name, function, fem.Function).function_space != self.space:
            raise ValueError(
                f"{name} must be a Function on the problem's own FunctionSpace object."
            )
        if function.dtype != SCALAR:
            raise TypeError(f"{name} must be of type {SCALAR}.")

    def vector(self, local: NDArray) -> NDArray:
        """The state vector of a Function's array, as a copy."""
        vector = local[: self.size].copy()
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

    def fill(self, function: fem.Function, vector: NDArray) -> fem.Function:
        """Give a Function of our own these values. Collective."""
        function.x.array[: self.size] = self.values(vector)
        function.x.scatter_forward()
        return function

    def function(
        self, vector: NDArray, out: fem.Function | None = None, name: str = "u"
    ) -> fem.Function:
        """The values in the user's `out`, or in a new Function. Collective."""
        if out is None:
            return self.fill(fem.Function(self.space, name=name), vector)
        with on_all_ranks(self.comm):
            self.check("out", out)
        return self.fill(out, vector)

    def local(self, *forms: fem.Form) -> NDArray:
        """This rank's contribution to a sum of linear forms."""
        local = np.zeros(self.local_size, SCALAR)
        for form in forms:
            fem.assemble_vector(local, form)
        return local

    def summed(self, local: NDArray) -> NDArray:
        """The owned entries, with what other ranks hold as ghosts added. Collective."""
        mode = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        return self._exchanged(local, *mode)[: self.size].copy()

    def with_ghosts(self, vector: NDArray) -> NDArray:
        """The local array of a state vector. Collective."""
        return self._exchanged(vector, PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD).copy()

    def marked(self, local_dofs: NDArray) -> NDArray[np.bool_]:
        """Which owned dofs some rank has listed, also as a ghost. Collective."""
        return self.summed(np.bincount(local_dofs.ravel(), minlength=self.local_size)) != 0

    def around(self, subspace: fem.FunctionSpace, on_cells: NDArray) -> NDArray:
        """For each dof of a subspace, the sum of a real number over its cells. Collective."""
        numbers = dofs.cell_dofs(subspace, slice(self.cells))
        weights = np.repeat(on_cells[: self.cells], numbers.shape[1])
        return self.summed(np.bincount(numbers.ravel(), weights, self.local_size)).real

    def fields(self, mass: Matrix) -> NDArray[np.bool_]:
        """One row for each set of dofs with the same units. Collective.

        Each member of a mixed element is a field. So is each component of a blocked one, unless
        they form a vector or tensor in space and have about the same mass.
        """
        fields = []
        for member in dofs.members(self.space):
            masks = np.array([self.marked(part.dofmap.list) for part in dofs.components(member)])
            masses = reduce(self.comm, masks @ abs(mass.diagonal))
            is_spatial = set(member.value_shape) <= {member.mesh.geometry.dim}
            # The off-diagonal entries of a symmetric tensor count twice.
            is_one = is_spatial and masses.max() <= 3 * masses.min()
            fields += [masks.any(axis=0)] if is_one else list(masks)
        return np.array(fields)

    @cached_property
    def positions(self) -> NDArray:
        """For each dof, the least of its cells' midpoints in each coordinate. Collective."""
        mesh, blocks, size = self.space.mesh, self.space.dofmap.list, self.space.dofmap.bs
        nodes = mesh.geometry.x[geometry_dofmap(mesh).T, : mesh.geometry.dim]
        # Those of the bounding boxes, so that the simplices of one grid cell stay together.
        midpoints = (nodes.min(axis=0) + nodes.max(axis=0)) / 2
        lowest = np.full((mesh.geometry.dim, self.local_size // size), np.inf)
        for axis, coordinate in zip(lowest, midpoints.T, strict=True):
            np.minimum.at(axis, blocks.ravel(), np.repeat(coordinate, blocks.shape[1]))
        positions, ghosts = np.repeat(lowest.T, size, axis=0), np.arange(self.size, self.local_size)
        np.minimum.at(positions, *dofs.send_to_owners(self.space, ghosts, positions[ghosts]))
        positions = positions[: self.size]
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
        ghosts = dofs.unrolled(self.space.dofmap.index_map.ghosts, self.block_size)
        array, sizes = np.zeros(self.local_size, SCALAR), (self.size, self.global_size)
        ghosts = ghosts.astype(PETSc.IntType)
        return PETSc.Vec().createGhostWithArray(ghosts, array, sizes, comm=self.comm), array
