"""The signal of many points, which has one channel for each or one for all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.callables import UserSignal
from stwave_dolfinx.temporal.polynomials import gauss_of_degree, legendre
from stwave_dolfinx.temporal.records import combined, pieces_of
from stwave_dolfinx.temporal.signals import Integrator, Rule, Signal, on_panels


class _Mixture(NamedTuple):
    """The weighted sum of the channels of a signal, as a signal."""

    values: Callable[[NDArray], NDArray]
    weights: NDArray
    breakpoints: ArrayLike

    def __call__(self, times: NDArray) -> NDArray:
        return self.values(times) @ self.weights


class Channels:
    """Integrates all channels by one rule.

    Attributes:
        mixture: A random sum of the channels. It finds the rule, and stands for them in all checks.
    """

    def __init__(self, signal: Signal, name: str, count: int) -> None:
        self._signal = UserSignal(signal, name)
        self._name = name
        self._pieces = pieces_of(signal)
        self._weights = np.random.default_rng(0).uniform(0.5, 1.5, count)
        mixture: Any = _Mixture(self.values, self._weights, self._signal.breakpoints)
        self.mixture = Integrator(mixture, name, SCALAR)
        if self._pieces and np.shape(signal(self._pieces[0][:1])) == (1, count):
            summed = UserSignal(combined(signal, self._weights), name)
            self.mixture = Integrator(summed, name, SCALAR)

    def moments(self, start: float, end: float, degree: int, rule: Rule | None) -> NDArray:
        """∫ s L_k dt over a slab, (degree + 1, points)."""
        self.mixture.moments(start, end, degree, rule)  # which checks the values
        if rule is None:
            exact = gauss_of_degree(degree + self._pieces[1] if self._pieces else 31)
            rule = on_panels(self.mixture.edges, exact)
        moments = np.zeros((degree + 1, len(self._weights)), SCALAR)
        for first in range(0, len(rule[0]), 1024):  # in batches, which bounds the memory
            nodes, weights = (array[first : first + 1024] for array in rule)
            values = self.values(start + (end - start) * nodes)
            moments += (weights * legendre(nodes, degree).T) @ values
        return (end - start) * moments

    def values(self, times: NDArray) -> NDArray:
        """The signal as the array (times, points)."""
        values = np.asarray(arguments.unmasked(self._name, self._signal(times)))
        shape = len(times), len(self._weights)
        if values.shape not in ((), shape[:1], shape):
            raise ValueError(
                f"{self._name} must return (times,) or (times, {shape[1]}), with a column for each "
                f"point, but returned the shape {values.shape} for {len(times)} times."
            )
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)
