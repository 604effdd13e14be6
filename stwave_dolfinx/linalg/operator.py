"""The family of matrices Σ g_k(s) K_k, such as M + s C + s² A, for the shifts s of a slab."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import any_rank, norm, reduce
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.kernels import lanes
from stwave_dolfinx.linalg.products.side_by_side import multiply


@dataclass(frozen=True)
class Power:
    """The function g(s) = s^exponent."""

    exponent: int

    def __call__(self, shift: NDArray) -> NDArray:
        return np.linalg.matrix_power(shift, self.exponent)


def at_shift(function: Callable[[NDArray], NDArray], shift: complex) -> complex:
    """The function of a term at a single shift."""
    return function(np.array([[shift]])).item()


class Term(NamedTuple):
    """A matrix K and its function g of the shift.

    g has real coefficients, and takes a square matrix: a slab's h a, or one shift as 1 × 1.
    """

    matrix: Matrix
    function: Callable[[NDArray], NDArray]


@dataclass(frozen=True, eq=False)
class Operator:
    """Σ g_k(s) K_k on the free dofs. Its methods are collective.

    Vectors hold all owned dofs. The constrained ones are zero in right-hand sides and solutions.

    Attributes:
        terms: The first one has the function 1.
        free: Which owned dofs are not constrained.
        fields: One row for each set of dofs with the same units.
        positions: A point for each dof, which guides the order of elimination.
        dimension: The topological dimension of the mesh.
        near_nullspace: Makes the vectors that multigrid must keep; None where it does not apply.
        linear_interpolation: Makes this rank's rows of the interpolation from the elements of
            degree 1, and counts the columns that it owns; None where it does not apply.
        gradient: The same for the gradients of the potentials of edge elements.
    """

    terms: tuple[Term, ...]
    free: NDArray[np.bool_]
    fields: NDArray[np.bool_]
    positions: NDArray
    dimension: int
    near_nullspace: Callable[[], NDArray] | None = None
    linear_interpolation: Callable[[], tuple[sparse.csr_array, int]] | None = None
    gradient: Callable[[], tuple[sparse.csr_array, int]] | None = None

    @property
    def matrices(self) -> list[Matrix]:
        """The matrix of each term."""
        return [term.matrix for term in self.terms]

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the matrices."""
        return self.terms[0].matrix.comm

    @cached_property
    def size(self) -> int:
        """The number of free dofs on all ranks."""
        return int(reduce(self.comm, np.count_nonzero(self.free)))

    @cached_property
    def is_real(self) -> bool:
        """Whether all entries are real."""
        return all(matrix.is_real for matrix in self.matrices)

    @cached_property
    def without_pivot(self) -> NDArray[np.bool_]:
        """The free dofs with a zero on the diagonal of the first term, which is the mass."""
        return self.free & (self.matrices[0].diagonal == 0)

    @cached_property
    def lacks_pivots(self) -> bool:
        """Whether any rank has such a dof."""
        return any_rank(self.comm, self.without_pivot.any())

    @cached_property
    def separator(self) -> float:
        """About the fewest free dofs that a plane through the middle has to cut."""
        comm, counts, rng = self.comm, [], np.random.default_rng(self.comm.rank)
        largest = max(self.matrices, key=lambda matrix: matrix.nonzeros)
        for x in self.positions.T:
            middle = reduce(comm, x[self.free].sum()) / max(self.size, 1)
            low = reduce(comm, x[self.free].min(initial=np.inf), MPI.MIN)
            is_beyond = self.free & (x > middle)
            reaches_beyond = largest @ (is_beyond * rng.uniform(1, 2, len(x))) != 0
            is_cut = self.free & ~is_beyond & reaches_beyond
            # A periodic side is cut too, but adds less to the later cuts.
            is_side = x < (low + middle) / 2
            counts.append(reduce(comm, is_cut.sum() - 2 / 3 * (is_cut & is_side).sum()))
        return float(min(filter(None, counts), default=0))

    @property
    def is_symmetric(self) -> bool:
        """Whether each matrix equals its transpose."""
        return all(matrix.is_symmetric for matrix in self.matrices)

    def of_matrix(self, matrix: Matrix, free: NDArray[np.bool_]) -> "Operator":
        """The operator of a single matrix on the same dofs."""
        return replace(self, terms=(Term(matrix, Power(0)),), free=free, gradient=None)

    def weights(self, shift: complex) -> list[complex]:
        """g_k(shift) for each term."""
        return [at_shift(term.function, shift) for term in self.terms]

    def diagonal(self, shift: complex) -> NDArray:
        """The owned diagonal entries at a shift."""
        pairs = zip(self.weights(shift), self.matrices, strict=True)
        return np.sum([weight * matrix.diagonal for weight, matrix in pairs], axis=0)

    def apply(self, weights: Sequence[complex], x: NDArray, transposed: bool = False) -> NDArray:
        """Σ weights[k] K_k x, on the free rows."""
        pairs = zip(weights, self.matrices, strict=True)
        return self.free * sum(weight * matrix.apply(x, transposed) for weight, matrix in pairs)

    def apply_stages(self, shift: NDArray, x: NDArray, transposed: bool = False) -> NDArray:
        """Σ g_k(shift) ⊗ K_k, or K_kᵀ, times x, which has one row per stage, on the free dofs."""
        total = np.zeros(x.shape, np.result_type(x, shift, float if self.is_real else complex))
        for (_, g), product in zip(self.terms, self.products(x, transposed), strict=True):
            total += g(shift) @ product
        total *= self.free
        return total

    def products(self, x: NDArray, transposed: bool = False) -> Iterator[NDArray]:
        """Each matrix times the rows of x on the free dofs. One product is valid until the next."""
        is_plain = self.is_real and (self.is_symmetric or not transposed)
        if not is_plain:
            x = self.free * x
            yield from (K.apply_to_each(x, transposed) for K in self.matrices)
            return
        shape = len(self.free), -(-len(x) // 4) * 4  # whole registers
        columns, product = lanes.zeros(shape, x.dtype), lanes.empty(shape, x.dtype)
        np.multiply(x.T, self.free[:, None], out=columns[:, : len(x)])
        for K in self.matrices:
            multiply(K, columns, product)
            yield product[:, : len(x)].T

    def field_norms(self, values: NDArray) -> NDArray:
        """The Euclidean norm of each field. The dofs are on the last axis."""
        parts = [values] if len(self.fields) == 1 else [values[..., field] for field in self.fields]
        return np.array([norm(self.comm, part) for part in parts])

    def free_rows(self, matrix: Matrix) -> sparse.csr_array:
        """This rank's rows of a matrix, with zeros in the constrained rows and columns."""
        rows = matrix.rows(mask=self.free)
        rows.eliminate_zeros()
        return rows

    def identity_rows(self) -> sparse.csr_array:
        """This rank's rows of the identity on the constrained dofs, which completes `free_rows`."""
        matrix = self.terms[0].matrix.petsc
        diagonal, shape = (~self.free).astype(float), (len(self.free), matrix.size[1])
        columns = np.arange(*matrix.owner_range, dtype=np.min_scalar_type(-shape[1] - 1))
        offsets = np.arange(len(diagonal) + 1, dtype=columns.dtype)
        rows = sparse.csr_array((diagonal, columns, offsets), shape)
        rows.eliminate_zeros()
        return rows

    def equals(self, other: "Operator") -> bool:
        """Whether the factorisations of one serve another on the same communicator."""
        if [term.function for term in self.terms] != [term.function for term in other.terms]:
            return False
        if differ(self.comm, [self.free, self.fields], [other.free, other.fields]):
            return False
        return all(a.equals(b) for a, b in zip(self.matrices, other.matrices, strict=True))
