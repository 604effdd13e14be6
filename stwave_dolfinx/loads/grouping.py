"""Sharing the integrals of a load out among forms, so that few are compiled and none is long."""

from collections import Counter

import ufl
from dolfinx.mesh import Mesh

from stwave_dolfinx.problem.checks.tags import tags_conflict
from stwave_dolfinx.problem.compiling.quadrature import MOST_INTEGRALS, generic, with_own_degrees

# Fewer integrals of one signature are not worth a call of the compiler.
_LEAST_ALIKE = 4


def grouped(mesh: Mesh, integrals: list[ufl.Integral]) -> list[tuple[ufl.Form, list[int]]]:
    """Distribute integrals over forms, whose sum is then that of the integrals. Collective.

    If there are many integrals, those that differ only in a tag or a coefficient get one form each.
    These forms have one signature, and so are compiled once.

    Returns:
        Each form, with the indices of the integrals that it holds.
    """
    forms = []
    rest = list(range(len(integrals)))
    if len(integrals) > MOST_INTEGRALS:
        integrals = with_own_degrees(integrals)
        single = [ufl.Form([generic(mesh, integral)]) for integral in integrals]
        counts = Counter(form.signature() for form in single)
        # A signature depends on how many Constants a rank has made.
        is_alike = mesh.comm.bcast([counts[form.signature()] >= _LEAST_ALIKE for form in single])
        forms = [(single[index], [index]) for index in rest if is_alike[index]]
        rest = [index for index in rest if not is_alike[index]]
    for first in range(0, len(rest), MOST_INTEGRALS):
        groups: list[list[int]] = []
        for new in rest[first : first + MOST_INTEGRALS]:
            for group in groups:
                if all(_can_share_a_form(integrals[old], integrals[new]) for old in group):
                    group.append(new)
                    break
            else:
                groups.append([new])
        forms += [(ufl.Form([integrals[index] for index in group]), group) for group in groups]
    return forms


def _can_share_a_form(a: ufl.Integral, b: ufl.Integral) -> bool:
    """Whether two integrals have one mesh and no conflict of tags, as DOLFINx needs in a form."""
    return a.ufl_domain() == b.ufl_domain() and not tags_conflict(a, b)
