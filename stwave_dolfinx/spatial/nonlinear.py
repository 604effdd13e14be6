"""The nonlinear and the time-dependent terms, and their Jacobians, as compiled forms."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse
from ufl.algorithms import expand_derivatives

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import entries_of, rows_of
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.compiling.quadrature import with_own_quadrature
from stwave_dolfinx.problem.nonlinear import DEFAULT_RTOL
from stwave_dolfinx.spaces.blocks import each, pieces_of
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.form_changes import FormRows
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.matrices import Assembler

# Which derivatives are added to each matrix. "mv" is that of m by the velocity, and so on.
PARTS = {"mass": ["mv"], "damping": ["mu", "fv"], "stiffness": ["fu"]}
NOT_FINITE = (
    "a nonlinear or time-dependent term, or its derivative, is not finite at the start. Check u0, "
    "v0 and the factors in t. Keep roots and norms away from zero, as in sqrt(inner(v, v) + 1e-20)."
)

_Forms = dict[str, list[ufl.Form]]


class PhasePoint(NamedTuple):
    """A time, with the owned dofs of u and of its velocity."""

    t: float
    u: NDArray
    v: NDArray


class NonlinearTerms:
    """The terms m(u, u′, t) and f(u, u′, t), where f includes A(t) u and C(t) u′.

    All methods are collective.

    Attributes:
        time_points, rtol: The user's settings for the slabs.
        energies: The forms of the potential and of ½ uᴴ A(t) u.
        has_momentum, has_force: Whether there is an m, and whether there is an f.
        gives_mass: Whether m depends on the velocity.
        momentum_varies, varies: Whether the time itself appears in m, and in either term.
        is_conservative: Whether there is only a potential that does not depend on the time.
    """

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        statement = compiler.statement
        self.layout = layout
        self.time_points = statement.nonlinear.time_points if statement.nonlinear else None
        self.rtol = statement.nonlinear.rtol if statement.nonlinear else DEFAULT_RTOL
        self._compiler = compiler
        # The Functions of each block that hold u and v while the forms are assembled.
        self._state = {name: each(layout.new_functions(name)) for name in "uv"}
        terms, jacobians, energies = self._symbolic_forms()

        name = "the derivative of the nonlinear terms"
        self._jacobians = {
            part: [Form(compiler, name, form) for form in forms]
            for part, forms in jacobians.items()
        }
        self.energies = [Form(compiler, "potential", form) for form in energies]
        self._forms = {
            term: [Form(compiler, "nonlinear", form) for form in forms]
            for term, forms in terms.items()
        }
        self._compiled = {
            term: [piece for form in forms for piece in form.compiled]
            for term, forms in self._forms.items()
        }
        everything = [*terms["m"], *terms["f"], *energies]
        self._used_variables = [
            variable
            for variable, functions in self._state.items()
            if any(contains(form, function) for form in everything for function in functions)
        ]
        self.has_momentum = bool(terms["m"])
        self.has_force = bool(terms["f"])
        self.gives_mass = bool(jacobians["mv"])
        self.momentum_varies = any(contains(form, compiler.t) for form in terms["m"])
        self.varies = any(contains(form, compiler.t) for form in terms["m"] + terms["f"])
        self.is_conservative = set(statement.nonlinear_forms) == {"potential"} and not self.varies

    def _symbolic_forms(self) -> tuple[_Forms, _Forms, list[ufl.Form]]:
        """The forms of "m" and "f", of their derivatives such as "mv", and of the energies."""
        statement = self._compiler.statement
        state = self._state
        tests, trials = self.layout.arguments(0), self.layout.arguments(1)
        symbols = dict(zip(statement.symbols, state["u"] + state["v"], strict=False))
        terms: _Forms = {"m": [], "f": []}
        jacobians: _Forms = {term + variable: [] for term, variable in product("mf", "uv")}
        energies = []
        for name, given in statement.nonlinear_forms.items():
            # With one quadrature for a potential and its force, the energy is conserved.
            whole = ufl.replace(with_own_quadrature(given), symbols)
            term = "m" if name == "momentum" else "f"
            forms = pieces_of(whole)
            if name == "potential":
                energies.append(whole)
                forms = [slope for form in forms for slope in _slopes(form, state["u"], tests)]
            terms[term] += forms
            for form, variable in product(forms, state):
                jacobians[term + variable] += _slopes(form, state[variable], trials)
        for name, given in statement.varying.items():
            form = with_own_quadrature(given)
            variable = "u" if name == "stiffness" else "v"
            jacobians["f" + variable].append(form)
            applied = ufl.replace(form, dict(zip(trials, state[variable], strict=True)))
            terms["f"].append(applied)
            if name == "stiffness":
                tested_with_u = ufl.replace(applied, dict(zip(tests, state["u"], strict=True)))
                energies.append(0.5 * tested_with_u)
        return terms, jacobians, energies

    def move_to(self, point: PhasePoint) -> None:
        """Let all forms be evaluated at this point."""
        self._compiler.clock.value = point.t
        for name in self._used_variables:
            self.layout.fill(self._state[name], getattr(point, name))

    def assemble(self, term: str) -> NDArray:
        """Assemble the owned entries of "m" or "f" at the current point."""
        return self.layout.load(self.layout.local(self._compiled[term]))

    def at(self, points: list[PhasePoint], wanted: str = "mf") -> tuple[NDArray, NDArray]:
        """m and f as arrays (points, owned dofs). One that `wanted` does not name is left zero."""
        values = np.zeros((2, len(points), len(points[0].u)), points[0].u.dtype)
        for index, point in enumerate(points):
            self.move_to(point)
            for rows, term in zip(values, "mf", strict=True):
                if term in wanted and self._compiled[term]:
                    rows[index] = self.assemble(term)
        return values[0], values[1]

    def momentum(self, point: PhasePoint) -> NDArray:
        """The owned entries of m at a point."""
        self.move_to(point)
        return self.assemble("m")

    def variation(
        self,
        term: str,
        points: list[PhasePoint],
        u: Variation,
        v: Variation,
        controls: Controls | None,
    ) -> Variation:
        """The change of "m" or "f", as rows (points, owned dofs).

        Args:
            u, v: The changes of u and of the velocity at each point.
            controls: None if they do not change.
        """
        return self._varied(self._forms[term], lambda: map(self.move_to, points), u, v, controls)

    def jacobian_variation(
        self,
        name: str,
        trials: NDArray,
        point: PhasePoint,
        u: Variation,
        v: Variation,
        controls: Controls,
    ) -> Variation:
        """The change of what `linearised` adds to the named matrix, times some vectors.

        Args:
            trials: Those vectors, as the array (rows, owned dofs).
            u, v: The changes of u and of the velocity at the point.
        """

        def visit() -> Iterator[None]:
            self.move_to(point)
            for trial in trials:
                yield self.layout.fill(self._compiler.operands(1), trial)

        repeated = np.ones((len(trials), 1))
        return self._varied(self._actions[name], visit, repeated @ u, repeated @ v, controls)

    @cached_property
    def _actions(self) -> dict[str, list[Form]]:
        """For each matrix, the derivatives that it gains, with a Function as their trial."""
        operands = dict(zip(self.layout.arguments(1), self._compiler.operands(1), strict=True))
        return {
            name: [
                form.part(ufl.replace(form.symbolic, operands))
                for part in parts
                for form in self._jacobians[part]
            ]
            for name, parts in PARTS.items()
        }

    def _varied(
        self,
        forms: list[Form],
        visit: Callable,
        u: Variation,
        v: Variation,
        controls: Controls | None,
    ) -> Variation:
        """The change of a sum of linear forms, with one row for each item that `visit()` yields."""
        rows = FormRows(forms, self.layout, visit)
        change = rows.by_state(self._state["u"], u) + rows.by_state(self._state["v"], v)
        return change if controls is None else change + rows.by_controls(controls)

    def derivatives(self, points: list[PhasePoint]) -> Iterator[tuple[int, str, str, LinearMap]]:
        """Yield each derivative of m and f at each point. It may not be finite.

        Yields:
            The point's index, the term "m" or "f", the variable "u" or "v", and the derivative.
        """
        assembler = Assembler(self.layout)
        for index, point in enumerate(points):
            self.move_to(point)
            for term, variable in product("mf", "uv"):
                if (rows := self._jacobian_rows([term + variable], assembler)) is not None:
                    yield index, term, variable, assembler.wrap(rows)

    def jacobian_row_sums(self, parts: list[str], assembler: Assembler) -> NDArray | None:
        """The `row_sums` of a sum of derivatives at the current point, if there are any.

        Args:
            parts: The names of the derivatives, such as "mv".
        """
        rows = self._jacobian_rows(parts, assembler)
        return None if rows is None else abs(rows).sum(axis=1)

    def gives_no_mass(self, point: PhasePoint) -> NDArray[np.bool_]:
        """Which owned rows of ∂m/∂v are zero at a point."""
        self.move_to(point)
        sums = self.jacobian_row_sums(["mv"], Assembler(self.layout))
        return np.ones(self.layout.size, bool) if sums is None else sums == 0

    def coupling(self, assembler: Assembler) -> LinearMap | None:
        """An operator that joins the dofs which m and f join at the current point, if they do.

        It is the sum of all derivatives, with 1 in the place of each value that is not finite.
        """
        if (rows := self._jacobian_rows(list(self._jacobians), assembler)) is None:
            return None
        rows.data[~np.isfinite(rows.data)] = 1
        return assembler.wrap(rows)

    def linearised(
        self, matrices: dict[str, LinearMap], point: PhasePoint
    ) -> dict[str, LinearMap] | None:
        """M, C and A with the derivatives of m and f added, or None if those are not finite.

        Args:
            matrices: The linear terms by their names. One that is missing counts as zero.
        """
        assembler = Assembler(self.layout)
        comm = self.layout.comm
        result = dict(matrices)
        self.move_to(point)
        for name, parts in PARTS.items():
            if (rows := self._jacobian_rows(parts, assembler)) is None:
                continue
            if not all_finite(comm, rows.data):
                return None
            if any_rank(comm, rows.nnz):
                own = rows_of(entries_of(matrices[name]).petsc) if name in matrices else 0
                result[name] = assembler.wrap(rows + own)
        return result

    def _jacobian_rows(self, parts: list[str], assembler: Assembler) -> sparse.csr_array | None:
        """This rank's rows of a sum of derivatives at the current point, if there are any."""
        forms = [form for part in parts for form in self._jacobians[part]]
        return assembler.rows(forms, finite=False)[0].copy() if forms else None


def _slopes(form: ufl.Form, functions: tuple, directions: list[ufl.Argument]) -> list[ufl.Form]:
    """A form's derivatives by the Function of each block, without those that vanish."""
    pairs = [pair for pair in zip(functions, directions, strict=True) if contains(form, pair[0])]
    slopes = [expand_derivatives(ufl.derivative(form, *pair)) for pair in pairs]
    return [slope for slope in slopes if not slope.empty()]
