"""The check for cracks: places where cells of a mesh touch or overlap, but share no facet.

One point of each facet is tested, so a contact that is smaller than the facets on both sides can be
missed. A gap counts as contact only if it is below 1e-8 of a cell's size. Parts that meet only at a
corner, or in 3D along an edge, pass.
"""

import math
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.spaces.cells import Location, cell_map, locate_all
from stwave_dolfinx.spaces.constraints.equations import shown

# The weights of a facet's vertices in the point that is tested. They are uneven, since the middle
# of a facet may well be the single point at which a corner of another part rests on it.
_WEIGHTS = np.sqrt([2.0, 3.0, 5.0, 7.0])
_ON_SIDE = 1e-7  # the largest distance of a point from a side of the reference cell that it is on
BATCH = 500_000  # points that a rank holds at once. A surface has more of them than it has cells.


def check_joined(path: Path, mesh: Mesh) -> None:
    """Raise if separate parts of a mesh touch or overlap, and warn if one part touches itself.

    A part that touches itself has a slit, which is often meant. Collective.
    """
    remedy = (
        "Join the geometry before you mesh it: in Gmsh, with fragment or Coherence. "
        "If the crack is meant, pass cracks=True to read_mesh."
    )
    parts = None
    slits: list[NDArray] = []
    for points, joined_cells in _gathered_in_batches(mesh.comm, *_facet_points(mesh)):
        location, holding_cells = locate_all(mesh, points)
        if (holding_cells <= joined_cells).all():
            continue
        if parts is None:
            parts = _parts(mesh)
        contacts = points[_is_in_several(mesh.comm, location, parts)]
        if len(contacts):
            raise ValueError(
                f"{path} has parts that touch or overlap at {shown(contacts[0])} but are not "
                f"joined, so no wave would pass between them. {remedy}"
            )
        # Curved cells of one part may fold over each other. That is no crack, so only sides count.
        on_sides = location.points[_is_on_side(mesh, location.reference)]
        is_slit = reduce(mesh.comm, np.bincount(on_sides, minlength=len(points))) > joined_cells
        slits.extend(points[is_slit][:1])
    if slits:
        warn(
            f"{path} has cells that touch at {shown(slits[0])} but are not joined, so waves go "
            f"around that place. {remedy}"
        )


def _gathered_in_batches(comm: MPI.Comm, *arrays: NDArray) -> Iterator[list[NDArray]]:
    """Yield the rows of all ranks' arrays, about `BATCH` of them at a time. Collective."""
    rounds = math.ceil(int(reduce(comm, len(arrays[0]))) / BATCH)
    for turn in range(rounds):
        yield [np.concatenate(comm.allgather(array[turn::rounds])) for array in arrays]


def _is_in_several(comm: MPI.Comm, location: Location, parts: NDArray) -> NDArray:
    """Whether each located point lies in several parts, given each cell's part. Collective."""
    lowest = np.full(len(location.found), np.inf)
    highest = np.full(len(location.found), -np.inf)
    np.minimum.at(lowest, location.points, parts[location.cells])
    np.maximum.at(highest, location.points, parts[location.cells])
    return reduce(comm, lowest, MPI.MIN) < reduce(comm, highest, MPI.MAX)


def _is_on_side(mesh: Mesh, reference: NDArray) -> NDArray:
    """Whether each point (points, tdim) of the mesh's reference cell is on that cell's boundary."""
    is_simplex = len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1
    farthest = reference.sum(axis=1) if is_simplex else reference.max(axis=1)
    return np.minimum(reference.min(axis=1), 1 - farthest) < _ON_SIDE


def _facet_points(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """Choose a point on each owned facet at which a crack can show. Collective.

    Those are the exterior facets. On a manifold they are all facets, since curves and surfaces can
    cross or touch far from their ends.

    Returns:
        The points (facets, gdim), and the number of cells that share each facet (facets,).
    """
    topology = mesh.topology
    tdim = topology.dim
    gdim = mesh.geometry.dim
    topology.create_connectivity(tdim, tdim - 1)
    to_cells = topology.connectivity(tdim - 1, tdim)
    counts = np.diff(to_cells.offsets)[: topology.index_map(tdim - 1).size_local]
    facets = np.flatnonzero(counts == 1) if tdim == gdim else np.arange(len(counts))
    cells = to_cells.array[to_cells.offsets[facets]]

    corners = basix.geometry(mesh.basix_cell())[basix.topology(mesh.basix_cell())[tdim - 1]]
    on_sides = np.average(corners, axis=1, weights=_WEIGHTS[: corners.shape[1]])
    facets_of_cells = topology.connectivity(tdim, tdim - 1).array.reshape(-1, len(corners))
    sides = (facets_of_cells[cells] == facets[:, None]).argmax(axis=1)
    points = np.empty((0, gdim))
    if len(cells):
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells], :gdim]
        points, _ = cell_map(mesh, nodes, on_sides[sides])
    return points, counts[facets]


def _parts(mesh: Mesh) -> NDArray:
    """Number the parts of a mesh that shared facets hold together. Collective.

    Returns:
        The part of each of this rank's cells, (cells,). All ranks number the parts alike.
    """
    tdim = mesh.topology.dim
    cells = mesh.topology.index_map(tdim)
    to_cells = mesh.topology.connectivity(tdim - 1, tdim)
    first_cells = np.repeat(to_cells.array[to_cells.offsets[:-1]], np.diff(to_cells.offsets))
    links = np.column_stack([first_cells, to_cells.array])
    count, pieces = _components(cells.size_local + cells.num_ghosts, links)

    # A ghost cell links a piece on this rank to a piece on the cell's owner.
    counts = mesh.comm.allgather(count)
    pieces = pieces + sum(counts[: mesh.comm.rank])
    on_owner = la.vector(cells, dtype=np.float64)
    on_owner.array[:] = pieces
    on_owner.scatter_forward()
    links = np.column_stack([pieces, on_owner.array.astype(int)])[cells.size_local :]
    all_links = np.vstack(mesh.comm.allgather(np.unique(links, axis=0)))
    _, part_of_piece = _components(sum(counts), all_links)
    return part_of_piece[pieces]


def _components(size: int, links: NDArray) -> tuple[int, NDArray]:
    """Find the connected components of a graph with `size` nodes and the edges `links` (edges, 2).

    Returns:
        The number of components, and the component of each node (size,).
    """
    if size == 0:
        return 0, np.zeros(0, int)
    graph = sparse.coo_array((np.ones(len(links), bool), tuple(links.T)), (size, size))
    return connected_components(graph, directed=False)
