"""Keeping the quadrature of a form in the forms that are derived from it."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import compute_form_data

from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.problem.checks import naming_faults


def with_own_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the degrees that the compiler would estimate for it written out.

    A form that is derived from it would get others, and then not fit the discrete problem.
    """
    groups: dict[Any, list[ufl.Integral]] = {}
    for i in form.integrals():
        key = (
            i.ufl_domain(),
            i.integral_type(),
            i.subdomain_id(),
            repr(sorted(i.metadata().items())),
        )
        groups.setdefault(key, []).append(i)
    pinned = []
    for integrals in groups.values():
        metadata = integrals[0].metadata()
        if metadata.get("quadrature_degree", -1) < 0:
            metadata = metadata | {"quadrature_degree": _estimated_degree(ufl.Form(integrals))}
        pinned += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(pinned)


def _estimated_degree(form: ufl.Form) -> int:
    if IS_COMPLEX:  # one of the Constants may be t, which is compared as a real number
        form = ufl.replace(form, {c: ufl.real(c) for c in form.constants() if not c.ufl_shape})
    with naming_faults("a form"):
        data = compute_form_data(form, do_apply_integral_scaling=True, complex_mode=IS_COMPLEX)
    integrals = [integral for part in data.integral_data for integral in part.integrals]
    estimates = [np.max(i.metadata()["estimated_polynomial_degree"]) for i in integrals]
    return int(max(estimates, default=0))
