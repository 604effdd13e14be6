"""The checked arguments of a `WaveProblem`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx.problem.checks.forgotten_time import refuse_forgotten_time, zeros_in_divisors
from stwave_dolfinx.problem.checks.forms import check_precision, checked_form, scalars
from stwave_dolfinx.problem.checks.nonlinear_unknowns import check_for_unknowns
from stwave_dolfinx.problem.checks.on_space import SpaceChecks, listed
from stwave_dolfinx.problem.checks.submeshes import check_for_parents_facets, require_inside
from stwave_dolfinx.problem.checks.tags import require_tagged_entities
from stwave_dolfinx.problem.compiling.quadrature import with_own_quadrature
from stwave_dolfinx.problem.convolution import Convolution
from stwave_dolfinx.problem.dirichlet import Dirichlet, checked_bc
from stwave_dolfinx.problem.loads import Loads, checked_loads, require_in_time
from stwave_dolfinx.problem.nonlinear import Nonlinear
from stwave_dolfinx.problem.periodic_sides import refuse_plain_measures, without_periodic_sides
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.problem.time_constant import check_time_constant
from stwave_dolfinx.spaces.blocks import (
    are_same,
    is_blocked,
    mesh_of,
    space_of,
    space_of_forms,
    spaces_of,
)
from stwave_dolfinx.spaces.constraints.equations import (
    Constraint,
    Equations,
    is_multi_point_constraint,
    of_multi_point_constraint,
)
from stwave_dolfinx.temporal.transfer import Transfer

_POWERS = {"mass": Transfer((0, 0, 1)), "damping": Transfer((0, 1)), "stiffness": Transfer((1,))}


class FormTransfer(NamedTuple):
    """A linear term form(H(∂t) u, w): a bilinear form, and its transfer function H."""

    form: ufl.Form
    transfer: Transfer


class Statement:
    """The checked forms and data of a problem. Making one is collective, and nothing changes it.

    Attributes:
        space, spaces: The user's space, and the space of each block.
        mesh: A mesh of the highest dimension among those of the spaces.
        matrices: The parts of mass, stiffness and damping that do not depend on time, by those
            names. Zero forms are left out.
        varying: The integrals of the stiffness and the damping that depend on time, by name.
        convolutions: The convolutions whose forms are not zero, by names like "convolutions[0]".
        bcs: The Dirichlet conditions, by names like "bcs[0]".
        constraints: The equations of the other items of the argument `bcs`, by such names.
        initial: For "u0" and "v0", a list with the value on each block.
        on_space: The checks for further forms and values on this problem's space.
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
        if (mass := checked_form("mass", matrices["mass"], rank=2)) is None:
            raise ValueError("mass is zero.")
        convolutions = listed(convolutions)
        self.space = space_of_forms(mass, _forms_in([*matrices.values(), *convolutions, nonlinear]))
        self.spaces = spaces_of(self.space)
        self.t = t
        self.mesh = max((space.mesh for space in self.spaces), key=lambda mesh: mesh.topology.dim)
        self.on_space = SpaceChecks(self.space, t, entity_maps)
        self.varying: dict[str, ufl.Form] = {}
        self.nonlinear: Nonlinear | None = None
        self._are_coefficients_inside = False
        with on_all_ranks(self.mesh.comm):
            for space in self.spaces:
                check_precision(space)
            if t is not None:
                check_time_constant(t)
            self.matrices = self._checked_matrices(matrices)
            self.convolutions = self._checked_convolutions(convolutions)
            self.pml = None if pml is None else arguments.instance("pml", pml, PML)
            self.loads = checked_loads("load", load, self.on_space)
            require_in_time(self.loads, t)
            self.bcs: dict[str, Dirichlet | fem.DirichletBC] = {}
            self.constraints: dict[str, Equations] = {}
            from_mpc = self._sort_bcs(listed(bcs))
            self.initial = {name: self._checked_initial(name, v) for name, v in initial.items()}
            self.nonlinear = self._checked_nonlinear(nonlinear)
        # Of a MultiPointConstraint, each rank has only its own equations.
        for name, equations in from_mpc.items():
            rows = [row for part in self.mesh.comm.allgather(equations.rows) for row in part]
            self.constraints[name] = Equations(equations.space, rows)
        self._periodic = {name: c for name, c in self.constraints.items() if c.sides is not None}
        self.bcs = {name: self.on_boundary(name, bc) for name, bc in self.bcs.items()}
        if self.nonlinear:
            check_for_unknowns(self.nonlinear)
        self._check_regions(self.named_forms(), self.symbols)
        for name, item in (self.bcs | self.constraints).items():
            if is_blocked(self.space) and (facets := getattr(item, "facets", None)) is not None:
                check_for_parents_facets(name, item.space.mesh, facets, entity_maps)
        if t is None:
            self._divisors = zeros_in_divisors(form for _, form in self.operator_forms())
            data = self.loads.forms() + self.boundary_values()
            with on_all_ranks(self.mesh.comm):
                refuse_forgotten_time(data, are_data=True, divisors=self._divisors)
                refuse_forgotten_time(self.operator_forms(), divisors=self._divisors)

    @property
    def nonlinear_forms(self) -> dict[str, ufl.Form]:
        """The potential, the force and the momentum of `Nonlinear`, as far as they were given."""
        return self.nonlinear.forms if self.nonlinear else {}

    @property
    def symbols(self) -> list[fem.Function]:
        """The Functions that stand for u and v in the nonlinear forms."""
        return self.nonlinear.symbols if self.nonlinear else []

    def named_forms(self) -> list[tuple[str, ufl.Form]]:
        """All forms, each with the name of its argument."""
        return [*self.operator_forms(), *self.loads.forms()]

    def on_boundary(self, name: str, bc: Any) -> Dirichlet | fem.DirichletBC:
        """A checked condition, less the periodic sides if it has no facets. Collective."""
        if self._periodic and isinstance(bc, Dirichlet) and bc.is_whole_boundary:
            return without_periodic_sides(name, bc, [*self._periodic.values()])
        return bc

    def checked_shot(self, name: str, load: Any) -> Loads:
        """Check a further load in time, as a survey adds it to the problem's own. Collective."""
        loads = self.checked_load(name, load)
        with on_all_ranks(self.mesh.comm):
            require_in_time(loads, self.t)
        return loads

    def checked_load(self, name: str, load: Any) -> Loads:
        """Check that a further load, in time or of a tone, fits the problem. Collective."""
        with on_all_ranks(self.mesh.comm):
            loads = checked_loads(name, load, self.on_space)
            _refuse_symbols(loads.forms() + loads.fields(), self.symbols)
            if self.t is None:
                refuse_forgotten_time(loads.forms(), are_data=True, divisors=self._divisors)
        self._check_regions(loads.forms())
        return loads

    def look_for_time(self, items: list[tuple[str, Any]], unknowns: Sequence[Any] = ()) -> None:
        """Raise if the problem has no `t`, but something that is recorded seems to hold a time.

        Args:
            items: Forms or expressions, each with the name that messages call it.
            unknowns: The Functions in them that stand for the solution.
        """
        if self.t is None:
            matrices = [form for _, form in self.bilinear_forms()]
            refuse_forgotten_time(
                items, matrices=matrices, unknowns=unknowns, divisors=self._divisors
            )

    def require_coefficients_inside(self) -> None:
        """Raise if a form reads a coefficient outside its submesh. Collective.

        The answer depends on no value, so the forms are searched only until they have passed.
        """
        if not self._are_coefficients_inside:
            self._require_inside(self.named_forms())
            self._are_coefficients_inside = True

    def _check_regions(
        self, forms: list[tuple[str, ufl.Form]], unknowns: Sequence[Any] | None = None
    ) -> None:
        """Refuse integrals over regions that are missing, or cannot be meant. Collective.

        Args:
            unknowns: If given, other Functions may end before their integral, until a run starts.
        """
        for name, form in forms:
            require_tagged_entities(name, form)
            refuse_plain_measures(name, form, self._periodic, self.symbols)
        self._require_inside(forms, unknowns)

    def _require_inside(
        self, forms: list[tuple[str, ufl.Form]], unknowns: Sequence[Any] | None = None
    ) -> None:
        """Raise if a form reads a Function outside that Function's submesh. Collective."""
        if is_blocked(self.space) or self.on_space.entity_maps is not None:
            for name, form in forms:
                require_inside(name, form, self.on_space.entity_maps, unknowns)

    def meshes(self) -> list[Mesh]:
        """The meshes of the spaces and of the operators' integrals, each once."""
        meshes = [mesh_of(i) for _, form in self.operator_forms() for i in form.integrals()]
        meshes += [space.mesh for space in self.spaces]
        return list({mesh.ufl_domain(): mesh for mesh in meshes}.values())

    def operator_forms(self) -> list[tuple[str, ufl.Form]]:
        """The forms that act on u, each with the name of its argument."""
        return [*self.bilinear_forms(), *self.varying.items(), *self.nonlinear_forms.items()]

    def boundary_values(self) -> list[tuple[str, Any]]:
        """The value of each `Dirichlet`, and each `fem.DirichletBC` itself, with its name."""
        return [
            (name, bc.value if isinstance(bc, Dirichlet) else bc) for name, bc in self.bcs.items()
        ]

    @property
    def needs_iteration(self) -> str:
        """The name of a term that keeps a slab from being one linear system, or else ""."""
        if self.nonlinear_forms:
            return "nonlinear terms"
        return " and ".join(f"a {name} that depends on t" for name in self.varying)

    def check_degree(self, degree: int) -> None:
        """Raise if this degree in time exceeds the `time_points` of `Nonlinear`."""
        if self.nonlinear and (self.nonlinear.time_points or degree) < degree:
            raise ValueError(
                f"time_points of Nonlinear must be at least the degree in time, {degree}, "
                f"not {self.nonlinear.time_points}."
            )

    def bilinear_forms(self) -> list[tuple[str, ufl.Form]]:
        """The forms of M, C, A and the convolutions, each with the name of its argument."""
        return [(name, term.form) for name, term in self.terms().items()]

    def terms(self) -> dict[str, FormTransfer]:
        """M, C and A as convolutions with σ², σ and 1, followed by the convolutions."""
        plain = {name: FormTransfer(form, _POWERS[name]) for name, form in self.matrices.items()}
        return plain | {
            name: FormTransfer(c.form, c.transfer) for name, c in self.convolutions.items()
        }

    def _sort_bcs(self, bcs: list[Any]) -> dict[str, Equations]:
        """Check the items of the argument `bcs`, and store them in `bcs` or in `constraints`.

        Returns:
            By name, this rank's equations of each MultiPointConstraint. These are not stored.
        """
        from_mpc = {}
        for index, bc in enumerate(bcs):
            name = f"bcs[{index}]"
            if is_multi_point_constraint(bc):
                from_mpc[name] = of_multi_point_constraint(name, bc, self.spaces)
            elif isinstance(bc, Constraint):
                self.on_space.require_subspace(name, bc.equations.space)
                self.constraints[name] = bc.equations
            else:
                self.bcs[name] = checked_bc(name, bc, self.on_space)
                if isinstance(bc, Dirichlet) and isinstance(bc.value, np.ndarray):
                    scalars(f"the value of {name}", bc.value)  # only a drive may be complex
        return from_mpc

    def _checked_convolutions(self, convolutions: Any) -> dict[str, Convolution]:
        """Check the user's convolutions, and return by name those whose forms are not zero."""
        terms = {}
        for index, item in enumerate(convolutions):
            name = f"convolutions[{index}]"
            term = arguments.instance(name, item, Convolution)
            if contains(term.form, self.t):
                raise ValueError(f"{name} depends on the time constant t, and must not.")
            if term.form is not None:
                self.on_space.check_form(name, term.form)
                terms[name] = term
        return terms

    def _checked_matrices(self, matrices: dict[str, Any]) -> dict[str, ufl.Form]:
        """Check the forms of M, C and A, and return their parts that do not depend on time.

        The parts that do depend on time are stored in `varying`.
        """
        forms = {}
        for name, value in matrices.items():
            if value is None or (form := checked_form(name, value, rank=2)) is None:
                continue
            if name == "mass" and contains(form, self.t):
                raise ValueError(
                    "mass depends on the time constant t. For (M(t) u′)′, keep a constant part in "
                    "mass, and give the rest as nonlinear=Nonlinear(u_h, v_h, momentum="
                    "(rho(t) - rho_0) * inner(v_h, w) * dx)."
                )
            self.on_space.check_form(name, form)
            steady, varying = _split_by_time(form, self.t)
            if not steady.empty():
                forms[name] = steady
            if not varying.empty():
                self.varying[name] = varying
        return forms

    def _checked_nonlinear(self, nonlinear: Nonlinear | None) -> Nonlinear | None:
        """Check that `Nonlinear` is on the problem's space, and that only it holds u and v."""
        if nonlinear is None:
            return None
        arguments.instance("nonlinear", nonlinear, Nonlinear)
        for functions in nonlinear.unknowns:
            if not are_same(space_of(functions), self.space):
                raise ValueError(
                    "u and v of Nonlinear must be Functions on the space of the forms. For blocked "
                    "forms, each is a tuple with one Function for each member."
                )
        _refuse_symbols(
            self.named_forms() + self.boundary_values() + self.loads.fields(), nonlinear.symbols
        )
        for name, form in nonlinear.forms.items():
            self.on_space.check_form(name, form)
        return nonlinear

    def _checked_initial(self, name: str, value: Any) -> list[Any]:
        """Check the user's u0 or v0, and return its value on each block. None means zero."""
        values = [0.0 if v is None else v for v in self.on_space.for_each_block(name, value)]
        pairs = zip(values, self.spaces, strict=True)
        return [self.on_space.checked_value(name, *pair) for pair in pairs]


def _refuse_symbols(items: list[tuple[str, Any]], symbols: list[fem.Function]) -> None:
    """Raise if one of the named forms or values holds u or v of `Nonlinear`."""
    for name, item in items:
        if any(contains(item, symbol) for symbol in symbols):
            raise ValueError(
                f"{name} holds u or v of Nonlinear, which have no values. Give that term as its "
                "force or momentum."
            )


def _forms_in(items: list[Any]) -> Iterator[Any]:
    """Yield the forms in arguments that are not yet checked. Any other item is yielded as it is."""
    for item in items:
        if isinstance(item, Nonlinear):
            yield from item.forms.values()
        else:
            yield item.form if isinstance(item, Convolution) else item


def _split_by_time(form: ufl.Form, t: fem.Constant | None) -> tuple[ufl.Form, ufl.Form]:
    """Split a form into the integrals without t and those with it. Both keep their quadrature."""
    if not contains(form, t):
        return form, ufl.Form([])
    steady, varying = [], []
    for integral in with_own_quadrature(form).integrals():
        if contains(integral.integrand(), t):
            varying.append(integral)
        else:
            steady.append(integral)
    return ufl.Form(steady), ufl.Form(varying)
