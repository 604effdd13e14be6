"""Solving the equations of all constraints for some of their dofs."""

from collections.abc import Iterable
from typing import NamedTuple

from stwave_dolfinx.spaces.constraints.equations import Equation, Equations, shown

Terms = dict[int, complex]  # a weighted sum of dofs: the weight of each global dof

# An equation follows from the earlier ones if it cancels to this fraction. The periodic sides of a
# mesh match no better than that.
_REDUNDANT = 1e-6
# One weight is zero if it cancels to this fraction.
_ROUNDED_ZERO = 1e-13


class Solved(NamedTuple):
    """The equations of all constraints after elimination, in global dofs.

    Attributes:
        dependent: For each dependent dof, the sum of independent dofs that it equals.
        conditions: The equations that join only dofs with Dirichlet values, each with the name of
            its constraint.
    """

    dependent: dict[int, Terms]
    conditions: list[tuple[str, Equation]]


def eliminated(constraints: dict[str, Equations], prescribed: set[int]) -> Solved:
    """Solve the equations by Gaussian elimination. The `prescribed` dofs stay independent."""
    solved = Solved({}, [])
    for name, constraint in constraints.items():
        # Rows that can eliminate their own first dof go first. Then the dofs that stay independent
        # at a corner do not depend on the numbering.
        rows = sorted(constraint.rows, key=lambda row: row.terms[0][0] in solved.dependent)
        for stated, place in rows:
            if not (terms := _substituted(stated, solved.dependent)):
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
            pivot = stated[0][0]
            if pivot not in free:
                pivot = max(free, key=lambda dof: abs(terms[dof]))
            divisor = -terms.pop(pivot)
            solved.dependent[pivot] = {dof: weight / divisor for dof, weight in terms.items()}
    # Back substitution: a sum holds only those dependent dofs that were eliminated after its own.
    for dof, terms in reversed(solved.dependent.items()):
        solved.dependent[dof] = _substituted(terms.items(), solved.dependent)
    return solved


def _substituted(summands: Iterable[tuple[int, complex]], dependent: dict[int, Terms]) -> Terms:
    """Replace the dependent dofs in a sum of (dof, weight), and drop the terms that cancel."""
    pending = list(summands)[::-1]
    terms: Terms = {}
    sizes: dict[int, float] = {}  # what each weight would be without cancellation
    while pending:
        dof, weight = pending.pop()
        if dof in dependent:
            pending += [(other, weight * factor) for other, factor in dependent[dof].items()]
        else:
            terms[dof] = terms.get(dof, 0) + weight
            sizes[dof] = sizes.get(dof, 0) + abs(weight)
    if max(map(abs, terms.values()), default=0) <= _REDUNDANT * max(sizes.values(), default=0):
        return {}
    return {dof: total for dof, total in terms.items() if abs(total) > _ROUNDED_ZERO * sizes[dof]}
