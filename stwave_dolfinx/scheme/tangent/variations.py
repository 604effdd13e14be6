"""What the parts of the tangent hand to each other."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from numpy.typing import NDArray

from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.loads.term import LoadVariation
from stwave_dolfinx.spatial.derivatives.controls import Controls


class StateVariation(NamedTuple):
    """The change of a `VertexState`. Its vectors are single rows."""

    u: Variation
    momentum: Variation
    kinematic_velocity: Variation
    history: tuple[Variation, ...]

    def flat(self) -> list[Variation]:
        """All its parts."""
        return [self.u, self.momentum, self.kinematic_velocity, *self.history]

    @staticmethod
    def from_flat(parts: Sequence[Variation]) -> "StateVariation":
        """The inverse."""
        u, momentum, given, *history = parts
        return StateVariation(u, momentum, given, tuple(history))


class Changes(NamedTuple):
    """What the controls change in the equations.

    Attributes:
        matrix: From a matrix's name and a function that gives rows x, to δK x.
    """

    matrix: Callable[[str, Callable[[], NDArray]], Variation]
    load: LoadVariation
    controls: Controls
