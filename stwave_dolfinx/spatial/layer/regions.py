"""The cells and facets inside the box and in the layer, and integrals over some of them."""

from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.problem.checks.submeshes import connect_facets, entities_of, facets_of
from stwave_dolfinx.problem.compiling.quadrature import with_own_quadrature
from stwave_dolfinx.spaces.blocks import block_of
from stwave_dolfinx.spaces.cells import cell_map, left_inverse
from stwave_dolfinx.spatial.layer.profile import Cells, Side

# A facet whose unit normal has less than this along the stretched axes runs straight outwards.
_PARALLEL = 1e-6


class Regions:
    """The parts of one mesh inside the box and in the layer. All methods are collective.

    Args:
        is_whole: Whether the mesh is the whole domain. If not, a part of its boundary may be an
            interface to another mesh, also inside the layer.

    Attributes:
        outer_facets: The boundary facets that face the way in which their cell is stretched.
    """

    def __init__(
        self, mesh: meshes.Mesh, profile: Cells, sides: list[Side], is_whole: bool
    ) -> None:
        self._mesh = mesh
        self.profile = profile
        dim = mesh.topology.dim
        connect_facets(mesh)
        self._dims = {"cell": dim, "exterior_facet": dim - 1, "interior_facet": dim - 1}
        self._dims |= {"vertex": 0, "ridge": dim - 2}
        stretched = self._cells_of(dim - 1, lambda cells: profile.sigmas[cells] > 0)
        points, normals = self._planes()
        # The length of each facet's unit normal along the axes on which its cells are stretched.
        across = np.linalg.norm(normals * stretched, axis=1)
        boundary = meshes.exterior_facet_indices(mesh.topology)
        is_at_end = np.full(len(across), is_whole)
        for side in sides:
            depths = side.sign * (points[:, side.axis] - side.bound) / side.thickness
            faces_it = abs(normals[:, side.axis]) > 1 - _PARALLEL
            is_at_end |= faces_it & (depths > 1 - _PARALLEL)
            if is_whole:
                self._require_joined(side, faces_it & (abs(depths) < _PARALLEL))
        self.outer_facets = boundary[((across**2 > 0.5) & is_at_end)[boundary]]
        self._runs_outwards = self._holds_stretched_axes()
        self._is_parallel = across < _PARALLEL
        self._is_outer = np.zeros(len(across), bool)
        self._is_outer[self.outer_facets] = True

    def inside(self, integral: ufl.Integral) -> ufl.Form | None:
        """The part of an integral inside the box, or None if there is none."""
        return self._over(integral, ~self._touching(integral, ~self.profile.is_inside))

    def in_cells(self, integral: ufl.Integral, cells: NDArray) -> ufl.Form | None:
        """The part of an integral that touches the cells of a mask, and can be stretched."""
        chosen = self._touching(integral, cells)
        return self._over(integral, chosen & self._can_stretch(integral))

    def unstretched(self, integral: ufl.Integral) -> ufl.Form | None:
        """The part of an integral that lies in the layer, but cannot be stretched."""
        chosen = self._touching(integral, ~self.profile.is_inside) & ~self._can_stretch(integral)
        if integral.integral_type() == "exterior_facet":
            chosen &= ~self._is_outer
        return self._over(integral, chosen)

    def _require_joined(self, side: Side, is_on_side: NDArray) -> None:
        """Raise if all facets between the box and the layer on one side are boundary facets."""
        topology = self._mesh.topology
        is_stretched = self.profile.sigmas > 0
        is_behind = is_stretched[:, side.axis] & (is_stretched.sum(axis=1) == 1)
        is_owned = np.arange(len(is_behind)) < topology.index_map(topology.dim).size_local
        facets = is_on_side & self._cells_of(topology.dim - 1, lambda cells: is_behind[cells])
        is_own_behind = is_behind & is_owned
        owned = is_on_side & self._cells_of(topology.dim - 1, lambda cells: is_own_behind[cells])
        exterior = facets[meshes.exterior_facet_indices(topology)]
        count, on_boundary = reduce(self._mesh.comm, [owned.sum(), exterior.sum()])
        if 0 < count == on_boundary:
            raise ValueError(
                f"the layer of pml is not joined to the box at {'xyz'[side.axis]} = "
                f"{side.bound:.9g}, so all waves would return from there. The cells on both sides "
                "must share their nodes. In Gmsh, use fragment or Coherence."
            )

    def _can_stretch(self, integral: ufl.Integral) -> NDArray | np.bool_:
        """For each entity of the integral's kind, whether the stretched axes lie within it."""
        kind = integral.integral_type()
        if kind == "cell":
            return self._runs_outwards
        if kind.endswith("facet"):
            return self._is_parallel & self._touching(integral, self._runs_outwards)
        return np.False_

    def _holds_stretched_axes(self) -> NDArray:
        """For each cell, whether the axes on which it is stretched lie within it.

        That can fail only for a cell of a surface or a curve, such as a membrane's.
        """
        mesh = self._mesh
        sigmas = self.profile.sigmas
        if mesh.topology.dim == mesh.geometry.dim:
            return np.ones(len(sigmas), bool)
        nodes = mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim]
        middle = basix.geometry(mesh.basix_cell()).mean(axis=0)
        jacobians = cell_map(mesh, nodes, np.tile(middle, (len(nodes), 1)))[1]
        within = np.einsum("cxk,ckx->cx", jacobians, left_inverse(jacobians))
        return ((within > 1 - _PARALLEL**2) | (sigmas == 0)).all(axis=1)

    def _touching(self, integral: ufl.Integral, cells: NDArray) -> NDArray:
        """For each entity of the integral's kind, whether one of its cells is in the mask."""
        return self._cells_of(self._dims[integral.integral_type()], lambda indices: cells[indices])

    def _cells_of(self, dim: int, test: Callable[[NDArray], NDArray]) -> NDArray:
        """For each entity of a dimension, whether one of its cells passes a test.

        Args:
            test: Maps an array of cells to a boolean array whose first axis has those cells.
        """
        topology = self._mesh.topology
        topology.create_connectivity(dim, topology.dim)
        links = topology.connectivity(dim, topology.dim)
        return np.logical_or.reduceat(test(links.array), links.offsets[:-1])

    def _planes(self) -> tuple[NDArray, NDArray]:
        """A point (facets, 3) and the unit normal (facets, gdim) of each facet."""
        topology = self._mesh.topology
        dim = topology.dim
        for pair in ((dim - 1, 0), (dim, 0)):
            topology.create_connectivity(*pair)
        links = topology.connectivity(dim - 1, 0)
        corners = topology.connectivity(dim, 0).array
        count = len(basix.geometry(self._mesh.basix_cell()))
        x = np.zeros((corners.max(initial=0) + 1, 3))  # the coordinates of each vertex
        x[corners] = self._mesh.geometry.x[geometry_dofmap(self._mesh)[:, :count].ravel()]
        first, *others = (x[links.array[links.offsets[:-1] + k]] for k in range(dim))
        # The way from the middle of a cell to its facet, less its part along the facet.
        cells = topology.connectivity(dim - 1, dim)
        middles = x[corners.reshape(-1, count)[cells.array[cells.offsets[:-1]]]].mean(axis=1)
        normals = first - middles
        if others and len(first):
            tangents = np.linalg.qr(np.stack([point - first for point in others], axis=2))[0]
            normals -= np.einsum("fxk,fyk,fy->fx", tangents, tangents, normals)
        normals = normals[:, : self._mesh.geometry.dim]
        return first, normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _over(self, integral: ufl.Integral, chosen: NDArray) -> ufl.Form | None:
        """Restrict an integral to a mask of entities. Returns None if no rank has any left."""
        kind, label = integral.integral_type(), integral.subdomain_id()
        entities = np.flatnonzero(chosen).astype(np.int32)
        if label != "everywhere" and not isinstance(integral.subdomain_data(), meshes.MeshTags):
            rows = entities_of(integral)
            rows = rows[chosen[rows[:, 0] if kind == "cell" else facets_of(self._mesh, rows)]]
            part = integral.reconstruct(subdomain_id=1, subdomain_data=[(1, rows.ravel())])
            return ufl.Form([part]) if any_rank(self._mesh.comm, rows.size) else None
        if label != "everywhere":
            tags = integral.subdomain_data()
            entities = np.intersect1d(entities, tags.indices[np.isin(tags.values, label)])
        if kind.endswith("facet"):
            is_exterior = np.isin(entities, meshes.exterior_facet_indices(self._mesh.topology))
            entities = entities[is_exterior == (kind == "exterior_facet")]
        if not any_rank(self._mesh.comm, entities.size):
            return None
        tags = meshes.meshtags(self._mesh, self._dims[kind], entities, np.ones_like(entities))
        return ufl.Form([integral.reconstruct(subdomain_id=1, subdomain_data=tags)])


def integrals_of(form: ufl.Form) -> list[ufl.Integral]:
    """Merge a form into one integral for each measure and block, keeping its quadrature."""
    groups: dict[tuple, ufl.Integral] = {}
    for part in with_own_quadrature(form).integrals():
        measure = part.integral_type(), part.subdomain_id(), repr(sorted(part.metadata().items()))
        key = *measure, part.ufl_domain(), block_of(part)
        groups[key] = (
            part.reconstruct(groups[key].integrand() + part.integrand()) if key in groups else part
        )
    return list(groups.values())
