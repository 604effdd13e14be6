"""The entries of an operator's matrices on its free dofs, as sparse rows with global columns."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import entries_of
from stwave_dolfinx.linalg.operator import Operator

_ENTRIES_AT_ONCE = 300_000  # of a Kronecker product, so that SciPy's temporaries stay in the cache


def free_rows(operator: Operator, matrix: LinearMap) -> sparse.csr_array:
    """This rank's rows of a matrix, without the operator's constrained rows and columns.

    Collective.
    """
    rows = entries_of(matrix).rows(mask=operator.free)
    rows.eliminate_zeros()
    return rows


def identity_rows(operator: Operator) -> sparse.csr_array:
    """This rank's rows of the identity on the constrained dofs, which completes `free_rows`."""
    matrix = operator.entries[0].petsc
    diagonal = (~operator.free).astype(float)
    shape = len(diagonal), matrix.size[1]
    columns = np.arange(*matrix.owner_range, dtype=np.min_scalar_type(-shape[1] - 1))
    offsets = np.arange(len(diagonal) + 1, dtype=columns.dtype)
    rows = sparse.csr_array((diagonal, columns, offsets), shape)
    rows.eliminate_zeros()
    return rows


def kronecker_rows(
    operator: Operator, terms: Iterable[tuple[LinearMap, NDArray | sparse.csr_array]], size: int
) -> sparse.csr_array:
    """This rank's rows of Σ K ⊗ T, with the identity on the operator's constrained dofs.

    PETSc's own Kronecker product is serial. With time as the fast index, each rank's rows are the
    products of its own rows of K with T. Collective.

    Args:
        terms: Each matrix K in space, with its matrix T in time.
        size: The number of rows and of columns of each T.
    """
    pairs = [(identity_rows(operator), sparse.eye(size, format="coo"))]
    pairs += [(free_rows(operator, matrix), sparse.coo_array(factor)) for matrix, factor in terms]
    count = len(operator.free)
    entries = sum(rows.nnz * factor.nnz for rows, factor in pairs)
    step = max(count * _ENTRIES_AT_ONCE // max(entries, 1), 1)
    bands = []
    for first in range(0, max(count, 1), step):
        band, *others = (sparse.kron(K[first : first + step], T, format="csr") for K, T in pairs)
        bands.append(sum(others, band))
    return sparse.csr_array(sparse.vstack(bands, format="csr"))
