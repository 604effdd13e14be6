"""Loads Σ g_k(t) F_k, whose F_k are assembled once."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import all_finite, on_all_ranks
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.loads.channels import Channels
from stwave_dolfinx.loads.copies import original_of
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.points import point_vectors
from stwave_dolfinx.loads.term import (
    LoadTerm,
    LoadVariation,
    TimePart,
    signal_moments,
    user_integrator,
)
from stwave_dolfinx.loads.ufl_signals import as_signal, signal_test
from stwave_dolfinx.problem.sources import point_count, single_points
from stwave_dolfinx.spaces.points import as_points
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.form_changes import FormRows, Perturbation
from stwave_dolfinx.spatial.derivatives.symbolic import UNITS, along
from stwave_dolfinx.temporal.polynomials import gauss_of_degree, legendre
from stwave_dolfinx.temporal.records import sampling_of
from stwave_dolfinx.temporal.signals import Integrator, Rule, on_panels


class SeparableLoad(LoadTerm):
    """The forms that separate, each `Source`, and the points that rest.

    Attributes:
        vectors: The F_k, (terms, support), dense or sparse. Those of the forms come first.
    """

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None:
        self.forms = forms
        self.rule = rule
        layout = forms.layout
        with on_all_ranks(layout.comm):
            self._columns = _integrators(forms)
            singles = [single for source in forms.points for single in single_points(source)]
            points = [as_points("point", np.array([s.point]), s.space.mesh) for s in singles]
        self.signals = [s.mixture if isinstance(s, Channels) else s for s in self._columns]
        pairs = zip(self.signals[len(forms.factors) :], forms.points, strict=True)
        self.dipoles = [signal for signal, source in pairs if source.direction is None]
        rows = [sparse.csr_array(forms.vector(term)[None]) for term in range(len(forms.factors))]
        if points:
            rows.append(point_vectors(layout, np.vstack(points), singles)[0])
        vectors = sparse.csr_array(sparse.vstack(rows, format="csr"))
        if not all_finite(layout.comm, vectors.data):
            raise ValueError("load is not finite at any time. Look at its coefficients.")
        touched = np.unique(vectors.indices)
        self.support = touched if len(touched) < layout.size / 4 else slice(None)
        vectors = vectors[:, self.support]
        self.vectors = vectors.toarray() if vectors.nnz > math.prod(vectors.shape) / 8 else vectors

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        return bool(forms.factors or forms.points)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        return self._moments_of(self._columns, start, end, degree) @ self.vectors

    def time_parts(self) -> Iterator[TimePart]:
        """Each signal, with the sum of the vectors that share it. Channels keep theirs apart."""
        rows: dict[Any, list[int]] = {}
        for column, ends in zip(self._columns, self._row_ranges(), strict=True):
            rows.setdefault(column, []).extend(range(*ends))
        for column, indices in rows.items():
            vectors = self.vectors[indices]
            if isinstance(column, Channels):
                yield TimePart(column.values, vectors, True, column.mixture.breakpoints)
            else:
                summed = np.ones((1, len(indices))) @ vectors
                yield TimePart(partial(_as_column, column), summed, True, column.breakpoints)

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments change with the controls.

        A control may stand in an F_k, a Constant also in a g_k, or a control may be a g_k itself.
        """
        forms, controls = self.forms, perturbation.controls
        parts = [self._of_form(term, controls) for term in range(len(forms.factors))]
        signals = forms.factors + [source.signal for source in forms.points]
        for signal, rows in zip(signals, self._row_ranges(), strict=True):
            parts.append(self._of_samples(original_of(signal), slice(*rows), controls))
            for constant in (c for c in controls if contains(signal, c)):
                parts.append(self._of_factor(signal, slice(*rows), constant, controls))
        return lambda *slab: total(part(*slab) for part in parts if part)

    def _row_ranges(self) -> Iterator[tuple[int, int]]:
        """The start and the stop of the rows of `vectors`, for each form and each point source."""
        forms = self.forms
        sizes = [1] * len(forms.factors) + [point_count(source) or 1 for source in forms.points]
        return pairwise(np.cumsum([0, *sizes]))

    def _of_form(self, term: int, controls: Controls) -> LoadVariation | None:
        """The change of the moments by the controls in one F_k, or None if it has none."""

        def visit() -> Iterator[None]:
            """Select this term in the compiled forms, while the caller reads them."""
            with self.forms.selected(term):
                yield

        rows = FormRows(self.forms.weighted[term], self.forms.layout, visit)
        if not (change := controls.lasting(rows.by_controls(controls))):
            return None
        return lambda *slab: self._moments_of([self.signals[term]], *slab) @ change

    def _of_factor(
        self, factor: Any, row: slice, constant: Any, controls: Controls
    ) -> LoadVariation:
        """The change of the moments by a Constant in a UFL factor g_k, whose F_k is in `row`."""
        compiler = self.forms.compiler
        signals = []
        for index, unit in product(np.ndindex(constant.ufl_shape), UNITS):
            slope = along(compiler, factor, constant[index] if index else constant, unit)
            if not signal_test()(slope):
                raise ValueError(f"the load's factor {factor} cannot be differentiated.")
            signals.append(
                Integrator(as_signal(slope, compiler.t), "the load's derivative", SCALAR)
            )
        change = controls.coordinates(constant)
        vector = self.vectors[row]
        return lambda *slab: self._spread(self._moments_of(signals, *slab) @ change @ vector)

    def _of_samples(self, signal: Any, rows: slice, controls: Controls) -> LoadVariation | None:
        """The change of the moments by the samples of a signal, or None if it is no control."""
        if (change := controls.signal(signal)) is None or (sampling := sampling_of(signal)) is None:
            return None
        vectors = self.vectors[rows]
        if not sampling.shape[1:]:  # all points share the one channel
            vectors = np.ones((1, vectors.shape[0])) @ vectors

        def moments(start: float, end: float, degree: int) -> Variation:
            knots = (sampling.knots - start) / (end - start)
            edges = np.union1d(knots.clip(0, 1), [0, 1])
            nodes, weights = self.rule or on_panels(
                edges, gauss_of_degree(degree + sampling.degree)
            )
            table = (end - start) * weights * legendre(nodes, degree).T
            return self._spread(table @ change(start + (end - start) * nodes) @ vectors)

        return moments

    def _moments_of(self, signals: list, start: float, end: float, degree: int) -> NDArray:
        """The moments of some signals over a slab, (degree + 1, signals and channels)."""
        return signal_moments(self.forms.layout.comm, signals, start, end, degree, self.rule)

    def _spread(self, change: Variation) -> Variation:
        """Extend a change on the support by zeros to all owned dofs."""
        return change.spread(self.support, self.forms.layout.size)


def _as_column(signal: Integrator, times: NDArray) -> NDArray:
    return signal(times)[:, None]


def _integrators(forms: LoadForms) -> list[Integrator | Channels]:
    """The integrator of each form's factor, and then of each point source's signal.

    Terms with the same signal share one, as an array of sources often does.
    """
    named = [(factor, "the signal of a Source") for factor in forms.factors]
    named += [(source.signal, f"the signal of {source}") for source in forms.points]
    unique = {
        id(signal): Integrator(as_signal(signal, forms.compiler.t), "load", SCALAR)
        if isinstance(signal, ufl.core.expr.Expr)
        else user_integrator(signal, name)
        for signal, name in named[::-1]
    }
    sizes = [None] * len(forms.factors) + [point_count(source) for source in forms.points]
    return [
        Channels(signal, name, size) if size else unique[id(signal)]
        for (signal, name), size in zip(named, sizes, strict=True)
    ]
