"""The load of an incident wave: Σ (K X − X K) g^(k), where X keeps the dofs of the total field."""

from functools import cache

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, on_all_ranks, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.separation import time_factors
from stwave_dolfinx.loads.term import LoadTerm, LoadVariation
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.scheme.incident.shell import shell_of
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.polynomials import (
    differentiation,
    inverse_norms,
    legendre,
    projected_derivative,
)

_ORDERS = {"stiffness": 0, "damping": 1, "mass": 2}
# The two derivatives come from a series that is so much longer than the slab's.
_EXTRA_DEGREE = 4
# Warn if the residual is this fraction of the inertia, or the start this fraction of the peak.
_RESIDUAL, _ARRIVED = 0.15, 0.01
# A wave has passed its peak once a slab adds less than this fraction to its integral.
_PAST_PEAK = 0.1


class IncidentLoad(LoadTerm):
    """The load of one `Incident`. It also checks the field. All is collective."""

    def __init__(
        self, name: str, wave: Incident, compiler: Compiler, operators: Operators, start: PhasePoint
    ) -> None:
        self.name, self.shell = name, shell_of(name, wave, operators, start.t)
        layout = operators.forms.layout
        support = np.flatnonzero(self.shell.sampled)
        self.support = support
        self._comm, self._size, self._total = layout.comm, layout.size, self.shell.total[support]
        self._blocks = {key: K.columns(support, square=True) for key, K in operators.linear.items()}
        label, is_form = f"the field of {name}", isinstance(wave.field, ufl.core.expr.Expr)
        self.is_callable = not is_form
        interpolant = Interpolant(
            compiler, label, wave.field, wave.space, self.shell.cells, timed=True
        )
        own = support - layout.owned[layout.block_of(wave.space)].start
        is_independent = layout.vector(np.ones(layout.size, bool))[support]
        factors = time_factors([wave.field], compiler.t) if is_form else []
        signals = [as_signal(factor, compiler.t) for factor in factors]
        self.fields = [
            SampledField(
                label, layout.comm, lambda t: interpolant(t)[own] * is_independent, signals
            )
        ]
        self._latest: dict[tuple[float, float], NDArray] = {}

        self._free, self._whole = operators.free[support], self.shell.whole[support]
        self._by_field = operators.pencil.fields[:, support]
        self._start = PhasePoint(start.t, start.u[support], start.v[support])
        self._sums = np.zeros((4, len(self._by_field)), complex)
        self._peaks, self._first = np.zeros((2, 2, len(self._by_field)))
        self._is_checked = False

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        moments, inner = self._moments_of_field(start, end, degree), self._total
        pairs = [(K, moments[_ORDERS[key]]) for key, K in self._blocks.items()]
        return np.sum(
            [K.apply_to_each(inner * g) - inner * K.apply_to_each(g) for K, g in pairs], 0
        )

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """The field holds no control, but the matrices may."""

        def change(start: float, end: float, degree: int) -> Variation:
            of_field = cache(lambda: self._moments_of_field(start, end, degree))

            def product(name: str, side: NDArray) -> Variation:
                def trials() -> NDArray:
                    moments = np.zeros((degree + 1, self._size), SCALAR)
                    moments[:, self.support] = of_field()[_ORDERS[name]]
                    return side * moments

                return perturbation.matrices[name].times(trials, shots=1)

            inner, outer = self.shell.total, self.shell.scattered
            return total(outer * product(K, inner) - inner * product(K, outer) for K in _ORDERS)

        return change

    def _moments_of_field(self, start: float, end: float, degree: int) -> NDArray:
        modes = self._derivatives(start, end, degree)[:, : degree + 1]
        return modes * ((end - start) / inverse_norms(degree))[:, None]

    def _derivatives(self, start: float, end: float, degree: int) -> NDArray:
        """The Legendre modes of g, g′ and g″."""
        field, length = self.fields[0], end - start
        values = field.modes(start, end, degree + _EXTRA_DEGREE)
        field.observe(values[: degree + 3], start)
        with on_all_ranks(self._comm):
            first, last = field(start), field(end)
        offset = np.outer(np.arange(len(values)) == 0, first)  # which would cancel
        rates = projected_derivative(0 * first, values - offset, last - first)[:-1] / length
        result = np.array([values, rates, differentiation(len(rates) - 1) @ rates / length])
        self._latest = dict([*self._latest.items()][-1:]) | {(start, end): result}
        return result

    def check(self, start: float, end: float, degree: int, is_last: bool) -> None:
        """Look at a slab of the run, until the wave has passed its peak."""
        if self._is_checked:
            return
        modes = self._latest.get((start, end))
        modes = self._derivatives(start, end, degree) if modes is None else modes
        if start == self._start.t:
            self._first = self._sizes(legendre(0.0, modes.shape[1] - 1) @ modes[:2])
        self._peaks = np.maximum(self._peaks, self._sizes(abs(modes[:2]).max(axis=1)))

        modes = modes[:, : degree + 1] * self._free
        forces = {key: K.apply_to_each(modes[_ORDERS[key]]) for key, K in self._blocks.items()}
        residual, momentum = sum(forces.values()), self._blocks["mass"].apply_to_each(modes[1])
        # Along the acceleration and the velocity, so that the errors of single rows cancel.
        products = modes[[2, 2, 1, 1]].conj() * [residual, forces["mass"], residual, momentum]
        added = (end - start) / inverse_norms(degree) @ products @ (self._by_field & self._whole).T
        self._sums += (added := reduce(self._comm, added))
        has_wave = self._sums[1] != 0
        is_past_peak = abs(added[1]) < _PAST_PEAK * abs(self._sums[1])
        if has_wave.any() and (is_last or is_past_peak[has_wave].all()):
            self._is_checked = True
            self._warn(has_wave)

    def _sizes(self, rows: NDArray) -> NDArray:
        """Those of each field on the side of the total field."""
        parts = self._by_field & self._total
        return np.array([[largest(self._comm, row[part]) for part in parts] for row in rows])

    def _warn(self, has_wave: NDArray) -> None:
        along, inertia, across, kinetic = abs(self._sums[:, has_wave])
        misfit = np.hypot(along / inertia, across / np.sqrt(inertia * kinetic)).max()
        if misfit > _RESIDUAL:
            warn(
                f"the field of {self.name} does not solve the equation in the shell: it misses by "
                f"{misfit:.0%} of its inertia, and so sends out false waves. Check its speed, its "
                "polarisation, and the boundary conditions, or refine the mesh."
            )
        is_absent = self._sizes(np.array(self._start[1:])) < 0.1 * self._first
        if (is_absent & (self._first > _ARRIVED * self._peaks)).any():
            warn(
                f"the field of {self.name} has already arrived at the start, "
                f"t = {self._start.t:.6g}, and so sends out false waves. Delay it."
            )
