"""Comparing times that carry rounding errors."""

import numpy as np
from numpy.typing import NDArray

EPSILON = float(np.finfo(float).eps)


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


def within(times: NDArray[np.float64], start: float, end: float) -> NDArray[np.bool_]:
    """Which of the times lie in the closed interval, up to rounding."""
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
