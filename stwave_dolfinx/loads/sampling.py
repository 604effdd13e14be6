"""Quadrature in time of fields that are costly to evaluate: general loads and boundary values."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.temporal.polynomials import gauss, inverse_norms, legendre
from stwave_dolfinx.temporal.sample_log import SampleLog
from stwave_dolfinx.temporal.signals import (
    PANELS,
    Integrator,
    Rule,
    Samples,
    Signal,
    on_panels,
)

# Take panels when one Gauss rule misses a signal's moments by this fraction of its size.
_MISSED = 1e-5
# So many samples are noted, to tell later whether the field has changed.
_LOGGED_SAMPLES = 160


class SampledField:
    """A time-dependent array, integrated by Gauss rules.

    Args:
        evaluate: This rank's entries at a time. It must not communicate.
        signals: Scalar signals that the field is built from.
        summed: Turns the result of `evaluate` into the owned entries, if the ranks must add theirs.
    """

    def __init__(
        self,
        name: str,
        comm: MPI.Comm,
        evaluate: Callable[[float], NDArray],
        signals: Sequence[Signal],
        summed: Callable[[NDArray], NDArray] | None = None,
    ) -> None:
        self.name = name
        self.signals = [Integrator(signal, name, SCALAR) for signal in signals]
        self._comm = comm
        self._evaluate = evaluate
        self._summed = summed
        self._log = SampleLog(_LOGGED_SAMPLES)
        self._latest: tuple[float, float, NDArray] | None = None

    def __call__(self, t: float) -> NDArray:
        """This rank's entries at a time, which must be finite."""
        values = self._evaluate(t)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} is not finite at t = {t:.9g}.")
        if self._log.places(1):
            self._log.add(np.array([t]), np.array([_checksum(values)]))
        return values

    def has_changed(self, start: float, end: float) -> bool:
        """Whether this rank's entries now differ from the noted samples in an interval."""
        samples = zip(*self._log.between(start, end), strict=True)
        return any(_checksum(self._evaluate(t)) != before for t, before in samples)

    def modes(self, start: float, end: float, degree: int, rule: Rule | None = None) -> NDArray:
        """The Legendre coefficients on a slab, as the array (degree + 3, entries). Collective."""
        with on_all_ranks(self._comm):
            nodes, weights = rule or self.rule(start, end, degree)
            table = weights[:, None] * legendre(nodes, degree + 2) * inverse_norms(degree + 2)
            modes = 0
            for first in range(0, len(nodes), 32):  # in batches, which bounds the memory
                batch = slice(first, first + 32)
                values = [self(start + (end - start) * tau) for tau in nodes[batch]]
                modes = modes + table[batch].T @ np.array(values)
        owned = self._owned(np.asarray(modes))
        self._latest = start, end, owned
        return owned

    def latest_modes(self, start: float, end: float, degree: int) -> NDArray:
        """The `modes` of a slab, without new samples if they were just computed. Collective."""
        if self._latest and self._latest[:2] == (start, end) and len(self._latest[2]) > degree + 2:
            return self._latest[2][: degree + 3]
        return self.modes(start, end, degree)

    def at(self, times: Iterable[float]) -> NDArray:
        """The owned entries at some times, as the array (times, entries). Collective."""
        with on_all_ranks(self._comm):
            values = np.array([self(t) for t in times])
        return self._owned(values)

    def _owned(self, rows: NDArray) -> NDArray:
        """Turn rows of this rank's entries into rows of the owned entries. Collective."""
        return np.array([self._summed(row) for row in rows]) if self._summed else rows

    def rule(self, start: float, end: float, degree: int) -> Rule:
        """The quadrature rule for a slab.

        It is one Gauss rule, or one on each panel of the signals that have a pulse, a kink or a
        jump.
        """
        plain = gauss(degree + 3)
        edges = np.array([0.0, 1.0])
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


def _checksum(values: NDArray) -> int:
    return zlib.crc32(np.ascontiguousarray(values))


def _misses(coarse: Samples, fine: Samples, degree: int) -> bool:
    """Whether a coarse rule misses a signal's moments by too much, as a fine rule shows."""
    error = abs(coarse.moments(degree) - fine.moments(degree)).max()
    return bool(error > _MISSED * (fine.weights @ abs(fine.values)))
