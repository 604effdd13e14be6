"""Products of dense arrays, of which one is large."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce


def inner_products(comm: MPI.Comm, left: NDArray, right: NDArray) -> NDArray:
    """The matrix of all xᴴ y, for the rows x of `left` and the rows y of `right`. Collective.

    Both are arrays (vectors, owned dofs). For a single vector `right`, the result is flat.
    """
    return reduce(comm, left.conj() @ right.T)


def times_large(x: NDArray, large: NDArray) -> NDArray:
    """The matrix product x · large. It reads `large` once, and makes no complex copy of it."""
    if np.isrealobj(x) or np.iscomplexobj(large):
        return x @ large
    parts = np.concatenate([x.real, x.imag]) @ large
    return parts[: len(x)] + 1j * parts[len(x) :]


def large_times(large: NDArray, x: NDArray) -> NDArray:
    """The product large · x with a matrix or a vector x. It makes no complex copy of `large`."""
    if np.isrealobj(x) or np.iscomplexobj(large):
        return large @ x
    columns = np.ascontiguousarray(x if x.ndim == 2 else x[:, None])
    return (large @ columns.view(float)).view(complex).reshape(len(large), *x.shape[1:])
