"""The load vectors of point sources."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx.problem.sources import PointSource, weights_of
from stwave_dolfinx.spaces.dofs import owned_size
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spaces.points import PointEvaluator


def point_vectors(
    layout: Layout,
    points: NDArray,
    sources: Sequence[PointSource],
    allow_outside: bool = False,
) -> tuple[sparse.csr_array, NDArray[np.bool_]]:
    """Each source's load at its point, as rows, and which points lie in the mesh. Collective."""
    blocks, found = [], np.zeros(len(points), bool)
    for space in layout.spaces:
        own = [index for index, source in enumerate(sources) if source.space == space]
        vectors = sparse.csr_array((len(points), owned_size(space)))
        for order in sorted({order for index in own for order in weights_of(sources[index])}):
            values = PointEvaluator(
                space,
                points[own],
                name="point source",
                allow_outside=allow_outside,
                order=order,
                mean=order > 0,
            )
            zero = np.zeros(values.shape[1:])
            weights = np.ravel([weights_of(sources[k]).get(order, zero) for k in own])
            places = np.repeat(own, zero.size), np.arange(len(weights))
            vectors += (
                sparse.csr_array((weights, places), (len(points), len(weights))) @ values.matrix
            )
            found[own] = values.found
        blocks.append(vectors)
    vectors = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    return layout.prolongation.loads(vectors) if layout.prolongation else vectors, found
