"""Whether the initial values fit the rest of the problem."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.diagnostics.resolution import SLABS_BEYOND
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.spaces.layout import Layout

# Warn if a constraint changes an initial value by this fraction of its size.
_BROKEN = 0.01
# An initial value fits the Dirichlet values to this fraction of its field's size.
_SAME = 1e-6
# Values that start below this fraction of their later size are rising.
_FOOT = 0.5


def warn_of_broken_constraints(layout: Layout, initial: dict[str, NDArray]) -> None:
    """Warn if an initial value does not obey the constraints. Collective.

    Args:
        initial: The values on all owned dofs, by the names that messages give them.
    """
    if not layout.prolongation:
        return
    for name, values in initial.items():
        changes = layout.values(values) - values
        for member in layout.members:
            components = layout.components(member)
            gaps = np.array([largest(layout.comm, changes[dofs]) for dofs in components])
            sizes = np.array([largest(layout.comm, values[dofs]) for dofs in components])
            if (is_broken := gaps > _BROKEN * sizes + rounding_of(sizes.max())).any():
                warn(
                    f"{name} breaks a Periodic, Tied or other constraint, by up to "
                    f"{gaps[is_broken].max():.3g}. Joined dofs take the value of one of them."
                )
                break


def warn_of_other_boundary_values(
    name: str, discretisation: Discretisation, first: VertexState, vertices: NDArray
) -> None:
    """Warn if the Dirichlet values have replaced other ones at the start. Collective.

    Args:
        name: What the message calls the initial value.
        vertices: The vertices of the run's slabs, or just its two ends.
    """
    layout, boundary = discretisation.problem.layout, discretisation.data.boundary
    u0 = discretisation.data.start.point.u
    stated = boundary.dofs[boundary.is_stated]
    gaps = (u0 - first.u)[stated]
    for field in discretisation.operators.pencil.fields:
        gap = largest(layout.comm, gaps[field[stated]])
        if gap <= _SAME * largest(layout.comm, u0[field]):
            continue
        sizes = boundary.magnitudes(first.t, vertices[-1], layout.local_size)
        # The run may end at the foot of a pulse. The values need not be defined after it.
        is_foot = gap < _FOOT * largest(layout.comm, sizes * layout.with_ghosts(field))
        beyond = first.t + SLABS_BEYOND * (vertices[1] - first.t)
        if beyond > vertices[-1] and is_foot:
            with suppress(Exception), np.errstate(all="ignore"):
                sizes = np.maximum(sizes, boundary.magnitudes(first.t, beyond, layout.local_size))
        if gap > _SAME * largest(layout.comm, sizes * layout.with_ghosts(field)):
            warn(
                f"{name} and the Dirichlet values differ by up to {gap:.3g} at t = {first.t:.6g}. "
                "The boundary values are taken."
            )
            return
