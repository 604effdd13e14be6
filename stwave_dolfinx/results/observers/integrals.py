"""Traces of scalar forms: a flux, a mean over a transducer, the energy of a part."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.facade import internal
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem import checks
from stwave_dolfinx.problem.blocks import Space, each, is_blocked
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.problem.expressions import coefficients, contains, is_view
from stwave_dolfinx.problem.submeshes import require_inside
from stwave_dolfinx.results.observers.record import Observer, Record, observation_of, opened
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.spatial.functionals import Functionals
from stwave_dolfinx.spatial.layout import Layout


class Integrals(Observer):
    """Records scalar forms of u and its velocity at times of the user's choice. Collective.

    A form that is linear in them is assembled once. Any other is assembled for each time.

    Args:
        V: The problem's space, or a member of it. For a `MixedFunctionSpace`, u and v are tuples.
        form: A function of u and its velocity v that returns a scalar form, or a list of them. They
            may hold the problem's `t`.
        times: In any order and at any rate, the same on all ranks.

    Raises:
        TypeError, ValueError: `form` does not return scalar forms in u or v.

    Example:
        >>> mean = stw.Integrals(V, lambda u, v: u * dx, [0.0, 1.0])
        >>> for slab in stw.march(problem, time):
        ...     mean.record(slab)
        >>> (np.pi * mean.traces.real).round(3)
        array([ 2., -2.])
    """

    def __init__(self, V: Space, form: Callable, times: ArrayLike) -> None:
        self._layout = layout = Layout(
            V if is_blocked(V) else arguments.instance("V", V, fem.FunctionSpace)
        )
        u, v = layout.new_functions("u"), layout.new_functions("v")
        self._unknowns, self._symbols = [each(u), each(v)], each(u) + each(v)
        with on_all_ranks(layout.comm):
            if isinstance(form, ufl.Form) or not callable(form):
                raise TypeError("form must be a function, such as lambda u, v: u * dx.")
            with naming_errors("form"):
                given = form(u, v)
            if not each(given):
                raise ValueError("form returned no form.")
            self._forms = [self._checked(item) for item in each(given)]
        for item in self._forms:
            checks.warn_of_missing_tags("form", item, layout.comm)
        self._is_used = [
            any(contains(f, x) for f in self._forms for x in own) for own in self._unknowns
        ]
        self._observation = observation_of(layout.comm, times)
        shape = (len(self._forms),) * isinstance(given, list | tuple)
        self._traces = np.full((len(self._observation.times), *shape), np.nan, SCALAR)
        self._compiled: WeakKeyDictionary[Any, Functionals] = WeakKeyDictionary()
        self._assembled: tuple[Functionals, Snapshot, list] | None = None
        self._internal = Record({"times": self._observation.times}, {"traces": self._traces})

    @property
    def traces(self) -> NDArray:
        """The array `(times,)` or `(times, forms)`, the same on all ranks. NaN until recorded."""
        return self._traces

    def record(self, slab: Slab) -> None:
        """Fill in the times that lie in the slab."""
        blocks = [opened(slab, space, "Integrals")[2] for space in self._layout.spaces]
        polynomial, run = internal(slab)
        if not (samples := self._observation.on(polynomial)).indices.size:
            return
        modes = {}
        for order, quantity in enumerate(("value", "velocity")):
            if self._is_used[order]:
                whole = run.modes(polynomial, quantity)
                modes[order] = np.hstack([whole[:, run.layout.owned[block]] for block in blocks])
        with run.coefficients.restored():
            functionals, rows = self._prepared(run)
            values = np.sum([samples.of((rows[k] @ own.T).T) for k, own in modes.items()], axis=0)
            for index, t in enumerate(samples.times if functionals.general else ()):
                run.problem.compiler.clock.value = t
                for order, own in modes.items():
                    self._layout.fill(self._unknowns[order], samples.of(own, index))
                for column, form in functionals.general.items():
                    values[index, column] = form.local_value()
        self._traces[samples.indices] = reduce(run.layout.comm, values).reshape(
            -1, *self._traces.shape[1:]
        )

    def _checked(self, given: Any) -> ufl.Form:
        form = checks.checked_form("what form returns", given, rank=0)
        if any(is_view(other, symbol) for other in coefficients(form) for symbol in self._symbols):
            raise ValueError("form takes a part by .sub or .split. Use ufl.split or indexing.")
        if form is None or not any(contains(form, symbol) for symbol in self._symbols):
            raise ValueError("form returned a form that depends on neither of its arguments.")
        checks.check_tags("form", form)
        return form

    def _prepared(self, run: Run) -> tuple[Functionals, list]:
        """The compiled forms, and the rows of the linear ones for the coefficients as they are."""
        problem, compiler = run.problem, run.problem.compiler
        if problem not in self._compiled:
            maps = compiler.options.get("entity_maps")
            for form in self._forms:
                with on_all_ranks(run.layout.comm):
                    checks.check_coefficients(
                        "form", form, self._layout.spaces[0], run.t, other_meshes=maps is not None
                    )
                if is_blocked(problem.statement.space):
                    require_inside("form", form, maps, self._symbols)
            self._compiled[problem] = Functionals(
                compiler, self._layout, self._forms, self._unknowns
            )
        functionals, kept = self._compiled[problem], self._assembled
        if kept is None or kept[0] is not functionals or kept[1].has_changed():
            snapshot = snapshot_of(
                problem.statement, [("form", form) for form in self._forms], self._symbols
            )
            kept = self._assembled = (
                functionals,
                snapshot,
                [functionals.rows(order) for order in (0, 1)],
            )
        return functionals, kept[2]

    def __repr__(self) -> str:
        return f"Integrals({len(self._forms)} forms at {len(self._traces)} times)"
