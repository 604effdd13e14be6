"""The family of matrices Σ g_k(s) K_k, such as M + s C + s² A, for the shifts s of a slab."""

import math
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
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import Matrix, entries_of
from stwave_dolfinx.linalg.kernels import lanes
from stwave_dolfinx.linalg.matrix_free.operator import CellOperator
from stwave_dolfinx.linalg.products.side_by_side import multiply

_DOFS_AT_ONCE = 4096  # whose temporaries stay in the cache
_SAFE_RANGE = 1e100  # for the largest of some numbers that are squared


@dataclass(frozen=True)
class Power:
    """The function g(s) = s^exponent."""

    exponent: int

    def __call__(self, shift: NDArray) -> NDArray:
        return np.linalg.matrix_power(shift, self.exponent)


def at_shift(function: Callable[[NDArray], NDArray], shift: complex) -> complex:
    """The value g(shift) of a term's function at a single shift."""
    return function(np.array([[shift]])).item()


def dof_norms(values: NDArray) -> NDArray:
    """The Euclidean norm of each column of an array (vectors, dofs), safe from overflow."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", values, values.conj()).real)
    if 1 / _SAFE_RANGE < norms.max(initial=0.0) < _SAFE_RANGE or not values.any():
        return norms
    return np.hypot.reduce(abs(values), axis=0)


class Term(NamedTuple):
    """A matrix K and its function g of the shift.

    g has real coefficients, and takes a square matrix: a slab's h a, or one shift as 1 × 1.
    """

    matrix: LinearMap
    function: Callable[[NDArray], NDArray]


class EdgeFunctions(NamedTuple):
    """Functions in a space of edge elements, as the columns of matrices.

    Each matrix is given by this rank's rows, and the number of columns that this rank owns.

    Attributes:
        gradient: The gradient of each potential.
        whitney: The edge elements of degree 1.
        is_replaced: The mask of the owned dofs that are not needed beside these, to span the space.
    """

    gradient: tuple[sparse.csr_array, int]
    whitney: tuple[sparse.csr_array, int]
    is_replaced: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Operator:
    """Σ g_k(s) K_k on the free dofs. Its methods are collective.

    Vectors hold all owned dofs. The constrained ones are zero in right-hand sides and solutions.

    Attributes:
        terms: The pairs of K_k and g_k. The first one, usually the mass, has the function 1.
        free: Which owned dofs are not constrained.
        fields: The mask (fields, owned dofs). The dofs of one field have the same units.
        positions: A point for each dof, as the array (owned dofs, axes). It guides the order of
            elimination.
        dimension: The topological dimension of the mesh.
        near_nullspace: Makes the array (vectors, owned dofs) that multigrid must keep.
        linear_interpolation: Makes this rank's rows of the interpolation from the elements of
            degree 1, and counts the columns that this rank owns.
        edge_functions: Makes the functions in which edge elements are smoothed.

    Each of the last three is None where it does not apply.
    """

    terms: tuple[Term, ...]
    free: NDArray[np.bool_]
    fields: NDArray[np.bool_]
    positions: NDArray
    dimension: int
    near_nullspace: Callable[[], NDArray] | None = None
    linear_interpolation: Callable[[], tuple[sparse.csr_array, int]] | None = None
    edge_functions: Callable[[], EdgeFunctions] | None = None

    @property
    def matrices(self) -> list[LinearMap]:
        """The K_k of each term."""
        return [term.matrix for term in self.terms]

    @property
    def entries(self) -> list[Matrix]:
        """The K_k with their entries, for which only the methods of this package may ask."""
        return [entries_of(term.matrix) for term in self.terms]

    @property
    def stored(self) -> list[Matrix | CellOperator]:
        """The K_k as they are stored, with or without entries. Nothing is assembled for it."""
        return [K if isinstance(K, CellOperator) else entries_of(K) for K in self.matrices]

    @property
    def is_matrix_free(self) -> bool:
        """Whether some K_k has not been assembled."""
        return any(isinstance(K, CellOperator) and K.matrix is None for K in self.matrices)

    @property
    def block_size(self) -> int:
        """The number of components at each node."""
        return self.stored[0].block_size

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the matrices."""
        return self.terms[0].matrix.comm

    @cached_property
    def size(self) -> int:
        """The number of free dofs on all ranks."""
        return int(reduce(self.comm, np.count_nonzero(self.free)))

    @cached_property
    def _constrained(self) -> NDArray:
        """The indices of the owned dofs that are not free."""
        return np.flatnonzero(~self.free)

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
        """Whether any rank has a free dof with a zero on the diagonal of the first term."""
        return any_rank(self.comm, self.without_pivot.any())

    @cached_property
    def separators(self) -> NDArray:
        """About the free dofs that the middle plane of each axis cuts, from the fewest up.

        There is one for each dimension of the mesh, unless a plane cuts none.
        """
        comm = self.comm
        counts = []
        rng = np.random.default_rng(comm.rank)
        largest = max(self.stored, key=lambda matrix: matrix.nonzeros)
        for x in self.positions.T:
            middle = reduce(comm, x[self.free].sum()) / max(self.size, 1)
            low = reduce(comm, x[self.free].min(initial=np.inf), MPI.MIN)
            is_beyond = self.free & (x > middle)
            reaches_beyond = largest @ (is_beyond * rng.uniform(1, 2, len(x))) != 0
            is_cut = self.free & ~is_beyond & reaches_beyond
            # A periodic side is cut too, but adds less to the later cuts.
            is_side = x < (low + middle) / 2
            counts.append(reduce(comm, is_cut.sum() - 2 / 3 * (is_cut & is_side).sum()))
        return np.sort(np.array([count for count in counts if count], float))[: self.dimension]

    @property
    def is_symmetric(self) -> bool:
        """Whether each matrix equals its transpose."""
        return all(matrix.is_symmetric for matrix in self.matrices)

    def of_matrix(self, matrix: LinearMap, free: NDArray[np.bool_]) -> "Operator":
        """The operator of a single matrix on the same dofs, of which `free` are not constrained."""
        return replace(self, terms=(Term(matrix, Power(0)),), free=free, edge_functions=None)

    def weights(self, shift: complex) -> list[complex]:
        """The weight g_k(shift) of each term."""
        return [at_shift(term.function, shift) for term in self.terms]

    def diagonal(self, shift: complex) -> NDArray:
        """The owned diagonal entries at a shift."""
        pairs = zip(self.weights(shift), self.matrices, strict=True)
        return np.sum([weight * matrix.diagonal for weight, matrix in pairs], axis=0)

    def apply(self, weights: Sequence[complex], x: NDArray, transposed: bool = False) -> NDArray:
        """The product Σ weights[k] K_k x, or that with each K_kᵀ, on the free rows."""
        pairs = zip(weights, self.matrices, strict=True)
        return self.free * sum(weight * matrix.apply(x, transposed) for weight, matrix in pairs)

    def apply_stages(self, shift: NDArray, x: NDArray, transposed: bool = False) -> NDArray:
        """The product Σ g_k(shift) ⊗ K_k x on the free dofs.

        Args:
            shift: The array (stages, stages).
            x: The array (stages, owned dofs).
            transposed: Whether to take each K_kᵀ. It does not transpose `shift`.
        """
        products = self.products(x, transposed)
        dtype = np.result_type(x, shift, float if self.is_real else complex)
        total = self.terms[0].function(shift).astype(dtype) @ next(products)
        for (_, g), product in zip(self.terms[1:], products, strict=True):
            weights = g(shift)
            for first in range(0, x.shape[1], _DOFS_AT_ONCE):
                dofs = slice(first, first + _DOFS_AT_ONCE)
                total[:, dofs] += weights @ product[:, dofs]
        total[:, self._constrained] = 0
        return total

    def products(self, x: NDArray, transposed: bool = False) -> Iterator[NDArray]:
        """Yield each K_k, or K_kᵀ, times the free dofs of the array x (vectors, owned dofs).

        Each product has the shape of x, and is valid only until the next one is made.
        """
        is_plain = self.is_real and (self.is_symmetric or not transposed)
        if not is_plain:
            x = self.free * x
            yield from (K.apply_to_each(x, transposed) for K in self.matrices)
            return
        shape = len(self.free), 4 * math.ceil(len(x) / 4)  # whole registers
        columns = lanes.empty(shape, x.dtype)
        product = lanes.empty(shape, x.dtype)
        np.matmul(x.T, np.eye(len(x), shape[1]), out=columns)  # BLAS transposes faster than NumPy
        columns[self._constrained] = 0
        for K in self.stored:
            if isinstance(K, CellOperator):
                K.multiply(columns, product)
            else:
                multiply(K, columns, product)
            yield product[:, : len(x)].T

    def field_norms(self, values: NDArray, factors: NDArray | float = 1.0) -> NDArray:
        """The Euclidean norm of each field of one vector, or of an array (vectors, owned dofs).

        Args:
            factors: A factor for each dof, by which the values are multiplied first.
        """
        sizes = abs(factors * dof_norms(np.atleast_2d(values)))
        parts = [sizes] if len(self.fields) == 1 else [sizes[field] for field in self.fields]
        return np.array([norm(self.comm, part) for part in parts])

    def equals(self, other: "Operator") -> bool:
        """Whether its factorisations also serve another operator on the same communicator."""
        if [term.function for term in self.terms] != [term.function for term in other.terms]:
            return False
        if differ(self.comm, [self.free, self.fields], [other.free, other.fields]):
            return False
        return all(a.equals(b) for a, b in zip(self.stored, other.stored, strict=True))
