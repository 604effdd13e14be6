"""Whether waves grow in the layer, told by where their kinetic energy is.

Let K be a slab's mean kinetic energy by the diagonal of M: in the box, in the first third of the
layer's depth, and in its last third. With maxima over the run so far, the layer grows when

    K_last > max(θ max K_first, 1e-6 max K_box),    θ = max(0.03, 3 √R),

where R is the reflection. Data that act in the layer fill its last third from the start. So the
sign counts only once max K_last has been below θ max K_first. A state hands the maxima on, but a
checkpoint does not.
"""

import numpy as np

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial

# The last third may hold this fraction of the most that the first third has held. In a weak layer
# it may hold this multiple of the root of the reflection, which is what a wave keeps up to there.
_FRACTION, _PER_ROOT_OF_REFLECTION = 0.03, 3.0
# Less than this fraction of the most that the box has held does no harm.
_HARMLESS = 1e-6
# A run from a checkpoint does not know the largest energies of its past. So its last third must
# also gain this factor over the most that it holds in the first `_WATCH` / α of the run.
_GAIN, _WATCH = 100.0, 2.0


class LayerPeaks:
    """The largest kinetic energies of a run so far, which its states hand on to later runs.

    Args:
        past: The `latest` of the run that led to the start, if that is known.

    Attributes:
        latest: The largest energies in the box and in the layer's first third. It is None if a part
            of the past is not known, or if the layer has not yet been seen to absorb.
    """

    def __init__(self, past: tuple[float, float] | None = None) -> None:
        self.past = past
        self.latest = past


class LayerGrowthCheck:
    """Compares the kinetic energy in the last third of a layer's depth with that in its first.

    A layer that works lets little reach its last third. This shows growth long before the balance
    of energy does.

    Args:
        start: The time at which the run starts.
        is_resumed: Whether the run goes on from the state of another.
        peaks: The largest energies before the start. The check keeps them up to date.
    """

    def __init__(
        self, operators: Operators, start: float, is_resumed: bool, peaks: LayerPeaks
    ) -> None:
        layer = operators.forms.layer
        assert layer is not None
        self._comm = operators.comm
        parts = np.array([~layer.deep_dofs, layer.first_third, layer.last_third])
        self._weights = parts * operators.free * abs(operators.mass.diagonal)
        root = max(layer.tuning.reflections) ** 0.5
        self._fraction = max(_FRACTION, _PER_ROOT_OF_REFLECTION * root)
        self._peaks = peaks
        self._lacks_past = is_resumed and peaks.past is None
        self._watch_until = start + _WATCH / layer.tuning.alpha
        self._floor = 0.0
        self._has_absorbed = peaks.past is not None
        # The largest energies so far: in the box, in the first third and in the last third.
        self._largest = np.array([*(peaks.past or (0.0, 0.0)), 0.0])

    def see(self, slab: SlabPolynomial) -> str:
        """Look at the next slab. Returns the message of an error, or "" if all is well.

        It is collective.
        """
        d = slab.stage_derivatives
        with np.errstate(all="ignore"):
            squares = slab.tableau.b @ (d * d.conj()).real
            energies = reduce(self._comm, self._weights @ squares)
        self._largest = np.maximum(self._largest, energies)
        box, first, last = self._largest
        if self._lacks_past and slab.first.t < self._watch_until:
            self._floor = _GAIN * last
        if last < self._fraction * first:
            self._has_absorbed = True
        if self._has_absorbed and not self._lacks_past:
            self._peaks.latest = float(box), float(first)
        # Data that act in the layer fill its last third from the start, which is no growth.
        can_tell = self._lacks_past or self._has_absorbed
        if not (can_tell and last > max(self._fraction * first, _HARMLESS * box, self._floor)):
            return ""
        return (
            f"the run grows: at t = {slab.last.t:.6g}, waves gather at the far end of the layer of "
            "pml, where they should have died out. Some guided waves grow in any layer, as in soft "
            "soil on rock, a plate or a metal film. Give the PML sponge=0.2, and go on from the "
            "state of the last finished slab. If the medium guides no waves, the layer is too weak "
            "for them: check its speed and lowest_frequency. With sponge=0 this check is off."
        )
