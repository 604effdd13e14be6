"""The change of basis that splits a slab's system into systems of spatial size."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from stwave_dolfinx.temporal.tableau import GaussTableau

# The eigenvectors lose four digits at this degree, and more than half a digit per further one.
MAX_DIAGONAL_DEGREE = 8


@dataclass(frozen=True)
class Decoupling:
    """The Gauss matrix as basis @ triangular @ inverse, all real.

    A diagonal block of `triangular` is a real eigenvalue, or [[α, −β], [β, α]], which acts on
    y₀ + i y₁ as the product with α + iβ.

    Attributes:
        basis, inverse, triangular: The three matrices, each (p, p).
        blocks: The rows of each diagonal block.
        independent: Whether `triangular` is block diagonal, so that no system needs another.
    """

    basis: NDArray
    inverse: NDArray
    triangular: NDArray
    blocks: tuple[slice, ...]
    independent: bool

    def eigenvalue(self, block: slice) -> complex:
        """The block's eigenvalue in the upper half plane. A real one is a float."""
        column = self.triangular[block, block.start].tolist()
        return complex(*column) if len(column) == 2 else column[0]


@cache
def diagonal_form(tableau: GaussTableau) -> Decoupling:
    """Decouple the stages by eigenvectors, so that the systems can be solved side by side."""
    values, vectors = np.linalg.eig(tableau.a)
    columns, diagonal = [], []
    for index in np.argsort(-values.imag):
        value = values[index]
        vector = vectors[:, index]
        if value.imag > 0:
            columns += [vector.real, -vector.imag]
            diagonal.append([[value.real, -value.imag], [value.imag, value.real]])
        elif value.imag == 0:
            columns.append(vector.real)
            diagonal.append([[value.real]])
    basis = np.column_stack(columns)
    triangular = linalg.block_diag(*diagonal)
    return Decoupling(basis, np.linalg.inv(basis), triangular, _blocks(triangular), True)


@cache
def schur_form(tableau: GaussTableau) -> Decoupling:
    """Decouple the stages by a nearly orthogonal basis.

    It magnifies no error, but the systems must be solved in turn.
    """
    triangular, orthogonal = linalg.schur(tableau.a)
    blocks = _blocks(triangular)
    scale = np.ones(len(triangular))
    for block in blocks:
        if block.stop - block.start == 2:
            (_, above), (below, _) = triangular[block, block]
            scale[block] = (-below / above) ** np.array([-0.25, 0.25]) * [1, np.sign(below)]
    scaled = triangular * scale / scale[:, None]
    inverse = orthogonal.T / scale[:, None]
    return Decoupling(orthogonal * scale, inverse, scaled, blocks, len(blocks) == 1)


def _blocks(triangular: NDArray) -> tuple[slice, ...]:
    """The rows of each diagonal block of a real Schur form, which are one or two."""
    edges = [0, *(np.flatnonzero(np.diag(triangular, -1) == 0) + 1).tolist(), len(triangular)]
    return tuple(map(slice, edges, edges[1:]))
