"""Recorded signals, as piecewise polynomials."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import interpolate, ndimage, sparse
from scipy.sparse.linalg import splu

from stwave_dolfinx._core import arguments
from stwave_dolfinx.temporal import instants

_HIGHEST_DEGREE = 5
# A table is uneven where one gap between its times is this many times as long as another nearby.
_UNEVEN = 3
# There a spline may leave the range of the samples by this many times that range.
_MOST_SWING = 1
# A swing below this fraction of the samples' size is rounding, as in a constant record.
_LEAST_SWING = 1e-6
# Times with no more binary digits than this may well be exact, such as those of 256 Hz.
_EXACT_BITS = 20


class Sampling(NamedTuple):
    """How a spline from `sampled` depends on its samples.

    Attributes:
        times: The times of the samples.
        shape: The shape of the samples, (times,) or (times, channels).
        knots, degree: The knots and the degree of the B-splines. The outer knots lie beyond the
            samples by the rounding of their times.
    """

    times: NDArray
    shape: tuple[int, ...]
    knots: NDArray
    degree: int

    def basis(self, times: NDArray) -> sparse.csr_array:
        """The B-splines at some times, (times, B-splines). They are zero outside the knots."""
        first, last = self.knots[[0, -1]]
        rows = interpolate.BSpline.design_matrix(times.clip(first, last), self.knots, self.degree)
        return sparse.csr_array(rows.multiply(((first <= times) & (times <= last))[:, None]))

    def coefficients(self, samples: NDArray, transposed: bool) -> NDArray:
        """The B-spline coefficients of the spline through some samples, (samples, channels).

        With `transposed`, the transpose of that linear map is applied.
        """
        if self.degree == 0:
            return samples
        matrix = self.basis(self.times).astype(samples.dtype)
        return splu(matrix.tocsc(), "NATURAL").solve(samples, "T" if transposed else "N")


_samplings: WeakKeyDictionary[interpolate.PPoly, Sampling] = WeakKeyDictionary()


def sampled(times: ArrayLike, values: ArrayLike, *, degree: int = 3) -> interpolate.PPoly:
    """A spline through the samples that is zero outside them, to be used as a signal.

    Its `antiderivative(2)` turns an accelerogram into a displacement that starts from rest.
    The last piece goes on for the rounding of the times, so a run may end that much later.

    Args:
        times: In rising order, at any distances.
        values: Of shape `(times,)`, or `(times, n)` for n channels.
        degree: 3 is a cubic spline, 1 joins the samples by straight lines, and 0 holds each.

    Returns:
        A `scipy.interpolate.PPoly`.

    Raises:
        TypeError, ValueError: The times are out of order, or the values have gaps or do not fit,
            or the spline swings far beyond the values of an uneven table.

    Example:
        >>> stw.sampled([0, 1, 2, 4], [0, 1, 4, 16])([3, 5]).round(9)
        array([9., 0.])
    """
    is_single = getattr(times, "dtype", None) == np.float32
    times = arguments.time_array("times", times)
    values = _checked_values(values, times)
    degree = arguments.integer("degree", degree, minimum=0)
    if (out_of_order := np.flatnonzero(np.diff(times) <= 0)).size:
        index = out_of_order[0]
        raise ValueError(
            f"times must rise, but entry {index + 1}, {times[index + 1]:.15g}, follows "
            f"{times[index]:.15g}. Sort the samples, and drop those that repeat a time."
        )
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"degree must be at most {_HIGHEST_DEGREE}, not {degree}.")
    if len(times) < (fewest := max(degree + 1, 2)):
        raise ValueError(f"degree {degree} needs {fewest} samples or more, not {len(times)}.")
    spline = interpolate.make_interp_spline(times, values, degree, _knots(times, degree))
    if degree > 1:
        _refuse_swings(spline, times, values)
    knots = spline.t.copy()
    first, last = _widened_ends(times, is_single or _were_single(times))
    knots[spline.t == times[0]] = first
    knots[spline.t == times[-1]] = last
    edges = np.unique(knots)
    inner = [spline(edges[:-1], order) / math.factorial(order) for order in range(degree, -1, -1)]
    span = last - first
    pieces = np.pad(inner, [(0, 0), (1, 1)] + [(0, 0)] * (values.ndim - 1))
    signal = interpolate.PPoly(pieces, np.r_[first - span, edges, last + span])
    _samplings[signal] = Sampling(times, values.shape, knots, degree)
    return signal


def _knots(times: NDArray, degree: int) -> NDArray | None:
    """The knots of a spline of degree 2 or 4, or None where SciPy's own choice serves.

    They lie between the samples, as in newer versions of SciPy. Older ones refuse degree 4.
    """
    if degree not in (2, 4):
        return None
    middles = (times[:-1] + times[1:]) / 2
    inner = middles[degree // 2 : -(degree // 2)]
    return np.r_[[times[0]] * (degree + 1), inner, [times[-1]] * (degree + 1)]


def _were_single(times: NDArray) -> bool:
    """Whether the digits of a record's times show that they come from single precision."""
    fit_single = instants.is_rounded_to_single(times, exact_bits=0) | (times == 0)
    return bool(fit_single.all() and instants.is_rounded_to_single(times, _EXACT_BITS).any())


