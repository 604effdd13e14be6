"""Whether the layer spoils the tones whose near field reaches it.

A perfect layer gives the same field in the box whatever its strength is. So the first-order change
of a field with that strength measures the layer's error.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import inner
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.frequency.pairing import Pairing

# The errors of a field and of a power are about these fractions of their changes. That was measured
# for monopoles and dipoles, on layers of 3 to 6 cells of the degrees 1 to 4.
_OF_FIELD, _OF_POWER = 1 / 3, 1 / 5
# An error above the first of these draws a warning, and one above the second is refused.
_DOUBTFUL, _WRONG = 0.01, 0.1
# The error of a power is less certain, and is refused only above this.
_WRONG_POWER = 0.15
# A change of a power is rounding below this fraction of the power that flows to and fro.
_ROUNDING = 1e-11
# Below this phase k L, a layer of one slice may be stretched so far that it acts as a wall. Its
# strength then no longer matters, and the change hides the error.
_HIDDEN = 0.05

_REMEDY = (
    "Give the layer more cells, in slices parallel to the sides of its box, or make the box larger."
)


class NearFieldCheck:
    """Looks at the long waves of one call of `harmonic`. Its methods are collective.

    Attributes:
        changes: For some frequencies, the change of the state vector per relative loss of the
            layer's strength, (owned dofs,).
    """

    def __init__(self) -> None:
        self.changes: dict[float, NDArray] = {}
        self._errors: dict[float, float] = {}
        self._hidden: list[float] = []

    def see(
        self,
        T: FrequencyOperator,
        frequencies: NDArray,
        field: Callable[[int], NDArray],
        phase: float,
    ) -> None:
        """Find the error of a band at its longest wave, and at its strongest, which may resonate.

        Args:
            field: Gives the state vector for the number of a frequency.
            phase: That of the `Band`.
        """
        layer, pencil = T.operators.forms.layer, T.pencil
        assert layer is not None
        weights = np.sqrt(abs(pencil.matrices[0].diagonal)) * ~layer.deep_dofs
        tones = np.flatnonzero(frequencies).tolist()
        sizes = {index: pencil.field_norms(field(index), weights) for index in tones}
        longest = min(sizes, key=lambda index: abs(frequencies[index]))
        strongest = max(sizes, key=lambda index: sizes[index].sum())
        # The factorisation of the highest frequency may still be there.
        for index in sorted({longest, strongest}, reverse=True):
            frequency = float(frequencies[index])
            sigma = 2j * np.pi * frequency
            force = pencil.apply(T.weights_of_weakening(sigma).tolist(), field(index))
            self.changes[frequency] = change = -T.solve(sigma, force)
            moves = sizes[index] > 0
            relative = pencil.field_norms(change, weights)[moves] / sizes[index][moves]
            self._errors[frequency] = _OF_FIELD * relative.max(initial=0)
        if phase < _HIDDEN and any(side.slices == 1 for side in layer.profile.sides):
            self._hidden.append(float(frequencies[longest]))

    def report(self) -> None:
        """Raise if a field is certainly wrong, and warn if it may be."""
        _report("field", self._errors, _WRONG, _REMEDY)
        if self._hidden:
            warn(
                f"at the frequency {self._hidden[0]:.6g}, the waves are far too long for a layer "
                f"of pml that has only one slice, so the field may be far off. {_REMEDY}"
            )


def power_error(pairing: Pairing, frequency: float, u: NDArray, change: NDArray) -> float:
    """About the relative error that the layer causes in the power of a tone. Collective.

    Args:
        u: The field on the pairing's support.
        change: One of the `changes` of a `NearFieldCheck`.
    """
    change = change[pairing.support] * pairing.is_independent
    # The strength may change by an imaginary amount too. The two slopes do not vanish together.
    slopes = [
        (pairing.power(frequency, u + step) - pairing.power(frequency, u - step)) / 2
        for step in (change, 1j * change)
    ]
    slope = math.hypot(*slopes)
    forces = abs(pairing.commutator(frequency, u))
    to_and_fro = abs(2 * np.pi * frequency * inner(pairing.comm, abs(u), forces))
    if slope <= _ROUNDING * to_and_fro:  # as around a body that absorbs nothing
        return 0.0
    return _OF_POWER * slope / max(abs(pairing.power(frequency, u)), _ROUNDING * to_and_fro)


def check_powers(errors: dict[float, float]) -> None:
    """Raise if a power is certainly wrong, and warn if it may be, given errors by frequency."""
    remedy = f"{_REMEDY} Or sum the power over the angles of far_field, which suffers far less."
    _report("power", errors, _WRONG_POWER, remedy)


def _report(quantity: str, errors: dict[float, float], wrong: float, remedy: str) -> None:
    """Raise if one of the errors by frequency exceeds `wrong`, and warn of a smaller one."""
    frequency, error = max(errors.items(), key=lambda item: item[1], default=(0.0, 0.0))
    if error <= _DOUBTFUL:
        return
    cause = (
        f"at the frequency {frequency:.6g}, the waves are so long that their near field reaches "
        f"the layer of pml, whose cells do not resolve it. So the {quantity}"
    )
    if error > wrong:
        raise ValueError(f"{cause} is off by {_WRONG:.0%} or more. {remedy}")
    warn(f"{cause} may be off by about {error:.0%}. {remedy}")
