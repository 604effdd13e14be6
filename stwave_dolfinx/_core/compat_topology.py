"""A mesh made from cells and nodes that are already spread over the ranks, on any DOLFINx."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS, unwrapped

_IS_BEFORE_0_10 = not TAKES_BLOCKED_FORMS
_TAG = 1202  # of the messages with which an index map finds its neighbours


def mesh_of_subcells(parent: Mesh, nodes: IndexMap, x: NDArray, subcells: NDArray) -> Mesh:
    """Create a mesh of degree 1 whose cells stay on the ranks of their parents. Collective.

    Cells and nodes keep their order. `create_mesh` would partition and sort them again, which
    a mesh that is only written does not need. The mesh knows no edges or facets.

    Args:
        parent: The mesh whose cells are divided.
        nodes: How the new nodes are spread over the ranks.
        x: The coordinates of this rank's nodes with its ghosts, (nodes, 3).
        subcells: The local node numbers of the subcells of each of this rank's cells with its
            ghosts, (parent cells, subcells per cell, vertices per subcell).
    """
    comm = parent.comm
    tdim = parent.topology.dim
    gdim = parent.geometry.dim
    cell_type = parent.topology.cell_type
    count = subcells.shape[1]
    cells = np.ascontiguousarray(subcells.reshape(-1, subcells.shape[2]), dtype=np.int32)

    parents = parent.topology.index_map(tdim)
    ghosts = (count * parents.ghosts[:, None] + np.arange(count)).ravel()
    arguments = comm, count * parents.size_local, ghosts, np.repeat(parents.owners, count)
    links = cpp.graph.AdjacencyList_int32(cells)
    if _IS_BEFORE_0_10:
        topology = cpp.mesh.Topology(comm, cell_type)
        topology.set_index_map(0, nodes)
        topology.set_index_map(tdim, cpp.common.IndexMap(*arguments))
        topology.set_connectivity(links, tdim, 0)
        themselves = cpp.graph.AdjacencyList_int32(np.arange(len(x), dtype=np.int32))
        topology.set_connectivity(themselves, 0, 0)
    else:
        cell_map = cpp.common.IndexMap(*arguments, _TAG)
        topology = cpp.mesh.Topology(cell_type, unwrapped(nodes), cell_map, links, None)

    geometry = getattr(cpp.mesh, f"Geometry_{x.dtype}")(
        unwrapped(nodes),
        cells,
        unwrapped(fem.coordinate_element(cell_type, 1, dtype=x.dtype)),
        np.ascontiguousarray(x[:, :gdim]),
        nodes.local_to_global(np.arange(len(x), dtype=np.int32)),
    )
    element = basix.ufl.element("Lagrange", parent.basix_cell(), 1, shape=(gdim,), dtype=x.dtype)
    return Mesh(getattr(cpp.mesh, f"Mesh_{x.dtype}")(comm, topology, geometry), ufl.Mesh(element))
