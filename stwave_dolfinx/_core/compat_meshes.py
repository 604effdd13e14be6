"""The differences between DOLFINx 0.9 and later releases in building and reading meshes."""

import inspect
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import graph, io, mesh
from numpy.typing import NDArray

# No limit on the cells at one facet. None means the same, but DOLFINx 0.10 may refuse it.
_MANY_CELLS = 2**30


def create_ghosted_mesh(comm: MPI.Comm, cells: NDArray, x: NDArray, domain: ufl.Mesh) -> mesh.Mesh:
    """Create a mesh with the ghost cells that `dS` needs, and any number of cells at a facet.

    Args:
        cells: The global nodes of the cells that this rank has read, (cells, nodes per cell).
        x: The coordinates of the nodes that this rank has read, (nodes, gdim).
    """
    accepted = inspect.signature(mesh.create_mesh).parameters
    options: dict[str, Any] = {}
    if "max_facet_to_cell_links" in accepted:  # from 0.10 on
        options["max_facet_to_cell_links"] = _MANY_CELLS
    if "ghost_mode" in accepted:  # after 0.11
        options |= {"ghost_mode": mesh.GhostMode.shared_facet, "partitioner": graph.partitioner()}
    else:
        options["partitioner"] = mesh.create_cell_partitioner(
            mesh.GhostMode.shared_facet, *options.values()
        )
    return mesh.create_mesh(comm, cells=cells, x=x, e=domain, **options)


def distribute_tags(domain: mesh.Mesh, dim: int, nodes: NDArray, values: NDArray) -> mesh.MeshTags:
    """Create tags on entities that any rank may hold. Collective.

    Args:
        nodes: The nodes of each entity as the input numbered them, (entities, nodes per entity).
        values: The tag of each entity, (entities,).
    """
    vertices, values = io.distribute_entity_data(domain, dim, nodes, values)
    return mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(vertices), values)
