"""Products for a batch of shots. Its vectors have the entry dof * shots + shot."""

from functools import cached_property
from typing import cast
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.matrix import Matrix, rows_of
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.linalg.iterative.halo import Halo
from stwave_dolfinx.linalg.kernels import build, lanes

# Fewer entries of a matrix are not worth compiling the kernel.
_LEAST_ENTRIES = 20_000


def of_all_shots(dofs: NDArray, shots: int) -> NDArray:
    """The entries of a batch's vector that belong to some dofs."""
    return (shots * dofs[:, None] + np.arange(shots)).ravel()


def repeated(change: Variation, shots: int) -> Variation:
    """The change of a batch's rows, if each shot's is this one."""
    if shots == 1:
        return change
    return change.mapped(
        lambda x: np.repeat(x, shots, axis=1), lambda w: w.reshape(len(w), -1, shots).sum(axis=2)
    )


class _LocalRows:
    """This rank's rows of a matrix. The columns that other ranks own come last. Collective."""

    def __init__(self, matrix: Matrix) -> None:
        rows, (first, end) = rows_of(matrix.petsc), matrix.petsc.getOwnershipRangeColumn()
        columns, self._halo = (rows.indices - first).astype(np.int32), None
        is_remote = (columns < 0) | (columns >= end - first)
        wanted, places = np.unique(rows.indices[is_remote], return_inverse=True)
        columns[is_remote] = end - first + places
        if matrix.comm.size > 1:
            self._halo = Halo(matrix, wanted)
        values = np.ascontiguousarray(rows.data.real if matrix.is_real else rows.data)
        self._csr = rows.indptr.astype(np.int64), columns, values
        self._shape = rows.shape[0], end - first + len(wanted)
        is_large = matrix.is_real and matrix.petsc.getInfo()["nz_used"] >= _LEAST_ENTRIES
        self._kernels = build.load(matrix.comm, "batch") if is_large else None

    def multiply(self, x: NDArray, out: NDArray) -> None:
        """For contiguous arrays (dofs, shots) of one type."""
        if self._halo:
            remote = np.empty((self._halo.size, x.shape[1]), x.dtype)
            self._halo.fetch(x.view(float), remote.view(float))
            x = np.vstack([x, remote])
        if self._kernels is None:
            out[:] = sparse.csr_array(self._csr[::-1], self._shape) @ x
            return
        x, out = x.view(float), out.view(float)
        self._kernels.multiply(len(out), *self._csr, x.shape[1], x, out)


_local_rows: WeakKeyDictionary[Matrix, _LocalRows] = WeakKeyDictionary()


class BatchMatrix:
    """K ⊗ I, which stands in for a `Matrix` K on the vectors of a batch. All is collective."""

    def __init__(self, single: Matrix, shots: int) -> None:
        self._single, self._shots = single, shots
        self.comm: MPI.Comm = single.comm

    @cached_property
    def diagonal(self) -> NDArray:
        return np.repeat(self._single.diagonal, self._shots)

    def empty_rows(self) -> NDArray[np.bool_]:
        return np.repeat(self._single.empty_rows(), self._shots)

    def columns(self, chosen: NDArray, square: bool = False) -> "BatchMatrix":
        part = self._single.columns(chosen[:: self._shots] // self._shots, square)
        return BatchMatrix(part, self._shots)

    def __matmul__(self, x: NDArray) -> NDArray:
        return self.apply(x)

    def apply(self, x: NDArray, transposed: bool = False) -> NDArray:
        return self.apply_to_each(x[None], transposed)[0]

    def apply_to_each(self, vectors: NDArray, transposed: bool = False) -> NDArray:
        matrix, shots = self._single.transpose if transposed else self._single, self._shots
        if matrix not in _local_rows:
            _local_rows[matrix] = _LocalRows(matrix)
        dtype = np.result_type(vectors, float if matrix.is_real else complex)
        products = lanes.empty((len(vectors), len(matrix.row_sums), shots), dtype)
        for x, out in zip(vectors, products, strict=True):
            _local_rows[matrix].multiply(np.ascontiguousarray(x, dtype).reshape(-1, shots), out)
        return products.reshape(len(vectors), len(matrix.row_sums) * shots)


def for_shots(matrix: Matrix, shots: int) -> Matrix:
    """The matrix for the vectors of so many shots."""
    return matrix if shots == 1 else cast(Matrix, BatchMatrix(matrix, shots))
