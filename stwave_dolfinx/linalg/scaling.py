"""A scaling of the dofs that frees pivoting, tolerances and checks from the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx._core.rounding import random_signs
from stwave_dolfinx.linalg.entries import free_rows
from stwave_dolfinx.linalg.operator import Operator

_BALANCING_ROUNDS = 20


class Scaling(NamedTuple):
    """Factors for the rows and the columns of a matrix K, as arrays (owned dofs,).

    diag(rows) K diag(columns) has pivots near 1, and no block far larger than that.
    """

    rows: NDArray
    columns: NDArray

    def transposed(self, transposed: bool = True) -> "Scaling":
        """The scaling of Kᵀ if `transposed` is true, and else this one."""
        return Scaling(self.columns, self.rows) if transposed else self


def scaling_of(operator: Operator, modulus: float) -> Scaling:
    """The scaling of the owned dofs, for shifts of this modulus. Collective."""
    scale = pivot_sizes(operator, modulus) ** -0.5
    if len(operator.fields) == 1 or operator.is_symmetric:
        return Scaling(scale, scale)
    # Each field's equation may carry any factor. Balance the blocks between fields, as Osborne's
    # method does for single entries, but leave those alone that are small in both directions.
    blocks = coupling_sizes(operator, modulus, Scaling(scale, scale))
    factors = np.ones(len(blocks))
    for _ in range(_BALANCING_ROUNDS):
        for field in range(len(blocks)):
            balanced = blocks * factors / factors[:, None]
            in_row, in_column = max(balanced[field].max(), 1), max(balanced[:, field].max(), 1)
            factors[field] *= np.sqrt(in_row / in_column)
    of_dofs = factors @ operator.fields
    return Scaling(scale / of_dofs, scale * of_dofs)


def coupling_sizes(operator: Operator, modulus: float, scaling: Scaling) -> NDArray:
    """Roughly the largest scaled entry in the rows of each field and the columns of each other.

    The result is an array (fields, fields) with a zero diagonal. Collective.
    """
    weights = operator.weights(modulus)
    fields = operator.fields & operator.free
    signs = random_signs(operator.comm, len(operator.free))
    products = [scaling.rows * operator.apply(weights, g * scaling.columns * signs) for g in fields]
    sizes = [[abs(product[f]).max(initial=0.0) for product in products] for f in fields]
    return reduce(operator.comm, sizes, MPI.MAX) * (1 - np.eye(len(fields)))


def pivot_sizes(operator: Operator, modulus: float) -> NDArray:
    """For each owned dof, the size of its pivot at shifts of this modulus. Collective.

    That is the diagonal where there is mass. A multiplier has no diagonal, so rows without mass
    also get what eliminating their neighbours would add, Σ_j |K_ij K_ji| / |K_jj|.
    """
    terms = list(zip(np.abs(operator.weights(modulus)), operator.matrices, strict=True))
    sizes = np.where(operator.free, sum(weight * abs(K.diagonal) for weight, K in terms), 1.0)
    if not operator.lacks_pivots:
        return sizes
    pending = operator.without_pivot  # the dofs that have no size yet
    first, *others = (weight * abs(free_rows(operator, K)) for weight, K in terms)
    rows = sum(others, first)
    squares = Matrix(rows.power(2), operator.comm)
    for _ in range(3):  # a multiplier may act on another one only
        inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=~pending)
        sizes += pending * np.sqrt(squares @ inverse) * np.sqrt(squares.apply(inverse, True))
        pending = sizes == 0
    row_sums = rows.sum(axis=1)
    return np.where(pending, np.where(row_sums > 0, row_sums, 1.0), sizes)


def mean_modulus(shifts: Sequence[complex]) -> float:
    """The geometric mean of the moduli of a slab's shifts."""
    return float(np.prod(np.abs(shifts) ** (1 / len(shifts))))
