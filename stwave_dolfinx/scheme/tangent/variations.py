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
        """List the changes of u, the momentum, the kinematic velocity and each term's history."""
        return [self.u, self.momentum, self.kinematic_velocity, *self.history]

    @staticmethod
    def from_flat(parts: Sequence[Variation]) -> "StateVariation":
        """Put the change of a state together from the list that `flat` gives."""
        u, momentum, kinematic_velocity, *history = parts
        return StateVariation(u, momentum, kinematic_velocity, tuple(history))


class Changes(NamedTuple):
    """What the controls change in the equations.

    Attributes:
        matrix: Gives δK x. It takes the name of K, and a function that gives the array x (rows,
            owned dofs). That is called only if K depends on a control.
        load: Gives the change of the load's moments on an interval, up to a degree.
        controls: The controls themselves, for the nonlinear terms.
    """

    matrix: Callable[[str, Callable[[], NDArray]], Variation]
    load: LoadVariation
    controls: Controls
