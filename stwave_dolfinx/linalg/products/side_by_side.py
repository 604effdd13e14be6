"""The product of a matrix with several vectors that lie side by side, in one pass over it."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.matrix import IS_COMPLEX, Matrix
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.products.halo import Halo

# Fewer entries of a matrix are not worth compiling the kernel.
_LEAST_ENTRIES = 50_000


class _Plan:
    """One matrix in the form that `multiply` reads. Making one is collective.

    Attributes:
        own, csr: The block of the owned columns, for SciPy and for the kernel.
        halo: Fetches the entries of other ranks, if there are other ranks.
        rows, outside: The rows that have columns of other ranks, and their entries in those.
        kernels: None where SciPy multiplies.
    """

    def __init__(self, matrix: Matrix) -> None:
        own, outside = matrix.own, matrix.outside
        self.halo = None
        if matrix.comm.size > 1:
            wanted, columns = np.unique(outside.indices, return_inverse=True)
            self.halo = Halo(matrix.comm, own.shape[1], wanted)
            self.rows = np.flatnonzero(np.diff(outside.indptr))
            shape = outside.shape[0], len(wanted)
            compact = sparse.csr_array((outside.data, columns, outside.indptr), shape)[self.rows]
            self.outside = compact.real if matrix.is_real else compact
        values = np.ascontiguousarray(own.data.real) if IS_COMPLEX and matrix.is_real else own.data
        self.own = sparse.csr_array((values, own.indices, own.indptr), own.shape)
        is_worth_it = matrix.is_real and matrix.nonzeros >= _LEAST_ENTRIES
        self.kernels = build.load(matrix.comm, "batch") if is_worth_it else None
        if self.kernels:
            self.csr = own.indptr.astype(np.int64), own.indices.astype(np.int32, copy=False), values


_plans: WeakKeyDictionary[Matrix, _Plan] = WeakKeyDictionary()


def multiply(matrix: Matrix, x: NDArray, out: NDArray) -> None:
    """Set out = K x, for contiguous arrays (owned dofs, vectors) of one type. Collective."""
    if matrix not in _plans:
        _plans[matrix] = _Plan(matrix)
    plan = _plans[matrix]
    if plan.halo:
        remote = np.empty((plan.halo.size, x.shape[1]), x.dtype)
        plan.halo.fetch(x, remote)
    if plan.kernels is None:
        out[:] = plan.own @ x
    else:
        doubles_per_row = x.shape[1] * x.itemsize // 8
        plan.kernels.multiply(len(out), *plan.csr, doubles_per_row, x, out)
    if plan.halo:
        out[plan.rows] += plan.outside @ remote
