"""Sampling a slab at given times, from its Legendre modes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.instants import overshoot, snapped
from stwave_dolfinx.temporal.polynomials import legendre


class Samples(NamedTuple):
    """The times of an `Observation` that lie in one slab, in rising order.

    Attributes:
        indices: Their places among all times of the observation, (samples,).
        times: The times themselves, (samples,).
        tau: The same times as fractions of the slab, (samples,).
    """

    indices: NDArray
    times: NDArray
    tau: NDArray

    def of(self, modes: NDArray, chosen: int | slice = slice(None)) -> NDArray:
        """Evaluate a polynomial with the Legendre modes (modes, ...) at the chosen samples."""
        return np.tensordot(legendre(self.tau[chosen], len(modes) - 1), modes, 1)

    def variation(self, modes: Variation, count: int) -> Variation:
        """The change of a polynomial at the samples, from the change of its `count` modes."""
        return legendre(self.tau, count - 1) @ modes


class Observation:
    """Finds which of some times lie in each slab.

    The times may be in any order. One on a vertex lies in both of its slabs.

    Attributes:
        is_pending: Which times `take` has not yet given, (times,).
    """

    def __init__(self, times: NDArray) -> None:
        self.times = times
        self._order = np.argsort(times)
        self._sorted = times[self._order]
        self.is_pending = np.ones(len(times), bool)

    def on(self, slab: SlabPolynomial, run: Run) -> Samples:
        """All samples in a slab of a run. The slab's ends are widened by their rounding.

        A time that single precision has put just outside the run lies on that end of the run.
        """
        margin = overshoot(slab.first.t, slab.last.t)
        lower, upper = slab.first.t - margin, slab.last.t + margin
        if lower <= run.start.point.t or run.end <= upper:
            times = snapped(self._sorted, run.start.point.t, run.end)
            indices = self._order[(lower <= times) & (times <= upper)]
        else:
            first = np.searchsorted(self._sorted, lower)
            indices = self._order[first : np.searchsorted(self._sorted, upper, "right")]
        return Samples(indices, self.times[indices], slab.local_time(self.times[indices]))

    def take(self, slab: SlabPolynomial, run: Run) -> Samples:
        """The samples in a slab of a run that no earlier call has taken."""
        samples = self.on(slab, run)
        is_new = self.is_pending[samples.indices]
        self.is_pending[samples.indices] = False
        return Samples(*(array[is_new] for array in samples))
