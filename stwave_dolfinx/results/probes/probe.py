"""What all probes offer, and the linear maps with which they read a field."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.variation import Dofs, Variation
from stwave_dolfinx.results.observation import Samples
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.tangent.slab import SlabVariation
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.controls import Controls


class Field(NamedTuple):
    """One shot of a slab that may hold several. Methods are collective."""

    run: Run
    slab: SlabPolynomial
    shot: int = 0
    shots: int = 1

    def modes(self, quantity: str, dofs: NDArray | None = None) -> NDArray:
        """The Legendre coefficients on some dofs of the state vector, or on all."""
        return self.run.state_modes(self.slab, quantity, self._places(dofs))

    def varied(
        self, change: SlabVariation, quantity: str, samples: Samples, dofs: NDArray | None = None
    ) -> Variation:
        """The change of the values at some times, given that of the whole slab."""
        count = self.slab.degree + 1 + (quantity == "velocity")
        return samples.variation(change.modes(quantity, self._places(dofs)), count)

    def _places(self, dofs: NDArray | None) -> Dofs:
        return slice(self.shot, None, self.shots) if dofs is None else self.shots * dofs + self.shot


class Probe(Protocol):
    """It holds no results. Methods are collective.

    Attributes:
        shape: That of the traces, whose first axis has the `times`.
        items: Its forms or its expression, in which controls may stand.
    """

    times: NDArray
    shape: tuple[int, ...]
    items: list[Any]

    def check(self, problem: CompiledProblem) -> None:
        """Raise unless it fits the problem."""

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        """Warn if its values have no physical meaning."""

    def values(self, field: Field, samples: Samples) -> NDArray:
        """The traces at some of the times, the same on all ranks."""

    def variation(
        self, field: Field, samples: Samples, change: SlabVariation, controls: Controls
    ) -> Variation:
        """Their change, with a flat row for each time. Its weights are the same on all ranks."""


class Reading:
    """Some linear functionals of the state vector, which read few of its dofs. All is collective.

    Args:
        rows, columns: This rank's part of the functionals of u, and the owned dof of each column.
    """

    def __init__(self, rows: sparse.csr_array, columns: NDArray, layout: Layout) -> None:
        arrays = rows.data, columns[rows.indices], rows.indptr
        rows = sparse.csr_array(arrays, (rows.shape[0], layout.size))
        if layout.prolongation:
            rows = layout.prolongation.loads(rows.conj()).conj()
        self._comm, self._dofs = layout.comm, np.unique(rows.indices).astype(int)
        self._rows = rows[:, self._dofs]

    def values(self, field: Field, quantity: str, samples: Samples) -> NDArray:
        """One row for each time, the same on all ranks."""
        return samples.of(self._read(field.modes(quantity, self._dofs)))

    def variation(
        self, field: Field, quantity: str, samples: Samples, change: SlabVariation
    ) -> Variation:
        """The change of that."""
        at_times = field.varied(change, quantity, samples, self._dofs)
        return at_times.mapped(self._read, lambda w: w @ self._rows)

    def _read(self, rows: NDArray) -> NDArray:
        return reduce(self._comm, (self._rows @ rows.T).T)
