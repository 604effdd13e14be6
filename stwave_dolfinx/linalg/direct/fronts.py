"""The analysis of a factorisation: an order by nested dissection, and its dense fronts."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.csr import row_reduce
from stwave_dolfinx.linalg.kernels.build import Kernels


def by_planes(kernels: Kernels, pattern: sparse.csr_array, positions: NDArray) -> NDArray:
    """An order of elimination that cuts the unknowns by planes, again and again.

    An unknown spans from its position to the furthest one of its neighbours. Those that a plane
    passes through then separate the rest. Any positions are right; good ones give less fill.

    Args:
        positions: The array (axes, unknowns).
    """
    boxes = np.empty((pattern.shape[0], len(positions), 2))
    for axis, low in enumerate(positions):
        high = row_reduce(np.maximum, low[pattern.indices], pattern.indptr)
        boxes[:, axis] = np.column_stack([low, np.maximum(low, high)])
    order = np.arange(len(boxes), dtype=np.int32)
    kernels.dissect(len(order), order, len(positions), boxes)
    return order


def with_late_zero_pivots(order: NDArray, pattern: sparse.csr_array, is_zero: NDArray) -> NDArray:
    """Move each unknown without a diagonal entry behind the unknowns that give it a pivot."""
    if not is_zero.any():
        return order
    steps = np.argsort(order)
    latest = row_reduce(np.maximum, (steps * ~is_zero)[pattern.indices], pattern.indptr)
    return np.argsort(np.where(is_zero, np.maximum(steps, latest + 0.5), steps)).astype(np.int32)


class Fronts:
    """The plan of a factorisation, which serves all matrices of one symmetric pattern.

    Attributes:
        order, steps: The unknown of each step of the elimination, and the step of each unknown.
        inner, outer: For each front, how many steps it takes and how many later ones it updates.
        largest: The number of rows of the largest front.
        entries: The number of values in the factor.
        stack_size: The most values that wait at one time, in updates for their parent fronts.
    """

    def __init__(self, kernels: Kernels, pattern: sparse.csr_array, order: NDArray) -> None:
        n = len(order)
        self._csr = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
        parents, counts, places, is_first = np.empty((4, n), np.int32)

        def ordered_pattern(order: NDArray) -> Any:
            """Adopt an order, and give the `Pattern` of analysis.h with it."""
            self.order = order
            self.steps = np.empty_like(order)
            self.steps[order] = np.arange(n)
            return kernels.structure("Pattern", n, *self._csr, self.order, self.steps)

        kernels.elimination_tree(ordered_pattern(order), parents, counts, np.empty(n, np.int32))
        # In postorder, the updates that wait for their parent form a stack.
        kernels.postorder(n, parents, places, np.zeros(n + 1, np.int32))
        former = np.argsort(places)
        parents = np.append(places, np.int32(n))[parents[former]]
        counts = counts[former]

        kernels.mark_fronts(n, parents, counts, is_first)
        self._firsts = np.append(np.flatnonzero(is_first), n).astype(np.int32)
        lasts = self._firsts[1:] - 1
        front_of = np.cumsum(np.append(is_first, 1), dtype=np.int32) - 1
        self.inner = np.diff(self._firsts).astype(int)
        self.outer = counts[lasts].astype(int)
        parent_fronts = front_of[parents[lasts]]
        count = len(lasts)
        self._children = np.bincount(parent_fronts)[:count].astype(np.int32)

        self._row_offsets = np.append(0, np.cumsum(self.outer))
        self._rows = np.empty(self._row_offsets[-1], np.int32)
        ends = self._row_offsets.copy()
        work = np.full(count, -1, np.int32)
        final = ordered_pattern(order[former])
        kernels.list_rows(final, front_of, parent_fronts, ends, self._rows, work)

        self.largest = int((self.inner + self.outer).max())
        updates = _triangle(self.outer)
        taken = np.bincount(parent_fronts, updates)[:count]
        self.stack_size = int(np.cumsum(updates - taken).max())
        self.entries = int((_triangle(self.inner + self.outer) - updates).sum())

    @cached_property
    def unknowns(self) -> NDArray:
        """The unknowns of each front in turn, padded as `solve_batch` of frontal.h takes them."""
        places = np.repeat(self._row_offsets[:-1], self.inner)
        return np.pad(np.insert(self.order[self._rows], places, self.order), 64).astype(np.int32)

    def structure(self, kernels: Kernels) -> Any:
        """The plan of the factorisation as the C structure `Fronts` of frontal.h."""
        lists = self._firsts, self._children, self._rows, self._row_offsets
        return kernels.structure(
            "Fronts", len(self.inner), *lists, self.order, self.steps, *self._csr
        )


def _triangle(size: NDArray) -> NDArray:
    """The number of entries in a dense triangle with so many rows."""
    return size * (size + 1) // 2
