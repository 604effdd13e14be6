"""The members of a `ufl.MixedFunctionSpace`, and the blocks of forms on it.

A problem on one space has one block.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS, unwrapped
from stwave_dolfinx._core.expressions import terminals

Space: TypeAlias = fem.FunctionSpace | ufl.MixedFunctionSpace
Functions: TypeAlias = fem.Function | tuple[fem.Function, ...]


def is_blocked(space: Space) -> bool:
    """Whether the space is a `ufl.MixedFunctionSpace`, whose values come and go as tuples."""
    return isinstance(space, ufl.MixedFunctionSpace)


def spaces_of(space: Space) -> tuple[fem.FunctionSpace, ...]:
    """The space of each block."""
    return tuple(space.ufl_sub_spaces()) if isinstance(space, ufl.MixedFunctionSpace) else (space,)


def are_same(first: Space, second: Space) -> bool:
    """Whether two spaces are the same one, or are both blocked with the same members."""
    return is_blocked(first) == is_blocked(second) and spaces_of(first) == spaces_of(second)


def each(items: Any) -> tuple:
    """The items as a tuple with one for each block. A single item becomes a tuple of one."""
    return tuple(items) if isinstance(items, tuple | list) else (items,)


def packed(space: Space, items: Iterable) -> Any:
    """One item for each block, as users see it: a tuple if the space is blocked, else the item."""
    return tuple(items) if is_blocked(space) else next(iter(items))


def space_of(functions: Functions) -> Space:
    """The space of a Function, or the `ufl.MixedFunctionSpace` of a tuple of Functions."""
    spaces = [function.function_space for function in each(functions)]
    return spaces[0] if isinstance(functions, fem.Function) else ufl.MixedFunctionSpace(*spaces)


def checked_functions(name: str, functions: Any) -> Functions:
    """Return a Function, or a sequence of Functions as a tuple. Raise for anything else."""
    if not (each(functions) and all(isinstance(item, fem.Function) for item in each(functions))):
        raise TypeError(
            f"{name} must be a Function, or for blocked forms a tuple of them, "
            f"not {type(functions).__name__}."
        )
    return functions if isinstance(functions, fem.Function) else tuple(functions)


def require_on(name: str, functions: Any, space: Space) -> None:
    """Raise unless there is one Function on the space, or a tuple with one on each member."""
    if not are_same(space_of(checked_functions(name, functions)), space):
        raise ValueError(
            f"{name} must be a tuple with one Function on each member of the MixedFunctionSpace."
            if is_blocked(space)
            else f"{name} must be a Function on the problem's own FunctionSpace object."
        )


def single_space(V: Any) -> fem.FunctionSpace:
    """Return the user's argument `V`. Raise unless it is one FunctionSpace, and not blocked."""
    if is_blocked(V):
        raise TypeError(
            "V must be one member of the MixedFunctionSpace. For an expression of several "
            "members, use Integrals, or the Functions that slab(t) returns."
        )
    return arguments.instance("V", V, fem.FunctionSpace)


def member_index(name: str, member: Any, space: Space) -> int:
    """The index of the block whose space is `member`. Raise if there is no such block.

    `member` may be None if the space is not blocked.
    """
    if member is None and not is_blocked(space):
        return 0
    if not (isinstance(member, fem.FunctionSpace) and member in spaces_of(space)):
        raise ValueError(
            f"{name} must be one member of the MixedFunctionSpace, since the forms are blocked."
            if is_blocked(space)
            else f"{name} is another function space than that of the problem."
        )
    return spaces_of(space).index(member)


def block_containing(subspace: fem.FunctionSpace, space: Space) -> int | None:
    """The index of the block whose space is `subspace` or has it as a `.sub(i)`, or else None."""
    holds = [unwrapped(member).contains(unwrapped(subspace)) for member in spaces_of(space)]
    return holds.index(True) if any(holds) else None


def arguments_of(item: Any) -> list[ufl.Argument]:
    """The test and trial functions of a form or an expression, in that order."""
    leaves = [leaf for leaf in terminals(item) if isinstance(leaf, ufl.Argument)]
    return sorted(leaves, key=lambda argument: argument.number())


def block_of(integral: ufl.Integral) -> tuple[int, ...]:
    """The block of an integral's test function, followed by that of its trial function if any.

    The integral must lie in one block, as it does after `separated`.
    """
    by_number = {a.number(): a.part() or 0 for a in arguments_of(integral.integrand())}
    return tuple(by_number.values())


def mesh_of(integral: ufl.Integral) -> Mesh:
    """The DOLFINx mesh over which an integral is taken."""
    return Mesh(integral.ufl_domain().ufl_cargo(), integral.ufl_domain())


def on_mesh(expression: Any, domain: ufl.Mesh) -> Any:
    """The expression with the coordinates of `domain` in place of a parent's or a submesh's."""
    x = ufl.SpatialCoordinate(domain)
    leaves = [leaf for leaf in terminals(expression) if isinstance(leaf, ufl.SpatialCoordinate)]
    others = {leaf: x for leaf in leaves if leaf != x}
    return ufl.replace(expression, others) if others else expression


def separated(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into its blocks, and leave out the empty ones."""
    form_arguments = arguments_of(form)
    if all(argument.part() is None for argument in form_arguments):
        return [form]
    if not TAKES_BLOCKED_FORMS:
        raise TypeError(
            "forms on a MixedFunctionSpace need DOLFINx 0.10 or newer. With this release, use a "
            "space on a basix.ufl.mixed_element."
        )
    if any(argument.part() is None for argument in form_arguments):
        raise ValueError("a form mixes the arguments of a MixedFunctionSpace with plain ones.")
    integrals = [i.reconstruct(on_mesh(i.integrand(), i.ufl_domain())) for i in form.integrals()]
    rows = ufl.extract_blocks(ufl.Form(integrals))
    return [block for row in rows for block in each(row) if block is not None]


def pieces_of(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into the pieces that DOLFINx can compile: each in one block, over one mesh."""
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in form.integrals():
        groups.setdefault((block_of(integral), integral.ufl_domain()), []).append(integral)
    return [form] if len(groups) == 1 else [ufl.Form(group) for group in groups.values()]


def space_of_forms(mass: ufl.Form, others: Iterable[Any]) -> Space:
    """The problem's space, from the test function of the mass.

    If the forms are blocked, a member may be missing from the mass, so `others` are searched too.
    """
    if (first := arguments_of(mass)[0]).part() is None:
        return first.ufl_function_space()
    members = {
        argument.part(): argument.ufl_function_space()
        for form in (*others, mass)
        for argument in arguments_of(form)
        if argument.part() is not None
    }
    if missing := set(range(max(members))) - set(members):
        raise ValueError(f"member {min(missing)} of the MixedFunctionSpace is in no form.")
    spaces = [members[part] for part in sorted(members)]
    for (i, a), (j, b) in combinations(enumerate(spaces), 2):
        if a == b:
            raise ValueError(
                f"members {i} and {j} of the MixedFunctionSpace are the same space, so a condition "
                "or a receiver could not tell them apart. Use V.clone() for one of them."
            )
    return ufl.MixedFunctionSpace(*spaces)
