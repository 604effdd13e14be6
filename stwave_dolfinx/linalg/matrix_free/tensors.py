"""The two factors of an integral over hexahedra: a basis B along one axis, and a tensor D."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.linalg.kernels import build, lanes

SLOTS = 4  # for each component at a point: its value, and its reference gradient
MOST_POINTS = 16  # along one axis


@dataclass(frozen=True)
class Rule:
    """The nodes of an element and the points of a quadrature along one axis of a cell.

    There are no fewer points than nodes.

    Attributes:
        components: The number of dofs at each node.
    """

    nodes: tuple[float, ...]
    points: tuple[float, ...]
    components: int

    @cached_property
    def is_collocated(self) -> bool:
        """Whether the points are the nodes, as they are with Lobatto's quadrature."""
        is_as_many = len(self.nodes) == len(self.points)
        return is_as_many and abs(np.subtract(self.nodes, self.points)).max() <= rounding_of(1.0)

    @cached_property
    def basis(self) -> NDArray:
        """The value of each basis function at each point, as the array (points, nodes)."""
        identity = np.eye(len(self.nodes))
        return (
            identity
            if self.is_collocated
            else BarycentricInterpolator(self.nodes, identity)(self.points)
        )

    @cached_property
    def slopes(self) -> NDArray:
        """The array (points, points) that takes a polynomial's values to its derivative."""
        gaps = np.subtract.outer(self.points, self.points) + np.eye(len(self.points))
        products = gaps.prod(axis=1)
        slopes = products[:, None] / products / gaps
        return slopes - np.diag(slopes.sum(axis=1))

    def kernels(self, comm: MPI.Comm, real: type) -> build.Kernels | None:
        """The kernels for this rule in a precision, if they can be compiled. Collective."""
        return build.load(
            comm,
            "cells",
            NODES=len(self.nodes),
            POINTS=len(self.points),
            COMPONENTS=self.components,
            COLLOCATED=int(self.is_collocated),
            SINGLE=int(real is np.float32),
        )


@dataclass(frozen=True, eq=False)
class Tensor:
    """The symmetric tensor D of one integral, at the points of some of this rank's cells.

    Attributes:
        cells: The indices of those cells, in rising order.
        pairs: The array (entries, 2) of the slots a ≤ b whose entry is not zero, in rising order.
        values: The array (cells, points², entries, points).
    """

    rule: Rule
    cells: NDArray
    pairs: NDArray
    values: NDArray

    def diagonals(self) -> NDArray:
        """The diagonal of each cell's matrix, as the array (cells, nodes³, components)."""
        rule = self.rule
        tables = rule.basis, rule.slopes @ rule.basis
        sums = np.zeros((len(self.cells), len(rule.nodes) ** 3, rule.components))
        for entry, pair in enumerate(self.pairs):
            (component, other), (first, second) = np.divmod(pair, SLOTS)
            if component == other:
                factors = [tables[int(first == k)] * tables[int(second == k)] for k in (1, 2, 3)]
                count = 1 if first == second else 2
                sums[..., component] += count * _contracted(self.values[:, :, entry], factors)
        return sums

    def row_sums(self) -> NDArray:
        """A bound on Σ_j |K_ij| in each cell's matrix, as the array (cells, nodes³, components)."""
        rule = self.rule
        tables = abs(rule.basis), abs(rule.slopes @ rule.basis)
        sums = np.zeros((len(self.cells), len(rule.nodes) ** 3, rule.components))
        for entry, (a, b) in enumerate(self.pairs):
            sizes = abs(self.values[:, :, entry])
            for row, column in {(a, b), (b, a)}:
                factors = [
                    tables[int(row % SLOTS == k)]
                    * tables[int(column % SLOTS == k)].sum(axis=1, keepdims=True)
                    for k in (1, 2, 3)
                ]
                sums[..., row // SLOTS] += _contracted(sizes, factors)
        return sums


def _contracted(values: NDArray, factors: list[NDArray]) -> NDArray:
    """Sum values (cells, points², points) with a table (points, nodes) for each of the axes."""
    first, second, third = factors
    points, nodes = first.shape
    sums = values.reshape(-1, points) @ third
    sums = sums.reshape(-1, points * nodes) @ np.kron(second, np.eye(nodes))
    return (first.T @ sums.reshape(-1, points, nodes**2)).reshape(-1, nodes**3)


class CellGroup:
    """Cells that have the same tensors, in the form that the kernels read: a `Group` of cells.h.

    Args:
        real: The type of the values. In double precision, the tensors' own are not copied if
            they have only these cells.
        cells, nodes: The indices of the cells, and the array (all cells, nodes³) of their nodes.
        terms: Each tensor, with a factor on its values and its complex weight in each lane.
    """

    def __init__(
        self,
        kernels: build.Kernels,
        real: type,
        cells: NDArray,
        nodes: NDArray,
        terms: Sequence[tuple[Tensor, float, NDArray]],
    ) -> None:
        self._kernels = kernels
        self._width = kernels.width()
        self._arrays = [self._members(real, cells, *term) for term in terms]
        tensors = [[count, *map(kernels.pointer, arrays)] for count, *arrays in self._arrays]
        rule = terms[0][0].rule
        own = self._side_by_side(nodes if len(cells) == len(nodes) else nodes[cells], np.int32)
        self._group = kernels.structure(
            "Group",
            len(own) * self._width,
            len(terms),
            any((tensor.pairs % SLOTS).any() for tensor, _, _ in terms),
            kernels.ffi.new("Tensor[]", tensors),
            own,
            np.ascontiguousarray(rule.basis, real),
            np.ascontiguousarray(rule.slopes, real),
        )

    def add_product(self, x: NDArray, y: NDArray) -> None:
        """Add the product with x to y. Both are arrays (local dofs, lanes)."""
        self._kernels.add_product(self._group, x, y)

    def _members(
        self, real: type, cells: NDArray, tensor: Tensor, factor: float, weights: NDArray
    ) -> list:
        """The members of one `Tensor` of cells.h."""
        values = tensor.values
        if len(cells) < len(tensor.cells):
            values = values[np.searchsorted(tensor.cells, cells)]
        if real is np.float64:
            factor, weights = 1.0, factor * weights
        table = np.full((SLOTS * tensor.rule.components,) * 2, -1, np.int32)
        first, second = tensor.pairs.T
        table[first, second] = table[second, first] = np.arange(len(first))
        is_stored = table >= 0
        return [
            len(tensor.pairs),
            np.append(0, is_stored.sum(axis=1).cumsum()).astype(np.int32),
            np.nonzero(is_stored)[1].astype(np.int32),
            table[is_stored],
            self._side_by_side(values, real, factor),
            lanes.aligned(weights, np.result_type(real, np.complex64)),
        ]

    def _side_by_side(self, array: NDArray, dtype: type, factor: float = 1) -> NDArray:
        """Lay the cells of the first axis side by side, along a new last one. Zeros fill it up."""
        width = self._width
        if width == 1 and factor == 1:
            return np.ascontiguousarray(array, dtype)
        result = np.zeros((math.ceil(len(array) / width), *array.shape[1:], width), dtype)
        for k in range(width):
            cells = array[k::width]
            np.multiply(cells, factor, out=result[: len(cells), ..., k], casting="same_kind")
        return result
