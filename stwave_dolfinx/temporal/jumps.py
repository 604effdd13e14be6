"""Finding the times at which a signal jumps."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.signals import Integrator

# The adaptive quadrature closes in on a jump with panels below this fraction of the interval.
_NARROW = 1e-6
# A jump exceeds this fraction of the signal's peak, and this many times the change next to it.
_SMALLEST = 1e-9
_CONTRAST = 10


def jump_times(signal: Integrator, start: float, end: float, panels: int) -> NDArray:
    """The first time after each jump of a signal inside the interval, to rounding.

    Args:
        panels: The number of panels with which the adaptive quadrature starts.
    """
    peak = abs(signal.adaptive(start, end, panels).values).max()
    resolution = instants.resolution(start, end)
    # A jump lies in a narrow panel, or on the edge between two panels of any width.
    edges = start + (end - start) * signal.edges[1:-1]
    points = np.union1d(edges - 4 * resolution, edges + 4 * resolution)
    points = points[(points > start + resolution) & (points < end - resolution)]
    narrow = np.flatnonzero(np.diff(points) < max(_NARROW * (end - start), 16 * resolution))
    if not narrow.size:
        return np.empty(0)
    before, after = points[narrow], points[narrow + 1]
    # Bisect each narrow gap, and keep the half in which the signal changes more.
    while (after - before).max() > resolution / 4:
        middle = (before + after) / 2
        first_half, second_half = abs(np.diff(signal(np.array([before, middle, after])), axis=0))
        before, after = np.where(first_half > second_half, [before, middle], [middle, after])
    times = np.array([before - resolution, before, after, after + resolution])
    left, change, right = abs(np.diff(signal(times), axis=0))
    return np.unique(after[change > np.maximum(_SMALLEST * peak, _CONTRAST * (left + right))])
