"""An operator that applies its integrals over hexahedra without a matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.linear_map import LinearMap, empty_columns_of
from stwave_dolfinx._core.matrix import Matrix, entries_of
from stwave_dolfinx.linalg.kernels import lanes
from stwave_dolfinx.linalg.matrix_free.cell_dofs import CellDofs
from stwave_dolfinx.linalg.matrix_free.restriction import Restriction
from stwave_dolfinx.linalg.matrix_free.tensors import CellGroup, Tensor
from stwave_dolfinx.linalg.products.side_by_side import multiply

ROW = 2 * lanes.MOST_LANES  # the real vectors that one product takes


class Integral(NamedTuple):
    """The operator factor · Bᵀ D B."""

    factor: float
    tensor: Tensor


class CellOperator:
    """The `LinearMap` Pᵀ (Σ factor Bᵀ D B) P + rest. All methods are collective.

    Args:
        integrals: The same list on all ranks, each with its own cells.
        rest: A matrix for what is no integral over cells, or is diagonal.
        assemble: Makes the matrix of the whole, for the methods that need its entries.

    Attributes:
        matrix: The result of `assemble`, once it has been made. Products then take it too.
    """

    def __init__(
        self,
        dofs: CellDofs,
        integrals: list[Integral],
        rest: Matrix | None,
        assemble: Callable[[], Matrix],
    ) -> None:
        self.comm = dofs.comm
        self.dofs = dofs
        self.integrals = integrals
        self.rest = rest
        self.block_size = integrals[0].tensor.rule.components
        self.is_real = rest is None or rest.is_real
        self.is_symmetric = False
        self.matrix: Matrix | None = None
        self._assemble = assemble

    def assembled(self) -> Matrix:
        """The matrix of this operator, which is made once."""
        if self.matrix is None:
            self.matrix = self._assemble()
            self.matrix.is_symmetric = self.is_symmetric
        return self.matrix

    def multiply(self, x: NDArray, out: NDArray) -> None:
        """Set out = K x for a real K, and contiguous arrays (owned dofs, vectors)."""
        if self.matrix is not None:
            multiply(self.matrix, x, out)
            return
        if self.rest is None:
            out[:] = 0
        else:
            multiply(self.rest, x, out)
        self._add_products(x, out)

    def apply_to_each(self, vectors: NDArray, transposed: bool = False) -> NDArray:
        """The products with the rows of an array (vectors, owned dofs)."""
        if self.matrix is not None:
            return self.matrix.apply_to_each(vectors, transposed)
        x = np.ascontiguousarray(vectors.T, np.result_type(vectors, float))
        out = np.zeros_like(x)
        self._add_products(x, out)
        if self.rest is None:
            return np.ascontiguousarray(out.T)
        return self.rest.apply_to_each(vectors, transposed) + out.T

    def apply(self, x: NDArray, transposed: bool = False) -> NDArray:
        """The product with one vector."""
        return self.apply_to_each(x[None], transposed)[0]

    def __matmul__(self, x: NDArray) -> NDArray:
        return self.apply(x)

    def _add_products(self, x: NDArray, out: NDArray) -> None:
        """Add the integrals' product to `out`. Both are contiguous arrays (owned dofs, vectors)."""
        dofs = self.dofs
        x, out = x.view(float), out.view(float)
        if x.shape == (dofs.local_size, ROW) and dofs.is_plain:
            for group in self._groups:
                group.add_product(x, out)
            return
        for first in range(0, x.shape[1], ROW):
            columns = slice(first, first + ROW)
            count = x[:, columns].shape[1]
            source, target = (lanes.zeros((dofs.local_size, ROW)) for _ in range(2))
            source[: dofs.size, :count] = x[:, columns]
            dofs.spread(source)
            for group in self._groups:
                group.add_product(source, target)
            dofs.collect(target)
            out[:, columns] += target[: dofs.size, :count]
        if dofs.has_constraints:  # as in the matrix, a dependent dof keeps its diagonal entry
            out[dofs.dependent] += self.own_diagonal[dofs.dependent, None] * x[dofs.dependent]

    @cached_property
    def _groups(self) -> list[CellGroup]:
        """The groups of the integrals on the operator's own nodes."""
        return self.groups_on(self.dofs.nodes)

    def groups_on(self, nodes: NDArray) -> list[CellGroup]:
        """One group for each integral in double precision, given the array (cells, nodes³)."""
        groups = []
        for factor, tensor in self.integrals:
            kernels = tensor.rule.kernels(self.comm, np.float64)
            assert kernels is not None  # or else there would be a matrix
            term = tensor, factor, np.ones(lanes.MOST_LANES)
            groups.append(CellGroup(kernels, np.float64, tensor.cells, nodes, [term]))
        return groups

    @cached_property
    def own_diagonal(self) -> NDArray:
        """The diagonal of the integrals."""
        parts = [f * self.dofs.diagonal(D.cells, D.diagonals()) for f, D in self.integrals]
        return np.sum(parts, axis=0)

    @cached_property
    def diagonal(self) -> NDArray:
        """The owned diagonal entries. They lack what joins two dofs of one cell in a constraint."""
        return self.own_diagonal if self.rest is None else self.own_diagonal + self.rest.diagonal

    @cached_property
    def row_sums(self) -> NDArray:
        """A bound on the sum of the magnitudes in each owned row."""
        parts = [abs(f) * self.dofs.row_sums(D.cells, D.row_sums()) for f, D in self.integrals]
        return np.sum(parts, axis=0) + (0 if self.rest is None else self.rest.row_sums)

    @cached_property
    def nonzeros(self) -> int:
        """About the number of entries that its matrix has, on all ranks together."""
        cells = np.unique(np.concatenate([tensor.cells for _, tensor in self.integrals]))
        rule = self.integrals[0].tensor.rule
        nodes = len(rule.nodes)
        pairs = (nodes**2 - 1) ** 3  # along an axis, two cells share one pair of nodes
        if rule.is_collocated:  # only nodes in one plane are joined
            pairs = min(pairs, 3 * (nodes**2 - 1) ** 2 * (nodes - 1))
        return int(reduce(self.comm, len(cells))) * pairs * rule.components**2

    def empty_rows(self) -> NDArray[np.bool_]:
        """Which owned rows are zero."""
        return self.row_sums == 0

    def empty_columns(self) -> NDArray[np.bool_]:
        """Which owned columns are zero."""
        return empty_columns_of(self, self.dofs.size)

    def columns(self, chosen: NDArray[np.integer], square: bool = False) -> LinearMap:
        """The restriction to the columns that each rank chooses; if `square`, to those rows too."""
        if self.matrix is not None:
            return self.matrix.columns(chosen, square)
        return Restriction(self, chosen, square)

    def around(self, chosen: NDArray) -> tuple["CellOperator", NDArray[np.bool_]]:
        """The integrals over the cells that act on some owned dofs, on those cells' dofs alone.

        Returns:
            Their operator, which serves only for products, and which owned dofs it has.
        """
        is_near = self.dofs.cells_at(chosen, self.block_size)
        own = [tensor.cells[is_near[tensor.cells]] for _, tensor in self.integrals]
        cells = np.unique(np.concatenate(own))
        integrals = []
        for (factor, tensor), kept in zip(self.integrals, own, strict=True):
            values = tensor.values
            if len(kept) < len(tensor.cells):
                values = values[is_near[tensor.cells]]
            part = replace(tensor, cells=np.searchsorted(cells, kept), values=values)
            integrals.append(Integral(factor, part))
        dofs, is_kept = self.dofs.part(cells, self.block_size)
        return CellOperator(dofs, integrals, None, self._assemble), is_kept

    def scaled(self, factor: float, plus: LinearMap | None = None) -> "CellOperator":
        """The operator factor · K + plus. A `plus` of None stands for zero."""
        if plus is None and factor == 1:
            return self
        integrals = [Integral(factor * own, tensor) for own, tensor in self.integrals]
        other = plus
        if isinstance(plus, CellOperator):
            integrals += plus.integrals
            other = plus.rest
        rest = None if other is None else entries_of(other)
        if self.rest is not None:
            rest = self.rest.scaled(factor, rest)

        def assemble() -> Matrix:
            return self.assembled().scaled(factor, None if plus is None else entries_of(plus))

        result = CellOperator(self.dofs, integrals, rest, assemble)
        result.is_symmetric = self.is_symmetric and (plus is None or plus.is_symmetric)
        return result

    def equals(self, other: object) -> bool:
        """Whether another operator on the same communicator has the very same numbers."""
        if not isinstance(other, CellOperator) or (self.rest is None) != (other.rest is None):
            return False
        if other is self:
            return True
        own, others = ([(f, tensor.rule) for f, tensor in K.integrals] for K in (self, other))
        if self.dofs is not other.dofs or own != others:
            return False
        arrays = [
            [x for _, D in K.integrals for x in (D.cells, D.pairs, D.values)] for K in (self, other)
        ]
        has_equal_rest = self.rest is None or self.rest.equals(other.rest)
        return has_equal_rest and not differ(self.comm, *arrays)
