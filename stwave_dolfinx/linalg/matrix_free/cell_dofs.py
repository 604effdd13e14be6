"""The way from the owned dofs to those of the cells, and back."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import rank_bounds, reduce
from stwave_dolfinx._core.csr import used_columns
from stwave_dolfinx.linalg.products.halo import Halo


class CellDofs:
    """The dofs of this rank's hexahedra. Making one and its methods are collective.

    A *local* array has a row for each owned dof, and then one for each ghost.

    Args:
        nodes: The array (owned cells, nodes³) of each cell's local nodes, with z the fastest axis.
        size: The number of owned dofs.
        ghosts: The global numbers of the ghost dofs.
        dependent, weights: The owned dofs that constraints express by others, and their rows of P.
            The rows are None without constraints.

    Attributes:
        has_constraints: Whether any rank has dependent dofs.
        is_plain: Whether there are neither other ranks nor constraints.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        nodes: NDArray,
        size: int,
        ghosts: NDArray,
        dependent: NDArray,
        weights: sparse.csr_array | None,
    ) -> None:
        self.comm = comm
        self.nodes = nodes
        self.size = size
        self.local_size = size + len(ghosts)
        self.dependent = dependent
        self.has_constraints = weights is not None
        self.is_plain = comm.size == 1 and weights is None
        self._ghosts = Halo(comm, size, ghosts)
        self._leaders = None
        if weights is not None:
            used, self._weights = used_columns(weights)
            self._leaders = Halo(comm, size, used)

    def spread(self, local: NDArray) -> None:
        """Fill in the dependent dofs and the ghosts of a local array (local dofs, lanes)."""
        if self._leaders:
            leaders = np.empty((self._leaders.size, local.shape[1]), local.dtype)
            self._leaders.fetch(local, leaders)
            local[self.dependent] = self._weights @ leaders
        self._ghosts.fetch(local, local[self.size :])

    def collect(self, local: NDArray) -> None:
        """Apply the transpose of `spread`, and leave zeros on the ghosts and the dependent dofs."""
        self._ghosts.add_to_owners(local[self.size :], local)
        local[self.size :] = 0
        if self._leaders:
            self._leaders.add_to_owners(self._weights.T @ local[self.dependent], local)
            local[self.dependent] = 0

    def with_ghosts(self, values: NDArray) -> NDArray:
        """The local array of some values on the owned dofs, without the constraints."""
        local = np.empty(self.local_size, values.dtype)
        local[: self.size] = values
        self._ghosts.fetch(local, local[self.size :])
        return local

    def assembled(self, cells: NDArray, values: NDArray) -> NDArray:
        """Sum an array (cells, nodes³, components) on the owned dofs, without the constraints."""
        components = values.shape[2]
        nodes = self.nodes[cells].ravel()
        count = self.local_size // components
        columns = [np.bincount(nodes, values[..., c].ravel(), count) for c in range(components)]
        local = np.column_stack(columns).ravel().astype(float)
        self._ghosts.add_to_owners(local[self.size :], local)
        return local[: self.size]

    def diagonal(self, cells: NDArray, diagonals: NDArray) -> NDArray:
        """The owned diagonal of Pᵀ diag(K) P, from the cells' (cells, nodes³, components).

        A dependent dof keeps its own entry.
        """
        sums = self.assembled(cells, diagonals)
        if self._leaders:
            self._leaders.add_to_owners(self._weights.power(2).T @ sums[self.dependent], sums)
        return sums

    def row_sums(self, cells: NDArray, row_sums: NDArray) -> NDArray:
        """Bound the owned row sums of |Pᵀ K P| by the cells', (cells, nodes³, components)."""
        sums = self.assembled(cells, row_sums)
        if self._leaders:
            sizes = abs(self._weights)
            self._leaders.add_to_owners(sizes.T @ sums[self.dependent], sums)
            sums *= reduce(self.comm, sizes.sum(axis=1).max(initial=1.0), MPI.MAX)
        return sums

    def cells_at(self, chosen: NDArray, components: int) -> NDArray[np.bool_]:
        """Which cells have one of some owned dofs, or a dof that depends on one."""
        marks = np.zeros(self.local_size)
        marks[chosen] = 1
        if self._leaders:
            leaders = np.empty(self._leaders.size)
            self._leaders.fetch(marks, leaders)
            marks[self.dependent] += abs(self._weights) @ leaders
        self._ghosts.fetch(marks, marks[self.size :])
        return marks.reshape(-1, components).any(axis=1)[self.nodes].any(axis=1)

    def part(self, cells: NDArray, components: int) -> tuple["CellDofs", NDArray[np.bool_]]:
        """The dofs of some cells and those that they depend on, numbered anew in the same order.

        Returns:
            Those dofs, whose cells are the given ones, and which owned dofs are among them.
        """
        size = self.size
        marks = np.zeros(self.local_size)
        marks.reshape(-1, components)[self.nodes[cells]] = 1
        self._ghosts.add_to_owners(marks[size:], marks)
        follows = marks[self.dependent] > 0
        if self._leaders:
            self._leaders.add_to_owners(abs(self._weights).T @ follows.astype(float), marks)
        has_node = marks.reshape(-1, components).any(axis=1)
        is_kept = np.repeat(has_node, components)
        places = np.cumsum(is_kept) - 1
        count = int(np.count_nonzero(is_kept[:size]))
        bounds = rank_bounds(self.comm, count)
        numbers = places + float(bounds[self.comm.rank])
        self._ghosts.fetch(numbers, numbers[size:])
        weights = None
        if self._leaders:
            leaders = np.empty(self._leaders.size)
            self._leaders.fetch(numbers, leaders)
            rows = self._weights[np.flatnonzero(follows)]
            rows.eliminate_zeros()
            csr = rows.data, leaders[rows.indices].astype(int), rows.indptr
            weights = sparse.csr_array(csr, (rows.shape[0], bounds[-1]))
        nodes = (np.cumsum(has_node) - 1)[self.nodes[cells]].astype(np.int32)
        ghosts = numbers[size:][is_kept[size:]].astype(int)
        dependent = places[self.dependent[follows]]
        part = CellDofs(self.comm, nodes, count, ghosts, dependent, weights)
        return part, is_kept[:size]
