"""The identity of a run."""

from numpy.typing import NDArray

from stwave_dolfinx.identity.inputs import Inputs
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.scheme.discretisation import Discretisation


class Identity:
    """Answers whether something belongs to a run. All is collective."""

    def __init__(
        self, discretisation: Discretisation, vertices: NDArray, loads: list[LoadForms]
    ) -> None:
        self.inputs = Inputs(discretisation, vertices, loads)
