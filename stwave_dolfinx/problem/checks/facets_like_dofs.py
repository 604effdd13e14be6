"""The warning of indices that were passed as facets, but look like dofs or tags."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, compute_incident_entities, compute_midpoints, exterior_facet_indices
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.errors import warn

_IN_PLACE_OF_DOFS = {
    "Dirichlet": "pass them as dofs=",
    "Tied": "pass their facets, as from mesh.locate_entities",
}


def warn_of_false_facets(owner: str, space: fem.FunctionSpace, given: Any, facets: NDArray) -> None:
    """Look whether `facets`, made from the argument `given`, are dofs or tags. Collective."""
    topology, comm = space.mesh.topology, space.mesh.comm
    dim = topology.dim - 1
    exterior = exterior_facet_indices(topology)
    owned = facets[facets < topology.index_map(dim).size_local]
    boundary_dofs = fem.locate_dofs_topological(space, dim, exterior)
    counts = np.array(
        [
            len(facets),
            np.size(given),
            np.count_nonzero(~np.isin(owned, exterior)),
            isinstance(given, list | tuple) and any(type(index) is int for index in given),
            np.count_nonzero(~np.isin(facets, boundary_dofs)),
            len(boundary_dofs),
            len(np.unique(space.dofmap.list)),
        ]
    )
    count, entries, inside, typed, off_boundary, on_boundary, dofs = reduce(comm, counts).tolist()
    # Tags repeat, or are a few numbers typed by hand. Facets come in arrays, each once.
    is_short = typed == comm.size and count <= (8 if inside else 2 * bool(dim)) * comm.size
    if entries >= 4 * count or is_short:
        kind, remedy = "tags", "pass facet_tags.find(tag)"
    elif not inside or (count > 1 and _are_flat(space.mesh, facets)):
        return
    elif (
        (not off_boundary and (on_boundary / dofs) ** count < 0.3)
        or _are_scattered(space, owned)
        or _are_dofs_of_a_plane(space, facets)
    ):
        kind, remedy = "dofs", _IN_PLACE_OF_DOFS[owner]
    else:
        return
    warn(
        f"{owner} takes the indices of facets, but these look like {kind}: "
        f"{count} facets, of which {inside} lie inside the mesh. If they are {kind}, {remedy}."
    )


def _are_flat(mesh: Mesh, facets: NDArray) -> bool:
    """Whether they lie on one plane, or in 2D on one line. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    for pair in (dim - 1, 0), (0, dim):
        topology.create_connectivity(*pair)
    vertices = compute_incident_entities(topology, facets, dim - 1, 0)
    return dim > 1 and _lie_on_a_plane(mesh, compute_midpoints(mesh, 0, vertices), fewest=0)


def _are_scattered(space: fem.FunctionSpace, facets: NDArray) -> bool:
    """Whether most vertices of these owned facets belong to only one of them. Collective."""
    topology = space.mesh.topology
    if topology.dim == 1:
        return False
    topology.create_connectivity(topology.dim - 1, 0)
    links, counts = topology.connectivity(topology.dim - 1, 0), la.vector(topology.index_map(0))
    chosen = np.isin(np.arange(len(links.offsets) - 1), facets)
    np.add.at(counts.array, links.array[np.repeat(chosen, np.diff(links.offsets))], 1)
    counts.scatter_reverse(la.InsertMode.add)
    owned = counts.array[: topology.index_map(0).size_local]
    single, touched, count = reduce(
        space.mesh.comm, [(owned == 1).sum(), (owned > 0).sum(), len(facets)]
    )
    return bool(count >= 3 and single > 0.6 * touched)


def _are_dofs_of_a_plane(space: fem.FunctionSpace, indices: NDArray) -> bool:
    """Whether many indices, read as dofs, lie on one plane, or in 2D on one line. Collective."""
    mesh, dim = space.mesh, space.mesh.topology.dim
    try:
        points = space.tabulate_dof_coordinates()
    except RuntimeError:  # a subspace, or an element without points
        return False
    if dim == 1 or any_rank(mesh.comm, (indices >= len(points)).any()):
        return False
    return _lie_on_a_plane(mesh, points[indices], fewest=4 * dim + 1)


def _lie_on_a_plane(mesh: Mesh, points: NDArray, fewest: int) -> bool:
    """Whether all ranks have so many points, which span fewer dimensions than the mesh."""
    count, *total = reduce(mesh.comm, np.append(len(points), points.sum(axis=0)))
    offsets = points - np.array(total) / count
    spreads = np.linalg.eigvalsh(reduce(mesh.comm, offsets.T @ offsets))
    return bool(count >= fewest and spreads[-mesh.topology.dim] < 1e-12 * spreads[-1])
