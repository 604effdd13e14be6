"""Scalar forms of a field and its velocity."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.expressions import coefficients, contains, is_view
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.checks.forms import (
    check_coefficients,
    check_tags,
    checked_form,
    warn_of_missing_tags,
)
from stwave_dolfinx.problem.checks.submeshes import require_inside
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.results.observation import Samples
from stwave_dolfinx.results.probes.probe import Field, Reading
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.tangent.slab import SlabVariation
from stwave_dolfinx.spaces.blocks import Space, each, is_blocked
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.form_changes import FormRows
from stwave_dolfinx.spatial.functionals import Functionals

_QUANTITIES = ("value", "velocity")


class FormProbe:
    """The `Probe` of `Integrals`. Making one is collective."""

    def __init__(self, space: Space, form: Callable, times: NDArray) -> None:
        self._layout = layout = Layout(space)
        u, v = layout.new_functions("u"), layout.new_functions("v")
        self._unknowns, self.symbols = [each(u), each(v)], each(u) + each(v)
        with on_all_ranks(layout.comm):
            if isinstance(form, ufl.Form) or not callable(form):
                raise TypeError("form must be a function, such as lambda u, v: u * dx.")
            with naming_errors("form"):
                given = form(u, v)
            if not each(given):
                raise ValueError("form returned no form.")
            self.items = [self._checked(item) for item in each(given)]
        for item in self.items:
            warn_of_missing_tags("form", item, layout.comm)
        self._is_used = [
            any(contains(f, x) for f in self.items for x in own) for own in self._unknowns
        ]
        self.times = times
        self.shape = len(times), *(len(self.items),) * isinstance(given, list | tuple)
        self._compiled: WeakKeyDictionary[CompiledProblem, Functionals] = WeakKeyDictionary()
        self._assembled: tuple[Functionals, Snapshot, dict[str, Reading]] | None = None

    def check(self, problem: CompiledProblem) -> None:
        if problem in self._compiled:
            return
        self._columns(problem.layout)
        maps, t = problem.compiler.options.get("entity_maps"), problem.statement.t
        for form in self.items:
            with on_all_ranks(problem.layout.comm):
                check_coefficients(
                    "form", form, self._layout.spaces[0], t, other_meshes=maps is not None
                )
            if is_blocked(problem.statement.space):
                require_inside("form", form, maps, self.symbols)
        problem.statement.look_for_time([("form", form) for form in self.items], self.symbols)
        self._compiled[problem] = Functionals(
            problem.compiler, self._layout, self.items, self._unknowns
        )

    def warn(self, run: Run, shells: dict[str, Shell]) -> None:
        """The user has chosen the region."""

    def values(self, field: Field, samples: Samples) -> NDArray:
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
        (functionals, readings), layout = self._prepared(field.run.problem), field.run.layout
        parts = [r.variation(field, quantity, samples, change) for quantity, r in readings.items()]
        states = (
            [
                field.varied(change, quantity, samples)
                .mapped(layout.values, layout.values_transposed)
                .on(self._columns(layout), layout.size)
                for quantity in _QUANTITIES
            ]
            if functionals.general
            else []
        )
        for column, form in enumerate(functionals.forms):
            rows = FormRows([form], self._layout, partial(self._visit, field, samples))
            own = rows.by_controls(controls)
            if column in functionals.general:
                own += total(map(rows.by_state, self._unknowns, states))
            parts.append(own.spread(slice(column, column + 1), len(self.items)))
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
            for functions, own in modes:
                self._layout.fill(functions, samples.of(own, index))
            yield

    def _columns(self, layout: Layout) -> NDArray:
        """The dofs of the forms' unknowns in a problem's vectors."""
        blocks = [layout.block_for("Integrals", space) for space in self._layout.spaces]
        return np.concatenate([layout.owned_dofs(block) for block in blocks])

    def _checked(self, given: Any) -> ufl.Form:
        form = checked_form("what form returns", given, rank=0)
        if any(is_view(other, symbol) for other in coefficients(form) for symbol in self.symbols):
            raise ValueError("form takes a part by .sub or .split. Use ufl.split or indexing.")
        if form is None or not any(contains(form, symbol) for symbol in self.symbols):
            raise ValueError("form returned a form that depends on neither of its arguments.")
        check_tags("form", form)
        return form

    def _prepared(self, problem: CompiledProblem) -> tuple[Functionals, dict[str, Reading]]:
        """The compiled forms, and the linear ones for the coefficients as they are."""
        self.check(problem)
        functionals, kept, layout = self._compiled[problem], self._assembled, problem.layout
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
