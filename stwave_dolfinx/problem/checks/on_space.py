"""Checks that a form, a value or a condition lies on the space of a problem."""

from collections.abc import Iterable
from numbers import Number
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from stwave_dolfinx.problem.checks.forms import check_coefficients, checked_value
from stwave_dolfinx.problem.checks.tags import check_tags
from stwave_dolfinx.spaces.blocks import (
    Space,
    arguments_of,
    block_containing,
    is_blocked,
    on_mesh,
    spaces_of,
)


class SpaceChecks(NamedTuple):
    """The checks of forms and values against one problem's space. None of them communicates.

    Attributes:
        space, t, entity_maps: The problem's space, its time constant and its maps of submeshes.
    """

    space: Space
    t: fem.Constant | None
    entity_maps: Any

    def check_form(self, name: str, form: ufl.Form) -> None:
        """Raise unless a form's arguments, tags and coefficients fit the problem's space."""
        spaces = spaces_of(self.space)
        has_members = is_blocked(self.space)
        by_part = dict(enumerate(spaces)) if has_members else {None: self.space}
        for argument in arguments_of(form):
            part = argument.part()
            if part not in by_part or by_part[part] != argument.ufl_function_space():
                raise ValueError(
                    f"{name} has a test or trial function of another space or mesh. All forms "
                    "must use one FunctionSpace object, or the arguments of one MixedFunctionSpace."
                )
        check_tags(name, form)
        has_submeshes = has_members or self.entity_maps is not None
        check_coefficients(name, form, spaces[0], self.t, other_meshes=has_submeshes)

    def require_subspace(self, name: str, space: fem.FunctionSpace) -> None:
        """Raise unless `space` is the problem's space, a member, or a `.sub(i)` of either."""
        if block_containing(space, self.space) is None:
            raise ValueError(
                f"{name} is on another space than the forms. Use their space or a .sub(i) of "
                "it, not a collapsed or a second one."
            )

    def for_each_block(self, name: str, value: Any) -> list[Any]:
        """Split the user's value into one for each block.

        For blocked forms it must be a tuple, unless it is None or zero.
        """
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
        """Check the user's value for a field on one block, and return it on that block's mesh."""
        return self.on_member(name, checked_value(name, value, space), space)

    def on_member(self, name: str, value: Any, space: fem.FunctionSpace) -> Any:
        """Put a value on the mesh of one block, and check its coefficients there.

        The kind and the shape of the value must have been checked before.
        """
        value = on_mesh(value, space.ufl_domain()) if is_blocked(self.space) else value
        check_coefficients(name, value, space, self.t)
        return value


def listed(items: Any) -> list[Any]:
    """Turn an argument that takes None, one item or several into a list."""
    if items is None:
        return []
    is_single = isinstance(items, ufl.core.expr.Expr | str) or not isinstance(items, Iterable)
    return [items] if is_single else list(items)
