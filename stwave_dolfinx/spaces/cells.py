"""Finding the cell and the reference coordinates of points, on straight and curved cells."""

from itertools import chain
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.rounding import EPSILON

# A point belongs to a cell if it is within this fraction of the cell's size.
_TOLERANCE = 1e-8
_MOST_STEPS = 30  # of Newton's method
_BATCH = 20_000  # pairs of a point and a cell that are tested at once


class Location(NamedTuple):
    """Where points lie in this rank's cells, as pairs of a point and a cell.

    Attributes:
        points: The index of each pair's point, (pairs,).
        cells: The cell of each pair, (pairs,).
        reference: The coordinates of each pair's point on the reference cell, (pairs, tdim).
        found: For each of the given points, whether a cell of any rank holds it, (points,).
    """

    points: NDArray
    cells: NDArray
    reference: NDArray
    found: NDArray


def locate(mesh: Mesh, points: NDArray) -> Location:
    """Give each of the points (points, gdim) to one cell of one rank, or to none. Collective.

    DOLFINx's own search has absolute tolerances and takes a curved cell for its convex hull.
    """
    nodes = _owned_nodes(mesh)
    indices, cells, reference = _holding(mesh, nodes, points)
    # Where a field jumps it matters which cell wins, so geometry decides and not the partition.
    direction = np.array([1, np.pi / 7, np.e / 13])[: points.shape[1]]
    depth = (nodes[cells].mean(axis=1) - points[indices]) @ direction
    winners = np.flatnonzero(depth == _least_by_point(mesh, len(points), indices, depth)[indices])
    # In a tie, the lowest rank wins, and on it the first pair.
    ranks = _least_by_point(mesh, len(points), indices[winners], mesh.comm.rank)
    winners = winners[ranks[indices[winners]] == mesh.comm.rank]
    winners = winners[np.unique(indices[winners], return_index=True)[1]]
    return Location(indices[winners], cells[winners], reference[winners], np.isfinite(ranks))


def locate_all(mesh: Mesh, points: NDArray) -> tuple[Location, NDArray]:
    """Find all owned cells that hold each of the points (points, gdim). Collective.

    Returns:
        The pairs of this rank, and for each point the number of its cells on all ranks.
    """
    indices, cells, reference = _holding(mesh, _owned_nodes(mesh), points)
    counts = reduce(mesh.comm, np.bincount(indices, minlength=len(points)))
    return Location(indices, cells, reference, counts > 0), counts


