"""Whether the initial data fit the constraints of the dofs without mass."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import norm
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState

# Warn if the projection changes the initial data by this fraction of the first slab's motion.
_LARGE_CHANGE = 0.05
# A motion below this fraction of what the load or the stiffness alone would cause is rounding.
_AT_REST = 1e-6


def warn_of_large_projection(
    operators: Operators, given: VertexState, slab: SlabPolynomial
) -> None:
    """Compare what the projection changed with the motion of the first slab. Collective."""
    first, last, h = slab.first, slab.last, slab.length
    rows, columns = scaling_of(operators.pencil, h)
    moves = operators.free & ~operators.massless.algebraic
    # The weight of a body at rest is held by its multipliers.
    force = operators.linearised["stiffness"] @ (operators.massless.algebraic * first.u)

    def size(values: NDArray) -> float:
        return norm(operators.comm, moves * values)

    floor = _AT_REST * h**2 * size(rows * force)
    values = np.array([given.u, first.u, last.u]) / columns
    momenta = h * rows * [given.momentum, first.momentum, last.momentum]
    names = ("u0", "v0") if given.kinematic_velocity is None else ("state.u", "state.v")
    floors = floor, floor + _AT_REST * size(values)
    for name, levels, least in zip(names, (values, momenta), floors, strict=True):
        change, motion = size(levels[1] - levels[0]), max(least, *map(size, levels))
        if change > _LARGE_CHANGE * motion:
            warn(
                f"{name} violates a constraint at t = {given.t:.6g}, and is projected on it. That "
                f"changes it by {change / motion:.0%} of the motion in the first slab. Give a "
                f"{name} that fits the constraint and the Dirichlet values, or start them smoothly."
            )
