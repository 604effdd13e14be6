"""Whether a matrix is symmetric, in any units and in spite of rounding."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.spaces.layout import Layout


class SymmetryTest:
    """Compares K with Kᵀ on a random vector. All methods are collective.

    Each block between two fields has its own units, and so is compared on its own. A whole row may
    be rounding, as that of a gradient is in curl curl. So it is measured by the rows of its cells.

    Args:
        fields: The mask (fields, owned dofs).
        massless: Which owned dofs have no mass.
    """

    def __init__(self, layout: Layout, fields: NDArray, mass: LinearMap, massless: NDArray) -> None:
        self._layout = layout
        self._fields = fields
        self._scale = per_unit_of_mass(layout, fields, mass, massless)

    def mark(self, matrix: LinearMap) -> LinearMap:
        """Set a matrix's `is_symmetric`, and return the matrix."""
        everywhere = np.ones(self._layout.size, bool)
        matrix.is_symmetric = all(self._mirrors(matrix, everywhere, g) for g in self._fields)
        return matrix

    def holds_between(
        self, matrix: LinearMap, rows: NDArray, columns: NDArray, conjugate: bool = False
    ) -> bool:
        """Whether a marked matrix equals Kᵀ, or Kᴴ if `conjugate`, between two masks of dofs."""
        if matrix.is_symmetric and (matrix.is_real or not conjugate):
            return True
        return all(self._mirrors(matrix, rows, columns & g, conjugate) for g in self._fields)

    def _mirrors(
        self, matrix: LinearMap, rows: NDArray, columns: NDArray, conjugate: bool = False
    ) -> bool:
        """Whether K equals Kᵀ, or Kᴴ, to rounding on some rows and some columns of one field."""
        layout = self._layout
        scale = self._scale
        random = np.random.default_rng(layout.comm.rank).uniform(-1, 1, layout.size)
        probe = columns * scale * random
        plain = scale * matrix.apply(probe)
        mirrored = scale * matrix.apply(probe, transposed=True)
        gaps = rows * abs(plain - (mirrored.conj() if conjugate else mirrored))
        if not any_rank(layout.comm, gaps.any()):
            return True
        terms = sums_around(layout, self._fields, abs(plain) + abs(mirrored))
        return not any_rank(layout.comm, (gaps > rounding_of(terms)).any())


def per_unit_of_mass(
    layout: Layout, fields: NDArray, mass: LinearMap, massless: NDArray
) -> NDArray:
    """Factors (owned dofs,) with which a light material counts like a heavy one. Collective."""
    scale = np.ones(layout.size)
    for field in fields:
        if not any_rank(layout.comm, (massless | (mass.diagonal == 0))[field].any()):
            scale[field] = abs(mass.diagonal[field]) ** -0.5
    return scale


def sums_around(layout: Layout, fields: NDArray, sizes: NDArray) -> NDArray:
    """For each owned dof, the sum over its cells of the largest size in its field. Collective."""
    sums = np.zeros(layout.size)
    for field in fields:
        local = layout.with_ghosts(field * sizes)
        for space in layout.spaces:
            sums += field * layout.around(space, local[layout.cell_dofs(space)].max(axis=1))
    return sums
