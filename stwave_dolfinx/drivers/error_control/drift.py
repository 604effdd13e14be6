"""Keeps the error that a march carries from slab to slab within the tolerance of the whole run.

A march cannot go back. But it knows the error so far, and phase errors add up in proportion to
time. So the local tolerance falls while the error is ahead of a schedule, by formula (29) of
docs/method.md. Errors are given as multiples of the error that the whole run may have.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.drivers.error_control.quotients import quotient_or_zero
from stwave_dolfinx.drivers.error_control.step_size import SAFETY

# The schedule is a straight line, from the first of these at the start to the second at the end.
_AT_START, _AT_END = 0.4, 1.0
# With the error this far ahead, the slabs would be short enough if all local errors added up.
_FULL_LEAD = 0.6
# A larger lead has another cause, such as chaos, and shorter slabs would not cure it.
_LARGEST_LEAD = 1.0
# A peak of the error is forgotten in this fraction of the run, since damping may have removed it.
_MEMORY = 0.25
# A slab with a larger error ratio than this is about as long as the plain tolerance allows.
_NEAR_PLAIN = 0.3


class DriftControl:
    """Tightens the local tolerance of a march.

    Args:
        duration: The length of the run.
        local_order: The power of a slab's length to which its local error is proportional.
        exponent: That order over the order of the accumulated error.

    Attributes:
        factor: The factor on the local tolerance of the next slab. It is 1 at most.
    """

    def __init__(self, duration: float, local_order: int, exponent: float) -> None:
        self._duration = duration
        self._local_order = local_order
        self._exponent = exponent
        self.factor = 1.0
        self._elapsed = 0.0
        self._peaks: NDArray = np.zeros(())
        self._plain_length = duration  # about that of slabs whose tolerance is not tightened

    def tightened(self, ratio: float, length: float) -> float:
        """The error ratio of a slab for the tighter tolerance, given that for the plain one.

        Rounding does not fall with the order of a slab's error. So the tighter tolerance may not
        ask for shorter slabs than that order explains.
        """
        explained = SAFETY * (length / self._plain_length) ** self._local_order
        return max(ratio, min(ratio, explained) / self.factor)

    def see(self, length: float, ratio: float, errors: NDArray, allowed: NDArray) -> None:
        """Take the next slab.

        Args:
            length, ratio: The slab's length, and its error ratio for the plain tolerance.
            errors: The mean squares of the accumulated errors on it, in an array of any shape.
            allowed: The mean squares that they may have over the run, in the same shape.
        """
        self._elapsed += length
        if self.factor == 1 or ratio > _NEAR_PLAIN:
            self._plain_length = length
        else:  # it may grow again, but not by the steps between two levels
            implied = length / self.factor ** (1 / self._local_order)
            self._plain_length = min(max(self._plain_length, implied / 2), self._duration)
        # The error of a standing wave passes through zero, so its peaks are followed.
        fading = math.exp(-length / (_MEMORY * self._duration))
        self._peaks = np.maximum(fading * self._peaks, errors)
        error = math.sqrt(quotient_or_zero(self._peaks, allowed).max())
        scheduled = _AT_START + (_AT_END - _AT_START) * self._elapsed / self._duration
        lead = min(max(error - scheduled, 0.0), _LARGEST_LEAD)
        slabs = self._duration / self._plain_length
        self.factor = slabs ** (-self._exponent * lead / _FULL_LEAD)
