"""The fingerprints of the load and the boundary values, from a run's origin up to any time.

They are sums over fixed times with random signs. So they do not depend on the slabs, and they can
be extended as the run goes on.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx.identity.fingerprint import Fingerprint
from stwave_dolfinx.identity.sketch import Sketch
from stwave_dolfinx.loads.term import TimePart
from stwave_dolfinx.scheme.data import Data

# These are part of the stored formats. A signal is cheap, and gets this many times the samples of
# a field. The sums are kept at so many marks while `Sampling.clock` rises by one.
_SIGNAL_FACTOR, _MARKS = 32, 32
_OFFSET = 0.5**0.5  # of the samples, so that none falls on a jump at a simple time
# Data that differ from their first value by less than this fraction may differ by rounding.
_STEADY = 1e-5
_SIGNAL_CHUNK, _FIELD_CHUNK = 4096, 8  # samples that are taken at once, which bounds the memory


class Sampling(NamedTuple):
    """Times that are nearly even over a run, and grow further apart if it is extended.

    Attributes:
        origin, scale: The start and the length of the run that chose them.
        density: The samples of a field while `clock` rises by one.
    """

    origin: float
    scale: float
    density: int

    def clock(self, times: NDArray | float) -> NDArray:
        """The variable in which the samples are even."""
        return np.log1p(np.maximum(np.subtract(times, self.origin), 0) / self.scale)

    def time(self, clock: NDArray) -> NDArray:
        """The inverse of `clock`."""
        return self.origin + self.scale * np.expm1(clock)

    def marks_until(self, t: float) -> int:
        """The number of marks up to a time."""
        return math.floor(_MARKS * self.clock(t))


class DataSums:
    """The sums of a run's data for one sampling. All methods are collective.

    Args:
        fields: The array (fields, owned dofs) that marks each set of dofs with the same units.
    """

    def __init__(self, data: Data, sketch: Sketch, fields: NDArray, sampling: Sampling) -> None:
        self._comm = data.load.comm
        self._sampling = sampling
        self._tolerance = sketch.tolerance
        of_values = fields & sketch.noise.is_comparable
        self._parts: dict[str, list[_Projected]] = {
            "load": [],
            "Incident": [],
            "Dirichlet values": [],
        }
        for term in data.load.terms:
            name, counted = ("Incident", of_values) if term in data.incident else ("load", fields)
            weights = _Weights.on(term.support, sketch, counted)
            self._parts[name] += [_Projected(part, weights, sampling) for part in term.time_parts()]
        boundary = data.boundary
        if boundary.depends_on_time or any_rank(self._comm, boundary.at(0.0).any()):
            part = _Projected(
                boundary.time_part(), _Weights.on(boundary.dofs, sketch, of_values), sampling
            )
            self._parts["Dirichlet values"].append(part)
        self._parts = {name: parts for name, parts in self._parts.items() if parts}
        # For each name, the sums of `_Projected.terms`, and the sums of their squared terms.
        self._zero = np.zeros((len(self._parts), 2, 4 * len(fields)), complex)
        self._at_marks = [self._zero]
        self._latest = sampling.origin, self._zero

    def has_sampled(self, t: float) -> bool:
        """Whether the sums up to this time need no new sample."""
        return not self._parts or t == self._latest[0]

    def until(self, t: float) -> dict[str, Fingerprint]:
        """For each kind of data, a row for each mark up to a time, and a last one for that time."""
        if not self._parts:
            return {}
        sampling, count = self._sampling, self._sampling.marks_until(t)
        known = min(count, len(self._at_marks) - 1)
        start, sums = float(sampling.time(np.array(known / _MARKS))), self._at_marks[known]
        if start <= self._latest[0] <= t:
            start, sums = self._latest
        if start < t:
            ends = np.append(sampling.time(np.arange(known + 1, count + 1) / _MARKS), t)
            *at_marks, sums = sums + self._between(start, ends).cumsum(axis=0)
            self._at_marks += at_marks
        self._latest = t, sums
        rows = np.array([*self._at_marks[1 : count + 1], sums])
        values, tolerances = Fingerprint.of_sums(rows[:, :, 0], rows[:, :, 1], self._tolerance)
        return {
            name: Fingerprint(values[:, k], tolerances[:, k]) for k, name in enumerate(self._parts)
        }

    def unknown(self, t: float) -> dict[str, Fingerprint]:
        """What stands for `until` if a callable no longer gives the values that the run had."""
        nothing = np.full(
            (self._sampling.marks_until(t) + 1, self._zero.shape[-1]), complex(np.nan, np.nan)
        )
        return dict.fromkeys(self._parts, Fingerprint.of(nothing, 0))

    def _between(self, start: float, ends: NDArray) -> NDArray:
        """What each interval from `start` over the `ends` adds to the sums."""
        added = np.zeros((len(ends), *self._zero.shape), complex)
        for index, parts in enumerate(self._parts.values()):
            for part in parts:
                for times, signs in part.samples(start, ends[-1]):
                    # Another problem's data need not be defined at these times. They then differ.
                    with suppress(Exception), np.errstate(all="ignore"):
                        intervals = np.searchsorted(ends[:-1], times)
                        np.add.at(added[:, index], intervals, part.terms(times, signs))
        return reduce(self._comm, added)


class _Weights(NamedTuple):
    """The sketch (2, dofs) and the masks of the fields (fields, dofs), on some owned dofs."""

    vectors: NDArray
    fields: NDArray

    @staticmethod
    def on(dofs: NDArray | slice, sketch: Sketch, fields: NDArray) -> "_Weights":
        return _Weights(sketch.vectors[:, dofs].conj(), fields[:, dofs])

    def sums(self, rows: Any) -> tuple[NDArray, NDArray]:
        """The sums of dense or sparse rows, and of their squared terms, each (rows, 2 × fields)."""
        columns = [vector * field for vector in self.vectors for field in self.fields]
        weights = np.column_stack(columns)
        return rows @ weights, abs(rows) ** 2 @ abs(weights) ** 2


class _Projected:
    """A part of the data, with its vectors already summed by the sketch, and its sample times."""

    def __init__(self, part: TimePart, weights: _Weights, sampling: Sampling) -> None:
        self._values = part.values
        self._sampling = sampling
        self._density = sampling.density * (_SIGNAL_FACTOR if part.is_signal else 1)
        self._chunk = _SIGNAL_CHUNK if part.is_signal else _FIELD_CHUNK
        self._weights = weights
        self._of_vectors = None if part.vectors is None else weights.sums(part.vectors)
        # A pulse or a record may be finer than the even samples. Its breakpoints tell.
        places = self._density * sampling.clock(part.breakpoints)
        fine = np.flatnonzero(np.diff(places) < 1)
        self._fine_times = (part.breakpoints[fine] + part.breakpoints[fine + 1]) / 2
        self._fine_factors = _random(fine) + np.sin(places[fine + 1])

    def samples(self, start: float, end: float) -> Iterator[tuple[NDArray, NDArray]]:
        """The times after `start` up to `end`, in chunks, with a random factor for each."""
        density, chunk = self._density, self._chunk
        first, stop = (math.ceil(density * self._sampling.clock(t) - _OFFSET) for t in (start, end))
        for index in range(first, stop, chunk):
            numbers = np.arange(index, min(index + chunk, stop))
            yield self._sampling.time((numbers + _OFFSET) / density), _random(numbers)
        first, stop = self._fine_times.searchsorted((start, end), "right")
        for index in range(first, stop, chunk):
            part = slice(index, min(index + chunk, stop))
            yield self._fine_times[part], self._fine_factors[part]

    def terms(self, times: NDArray, factors: NDArray) -> NDArray:
        """What each sample adds to the data's fingerprint on this rank, as (times, 2, sums).

        The second axis has the weighted values, and then their squares. The first value has sums of
        its own. So a weight does not hide a weak source beside it.
        """
        first, summed = self._first
        steady = factors[:, None, None] ** [[1], [2]] * summed
        varying = self._summed(factors[:, None] * (self._values(times) - first))
        varying[:, 1] += _STEADY**2 * steady[:, 1]
        return np.concatenate([varying, steady], axis=-1)

    @cached_property
    def _first(self) -> tuple[NDArray, NDArray]:
        """The values just after the origin, and their `_summed` form."""
        soon = self._sampling.time(np.array([_OFFSET / self._sampling.density / 1000]))
        values = self._values(soon)
        return values, self._summed(values)

    def _summed(self, values: NDArray) -> NDArray:
        """The array (rows, 2, 2 × fields) of the sums of some values and of their squared terms."""
        if self._of_vectors is None:
            return np.stack(self._weights.sums(values), axis=1)
        sums, squares = self._of_vectors
        return np.stack([values @ sums, abs(values) ** 2 @ squares], axis=1)


def _random(numbers: NDArray) -> NDArray:
    """A number between −1 and 1 for each integer, from a multiplicative hash."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(40)) / 2.0**23 - 1
