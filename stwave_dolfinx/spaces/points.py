"""Evaluation at fixed points, as a sparse matrix."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, reduce, require_same
from stwave_dolfinx._core.compat import create_cell_permutations, geometry_dofmap
from stwave_dolfinx._core.memory_limits import require_room
from stwave_dolfinx.spaces import cells, dofs

# The central difference of order 8. It is exact up to that degree, but for a rounding of 1e-13.
_DIFFERENCES = (4 / 5, -1 / 5, 4 / 105, -1 / 280)
_STEP = 2.0**-8
_BATCH = 4096  # points at which the basis is evaluated at once
# About the bytes that are needed for each point, and for each basis function at a point.
_POINT_BYTES = 120
_ENTRY_BYTES = 70


def as_points(name: str, points: ArrayLike, mesh: Mesh) -> NDArray[np.float64]:
    """Return the user's points in the shape (points, 3), or raise.

    A flat list is one point, or several points in 1D.
    """
    array = arguments.real_array(name, points)
    dim = mesh.geometry.dim
    if array.ndim < 2:
        array = array.reshape(-1, 1 if dim == 1 else array.size or dim)
    if array.ndim != 2 or array.shape[1] not in (dim, 3):
        raise ValueError(
            f"{name} must have one row per point, with {dim} or 3 coordinates, not the shape "
            f"{array.shape}."
        )
    require_room(_POINT_BYTES * len(array), f"Finding {len(array):,} points", "Take fewer.")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))


def require_point_values(purpose: str, element: Any) -> None:
    """Raise if the element, or a member of it, has values only at its quadrature points."""
    if element.has_custom_quadrature and not element.sub_elements:
        raise ValueError(
            f"{purpose} needs values at any point, which a quadrature element does not have. Use "
            "a discontinuous Lagrange element in its place."
        )
    for member in element.sub_elements:
        require_point_values(purpose, member)


class PointEvaluator:
    """The values of a space's functions at points that all ranks pass alike. Collective.

    Args:
        name: What messages call one of the points.
        allow_outside: Whether a point outside the mesh gets the value zero, and not an error.
        order: How many times the gradient is taken. Each adds an axis to the values.
        mean: On a facet or vertex, whether to take the mean of all its cells, or just one of them.

    Attributes:
        matrix: Maps this rank's owned dofs to its part of the values. Its shape is
            (points * components, owned dofs).
        found: Whether each point lies in the mesh, (points,).
        shape: The shape of the values: (points, *value_shape), and gdim for each gradient.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        points: ArrayLike,
        *,
        name: str = "point",
        allow_outside: bool = False,
        order: int = 0,
        mean: bool = False,
    ) -> None:
        mesh = space.mesh
        dim = mesh.geometry.dim
        self.comm = mesh.comm
        require_point_values(f"a field at the {name.removeprefix('the ')}", space.ufl_element())
        with on_all_ranks(mesh.comm):
            padded = as_points("points", points, mesh)
            entries = len(padded) * space.element.space_dimension * dim**order / mesh.comm.size
            size = _POINT_BYTES * len(padded) + _ENTRY_BYTES * entries
            require_room(size, f"Evaluating at {len(padded):,} points", "Take fewer.")
        require_same(mesh.comm, "points", padded)
        if mean:
            location, counts = cells.locate_all(mesh, padded[:, :dim])
        else:
            location = cells.locate(mesh, padded[:, :dim])
            counts = np.ones(len(padded))
        extent = float(reduce(mesh.comm, abs(mesh.geometry.x).max(initial=0.0))) / mesh.comm.size
        off_plane = np.linalg.norm(padded[:, dim:], axis=1)
        self.found = location.found & (off_plane <= 1e-8 * extent)
        if not (allow_outside or self.found.all()):
            index = self.found.argmin()
            gap = math.hypot(cells.distance_to_mesh(mesh, padded[index, :dim]), off_plane[index])
            shown = ", ".join(f"{x:.9g}" for x in padded[index, : 3 if off_plane[index] else dim])
            where = f"the nearest cell is {gap:.3g} away" if gap else "it is beside a curved cell"
            raise ValueError(
                f"{name} {index} at ({shown}) is outside the mesh; {where}. The mesh of a curved "
                "surface is not exactly on it, so move such a point a little inwards."
            )

        self.shape = (len(padded), *space.value_shape, *[dim] * order)
        size = math.prod(self.shape[1:])
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        if space.element.needs_dof_transformations:
            create_cell_permutations(mesh)
        for first in range(0, len(location.cells), _BATCH):
            batch = slice(first, first + _BATCH)
            basis = _derivatives(space, location.cells[batch], location.reference[batch], order)
            basis /= counts[location.points[batch], None, None]
            point, dof, component = np.nonzero(basis)
            rows.append(size * location.points[batch][point] + component)
            columns.append(dofs.cell_dofs(space, location.cells[batch])[point, dof])
            values.append(basis[point, dof, component])
        column, row, value = dofs.send_to_owners(
            space, *map(np.concatenate, (columns, rows, values))
        )
        shape = size * len(padded), dofs.owned_size(space)
        self.matrix = sparse.csr_array((value, (row, column)), shape)
        # Few dofs matter, so `values` reads only those.
        self._read = np.unique(self.matrix.indices)
        self._compact = self.matrix[:, self._read]

    def values(self, owned: NDArray) -> NDArray:
        """Evaluate owned dofs (..., owned dofs), giving (..., *shape) on all ranks. Collective."""
        local = self._compact @ owned[..., self._read].T
        return reduce(self.comm, local.T).reshape(*owned.shape[:-1], *self.shape)


