"""How far a slab must be solved, so that the iteration adds little to its error in time."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling
from stwave_dolfinx.temporal.polynomials import inverse_norms, to_legendre

# The residual may be this fraction of the first mode of u′ that the slab lacks. The errors of the
# slabs may add up, so in a run of more than `_FEW` they share it.
_FRACTION, _FEW = 0.1, 8
# On edge elements, a residual leaves a larger error in the gradients.
_FRACTION_ON_EDGES = 0.04
# On the first slab, the next mode is taken for this fraction of the top one at most.
_FIRST = 0.01


def allowed_residual(
    operator: Operator, scaling: Scaling, slabs: int, before: NDArray | None, d: NDArray
) -> float:
    """The norm of the scaled residual for these stage derivatives. Collective.

    It is zero if they say nothing of the error: at degree 1, or where a dof has no mass.

    Args:
        before: The `top_mode` of the slab before, if there is one.
    """
    p, mass = len(d), operator.matrices[0].diagonal
    if p == 1 or operator.lacks_pivots:
        return 0.0
    units, top = scaling.rows * mass * operator.free, top_mode(d)
    tops, sizes = operator.field_norms(units * top), operator.field_norms(units * d)
    if not (is_moving := sizes > 0).any():
        return 0.0
    # The next mode falls by about the mean factor of those before it. That is too much for a motion
    # that is nearly a polynomial, whose top mode hardly changes from slab to slab.
    missing = tops[is_moving] * (tops[is_moving] / sizes[is_moving]) ** (1 / (p - 1))
    changes = (
        _FIRST * tops
        if before is None
        else operator.field_norms(units * (top - before)) * 2 / (2 * p - 1)
    )
    fraction = _FRACTION_ON_EDGES if operator.gradient else _FRACTION
    return float(fraction * min(_FEW / slabs, 1) * np.minimum(missing, changes[is_moving]).min())


def top_mode(d: NDArray) -> NDArray:
    """The highest Legendre mode of u′, in the norm that the stages have together."""
    p = len(d)
    return to_legendre(p)[-1] * (p / inverse_norms(p - 1)[-1]) ** 0.5 @ d
