"""The nonlinear and the time-dependent terms, and their Jacobians, as compiled forms."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.problem.compiler import Compiler
from stwave_dolfinx.problem.expressions import contains
from stwave_dolfinx.problem.quadrature import with_own_quadrature
from stwave_dolfinx.spatial import dofs
from stwave_dolfinx.spatial.layer.terms import Layer


class Point(NamedTuple):
    """A time, with the owned dofs of u and of its velocity."""

    t: float
    u: NDArray
    v: NDArray


class NonlinearTerms:
    """m(u, u′, t) and f(u, u′, t), which includes A(t) u and C(t) u′. All is collective.

    Attributes:
        jacobians: The forms of each derivative, such as "mv" for that of m by the velocity.
    """

    def __init__(self, compiler: Compiler) -> None:
        statement, self._compiler = compiler.statement, compiler
        self._accumulator = dofs.Accumulator(compiler.space)
        self._own = own = {name: fem.Function(compiler.space) for name in "uv"}
        test, trial = ufl.TestFunction(compiler.space), ufl.TrialFunction(compiler.space)
        symbols = dict(zip(statement.nonlinear.symbols, own.values(), strict=False))
        terms: dict[str, list[ufl.Form]] = {"m": [], "f": []}
        self.jacobians: dict[str, list[ufl.Form]] = {a + b: [] for a in "mf" for b in "uv"}
        self._energies: list[ufl.Form] = []

        # With one quadrature for a potential and its force, the energy is conserved.
        for name, given in statement.nonlinear.forms.items():
            form = ufl.replace(with_own_quadrature(given), symbols)
            term = "m" if name == "momentum" else "f"
            if name == "potential":
                self._energies.append(form)
                form = expand_derivatives(ufl.derivative(form, own["u"], test))
            terms[term].append(form)
            for variable, function in own.items():
                if contains(form, function):
                    slope = expand_derivatives(ufl.derivative(form, function, trial))
                    self.jacobians[term + variable] += [] if slope.empty() else [slope]
        for name, given in statement.varying.items():
            form, variable = with_own_quadrature(given), "u" if name == "stiffness" else "v"
            self.jacobians["f" + variable].append(form)
            terms["f"].append(ufl.replace(form, {form.arguments()[1]: own[variable]}))
            if name == "stiffness":
                self._energies.append(
                    0.5 * ufl.replace(form, dict.fromkeys(form.arguments(), own["u"]))
                )

        self._compiled = {
            term: [compiler.form("nonlinear", form) for form in forms if not form.empty()]
            for term, forms in terms.items()
        }
        self.has_momentum = bool(terms["m"])
        self.momentum_varies = any(contains(form, compiler.t) for form in terms["m"])
        self.varies = any(contains(form, compiler.t) for form in terms["m"] + terms["f"])

    def move_to(self, point: Point) -> None:
        """Let all forms be evaluated at this point."""
        self._compiler.clock.value = point.t
        for function, values in zip(self._own.values(), point[1:], strict=True):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()

    def assemble(self, term: str) -> NDArray:
        """The owned entries of "m" or "f"."""
        return self._accumulator.summed(self._accumulator.local(*self._compiled[term]))

    def at(self, points: list[Point], wanted: str = "mf") -> tuple[NDArray, NDArray]:
        """m and f, with one row for each point. One that is not wanted is left zero."""
        values = np.zeros((2, len(points), len(points[0].u)), points[0].u.dtype)
        for index, point in enumerate(points):
            self.move_to(point)
            for rows, term in zip(values, "mf", strict=True):
                if term in wanted and self._compiled[term]:
                    rows[index] = self.assemble(term)
        return values[0], values[1]

    def momentum(self, point: Point) -> NDArray:
        """m alone."""
        self.move_to(point)
        return self.assemble("m")

    def energy(self, point: Point, layer: Layer | None) -> float:
        """The potential and ½ uᴴ A(t) u, without the layer."""
        compiler = self._compiler

        def build() -> list[fem.Form]:
            parts = [layer.regions.inside(form) if layer else [form] for form in self._energies]
            return [compiler.form("potential", form) for forms in parts for form in forms]

        self.move_to(point)
        forms = compiler.cached(("potential", layer), build)
        total = sum(np.real(fem.assemble_scalar(form)) for form in forms)
        if not np.isfinite(total := reduce(compiler.space.mesh.comm, float(total))):
            raise ValueError(f"potential is not finite at t = {point.t:.9g}.")
        return float(total)


def nonlinear_terms(compiler: Compiler) -> NonlinearTerms | None:
    """The problem's terms, if it has any. They are compiled once. Collective."""
    if not compiler.statement.needs_iteration:
        return None
    return compiler.cached("nonlinear", lambda: NonlinearTerms(compiler))
