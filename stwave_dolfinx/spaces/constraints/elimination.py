"""Solving the equations of all constraints for some of their dofs."""

from collections.abc import Iterable
from typing import NamedTuple

from stwave_dolfinx.spaces.constraints.equations import Equation, Equations, shown

Terms = dict[int, complex]

# An equation follows from the earlier ones if it cancels to this fraction. Sides match no better.
_REDUNDANT = 1e-6
_ROUNDED_ZERO = 1e-13


class Solved(NamedTuple):
    """The result, by global dofs.

    Attributes:
        dependent: Each of them as a sum of dofs that are not.
        conditions: Equations between dofs that have Dirichlet values, by the constraints' names.
    """

    dependent: dict[int, Terms]
    conditions: list[tuple[str, Equation]]


def eliminated(constraints: dict[str, Equations], prescribed: set[int]) -> Solved:
    """Gaussian elimination, in which a dof with a Dirichlet value never becomes dependent."""
    solved = Solved({}, [])
    for name, constraint in constraints.items():
        for given, place in constraint.rows:
            if not (terms := _substituted(given, solved.dependent)):
                continue
            if not (free := [dof for dof in terms if dof not in prescribed]):
                solved.conditions.append((name, Equation(list(terms.items()), place)))
                continue
            if len(terms) == 1 and place is not None:
                raise ValueError(
                    f"{name} contradicts the other constraints near {shown(place)}: together they "
                    "allow only u = 0 there. Check their phases, and that no Tied joins two sides "
                    "that differ by a phase."
                )
            pivot = given[0][0]
            if pivot not in free:
                pivot = max(free, key=lambda dof: abs(terms[dof]))
            divisor = -terms.pop(pivot)
            solved.dependent[pivot] = {dof: weight / divisor for dof, weight in terms.items()}
    # Each refers only to dofs that became dependent after it.
    for dof, terms in reversed(solved.dependent.items()):
        solved.dependent[dof] = _substituted(terms.items(), solved.dependent)
    return solved


def _substituted(given: Iterable[tuple[int, complex]], dependent: dict[int, Terms]) -> Terms:
    """The same sum without dependent dofs, and without what has cancelled."""
    pending, terms, sizes = list(given)[::-1], Terms(), dict[int, float]()
    while pending:
        dof, weight = pending.pop()
        if dof in dependent:
            pending += [(other, weight * factor) for other, factor in dependent[dof].items()]
        else:
            terms[dof], sizes[dof] = terms.get(dof, 0) + weight, sizes.get(dof, 0) + abs(weight)
    if max(map(abs, terms.values()), default=0) <= _REDUNDANT * max(sizes.values(), default=0):
        return {}
    return {dof: x for dof, x in terms.items() if abs(x) > _ROUNDED_ZERO * sizes[dof]}
