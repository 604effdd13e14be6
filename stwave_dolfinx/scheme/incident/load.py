"""The load of an incident wave: Σ (K X − X K) g^(k), where X keeps the dofs of the total field.

Here g is the interpolant of the field. In full, the load is (M X − X M) g″ + (C X − X C) g′ + (A X
− X A) g.
"""

from collections import OrderedDict
from contextlib import suppress
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.separation import time_factors
from stwave_dolfinx.loads.term import LoadTerm, LoadVariation, TimePart
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.scheme.incident.shell import shell_of
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.temporal.polynomials import (
    differentiation,
    gauss,
    inverse_norms,
    legendre,
    projected_derivative,
)
from stwave_dolfinx.temporal.signals import on_panels

# The order of the derivative in time that each matrix acts on.
ORDERS = {"stiffness": 0, "damping": 1, "mass": 2}
# The two derivatives come from a Legendre series whose degree is this much above the slab's.
_EXTRA_DEGREE = 4
# A series is rough if its last two modes exceed these fractions of two earlier ones, and of all.
_PLATEAU, _NOISE = 0.2, 1e-7
# Its panels are halved until that changes it by this fraction of those modes, or they are so many.
_SETTLED, _MOST_PANELS = 0.1, 128
# A slope is noise if g keeps less than this fraction of it over the first quarter of the slab.
_STEEP = 0.2
_KEPT_RATES = 8  # at the ends of the latest slabs, of which some may have been rejected


