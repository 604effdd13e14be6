"""One tone by a factorisation at its own frequency."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator

_MOST_REFINEMENTS = 4
# The derivative by the frequency is a difference over this fraction of it.
_STEP = 1e-6
# A tone lies on a resonance if its field changes so many times as fast as its frequency, and
# rounding keeps it from its tolerance.
_RESONANT = 1e9
# A field that rounding may have changed by this fraction is refused.
_USELESS = 0.01


class Tone(NamedTuple):
    """The state vector of a tone, (owned dofs,), and an estimate of its relative error."""

    field: NDArray[np.complex128]
    error: float


def solve_tone(T: FrequencyOperator, frequency: float, load: NDArray, rtol: float) -> Tone:
    """Solve T(2πi f) u = load, and refine u while that is needed and gains. Collective.

    Raises:
        Singular: The frequency lies on a resonance without loss, or rounding spoils the field.
    """
    sigma = 2j * np.pi * frequency
    pencil = T.pencil
    try:
        u = T.solve(sigma, load)
    except Singular as cause:
        raise _no_answer(frequency) from cause
    units = T.scaling(sigma).columns

    def scaled_norm(x: NDArray) -> float:
        return float(np.hypot.reduce(pencil.field_norms(x, 1 / units)))

    size = scaled_norm(u)
    if not size:
        return Tone(u, 0.0)
    slopes = (T.weights(sigma * (1 + _STEP)) - T.weights(sigma)) / _STEP
    sensitivity = scaled_norm(T.solve(sigma, pencil.apply(slopes.tolist(), u))) / size
    error = np.inf
    for _ in range(_MOST_REFINEMENTS):
        correction = T.solve(sigma, load - T.apply(sigma, u))
        u += correction
        before = error
        error = scaled_norm(correction) / size
        is_accurate = (pencil.field_norms(correction) <= rtol / 10 * pencil.field_norms(u)).all()
        if is_accurate or not error < before / 4:
            break
    # The frequency itself is rounded too.
    error = max(error, EPSILON * sensitivity)
    if not error <= min(rtol, _USELESS) and not sensitivity < _RESONANT:
        raise _no_answer(frequency)
    if not error <= max(rtol, _USELESS):
        raise Singular(
            f"rounding spoils the answer at the frequency {frequency:.9g} by about {error:.0%}: "
            "the body is too slender for double precision, its stiffness varies too much, or it is "
            "free and the frequency is too low. Use fewer cells across it, or the equations of a "
            "beam or a plate."
        )
    return Tone(u, error)


def _no_answer(frequency: float) -> Singular:
    """The error for a frequency at which T is singular, as far as rounding lets us tell."""
    if frequency == 0:
        return Singular(
            "harmonic finds no answer at the frequency 0: the body is free to move, or a field is "
            "determined only up to a constant or a gradient. Leave that frequency out."
        )
    return Singular(
        f"harmonic finds no steady answer at the frequency {frequency:.12g}, which lies on a "
        "resonance without loss. Give the problem a damping, or move that frequency. If that is "
        "not the cause, the frequency is too low for a free body, or the body is too slender for "
        "double precision."
    )
