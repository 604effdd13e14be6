"""The product of a matrix with several vectors that lie side by side, in one pass over it."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.matrix import IS_COMPLEX, Matrix
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.products.halo import Halo

# Fewer entries of a matrix are not worth compiling the kernel.
_LEAST_ENTRIES = 100_000


class _Plan:
    """Making one is collective."""

    def __init__(self, matrix: Matrix) -> None:
        own, outside, self.halo = matrix.own, matrix.outside, None
        if matrix.comm.size > 1:
            wanted, columns = np.unique(outside.indices, return_inverse=True)
            self.halo, self.rows = Halo(matrix, wanted), np.flatnonzero(np.diff(outside.indptr))
            shape = outside.shape[0], len(wanted)
            compact = sparse.csr_array((outside.data, columns, outside.indptr), shape)[self.rows]
            self.outside = compact.real if matrix.is_real else compact
        values = np.ascontiguousarray(own.data.real) if IS_COMPLEX and matrix.is_real else own.data
        self.own = sparse.csr_array((values, own.indices, own.indptr), own.shape)
        self.csr = own.indptr.astype(np.int64), own.indices.astype(np.int32, copy=False), values
        is_worth_it = matrix.is_real and matrix.nonzeros >= _LEAST_ENTRIES
        self.kernels = build.load(matrix.comm, "batch") if is_worth_it else None


_plans: WeakKeyDictionary[Matrix, _Plan] = WeakKeyDictionary()


def multiply(matrix: Matrix, x: NDArray, out: NDArray) -> None:
    """For contiguous arrays (dofs, vectors) of one type. Collective."""
    if matrix not in _plans:
        _plans[matrix] = _Plan(matrix)
    plan = _plans[matrix]
    if plan.halo:
        plan.halo.fetch(x, remote := np.empty((plan.halo.size, x.shape[1]), x.dtype))
    if plan.kernels is None:
        out[:] = plan.own @ x
    else:
        plan.kernels.multiply(len(out), *plan.csr, x.shape[1] * x.itemsize // 8, x, out)
    if plan.halo:
        out[plan.rows] += plan.outside @ remote
