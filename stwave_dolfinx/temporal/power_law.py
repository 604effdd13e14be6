"""Sums of relaxations whose loss follows a power of the frequency."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments

_MOST_RELAXATIONS = 32
# How far beyond the band the fit may put a relaxation, in powers of e.
_REACH = 8.0


def power_law(
    exponent: float, band: ArrayLike, *, reference: float | None = None, rtol: float = 0.02
) -> Any:
    """A passive transfer function H with Im H(2πi f) = (f / reference)^exponent on a band.

    It has the fewest relaxations that reach `rtol`, and Re H is zero at the reference.

    Args:
        exponent: From −1 to 1. A constant Q has 0, and an attenuation like f^y has y − 1.
        band: The lowest and the highest frequency.
        reference: A frequency. By default the band's geometric mean.
        rtol: The largest relative error of Im H on the band.

    Returns:
        A `scipy.signal.lti`, for a `Convolution`.

    Raises:
        ValueError: An argument is out of range, or `rtol` cannot be reached.

    Example:
        >>> H = stw.power_law(0, band=(1, 30))
        >>> len(H.poles)
        3
    """
    from scipy import signal  # which takes long to import

    if not -1 <= arguments.finite("exponent", exponent) <= 1:
        raise ValueError(f"exponent must lie between −1 and 1, not {exponent}. For f^y give y − 1.")
    band = arguments.real_array("band", band)
    if band.shape != (2,) or not 0 < band[0] < band[1]:
        raise ValueError(f"band must be (lowest, highest), both above zero, not {band.tolist()}.")
    rtol = arguments.fraction("rtol", rtol)
    centre = float(np.sqrt(band).prod())
    reference = centre if reference is None else arguments.positive("reference", reference)
    if exponent == 1:
        return signal.lti([0.0], [], 1 / (2 * np.pi * reference))
    if exponent == -1:
        return signal.lti([], [0.0], -2 * np.pi * reference)

    rates, weights = _relaxations(exponent, np.log(band[1] / centre), rtol)
    weights *= (centre / reference) ** exponent
    # H = Σ weight x / (x + rate) − offset = gain − Σ weight rate / (x + rate)
    gain = weights @ (rates**2 / (rates**2 + (reference / centre) ** 2))
    numerator = gain * polynomial.polyfromroots(-rates)
    for k, (rate, weight) in enumerate(zip(rates, weights, strict=True)):
        numerator[:-1] -= weight * rate * polynomial.polyfromroots(-np.delete(rates, k))
    zeros = np.roots(numerator[::-1]).real  # they lie between the poles
    return signal.lti(2 * np.pi * centre * zeros, -2 * np.pi * centre * rates, gain)


def _relaxations(exponent: float, half_width: float, rtol: float) -> tuple[NDArray, NDArray]:
    """Fit Σ weight x rate / (x² + rate²) to x^exponent, with the fewest terms that reach `rtol`.

    The fit holds for |log x| ≤ half_width. The rates are evenly spaced on a logarithmic scale.

    Returns:
        The rates and the positive weights, each of shape (relaxations,).
    """
    from scipy import optimize

    x = np.exp(np.linspace(-half_width, half_width, 200 + int(200 * half_width)))[:, None]

    def ratios(ends: NDArray, count: int) -> NDArray:
        """Each term over x^exponent, (samples, count). `ends` has the logs of the outer rates."""
        rates = np.exp(np.linspace(ends[0], ends[1], count))
        return x ** (1 - exponent) * rates / (x**2 + rates**2)

    def mean_error(ends: NDArray, count: int) -> float:
        """The logarithm of the least-squares error with the best weights that are not negative."""
        residual = optimize.nnls(ratios(ends, count), np.ones(len(x)), maxiter=100 * count)[1]
        return np.log(residual + 1e-300)

    ends = np.array([-half_width, half_width]) / 2
    bounds = [(-half_width - _REACH, half_width + _REACH)] * 2
    for count in range(1, _MOST_RELAXATIONS + 1):
        simplex = ends + np.array([[0, 0], [-0.5, 0], [0, 0.5]])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf}
        fit = optimize.minimize(
            mean_error, ends, count, "Nelder-Mead", bounds=bounds, options=options
        )
        ends = np.sort(fit.x)
        table = ratios(ends, count)
        if np.exp(fit.fun) > rtol * len(x) ** 0.5:
            continue
        # The weights with the smallest largest error, as a linear program in units of rtol.
        sizes = table.max(axis=0)
        ones = np.ones((len(x), 1))
        rows = np.block([[table / sizes / rtol, -ones], [-table / sizes / rtol, -ones]])
        best = optimize.linprog(np.eye(count + 1)[-1], rows, np.append(ones, -ones) / rtol)
        if not best.success:
            continue
        weights = best.x[:-1] / sizes
        if abs(table @ weights - 1).max() < 0.995 * rtol:
            rates = np.exp(np.linspace(ends[0], ends[1], count))
            return rates[weights > 0], weights[weights > 0]
    raise ValueError(
        f"{_MOST_RELAXATIONS} relaxations do not reach rtol = {rtol:g}. Raise it, or narrow band."
    )
