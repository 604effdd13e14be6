"""Dirichlet conditions whose values may depend on time."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx.problem.callables import takes_time
from stwave_dolfinx.problem.checks.facets_like_dofs import warn_of_false_facets
from stwave_dolfinx.problem.checks.forms import checked_value
from stwave_dolfinx.problem.checks.on_space import SpaceChecks
from stwave_dolfinx.spaces.blocks import Space, block_containing, single_space, spaces_of


class Dirichlet:
    """Prescribe u on part of the mesh. Collective.

    Args:
        V: The problem's space, or a subspace of it such as `V.sub(0)`.
        value: A number, a UFL expression that may contain the problem's `t`, a `fem.Function`,
            or a callable of x and t, or of x alone.
        facets: This rank's facets of the mesh of `V`, as from `facet_tags.find`. By default the
            whole boundary.
        dofs: In place of facets, what `fem.locate_dofs_topological` or `_geometrical` returns.

    Raises:
        TypeError, ValueError: The value or the indices do not fit the space.

    Example:
        >>> left = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 0.5)
        >>> shaken = stw.WaveProblem(mass, stiffness, t=t, bcs=[stw.Dirichlet(V, t**2, left)])
        >>> stw.solve(shaken, time).sample([0.0], [0.5]).round(6)
        array([[0.25]])
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        value: Any = 0.0,
        facets: ArrayLike | None = None,
        *,
        dofs: ArrayLike | None = None,
    ) -> None:
        comm = single_space(V).mesh.comm
        with on_all_ranks(comm):
            value = checked_value("the Dirichlet value", value, V)
            is_function = callable(value) and not isinstance(value, ufl.core.expr.Expr)
            is_timed = is_function and takes_time(value)
            if facets is not None and dofs is not None:
                raise ValueError("Dirichlet takes facets or dofs, not both.")
        chosen = _facets(V, facets) if dofs is None else None
        dim = V.mesh.topology.dim - 1
        blocks = (
            _given_dofs(V, dofs) if chosen is None else fem.locate_dofs_topological(V, dim, chosen)
        )
        size = V.dofmap.bs
        unrolled = (size * blocks[:, None] + np.arange(size)).ravel()
        self.space, self.value, self.takes_time = V, value, is_timed
        self.facets, self.dofs = chosen, unrolled  # this rank's; the dofs are the root space's
        if not any_rank(comm, blocks.size):
            raise ValueError(
                "Dirichlet selects no dof on any rank. Check the facets or dofs. A closed surface "
                "has no boundary, and a discontinuous space takes its boundary values weakly."
            )

    def __repr__(self) -> str:
        return f"Dirichlet({self.value!s:.60} on {self.dofs.size} dofs of this rank)"


def checked_bc(name: str, bc: Any, on_space: SpaceChecks) -> Dirichlet | fem.DirichletBC:
    """An item of `bcs` that is no constraint."""
    if isinstance(bc, Dirichlet):
        on_space.require_subspace(name, bc.space)
        return replaced(bc, value=on_space.on_member(f"the value of {name}", bc.value, bc.space))
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(
            f"{name} must be a Dirichlet or a fem.DirichletBC, or else a Periodic, a Tied or a "
            f"MultiPointConstraint, not {type(bc).__name__}."
        )
    on_space.require_subspace(name, bc.function_space)
    if on_space.t is not None and unwrapped(bc.g) is unwrapped(on_space.t):
        raise ValueError(
            f"{name} is a fem.DirichletBC whose value is t, and would stay constant. "
            "Use Dirichlet for values that depend on time."
        )
    return bc


def checked_indices(name: str, values: Any, count: int, remedy: str = "") -> NDArray[np.int32]:
    """This rank's indices of some kind, each once."""
    array = np.asarray(arguments.unmasked(name, values))
    if array.size and (array.dtype.kind not in "iu" or array.ndim != 1):
        raise TypeError(
            f"{name} must be a flat array of indices, not {type(values).__name__} "
            f"of type {array.dtype} and shape {array.shape}.{remedy}"
        )
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"{name} must be this rank's indices, from 0 to {count - 1}, but range from "
            f"{array.min()} to {array.max()}.{remedy}"
        )
    return np.unique(array).astype(np.int32)


def _facets(space: fem.FunctionSpace, facets: ArrayLike | None) -> NDArray[np.int32]:
    if facets is not None:
        return checked_facets("Dirichlet", space, facets, " Pass dofs as dofs=.")
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


def checked_facets(
    owner: str, space: fem.FunctionSpace, facets: Any, remedy: str = ""
) -> NDArray[np.int32]:
    """This rank's indices of facets, as the class `owner` has got them. Collective."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    index_map = topology.index_map(topology.dim - 1)
    remedy = f" For a tag pass facet_tags.find(tag). On a submesh, use its own facets.{remedy}"
    with on_all_ranks(space.mesh.comm):
        chosen = checked_indices(
            "facets", facets, index_map.size_local + index_map.num_ghosts, remedy
        )
    if any_rank(space.mesh.comm, chosen.size):
        warn_of_false_facets(owner, space, facets, chosen)
    return chosen


def _given_dofs(space: fem.FunctionSpace, dofs: Any) -> NDArray[np.int32]:
    dofmap = space.dofmap
    count = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
    with on_all_ranks(space.mesh.comm):
        # For a pair of spaces DOLFINx returns two arrays, with unrolled blocks. Ours is the first.
        if np.ndim(dofs) == 2 and len(dofs) == 2:
            blocks = np.unique(checked_indices("dofs", dofs[0], count) // dofmap.bs)
        else:
            blocks = checked_indices("dofs", dofs, count // dofmap.bs)
        if not np.isin(blocks, dofmap.list).all():
            raise ValueError("dofs holds indices that do not belong to the subspace V.")
    return blocks


def dofs_of(bc: Dirichlet | fem.DirichletBC) -> NDArray:
    """Those that this rank has chosen."""
    return np.array(bc.dofs if isinstance(bc, Dirichlet) else bc.dof_indices()[0])


def space_of_bc(bc: Dirichlet | fem.DirichletBC, space: Space) -> fem.FunctionSpace:
    """That of the block in which its dofs are numbered."""
    own = bc.space if isinstance(bc, Dirichlet) else bc.function_space
    return spaces_of(space)[block_containing(own, space) or 0]
