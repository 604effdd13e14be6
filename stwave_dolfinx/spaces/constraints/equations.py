"""Linear equations between dofs, which are the common form of all constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray


class Equation(NamedTuple):
    """The equation Σ weight · u[dof] = 0.

    Attributes:
        terms: The pairs (global dof, weight). The first dof is eliminated, if it can be.
        place: A point for messages. None means that the equation may force a dof to zero, which
            is otherwise an error.
    """

    terms: list[tuple[int, complex]]
    place: NDArray | None


class Equations(NamedTuple):
    """The equations of one constraint, the same on all ranks.

    Attributes:
        space: The space or subspace that the constraint was given.
        shift: For a periodic constraint, the vector from one side to the other.
        remake: A callable that makes the same constraint on another space, if that can be done.
        facets: This rank's facets, if the user has chosen some.
        sides: For a periodic constraint, this rank's own facets on both sides.
    """

    space: fem.FunctionSpace
    rows: list[Equation]
    shift: NDArray | None = None
    remake: Callable | None = None
    facets: NDArray | None = None
    sides: NDArray | None = None


class Constraint:
    """The base of `Periodic` and `Tied`."""

    equations: Equations


def shown(point: NDArray) -> str:
    """Format the coordinates of a point for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def global_dofs(space: fem.FunctionSpace, dofs: NDArray) -> NDArray:
    """Convert this rank's dofs of a space to their global numbers, in an array of any shape."""
    blocks, offsets = np.divmod(np.asarray(dofs, np.int32), space.dofmap.index_map_bs)
    numbers = space.dofmap.index_map.local_to_global(blocks.ravel()).reshape(blocks.shape)
    return numbers * space.dofmap.index_map_bs + offsets


def is_multi_point_constraint(item: Any) -> bool:
    """Whether an item looks like a constraint of dolfinx_mpc, which need not be installed."""
    return all(name in dir(item) for name in ("is_slave", "masters", "coefficients"))


def of_multi_point_constraint(
    name: str, mpc: Any, spaces: Sequence[fem.FunctionSpace]
) -> Equations:
    """The equations for this rank's slaves of a `dolfinx_mpc.MultiPointConstraint`.

    The constraint has a space of its own, with the same dofs as one of `spaces`, and more ghosts.
    """
    if not getattr(mpc, "finalized", True):
        raise ValueError(f"{name} is a MultiPointConstraint that needs its finalize() first.")
    mpc_space = mpc.function_space
    matching = [
        space
        for space in spaces
        if (space.ufl_domain(), space.ufl_element())
        == (mpc_space.ufl_domain(), mpc_space.ufl_element())
    ]
    if not matching:
        raise ValueError(f"{name} is a MultiPointConstraint on another space than the forms.")
    if len(matching) > 1:
        raise ValueError(
            f"{name} is a MultiPointConstraint that fits several members of the "
            "MixedFunctionSpace, and does not say which is its own. Use Periodic or Tied."
        )
    weights, offsets = mpc.coefficients()
    owned = mpc_space.dofmap.index_map.size_local * mpc_space.dofmap.index_map_bs
    rows = []
    for slave in np.flatnonzero(mpc.is_slave[:owned]):
        dofs = global_dofs(mpc_space, np.append(slave, mpc.masters.links(slave))).tolist()
        factors = [1.0, *(-weights[offsets[slave] : offsets[slave + 1]]).tolist()]
        rows.append(Equation(list(zip(dofs, factors, strict=True)), None))
    return Equations(matching[0], rows)