def _widened_ends(times: NDArray, is_single: bool) -> tuple[float, float]:
    """The first and the last time of a record, moved outwards by their rounding.

    Otherwise a boundary value would drop to zero at the end of a run that rounding makes longer.
    A first time in double precision stays, so that the record's integrals are zero there.
    """
    first, last = times[0], times[-1]
    before, after = 0.0, instants.overshoot(first, last)
    if is_single:
        rounding = instants.single_overshoot(first, last)
        if instants.is_rounded_to_single(first):
            before = rounding
        if instants.is_rounded_to_single(last):
            after = max(after, rounding)
    # A short piece must not be extrapolated far.
    before = min(before, times[1] - first)
    after = min(after, last - times[-2])
    return first - before, last + after


def _refuse_swings(spline: interpolate.BSpline, times: NDArray, values: NDArray) -> None:
    """Raise if a spline swings far beyond its samples, in a place where their times are uneven.

    Between even times a spline stays near its samples, and what exceeds them is a true peak.
    """
    gaps = np.diff(times)
    nearby = 2 * spline.k + 1
    longest = ndimage.maximum_filter1d(gaps, nearby)
    shortest = ndimage.minimum_filter1d(gaps, nearby)
    uneven = np.flatnonzero(longest > _UNEVEN * shortest)
    if not uneven.size:
        return
    middle = (values.real.max(axis=0) + values.real.min(axis=0)) / 2
    if np.iscomplexobj(values):
        middle = middle + 0.5j * (values.imag.max(axis=0) + values.imag.min(axis=0))
    half_range = abs(values - middle).max(axis=0)
    allowed = (1 + 2 * _MOST_SWING) * half_range + _LEAST_SWING * abs(middle)
    probes = (times[uneven, None] + np.outer(gaps[uneven], [0.25, 0.5, 0.75])).ravel()
    between = spline(probes)
    excess = abs(between - middle) - allowed
    if excess.max() > 0:
        worst = np.unravel_index(excess.argmax(), excess.shape)
        channel = "".join(f" in channel {k}" for k in worst[1:])
        raise ValueError(
            f"the spline of degree {spline.k} swings to {between[worst]:.3g} at t = "
            f"{probes[worst[0]]:.9g}{channel}, far beyond the values, since the times are uneven. "
            "Give degree=1 to join the samples by straight lines, or add samples there."
        )


def sampling_of(signal: Any) -> Sampling | None:
    """How a signal depends on its samples, or None unless `sampled` has made it."""
    return _samplings.get(signal) if isinstance(signal, interpolate.PPoly) else None