class IncidentLoad(LoadTerm):
    """The load of one `Incident`. Making one and its methods are collective.

    Attributes:
        cells: This rank's cells of the total field.
        given: The field as the user gave it.
        blocks: M, C and A on the support, by their names.
        is_callable: Whether the field is a Python callable, and not a UFL expression.
    """

    def __init__(
        self, name: str, wave: Incident, compiler: Compiler, operators: Operators, start: Start
    ) -> None:
        self.name = name
        self.space = wave.space
        self.cells = wave.cells
        self.given = wave.field
        self.shell = shell_of(name, wave, operators, start.point.t)
        layout = operators.forms.layout
        support = np.flatnonzero(self.shell.sampled)
        self.support = support
        self._comm = layout.comm
        self._size = layout.size
        self._total = self.shell.total[support]
        self.blocks = {key: K.columns(support, square=True) for key, K in operators.linear.items()}
        label = f"the field of {name}"
        self.is_callable = not isinstance(wave.field, ufl.core.expr.Expr)
        interpolant = Interpolant(
            compiler, label, wave.field, wave.space, self.shell.cells, timed=True
        )
        block_dofs = support - layout.owned[layout.block_of(wave.space)].start
        is_independent = layout.vector(np.ones(layout.size, bool))[support]
        factors = [] if self.is_callable else time_factors([wave.field], compiler.t)
        signals = [as_signal(factor, compiler.t) for factor in factors]
        self.fields = [
            SampledField(
                label, layout.comm, lambda t: interpolant(t)[block_dofs] * is_independent, signals
            )
        ]
        self._latest: tuple[tuple[float, float, int], NDArray] | None = None
        self._start = start
        self._of_fields = operators.pencil.fields[:, support]
        self._end_rates: OrderedDict[tuple[float, int], NDArray] = OrderedDict()

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        """∫ F L_k dt over a slab, (degree + 1, support)."""
        moments = self._moments_of_field(start, end, degree)
        inner = self._total
        pairs = [(K, moments[ORDERS[key]]) for key, K in self.blocks.items()]
        return np.sum(
            [K.apply_to_each(inner * g) - inner * K.apply_to_each(g) for K, g in pairs], 0
        )

    def time_parts(self) -> list[TimePart]:
        """The field on the shell.

        Its sign differs between the sides, so it identifies the cells.
        """
        signs = np.where(self._total, 1.0, -1.0)
        return [TimePart(lambda times: signs * self.fields[0].at(times))]

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments change. The field holds no control, but the matrices may."""

        def change(start: float, end: float, degree: int) -> Variation:
            of_field = cache(lambda: self._moments_of_field(start, end, degree))

            def product(name: str, side: NDArray) -> Variation:
                """The change of the matrix `name`, times the field's moments on one side."""

                def trials() -> NDArray:
                    moments = np.zeros((degree + 1, self._size), SCALAR)
                    moments[:, self.support] = of_field()[ORDERS[name]]
                    return side * moments

                return perturbation.matrices[name].times(trials, shots=1)

            inner, outer = self.shell.total, self.shell.scattered
            return total(outer * product(K, inner) - inner * product(K, outer) for K in ORDERS)

        return change

    def _moments_of_field(self, start: float, end: float, degree: int) -> NDArray:
        """The moments of g, g′ and g″ over a slab, (3, degree + 1, support)."""
        before = self._rate_before(start, end, degree)
        modes = self.derivatives(start, end, degree)
        moments = modes[:, : degree + 1] * ((end - start) / inverse_norms(degree))[:, None]
        # The series of g′ jumps at a vertex, by far more than the noise of a record. With that
        # impulse, g″ is the derivative of one function, and the errors of both sides cancel.
        jump = legendre(0.0, modes.shape[1] - 1) @ modes[1] - before
        moments[2] += np.outer(legendre(0.0, degree), jump)
        return moments

    def _rate_before(self, start: float, end: float, degree: int) -> NDArray:
        """g′ as the momentum at a slab's start holds it, on the support.

        That is its value at the end of the slab before, by the series of that slab's degree. If
        that slab is neither in the run's `TimeSpace` nor among the latest ones, it is taken to have
        this one's length.
        """
        # The moments of both slabs exceed the user's degrees by the same amount.
        rise = self._start.degree_at(end) - self._start.degree_at(start)
        degree_before = max(degree - rise, 0)
        key = start, degree_before
        if key not in self._end_rates:
            before = self._start.vertex_before(start)
            if before is None:
                before = 2 * start - end
            if start > self._start.point.t:
                self.derivatives(max(before, self._start.point.t), start, degree_before)
            elif self._start.has_past:
                with suppress(Exception), np.errstate(all="ignore"):  # g may be undefined there
                    self.derivatives(before, start, degree_before)
        if key not in self._end_rates:
            return self.first_rate(self.derivatives(start, end, degree), end - start)
        self._end_rates.move_to_end(key)
        return self._end_rates[key]

    def first_rate(self, modes: NDArray, length: float) -> NDArray:
        """g′ at the start of a slab with these `derivatives`, without the steep slope of noise."""
        at_start, at_quarter = legendre([0.0, 0.25], modes.shape[1] - 1)
        rate, mean_rate = at_start @ modes[1], 4 * (at_quarter - at_start) @ modes[0] / length
        size, mean_size = self._sizes(rate[None], mean_rate[None])
        is_noise = self._of_fields[mean_size < _STEEP * size].any(axis=0)
        return np.where(is_noise, mean_rate, rate)

    def derivatives(self, start: float, end: float, degree: int) -> NDArray:
        """The Legendre modes of g, g′ and g″ on a slab, as the array (3, modes, support)."""
        if self._latest and self._latest[0] == (start, end, degree):
            return self._latest[1]
        field = self.fields[0]
        length = end - start
        values = self._modes(start, end, degree + _EXTRA_DEGREE)
        with on_all_ranks(self._comm):
            first, last = field(start), field(end)
        # A large offset would cancel in the derivative, so that is taken of g − first.
        shifted = values.copy()
        shifted[0] -= first
        rates = projected_derivative(0 * first, shifted, last - first)[:-1] / length
        result = np.array([values, rates, differentiation(len(rates) - 1) @ rates / length])
        self._latest = (start, end, degree), result
        self._end_rates[end, degree] = rates.sum(axis=0)
        if len(self._end_rates) > _KEPT_RATES:
            self._end_rates.popitem(last=False)
        return result

    def _modes(self, start: float, end: float, degree: int) -> NDArray:
        """The Legendre modes of g on a slab, (degree + 3, support).

        One Gauss rule would alias the noise of a record, in another way at each dof. That is no
        wave, and would leak out. So a rough field gets panels until its noise is resolved.
        """
        field = self.fields[0]
        modes = field.modes(start, end, degree)
        if not self.is_callable:
            return modes
        tail, before, size = self._sizes(modes[-2:], modes[-6:-4], modes)
        is_rough = (tail > _PLATEAU * before) & (tail > _NOISE * size)
        panels = 1
        while is_rough.any() and panels < _MOST_PANELS:
            panels *= 2
            rule = on_panels(np.linspace(0, 1, panels + 1), gauss(degree + 3))
            coarse, modes = modes, field.modes(start, end, degree, rule)
            tail, change = self._sizes(modes[-2:], modes - coarse)
            is_rough &= (change > _SETTLED * tail) & (change > _NOISE * size)
        return modes

    def _sizes(self, *arrays: NDArray) -> NDArray:
        """The largest magnitude of each array (rows, support) in each field, (arrays, fields)."""
        own = [(abs(rows).max(axis=0) * self._of_fields).max(axis=1, initial=0) for rows in arrays]
        return reduce(self._comm, np.array(own), MPI.MAX)
