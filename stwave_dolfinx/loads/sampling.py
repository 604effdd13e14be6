"""Quadrature in time of fields that are costly to evaluate: general loads and boundary values."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.temporal.polynomials import gauss, inverse_norms, legendre
from stwave_dolfinx.temporal.signals import (
    PANELS,
    Integrator,
    Rule,
    Samples,
    Signal,
    Tail,
    on_panels,
)

# Take panels when one Gauss rule misses a signal's moments by this fraction of its size.
_MISSED = 1e-5


class SampledField:
    """A time-dependent array, integrated by Gauss rules.

    Args:
        evaluate: This rank's entries at a time. It must not communicate.
        signals: Scalar signals that the field is built from.

    Attributes:
        tail: Its largest mode so far, and the largest one beyond the degree of its slab.
    """

    def __init__(
        self,
        name: str,
        comm: MPI.Comm,
        evaluate: Callable[[float], NDArray],
        signals: Sequence[Signal],
    ) -> None:
        self.name = name
        self.signals = [Integrator(signal, name, SCALAR) for signal in signals]
        self._comm, self._evaluate = comm, evaluate
        self.tail = Tail()

    def __call__(self, t: float) -> NDArray:
        """This rank's entries at a time, which must be finite."""
        values = self._evaluate(t)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} is not finite at t = {t:.9g}.")
        return values

    def modes(self, start: float, end: float, degree: int, rule: Rule | None = None) -> NDArray:
        """The Legendre coefficients on a slab, up to degree + 2. Collective."""
        with on_all_ranks(self._comm):
            nodes, weights = rule or self.rule(start, end, degree)
            table = weights[:, None] * legendre(nodes, degree + 2) * inverse_norms(degree + 2)
            modes = 0
            for first in range(0, len(nodes), 32):  # in batches, which bounds the memory
                batch = slice(first, first + 32)
                values = [self(start + (end - start) * tau) for tau in nodes[batch]]
                modes = modes + table[batch].T @ np.array(values)
        return np.asarray(modes)

    def observe(self, modes: NDArray, start: float) -> None:
        """Update the size and the tail with a slab's modes. Collective."""
        sizes = reduce(self._comm, abs(modes).max(axis=1, initial=0.0), MPI.MAX)
        sizes /= np.sqrt(inverse_norms(len(sizes) - 1))
        self.tail.add(start, sizes[-2:].max(), sizes.max())

    def rule(self, start: float, end: float, degree: int) -> Rule:
        """One Gauss rule, or one on each panel of the signals that have a pulse, kink or jump."""
        plain, edges = gauss(degree + 3), np.array([0.0, 1.0])
        for signal in self.signals:
            # A signal may be undefined where a conditional drops it; the field itself is checked.
            with suppress(ValueError):
                fine = signal.adaptive(start, end)
                is_rough = len(signal.edges) > PANELS + 1
                if is_rough or _misses(signal.fixed(start, end, plain), fine, degree):
                    edges = np.union1d(edges, signal.edges)
        # A node that rounds to the slab's end could hit an integrable singularity there.
        margin = min(plain[0].min(), 2 * np.spacing(max(abs(start), abs(end))) / (end - start))
        nodes, weights = on_panels(edges, plain)
        return nodes.clip(margin, 1 - margin), weights


def _misses(coarse: Samples, fine: Samples, degree: int) -> bool:
    error = abs(coarse.moments(degree) - fine.moments(degree)).max()
    return bool(error > _MISSED * (fine.weights @ abs(fine.values)))
