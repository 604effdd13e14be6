"""The differences between DOLFINx 0.9 and later releases in building and reading meshes."""

import inspect

from mpi4py import MPI

import ufl
from dolfinx import graph, io, mesh
from numpy.typing import NDArray

_BRANCHING = "max_facet_to_cell_links" in inspect.signature(mesh.create_mesh).parameters

XDMF_CHOOSES_ATTRIBUTES = (
    "attribute_name" in inspect.signature(io.XDMFFile.read_meshtags).parameters
)


def create_ghosted_mesh(comm: MPI.Comm, cells: NDArray, x: NDArray, domain: ufl.Mesh) -> mesh.Mesh:
    """A mesh with the ghost cells that `dS` needs, and any number of cells at a facet."""
    links = {"max_facet_to_cell_links": None} if _BRANCHING else {}
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, *links.values())
    return mesh.create_mesh(comm, cells=cells, x=x, e=domain, partitioner=partitioner, **links)


def distribute_tags(domain: mesh.Mesh, dim: int, nodes: NDArray, values: NDArray) -> mesh.MeshTags:
    """Tags on the entities with these input nodes, whichever rank holds them. Collective."""
    vertices, values = io.distribute_entity_data(domain, dim, nodes, values)
    return mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(vertices), values)


def read_xdmf_tags(
    file: io.XDMFFile, domain: mesh.Mesh, grid: str, attribute: str | None
) -> mesh.MeshTags:
    """The tags in an attribute of a grid. DOLFINx 0.9 always takes the grid's first. Collective."""
    choice = {"attribute_name": attribute} if XDMF_CHOOSES_ATTRIBUTES else {}
    return file.read_meshtags(domain, grid, **choice)
