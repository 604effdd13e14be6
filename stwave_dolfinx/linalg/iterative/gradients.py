"""Sweeps for edge elements, which also take a step along the gradient of each potential.

A curl does not see gradients, so single edges barely reduce their error. One sweep on Tᵀ K T, with
T = [I, G] for the discrete gradient G, is Hiptmair's smoother. That system is singular.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.csr import rows_where, selected_entries
from stwave_dolfinx._core.matrix import Matrix, entries_of
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.linalg.iterative.coarse import column_positions
from stwave_dolfinx.linalg.operator import Operator, Term


class WithGradients:
    """The matrix T = [I, G] of an operator on edge elements. All methods are collective.

    Each rank's columns of T are its own dofs, and then its own potentials.
    """

    def __init__(self, fine: Operator) -> None:
        assert fine.gradient is not None
        comm = fine.comm
        size = len(fine.free)
        G, count = fine.gradient()
        weights, positions = column_positions(fine, G, count)
        # A potential on a constrained side has no gradient among the free dofs.
        is_held = Matrix(abs(G), comm, count).apply(1.0 * ~fine.free, transposed=True) != 0
        self._free = np.append(fine.free, (weights > 0) & ~is_held)
        self._positions = np.vstack([fine.positions, positions])

        # For each rank, how many dofs and potentials it owns together with the ranks before it.
        dofs, potentials = np.cumsum(comm.allgather((size, count)), axis=0).T
        shape = size, dofs[-1] + potentials[-1]
        G = rows_where(G, fine.free)
        owners = np.searchsorted(potentials, G.indices, "right")
        rows = sparse.csr_array((G.data, G.indices + dofs[owners], G.indptr), shape)
        first = dofs[comm.rank] - size + potentials[comm.rank] - count
        rows += sparse.csr_array(
            (np.ones(size), first + np.arange(size), np.arange(size + 1)), shape
        )
        self._fine = fine
        self._T = Matrix(rows, comm, size + count)
        self._squares = Matrix(rows.power(2), comm, size + count)

    def operator(self) -> Operator:
        """The operator with Tᵀ K T in the place of each matrix K."""
        terms = tuple(Term(self._extended(entries_of(K)), g) for K, g in self._fine.terms)
        fields = np.ones((1, len(self._free)), bool)
        return Operator(terms, self._free, fields, self._positions, self._fine.dimension)

    def restricted(self, rhs: NDArray) -> NDArray:
        """The right-hand side Tᵀ b of the larger system, given that of the edges."""
        return self._free * self._T.apply(rhs, transposed=True)

    def summed(self, solution: NDArray) -> NDArray:
        """The solution T y on the edges, given the solution y of the larger system."""
        return self._T @ solution

    def _extended(self, K: Matrix) -> Matrix:
        """The matrix Tᵀ K T, without the entries that are only rounding."""
        comm = K.comm
        size = len(self._free)
        KT = _without_rounding(K.times(self._T).real, K.row_sums)
        rows = self._T.times(Matrix(KT, comm, size), transposed=True).real
        sizes = self._squares.apply(K.row_sums, transposed=True)
        matrix = Matrix(_without_rounding(rows, sizes), comm)
        matrix.is_symmetric = True
        return matrix


def _without_rounding(rows: sparse.csr_array, sizes: NDArray) -> sparse.csr_array:
    """Drop what rounding leaves of the curl of a gradient, given the size of each row's terms."""
    return selected_entries(
        rows, abs(rows.data) > np.repeat(rounding_of(sizes), np.diff(rows.indptr))
    )