def _derivatives(
    space: fem.FunctionSpace, in_cells: NDArray, reference: NDArray, order: int
) -> NDArray:
    """The basis after `order` gradients, at one reference point in each cell.

    Central differences on the reference cell serve every kind of element and of map.

    Returns:
        An array of shape (points, dofs per cell, components * gdim**order).
    """
    if order == 0:
        return _basis(space, in_cells, reference)
    slopes = [
        sum(
            sign
            * weight
            / _STEP
            * _derivatives(space, in_cells, reference + sign * k * _STEP * unit, order - 1)
            for k, weight in enumerate(_DIFFERENCES, start=1)
            for sign in (1, -1)
        )
        for unit in np.eye(reference.shape[1])
    ]
    inverse = cells.left_inverse(_jacobian(space.mesh, _nodes(space.mesh, in_cells), reference))
    gradient = np.einsum("kpdc,pkx->pdcx", np.array(slopes), inverse)
    return gradient.reshape(*gradient.shape[:2], -1)


def _nodes(mesh: Mesh, in_cells: NDArray) -> NDArray:
    """The geometry nodes of some cells, of shape (cells, nodes per cell, gdim)."""
    return mesh.geometry.x[geometry_dofmap(mesh)[in_cells], : mesh.geometry.dim]


def _jacobian(mesh: Mesh, nodes: NDArray, reference: NDArray) -> NDArray:
    """The Jacobian at one reference point in each cell, of shape (cells, gdim, tdim)."""
    return np.ascontiguousarray(cells.cell_map(mesh, nodes - nodes[:, :1], reference)[1])


def determinant_of(jacobian: NDArray) -> NDArray:
    """The determinant of each Jacobian in (cells, gdim, tdim). On a manifold it has no sign."""
    if jacobian.shape[1] == jacobian.shape[2]:
        return np.linalg.det(jacobian)
    return np.sqrt(np.linalg.det(jacobian.transpose(0, 2, 1) @ jacobian))


def basis_on_cells(
    part: fem.FunctionSpace, nodes: NDArray, permutations: NDArray, reference: NDArray
) -> NDArray:
    """Evaluate the basis of a space that is not mixed, at one reference point in each cell.

    The cells are given by their data, so they may belong to any rank.

    Args:
        nodes: The geometry nodes of the cells, (points, nodes per cell, gdim).
        permutations: DOLFINx's permutation info of the cells, (points,).
        reference: The reference points, (points, tdim).

    Returns:
        An array of shape (points, dofs per cell, components).
    """
    element = part.ufl_element()
    if element.sub_elements:
        if dofs.is_real(part):
            scalar = np.ones((len(nodes), 1, 1))
        else:
            scalar = basis_on_cells(part.sub(0), nodes, permutations, reference)
        return np.kron(scalar, block_components(element))
    jacobian = _jacobian(part.mesh, nodes, reference)
    geometry = (
        jacobian,
        determinant_of(jacobian),
        np.ascontiguousarray(cells.left_inverse(jacobian)),
    )
    values = element.basix_element.tabulate(0, np.ascontiguousarray(reference))[0]
    basis = np.array(element.basix_element.push_forward(values, *geometry))
    if part.element.needs_dof_transformations:
        part.element.T_apply(basis.reshape(-1), permutations, basis.shape[2])
    return basis


def _basis(space: fem.FunctionSpace, in_cells: NDArray, reference: NDArray) -> NDArray:
    """Evaluate the basis of any space, at one reference point in each of some local cells.

    Returns:
        An array of shape (points, dofs per cell, components).
    """
    nodes = _nodes(space.mesh, in_cells)
    permutations = np.empty(0, np.uint32)
    if space.element.needs_dof_transformations:
        permutations = space.mesh.topology.get_cell_permutation_info()[in_cells]
    # Field by field, since DOLFINx crashes on a mixed element of which only some are transformed.
    fields = [
        basis_on_cells(member, nodes, permutations, reference) for member in dofs.members(space)
    ]
    ends = np.cumsum([(0, 0)] + [field.shape[1:] for field in fields], axis=0)
    basis = np.zeros((len(reference), *ends[-1]))
    for field, (start, end) in zip(fields, pairwise(ends), strict=True):
        basis[:, start[0] : end[0], start[1] : end[1]] = field
    return basis


def block_components(element: Any) -> NDArray:
    """Which components of the value each dof of a node sets, as a matrix (dofs, components)."""
    if not element.is_symmetric:
        return np.eye(element.block_size)
    # A symmetric tensor stores its lower triangle, row by row.
    size = math.isqrt(2 * element.block_size)
    feeds = np.zeros((element.block_size, size, size))
    rows, columns = np.tril_indices(size)
    feeds[np.arange(len(rows)), rows, columns] = feeds[np.arange(len(rows)), columns, rows] = 1
    return feeds.reshape(len(rows), -1)
