"""How much of a source's signal comes back from a layer, because its waves are too long."""

import numpy as np

from stwave_dolfinx.temporal.signals import Samples

_BIN = 0.05  # in units of 1 / α
_FEWEST_BINS, _MOST_BINS = 2**10, 2**15


class LongWaves:
    """The low frequencies of the field that a signal sends out, for estimates of a layer's echo.

    Args:
        samples: The signal, on a rule for the interval that begins at the start of the run.
        duration: The length of that interval, as the method `duration` gives it.
        alpha: The largest frequency shift α of the layer for which `echo` will be called.
        order: The field is this derivative of the signal: −1 in 1D, −½ in 2D and 0 in 3D, and one
            more for a dipole.
    """

    def __init__(self, samples: Samples, duration: float, alpha: float, order: float) -> None:
        bins = max(2 ** int(np.ceil(np.log2(duration * alpha / _BIN))), _FEWEST_BINS)
        step = duration / bins
        self._bins = bins
        self._step = step
        nodes, weights, values = samples
        # Each sample goes to its two bins, so that a short pulse keeps its first moment.
        left, fraction = np.divmod(nodes * bins, 1)
        parts = bins * weights * values
        binned = np.zeros(4 * bins, complex)
        np.add.at(binned, left.astype(int), (1 - fraction) * parts)
        np.add.at(binned, left.astype(int) + 1, fraction * parts)
        # The decay keeps the end of the run from wrapping round to its start.
        self._decay = np.exp(-4 * np.arange(4 * bins) / bins)
        self._s = 4 / duration + 2j * np.pi * np.fft.fftfreq(4 * bins, step)
        self._spectrum = np.fft.fft(binned * self._decay) * self._s**order
        # Bins may be too wide for the field's own peak, which the signal and its integral give.
        height = abs(values).max()
        area = abs(np.cumsum(weights * values)).max()
        self._peak = height * (height / (duration * area)) ** order if area else np.inf

    @staticmethod
    def duration(of_run: float, alpha: float) -> float:
        """How much of a run's duration the estimate can cover."""
        return min(of_run, _MOST_BINS * _BIN / alpha)

    def echo(self, alpha: float, reflection: float, delay: float) -> float:
        """The largest echo within the run, less the planned one, relative to the field's peak.

        Args:
            alpha: The frequency shift α of the layer.
            reflection: The fraction that the layer is planned to return of short waves.
            delay: The time that the echo needs to arrive.
        """
        returned = reflection ** (self._s / (self._s + alpha)) - reflection
        field = np.fft.ifft(self._spectrum * returned) / self._decay
        heard = field[: max(self._bins - int(delay / self._step), 0)]
        return float(abs(heard).max(initial=0.0) / self._peak)
