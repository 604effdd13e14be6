"""The prolongation P, which gives all dofs u = P û from a state vector û.

The state vector keeps the full size, with zeros on the dependent dofs.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import rank_bounds, reduce
from stwave_dolfinx._core.csr import product, selected_entries, used_columns
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.spaces.constraints.elimination import Terms, eliminated
from stwave_dolfinx.spaces.constraints.equations import Equation, Equations, shown

# Dirichlet values that are joined may differ by this fraction of their field's.
_SAME_VALUE = 1e-6


class Prolongation:
    """The matrix P of u = P û, and its products. Making one and all methods are collective.

    Args:
        size: The number of dofs that this rank owns.
        constraints: The equations of each constraint, by the name that messages call it.
        prescribed: The global dofs that have a Dirichlet value, of which each rank knows some.

    Attributes:
        dependent: The owned dofs that are sums of others.
        weights: The rows of P for those dofs.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, constraints: dict[str, Equations], prescribed: NDArray
    ) -> None:
        self._comm = comm
        self._bounds = rank_bounds(comm, size)  # of each rank's global dofs
        self._first, self._end = self._bounds[comm.rank : comm.rank + 2]
        joined = [dof for c in constraints.values() for row in c.rows for dof, _ in row.terms]
        held = np.concatenate(comm.allgather(np.intersect1d(prescribed, joined)))
        dependent, self._conditions = eliminated(constraints, set(held.tolist()))
        # The rows of P that are not the identity's, on all ranks.
        self._dependent = np.array(sorted(dependent), int)
        self._rows = _as_rows([dependent[dof] for dof in self._dependent], self._bounds[-1])
        owned = slice(*np.searchsorted(self._dependent, [self._first, self._end]))
        self.dependent = self._dependent[owned] - self._first
        self._own_rows = self._rows[owned]
        self.weights = Matrix(self._own_rows.copy(), comm, size)
        self._pattern = Matrix(abs(self._own_rows), comm, size)

    def equals(self, other: "Prolongation") -> bool:
        """Whether another prolongation on the same dofs is the same matrix."""
        has_other_dofs = differ(self._comm, [self.dependent], [other.dependent])
        return not has_other_dofs and self.weights.equals(other.weights)

    def values(self, vectors: NDArray) -> NDArray:
        """Multiply state vectors of shape (..., size) by P, which fills in the dependent dofs."""
        result = vectors.copy()
        for index in np.ndindex(vectors.shape[:-1]):
            result[index][self.dependent] = self.weights @ vectors[index]
        return result

    def transposed(self, vectors: NDArray) -> NDArray:
        """Multiply vectors of shape (..., size) by Pᵀ, without conjugation."""
        result = vectors.copy()
        result[..., self.dependent] = 0
        for index in np.ndindex(vectors.shape[:-1]):
            result[index] += self.weights.apply(vectors[index][self.dependent], transposed=True)
        return result

    def joined(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Extend a mask of owned dofs by all dofs that the constraints join to one of them."""
        followers = chosen[self.dependent].astype(float)
        result = chosen | (self._pattern.apply(followers, transposed=True) > 0)
        result[self.dependent] |= self._pattern @ result.astype(float) > 0
        return result

    def matrix(self, rows: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows of Pᴴ K P, from its rows of K. Both have the shape (size, all dofs).

        A dependent dof keeps only its diagonal entry, as a dof with a Dirichlet value would.
        """
        dependent = self.dependent
        diagonal = rows.diagonal(self._first)[dependent]
        kept, moved = _split_columns(rows, self._dependent, self._rows)
        leaders, weights = used_columns(self._own_rows)
        shares = product(weights.conj().T.tocsr(), kept[dependent] + moved[dependent]).tocoo()
        values, own, columns = self._sent(shares.data, leaders[shares.row], shares.col)
        received = sparse.csr_array((values, (own, columns)), rows.shape)
        for part in kept, moved:
            part.data[np.repeat(self._is_dependent(), np.diff(part.indptr))] = 0
        on_diagonal = sparse.csr_array((diagonal, (dependent, dependent + self._first)), rows.shape)
        return kept + (moved + received + on_diagonal)

    def loads(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Multiply each load vector by Pᴴ. They are the rows of a sparse array (loads, size)."""
        shares = product(rows[:, self.dependent], self._own_rows.conj()).tocoo()
        values, own, loads = self._sent(shares.data, shares.col, shares.row)
        received = sparse.csr_array((values, (loads, own)), rows.shape)
        return selected_entries(rows, ~self._is_dependent()[rows.indices]) + received

    def least(self, positions: NDArray) -> NDArray:
        """Lower each dof's position (size, gdim) to the least of the dofs that depend on it."""
        follower, leader = self._own_rows.nonzero()
        sent = self._comm.allgather((leader, positions[self.dependent[follower]]))
        leader, others = map(np.concatenate, zip(*sent, strict=True))
        is_own = (self._first <= leader) & (leader < self._end)
        result = positions.copy()
        np.minimum.at(result, leader[is_own] - self._first, others[is_own])
        return result

    def interpolation(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Change an interpolation from the vertices so that the vertices obey the constraints.

        Args:
            rows: This rank's rows of the interpolation, of shape (size, all coarse dofs).
        """
        on_vertex = np.flatnonzero((np.diff(rows.indptr) == 1) & self.joined(self._is_dependent()))
        sent = self._comm.allgather((on_vertex + self._first, rows.indices[rows.indptr[on_vertex]]))
        dofs, vertices = map(np.concatenate, zip(*sent, strict=True))
        numbering = _as_rows([{vertex: 1.0} for vertex in vertices.tolist()], rows.shape[1])
        follows = np.isin(dofs, self._dependent)
        weights = self._rows[np.searchsorted(self._dependent, dofs[follows])].real
        _, leaders = _split_columns(weights, dofs, numbering)
        rows = selected_entries(rows, np.repeat(~self._is_dependent(), np.diff(rows.indptr)))
        kept, moved = _split_columns(rows, vertices[follows], leaders)
        return kept + moved

    @property
    def joins_prescribed(self) -> bool:
        """Whether some constraints join only dofs that have Dirichlet values."""
        return bool(self._conditions)

    def require_fit(self, values: NDArray, sizes: NDArray, when: str) -> None:
        """Raise unless the Dirichlet values obey the constraints that join only such values.

        Args:
            values: The values of the owned dofs, (size,).
            sizes: For each owned dof, the magnitude of its field, (size,).
            when: The time or the frequency of the values, in the words of a message.
        """
        terms = [dict(equation.terms) for _, equation in self._conditions]
        rows = _as_rows(terms, self._bounds[-1])[:, self._first : self._end]
        gaps, scales = reduce(self._comm, [rows @ values, abs(rows) @ sizes])
        violated = np.flatnonzero(abs(gaps) > _SAME_VALUE * abs(scales))
        if violated.size:
            name, equation = self._conditions[violated[0]]
            raise _misfit(name, equation, abs(gaps[violated[0]]), when)

    def _is_dependent(self) -> NDArray[np.bool_]:
        """A mask of the dependent dofs among the owned ones, (size,)."""
        return np.bincount(self.dependent, minlength=self._end - self._first) > 0

    def _sent(self, values: NDArray, dofs: NDArray, others: NDArray) -> tuple[NDArray, ...]:
        """Send entries of a matrix to the ranks that own their dofs.

        Args:
            values, dofs, others: Each entry's value, its global dof, and its index along the
                matrix's other axis, (entries,).

        Returns:
            Those three arrays for the entries that this rank receives, with owned dofs.
        """
        arrays = values, dofs, others
        owners = np.searchsorted(self._bounds, dofs, "right") - 1
        parts = [[array[owners == rank] for array in arrays] for rank in range(self._comm.size)]
        values, dofs, others = map(np.concatenate, zip(*self._comm.alltoall(parts), strict=True))
        return values, dofs - self._first, others


def _as_rows(sums: list[Terms], size: int) -> sparse.csr_array:
    """Store weighted sums of dofs as the rows of a sparse array (sums, size)."""
    offsets = np.cumsum([0, *map(len, sums)])
    dofs = np.array([dof for terms in sums for dof in terms], int)
    weights = 1.0 * np.array([weight for terms in sums for weight in terms.values()])
    return sparse.csr_array((weights, dofs, offsets), (len(sums), size))


def _split_columns(
    rows: sparse.csr_array, columns: NDArray, substitutes: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Split a matrix for the substitution of some columns, each by a row of `substitutes`.

    Returns:
        The matrix with zeros in those columns, and the product of the columns with `substitutes`.
        Both have sorted columns.
    """
    is_moved = np.isin(rows.indices, columns)
    kept = selected_entries(rows, ~is_moved)
    kept.sort_indices()
    moved = selected_entries(rows, is_moved)
    order = np.argsort(columns)
    places = order[np.searchsorted(columns, moved.indices, sorter=order)]
    factors = sparse.csr_array((moved.data, places, moved.indptr), (rows.shape[0], len(columns)))
    return kept, product(factors, substitutes)


def _misfit(name: str, equation: Equation, gap: float, when: str) -> ValueError:
    """The error for Dirichlet values that miss an equation of a constraint by `gap`."""
    place = "" if equation.place is None else f" near {shown(equation.place)}"
    return ValueError(
        f"the Dirichlet values contradict {name}{place}: dofs that it joins differ by {gap:.3g} at "
        f"{when}. Give values that obey it, or give them on only one of the joined parts."
    )
