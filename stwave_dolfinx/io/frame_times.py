"""Assigning frame times to slabs."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.results.observation import Observation
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.temporal.instants import resolution


class FrameTimes:
    """Hands each frame time to the first slab that covers it.

    A frame is final, so one on a vertex comes from the earlier slab alone.

    Attributes:
        times: In ascending order, without those that repeat another up to rounding.
        reached: The end of the latest slab, or −inf before the first.
    """

    def __init__(self, times: ArrayLike) -> None:
        ordered = np.sort(arguments.time_array("times", times))
        if ordered.size == 0:
            raise ValueError("times is empty; give at least one time for a frame.")
        gaps = np.diff(ordered, prepend=-np.inf)
        self.times = ordered[gaps > resolution(ordered[0], ordered[-1])]
        self.reached = -np.inf
        self._observation = Observation(self.times)

    @property
    def pending(self) -> NDArray:
        """The times that no slab has covered yet."""
        return self.times[self._observation.is_pending]

    def require_order(self, slab: Slab) -> None:
        """Raise if a slab ends before one that was already taken."""
        if slab.end < self.reached:
            raise ValueError(
                f"slabs must come in order of time, but one that ends at {slab.end:g} follows one "
                f"that ends at {self.reached:g}."
            )

    def take(self, slab: Slab, quantity: str, out: fem.Function) -> Iterator[float]:
        """Yield the pending times of a slab in order, each with its frame in `out`. Collective."""
        self.require_order(slab)
        polynomial, run = slab.polynomial, slab.run
        samples = self._observation.take(polynomial, run)
        self.reached = slab.end
        block = run.block("the space of the frames", out.function_space)
        modes = run.modes(polynomial, quantity, block) if samples.times.size else np.empty(0)
        for index, t in enumerate(samples.times.tolist()):
            with fair_threads():
                out.x.array[: modes.shape[1]] = samples.of(modes, index)
            out.x.scatter_forward()
            yield t
