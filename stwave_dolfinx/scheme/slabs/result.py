"""What a stepper returns."""

from typing import NamedTuple

from numpy.typing import NDArray

from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spatial.nonlinear import PhasePoint


class ForceSamples(NamedTuple):
    """The nonlinear force f at the Gauss points of a slab.

    Attributes:
        points: The time, u and ∂u/∂t at each Gauss point.
        values: f there, as the array (points, owned dofs).
        weights: The weights of the rule. Their sum is the slab's length.
    """

    points: list[PhasePoint]
    values: NDArray
    weights: NDArray


class StepResult(NamedTuple):
    """A slab, and the forces that acted in it. Only the slab is kept in a solution.

    Attributes:
        load_moments: ∫ F L_k dt as the array (degree + 1, the load's support), or None without
            a load.
        forces: None without nonlinear or time-dependent terms.
    """

    slab: SlabPolynomial
    load_moments: NDArray | None = None
    forces: ForceSamples | None = None
