"""The lower triangle of an operator, in the form that the sweeps read."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from stwave_dolfinx._core.csr import PIECE, row_reduce, rows_where, selected_entries
from stwave_dolfinx.linalg.iterative.coarse import CoarseSpace
from stwave_dolfinx.linalg.iterative.parts import Part, parts_for
from stwave_dolfinx.linalg.operator import Operator, at_shift
from stwave_dolfinx.linalg.products.halo import Halo
from stwave_dolfinx.linalg.scaling import pivot_sizes

_EARLY, _INNER, _LATE = range(3)


class Triangle:
    """All that the rows of the free dofs need for a forward sweep. Making one is collective.

    Its columns are the earlier dofs of this rank, then the dofs of other ranks, then the coarse
    dofs, whose entries are those of K Z. The pivots are scaled to about 1 at one modulus.

    Args:
        real: The type of its values.
        shifts: If there are any, it serves only these, and the rows with many terms are summed for
            each. Otherwise it serves all shifts and all slab lengths.

    Attributes:
        dofs: The owned dofs in the order of the rows.
        late: The last rows, which alone have columns of other ranks.
        middle: The row at which a sweep pauses for the exchange with other ranks.
        ghosts, coarse_dofs: Where these two kinds of column lie.
        scale, diagonals: The factor of each row and column, and each term's scaled diagonal.
    """

    def __init__(
        self,
        operator: Operator,
        coarse: CoarseSpace | None,
        modulus: float,
        real: type,
        shifts: Sequence[complex] = (),
    ) -> None:
        matrices, free, size = operator.entries, operator.free, len(operator.free)
        self.comm, self.real, self._functions = operator.comm, real, [g for _, g in operator.terms]
        self._sizes = np.array([abs(weight) or 1 for weight in operator.weights(modulus)])
        # In the order of a k-d tree, the neighbours of a dof are mostly still in the cache.
        tree, turns = KDTree(operator.positions).indices, _turns(operator)
        self.dofs, is_late = tree[np.argsort(turns[tree], kind="stable")], turns == _LATE
        self.late = slice(size - np.count_nonzero(is_late), size)
        places = np.argsort(self.dofs).astype(np.int32)
        ghosts, further = _compact([rows_where(K.outside.real, free & is_late) for K in matrices])
        self.halo, self.ghosts = Halo(matrices[0], ghosts, places), slice(size, size + len(ghosts))
        self.coarse, self.coarse_dofs = coarse, slice(self.ghosts.stop, self.ghosts.stop)
        if coarse:
            used, couplings = _compact(coarse.couplings)
            coarse.couplings = []  # too large to keep
            self.coarse_halo = Halo(coarse.interpolation, used)
            self.coarse_dofs = slice(self.ghosts.stop, self.ghosts.stop + len(used))
            further = [
                sparse.hstack(pair, format="csr") for pair in zip(further, couplings, strict=True)
            ]

        self.scale = pivot_sizes(operator, modulus)[self.dofs] ** -0.5
        diagonals = np.array([matrix.diagonal.real * free for matrix in matrices])
        diagonals[0, ~free] = 1
        self.diagonals = self._sizes[:, None] * diagonals[:, self.dofs] * self.scale**2
        self.parts = self._parts(operator, places, further, shifts)

        # Any pause between the early and the late rows is right. Halfway, no rank waits long.
        work = sum((part.offsets for part in self.parts), np.zeros(size + 1))
        half = np.searchsorted(work, work[-1] / 2)
        self.middle = int(np.clip(half, np.count_nonzero(turns == _EARLY), self.late.start))

    def weights(self, shifts: Sequence[complex]) -> NDArray:
        """Those of the scaled terms, as the array (terms, shifts)."""
        table = [[at_shift(g, shift) for shift in shifts] for g in self._functions]
        return np.array(table) / self._sizes[:, None]

    def _parts(
        self,
        operator: Operator,
        places: NDArray,
        further: list[sparse.csr_array],
        shifts: Sequence[complex],
    ) -> list[Part]:
        """Those of the scaled terms, given their columns of ghosts and coarse dofs."""
        size, free, owned = len(places), operator.free, [K.own for K in operator.entries]
        scale = np.append(self.scale, np.ones(self.coarse_dofs.stop - size))
        self.halo.fetch(self.scale, scale[self.ghosts])
        pairs = zip(operator.entries, further, strict=True)
        counts = [np.diff(K.own.indptr) - (K.diagonal != 0) + np.diff(F.indptr) for K, F in pairs]
        weights = self.weights(shifts).astype(complex) if shifts else None
        parts = parts_for(np.array(counts)[:, self.dofs], self.real, weights)
        # Constrained columns go to the far right, and constrained rows to the top.
        numbers, limits = np.where(free, places, size).astype(np.int32), places * free

        def rows_of(term: int, run: slice) -> sparse.csr_array:
            rows = owned[term][dofs := self.dofs[run]].real
            rows.indices = numbers[rows.indices]
            rows = selected_entries(
                rows, rows.indices < np.repeat(limits[dofs], np.diff(rows.indptr))
            )
            rows.sort_indices()
            if further[term].shape[1]:
                rows = sparse.hstack([rows, further[term][dofs]], format="csr")
            rows.data *= np.repeat(self._sizes[term] * scale[run], np.diff(rows.indptr))
            rows.data *= scale[rows.indices]
            return rows

        count = 1 + max(rows.nnz for rows in owned) // PIECE
        edges = np.linspace(0, size, count + 1).astype(int)
        for run in map(slice, edges, edges[1:]):
            terms = [rows_of(term, run) for term in range(len(owned))]
            for part in parts:
                part.fill(run, terms)
        return parts


def _compact(blocks: list[sparse.csr_array]) -> tuple[NDArray, list[sparse.csr_array]]:
    """The columns that any block uses, and the blocks with only those."""
    used = np.unique(np.concatenate([rows.indices for rows in blocks]))
    return used, [
        sparse.csr_array(
            (rows.data, np.searchsorted(used, rows.indices).astype(np.int32), rows.indptr),
            (rows.shape[0], len(used)),
        ).sorted_indices()
        for rows in blocks
    ]


def _turns(operator: Operator) -> NDArray:
    """A dof is late if it has a neighbour on a lower rank, and else early if on a higher one."""
    has_lower, has_higher = np.zeros((2, len(operator.free)), bool)
    for matrix in operator.entries if operator.comm.size > 1 else ():
        rows, first = matrix.outside, matrix.petsc.owner_range[0]
        has_lower |= row_reduce(np.logical_or, rows.indices < first, rows.indptr)
        has_higher |= row_reduce(np.logical_or, rows.indices >= first, rows.indptr)
    # Constrained dofs count as late, since the sweeps let no other rank change those.
    return np.select([has_lower | ~operator.free, has_higher], [_LATE, _EARLY], _INNER)
