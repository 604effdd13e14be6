"""Checks that a form, a value or a condition lies on the space of a problem."""

from collections.abc import Iterable
from numbers import Number
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from stwave_dolfinx.problem.checks.forms import check_coefficients, check_tags, checked_value
from stwave_dolfinx.spaces.blocks import (
    Space,
    arguments_of,
    block_containing,
    is_blocked,
    on_mesh,
    spaces_of,
)


class SpaceChecks(NamedTuple):
    """Those of one problem. None of them communicates."""

    space: Space
    t: fem.Constant | None
    entity_maps: Any

    def check_form(self, name: str, form: ufl.Form) -> None:
        """Raise unless its arguments, tags and coefficients fit."""
        spaces, has_members = spaces_of(self.space), is_blocked(self.space)
        own = dict(enumerate(spaces)) if has_members else {None: self.space}
        for argument in arguments_of(form):
            if argument.part() not in own or own[argument.part()] != argument.ufl_function_space():
                raise ValueError(
                    f"{name} has a test or trial function of another space or mesh. All forms "
                    "must use one FunctionSpace object, or the arguments of one MixedFunctionSpace."
                )
        check_tags(name, form)
        has_submeshes = has_members or self.entity_maps is not None
        check_coefficients(name, form, spaces[0], self.t, other_meshes=has_submeshes)

    def require_subspace(self, name: str, space: fem.FunctionSpace) -> None:
        """Raise unless it is the problem's space, a member, or a view of one."""
        if block_containing(space, self.space) is None:
            raise ValueError(
                f"{name} is on another space than the forms. Use their space or a .sub(i) of "
                "it, not a collapsed or a second one."
            )

    def for_each_block(self, name: str, value: Any) -> list[Any]:
        """The value of each block. For blocked forms, only None and zero need no tuple."""
        count = len(spaces_of(self.space))
        if not is_blocked(self.space) or value is None or (isinstance(value, Number) and not value):
            return [value] * count
        if not isinstance(value, tuple | list) or len(value) != count:
            raise ValueError(
                f"{name} must be a tuple with one value for each of the {count} members that the "
                "forms have."
            )
        return list(value)

    def checked_value(self, name: str, value: Any, space: fem.FunctionSpace) -> Any:
        """The value of a field on one block."""
        return self.on_member(name, checked_value(name, value, space), space)

    def on_member(self, name: str, value: Any, space: fem.FunctionSpace) -> Any:
        """The same for a value whose kind and shape are checked."""
        value = on_mesh(value, space.ufl_domain()) if is_blocked(self.space) else value
        check_coefficients(name, value, space, self.t)
        return value


def listed(items: Any) -> list[Any]:
    """An argument that takes nothing, one item or several."""
    if items is None:
        return []
    is_single = isinstance(items, ufl.core.expr.Expr | str) or not isinstance(items, Iterable)
    return [items] if is_single else list(items)
