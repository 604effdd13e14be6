"""Comparing times that carry rounding errors."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

EPSILON = float(np.finfo(float).eps)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_SINGLE_BITS = 24
# Rounding to single precision explains no more than this fraction of an interval.
_MOST_ROUNDING = 1e-3


def resolution(start: float, end: float) -> float:
    """The distance below which two times of an interval count as the same.

    It is a few rounding errors of the interval's largest time.
    """
    return 4 * EPSILON * max(abs(start), abs(end))


def overshoot(start: float, end: float) -> float:
    """How far outside an interval a time may lie and still count as its end.

    Sums such as `t += dt` gather one rounding error per term, so this exceeds `resolution`.
    """
    return max(2 * resolution(start, end), 1e-10 * (end - start))


def single_overshoot(start: float, end: float) -> float:
    """How far from an end of an interval a time in single precision still counts as that end."""
    rounding = 4 * _SINGLE_EPSILON * max(abs(start), abs(end))
    return min(rounding, _MOST_ROUNDING * (end - start))


def is_rounded_to_single(times: ArrayLike, exact_bits: int = 12) -> NDArray[np.bool_]:
    """Which times seem to have been rounded to single precision.

    The digits tell this, and not the type, which `float(t)` and `times.tolist()` lose.

    Args:
        exact_bits: A time with no more binary digits than this, such as 2.5, counts as exact.
    """
    mantissas = np.frexp(np.asarray(times, float))[0]
    fits_single = np.ldexp(mantissas, _SINGLE_BITS) % 1 == 0
    return fits_single & (np.ldexp(mantissas, exact_bits) % 1 != 0)


def snapped(times: NDArray[np.float64], start: float, end: float) -> NDArray[np.float64]:
    """Move those times onto an interval that only single precision has put outside it.

    The rounding may be that of the time, or that of the interval's end. Other times stay.
    """
    nearest = times.clip(start, end)
    distances = abs(times - nearest)
    is_close = (distances > 0) & (distances <= single_overshoot(start, end))
    if not is_close.any():
        return times
    is_single = is_rounded_to_single(times) | is_rounded_to_single(nearest)
    return np.where(is_close & is_single, nearest, times)


def within(times: NDArray[np.float64], start: float, end: float) -> NDArray[np.bool_]:
    """Which of the times lie in the closed interval, up to rounding in either precision."""
    times = snapped(times, start, end)
    margin = overshoot(start, end)
    return (times >= start - margin) & (times <= end + margin)


def require_within(times: NDArray[np.float64], start: float, end: float, what: str) -> None:
    """Raise if a time lies outside the interval, which the message calls `what`."""
    outside = times[~within(times, start, end)]
    if outside.size:
        raise ValueError(
            f"the time {outside[0]:.15g} is outside {what}, which runs from {start:.15g} "
            f"to {end:.15g}."
        )
