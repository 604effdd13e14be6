"""Where a run starts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.time_space import Degrees


class Start(NamedTuple):
    """Where a run starts.

    Attributes:
        point: The first time, with the initial values as they were given.
        degree: The user's degree in time, or an array with one for each slab between `vertices`.
        time_scale: The largest |t| of all slabs, which sets the rounding of the times.
        has_past: Whether slabs of an earlier run have led to it.
        vertices: All vertices of the `TimeSpace`, also before the start. An `AdaptiveTime` has
            none.
    """

    point: PhasePoint
    degree: Degrees
    time_scale: float
    has_past: bool = False
    vertices: NDArray = np.empty(0)

    def beside(self, t: float, after: bool) -> float:
        """A time just after or before a vertex of the run, beyond its rounding."""
        return t + (16 if after else -16) * EPSILON * self.time_scale

    def vertex_before(self, t: float) -> float | None:
        """The start of the slab that ends at `t`, or None if no such slab is known."""
        index = np.searchsorted(self.vertices, t)
        if 0 < index < len(self.vertices) and self.vertices[index] == t:
            return float(self.vertices[index - 1])
        return None

    def degree_at(self, t: float) -> int:
        """The user's degree on the slab that holds the time `t`. A vertex has the earlier slab."""
        if isinstance(self.degree, int):
            return self.degree
        return self.degree.item(np.searchsorted(self.vertices[1:-1], t))

    def end_of(self, slab: SlabPolynomial) -> PhasePoint:
        """u and ∂u/∂t just before the end of a slab."""
        return PhasePoint(self.beside(slab.last.t, after=False), slab.last.u, slab.derivative(1.0))
