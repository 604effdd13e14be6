"""Rows that are combinations of a few others, formed in one pass over the memory."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.kernels import build, lanes

# Shorter rows, summed over all ranks, stay in the cache, where NumPy does as well.
_LONG = 200_000
_MOST_ROWS = 32  # of the kernel


class Combiner:
    """Computes `weights @ rows` for long rows. Making one is collective, and calling it is not.

    Args:
        size: The length of the rows, on all ranks together.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._kernels = build.load(comm, "batch") if size >= _LONG else None

    def __call__(
        self, weights: NDArray, rows: Sequence[NDArray] | NDArray, out: NDArray | None = None
    ) -> NDArray:
        """The combinations, as the array (combinations, length).

        Args:
            weights: The real array (combinations, rows).
            out: Receives the result. It may be the array of the rows.
        """
        kernels = self._kernels
        first = rows[0]
        is_plain = all(row.flags.c_contiguous and row.dtype == first.dtype for row in rows)
        if kernels is None or not is_plain or len(rows) > _MOST_ROWS:
            return np.matmul(weights, rows, out=out)
        if out is None:
            out = lanes.empty((len(weights), len(first)), first.dtype)
        results = [kernels.pointer(row) for row in out]
        arrays = [kernels.pointer(row) for row in rows]
        table = np.ascontiguousarray(weights, float)
        kernels.combine(first.nbytes // 8, len(out), results, table, len(rows), arrays)
        return out
