"""Choosing slab lengths from a few levels, so that factorisations are used again.

The numbers of the formulas are those of docs/method.md.
"""

import math

from stwave_dolfinx._core.errors import SolverError
from stwave_dolfinx.temporal import instants

# Aim at this fraction of the tolerance, since a rejected slab is wasted.
SAFETY = 0.6
# Grow by at most a factor of 4 at once, since a small error says little about a far longer slab.
_MOST_LEVELS_UP = 4
# Shrink by at most a factor of 16, since the error of a slab that is far too long obeys no order.
_MOST_LEVELS_DOWN = 8
# A slab that misses the data has no error estimate, and is halved.
_LEVELS_WITHOUT_ESTIMATE = 2
# A new odd level is worth its factorisation only after this many slabs of one length.
_SLABS_BEFORE_ODD_LEVEL = 4
# In units of the times' rounding: a remainder that joins the slab before it, and the shortest slab.
_SHORTEST_REMAINDER = 64
SHORTEST_SLAB = 256
# After each window of slabs, give up if the rest of the run would take too many at this rate.
_WINDOW = 1000
_MOST_SLABS = 1e6


class StepSizeController:
    """Proposes the length of each slab from the errors of the slabs before it.

    Level k has the length longest / √2^k. Even levels are preferred. An error ratio is a slab's
    error divided by the tolerance, formula (26).

    Args:
        order: The power of the length to which a slab's error is proportional.
    """

    def __init__(self, start: float, end: float, max_length: float, order: int) -> None:
        self._longest = (end - start) / math.ceil((end - start) / max_length * (1 - 1e-12))
        self._end = end
        self._order = order
        self._resolution = instants.resolution(start, end)
        self._most_slabs = max(_MOST_SLABS, _WINDOW * (end - start) / self._longest)
        self._used_levels: set[int] = set()
        self._previous_ratio = 0.0
        self.restart(start)

    def restart(self, t: float) -> None:
        """Begin a pass with the longest slabs."""
        self._change_level(t, 0)
        self._window_start = t
        self._window_count = 0

    @property
    def length(self) -> float:
        """The length of the current level."""
        return self._longest * 2 ** (-self._level / 2)

    def propose(self, t: float, stop: float) -> tuple[float, float]:
        """The end and the length of the next slab from `t`, which may not pass `stop`."""
        # Counting from an origin keeps rounding errors from adding up.
        end = self._origin + (self._count + 1) * self.length
        if abs(end - stop) <= 2 * self._resolution:
            return stop, self.length
        if end > stop - _SHORTEST_REMAINDER * self._resolution:
            return stop, stop - t
        return end, self.length

    def reject(self, t: float, length: float, ratio: float | None = None) -> None:
        """Shorten a slab that had this error ratio, or that missed the data."""
        down = _LEVELS_WITHOUT_ESTIMATE if ratio is None else -self._levels_to_aim(ratio)
        down = min(max(down, 0.5), _MOST_LEVELS_DOWN)
        level = math.ceil(2 * math.log2(self._longest / length) + down - 1e-9)
        if level % 2 and level not in self._used_levels:
            level += 1
        self._change_level(t, level)
        if self.length < SHORTEST_SLAB * self._resolution:
            raise SolverError(
                f"The tolerance is out of reach: at t = {t:.9g} it needs slabs as short as the "
                "rounding of the times. Raise rtol, or smooth the data there."
            )

    def accept(self, t: float, length: float, ratio: float) -> None:
        """Take a slab that ends at `t` and had this error ratio."""
        self._check_progress(t)
        if length != self.length:  # cut short by a stop, so it says little about the level
            self._origin = t
            self._count = 0
            return
        self._used_levels.add(self._level)
        self._count += 1
        # An oscillation's error passes through zero, so take the larger of two slabs.
        up = self._levels_to_aim(max(ratio, self._previous_ratio))
        self._previous_ratio = ratio
        level = max(self._level - math.floor(min(up, _MOST_LEVELS_UP)), 0)
        if level % 2 and level not in self._used_levels and self._count < _SLABS_BEFORE_ODD_LEVEL:
            level += 1
        if level < self._level:
            self._change_level(t, level)

    def _levels_to_aim(self, ratio: float) -> float:
        """By how many levels the slab must grow for an error ratio of SAFETY, by formula (27)."""
        return 2 * math.log2(SAFETY / min(max(ratio, 1e-300), 1e300)) / self._order

    def _change_level(self, t: float, level: int) -> None:
        """Use a level from the time `t` on."""
        self._level = level
        self._origin = t
        self._count = 0
        self._previous_ratio = 0.0

    def _check_progress(self, t: float) -> None:
        """Count a slab that ends at `t`, and raise if the rest of the run would take too many."""
        self._window_count += 1
        if self._window_count < _WINDOW:
            return
        remaining = _WINDOW * (self._end - t) / (t - self._window_start)
        self._window_start = t
        self._window_count = 0
        if remaining > self._most_slabs:
            raise SolverError(
                f"The tolerance is out of reach: from t = {t:.9g} on it would take about "
                f"{remaining:.0e} more slabs. Raise the degree or rtol; if so many are meant, "
                "say so with a shorter max_length."
            )
