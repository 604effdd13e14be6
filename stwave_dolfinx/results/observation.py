"""Sampling a slab at given times, from its Legendre modes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.instants import overshoot
from stwave_dolfinx.temporal.polynomials import legendre


class Samples(NamedTuple):
    """Those of an observation's times that lie in one slab, in order.

    Attributes:
        indices, tau: Their places among all times, and in the slab.
    """

    indices: NDArray
    times: NDArray
    tau: NDArray

    def of(self, modes: NDArray, chosen: int | slice = slice(None)) -> NDArray:
        """The values of a polynomial, whose modes are along the first axis."""
        return np.tensordot(legendre(self.tau[chosen], len(modes) - 1), modes, 1)

    def variation(self, modes: Variation, count: int) -> Variation:
        """The change of the values, given that of so many modes."""
        return legendre(self.tau, count - 1) @ modes


class Observation:
    """Times in any order. One on a vertex lies in both of its slabs.

    Attributes:
        is_pending: Which of them `take` has not yet given.
    """

    def __init__(self, times: NDArray) -> None:
        self.times, self._order = times, np.argsort(times)
        self._sorted, self.is_pending = times[self._order], np.ones(len(times), bool)

    def on(self, slab: SlabPolynomial) -> Samples:
        """All times of a slab, up to rounding."""
        margin = overshoot(slab.first.t, slab.last.t)
        first = np.searchsorted(self._sorted, slab.first.t - margin)
        indices = self._order[first : np.searchsorted(self._sorted, slab.last.t + margin, "right")]
        return Samples(indices, self.times[indices], slab.local_time(self.times[indices]))

    def take(self, slab: SlabPolynomial) -> Samples:
        """Those that no slab has taken before."""
        samples = self.on(slab)
        is_new = self.is_pending[samples.indices]
        self.is_pending[samples.indices] = False
        return Samples(*(array[is_new] for array in samples))
