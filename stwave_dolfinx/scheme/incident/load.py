"""The load of an incident wave: Σ (K X − X K) g^(k), where X keeps the dofs of the total field."""

from functools import cache

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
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
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.temporal.polynomials import (
    differentiation,
    inverse_norms,
    projected_derivative,
)

# The order of the derivative in time that each matrix acts on.
ORDERS = {"stiffness": 0, "damping": 1, "mass": 2}
# The two derivatives come from a Legendre series whose degree is this much above the slab's.
_EXTRA_DEGREE = 4


class IncidentLoad(LoadTerm):
    """The load of one `Incident`. Making one and its methods are collective.

    Attributes:
        blocks: M, C and A on the support, by their names.
        is_callable: Whether the field is a Python callable, and not a UFL expression.
    """

    def __init__(
        self, name: str, wave: Incident, compiler: Compiler, operators: Operators, start: float
    ) -> None:
        self.name = name
        self.shell = shell_of(name, wave, operators, start)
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
        modes = self.derivatives(start, end, degree)[:, : degree + 1]
        return modes * ((end - start) / inverse_norms(degree))[:, None]

    def derivatives(self, start: float, end: float, degree: int) -> NDArray:
        """The Legendre modes of g, g′ and g″ on a slab, as the array (3, modes, support)."""
        if self._latest and self._latest[0] == (start, end, degree):
            return self._latest[1]
        field = self.fields[0]
        length = end - start
        values = field.modes(start, end, degree + _EXTRA_DEGREE)
        with on_all_ranks(self._comm):
            first, last = field(start), field(end)
        # A large offset would cancel in the derivative, so that is taken of g − first.
        shifted = values.copy()
        shifted[0] -= first
        rates = projected_derivative(0 * first, shifted, last - first)[:-1] / length
        result = np.array([values, rates, differentiation(len(rates) - 1) @ rates / length])
        self._latest = (start, end, degree), result
        return result
