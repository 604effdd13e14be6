"""Terms of a triangle that share a sparsity pattern, and so are read in one loop."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.csr import common_pattern, places_in, rows_where
from stwave_dolfinx.linalg.kernels import lanes

# A row with more terms is read sooner as one complex row for each shift.
MOST_TERMS = 3
# Two terms share a pattern if the smaller one has this fraction of the other's entries.
_PAIRED = 0.25


class Part:
    """A `Part` of sweeps.h, which is filled a few rows at a time.

    Args:
        terms, rows: Those that it takes.
        room: No fewer than its entries. Memory that is not written costs nothing.
        weights: If its terms are summed, their weights for each lane.

    Attributes:
        weighted: The terms whose weights the kernels apply.
    """

    def __init__(
        self, terms: list[int], rows: NDArray, room: int, real: type, weights: NDArray | None = None
    ) -> None:
        self._terms, self._rows, self.weighted = terms, rows, terms if weights is None else []
        self._table = np.eye(len(terms)) if weights is None else weights[terms].view(float)
        self.offsets: NDArray = np.zeros(len(rows) + 1, np.int64)
        self.columns: NDArray = np.empty(room, np.int32)
        self.values = lanes.empty((room, self._table.shape[1]), real)

    def fill(self, run: slice, terms: list[sparse.csr_array]) -> None:
        """Take the next rows of all terms."""
        own, is_chosen = [terms[k] for k in self._terms], self._rows[run]
        own = own if is_chosen.all() else [rows_where(rows, is_chosen) for rows in own]
        pattern, first = common_pattern(own), self.offsets[run.start]
        values, entries = np.zeros((len(own), pattern.nnz)), slice(first, first + pattern.nnz)
        for row, term in zip(values, own, strict=True):
            row[places_in(pattern, term)] = term.data
        self.offsets[run.start : run.stop + 1] = first + pattern.indptr
        self.columns[entries], self.values[entries] = pattern.indices, values.T @ self._table


def parts_for(counts: NDArray, real: type, weights: NDArray | None) -> list[Part]:
    """Those that are to hold all terms.

    Args:
        counts: For each term and row, no fewer than its entries off the diagonal.
        weights: For each term and lane, if rows may be summed.
    """
    is_summed = (np.count_nonzero(counts, axis=0) > MOST_TERMS) & (weights is not None)
    parts, everything = [], list(range(len(counts)))
    if is_summed.any():
        parts.append(Part(everything, is_summed, counts.sum(where=is_summed), real, weights))
    sizes = counts.sum(axis=1, where=~is_summed)
    order = sorted((k for k in everything if sizes[k]), key=lambda k: sizes[k])
    while order:
        together = [order.pop()]
        if order and sizes[order[-1]] > _PAIRED * sizes[together[0]]:
            together.append(order.pop())
        parts.append(Part(together, ~is_summed, sizes[together].sum(), real))
    return parts
