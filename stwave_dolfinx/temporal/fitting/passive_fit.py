"""The public fit: its checks of a table, and what it says when no passive function is near."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.temporal.fitting.search import MOST_POLES, Result, Search

# A part of a value that is below this share of it may be rounding, in single precision too.
_ROUNDING = 1e-6
# An error above this is not put down to the noise of a table.
_MOST_NOISE = 0.1
_WHAT_VALUES_ARE = "H itself, such as σ / Z for a wall or σ² (ε − 1) for a permittivity"
_CONVENTION = "We use exp(+2πi f t), with σ = 2πi f, so that ε = (n − ik)² and a mass has Z = σ m."
_MIRRORED = (
    f"The values seem to come from the other sign convention, exp(−iωt). {_CONVENTION} Take the "
    "complex conjugate of your impedance or admittance before you multiply by σ."
)
_NO_PHASE = (
    "The values have no phase: {finding}. A loss that depends on frequency always shifts the "
    f"phase. Give the complex values of {_WHAT_VALUES_ARE}. For absorption coefficients or an "
    "attenuation, see the manual on lossy media."
)


def passive_fit(
    frequencies: ArrayLike, values: ArrayLike, *, rtol: float = 0.02
) -> tuple[NDArray, NDArray, float]:
    """A passive transfer function H, with few poles, whose H(2πi f) fits a table.

    Passive means that H / σ is positive real, so that the term never gives more energy than it has
    taken. That is proved for all frequencies, in exact arithmetic. The same table gives the same
    result each time, so each rank may call this on its own.

    Args:
        frequencies: The frequencies f, in any unit and order, of shape (rows,). None is negative.
        values: The complex values of H there, of shape (rows,), for the time factor exp(+2πi f t).
            So a loss has Im H > 0. Only at f = 0 may a value be zero.
        rtol: The largest error in any row, relative to the value in that row.

    Returns:
        `(zeros, poles, gain)`, for a `Convolution`. It has the fewest poles that the search finds
        to reach `rtol`, and 32 at most.

    Raises:
        TypeError: An argument does not hold numbers.
        ValueError: The table is malformed, belongs to exp(−iωt), or has no phase. Or no passive
            function was found within `rtol`; the message says how near one came, and where.

    Example:
        A wall of the impedance Z = 0.05 σ + 0.4 + 9 / σ has H = σ / Z:

        >>> f = np.linspace(0.5, 5, 30)
        >>> sigma = 2j * np.pi * f
        >>> zeros, poles, gain = stw.passive_fit(f, sigma / (0.05 * sigma + 0.4 + 9 / sigma))
        >>> len(poles)
        2
    """
    from scipy import optimize  # noqa: F401  It loads a BLAS, which the limit below must see.

    rtol = arguments.fraction("rtol", rtol)
    frequencies, values = _checked_table(frequencies, values)
    if not values.any():
        return np.empty(0, complex), np.empty(0, complex), 0.0
    powers = _powers(frequencies, values)
    frequencies, values = frequencies[values != 0], values[values != 0]
    _check_repeats(frequencies, values, rtol)
    _check_loss(frequencies, values, rtol)

    omega = 2 * np.pi * frequencies
    # Of all causal terms, only a dashpot has no real part.
    is_imaginary = _is_real(1j * values)
    # Threads gain nothing on such small matrices, and their number would change the rounding.
    with threadpool_limits(limits=1, user_api="blas"):
        result = Search(omega, values, rtol, powers).run(0 if is_imaginary else MOST_POLES)
        mirror = Search(omega, -values.conj(), rtol, powers)
        if result.error <= rtol:
            _warn_of_mirror(len(result.transfer[1]), mirror, rtol)
            return result.transfer
        if is_imaginary:
            cause = _NO_PHASE.format(finding="H / σ is real, but not constant")
        else:
            cause = _likely_cause(frequencies, values, result, mirror)
    raise ValueError(
        f"No passive function was found within rtol = {rtol:g}: the nearest, with "
        f"{len(result.transfer[1])} poles, is off by {_percent(result.error)} at the "
        f"frequency {frequencies[result.errors.argmax()]:.6g}. {cause}"
    )


def _warn_of_mirror(count: int, mirror: Search, rtol: float) -> None:
    """Warn if a table takes `count` poles, and its image −conj(values) a third as many.

    On a narrow band, enough poles can follow a table that is not causal.
    """
    if count < 4:
        return
    result = mirror.run(count // 3)
    if result.error <= rtol:
        warn(f"{_MIRRORED} That needs {len(result.transfer[1])} poles in place of {count}.")


def _likely_cause(frequencies: NDArray, values: NDArray, nearest: Result, mirror: Search) -> str:
    """Sentences that say why no fit has met the tolerance, and what to do.

    Args:
        frequencies, values: The two columns of the table, each of shape (rows,).
        nearest: The best result for that table.
        mirror: The search for −conj(values), which have the same loss and the opposite reactance.
            An impedance of the other convention, times our σ, is such a mirror image.
    """
    if nearest.is_spoilt:
        return (
            "The poles that it needs lie so close together, or are so sharp, that rounding spoils "
            "their product. Raise rtol, or give each resonance a Convolution of its own."
        )
    sizes = np.pad(abs(values), 1, mode="reflect")
    is_dip = abs(values) < _ROUNDING * np.minimum(sizes[:-2], sizes[2:])
    if is_dip.any():
        return (
            f"The value at the frequency {frequencies[is_dip][0]:.6g} is almost zero, so an error "
            "relative to it has no meaning. Leave that row out."
        )
    is_real = _is_real(values)
    # With few rows to a pole, a good fit of the mirror image would be no evidence.
    mirrored = mirror.run(0 if is_real else min(MOST_POLES // 2, len(values) // 2)).error
    is_mirrored = mirrored < nearest.error / 3
    if is_real and is_mirrored and mirrored < _MOST_NOISE:
        return "These values are a negative mass or stiffness. Put that into the problem's forms."
    if is_real and nearest.error < _MOST_NOISE:
        return (
            "Raise rtol above the noise of the table. Its values are all real, which is right "
            "without loss. If they are only magnitudes, they lack their phase."
        )
    if is_real:
        return _NO_PHASE.format(finding="they are all real, but not those of a medium without loss")
    if is_mirrored and len(values) > 3:
        return f"{_MIRRORED} That comes within {_percent(mirrored)}."
    return (
        "Raise rtol above the noise of the table, leave out a bad row, or fit a narrower band. "
        f"Also check that the values are {_WHAT_VALUES_ARE}, and that they hold no negative mass "
        "or stiffness."
    )


def _checked_table(frequencies: ArrayLike, values: ArrayLike) -> tuple[NDArray, NDArray]:
    """The real frequencies and the complex values, sorted, each of shape (rows,). Raise if bad."""
    frequencies = np.atleast_1d(arguments.real_array("frequencies", frequencies))
    values = np.atleast_1d(arguments.complex_array("values", values))
    if frequencies.ndim != 1 or values.shape != frequencies.shape or not values.size:
        raise ValueError(
            "frequencies and values must be flat sequences of the same length, and not empty, but "
            f"have the shapes {frequencies.shape} and {values.shape}."
        )
    if frequencies.min() < 0:
        raise ValueError(
            f"frequencies must not be negative, but one is {frequencies.min():.6g}. Leave those "
            "rows out: H at −f is the conjugate of H at f."
        )
    order = np.lexsort((values.imag, values.real, frequencies))
    return frequencies[order], values[order]


def _powers(frequencies: NDArray, values: NDArray) -> tuple[int, ...]:
    """The powers of σ that H may have. Raise if a value is zero at a positive frequency."""
    zeros_at = frequencies[values == 0]
    if zeros_at.any():
        raise ValueError(
            f"values is zero at the frequency {zeros_at[-1]:.6g}, where an error relative to it "
            "has no meaning. Leave that row out."
        )
    if zeros_at.size and values[frequencies == 0].any():
        raise ValueError("the frequency 0 is repeated, and only some of its values are zero.")
    return (1, 2) if zeros_at.size else (0, 1, 2)


def _check_repeats(frequencies: NDArray, values: NDArray, rtol: float) -> None:
    """Raise if neighbouring rows have one frequency, and no number is within rtol of both."""
    needed = abs(np.diff(values)) / (abs(values[1:]) + abs(values[:-1]))
    needed[np.diff(frequencies) > 0] = 0
    if needed.max(initial=0) > rtol:
        raise ValueError(
            f"the frequency {frequencies[needed.argmax()]:.6g} is repeated with different values, "
            f"and no function comes within {_percent(needed.max())} of both. Take their mean, or "
            "raise rtol."
        )


def _check_loss(frequencies: NDArray, values: NDArray, rtol: float) -> None:
    """Raise if a row gives so much energy that no passive function is within rtol of it."""
    gains = -values.imag / abs(values)  # each is the least error in its row
    active_rows = np.count_nonzero(gains > _ROUNDING)
    lossy_rows = np.count_nonzero(gains < -_ROUNDING)
    # Noise on a table without loss would make about as many rows active as lossy.
    is_conjugate = active_rows > 4 * lossy_rows and active_rows > len(gains) / 2
    advice = (
        f"The values seem to have the other sign convention, exp(−iωt), since Im H < 0. "
        f"{_CONVENTION} Give their complex conjugates, and check that they are {_WHAT_VALUES_ARE}."
    )
    if gains.max() > rtol:
        miss = (
            f"No passive function comes nearer than {_percent(gains.max())} at the frequency "
            f"{frequencies[gains.argmax()]:.6g}, where Im H < 0 gives energy."
        )
        remedy = "If that is noise, raise rtol or leave such rows out."
        raise ValueError(f"{advice} {miss}" if is_conjugate else f"{miss} {remedy}")
    if is_conjugate and gains.min() > -_ROUNDING and len(gains) > 1:
        warn(f"{advice} As they are, the fit has almost no loss.")


def _is_real(values: NDArray) -> bool:
    """Whether all values are real, but for rounding."""
    return bool((abs(values.imag) <= 1e-12 * abs(values)).all())


def _percent(share: float) -> str:
    """A share in per cent, with three digits."""
    return f"{100 * share:.3g}%"
