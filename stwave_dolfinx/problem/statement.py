"""The checked arguments of a `WaveProblem`."""

from collections.abc import Iterable, Iterator
from numbers import Number
from typing import Any, cast

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.facade import Facade, internal
from stwave_dolfinx.problem import checks
from stwave_dolfinx.problem.blocks import (
    are_same,
    arguments_of,
    block_containing,
    is_blocked,
    mesh_of,
    on_mesh,
    space_of,
    space_of_forms,
    spaces_of,
)
from stwave_dolfinx.problem.constraint import (
    Constraint,
    Equations,
    is_multi_point_constraint,
    of_multi_point_constraint,
)
from stwave_dolfinx.problem.convolution import Convolution, FormTransfer
from stwave_dolfinx.problem.dirichlet import Dirichlet, PrescribedValue
from stwave_dolfinx.problem.expressions import check_time_constant, contains
from stwave_dolfinx.problem.incident import Incident, IncidentField
from stwave_dolfinx.problem.loads import Loads, checked_point
from stwave_dolfinx.problem.nonlinear import Nonlinear, NonlinearForms
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.problem.quadrature import with_own_quadrature
from stwave_dolfinx.problem.slips import warn_of_forgotten_time
from stwave_dolfinx.problem.sources import FormSignal, PointSignal, PointSource, Source
from stwave_dolfinx.problem.submeshes import require_inside
from stwave_dolfinx.temporal.transfer import Transfer

_POWERS = {"mass": Transfer((0, 0, 1)), "damping": Transfer((0, 1)), "stiffness": Transfer((1,))}


