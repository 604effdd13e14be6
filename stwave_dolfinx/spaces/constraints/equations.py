"""What all constraints between dofs come down to: linear equations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray


class Equation(NamedTuple):
    """Σ weight · u[dof] = 0, by global dofs. The first is the one to eliminate, if it can be.

    Attributes:
        place: A point for messages. With None, it is meant if the equation leaves only zero.
    """

    terms: list[tuple[int, complex]]
    place: NDArray | None


class Equations(NamedTuple):
    """Those of one constraint, the same on all ranks.

    Attributes:
        shift: That of a periodic one.
        remake: Makes the same constraint on another space, if that can be done.
        facets: This rank's, if the user has chosen some.
    """

    space: fem.FunctionSpace
    rows: list[Equation]
    shift: NDArray | None = None
    remake: Callable | None = None
    facets: NDArray | None = None


class Constraint:
    """The base of `Periodic` and `Tied`."""

    equations: Equations


def shown(point: NDArray) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def global_dofs(space: fem.FunctionSpace, dofs: NDArray) -> NDArray:
    """The numbers on all ranks of some of this rank's dofs, in an array of any shape."""
    blocks, offsets = np.divmod(np.asarray(dofs, np.int32), space.dofmap.index_map_bs)
    numbers = space.dofmap.index_map.local_to_global(blocks.ravel()).reshape(blocks.shape)
    return numbers * space.dofmap.index_map_bs + offsets


def is_multi_point_constraint(item: Any) -> bool:
    """Whether it looks like one of dolfinx_mpc, which need not be installed."""
    return all(name in dir(item) for name in ("is_slave", "masters", "coefficients"))


def of_multi_point_constraint(
    name: str, mpc: Any, spaces: Sequence[fem.FunctionSpace]
) -> Equations:
    """This rank's equations. The constraint's own space has the same dofs, and more ghosts."""
    if not getattr(mpc, "finalized", True):
        raise ValueError(f"{name} is a MultiPointConstraint that needs its finalize() first.")
    own = mpc.function_space
    fits = [
        s
        for s in spaces
        if (s.ufl_domain(), s.ufl_element()) == (own.ufl_domain(), own.ufl_element())
    ]
    if not fits:
        raise ValueError(f"{name} is a MultiPointConstraint on another space than the forms.")
    if len(fits) > 1:
        raise ValueError(
            f"{name} is a MultiPointConstraint that fits several members of the "
            "MixedFunctionSpace, and does not say which is its own. Use Periodic or Tied."
        )
    weights, offsets = mpc.coefficients()
    owned = own.dofmap.index_map.size_local * own.dofmap.index_map_bs
    rows = []
    for slave in np.flatnonzero(mpc.is_slave[:owned]):
        dofs = global_dofs(own, np.append(slave, mpc.masters.links(slave))).tolist()
        factors = [1.0, *(-weights[offsets[slave] : offsets[slave + 1]]).tolist()]
        rows.append(Equation(list(zip(dofs, factors, strict=True)), None))
    return Equations(fits[0], rows)
