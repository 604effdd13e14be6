"""The load vectors of point sources."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx.problem.sources import PointSignal
from stwave_dolfinx.spatial.layout import Layout
from stwave_dolfinx.spatial.points import PointEvaluator


def point_vectors(
    layout: Layout,
    points: NDArray,
    sources: Sequence[PointSignal],
    allow_outside: bool = False,
) -> tuple[sparse.csr_array, NDArray[np.bool_]]:
    """Each source's load at its point, as rows, and which points lie in the mesh. Collective."""
    vectors = sparse.csr_array((len(points), layout.size))
    for order in sorted({order for source in sources for order, _ in source.weights()}):
        values = PointEvaluator(
            layout.space,
            points,
            name="point source",
            allow_outside=allow_outside,
            order=order,
            mean=order > 0,
        )
        zero = np.zeros(values.shape[1:])
        weights = np.ravel([dict(source.weights()).get(order, zero) for source in sources])
        arrays = weights, np.arange(len(weights)), zero.size * np.arange(len(points) + 1)
        vectors = vectors + sparse.csr_array(arrays) @ values.matrix
    return layout.prolongation.loads(vectors) if layout.prolongation else vectors, values.found