class Statement:
    """The forms and the data of a problem. Making one is collective, and nothing changes it.

    Attributes:
        matrices, convolutions, initial: By their arguments' names. Zero forms are left out.
        space, spaces: The user's space, and that of each block.
        mesh: One of their meshes, of the highest dimension.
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
        entity_maps: Any,
        convolutions: Any = (),
        pml: PML | None = None,
        nonlinear: Nonlinear | None = None,
    ) -> None:
        if (mass := checks.checked_form("mass", matrices["mass"], rank=2)) is None:
            raise ValueError("mass is zero.")
        convolutions = _listed(convolutions)
        self.space = space_of_forms(mass, _forms_in([*matrices.values(), *convolutions, nonlinear]))
        self.spaces, self.t = spaces_of(self.space), t
        self.mesh = max((space.mesh for space in self.spaces), key=lambda mesh: mesh.topology.dim)
        self._has_submeshes = entity_maps is not None or is_blocked(self.space)
        self.varying: dict[str, ufl.Form] = {}
        self.nonlinear = NonlinearForms()
        with on_all_ranks(self.mesh.comm):
            for space in self.spaces:
                checks.check_precision(space)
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
                    foreign[name] = of_multi_point_constraint(name, bc, self.spaces)
                elif isinstance(bc, Constraint):
                    self.constraints[name] = self._checked_constraint(name, internal(bc))
                else:
                    self.bcs[name] = self._checked_bc(name, bc)
            self.initial = {name: self._checked_initial(name, v) for name, v in initial.items()}
            self.nonlinear = self._checked_nonlinear(nonlinear)
        for name, (space, rows, *_) in foreign.items():
            everyone = self.mesh.comm.allgather(rows)
            self.constraints[name] = Equations(space, [row for part in everyone for row in part])
        symbols, forms = self.nonlinear.symbols, self.nonlinear.forms
        if forms and not any(contains(form, s) for form in forms.values() for s in symbols):
            warn("the forms of Nonlinear hold neither its u nor its v, and so act as a load.")
        self._entity_maps = entity_maps
        self._check_regions(self.named_forms())
        if t is None:
            data = [("load", load) for load in self.loads.items] + [*self.nonlinear.forms.items()]
            data += self.boundary_values()
            warn_of_forgotten_time(data, (form for _, form in self.bilinear_forms()))

    def named_forms(self) -> list[tuple[str, ufl.Form]]:
        """All forms, each with the name of its argument."""
        return [*self.operator_forms(), *self.loads.forms()]

    def checked_shot(self, name: str, load: Any) -> Loads:
        """A further load, as a survey adds it. Collective."""
        with on_all_ranks(self.mesh.comm):
            loads = self._checked_loads(load, name)
            _refuse_symbols(loads.forms() + loads.fields(), self.nonlinear)
        self._check_regions(loads.forms())
        if self.t is None:
            data = [(name, item) for item in loads.items]
            warn_of_forgotten_time(data, (form for _, form in self.bilinear_forms()))
        return loads

    def _check_regions(self, forms: list[tuple[str, ufl.Form]]) -> None:
        for name, form in forms:
            checks.warn_of_missing_tags(name, form, self.mesh.comm)
            if is_blocked(self.space):
                require_inside(name, form, self._entity_maps, self.nonlinear.symbols)

    def meshes(self) -> list[Mesh]:
        """Those of the spaces, and those that the operators are integrated over."""
        found = [mesh_of(i) for _, form in self.operator_forms() for i in form.integrals()]
        return list({m.ufl_domain(): m for m in [*found, *(s.mesh for s in self.spaces)]}.values())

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
        own = dict(enumerate(self.spaces)) if is_blocked(self.space) else {None: self.space}
        if any(
            own.get(a.part()) is None or own[a.part()] != a.ufl_function_space()
            for a in arguments_of(form)
        ):
            raise ValueError(
                f"{name} has a test or trial function of another space or mesh. All forms must "
                "use one FunctionSpace object, or the arguments of one MixedFunctionSpace."
            )
        checks.check_tags(name, form)
        checks.check_coefficients(
            name, form, self.spaces[0], self.t, other_meshes=self._has_submeshes
        )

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
        for functions in nonlinear.unknowns:
            if not are_same(space_of(functions), self.space):
                raise ValueError(
                    "u and v of Nonlinear must be Functions on the space of the forms. For blocked "
                    "forms, each is a tuple with one Function for each member."
                )
        _refuse_symbols(
            self.named_forms() + self.boundary_values() + self.loads.fields(), nonlinear
        )
        for name, form in nonlinear.forms.items():
            self._check_form(name, form)
        return nonlinear

    def _checked_loads(self, load: Any, place: str = "load") -> Loads:
        loads: list[ufl.Form | FormSignal | PointSignal] = []
        incident = {}
        for index, item in enumerate(_listed(load)):
            if isinstance(item, Incident):
                name = f"the Incident at {place}[{index}]"
                incident[name] = self._checked_incident(name, internal(item))
                continue
            if isinstance(item, Source | PointSource):
                item = internal(cast(Facade, item))
            if isinstance(item, PointSignal):
                loads.append(checked_point(item, self.space))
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
        return Loads(loads, incident)

    def _checked_incident(self, name: str, wave: IncidentField) -> IncidentField:
        self._require_subspace(name, wave.space)
        field = self._on_member(f"the field of {name}", wave.field, wave.space)
        if isinstance(field, ufl.core.expr.Expr) and not contains(field, self.t):
            raise ValueError(
                f"the field of {name} does not hold the time. Pass that to WaveProblem as t=."
            )
        return wave._replace(field=field)

    def _require_subspace(self, name: str, space: fem.FunctionSpace) -> None:
        if block_containing(space, self.space) is None:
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
            bc = bc._replace(value=self._on_member(f"the value of {name}", bc.value, space))
        elif self.t is not None and unwrapped(bc.g) is unwrapped(self.t):
            raise ValueError(
                f"{name} is a fem.DirichletBC whose value is t, and would stay constant. "
                "Use Dirichlet for values that depend on time."
            )
        return bc

    def _checked_initial(self, name: str, value: Any) -> list[Any]:
        values = [0.0 if v is None else v for v in self.for_each_block(name, value)]
        return [self.checked_value(name, *pair) for pair in zip(values, self.spaces, strict=True)]

    def for_each_block(self, name: str, value: Any) -> list[Any]:
        """The value of each block. For blocked forms, only None and zero need no tuple."""
        if not is_blocked(self.space) or value is None or (isinstance(value, Number) and not value):
            return [value] * len(self.spaces)
        if not isinstance(value, tuple | list) or len(value) != len(self.spaces):
            raise ValueError(
                f"{name} must be a tuple with one value for each of the {len(self.spaces)} members "
                "that the forms have."
            )
        return list(value)

    def checked_value(self, name: str, value: Any, space: fem.FunctionSpace) -> Any:
        """The value of a field on one block."""
        return self._on_member(name, checks.checked_value(name, value, space), space)

    def _on_member(self, name: str, value: Any, space: fem.FunctionSpace) -> Any:
        value = on_mesh(value, space.ufl_domain()) if is_blocked(self.space) else value
        checks.check_coefficients(name, value, space, self.t)
        return value


def _refuse_symbols(items: list[tuple[str, Any]], nonlinear: NonlinearForms) -> None:
    for name, item in items:
        if any(contains(item, symbol) for symbol in nonlinear.symbols):
            raise ValueError(
                f"{name} holds u or v of Nonlinear, which have no values. Give that term as its "
                "force or momentum."
            )


def _forms_in(items: list[Any]) -> Iterator[Any]:
    """Those of some arguments that are not yet checked."""
    for item in items:
        if isinstance(item, Nonlinear):
            yield from internal(item).forms.values()
        else:
            yield internal(item).form if isinstance(item, Convolution) else item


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
