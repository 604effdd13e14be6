"""The result of `modes`."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.info import Info
from stwave_dolfinx.results.frequency.fields import Expansion, FrequencyFields, Origin


class Modes(FrequencyFields):
    """The free motions Re(u exp(2πi f t − rate · t)) that `modes` has found, from the lowest up.

    `modes[i]` is the shape u, as two Functions (real, imag). It has uᴴ M u = 1, and any sign. It is
    real if the forms are, and no term loses energy or is gyroscopic.

    Raises:
        TypeError, ValueError: An argument of one of its methods is bad.

    Example:
        The first mode of a string moves 8 / π² of its mass:

        >>> ringing = stw.modes(problem, 3)
        >>> (abs(ringing.integrate(lambda u: u * dx)) ** 2).round(3)
        array([0.811, 0.   , 0.09 ])
    """

    def __init__(self, sigmas: NDArray, shapes: NDArray, origin: Origin, info: Info) -> None:
        frequencies = sigmas.imag / (2 * np.pi)
        super().__init__(origin.problem.layout, frequencies, Expansion.of_rows(shapes), origin)
        self._decay_rates = 0.0 - sigmas.real  # which has no negative zero
        self._info = info

    @property
    def decay_rates(self) -> NDArray[np.float64]:
        """The rates at which the amplitudes fall, like exp(−rate · t). One that grows is negative.

        A rate is zero if it is smaller than its own error.
        """
        return self._decay_rates.copy()

    @property
    def quality(self) -> NDArray[np.float64]:
        """The quality factors Q = π · frequency / decay rate. They are inf without loss."""
        with np.errstate(divide="ignore"):
            return np.pi * self._frequencies / self._decay_rates

    @property
    def info(self) -> Info:
        """The work and the time that the search took."""
        return self._info
