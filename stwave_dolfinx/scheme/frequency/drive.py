"""The load and the boundary values of a tone, at each frequency of a sweep."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import all_finite, any_rank, largest, on_all_ranks
from stwave_dolfinx.loads.boundary import Condition
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.points import point_vectors
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.checks.forms import scalars
from stwave_dolfinx.problem.drive import StatedDrive
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.problem.sources import point_count, single_points
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.incident.shell import Shell, coupled, shell_of
from stwave_dolfinx.spaces.points import as_points
from stwave_dolfinx.spatial.interpolation import Interpolant


class KnownField:
    """The load (T X − X T) g of a known field g, where X keeps some dofs. Methods are collective.

    For an incident wave, X keeps the total field. For boundary values, it keeps the free dofs.

    Args:
        support, kept: Masks of the owned dofs: where the load or g is needed, and what X keeps.
        field: Gives g at a frequency on the support. It does not communicate.

    Attributes:
        support: The indices of the owned dofs on which g and its load are given.
        blocks: Each matrix of the pencil, on the support.
    """

    def __init__(
        self,
        name: str,
        T: FrequencyOperator,
        support: NDArray[np.bool_],
        kept: NDArray[np.bool_],
        field: Callable[[float], NDArray],
    ) -> None:
        self.name = name
        self.support = np.flatnonzero(support)
        self.blocks = [K.columns(self.support, square=True) for K in T.pencil.matrices]
        self._T = T
        self._kept = kept[support]
        self._field = field
        self._acting = [k for k, K in enumerate(self.blocks) if any_rank(T.comm, K.row_sums.any())]

    def values(self, frequency: float) -> NDArray[np.complex128]:
        """The field g on the support."""
        with on_all_ranks(self._T.comm):
            values = np.asarray(self._field(frequency), complex)
            if not np.isfinite(values).all():
                raise ValueError(f"{self.name} is not finite at the frequency {frequency:.9g}.")
        return values

    def product(self, frequency: float, x: NDArray) -> NDArray[np.complex128]:
        """The product of T's block on the support with a vector on the support."""
        weights = self._T.weights(2j * np.pi * frequency)
        products = (weights[k] * (self.blocks[k] @ x) for k in self._acting)
        return sum(products, np.zeros(len(x), complex))

    def load(self, frequency: float) -> NDArray[np.complex128]:
        """The load on the support."""
        g, kept = self.values(frequency), self._kept
        # Each side is loaded by the field on the other, so nothing cancels.
        return ~kept * self.product(frequency, kept * g) - kept * self.product(frequency, ~kept * g)


