"""How much of a source's signal comes back from a layer, because its waves are too long."""

import numpy as np

from stwave_dolfinx.temporal.signals import Integrator

_BIN = 0.05  # in units of 1 / α
_FEWEST_BINS, _MOST_BINS = 2**10, 2**15


class LongWaves:
    """The slow part of a signal, as the field that it sends out. It is made for one α or smaller.

    Args:
        order: The field is this derivative of the signal: −1 in 1D, −½ in 2D and 0 in 3D, and one
            more for a dipole.
    """

    def __init__(
        self, signal: Integrator, start: float, end: float, alpha: float, order: float
    ) -> None:
        duration = min(end - start, _MOST_BINS * _BIN / alpha)
        self._bins = bins = max(2 ** int(np.ceil(np.log2(duration * alpha / _BIN))), _FEWEST_BINS)
        self._step = step = duration / bins
        nodes, weights, values = signal.adaptive(start, start + duration, panels=256)
        # Each sample goes to its two bins, so that a short pulse keeps its first moment.
        left, fraction = np.divmod(nodes * bins, 1)
        binned, parts = np.zeros(4 * bins, complex), bins * weights * values
        np.add.at(binned, left.astype(int), (1 - fraction) * parts)
        np.add.at(binned, left.astype(int) + 1, fraction * parts)
        # The decay keeps the end of the run from wrapping round to its start.
        self._decay = np.exp(-4 * np.arange(4 * bins) / bins)
        self._s = 4 / duration + 2j * np.pi * np.fft.fftfreq(4 * bins, step)
        self._spectrum = np.fft.fft(binned * self._decay) * self._s**order
        # Bins may be too wide for the field's own peak, which the signal and its integral give.
        height, area = abs(values).max(), abs(np.cumsum(weights * values)).max()
        self._peak = height * (height / (duration * area)) ** order if area else np.inf

    def echo(self, alpha: float, reflection: float, delay: float) -> float:
        """What returns within the run beyond `reflection`, over the peak of the field."""
        returned = reflection ** (self._s / (self._s + alpha)) - reflection
        field = np.fft.ifft(self._spectrum * returned) / self._decay
        heard = field[: max(self._bins - int(delay / self._step), 0)]
        return float(abs(heard).max(initial=0.0) / self._peak)
