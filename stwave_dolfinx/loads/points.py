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
    """The load vector of each source at a given point. Collective.

    Args:
        points: One point for each source, of shape (sources, coordinates).
        allow_outside: Whether a point outside the mesh gives a zero vector, and not an error.

    Returns:
        The vectors (sources, owned dofs), and whether each point lies in the mesh (sources,).
    """
    blocks = []
    found = np.zeros(len(points), bool)
    for space in layout.spaces:
        on_block = [index for index, source in enumerate(sources) if source.space == space]
        vectors = sparse.csr_array((len(points), owned_size(space)))
        for order in sorted({order for index in on_block for order in weights_of(sources[index])}):
            evaluator = PointEvaluator(
                space,
                points[on_block],
                name="point source",
                allow_outside=allow_outside,
                order=order,
                mean=order > 0,
            )
            zero = np.zeros(evaluator.shape[1:])
            weights = np.ravel([weights_of(sources[k]).get(order, zero) for k in on_block])
            places = np.repeat(on_block, zero.size), np.arange(len(weights))
            vectors += (
                sparse.csr_array((weights, places), (len(points), len(weights))) @ evaluator.matrix
            )
            found[on_block] = evaluator.found
        blocks.append(vectors)
    vectors = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    if layout.prolongation:
        vectors = layout.prolongation.loads(vectors)
    return vectors, found