def _holding(mesh: Mesh, nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Find the pairs of a point and an owned cell that holds it.

    Returns:
        The points' indices (pairs,), the cells (pairs,) and the reference points (pairs, tdim).
    """
    indices, cells = _candidates(mesh, nodes, points)
    reference = np.empty((len(cells), mesh.topology.dim))
    inside = np.empty(len(cells), bool)
    for first in range(0, len(cells), _BATCH):
        batch = slice(first, first + _BATCH)
        reference[batch], inside[batch] = _pull_back(
            mesh, nodes[cells[batch]], points[indices[batch]]
        )
    return indices[inside], cells[inside], reference[inside]


def _least_by_point(mesh: Mesh, count: int, indices: NDArray, keys: NDArray | int) -> NDArray:
    """For each of `count` points, the least key on any rank, or else infinity. Collective.

    `keys[k]` belongs to the point `indices[k]`.
    """
    least = np.full(count, np.inf)
    np.minimum.at(least, indices, keys)
    return reduce(mesh.comm, least, MPI.MIN)


def distance_to_mesh(mesh: Mesh, point: NDArray) -> float:
    """Roughly how far a point outside the mesh is from the nearest cell. Collective."""
    nodes = _owned_nodes(mesh)
    nearest = np.argsort(np.linalg.norm(nodes - point, axis=2).min(axis=1))[:32]
    distance = np.inf
    for cell in nodes[nearest]:
        shifted = np.zeros((len(cell), 3))
        shifted[:, : len(point)] = cell - point
        scale = abs(shifted).max()
        gap = geometry.compute_distance_gjk(shifted / scale, np.zeros((1, 3)))
        distance = min(distance, scale * float(np.linalg.norm(gap)))
    return float(reduce(mesh.comm, distance, MPI.MIN))


def cell_map(mesh: Mesh, nodes: NDArray, reference: NDArray) -> tuple[NDArray, NDArray]:
    """Map one reference point in each of some cells to the physical space.

    Args:
        nodes: The geometry nodes of the cells, (cells, nodes per cell, gdim).
        reference: The reference points, (cells, tdim).

    Returns:
        The physical points (cells, gdim) and the Jacobians there (cells, gdim, tdim).
    """
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    table = element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
    mapped = table.transpose(1, 0, 2) @ nodes
    return mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)


def left_inverse(jacobian: NDArray) -> NDArray:
    """Invert Jacobians of shape (cells, gdim, tdim), in the least-squares sense on a manifold."""
    try:
        if jacobian.shape[1] == jacobian.shape[2]:
            return np.linalg.inv(jacobian)
        transposed = jacobian.transpose(0, 2, 1)
        return np.linalg.solve(transposed @ jacobian, transposed)
    except np.linalg.LinAlgError:  # a cell's map may fold just outside it
        return np.linalg.pinv(jacobian)


def _owned_nodes(mesh: Mesh) -> NDArray:
    """The geometry nodes of this rank's own cells, of shape (cells, nodes per cell, gdim)."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[:, : mesh.geometry.dim].take(geometry_dofmap(mesh)[:owned], axis=0)


def _candidates(mesh: Mesh, nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Pair each point with the cells whose padded bounding boxes hold it.

    Returns:
        The points' indices and the cells, each of shape (pairs,).
    """
    if not len(points) or not len(nodes):
        return np.empty(0, int), np.empty(0, int)
    low, high = _boxes(nodes)
    is_curved = nodes.shape[1] > len(basix.geometry(mesh.basix_cell()))
    size = (high - low).max(axis=0)
    padding = (0.25 if is_curved else 2 * _TOLERANCE) * size + _rounding(low, high)
    low, high = (low - padding).T, (high + padding).T
    near = np.flatnonzero(((high >= points.min(axis=0)) & (low <= points.max(axis=0))).all(axis=1))
    centres = (low[near] + high[near]) / 2
    radii = (high[near] - low[near]).max(axis=1) / 2
    tree = KDTree(points)
    # Most cells hold no point. The search for only the nearest one rules them out much faster.
    reach = 1.01 * radii.max(initial=0)
    is_hit = tree.query(centres, p=np.inf, distance_upper_bound=reach)[0] <= 1.01 * radii
    hits = tree.query_ball_point(centres[is_hit], radii[is_hit], p=np.inf, return_sorted=False)
    cells = np.repeat(near[is_hit], [len(hit) for hit in hits])
    indices = np.fromiter(chain.from_iterable(hits), int, len(cells))
    boxed = ((points[indices] >= low[cells]) & (points[indices] <= high[cells])).all(axis=1)
    return indices[boxed], cells[boxed]


def _boxes(nodes: NDArray) -> tuple[NDArray, NDArray]:
    """The lowest and the highest coordinates of each cell's nodes, each of shape (gdim, cells)."""
    # With the cells along the last axis, NumPy reduces ten times as fast.
    by_node = np.ascontiguousarray(nodes.transpose(1, 2, 0))
    return by_node.min(axis=0), by_node.max(axis=0)


def _rounding(low: NDArray, high: NDArray) -> NDArray:
    """The rounding error of the coordinates in each of some boxes, of shape (cells,)."""
    return 8 * EPSILON * np.maximum(high, -low).max(axis=0)


def _pull_back(mesh: Mesh, nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Invert the map of a cell at a point by Newton's method, for many pairs at once.

    Args:
        nodes: The geometry nodes of each pair's cell, (pairs, nodes per cell, gdim).
        points: The point of each pair, (pairs, gdim).

    Returns:
        The reference points (pairs, tdim), and whether each cell holds its point (pairs,).
    """
    low, high = _boxes(nodes)
    reach = _TOLERANCE * (high - low).max(axis=0) + _rounding(low, high)
    nodes = nodes - points[:, None]
    corners = basix.geometry(mesh.basix_cell())
    is_simplex = len(corners) == corners.shape[1] + 1
    reference = np.tile(corners.mean(axis=0), (len(points), 1))
    active = np.arange(len(points))
    is_affine = is_simplex and nodes.shape[1] == len(corners)
    for _ in range(1 if is_affine else _MOST_STEPS):
        offset, jacobian = cell_map(mesh, nodes[active], reference[active])
        step = (left_inverse(jacobian) @ offset[..., None])[..., 0]
        moved = np.clip(reference[active] - step, -0.25, 1.25)
        unsettled = abs(moved - reference[active]).max(axis=1) > 1e-10
        reference[active] = moved
        active = active[unsettled]
        if not active.size:
            break
    reference = reference.clip(0, 1)
    if is_simplex:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
    distances = np.linalg.norm(cell_map(mesh, nodes, reference)[0], axis=1)
    return reference, distances <= reach
