"""Loads that do not separate, and are assembled at each quadrature point in time."""

from collections.abc import Iterator
from functools import partial

from numpy.typing import NDArray

from stwave_dolfinx._core.variation import ZERO, Variation
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.term import LoadTerm, LoadVariation, TimePart
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.spatial.derivatives.form_changes import FormRows, Perturbation
from stwave_dolfinx.temporal.polynomials import inverse_norms, legendre
from stwave_dolfinx.temporal.signals import Rule


class GeneralLoad(LoadTerm):
    """The integrals of the load that are no product of a signal and a form."""

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None:
        self.forms = forms
        self.rule = rule
        compiler = forms.compiler
        compiled = [piece for form in forms.general for piece in form.compiled]

        def evaluate(t: float) -> NDArray:
            compiler.clock.value = t
            return forms.layout.local(compiled)

        signals = [as_signal(factor, compiler.t) for factor in forms.general_factors]
        self.fields = [
            SampledField("the load", forms.layout.comm, evaluate, signals, forms.layout.load)
        ]

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        return bool(forms.general)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        modes = self.fields[0].modes(start, end, degree, self.rule)
        return modes[: degree + 1] * ((end - start) / inverse_norms(degree))[:, None]

    def time_parts(self) -> list[TimePart]:
        """One part, whose values are the assembled load."""
        return [TimePart(self.fields[0].at)]

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments change with the controls that stand in the forms."""

        def visit(times: NDArray) -> Iterator[None]:
            """Set the forms' time to each of the times in turn."""
            for t in times:
                self.forms.compiler.clock.value = t
                yield

        def moments(start: float, end: float, degree: int) -> Variation:
            nodes, weights = self.rule or self.fields[0].rule(start, end, degree)
            table = (end - start) * weights * legendre(nodes, degree).T
            change = ZERO
            for first in range(0, len(nodes), 32):  # in parts, which bounds the memory
                part = slice(first, first + 32)
                at_nodes = partial(visit, start + (end - start) * nodes[part])
                rows = FormRows(self.forms.general, self.forms.layout, at_nodes)
                change += table[:, part] @ rows.by_controls(perturbation.controls)
            return change

        return moments
