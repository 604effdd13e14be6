"""Keeping the quadrature of a form in the forms that are derived from it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl import classes
from ufl.algorithms import compute_form_data

from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR
from stwave_dolfinx.problem.checks.forms import naming_faults
from stwave_dolfinx.spaces.blocks import block_of, mesh_of

# The most integrals in one form. UFL sums those over one measure, and then recurses once for each.
MOST_INTEGRALS = 16


def with_own_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the quadrature degrees that the compiler would estimate written out.

    Otherwise a form derived from it would get other degrees, and not fit the discrete problem.
    """
    return ufl.Form(with_own_degrees(form.integrals()))


def with_own_degrees(integrals: Sequence[ufl.Integral]) -> list[ufl.Integral]:
    """The integrals in their order, with their estimated quadrature degrees written out.

    Integrals over one measure and in one block share a degree, as they do in the compiler.
    """
    groups: dict[Any, list[int]] = {}
    for index, i in enumerate(integrals):
        metadata = repr(sorted(i.metadata().items()))
        key = i.ufl_domain(), i.integral_type(), i.subdomain_id(), metadata, block_of(i)
        groups.setdefault(key, []).append(index)
    pinned = list(integrals)
    for indices in groups.values():
        members = [integrals[index] for index in indices]
        if members[0].metadata().get("quadrature_degree", -1) < 0:
            degree = max(
                _estimated_degree(ufl.Form(members[first : first + MOST_INTEGRALS]))
                for first in range(0, len(members), MOST_INTEGRALS)
            )
            metadata = members[0].metadata() | {"quadrature_degree": degree}
            for index in indices:
                pinned[index] = integrals[index].reconstruct(metadata=metadata)
    return pinned


def _estimated_degree(form: ufl.Form) -> int:
    """The highest quadrature degree that the compiler would estimate for a form's integrals."""
    if IS_COMPLEX:  # one of the Constants may be t, which is compared as a real number
        form = ufl.replace(form, {c: ufl.real(c) for c in form.constants() if not c.ufl_shape})
    with naming_faults("a form"):
        data = compute_form_data(form, do_apply_integral_scaling=True, complex_mode=IS_COMPLEX)
    integrals = [integral for part in data.integral_data for integral in part.integrals]
    estimates = [np.max(i.metadata()["estimated_polynomial_degree"]) for i in integrals]
    return int(max(estimates, default=0))


def generic(mesh: Mesh, integral: ufl.Integral) -> ufl.Integral:
    """Rewrite an integral with Constants for its numbers, and with the tag 1 on its subdomain.

    Integrals that differ only in numbers or tags are then compiled once. The integral's quadrature
    degree must be written out, or it would be estimated anew.
    """

    @cache
    def replaced(node: Any) -> Any:
        """The node with a new Constant in place of each of its numbers."""
        if isinstance(node, classes.ScalarValue):
            constant = fem.Constant(mesh, np.array(node.value(), SCALAR))
            is_real = IS_COMPLEX and isinstance(node, classes.RealValue)
            return ufl.real(constant) if is_real else constant  # which may be compared
        if isinstance(node, classes.Terminal):
            return node
        kept = None  # the operand that must stay a plain number
        if isinstance(node, classes.Power):
            kept = 1  # the exponent
        elif isinstance(node, classes.BesselFunction):
            kept = 0  # the order
        operands = [x if i == kept else replaced(x) for i, x in enumerate(node.ufl_operands)]
        return node._ufl_expr_reconstruct_(*operands)

    integral = integral.reconstruct(replaced(integral.integrand()))
    tags, label = integral.subdomain_data(), integral.subdomain_id()
    if label == "everywhere" or not isinstance(tags, MeshTags):
        return integral
    new_tags = meshtags(mesh_of(integral), tags.dim, tags.indices[np.isin(tags.values, label)], 1)
    return integral.reconstruct(subdomain_id=1, subdomain_data=new_tags)
