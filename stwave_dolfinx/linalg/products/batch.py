"""Products for a batch of shots. Its vectors have the entry dof * shots + shot."""

from functools import cached_property
from typing import cast

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.linalg.kernels import lanes
from stwave_dolfinx.linalg.products.side_by_side import multiply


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
        dtype = np.result_type(vectors, float if matrix.is_real else complex)
        products = lanes.empty((len(vectors), len(matrix.row_sums), shots), dtype)
        for x, out in zip(vectors, products, strict=True):
            multiply(matrix, np.ascontiguousarray(x, dtype).reshape(-1, shots), out)
        return products.reshape(len(vectors), len(matrix.row_sums) * shots)


def for_shots(matrix: Matrix, shots: int) -> Matrix:
    """The matrix for the vectors of so many shots."""
    return matrix if shots == 1 else cast(Matrix, BatchMatrix(matrix, shots))
