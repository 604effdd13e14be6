"""The checked arguments of a `WaveProblem`."""

from collections.abc import Iterable
from typing import Any, cast

import ufl
from dolfinx import fem

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.facade import Facade, internal
from stwave_dolfinx.problem import checks
from stwave_dolfinx.problem.constraint import (
    Constraint,
    Equations,
    is_multi_point_constraint,
    of_multi_point_constraint,
)
from stwave_dolfinx.problem.convolution import Convolution, FormTransfer
from stwave_dolfinx.problem.dirichlet import Dirichlet, PrescribedValue
from stwave_dolfinx.problem.expressions import check_time_constant, contains
from stwave_dolfinx.problem.nonlinear import Nonlinear, NonlinearForms
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.problem.quadrature import with_own_quadrature
from stwave_dolfinx.problem.slips import warn_of_forgotten_time
from stwave_dolfinx.problem.sources import FormSignal, PointSignal, PointSource, Source
from stwave_dolfinx.temporal.transfer import Transfer

_POWERS = {"mass": Transfer((0, 0, 1)), "damping": Transfer((0, 1)), "stiffness": Transfer((1,))}


class Statement:
    """The forms and the data of a problem. Making one is collective, and nothing changes it.

    Attributes:
        matrices, convolutions, initial: By their arguments' names. Zero forms are left out.
        bcs, constraints: The Dirichlet conditions, and the other items of `bcs`.
        varying: The integrals of the stiffness and the damping that depend on time.
    """

    def __init__(
        self,
        matrices: dict[str, Any],
        load: Any,
        t: fem.Constant | None,
        bcs: Any,
        initial: dict[str, Any],
        has_submeshes: bool,
        convolutions: Any = (),
        pml: PML | None = None,
        nonlinear: Nonlinear | None = None,
    ) -> None:
        if (mass := checks.checked_form("mass", matrices["mass"], rank=2)) is None:
            raise ValueError("mass is zero.")
        self.space, self.t = checks.argument_spaces(mass)[0], t
        self._has_submeshes = has_submeshes
        self.varying: dict[str, ufl.Form] = {}
        self.nonlinear = NonlinearForms()
        with on_all_ranks(self.space.mesh.comm):
            checks.check_precision(self.space)
            if t is not None:
                check_time_constant(t)
            self.matrices = self._checked_matrices(matrices)
            self.convolutions = self._checked_convolutions(convolutions)
            self.box = None if pml is None else internal(arguments.instance("pml", pml, PML))
            self.loads = self._checked_loads(load)
            self.bcs: dict[str, PrescribedValue | fem.DirichletBC] = {}
            self.constraints: dict[str, Equations] = {}
            foreign = {}
            for name, bc in ((f"bcs[{index}]", bc) for index, bc in enumerate(_listed(bcs))):
                if is_multi_point_constraint(bc):
                    foreign[name] = of_multi_point_constraint(name, bc, self.space)
                elif isinstance(bc, Constraint):
                    self.constraints[name] = self._checked_constraint(name, internal(bc))
                else:
                    self.bcs[name] = self._checked_bc(name, bc)
            self.initial = {name: self._checked_value(name, v) for name, v in initial.items()}
            self.nonlinear = self._checked_nonlinear(nonlinear)
        for name, rows in foreign.items():
            everyone = self.space.mesh.comm.allgather(rows)
            self.constraints[name] = Equations(
                self.space, [row for part in everyone for row in part]
            )
        symbols, forms = self.nonlinear[:2]
        if forms and not any(contains(form, s) for form in forms.values() for s in symbols):
            warn("the forms of Nonlinear hold neither its u nor its v, and so act as a load.")
        for name, form in self.named_forms():
            checks.warn_of_missing_tags(name, form, self.space.mesh.comm)
        if t is None:
            data = [("load", load) for load in self.loads] + [*self.nonlinear.forms.items()]
            data += self.boundary_values()
            warn_of_forgotten_time(data, (form for _, form in self.bilinear_forms()))

    def named_forms(self) -> list[tuple[str, ufl.Form]]:
        """All forms, each with the name of its argument."""
        loads = [load.form if isinstance(load, FormSignal) else load for load in self.loads]
        named = [("load", form) for form in loads if isinstance(form, ufl.Form)]
        return [*self.operator_forms(), *named]

    def operator_forms(self) -> list[tuple[str, ufl.Form]]:
        """Those of them that act on u."""
        return [*self.bilinear_forms(), *self.varying.items(), *self.nonlinear.forms.items()]

    def boundary_values(self) -> list[tuple[str, Any]]:
        """The value of each `Dirichlet`, and each `fem.DirichletBC` itself, with its name."""
        return [
            (name, bc.value if isinstance(bc, PrescribedValue) else bc)
            for name, bc in self.bcs.items()
        ]

    @property
    def needs_iteration(self) -> str:
        """The name of a term that keeps the slabs from being one linear system, if there is one."""
        if self.nonlinear.forms:
            return "nonlinear terms"
        return " and ".join(f"a {name} that depends on t" for name in self.varying)

    def check_degree(self, degree: int) -> None:
        """Raise unless the slabs can have this degree."""
        if (self.nonlinear.time_points or degree) < degree:
            raise ValueError(
                f"time_points of Nonlinear must be at least the degree in time, {degree}, "
                f"not {self.nonlinear.time_points}."
            )

    def bilinear_forms(self) -> list[tuple[str, ufl.Form]]:
        """Those of M, C, A and the convolutions."""
        return [(name, term.form) for name, term in self.terms().items()]

    def terms(self) -> dict[str, FormTransfer]:
        """M, C and A as convolutions with σ², σ and 1, followed by the convolutions."""
        plain = {name: FormTransfer(form, _POWERS[name]) for name, form in self.matrices.items()}
        return plain | self.convolutions

    def _checked_convolutions(self, given: Any) -> dict[str, FormTransfer]:
        terms = {}
        for index, item in enumerate(_listed(given)):
            name = f"convolutions[{index}]"
            term = internal(arguments.instance(name, item, Convolution))
            if contains(term.form, self.t):
                raise ValueError(f"{name} depends on the time constant t, and must not.")
            if term.form is not None:
                self._check_form(name, term.form)
                terms[name] = term
        return terms

    def _check_form(self, name: str, form: ufl.Form) -> None:
        if any(space != self.space for space in checks.argument_spaces(form)):
            raise ValueError(
                f"{name} has a test or trial function of another space or mesh. All forms must "
                "use one FunctionSpace object."
            )
        checks.check_tags(name, form)
        checks.check_coefficients(name, form, self.space, self.t, other_meshes=self._has_submeshes)

    def _checked_matrices(self, given: dict[str, Any]) -> dict[str, ufl.Form]:
        forms = {}
        for name, value in given.items():
            if value is None or (form := checks.checked_form(name, value, rank=2)) is None:
                continue
            if name == "mass" and contains(form, self.t):
                raise ValueError(
                    "mass depends on the time constant t. For (M(t) u′)′, keep a constant part in "
                    "mass, and give the rest as nonlinear=Nonlinear(u_h, v_h, momentum="
                    "(rho(t) - rho_0) * inner(v_h, w) * dx)."
                )
            self._check_form(name, form)
            steady, varying = _split_by_time(form, self.t)
            if not steady.empty():
                forms[name] = steady
            if not varying.empty():
                self.varying[name] = varying
        return forms

    def _checked_nonlinear(self, given: Nonlinear | None) -> NonlinearForms:
        if given is None:
            return NonlinearForms()
        nonlinear = internal(arguments.instance("nonlinear", given, Nonlinear))
        if any(symbol.function_space != self.space for symbol in nonlinear.symbols):
            raise ValueError("u and v of Nonlinear must be Functions on the space of the forms.")
        for name, item in [*self.named_forms(), *self.boundary_values()]:
            if any(contains(item, symbol) for symbol in nonlinear.symbols):
                raise ValueError(
                    f"{name} holds u or v of Nonlinear, which have no values. Give that term as "
                    "its force or momentum."
                )
        for name, form in nonlinear.forms.items():
            self._check_form(name, form)
        return nonlinear

    def _checked_loads(self, load: Any) -> list[ufl.Form | FormSignal | PointSignal]:
        loads: list[ufl.Form | FormSignal | PointSignal] = []
        for item in _listed(load):
            if isinstance(item, Source | PointSource):
                item = internal(cast(Facade, item))
            if isinstance(item, PointSignal):
                for order, weight in item.weights():
                    shape = (*self.space.value_shape, *[self.space.mesh.geometry.dim] * order)
                    if weight.shape != shape:
                        name, owner = ("moment", "gradient") if order else ("direction", "space")
                        raise ValueError(
                            f"the {name} of {item} must have the {owner}'s shape {shape}, "
                            f"not {weight.shape}."
                        )
                loads.append(item)
                continue
            form = (
                item.form if isinstance(item, FormSignal) else checks.checked_form("load", item, 1)
            )
            if form is None:
                continue
            if isinstance(item, FormSignal) and contains(form, self.t):
                raise ValueError(
                    "the form of a Source depends on the time constant t. Move that factor into "
                    "its signal, or give the form itself as the load."
                )
            self._check_form("load", form)
            loads.append(item if isinstance(item, FormSignal) else form)
        return loads

    def _require_subspace(self, name: str, space: fem.FunctionSpace) -> None:
        if not unwrapped(self.space).contains(unwrapped(space)):
            raise ValueError(
                f"{name} is on another space than the forms. Use their space or a .sub(i) of "
                "it, not a collapsed or a second one."
            )

    def _checked_constraint(self, name: str, equations: Equations) -> Equations:
        self._require_subspace(name, equations.space)
        return equations

    def _checked_bc(self, name: str, bc: Any) -> PrescribedValue | fem.DirichletBC:
        if not isinstance(bc, Dirichlet | fem.DirichletBC):
            raise TypeError(
                f"{name} must be a Dirichlet or a fem.DirichletBC, or else a Periodic, a Tied or a "
                f"MultiPointConstraint, not {type(bc).__name__}."
            )
        bc = internal(bc) if isinstance(bc, Dirichlet) else bc
        space = bc.space if isinstance(bc, PrescribedValue) else bc.function_space
        self._require_subspace(name, space)
        if isinstance(bc, PrescribedValue):
            checks.check_coefficients(f"the value of {name}", bc.value, space, self.t)
        elif self.t is not None and unwrapped(bc.g) is unwrapped(self.t):
            raise ValueError(
                f"{name} is a fem.DirichletBC whose value is t, and would stay constant. "
                "Use Dirichlet for values that depend on time."
            )
        return bc

    def _checked_value(self, name: str, value: Any) -> Any:
        value = checks.checked_value(name, 0.0 if value is None else value, self.space)
        checks.check_coefficients(name, value, self.space, self.t)
        return value


def _split_by_time(form: ufl.Form, t: fem.Constant | None) -> tuple[ufl.Form, ufl.Form]:
    """The integrals without t, and those with it."""
    if not contains(form, t):
        return form, ufl.Form([])
    parts: tuple[list, list] = [], []
    for integral in with_own_quadrature(form).integrals():
        parts[contains(integral.integrand(), t)].append(integral)
    return ufl.Form(parts[0]), ufl.Form(parts[1])


def _listed(items: Any) -> list[Any]:
    if items is None:
        return []
    is_single = isinstance(items, ufl.core.expr.Expr | str) or not isinstance(items, Iterable)
    return [items] if is_single else list(items)
