"""An operator without matrices at up to four shifts, each in a lane of its own."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.kernels.lanes import aligned
from stwave_dolfinx.linalg.matrix_free.cell_dofs import CellDofs
from stwave_dolfinx.linalg.matrix_free.operator import CellOperator
from stwave_dolfinx.linalg.matrix_free.tensors import CellGroup, Rule, Tensor
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.products.side_by_side import multiply


class ShiftedProduct:
    """The product with Σ weight_k K_k, in each lane with its own weights. Methods are collective.

    Args:
        weights: The complex array (terms, lanes).
        real: The type of the vectors' values.

    Attributes:
        dofs: The layout of its vectors.
        kernels: The compiled kernels of any one of its rules, for the steps of an iteration.
        diagonal: The sum of the terms that are diagonal, as the array (owned dofs, lanes) in the
            precision of the vectors. The caller applies it.
    """

    def __init__(self, operator: Operator, weights: NDArray, real: type) -> None:
        self.diagonal = np.zeros((len(operator.free), weights.shape[1]), complex)
        self._matrices: list[tuple[NDArray, Matrix, NDArray]] = []
        by_rule: dict[Rule, list[tuple[Tensor, float, NDArray]]] = {}
        for K, weight in zip(operator.stored, weights, strict=True):
            rest = K.rest if isinstance(K, CellOperator) else K
            if isinstance(K, CellOperator):
                self.dofs: CellDofs = K.dofs
                # The values are scaled, so that single precision can hold them in any units.
                size = abs(weight).max() or 1.0
                for factor, tensor in K.integrals:
                    term = tensor, factor * size, weight / size
                    by_rule.setdefault(tensor.rule, []).append(term)
            if rest is not None:
                self._add_matrix(rest, weight)
        self.diagonal = aligned(self.diagonal, np.result_type(real, np.complex64))
        self._groups: list[CellGroup] = []
        for rule, terms in by_rule.items():
            self._add_groups(operator.comm, rule, terms, real)

    def add_product(self, x: NDArray, y: NDArray) -> None:
        """Add the product with x to y, without `diagonal`. Both are local arrays (dofs, lanes).

        x must be zero on the dependent dofs, and y on those and on the ghosts. They stay so.
        """
        dofs = self.dofs
        dofs.spread(x)
        for group in self._groups:
            group.add_product(x, y)
        dofs.collect(y)
        x[dofs.dependent] = 0
        for rows, block, weight in self._matrices:
            source = x[rows].astype(complex, copy=False)
            product = np.empty_like(source)
            multiply(block, source, product)
            product *= weight
            y[rows] += product

    def _add_matrix(self, matrix: Matrix, weight: NDArray) -> None:
        """Take in a symmetric matrix, as a diagonal or as the block of the rows that it has."""
        if not any_rank(matrix.comm, (matrix.row_sums != abs(matrix.diagonal)).any()):
            self.diagonal += matrix.diagonal.real[:, None] * weight
        else:
            rows = np.flatnonzero(matrix.row_sums)
            self._matrices.append((rows, matrix.columns(rows, square=True), weight))

    def _add_groups(
        self, comm: MPI.Comm, rule: Rule, terms: Sequence[tuple[Tensor, float, NDArray]], real: type
    ) -> None:
        """Group the cells by the tensors that they have, so that each cell is visited once."""
        kernels = rule.kernels(comm, real)
        if kernels is None:
            raise IterationFailed("The kernels cannot be compiled.")
        self.kernels = kernels
        nodes = self.dofs.nodes
        has_term = np.zeros((len(nodes), len(terms)), bool)
        for k, (tensor, _, _) in enumerate(terms):
            has_term[tensor.cells, k] = len(tensor.pairs) > 0
        kinds, kind_of = np.unique(has_term, axis=0, return_inverse=True)
        for k, kind in enumerate(kinds):
            if kind.any():
                cells = np.flatnonzero(kind_of.ravel() == k)
                own = [terms[j] for j in np.flatnonzero(kind).tolist()]
                self._groups.append(CellGroup(kernels, real, cells, nodes, own))
