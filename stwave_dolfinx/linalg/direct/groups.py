"""Parallelism in time: each group of ranks takes a copy of the operator and some of the shifts."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import group_bounds, lasting_communicator
from stwave_dolfinx._core.csr import common_pattern, places_in, with_values
from stwave_dolfinx.linalg.entries import free_rows, identity_rows
from stwave_dolfinx.linalg.operator import Operator


def is_small(dimension: int, size: int) -> bool:
    """Whether a system is so small that SuperLU on one rank is the fastest factorisation."""
    return dimension == 1 or size < (2000 if dimension == 2 else 500)


def group_count(ranks: int, systems: int) -> int:
    """The fewest groups that solve the systems in the fewest rounds.

    A sparse solve gains little from more ranks, so systems side by side beat one after another.
    """
    rounds = math.ceil(systems / min(ranks, systems))
    return math.ceil(systems / rounds)


class Groups:
    """Moves rows between all ranks and groups of them, keeping their order.

    All methods are collective.

    Args:
        count: The number of groups.
        solo: Whether the first rank of each group works alone.

    Attributes:
        comm: The ranks that this one works with.
        index: This rank's group, or None if this rank has no work.
    """

    def __init__(self, comm: MPI.Comm, count: int, solo: bool) -> None:
        self.count = count
        self.comm = MPI.COMM_SELF if solo else lasting_communicator(comm, count)
        bounds = group_bounds(comm.size, count)
        # In each group, one rank takes all of this rank's rows.
        self._partners = bounds[:-1] + (0 if solo else comm.rank * np.diff(bounds) // comm.size)
        self.index = None if solo and comm.rank not in bounds else comm.rank * count // comm.size
        self._everyone = comm
        self._stays = self.comm.size == comm.size  # no row has to move

    def gather(self, parts: Sequence[NDArray | None], dtype: np.dtype) -> tuple[NDArray, NDArray]:
        """Hand parts[g] to group g. Returns what arrived here, and how much each rank sent."""
        arrays = [np.asarray([] if part is None else part, dtype) for part in parts]
        if self._stays:
            return arrays[0], np.empty(0)
        sent, received = np.zeros((2, self._everyone.size), np.int64)
        sent[self._partners] = [len(array) for array in arrays]
        self._everyone.Alltoall(sent, received)
        local = np.empty(received.sum(), dtype)
        self._everyone.Alltoallv([np.concatenate(arrays), sent], [local, received])
        return local, received

    def scatter(self, local: NDArray, counts: NDArray, sizes: Sequence[int]) -> list[NDArray]:
        """Send rows back to where `gather` took them from. Returns this rank's part of each group.

        Args:
            local, counts: An array like the one that arrived here, and how much each rank sent.
            sizes: The length of this rank's part in each group.
        """
        if self._stays:
            return [local]
        expected = np.zeros(self._everyone.size, np.int64)
        expected[self._partners] = sizes
        parts = np.empty(sum(sizes), local.dtype)
        self._everyone.Alltoallv([np.ascontiguousarray(local), counts], [parts, expected])
        return np.split(parts, np.cumsum(sizes)[:-1])

    def replicate(self, part: NDArray) -> NDArray:
        """Give each group a copy of a distributed array. Returns this rank's part of its copy."""
        return self.gather([part] * self.count, part.dtype)[0]


class GroupOperator:
    """A group's copy of an operator on one sparsity pattern, with the identity on constrained dofs.

    Attributes:
        comm, everyone: The ranks of this group, and those of all groups.
        size: The number of all dofs, constrained ones included.
        positions: The points of this rank's rows, as the array (axes, rows).
        pattern: This rank's rows of the pattern, with global columns.
    """

    def __init__(self, operator: Operator, groups: Groups) -> None:
        self.comm = groups.comm
        self.everyone = operator.comm
        self.dimension = operator.dimension
        self.is_symmetric = operator.is_symmetric
        self.positions = np.array([groups.replicate(axis) for axis in operator.positions.T])
        self.size = operator.entries[0].petsc.size[1]
        self._weights = operator.weights
        first, *others = (free_rows(operator, matrix) for matrix in operator.matrices)
        terms = [
            self._replicated(rows, groups) for rows in (first + identity_rows(operator), *others)
        ]
        self.pattern = common_pattern(terms)
        # Rounding may have zeroed just one entry of a symmetric pair.
        if self.is_symmetric and self.comm.size == 1 and groups.index is not None:
            self.pattern = self.pattern + self.pattern.T
        # The large terms form one dense array, so that a shift is one matrix product.
        self._large = [k for k, rows in enumerate(terms) if 4 * rows.nnz >= self.pattern.nnz]
        dtype = np.result_type(*(rows.dtype for rows in terms))
        self._table = np.zeros((len(self._large), self.pattern.nnz), dtype)
        # Each other term keeps its places in the pattern, and its values.
        self._small = {
            k: (places_in(self.pattern, rows), rows.data) for k, rows in enumerate(terms)
        }
        for row, k in zip(self._table, self._large, strict=True):
            places, entries = self._small.pop(k)
            row[places] = entries

    def _replicated(self, rows: sparse.csr_array, groups: Groups) -> sparse.csr_array:
        """This rank's rows in its group's copy of a matrix. Collective on all groups."""
        index_type = np.int32 if self.size < 2**31 else np.int64
        offsets = np.append(0, np.cumsum(groups.replicate(np.diff(rows.indptr).astype(index_type))))
        offsets = offsets.astype(index_type) if offsets[-1] < 2**31 else offsets
        columns = groups.replicate(rows.indices.astype(index_type, copy=False))
        return sparse.csr_array(
            (groups.replicate(rows.data), columns, offsets), (len(offsets) - 1, self.size)
        )

    def shifted(self, shift: complex) -> sparse.csr_array:
        """This rank's rows of the operator at a shift."""
        weights = np.array(self._weights(shift), np.result_type(shift, float))
        if np.iscomplexobj(weights) and np.isrealobj(self._table):
            parts = weights[self._large].view(float).reshape(-1, 2)
            values = (self._table.T @ parts).view(complex).ravel()
        else:
            values = weights[self._large] @ self._table
        for k, (places, entries) in self._small.items():
            values[places] += weights[k] * entries
        return with_values(self.pattern, values)
