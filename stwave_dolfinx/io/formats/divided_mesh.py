"""A mesh whose cells are divided at the dofs of a Lagrange element, and functions copied to it."""

from itertools import permutations, product

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.compat_topology import mesh_of_subcells
from stwave_dolfinx.io.formats.fields import lagrange_space

# Each reference cell is a product of simplices of these dimensions.
_FACTORS = {
    basix.CellType.interval: (1,),
    basix.CellType.triangle: (2,),
    basix.CellType.tetrahedron: (3,),
    basix.CellType.quadrilateral: (1, 1),
    basix.CellType.prism: (2, 1),
    basix.CellType.hexahedron: (1, 1, 1),
}
VARIANT = basix.LagrangeVariant.gll_warped  # that of DOLFINx's own Lagrange spaces


class DividedMesh:
    """Divides each cell of a mesh into straight cells of its type, and copies functions to those.

    Making one is collective. Each rank holds only the subcells of its own cells and ghosts.

    Args:
        parent: The mesh to divide.
        degree: Into how many pieces each edge is divided.
        sources: Lagrange functions on `parent`. Each has the degree 0, or else `degree`,
            `VARIANT` and the given continuity.
        continuous: Whether neighbouring cells of `parent` share their nodes.

    Attributes:
        mesh: The divided mesh, as of the last `move`.
        functions: A copy of each source as of the last `update`, of degree 0 or 1 on `mesh`.
    """

    def __init__(
        self, parent: Mesh, degree: int, sources: list[fem.Function], *, continuous: bool
    ) -> None:
        self._nodes = lagrange_space(parent, degree, VARIANT, continuous=continuous)
        self._pattern = subcells(parent.basix_cell(), degree)
        self.mesh = mesh_of_subcells(
            parent,
            self._nodes.dofmap.index_map,
            self._nodes.tabulate_dof_coordinates(),
            self._nodes.dofmap.list[:, self._pattern],
        )
        self._sources = sources
        copies = [self._copy_of(source) for source in sources]
        self.functions = [function for function, _ in copies]
        self._origins = [origins for _, origins in copies]

    def move(self) -> None:
        """Move the nodes to where the parent mesh now has them."""
        self.mesh.geometry.x[:] = self._nodes.tabulate_dof_coordinates()

    def update(self) -> None:
        """Copy the current values of the sources, whose ghosts must be up to date."""
        for source, copy, origins in zip(self._sources, self.functions, self._origins, strict=True):
            components = source.function_space.dofmap.index_map_bs
            copy.x.array[:] = source.x.array.reshape(-1, components)[origins].ravel()

    def _copy_of(self, source: fem.Function) -> tuple[fem.Function, NDArray[np.int32]]:
        """Make a function for a source's copy, and find the source's node for each of its nodes."""
        dofs = source.function_space.dofmap.list
        is_cellwise = dofs.shape[1] == 1
        space = lagrange_space(
            self.mesh,
            0 if is_cellwise else 1,
            VARIANT,
            continuous=not is_cellwise,
            shape=source.ufl_shape,
        )
        pattern = np.zeros((len(self._pattern), 1), int) if is_cellwise else self._pattern
        index_map = space.dofmap.index_map
        origins = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
        origins[space.dofmap.list.ravel()] = dofs[:, pattern].ravel()
        return fem.Function(space, name=source.name, dtype=source.dtype), origins


def subcells(cell: basix.CellType, degree: int) -> NDArray[np.int64]:
    """Divide a reference cell at the dofs of a Lagrange element, keeping its orientation.

    Returns:
        The dof at each vertex of each subcell, of shape (degree ** tdim, vertices).
    """
    # All variants number their dofs alike, and the equally spaced ones lie on an integer lattice.
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    lattice = np.rint(degree * element.points).astype(int).tolist()
    dof_at = {tuple(point): dof for dof, point in enumerate(lattice)}
    pieces: list[list[tuple[int, ...]]] = [[()]]
    for dim in _FACTORS[cell]:
        # Basix numbers the vertices of a product with its first factor running fastest.
        pieces = [
            [first + last for last in simplex for first in piece]
            for simplex in _simplices(dim, degree)
            for piece in pieces
        ]
    return np.array([[dof_at[vertex] for vertex in piece] for piece in pieces])


def _simplices(dim: int, degree: int) -> list[list[tuple[int, ...]]]:
    """Divide the simplex with legs of length `degree` at its integer points (Freudenthal's rule).

    In the coordinates y[i] = x[i] + x[i + 1] + ..., each piece is a path along the edges of a unit
    cube, with one step in each direction.

    Returns:
        The vertices of each piece, in an order that gives it a positive volume.
    """
    pieces = []
    for steps in permutations(np.eye(dim, dtype=int)):
        path = np.cumsum([np.zeros(dim, int), *steps], axis=0)
        if np.linalg.det(steps) < 0:
            path[[0, 1]] = path[[1, 0]]
        for corner in product(range(degree), repeat=dim):
            vertices = -np.diff(path + corner, axis=1, append=0)
            if (vertices >= 0).all():
                pieces.append([tuple(vertex) for vertex in vertices.tolist()])
    return pieces
