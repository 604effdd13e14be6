"""Pairing the boundary facets that a shift maps onto each other."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from scipy.spatial import KDTree

from stwave_dolfinx._core.compat import create_cell_permutations, geometry_dofmap
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.spaces.cells import cell_map
from stwave_dolfinx.spaces.constraints.equations import shown

# Points are the same if they are within this fraction of their facet's size.
_SAME = 1e-4
_REMEDY = "In Gmsh, copy the mesh of one side to the other with gmsh.model.mesh.setPeriodic."


class Facets(NamedTuple):
    """The boundary facets of all ranks, each with what is needed of its cell.

    Attributes:
        number: The number of the facet in its cell, (facets,).
        nodes: The geometry nodes of the cell, (facets, nodes per cell, gdim).
        permutation: DOLFINx's permutation info of the cell, (facets,).
        dofs: The global dofs on the facet, (facets, dofs per facet).
    """

    number: NDArray
    nodes: NDArray
    permutation: NDArray
    dofs: NDArray


class Pairs(NamedTuple):
    """Pairs of a source facet at x and its image at x + shift.

    Attributes:
        sources, images: Indices into `Facets`, each (pairs,).
        corners: For each corner of the image, the vertex of the source's cell that lands on it,
            (pairs, corners).
        places: The midpoint of each image, (pairs, gdim).
    """

    sources: NDArray
    images: NDArray
    corners: NDArray
    places: NDArray


def own_boundary(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """The cell of each boundary facet of this rank, and its number in that cell. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets = exterior_facet_indices(topology)
    cells_of = topology.connectivity(dim - 1, dim)
    cells = cells_of.array[cells_of.offsets[facets]]
    facets_of = topology.connectivity(dim, dim - 1).array.reshape(-1, len(facet_vertices(mesh)))
    return cells, (facets_of[cells] == facets[:, None]).argmax(axis=1)


def gathered(mesh: Mesh, cells: NDArray, numbers: NDArray, dofs: NDArray) -> Facets:
    """Gather the boundary facets on all ranks, since a facet's partner may be on any. Collective.

    Args:
        cells, numbers: This rank's facets, as `own_boundary` returns them.
        dofs: The global dofs on each of those facets, (facets, dofs per facet).
    """
    create_cell_permutations(mesh)
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells], : mesh.geometry.dim]
    local = numbers, nodes, mesh.topology.get_cell_permutation_info()[cells], dofs
    return Facets(*map(np.concatenate, zip(*mesh.comm.allgather(local), strict=True)))


def own_paired(mesh: Mesh, pairs: Pairs) -> NDArray:
    """The indices in the mesh of those facets of the pairs that this rank owns. Collective."""
    own = exterior_facet_indices(mesh.topology)
    first = mesh.comm.exscan(len(own)) or 0  # of this rank's facets among the gathered ones
    return own[np.isin(first + np.arange(len(own)), [pairs.sources, pairs.images])]


def facet_vertices(mesh: Mesh) -> NDArray:
    """The vertices of each facet of the reference cell, of shape (facets, corners)."""
    return np.array(basix.topology(mesh.basix_cell())[-2])


def paired(mesh: Mesh, facets: Facets, shift: NDArray) -> Pairs:
    """Pair the facets that the shift maps onto each other.

    Raises:
        ValueError: There is no pair, or two sides overlap but have different facets.
    """
    no_pair = (
        f"the shift {shown(shift)} of Periodic pairs no facets. It must lead from one side of the "
        "mesh to the opposite one, in the mesh's units"
    )
    if not len(facets.number):
        raise ValueError(f"{no_pair}, but the mesh has no boundary.")
    vertices = facet_vertices(mesh)[facets.number]
    corners = np.take_along_axis(facets.nodes, vertices[..., None], axis=1)
    reference = basix.geometry(mesh.basix_cell())
    middles, jacobians = cell_map(mesh, facets.nodes, reference[vertices].mean(axis=1))
    outward = basix.cell.facet_outward_normals(mesh.basix_cell())[facets.number]
    normals = np.einsum("fk,fkx->fx", outward, np.linalg.pinv(jacobians))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    extent = corners if vertices.shape[1] > 1 else facets.nodes
    sizes = np.linalg.norm(extent - middles[:, None], axis=2).max(axis=1)
    reach = _SAME * sizes + rounding_of(float(abs(middles).max()))

    # A facet fits the one nearest to its shifted midpoint if all corners meet too.
    gaps, images = KDTree(middles).query(middles + shift)
    corner_gaps = np.linalg.norm(corners[images, :, None] - (corners + shift)[:, None], axis=3)
    fits = np.maximum(gaps, corner_gaps.min(axis=2).max(axis=1)) <= reach
    fits &= (normals * normals[images]).sum(axis=1) < 0  # and not further along the same side

    # The sides differ if a facet without a partner lands on another one, and faces it.
    is_image = np.isin(np.arange(len(fits)), images[fits])
    unpaired, targets = np.flatnonzero(~fits), np.flatnonzero(~is_image)
    near = KDTree(middles[unpaired] + shift).query_ball_point(middles[targets], sizes[targets])
    for target, neighbours in zip(targets, near, strict=True):
        offsets = middles[unpaired[neighbours]] + shift - middles[target]
        is_on_it = abs(offsets @ normals[target]) < 0.1 * sizes[target]
        if (is_on_it & (normals[unpaired[neighbours]] @ normals[target] < -0.9)).any():
            raise ValueError(
                f"the sides of Periodic do not match near {shown(middles[target])}: the shift "
                f"{shown(shift)} maps no facet onto the one there. Check the shift. {_REMEDY}"
            )
    if not fits.any():
        raise ValueError(f"{no_pair}. The boundary spans {shown(np.ptp(corners, axis=(0, 1)))}.")
    landing = np.take_along_axis(vertices, corner_gaps.argmin(axis=2), axis=1)
    return Pairs(np.flatnonzero(fits), images[fits], landing[fits], middles[images[fits]])
