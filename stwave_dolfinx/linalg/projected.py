"""The small dense matrices that a projection on a few vectors gives. Each rank holds them whole."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from stwave_dolfinx._core.collective import on_first_rank


def shared_eigh(comm: MPI.Comm, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The rising eigenvalues and the eigenvectors of a small Hermitian matrix. Collective.

    All ranks get the very same result, even if their processors round differently.
    """
    return on_first_rank(comm, lambda: np.linalg.eigh(matrix))


class DenseSolver:
    """Solves with a small matrix, whose rows are scaled first. If it is singular, it gives zeros.

    Args:
        matrix: The square matrix, which is overwritten.
        factors: The factor of each row.
    """

    def __init__(self, matrix: NDArray, factors: NDArray) -> None:
        self._factors = factors
        self._is_singular = not matrix.size
        if matrix.size:
            matrix *= factors[:, None]
            factorise, self._solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
            self._lu, self._pivots, zero_pivot = factorise(matrix)
            self._is_singular = zero_pivot > 0

    def __call__(self, rhs: NDArray) -> NDArray[np.complex128]:
        """The solution for each row of an array (rows, size)."""
        if self._is_singular:
            return np.zeros(rhs.shape, complex)
        columns = np.ascontiguousarray((self._factors * rhs).T, complex).view(self._lu.dtype)
        solutions, _ = self._solve(self._lu, self._pivots, columns)
        return np.ascontiguousarray(solutions).view(complex).T
