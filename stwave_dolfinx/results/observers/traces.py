"""The table that `Receivers`, `Integrals` and `Reactions` fill."""

from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.results.observation import Observation, Samples
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.instants import overshoot


class TraceTable:
    """One row for each time, which is NaN until it is recorded. It never mixes two runs.

    Attributes:
        arrays: Those of the observer's `Record`.
    """

    def __init__(self, observation: Observation, shape: tuple[int, ...]) -> None:
        self.arrays: dict[str, NDArray] = {"traces": np.full(shape, np.nan, SCALAR)}
        self._observation, self._is_taken = observation, False
        self._runs: WeakSet[Run] = WeakSet()  # that have added something

    def taken(self) -> NDArray:
        """The traces, for the user. If they hold results, another run leaves that array alone."""
        self._is_taken = self._is_taken or bool(self._is_recorded().any())
        return self.arrays["traces"]

    def samples(self, slab: SlabPolynomial, run: Run) -> Samples:
        """The times in a slab."""
        if run not in self._runs:
            self._forget(run.start.point.t, run.end)
            self._runs.add(run)
        return self._observation.on(slab)

    def fill(self, samples: Samples, values: NDArray) -> None:
        """Take the values at those times."""
        traces = self.arrays["traces"]
        traces[samples.indices] = values.reshape(len(values), *traces.shape[1:])

    def _is_recorded(self) -> NDArray[np.bool_]:
        traces = self.arrays["traces"]
        return ~np.isnan(traces).all(axis=tuple(range(1, traces.ndim)))

    def _forget(self, start: float, end: float) -> None:
        """Drop what other runs have left after the start of this one, unless it goes on from it."""
        times, margin = self._observation.times, overshoot(start, end)
        is_later = times > start + margin
        left = times[is_later & self._is_recorded()]
        if not left.size or (left.min() >= end - margin and left.max() > end + margin):
            return
        if self._is_taken:
            self.arrays["traces"], self._is_taken = self.arrays["traces"].copy(), False
        self.arrays["traces"][is_later] = np.nan
        self._runs.clear()
