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
    operators: Operators, original: VertexState, slab: SlabPolynomial
) -> None:
    """Warn if the projection on the constraints has changed the start by much. Collective.

    Args:
        original: The state at the start, before the projection.
        slab: The first slab, whose motion is the measure of the change.
    """
    first = slab.first
    last = slab.last
    h = slab.length
    rows, columns = scaling_of(operators.pencil, h)
    moves = operators.free & ~operators.massless.algebraic
    # The weight of a body at rest is held by its multipliers.
    force = operators.linearised["stiffness"] @ (operators.massless.algebraic * first.u)

    def size(values: NDArray) -> float:
        """The norm of some values on the free dofs that are not multipliers."""
        return norm(operators.comm, moves * values)

    floor = _AT_REST * h**2 * size(rows * force)
    values = np.array([original.u, first.u, last.u]) / columns
    momenta = h * rows * [original.momentum, first.momentum, last.momentum]
    names = ("u0", "v0") if original.kinematic_velocity is None else ("state.u", "state.v")
    floors = floor, floor + _AT_REST * size(values)
    for name, levels, least in zip(names, (values, momenta), floors, strict=True):
        change = size(levels[1] - levels[0])
        motion = max(least, *map(size, levels))
        if change > _LARGE_CHANGE * motion:
            warn(
                f"{name} violates a constraint at t = {original.t:.6g}, and is projected on it. "
                f"That changes it by {change / motion:.0%} of the motion in the first slab. Give a "
                f"{name} that fits the constraint and the Dirichlet values, or start them smoothly."
            )
