"""How much of a field is the rounding of the other fields."""

import math

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.drivers.error_control.quotients import quotient_or_zero
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import coupling_sizes, scaling_of
from stwave_dolfinx.results.norms import L2Norm

# As fractions of what the other fields induce in a field: the smallest error that can be asked
# for, and the size below which the field itself is taken for zero.
_SMALLEST_ERROR = 1e-13
_ZERO = 1e-10


class FieldRounding:
    """Keeps a field that is zero, or nearly so, from asking for ever shorter slabs.

    Args:
        longest: The length of the run's longest slab.
    """

    def __init__(self, operator: Operator, norm: L2Norm, longest: float) -> None:
        self._operator = operator
        self._norm = norm
        self._longest = longest
        self._gains: dict[int, NDArray] = {}

    def squares(self, sizes: NDArray, length: float) -> NDArray:
        """The mean square that rounding explains in each field, (fields,). Collective.

        Args:
            sizes: The mean squares of the fields themselves, (fields,).
            length: The length of the slab.
        """
        if len(sizes) == 1:
            return np.zeros(1)
        induced = self._gain(self._longest) @ sizes
        in_slab = self._gain(length) @ sizes
        zero = _ZERO**2 * induced
        smallest = _SMALLEST_ERROR**2 * np.maximum(induced, in_slab)
        return np.maximum(smallest, np.where(sizes <= zero, zero, 0.0))

    def _gain(self, length: float) -> NDArray:
        """The matrix from the fields' mean squares to those that they induce in each other."""
        level = math.floor(math.log2(length))
        operator = self._operator
        if level not in self._gains:
            scaling = scaling_of(operator, 2.0**level)
            direct = chains = coupling_sizes(operator, 2.0**level, scaling)
            for _ in range(len(direct) - 2):  # rounding passes from field to field
                chains = np.maximum(chains, (chains[:, :, None] * direct.clip(max=1)).max(axis=1))
            units = self._norm.lumped_squares(scaling.columns * operator.free)
            self._gains[level] = quotient_or_zero(units[:, None] * chains**2, units)
        return self._gains[level]
