"""Arnoldi's method with Stewart's Krylov–Schur restart, on complex vectors in any build.

SLEPc has no complex vectors where PETSc is real, and cannot choose Ritz pairs by our rules.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, schur

from stwave_dolfinx._core.collective import norm, on_first_rank, reduce
from stwave_dolfinx._core.machine import require_memory
from stwave_dolfinx._core.rounding import EPSILON

# A vector of which less than this fraction is left beside the basis lies in its span.
_DEPENDENT = 1e-13
# Ritz values that differ and couple by less than this fraction are one multiple eigenvalue.
_MULTIPLE = 1e-9


class RitzPairs(NamedTuple):
    """The approximate eigenpairs that a basis holds.

    Attributes:
        values: The array (pairs,).
        combinations: The unit vectors, as combinations of the basis, (pairs, basis vectors).
        residuals: The norm of each residual, relative to its value, (pairs,).
    """

    values: NDArray
    combinations: NDArray
    residuals: NDArray


class Arnoldi:
    """An orthonormal basis V with S V = V H + v bᵀ, for an operator S. It is collective.

    Args:
        apply: The product of S with a complex array (size,).
        size: The length of this rank's part of a vector.

    Attributes:
        dimension: The length of a whole vector.
        steps: How often the basis has been extended.
    """

    def __init__(self, comm: MPI.Comm, apply: Callable[[NDArray], NDArray], size: int) -> None:
        self._comm = comm
        self._apply = apply
        self.dimension = int(reduce(comm, size))
        self.steps = 0
        self._random = np.random.default_rng(comm.rank)
        self._count = 0
        self._vectors = np.zeros((1, size), complex)  # V, then v, then spare rows
        self._projected = np.zeros((1, 0), complex)  # H, and then b
        self.start_anew()

    def __len__(self) -> int:
        return self._count

    @property
    def basis(self) -> NDArray:
        """The basis V, as an array (basis vectors, size)."""
        return self._vectors[: self._count]

    def extend(self, count: int) -> None:
        """Extend the basis to `count` vectors, or to the whole space if that is smaller."""
        count = min(count, self.dimension)
        if (missing := count + 1 - len(self._vectors)) > 0:
            size = (count + 1) * self._vectors[0].nbytes
            require_memory(self._comm, size, "The search for modes", "Ask for fewer at a time.")
            self._vectors = np.pad(self._vectors, ((0, missing), (0, 0)))
        self._projected = np.pad(self._projected, (0, count - self._count))
        while self._count < count:
            product = self._apply(self._vectors[self._count])
            self._count += 1
            self.steps += 1
            column = self._append(product)
            self._projected[: self._count + 1, self._count - 1] = column
            if not column[-1]:
                self.start_anew()

    def ritz_pairs(self) -> RitzPairs:
        """The Ritz pairs, in the order that `keep` refers to."""
        triangle, rotation = self._schur_form()
        values = triangle.diagonal()
        vectors = np.eye(len(values), dtype=complex)
        for row in reversed(range(len(values) - 1)):
            later = slice(row + 1, None)
            couplings = triangle[row, later] @ vectors[later, later]
            gaps = values[later] - values[row]
            is_copy = np.maximum(abs(gaps), abs(couplings)) <= _MULTIPLE * abs(values[later])
            gaps[gaps == 0] = EPSILON * abs(triangle).max()
            vectors[row, later] = np.where(is_copy, 0, couplings / gaps)
            vectors[:, later] /= np.maximum(abs(vectors[row, later]), 1)
        combinations = (rotation @ (vectors / np.linalg.norm(vectors, axis=0))).T
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals = abs(combinations @ self._projected[-1] / values)
        return RitzPairs(values, combinations, residuals)

    def keep(self, is_kept: NDArray[np.bool_]) -> None:
        """Cut the basis down to the span of some Ritz vectors."""
        triangle, rotation = lapack.ztrsen(is_kept, *self._schur_form(), job="N")[:2]
        count = int(is_kept.sum())
        rotation = rotation[:, :count]
        self._vectors[:count] = rotation.T @ self.basis
        self._vectors[count] = self._vectors[self._count]
        self._projected = np.vstack([triangle[:count, :count], self._projected[-1] @ rotation])
        self._count = count

    def start_anew(self) -> None:
        """Take the basis for an invariant one, and go on from a new random vector."""
        self._projected[self._count, : self._count] = 0
        if self._count == self.dimension:
            return
        x = self._random.normal(size=2 * self._vectors.shape[1]).view(complex)
        # Two products remove most of what the operator takes to zero.
        if not self._append(self._apply(self._apply(x)))[-1]:
            self._append(x)

    def _append(self, x: NDArray) -> NDArray:
        """Orthogonalise x against the basis, and make it the next vector v unless it vanishes.

        Returns:
            The coefficients of x in the basis and v. The last one is zero if it has vanished.
        """
        basis = self.basis
        column = np.zeros(len(basis) + 1, complex)
        whole = norm(self._comm, x)
        for _ in range(2):
            overlaps = reduce(self._comm, basis @ x.conj()).conj()
            x = x - overlaps @ basis
            column[:-1] += overlaps
        rest = norm(self._comm, x)
        if rest > _DEPENDENT * whole and len(basis) < self.dimension:
            self._vectors[len(basis)] = x / rest
            column[-1] = rest
        return column

    def _schur_form(self) -> tuple:
        """The upper triangle and the unitary matrix of the Schur decomposition of H."""
        # All ranks need the very same result, even if their processors round differently.
        return on_first_rank(self._comm, partial(schur, self._projected[:-1], output="complex"))
