"""What the scheme and the packages above it may ask of an operator in space, such as M, C or A.

None of it needs the entries of a matrix. Only the methods of `linalg` and the paper's Kronecker
matrix ask for those, through `entries_of`.
"""

from typing import Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray


class LinearMap(Protocol):
    """A distributed linear operator K. It acts on NumPy arrays of each rank's owned entries.

    All methods and properties are collective. Vectors may be complex, in a real build too.

    Attributes:
        comm: The ranks that share it.
        is_real: Whether it takes real vectors to real ones.
        is_symmetric: Whether it is known to equal its transpose, without conjugation, to rounding.
            Its maker sets this, since the test needs the units of the dofs.
    """

    comm: MPI.Comm
    is_real: bool
    is_symmetric: bool

    def apply(self, x: NDArray, transposed: bool = False) -> NDArray:
        """The product K x, or Kᵀ x without conjugation, as a new array (owned entries,)."""

    def __matmul__(self, x: NDArray) -> NDArray:
        """The product K x, as a new array (owned rows,)."""

    def apply_to_each(self, vectors: NDArray, transposed: bool = False) -> NDArray:
        """The products with the rows of an array (vectors, owned entries), in the same layout.

        This may be faster than one product after another.
        """

    @property
    def diagonal(self) -> NDArray:
        """The diagonal of a square K, as the array (owned rows,). It must not be changed."""

    @property
    def row_sums(self) -> NDArray:
        """The size Σ_j |K_ij| of each owned row, by which the rounding of a product is judged."""

    def empty_rows(self) -> NDArray[np.bool_]:
        """Which owned rows are zero."""

    def empty_columns(self) -> NDArray[np.bool_]:
        """Which owned columns are zero."""

    def columns(self, chosen: NDArray[np.integer], square: bool = False) -> "LinearMap":
        """The restriction of K to some of its columns.

        Args:
            chosen: The indices of those columns among this rank's own, in rising order.
            square: Whether to restrict the rows to the same indices.
        """

    def scaled(self, factor: float, plus: "LinearMap | None" = None) -> "LinearMap":
        """The operator factor · K + plus, for a square K. A `plus` of None stands for zero."""


def empty_columns_of(K: LinearMap, rows: int) -> NDArray[np.bool_]:
    """Which owned columns are zero, by a random product with the transpose. Collective.

    Args:
        rows: The number of owned rows.
    """
    probe = np.random.default_rng(K.comm.rank).uniform(-1, 1, rows)
    return K.apply(probe, transposed=True) == 0
