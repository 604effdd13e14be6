"""Loads Σ g_k(t) F_k, whose F_k are assembled once."""

import math

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.channels import Channels
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.points import point_vectors
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.term import signal_moments, user_integrator
from stwave_dolfinx.loads.ufl_signals import as_signal, signal_test
from stwave_dolfinx.problem.controls import Control
from stwave_dolfinx.problem.expressions import contains
from stwave_dolfinx.spatial.derivatives import along, directions, empty_gradient
from stwave_dolfinx.spatial.forms import derivatives
from stwave_dolfinx.spatial.points import as_points
from stwave_dolfinx.temporal.signals import Integrator, Rule


class SeparableLoad:
    """The `LoadTerm` of the forms that separate, of each `Source`, and of the points that rest.

    Attributes:
        vectors: The F_k as rows, on the support. Those of the forms come first.
    """

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None:
        self.forms, self.rule, layout = forms, rule, forms.layout
        self.fields: list[SampledField] = []
        with on_all_ranks(layout.comm):
            self._columns = _integrators(forms)
            singles = [single for source in forms.points for single in source.singles()]
            points = [as_points("point", np.array([s.point]), s.space.mesh) for s in singles]
        self.signals = [s.mixture if isinstance(s, Channels) else s for s in self._columns]
        pairs = zip(self.signals[len(forms.factors) :], forms.points, strict=True)
        self.dipoles = [signal for signal, source in pairs if source.direction is None]
        rows = [sparse.csr_array(forms.vector(term)[None]) for term in range(len(forms.factors))]
        if points:
            rows.append(point_vectors(layout, np.vstack(points), singles)[0])
        vectors = sparse.csr_array(sparse.vstack(rows, format="csr"))
        if any_rank(layout.comm, not np.isfinite(vectors.data).all()):
            raise ValueError("load is not finite at any time. Look at its coefficients.")
        touched = np.unique(vectors.indices)
        self.support = touched if len(touched) < layout.size / 4 else slice(None)
        vectors = vectors[:, self.support]
        self.vectors = vectors.toarray() if vectors.nnz > math.prod(vectors.shape) / 8 else vectors

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        return bool(forms.factors or forms.points)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        comm = self.forms.layout.comm
        return signal_moments(comm, self._columns, start, end, degree, self.rule) @ self.vectors

    def sensitivity(self, control: Control) -> "_Sensitivity | None":
        items = [form.symbolic for forms in self.forms.weighted for form in forms]
        items += self.forms.factors
        return _Sensitivity(self, control) if any(contains(i, control) for i in items) else None


def _integrators(forms: LoadForms) -> list[Integrator | Channels]:
    """One for each term. An array of sources often has a single signal, which is then shared."""
    named = [(factor, "the signal of a Source") for factor in forms.factors]
    named += [(source.signal, f"the signal of {source}") for source in forms.points]
    unique = {
        id(signal): Integrator(as_signal(signal, forms.compiler.t), "load", SCALAR)
        if isinstance(signal, ufl.core.expr.Expr)
        else user_integrator(signal, name)
        for signal, name in named[::-1]
    }
    sizes = [None] * len(forms.factors) + [source.size for source in forms.points]
    return [
        Channels(signal, name, size) if size else unique[id(signal)]
        for (signal, name), size in zip(named, sizes, strict=True)
    ]


class _Sensitivity:
    """A control may stand in the forms F_k, and a Constant also in the factors g_k."""

    def __init__(self, load: SeparableLoad, control: Control) -> None:
        compiler, self._load = load.forms.compiler, load
        self._gradient = empty_gradient(control)
        self._derivatives = [
            derivatives(forms, control, load.forms.layout) for forms in load.forms.weighted
        ]
        self._tests = np.zeros((len(load.forms.factors), load.forms.layout.size), SCALAR)
        self._slopes = []
        for term, factor in enumerate(load.forms.factors):
            for index, unit in directions(control) if contains(factor, control) else ():
                slope = along(compiler, factor, control[index] if index else control, unit)
                if not signal_test()(slope):
                    raise ValueError(f"the load's factor {factor} cannot be differentiated.")
                signal = Integrator(as_signal(slope, compiler.t), "the load's derivative", SCALAR)
                self._slopes.append((term, index, unit, signal))

    def add(self, start: float, end: float, weights: NDArray) -> None:
        load, comm = self._load, self._load.forms.layout.comm
        slab = start, end, len(weights) - 1, load.rule
        if any(self._derivatives):
            self._tests += signal_moments(comm, load.signals[: len(self._tests)], *slab).T @ weights
        with on_all_ranks(comm):
            for term, index, unit, signal in self._slopes:
                change = (load.vectors @ (signal.moments(*slab) @ weights[:, load.support]))[term]
                self._gradient[index] += unit * np.real(change)

    def local_gradient(self) -> NDArray:
        gradient = self._gradient.copy()
        for term, test in enumerate(self._tests):
            with self._load.forms.selected(term):
                for derivative in self._derivatives[term]:
                    derivative.set(test)
                    gradient += derivative.local_gradient()
        return gradient
