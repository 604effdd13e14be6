"""The statement of a problem."""

from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx.problem import checks
from stwave_dolfinx.problem.dirichlet import Dirichlet
from stwave_dolfinx.problem.expressions import check_time_constant, contains
from stwave_dolfinx.problem.sources import PointSource, Source


class WaveProblem:
    """M u″ + C u′ + A u = F(t) on a DOLFINx function space. Collective.

    Functions and Constants in the forms are read anew by each `solve` or `march`.

    Args:
        mass: The bilinear form of M.
        stiffness: The bilinear form of A.
        damping: The bilinear form of C.
        load: A linear form, a `Source`, a `PointSource`, or a list of these.
        t: The Constant that stands for time in the load and the boundary values. It is a symbol:
            its value is neither read nor changed.
        bcs: `Dirichlet` objects, or `fem.DirichletBC` for values that do not move. Where two
            overlap, the later one holds.
        u0: The initial value: a number, a UFL expression, a `fem.Function` or a callable of x.
        v0: The initial velocity, likewise.
        entity_maps: Passed to `fem.form`.
        form_compiler_options: Passed to `fem.form`.
        jit_options: Passed to `fem.form`.
    """

    def __init__(
        self,
        mass: ufl.Form,
        stiffness: ufl.Form,
        *,
        damping: ufl.Form | None = None,
        load: Any = None,
        t: fem.Constant | None = None,
        bcs: Iterable[Dirichlet | fem.DirichletBC] = (),
        u0: Any = None,
        v0: Any = None,
        entity_maps: Any = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        if (checked_mass := checks.checked_form("mass", mass, rank=2)) is None:
            raise ValueError("mass is zero.")
        self._space = checks.argument_spaces(checked_mass)[0]
        self._t = t
        self._entity_maps = entity_maps
        self._form_compiler_options = dict(form_compiler_options or {})
        self._jit_options = dict(jit_options or {})
        # What the layers above have compiled for this problem, kept for its later solves.
        self._compiled: dict[Any, Any] = {}

        with on_all_ranks(self._space.mesh.comm):
            checks.check_precision(self._space)
            if t is not None:
                check_time_constant(t)
            given = {"mass": mass, "stiffness": stiffness}
            if damping is not None:
                given["damping"] = damping
            self._matrices = self._checked_matrices(given)
            self._loads = self._checked_loads(load)
            self._bcs = self._checked_conditions(bcs)
            self._initial = {
                "u0": self._checked_value("u0", u0),
                "v0": self._checked_value("v0", v0),
            }
        for name, form in self._named_forms():
            checks.warn_of_missing_tags(name, form, self._space.mesh.comm)

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the test and trial functions."""
        return self._space

    def _named_forms(self) -> list[tuple[str, ufl.Form]]:
        """All forms, each with the name of its argument."""
        loads = [load._form if isinstance(load, Source) else load for load in self._loads]
        return [*self._matrices.items(), *(("load", f) for f in loads if isinstance(f, ufl.Form))]

    def _check_form(self, name: str, form: ufl.Form) -> None:
        if any(space != self._space for space in checks.argument_spaces(form)):
            raise ValueError(
                f"{name} has a test or trial function of another space or mesh. All forms must "
                "use one FunctionSpace object."
            )
        checks.check_tags(name, form)
        other_meshes = self._entity_maps is not None
        checks.check_coefficients(name, form, self._space, self._t, other_meshes=other_meshes)

    def _checked_matrices(self, given: dict[str, Any]) -> dict[str, ufl.Form]:
        forms = {}
        for name, value in given.items():
            if (form := checks.checked_form(name, value, rank=2)) is None:
                continue
            if contains(form, self._t):
                raise ValueError(
                    f"{name} depends on the time constant t. Only the load and Dirichlet values "
                    "may change in time."
                )
            self._check_form(name, form)
            forms[name] = form
        return forms

    def _checked_loads(self, load: Any) -> list[ufl.Form | Source | PointSource]:
        loads: list[ufl.Form | Source | PointSource] = []
        for item in _listed(load):
            if isinstance(item, PointSource):
                shape = tuple(self._space.value_shape)
                if item._direction.shape != shape:
                    raise ValueError(
                        f"the direction of {item} must have the space's shape {shape}, "
                        f"not {item._direction.shape}."
                    )
                loads.append(item)
                continue
            form = item._form if isinstance(item, Source) else checks.checked_form("load", item, 1)
            if form is None:
                continue
            if isinstance(item, Source) and contains(form, self._t):
                raise ValueError(
                    "the form of a Source depends on the time constant t. Move that factor into "
                    "its signal, or give the form itself as the load."
                )
            self._check_form("load", form)
            loads.append(item)
        return loads

    def _checked_conditions(self, bcs: Any) -> list[Dirichlet | fem.DirichletBC]:
        conditions = _listed(bcs)
        for index, bc in enumerate(conditions):
            name = f"bcs[{index}]"
            if not isinstance(bc, Dirichlet | fem.DirichletBC):
                raise TypeError(
                    f"{name} must be a Dirichlet or a fem.DirichletBC, not {type(bc).__name__}."
                )
            space = bc._space if isinstance(bc, Dirichlet) else bc.function_space
            if not unwrapped(self._space).contains(unwrapped(space)):
                raise ValueError(
                    f"{name} is on another space than the forms. Use their space or a .sub(i) of "
                    "it, not a collapsed or a second one."
                )
            if isinstance(bc, Dirichlet):
                checks.check_coefficients(f"the value of {name}", bc._value, space, self._t)
            elif self._t is not None and unwrapped(bc.g) is unwrapped(self._t):
                raise ValueError(
                    f"{name} is a fem.DirichletBC whose value is t, and would stand still. "
                    "Use Dirichlet for values that move."
                )
        return conditions

    def _checked_value(self, name: str, value: Any) -> Any:
        value = checks.checked_value(name, 0.0 if value is None else value, self._space)
        checks.check_coefficients(name, value, self._space, self._t)
        return value

    def __repr__(self) -> str:
        dofmap = self._space.dofmap
        return (
            f"WaveProblem({dofmap.index_map.size_global * dofmap.index_map_bs} dofs, "
            f"{', '.join(self._matrices)}, loads={len(self._loads)}, bcs={len(self._bcs)})"
        )


def _listed(items: Any) -> list[Any]:
    if items is None:
        return []
    is_single = isinstance(items, ufl.core.expr.Expr | str) or not isinstance(items, Iterable)
    return [items] if is_single else list(items)