class Drive:
    """The load F(f) = amplitudes(f) · shapes, and the boundary values. Methods are collective.

    Attributes:
        shapes: The sparse array (terms, owned dofs), with zeros on the dofs that are not free.
            Forms and points have a row each. Then each rank has one for each of its dofs in the
            support of a known field.
        incident, shells: The field and the shell of each incident wave, by the wave's name.
        boundary: The boundary values, if the drive has any.
    """

    def __init__(self, T: FrequencyOperator, stated: StatedDrive) -> None:
        self.stated = stated
        self._T = T
        self._compiler = T.discretisation.problem.compiler
        forms = LoadForms(self._compiler, T.layout, stated.loads)
        self._signals = _signals(forms)
        self.shells: dict[str, Shell] = {}
        self.incident = {
            name: self._incident_field(name, wave) for name, wave in stated.loads.incident.items()
        }
        self.boundary = self._boundary_field(stated) if stated.bcs else None
        self._fields = [*self.incident.values(), *filter(None, [self.boundary])]
        identity = sparse.csr_array(sparse.identity(T.layout.size))
        rows = [_vectors(forms), *(identity[field.support] for field in self._fields)]
        self.shapes = sparse.csr_array(sparse.vstack(rows).multiply(T.pencil.free))
        self._latest: tuple[float, NDArray] | None = None

    def amplitudes(self, frequency: float) -> NDArray[np.complex128]:
        """The factor of each of this rank's `shapes`, (terms,)."""
        if self._latest is None or self._latest[0] != frequency:
            parts = [self._of_signals(frequency), *(f.load(frequency) for f in self._fields)]
            self._latest = frequency, np.concatenate(parts)
        return self._latest[1]

    def load(self, frequency: float) -> NDArray[np.complex128]:
        """The whole load, (owned dofs,)."""
        return self.amplitudes(frequency) @ self.shapes

    def series(
        self, frequencies: NDArray, sigma: complex, step: float, count: int
    ) -> NDArray[np.complex128]:
        """The Taylor series in z of a load like this one at σ + step · z, (count, owned dofs).

        It is that of a polynomial through the loads at some of the rising frequencies. A factor
        that the whole load shares is left out, since it need not be smooth.
        """
        chebyshev = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        nodes = frequencies[np.unique(np.rint((len(frequencies) - 1) * chebyshev).astype(int))]
        samples = np.array([self.amplitudes(frequency) for frequency in nodes])
        terms = np.zeros((count, samples.shape[1]), complex)
        if not self._fields and samples.size and np.linalg.matrix_rank(samples) == 1:
            terms[0] = samples[abs(samples).max(axis=1).argmax()]
        else:
            powers = np.vander((2j * np.pi * nodes - sigma) / step, increasing=True)
            terms[: len(nodes)] = np.linalg.pinv(powers) @ samples
        return terms @ self.shapes

    def source_load(self, frequency: float) -> NDArray[np.complex128]:
        """The load of the forms and the points alone, (owned dofs,)."""
        amplitudes = self._of_signals(frequency)
        return amplitudes @ self.shapes[: len(amplitudes)]

    def _of_signals(self, frequency: float) -> NDArray[np.complex128]:
        """The amplitude of each form and of each point."""
        with on_all_ranks(self._T.comm):
            return np.concatenate([np.empty(0, complex), *(s(frequency) for s in self._signals)])

    def _incident_field(self, name: str, wave: Incident) -> KnownField:
        """Find the shell of an incident wave, and the wave's field on it."""
        T = self._T
        layout = T.layout
        shell = shell_of(name, wave, T.operators, 0.0)
        self.shells[name] = shell
        label = f"the field of {name}"
        interpolant = Interpolant(
            self._compiler, label, wave.field, wave.space, shell.cells, timed=True, as_complex=True
        )
        dofs = np.flatnonzero(shell.sampled) - layout.owned[layout.block_of(wave.space)].start
        is_independent = layout.vector(np.ones(layout.size, bool))[shell.sampled]
        return KnownField(
            label, T, shell.sampled, shell.total, lambda f: interpolant(f)[dofs] * is_independent
        )

    def _boundary_field(self, stated: StatedDrive) -> KnownField:
        """Check that the problem holds the dofs of the boundary values, and join those values."""
        T = self._T
        free = T.pencil.free
        is_held = T.layout.vector(~free)
        is_driven = np.zeros(len(free), bool)
        conditions = []
        for name, bc in stated.bcs.items():
            condition = Condition(self._compiler, T.layout, name, bc, as_complex=True)
            if any_rank(T.comm, not is_held[condition.dofs].all()):
                raise ValueError(
                    f"{name} is a Dirichlet on dofs that the problem does not hold. Give the "
                    "problem a Dirichlet on them too, with any value."
                )
            is_driven[condition.dofs] = True
            conditions.append(condition)
        support = is_driven | (free & coupled(T.pencil.matrices, is_driven))
        places = [np.searchsorted(np.flatnonzero(support), c.dofs) for c in conditions]
        count = np.count_nonzero(support)

        def field(frequency: float) -> NDArray:
            values = np.zeros(count, complex)
            for condition, place in zip(conditions, places, strict=True):
                values[place] = condition(frequency)[condition.block_dofs]
            return values

        return KnownField("a Dirichlet value of drive", T, support, free, field)

    def require_joined_values_to_fit(self, frequency: float) -> None:
        """Raise if the boundary values contradict a constraint."""
        T = self._T
        prolongation = T.layout.prolongation
        if not (self.boundary and prolongation and prolongation.joins_prescribed):
            return
        values = np.zeros(T.layout.size, complex)
        values[self.boundary.support] = self.boundary.values(frequency)
        sizes = np.array([largest(T.comm, values[field]) for field in T.pencil.fields])
        prolongation.require_fit(values, sizes @ T.pencil.fields, f"the frequency {frequency:.6g}")


def _vectors(forms: LoadForms) -> sparse.csr_array:
    """The vector of each form and then of each point, (terms, owned dofs). Collective."""
    layout = forms.layout
    rows = [sparse.csr_array(forms.vector(term)[None]) for term in range(len(forms.factors))]
    with on_all_ranks(layout.comm):
        singles = [single for source in forms.points for single in single_points(source)]
        points = [as_points("point", np.array([s.point]), s.space.mesh) for s in singles]
    if points:
        rows.append(point_vectors(layout, np.vstack(points), singles)[0])
    vectors = sparse.csr_array(sparse.vstack([sparse.csr_array((0, layout.size)), *rows]))
    if not all_finite(layout.comm, vectors.data):
        raise ValueError("drive is not finite at any frequency. Look at its coefficients.")
    return vectors


def _signals(forms: LoadForms) -> list[Callable[[float], NDArray]]:
    """For each form and then each point source, its amplitudes as a function of the frequency."""
    # The plain forms make up one term, whose factor is the 1 of UFL.
    factors = [np.ones(()) if isinstance(g, ufl.core.expr.Expr) else g for g in forms.factors]
    signals: list[Callable] = [
        partial(_amplitudes, "the signal of a Source", g, 1) for g in factors
    ]
    for source in forms.points:
        name = f"the signal of {source}"
        signals.append(partial(_amplitudes, name, source.signal, point_count(source) or 1))
    return signals


def _amplitudes(name: str, signal: Any, count: int, frequency: float) -> NDArray:
    """The values of a signal at one frequency, for each of its `count` points."""
    values = signal
    if callable(signal):
        # With all frequencies at once, their axis could be mistaken for that of the points.
        with naming_errors(name):
            try:
                values = signal(np.float64(frequency))
            except (TypeError, IndexError, ValueError):  # it is written for arrays
                values = signal(np.array([frequency]))
        values = scalars(f"{name} at {frequency:.9g}", values, may_be_complex=True)
    if values.size not in (1, count):
        raise ValueError(
            f"{name} must give one number for each frequency, or one for each of its points, but "
            f"gave the shape {values.shape} for one frequency."
        )
    return np.broadcast_to(values.ravel(), count)
