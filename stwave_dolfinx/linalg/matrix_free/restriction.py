"""Some columns of an operator without a matrix, applied on their own cells alone."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.linear_map import LinearMap, empty_columns_of
from stwave_dolfinx._core.matrix import Matrix

if TYPE_CHECKING:
    from stwave_dolfinx.linalg.matrix_free.operator import CellOperator


class _Link(NamedTuple):
    """Where some entries of a vector lie in another one.

    Attributes:
        size: The length of the first vector.
        entries, places: The indices of the shared entries, in the first and in the second vector.
    """

    size: int
    entries: NDArray | slice
    places: NDArray | slice

    @classmethod
    def of(cls, is_shared: NDArray[np.bool_], places: NDArray) -> "_Link":
        """The link for a mask of the first vector, given each entry's place in the second."""
        return cls(len(is_shared), _index(np.flatnonzero(is_shared)), _index(places[is_shared]))


def _index(indices: NDArray) -> NDArray | slice:
    """The indices, or a slice if they count up from zero, since NumPy copies that faster."""
    return slice(len(indices)) if np.array_equal(indices, np.arange(len(indices))) else indices


class Restriction:
    """The `LinearMap` of some columns of a `CellOperator`. All methods are collective.

    Its products visit only the cells that act on those columns, and only their dofs.

    Args:
        chosen: The owned dofs of the columns, in rising order.
        square: Whether it has only the same rows.
    """

    def __init__(self, whole: "CellOperator", chosen: NDArray, square: bool) -> None:
        self.comm = whole.comm
        self.is_real = whole.is_real
        self.is_symmetric = square and whole.is_symmetric
        self._whole = whole
        self._chosen = chosen
        self._square = square
        self._rows: NDArray | slice = chosen if square else slice(None)
        self._rest = None if whole.rest is None else whole.rest.columns(chosen, square)
        self._near, is_near = whole.around(chosen)
        places = np.cumsum(is_near) - 1
        self._of_columns = _Link.of(is_near[chosen], places[chosen])
        self._of_rows = self._of_columns if square else _Link.of(is_near, places)

    def assembled(self) -> Matrix:
        """The matrix of this operator."""
        return self._whole.assembled().columns(self._chosen, self._square)

    def apply_to_each(self, vectors: NDArray, transposed: bool = False) -> NDArray:
        """The products with the rows of an array (vectors, owned entries)."""
        source, target = self._of_columns, self._of_rows
        if transposed:
            source, target = target, source
        dtype = np.result_type(vectors, float)
        near = np.zeros((len(vectors), self._near.dofs.size), dtype)
        near[:, source.places] = vectors[:, source.entries]
        products = np.zeros((len(vectors), target.size), dtype)
        products[:, target.entries] = self._near.apply_to_each(near)[:, target.places]
        if self._rest is None:
            return products
        return products + self._rest.apply_to_each(vectors, transposed)

    def apply(self, x: NDArray, transposed: bool = False) -> NDArray:
        """The product with one vector."""
        return self.apply_to_each(x[None], transposed)[0]

    def __matmul__(self, x: NDArray) -> NDArray:
        return self.apply(x)

    @property
    def diagonal(self) -> NDArray:
        """The owned diagonal entries, if it is square."""
        return self._whole.diagonal[self._chosen]

    @property
    def row_sums(self) -> NDArray:
        """A bound on the sum of the magnitudes in each owned row."""
        return self._whole.row_sums[self._rows]

    def empty_rows(self) -> NDArray[np.bool_]:
        """Which owned rows are zero."""
        return self @ np.random.default_rng(self.comm.rank).uniform(1, 2, len(self._chosen)) == 0

    def empty_columns(self) -> NDArray[np.bool_]:
        """Which owned columns are zero."""
        return empty_columns_of(self, self._of_rows.size)

    def columns(self, chosen: NDArray[np.integer], square: bool = False) -> LinearMap:
        """The restriction to some of its columns, as a matrix."""
        return self.assembled().columns(chosen, square)

    def scaled(self, factor: float, plus: LinearMap | None = None) -> LinearMap:
        """The operator factor · K + plus, as a matrix."""
        return self.assembled().scaled(factor, plus)
