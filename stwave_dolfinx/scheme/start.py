"""Where a run starts."""

from typing import NamedTuple

from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.instants import EPSILON


class Start(NamedTuple):
    """Where a run starts.

    Attributes:
        point: The first time, with the initial values as they were given.
        degree: The user's degree in time.
        time_scale: The largest |t| of all slabs, which sets the rounding of the times.
        has_past: Whether slabs of an earlier run have led to it.
    """

    point: PhasePoint
    degree: int
    time_scale: float
    has_past: bool = False

    def beside(self, t: float, after: bool) -> float:
        """A time just after or before a vertex of the run, beyond its rounding."""
        return t + (16 if after else -16) * EPSILON * self.time_scale

    def end_of(self, slab: SlabPolynomial) -> PhasePoint:
        """u and ∂u/∂t just before the end of a slab."""
        return PhasePoint(self.beside(slab.last.t, after=False), slab.last.u, slab.derivative(1.0))
