"""The Fourier transform of a field, exact for the polynomials of the slabs.

A slab of length h and midpoint tₘ has u = Σ Uₖ Lₖ in Legendre polynomials. With the spherical
Bessel functions jₖ, its part is h exp(−iωtₘ) Σ (−i)ᵏ jₖ(ωh / 2) Uₖ.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import spherical_jn

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.machine import fair_threads, require_memory
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.diagnostics.ringing import RingingCheck
from stwave_dolfinx.identity.measurement import Measurement
from stwave_dolfinx.results.frequency.fields import Expansion, Origin
from stwave_dolfinx.results.frequency.flows import SteadyFields
from stwave_dolfinx.results.observers.coverage import Coverage
from stwave_dolfinx.results.observers.record import Observer, Record, opened
from stwave_dolfinx.results.run import QUANTITIES
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spaces.blocks import single_space
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.temporal.polynomials import gauss, legendre, to_legendre

# So many modes are gathered before they are added to the integrals.
_PENDING = 64
# So many dofs are added at once, so that they fit in the processor's caches.
_CHUNK = 2048


class Spectrum(SteadyFields, Observer):
    """Records ∫ u exp(−2πi f t) dt on all dofs, for some frequencies f. Collective.

    `spectrum[i]` is two new Functions (real, imag), such that the transform at the frequency i is
    real + 1j * imag.

    Args:
        V: The problem's space, or a member of it.
        frequencies: In cycles per unit of time, the same on all ranks.
        quantity: "value", "velocity" or "acceleration".
        window: The start and the end of the integral. By default it covers what was recorded,
            and the field must have come to rest.

    Raises:
        TypeError, ValueError: An argument is bad. Or, when it is read, the record has a hole, or
            does not fill the window, or there is no window and the field still moves.

    Example:
        >>> spectrum = stw.Spectrum(V, [0.5], window=(0.0, 1.0))
        >>> for slab in stw.march(problem, time):
        ...     spectrum.record(slab)
        >>> spectrum.sample([0.5]).real.round(4)
        array([[0.5]])
    """

    @collective()
    def __init__(
        self,
        V: fem.FunctionSpace,
        frequencies: ArrayLike,
        *,
        quantity: str = "value",
        window: tuple[float, float] | None = None,
    ) -> None:
        layout = Layout(single_space(V))
        with on_all_ranks(layout.comm):
            self._quantity = arguments.one_of("quantity", quantity, *QUANTITIES)
            self._frequencies = np.atleast_1d(arguments.real_array("frequencies", frequencies))
            if self._frequencies.ndim != 1 or not self._frequencies.size:
                raise ValueError("frequencies must be a flat sequence, and not empty.")
            self._window = arguments.time_array("window", () if window is None else window)
            if window is not None and not (len(self._window) == 2 and np.diff(self._window) > 0):
                raise ValueError(f"window must be (start, end) with start < end, not {window}.")
        shape = 2 * len(self._frequencies), layout.size
        what = f"A Spectrum of {len(self._frequencies):,} frequencies"
        remedy = "Take fewer."
        # The weights of the pending modes are held twice while they are added.
        size = shape[0] * (shape[1] + 2 * _PENDING) * SCALAR.itemsize
        require_memory(layout.comm, size, what, remedy)
        # The integrals against the cosine, and then against minus the sine.
        self._rows = np.zeros(shape, SCALAR)
        self._coverage = Coverage("Spectrum")
        self._ringing = RingingCheck(layout, self._coverage.arrays)
        self._pending = pending = list[tuple[NDArray, NDArray]]()
        identity = sparse.identity(len(self._frequencies))
        parts = sparse.csr_array(sparse.hstack([identity, 1j * identity]))
        super().__init__(layout, self._frequencies, Expansion(self._rows, parts), origin=None)
        # Assembles the operators of the latest run when they are first needed.
        self._assembled: Callable[[], Operators] | None = None
        settings = {"quantity": quantity, "frequencies": self._frequencies, "window": self._window}
        settle = partial(_add, self._rows, pending)
        self.contents = Record(
            settings,
            self._coverage.arrays,
            Measurement([V]),
            self._coverage.provenance,
            V,
            self._rows,
            settle,
        )

    @collective()
    def record(self, slab: Slab) -> None:
        """Add the slab, or what is new of it."""
        polynomial, run, block = opened(slab, self._layout.space, "Spectrum")
        if self._origin is None or self._origin.coefficients is not run.coefficients:
            self._origin = Origin(run.problem, run.forms, run.coefficients, run.shells)
            self._assembled = cache(run.discretisation.reassembly)
        recorded_until = self._coverage.end
        for part in self._coverage.add(polynomial, run):
            start, end = np.clip(part, *self._window) if self._window.size else part
            if start < end:
                # By parts, the integral of an acceleration is as right as the velocity is.
                modes = run.modes(polynomial, self._quantity, block, on_kink="pass")
                self._pending.append((self._weights(polynomial, start, end, len(modes)), modes))
                if not self._window.size:
                    quantities = [modes]
                    if self._quantity != "value":
                        quantities.insert(0, run.modes(polynomial, "value", block))
                    is_first = recorded_until == -np.inf
                    self._ringing.see(quantities, polynomial.length, is_first, end > recorded_until)
        if sum(len(modes) for _, modes in self._pending) >= _PENDING:
            self.contents.settle()

    def _whole(self) -> Expansion:
        """The transforms. Raises unless the record is whole, and has a window or ends at rest."""
        self._coverage.require(*self._window)
        self._ringing.require_rest(self._coverage.end)
        self.contents.settle()
        return self._expansion

    def _operators(self) -> Operators:
        """The operators of the latest run. Raises unless its u itself was recorded here."""
        if self._quantity != "value":
            raise ValueError(
                f"power, far_field and amplitude need the Spectrum of u, not of its "
                f'{self._quantity}. Record one with quantity="value".'
            )
        if self._assembled is None:
            raise ValueError(
                "power, far_field and amplitude need the problem, which a checkpoint does not "
                "hold. Resume the run from the loaded state, and record at least one more slab."
            )
        return self._assembled()

    def _weights(self, slab: SlabPolynomial, start: float, end: float, count: int) -> NDArray:
        """The matrix (2 * frequencies, count) from a slab's modes to its integrals on a part."""
        omega = 2 * np.pi * self._frequencies[:, None]
        k = np.arange(count)
        bessel = np.sign(omega) ** k * spherical_jn(k, abs(omega) * (end - start) / 2)
        weights = (end - start) * np.exp(-0.5j * omega * (start + end)) * (-1j) ** k * bessel
        if (start, end) != (slab.first.t, slab.last.t):
            first, last = slab.local_time([start, end])
            nodes = first + (last - first) * gauss(count)[0]
            weights = weights @ to_legendre(count) @ legendre(nodes, count - 1)
        return np.vstack([weights.real, weights.imag])

    def __repr__(self) -> str:
        return f"Spectrum({self._quantity} at {len(self)} frequencies)"


@fair_threads()
def _add(rows: NDArray, pending: list[tuple[NDArray, NDArray]]) -> None:
    """Add the pending pairs of weights and modes to the integrals, and empty the list."""
    if pending:
        weights = np.hstack([w for w, _ in pending])
        modes = np.vstack([m for _, m in pending])
        for first in range(0, rows.shape[1], _CHUNK):
            rows[:, first : first + _CHUNK] += weights @ modes[:, first : first + _CHUNK]
        pending.clear()
