"""Dirichlet conditions whose values may depend on time."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx.problem.callables import takes_time
from stwave_dolfinx.problem.checks.facets_like_dofs import check_for_false_facets
from stwave_dolfinx.problem.checks.forms import checked_value
from stwave_dolfinx.problem.checks.on_space import SpaceChecks
from stwave_dolfinx.spaces.blocks import Space, block_containing, single_space, spaces_of


class Dirichlet:
    """Prescribe u on part of the mesh. Collective.

    Args:
        V: The problem's space, or a subspace of it such as `V.sub(0)`.
        value: A number, a UFL expression that may contain the problem's `t`, a `fem.Function`,
            or a callable of x and t, or of x alone. As a drive of `harmonic`, a callable takes x
            and the frequency, and numbers may be complex in any build.
        facets: This rank's facets of the mesh of `V`, as from `facet_tags.find`. By default the
            whole boundary, without the sides on which the problem is `Periodic`.
        dofs: In place of facets, what `fem.locate_dofs_topological` or `_geometrical` returns.

    Raises:
        TypeError, ValueError: The value or the indices do not fit the space.

    Example:
        >>> left = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 0.5)
        >>> shaken = stw.WaveProblem(mass, stiffness, t=t, bcs=[stw.Dirichlet(V, t**2, left)])
        >>> stw.solve(shaken, time).sample([0.0], [0.5]).round(6)
        array([[0.25]])
    """

    @collective(local=["facets", "dofs"])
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
            self.value = checked_value("the Dirichlet value", value, V, may_be_complex=True)
            is_callable = callable(self.value) and not isinstance(self.value, ufl.core.expr.Expr)
            self.takes_time = is_callable and takes_time(self.value)
            if facets is not None and dofs is not None:
                raise ValueError("Dirichlet takes facets or dofs, not both.")
        self.space = V
        self.facets: NDArray[np.int32] | None = None  # this rank's, unless dofs were given
        self.is_whole_boundary = facets is None and dofs is None
        if dofs is None:
            self.facets = _facets(V, facets)
            blocks = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, self.facets)
        else:
            blocks = _given_dofs(V, dofs)
        size = V.dofmap.bs
        # This rank's dofs, in the numbering of the root space.
        self.dofs = (size * blocks[:, None] + np.arange(size)).ravel()
        self.token = object()  # which the copies in a problem share
        if not any_rank(comm, blocks.size):
            raise ValueError(
                "Dirichlet selects no dof on any rank. Check the facets or dofs. A closed surface "
                "has no boundary, and a discontinuous space takes its boundary values weakly."
            )

    def __repr__(self) -> str:
        return f"Dirichlet({self.value!s:.60} on {self.dofs.size} dofs of this rank)"


def checked_bc(name: str, bc: Any, on_space: SpaceChecks) -> Dirichlet | fem.DirichletBC:
    """Check that an item of `bcs` is a Dirichlet condition on the problem's space.

    Returns:
        The condition. Of a `Dirichlet` it is a copy, with the value on its block's mesh.
    """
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
    """Return the user's indices sorted, each once. Raise unless all lie from 0 to `count` − 1.

    Args:
        remedy: Sentences to end the message with, after a leading space.
    """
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
    """The user's facets for `Dirichlet`, checked, or else the whole boundary. Collective."""
    if facets is not None:
        return checked_facets("Dirichlet", space, facets, " Pass dofs as dofs=.")
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


def checked_facets(
    owner: str, space: fem.FunctionSpace, facets: Any, remedy: str = ""
) -> NDArray[np.int32]:
    """Return the user's indices of this rank's facets, sorted, or raise. Collective.

    Args:
        owner: The name of the class that got them, for messages.
        remedy: Further sentences for the message, after a leading space.
    """
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    index_map = topology.index_map(topology.dim - 1)
    remedy = f" For a tag pass facet_tags.find(tag). On a submesh, use its own facets.{remedy}"
    with on_all_ranks(space.mesh.comm):
        chosen = checked_indices(
            "facets", facets, index_map.size_local + index_map.num_ghosts, remedy
        )
    if any_rank(space.mesh.comm, chosen.size):
        check_for_false_facets(owner, space, facets, chosen)
    return chosen


def _given_dofs(space: fem.FunctionSpace, dofs: Any) -> NDArray[np.int32]:
    """Check the argument `dofs` of `Dirichlet`, and return its blocks of dofs. Collective."""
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
    """The dofs of a condition on this rank, in the local numbering of its block."""
    return np.array(bc.dofs if isinstance(bc, Dirichlet) else bc.dof_indices()[0])


def space_of_bc(bc: Dirichlet | fem.DirichletBC, space: Space) -> fem.FunctionSpace:
    """The space of the block in which a condition's dofs are numbered."""
    subspace = bc.space if isinstance(bc, Dirichlet) else bc.function_space
    return spaces_of(space)[block_containing(subspace, space) or 0]
