"""The proof, in exact arithmetic, that a transfer function is passive at all frequencies.

H is passive if H / σ is positive real. With all poles in the open left half-plane, that holds if
H has no negative mass, H(0) ≥ 0, and Im H(iω) ≥ 0 for all ω > 0. For H = N / D the last is the
sign of the polynomial p with ω p(ω²) = Im N(iω) D(−iω).
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal.transfer import checked_transfer, typical_modulus

# An interval that is still undecided after so many halvings counts as active.
_MOST_HALVINGS = 200


def active_frequencies(zeros: NDArray, poles: NDArray, gain: float) -> list[float]:
    """Some angular frequencies at which H gives energy. An empty list proves that H is passive.

    The proof holds both for these numbers and for those to which a Convolution rounds them.

    Args:
        zeros: The zeros of H. Complex ones come in exact conjugate pairs.
        poles: The poles of H, paired likewise, all with a negative real part.
        gain: The factor of Π (σ − zero) / Π (σ − pole).

    Returns:
        Values of ω, which may include zero and infinity.
    """
    if gain < 0 or len(zeros) > len(poles) + 2:
        return [math.inf]
    unit = 2.0 ** round(math.log2(typical_modulus(poles)))  # a division by it does not round
    kept = checked_transfer((zeros, poles, gain))
    return _active(_exact_polynomial(zeros / unit), poles / unit, unit) or _active(
        _integers(kept.numerator), np.array(kept.poles), kept.rate
    )


def _active(numerator: NDArray, poles: NDArray, unit: float) -> list[float]:
    """The `active_frequencies` of N(x) / Π (x − pole), where x = σ / unit.

    The coefficients of N are integers, from the constant one on.
    """
    if numerator[0] < 0:
        return [0.0]
    product = np.convolve(numerator, _exact_polynomial(poles, mirrored=True))
    loss = [(-1) ** k * coefficient for k, coefficient in enumerate(product[1::2])]
    return [unit * math.sqrt(square) for square in _negative_points(loss)]


def _exact_polynomial(roots: NDArray, mirrored: bool = False) -> NDArray:
    """The integer coefficients of a positive multiple of Π (σ − root), from the constant one on.

    If `mirrored`, they are those of Π (−σ − root).
    """
    sign = -1 if mirrored else 1
    coefficients = _integers([1])
    for root in roots[roots.imag >= 0]:
        real, imag = Fraction(float(root.real)), Fraction(float(root.imag))
        factor = [real**2 + imag**2, -2 * sign * real, 1] if imag else [-real, sign]
        coefficients = np.convolve(coefficients, _integers(factor))
    return coefficients


def _integers(numbers: Iterable) -> NDArray:
    """The numbers times their common denominator, as an array of Python's unbounded integers."""
    fractions = [Fraction(number) for number in numbers]
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    return np.array([int(fraction * common) for fraction in fractions], object)


def _negative_points(coefficients: list[int]) -> list[float]:
    """Some x in [0, ∞] where a polynomial is negative. There are none if it is nowhere negative.

    With x = t / (1 − t), it has the sign of a polynomial on 0 ≤ t ≤ 1. On any interval, that one
    is at least its smallest Bernstein coefficient, and the first and last are its end values.
    """
    degree = len(coefficients) - 1
    bernstein = [Fraction(value, math.comb(degree, k)) for k, value in enumerate(coefficients)]
    intervals = [(_integers(bernstein).tolist(), Fraction(0), Fraction(1))]
    points = set()
    while intervals:
        values, start, end = intervals.pop()
        if min(values, default=0) >= 0:
            continue
        if values[0] < 0 or end - start < 2.0**-_MOST_HALVINGS:
            points.add(start)
        elif values[-1] < 0:
            points.add(end)
        else:
            left, right = _halves(values)
            middle = (start + end) / 2
            intervals += [(left, start, middle), (right, middle, end)]
    return [float(t / (1 - t)) if t < 1 else math.inf for t in sorted(points)]


def _halves(values: list[int]) -> tuple[list[int], list[int]]:
    """The Bernstein coefficients on both halves of an interval, by de Casteljau's algorithm.

    They are multiplied by 2^degree, so that they stay integers.
    """
    left, right = [], []
    while values:
        left.append(values[0] << (len(values) - 1))
        right.append(values[-1] << (len(values) - 1))
        values = [first + second for first, second in pairwise(values)]
    return left, right[::-1]
