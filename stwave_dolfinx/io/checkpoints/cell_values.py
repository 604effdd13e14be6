"""A function's coefficients cell by cell, in a form that does not depend on the partition.

DOLFINx orients the dofs on edges and faces by global vertex numbers, which depend on the partition.
The coefficients of the reference element's own basis depend only on the order of a cell's vertices.
"""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.compat import create_cell_permutations, geometry_dofmap
from stwave_dolfinx.spaces.dofs import cell_dofs, is_real, scalar_subspaces


def _columns_of_parts(space: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, slice]]:
    """Yield each scalar subspace, with its columns in a row of `cell_values`."""
    start = 0
    for part in scalar_subspaces(space):
        stop = start + part.element.space_dimension
        yield part, slice(start, stop)
        start = stop


def _transform(part: fem.FunctionSpace, values: NDArray, *, inverse: bool) -> NDArray:
    """Turn coefficients `(cells, dofs)` of each cell's basis into reference ones, or the reverse.

    The basis on a cell is T times the reference basis, so coefficients change by Tᵀ.
    """
    flat = values.flatten()
    if part.element.needs_dof_transformations:
        create_cell_permutations(part.mesh)
        if len(values):  # DOLFINx divides by the number of cells
            apply = part.element.Tt_inv_apply if inverse else part.element.Tt_apply
            apply(flat, part.mesh.topology.get_cell_permutation_info(), 1)
    return flat.reshape(values.shape)


def cell_nodes(mesh: Mesh) -> NDArray[np.float64]:
    """The coordinates `(cells, nodes, gdim)` of each cell's nodes, with its vertices first."""
    return mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim].astype(np.float64)


def cell_values(function: fem.Function) -> NDArray:
    """The reference coefficients `(cells, dofs of a cell)`, with ghost cells last. Collective."""
    function.x.scatter_forward()
    return np.hstack(
        [
            _transform(part, function.x.array[cell_dofs(part)], inverse=False)
            for part in scalar_subspaces(function.function_space)
        ]
    )


def set_cell_values(function: fem.Function, values: NDArray, cells: Any = slice(None)) -> None:
    """Set a function's dofs on some cells from reference coefficients, as `cell_values` has them.

    `values` has a row for every cell, chosen or not. The caller must update the ghost dofs.
    """
    values = values.astype(function.x.array.dtype, copy=False)
    for part, columns in _columns_of_parts(function.function_space):
        own = _transform(part, values[:, columns], inverse=True)
        function.x.array[cell_dofs(part, cells)] = own[cells]


def renumber(space: fem.FunctionSpace, records: NDArray, rows: NDArray, vertices: NDArray) -> None:
    """Rewrite some of a checkpoint's records, so that vertex `vertices[i]` becomes vertex `i`."""
    mesh = space.mesh
    manifold = mesh.geometry.dim > mesh.topology.dim
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    records["x"][rows] = _renumbering(geometry, vertices, manifold) @ records["x"][rows]
    for part, columns in _columns_of_parts(space):
        if not is_real(part):
            matrix = _renumbering(part.element.basix_element, vertices, manifold)
            records["values"][rows, :, columns] = records["values"][rows, :, columns] @ matrix.T


def _renumbering(
    element: basix.finite_element.FiniteElement, vertices: NDArray, manifold: bool
) -> NDArray:
    """The matrix that takes a cell's coefficients from the old order of its vertices to the new.

    It interpolates the old basis, pulled back by the map from new to old reference coordinates.
    """
    corners = basix.geometry(element.cell_type)
    affine = np.linalg.lstsq(np.insert(corners, 0, 1, axis=1), corners[vertices], rcond=None)[0]
    affine = affine.round().astype(element.points.dtype)
    origin = affine[0]
    J = affine[1:].T.copy()
    # On a manifold, DOLFINx's Piola maps use a determinant without sign.
    detJ = np.abs(np.linalg.det(J[None])) if manifold else np.linalg.det(J[None])
    basis = element.tabulate(0, origin + element.points @ J.T)[0]
    pulled = element.pull_back(
        basis.reshape(1, -1, basis.shape[2]), J[None], detJ, np.linalg.inv(J[None])
    )
    by_component = pulled.reshape(basis.shape).transpose(2, 0, 1)
    return element.interpolation_matrix @ by_component.reshape(-1, element.dim)
