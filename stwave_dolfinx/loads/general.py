"""Loads that do not separate, and are assembled at each quadrature point in time."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.controls import Control
from stwave_dolfinx.spatial.derivatives import Derivative, empty_gradient
from stwave_dolfinx.spatial.forms import derivatives
from stwave_dolfinx.temporal.polynomials import inverse_norms, legendre
from stwave_dolfinx.temporal.signals import Integrator, Rule


class GeneralLoad:
    """The `LoadTerm` of the integrals that do not separate."""

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None:
        self.forms, self.rule = forms, rule
        compiler, compiled = (
            forms.compiler,
            [piece for form in forms.general for piece in form.compiled],
        )

        def evaluate(t: float) -> NDArray:
            compiler.clock.value = t
            return forms.layout.local(compiled)

        signals = [as_signal(factor, compiler.t) for factor in forms.general_factors]
        self.fields = [SampledField("the load", forms.layout.comm, evaluate, signals)]
        self.signals: list[Integrator] = []
        self.dipoles: list[Integrator] = []
        self.support: NDArray | slice = slice(None)

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        return bool(forms.general)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        local = self.fields[0].modes(start, end, degree, self.rule)
        modes = np.array([self.forms.layout.load(mode) for mode in local])
        if self.rule is None:
            self.fields[0].observe(modes, start)
        return modes[: degree + 1] * ((end - start) / inverse_norms(degree))[:, None]

    def sensitivity(self, control: Control) -> "_Sensitivity | None":
        found = derivatives(self.forms.general, control, self.forms.layout)
        return _Sensitivity(self, found, empty_gradient(control)) if found else None


class _Sensitivity:
    def __init__(self, load: GeneralLoad, parts: list[Derivative], zeros: NDArray) -> None:
        self._load, self._derivatives, self._gradient = load, parts, zeros

    def add(self, start: float, end: float, weights: NDArray) -> None:
        load, degree = self._load, len(weights) - 1
        nodes, node_weights = load.rule or load.fields[0].rule(start, end, degree)
        tests = (end - start) * node_weights[:, None] * legendre(nodes, degree)
        for tau, test in zip(nodes, tests, strict=True):
            load.forms.compiler.clock.value = start + (end - start) * tau
            for derivative in self._derivatives:
                derivative.set(test @ weights)
                self._gradient += derivative.local_gradient()

    def local_gradient(self) -> NDArray:
        return self._gradient
