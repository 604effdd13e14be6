"""Recorded signals, as piecewise polynomials."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu

from stwave_dolfinx._core import arguments

_HIGHEST_DEGREE = 5


class Sampling(NamedTuple):
    """How a spline from `sampled` depends on its samples.

    Attributes:
        times: The times of the samples.
        shape: The shape of the samples, (times,) or (times, channels).
        knots, degree: The knots and the degree of the B-splines.
    """

    times: NDArray
    shape: tuple[int, ...]
    knots: NDArray
    degree: int

    def basis(self, times: NDArray) -> sparse.csr_array:
        """The B-splines at some times, (times, B-splines). They are zero outside the samples."""
        first, last = self.times[[0, -1]]
        rows = interpolate.BSpline.design_matrix(times.clip(first, last), self.knots, self.degree)
        return sparse.csr_array(rows.multiply(((first <= times) & (times <= last))[:, None]))

    def coefficients(self, samples: NDArray, transposed: bool) -> NDArray:
        """The B-spline coefficients of the spline through some samples, (samples, channels).

        With `transposed`, the transpose of that linear map is applied.
        """
        if self.degree < 2:
            return samples
        matrix = self.basis(self.times).astype(samples.dtype)
        return splu(matrix.tocsc(), "NATURAL").solve(samples, "T" if transposed else "N")


_samplings: WeakKeyDictionary[interpolate.PPoly, Sampling] = WeakKeyDictionary()


def sampled(times: ArrayLike, values: ArrayLike, *, degree: int = 3) -> interpolate.PPoly:
    """A spline through the samples that is zero outside them, to be used as a signal.

    Its `antiderivative(2)` turns an accelerogram into a displacement that starts from rest.

    Args:
        times: In rising order, at any distances.
        values: Of shape `(times,)`, or `(times, n)` for n channels.
        degree: 3 is a cubic spline, 1 joins the samples by straight lines, and 0 holds each.

    Returns:
        A `scipy.interpolate.PPoly`.

    Raises:
        TypeError, ValueError: The times are out of order, or the values have gaps or do not fit.

    Example:
        >>> stw.sampled([0, 1, 2, 4], [0, 1, 4, 16])([3, 5]).round(9)
        array([9., 0.])
    """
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
    spline = interpolate.make_interp_spline(times, values, degree)
    edges = np.unique(spline.t)
    inner = [spline(edges[:-1], order) / math.factorial(order) for order in range(degree, -1, -1)]
    # A piece leaves out its right end, which for the last one is a sample.
    edges[-1] = np.nextafter(edges[-1], np.inf)
    span = times[-1] - times[0]
    pieces = np.pad(inner, [(0, 0), (1, 1)] + [(0, 0)] * (values.ndim - 1))
    signal = interpolate.PPoly(pieces, np.r_[edges[0] - span, edges, edges[-1] + span])
    _samplings[signal] = Sampling(times, values.shape, spline.t, degree)
    return signal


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


def combined(signal: Any, weights: NDArray) -> Any:
    """The weighted sum of the channels of one of SciPy's piecewise polynomials."""
    if isinstance(signal, interpolate.BSpline):
        return interpolate.BSpline(signal.t, signal.c @ weights, signal.k, signal.extrapolate)
    kind = interpolate.PPoly if isinstance(signal, interpolate.PPoly) else interpolate.BPoly
    return kind(signal.c @ weights, signal.x, signal.extrapolate)
