"""Scalar forms of a field and its velocity."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.results.observation import Samples
from stwave_dolfinx.results.probes.probe import Field, Reading
from stwave_dolfinx.results.probes.scalar_forms import ScalarForms
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.tangent.slab import SlabVariation
from stwave_dolfinx.spaces.blocks import Space
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.form_changes import FormRows
from stwave_dolfinx.spatial.functionals import Functionals

_QUANTITIES = ("value", "velocity")


class FormProbe:
    """The `Probe` of `Integrals`. Making one and its methods are collective.

    Attributes:
        symbols: The Functions that stand for u and for its velocity in the forms.
    """

    def __init__(self, space: Space, form: Callable, times: NDArray) -> None:
        self._forms = forms = ScalarForms("Integrals", space, form, ("u", "v"))
        self._layout = forms.layout
        self._unknowns = forms.unknowns
        self.symbols = forms.symbols
        self.items = forms.items
        self._is_used = [
            any(contains(f, x) for f in self.items for x in functions)
            for functions in self._unknowns
        ]
        self.times = times
        self.shape: tuple[int, ...] = (len(times), *forms.shape)
        self._assembled: tuple[Functionals, Snapshot, dict[str, Reading]] | None = None

    def check(self, problem: CompiledProblem) -> None:
        """Raise unless the forms fit a problem, and compile them for it."""
        self._columns(problem.layout)
        self._forms.compiled(problem)

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        """Give no warning, since the user has chosen the region of the forms."""

    def values(self, field: Field, samples: Samples) -> NDArray:
        """The values of the forms at some samples, (samples,) or (samples, forms)."""
        with field.run.coefficients.restored():
            functionals, readings = self._prepared(field.run.problem)
            values = np.zeros((len(samples.times), len(self.items)), SCALAR)
            if functionals.general:
                for row, _ in zip(values, self._visit(field, samples), strict=True):
                    for column, form in functionals.general.items():
                        row[column] = form.local_value()
                values = reduce(self._layout.comm, values)
            for quantity, reading in readings.items():
                values += reading.values(field, quantity, samples)
        return values.reshape(-1, *self.shape[1:])

    def variation(
        self, field: Field, samples: Samples, change: SlabVariation, controls: Controls
    ) -> Variation:
        """The change of the values of the forms, (samples, forms)."""
        functionals, readings = self._prepared(field.run.problem)
        layout = field.run.layout
        parts = [r.variation(field, quantity, samples, change) for quantity, r in readings.items()]
        states = []
        if functionals.general:
            states = [
                field.varied(change, quantity, samples)
                .mapped(layout.values, layout.values_transposed)
                .on(self._columns(layout), layout.size)
                for quantity in _QUANTITIES
            ]
        for column, form in enumerate(functionals.forms):
            rows = FormRows([form], self._layout, partial(self._visit, field, samples))
            form_change = rows.by_controls(controls)
            if column in functionals.general:
                form_change += total(map(rows.by_state, self._unknowns, states))
            parts.append(form_change.spread(slice(column, column + 1), len(self.items)))
        return total(parts)

    def _visit(self, field: Field, samples: Samples) -> Iterator[None]:
        """Give the forms the time, u and the velocity of each sample."""
        layout = field.run.layout
        modes = [
            (functions, layout.values(field.modes(quantity))[:, self._columns(layout)])
            for quantity, functions, is_used in zip(
                _QUANTITIES, self._unknowns, self._is_used, strict=True
            )
            if is_used
        ]
        for index, t in enumerate(samples.times):
            field.run.problem.compiler.clock.value = t
            for functions, field_modes in modes:
                self._layout.fill(functions, samples.of(field_modes, index))
            yield

    def _columns(self, layout: Layout) -> NDArray:
        """The dofs of the forms' unknowns in a problem's vectors."""
        blocks = [layout.block_for("Integrals", space) for space in self._layout.spaces]
        return np.concatenate([layout.owned_dofs(block) for block in blocks])

    def _prepared(self, problem: CompiledProblem) -> tuple[Functionals, dict[str, Reading]]:
        """The compiled forms, and the `Reading` of the linear ones for each quantity.

        The readings are assembled again if a coefficient has changed.
        """
        functionals = self._forms.compiled(problem)
        kept = self._assembled
        layout = problem.layout
        if kept is None or kept[0] is not functionals or kept[1].has_changed():
            named = [("form", form) for form in self.items]
            readings = {
                quantity: Reading(functionals.rows(order), self._columns(layout), layout)
                for order, quantity in enumerate(_QUANTITIES)
                if self._is_used[order]
            }
            snapshot = snapshot_of(problem.statement, named, self.symbols)
            kept = self._assembled = functionals, snapshot, readings
        return functionals, kept[2]