def _checked_values(argument: ArrayLike, times: NDArray) -> NDArray:
    """Check the argument `values` of `sampled`, and give it as floating-point numbers."""
    values = np.asarray(arguments.unmasked("values", argument))
    if values.dtype.kind not in "iufc":
        raise TypeError(f"values must be an array of numbers, not {argument!r:.80}.")
    if values.ndim not in (1, 2) or len(values) != len(times) or not values.size:
        hint = " Transpose them." if values.shape[1:] == times.shape else ""
        raise ValueError(
            f"values must have the shape ({len(times)},) or ({len(times)}, channels), as there "
            f"are {len(times)} times, not {values.shape}.{hint}"
        )
    if (gaps := np.argwhere(~np.isfinite(values))).size:
        index, *channel = gaps[0]
        place = f"t = {times[index]:.15g}" + "".join(f" in channel {k}" for k in channel)
        raise ValueError(
            f"values has a gap, a NaN or inf, at {place}. Fill it, or leave out that time."
        )
    return values.astype(np.result_type(values, float))


def pieces_of(signal: Any) -> tuple[NDArray, int] | None:
    """The knots and the degree of one of SciPy's piecewise polynomials.

    None for any other signal, and for a periodic one.
    """
    if isinstance(signal, interpolate.BSpline):
        knots, degree = signal.t, signal.k
    elif isinstance(signal, interpolate.PPoly | interpolate.BPoly):
        knots, degree = signal.x, len(signal.c) - 1
    else:
        return None
    return None if signal.extrapolate == "periodic" else (np.unique(knots), degree)


def valid_interval(signal: Any) -> tuple[float, float]:
    """The times between which a signal has data. Beyond them, one of SciPy's splines extrapolates.

    Any other signal has no such limit, nor has a periodic spline. Nor has an end at which a spline
    goes on as a constant, or the result of `sampled` with its derivatives and integrals.
    """
    first, last = -np.inf, np.inf
    if not type(signal).__module__.startswith("scipy."):
        return first, last
    if isinstance(signal, interpolate.UnivariateSpline):
        knots = signal.get_knots()
        # With ext = 1 or 3 the user has asked for zero, or for the value at the end.
        return (first, last) if signal.ext in (1, 3) else (knots[0], knots[-1])
    if (pieces := pieces_of(signal)) is None or _is_padded(signal):
        return first, last
    knots, degree = pieces
    if isinstance(signal, interpolate.BSpline):
        knots = np.unique(signal.t[degree : len(signal.t) - degree])
    if not (signal.extrapolate and _is_constant(signal, knots[0], knots[1], degree)):
        first = knots[0]
    if not (signal.extrapolate and _is_constant(signal, knots[-2], knots[-1], degree)):
        last = knots[-1]
    return first, last


def _is_padded(signal: Any) -> bool:
    """Whether a spline has the two outer pieces that `sampled` adds, each as long as the record.

    The derivatives and the integrals of a record keep them, and the first stays zero.
    """
    if not isinstance(signal, interpolate.PPoly) or len(signal.x) < 4 or not signal.extrapolate:
        return False
    before, first, last, after = signal.x[[0, 1, -2, -1]]
    span = last - first
    return before == first - span and after == last + span and not signal.c[:, 0].any()


def _is_constant(signal: Any, start: float, end: float, degree: int) -> bool:
    """Whether the polynomial piece of a spline between two knots is constant, up to rounding."""
    values = signal(np.linspace(start, end, degree + 3)[1:-1])
    return bool((abs(values - values[0]) <= 8 * instants.EPSILON * abs(values[0])).all())


def combined(signal: Any, weights: NDArray) -> Any:
    """The weighted sum of the channels of one of SciPy's piecewise polynomials."""
    if isinstance(signal, interpolate.BSpline):
        return interpolate.BSpline(signal.t, signal.c @ weights, signal.k, signal.extrapolate)
    kind = interpolate.PPoly if isinstance(signal, interpolate.PPoly) else interpolate.BPoly
    return kind(signal.c @ weights, signal.x, signal.extrapolate)
