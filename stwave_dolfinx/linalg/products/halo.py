"""The exchange of vector entries that other ranks own."""

import math
from functools import cache

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.matrix import Matrix


class Halo:
    """Moves rows of arrays between their owners and the ranks that use them. Collective.

    Args:
        matrix: Its columns are owned as the rows of the arrays are.
        wanted: The global numbers of the rows that this rank uses.
        places: Where each owned row lies in the arrays, if they are not in the order of numbers.
    """

    def __init__(self, matrix: Matrix, wanted: NDArray, places: NDArray | None = None) -> None:
        self.size, self._graph = len(wanted), PETSc.SF().create(matrix.comm)
        bounds, self._is_alone = matrix.petsc.getOwnershipRangesColumn(), matrix.comm.size == 1
        owners = np.searchsorted(bounds, wanted, side="right") - 1

        def connect(count: int, rows: NDArray) -> None:
            remote = np.column_stack([owners, rows]).astype(PETSc.IntType)
            self._graph.setGraph(count, None, remote.ravel())

        # Only the rows that are wanted are copied, in double precision, which PETSc can add.
        users = np.zeros(np.diff(bounds)[matrix.comm.rank])
        connect(len(users), wanted - bounds[owners])
        self._add(np.ones(self.size), users)
        self._send(np.cumsum(users > 0) - 1.0, rows := np.empty(self.size))
        self._shared = np.flatnonzero(users) if places is None else places[users > 0]
        connect(len(self._shared), rows)

    def fetch(self, owned: NDArray, wanted: NDArray) -> None:
        """Fill `wanted` from the owners."""
        if self.size or not self._is_alone:
            self._send(_doubles(owned[self._shared]), received := _doubles(wanted))
            wanted[...] = received

    def add_to_owners(self, wanted: NDArray, owned: NDArray) -> None:
        """Add the rows of `wanted` to those of their owners."""
        if self.size or not self._is_alone:
            self._add(_doubles(wanted), sums := _doubles(owned[self._shared]))
            owned[self._shared] = sums

    def _send(self, owned: NDArray, wanted: NDArray) -> None:
        self._graph.bcastBegin(_row_type(owned), owned, wanted, MPI.REPLACE)
        self._graph.bcastEnd(_row_type(owned), owned, wanted, MPI.REPLACE)

    def _add(self, wanted: NDArray, owned: NDArray) -> None:
        self._graph.reduceBegin(_row_type(owned), wanted, owned, MPI.SUM)
        self._graph.reduceEnd(_row_type(owned), wanted, owned, MPI.SUM)


def _doubles(array: NDArray) -> NDArray:
    return np.ascontiguousarray(array, np.result_type(array, float))


def _row_type(array: NDArray) -> MPI.Datatype:
    return _contiguous(math.prod(array.shape[1:]) * array.itemsize // 8)


@cache
def _contiguous(count: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(count).Commit() if count > 1 else MPI.DOUBLE
