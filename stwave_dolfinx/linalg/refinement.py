"""Iterative refinement, which holds each field's true residual to the tolerance."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx._core.rounding import random_signs, rounding_of
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling

_MOST_PASSES = 12
# A Krylov method may stall if it is asked to gain more than this in one pass.
_MOST_GAIN = 1e-11


def refined_solution(
    operator: Operator,
    scaling: Scaling,
    multiply: Callable[[NDArray], NDArray],
    solve: Callable[[NDArray, float], NDArray],
    rhs: NDArray,
    rtol: float,
) -> NDArray:
    """The x with multiply(x) = rhs. Collective.

    In scaled units, no field's residual exceeds `rtol` times the smallest right-hand side of any
    field, unless it is rounding. What the other fields add counts as part of a right-hand side.

    Args:
        solve: Tries to reach a given norm of the scaled residual.
    """
    comm, fields, by_field = operator.comm, operator.fields, operator.field_norms
    given = by_field(scaling.rows * rhs)
    total, x, residual = float(np.hypot.reduce(given)), np.zeros_like(rhs), rhs
    if not 0 < total < np.inf:
        return rhs  # the caller finds what is not finite
    tolerance = max(rtol, _MOST_GAIN) * total
    for _ in range(_MOST_PASSES):
        x = x + solve(residual, tolerance)
        residual = rhs - multiply(x)
        missed, target = by_field(scaling.rows * residual), rtol * total
        if len(fields) > 1:
            # A field's own right-hand side is what its diagonal block makes of it.
            own = by_field(scaling.rows * sum(field * multiply(field * x) for field in fields))
            sizes = np.maximum(np.where(own, own, by_field(x / scaling.columns)), missed)
            target = rtol * sizes[sizes > 0].min(initial=total)
        if (missed <= target).all():
            return x
        terms = by_field(scaling.rows * multiply(random_signs(comm, x.shape) * x))
        # A field that should be zero has no terms but the rounding of the others.
        allowed = np.maximum(
            target, rounding_of(terms + np.where(given, given, rounding_of(total)))
        )
        if (missed <= allowed).all():
            return x
        if not missed.max() < total:
            break
        # The rounding of a large field would hide the residual of a small one.
        residual = residual * fields[missed > allowed].any(axis=0)
        tolerance = max(allowed.min() / 2, _MOST_GAIN * missed[missed > allowed].max())
    raise IterationFailed(
        f"The iteration failed: its true relative residual is {missed.max() / total:.1e}, where "
        f"{allowed.min() / total:.1e} is needed. In "
        "petsc_options, ksp_type must name a Krylov method: pc_type does not solve the system."
    )
