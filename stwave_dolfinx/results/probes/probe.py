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
    """The field of one shot, on a slab that may hold several. Its methods are collective.

    Attributes:
        shot, shots: The index of the shot, and the number of shots side by side.
    """

    run: Run
    slab: SlabPolynomial
    shot: int = 0
    shots: int = 1

    def modes(self, quantity: str, dofs: NDArray | None = None) -> NDArray:
        """The Legendre coefficients of a quantity on some dofs or on all, (modes, dofs)."""
        return self.run.state_modes(self.slab, quantity, self._places(dofs))

    def varied(
        self, change: SlabVariation, quantity: str, samples: Samples, dofs: NDArray | None = None
    ) -> Variation:
        """The change of a quantity at some samples, (samples, dofs), from that of the slab."""
        degree = self.slab.degree + 1 if quantity == "velocity" else self.slab.degree
        return samples.variation(change.modes(quantity, self._places(dofs)), degree + 1)

    def _places(self, dofs: NDArray | None) -> Dofs:
        """Where this shot's dofs lie in the vectors of all shots."""
        return slice(self.shot, None, self.shots) if dofs is None else self.shots * dofs + self.shot


class Probe(Protocol):
    """Measures traces of a field, and their changes.

    It holds no results. Its methods are collective.

    Attributes:
        times: The times of the traces, in the user's order.
        shape: The shape of the traces, whose first axis has the `times`.
        items: The probe's forms or its expression, in which controls may stand.
    """

    times: NDArray
    shape: tuple[int, ...]
    items: list[Any]

    def check(self, problem: CompiledProblem) -> None:
        """Raise unless the probe can measure the solutions of a problem."""

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        """Raise if the traces have no physical meaning, or warn if they may be meant so.

        Args:
            run: The run that is measured, which may have a layer.
            shells: The shells of the incident waves that act in the shot, by their names.
        """

    def values(self, field: Field, samples: Samples) -> NDArray:
        """Measure a field on one slab.

        Args:
            field: The shot and the slab.
            samples: The `times` that lie in the slab.

        Returns:
            The array (samples, *shape[1:]), the same on all ranks.
        """

    def variation(
        self, field: Field, samples: Samples, change: SlabVariation, controls: Controls
    ) -> Variation:
        """The change of the traces on one slab, to first order.

        Args:
            field, samples: The shot and the slab, and those of the `times` that lie in it.
            change: The change of the slab, for all its shots.
            controls: The controls, which may also stand in the probe's `items`.

        Returns:
            One flat row for each sample. Its weights are the same on all ranks.
        """


class Reading:
    """Linear functionals of the state vector, which read few of its dofs.

    Making one and its methods are collective.

    Args:
        rows: This rank's part of the functionals of u, (functionals, columns).
        columns: The owned dof of each column.
    """

    def __init__(self, rows: sparse.csr_array, columns: NDArray, layout: Layout) -> None:
        arrays = rows.data, columns[rows.indices], rows.indptr
        rows = sparse.csr_array(arrays, (rows.shape[0], layout.size))
        if layout.prolongation:
            rows = layout.prolongation.loads(rows.conj()).conj()
        self._comm = layout.comm
        self._dofs = np.unique(rows.indices).astype(int)
        self._rows = rows[:, self._dofs]

    def values(self, field: Field, quantity: str, samples: Samples) -> NDArray:
        """The functionals of a quantity, (samples, functionals), the same on all ranks."""
        return samples.of(self._read(field.modes(quantity, self._dofs)))

    def of(self, vectors: NDArray) -> NDArray:
        """The functionals of state vectors (vectors, owned dofs), as (vectors, functionals)."""
        return self._read(vectors[:, self._dofs])

    def variation(
        self, field: Field, quantity: str, samples: Samples, change: SlabVariation
    ) -> Variation:
        """The change of the functionals of a quantity, from the change of the slab."""
        at_times = field.varied(change, quantity, samples, self._dofs)
        return at_times.mapped(self._read, lambda w: w @ self._rows)

    def _read(self, rows: NDArray) -> NDArray:
        """Apply the functionals, from (rows, dofs that are read) to (rows, functionals)."""
        return reduce(self._comm, (self._rows @ rows.T).T)
