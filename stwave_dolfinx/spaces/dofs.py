"""The numbering of a space's dofs, and its subspaces."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def local_size(space: fem.FunctionSpace) -> int:
    """The number of dofs that this rank owns or holds as ghosts."""
    return owned_size(space) + space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def global_size(space: fem.FunctionSpace) -> int:
    """The number of dofs on all ranks."""
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def is_real(space: fem.FunctionSpace) -> bool:
    """Whether the space is of a "real" element, with one dof per component on the whole mesh."""
    return getattr(space.ufl_element(), "is_real", False)


def unrolled(blocks: NDArray, size: int) -> NDArray:
    """Expand DOLFINx's blocks of `size` dofs into dofs: from shape (..., n) to (..., n size)."""
    shape = (*blocks.shape[:-1], blocks.shape[-1] * size)
    return (size * blocks[..., None] + np.arange(size, dtype=blocks.dtype)).reshape(shape)


def cell_dofs(space: fem.FunctionSpace, cells: NDArray | slice = slice(None)) -> NDArray:
    """The dofs of some cells, (cells, dofs per cell). A subspace has its root space's numbers."""
    return unrolled(space.dofmap.list[cells], space.dofmap.bs)


def members(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that are not mixed, depth first. For a space that is not mixed, itself."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [member for i in range(space.num_sub_spaces) for member in members(space.sub(i))]


def components(member: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspace of each component of a vector or tensor element.

    For a scalar element, a "real" one, or one such as Nédélec's, the list holds just the space.
    """
    count = 0 if is_real(member) else member.num_sub_spaces
    return [member.sub(index) for index in range(count)] or [member]


def scalar_subspaces(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The `components` of all `members` of a space. Checkpoints store this order."""
    return [part for member in members(space) for part in components(member)]


def send_to_owners(space: fem.FunctionSpace, dofs: NDArray, *data: NDArray) -> list[NDArray]:
    """Move the items of `data` to the ranks that own their dofs. Collective.

    Args:
        dofs: Owned dofs or ghosts, in this rank's numbering, of shape (items,).
        data: Arrays of shape (items, ...).

    Returns:
        The dofs that arrived, in this rank's numbering, and the arrays of their items.
    """
    comm = space.mesh.comm
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    if comm.size == 1:
        return [dofs, *data]
    blocks = (dofs // size).astype(np.int32)
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])[blocks]
    arrays = [index_map.local_to_global(blocks) * size + dofs % size, *data]
    order = np.argsort(owners, kind="stable")
    parts = np.split(order, np.searchsorted(owners[order], np.arange(1, comm.size)))
    received = comm.alltoall([[array[part] for array in arrays] for part in parts])
    numbers, *items = map(np.concatenate, zip(*received, strict=True))
    return [numbers - index_map.local_range[0] * size, *items]
