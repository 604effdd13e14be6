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
from stwave_dolfinx.spaces import cells, dofs

# The central difference of order 8. It is exact up to that degree, but for a rounding of 1e-13.
_STEP, _DIFFERENCES = 2.0**-8, (4 / 5, -1 / 5, 4 / 105, -1 / 280)


def as_points(name: str, points: ArrayLike, mesh: Mesh) -> NDArray[np.float64]:
    """`points` as rows of three coordinates. A flat list is one point, or several in 1D."""
    array, dim = arguments.real_array(name, points), mesh.geometry.dim
    if array.ndim < 2:
        array = array.reshape(-1, 1 if dim == 1 else array.size or dim)
    if array.ndim != 2 or array.shape[1] not in (dim, 3):
        raise ValueError(
            f"{name} must have one row per point, with {dim} or 3 coordinates, not the shape "
            f"{array.shape}."
        )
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
        order: How many times the gradient is taken. Each adds an axis to the values.
        mean: On a facet or vertex, whether to take the mean of all its cells, or just one of them.

    Attributes:
        matrix: From this rank's owned dofs to its contribution to each component at each point.
        found: Which points lie in the mesh.
        shape: That of the values, (points, *value_shape).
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
        mesh, dim = space.mesh, space.mesh.geometry.dim
        self.comm = mesh.comm
        require_point_values(f"a field at the {name.removeprefix('the ')}", space.ufl_element())
        with on_all_ranks(mesh.comm):
            padded = as_points("points", points, mesh)
        require_same(mesh.comm, "points", padded)
        if mean:
            location, counts = cells.locate_all(mesh, padded[:, :dim])
        else:
            location, counts = cells.locate(mesh, padded[:, :dim]), np.ones(len(padded))
        extent = float(reduce(mesh.comm, abs(mesh.geometry.x).max(initial=0.0))) / mesh.comm.size
        off_plane = np.linalg.norm(padded[:, dim:], axis=1)
        self.found = location.found & (off_plane <= 1e-8 * extent)
        if not (allow_outside or self.found.all()):
            index = self.found.argmin()
            gap = math.hypot(cells.distance_to_mesh(mesh, padded[index, :dim]), off_plane[index])
            shown = ", ".join(f"{x:.9g}" for x in padded[index, : 3 if off_plane[index] else dim])
            where = f"the nearest cell is {gap:.3g} away" if gap else "it is beside a curved cell"
            raise ValueError(f"{name} {index} at ({shown}) is outside the mesh; {where}.")

        self.shape = (len(padded), *space.value_shape, *[dim] * order)
        size = math.prod(self.shape[1:])
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        if space.element.needs_dof_transformations:
            create_cell_permutations(mesh)
        for first in range(0, len(location.cells), 4096):
            batch = slice(first, first + 4096)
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
        self._read = np.unique(self.matrix.indices)
        self._compact = self.matrix[:, self._read]

    def values(self, owned: NDArray) -> NDArray:
        """The values, on all ranks, of one array of owned dofs or of a stack of them."""
        local = self._compact @ owned[..., self._read].T
        return reduce(self.comm, local.T).reshape(*owned.shape[:-1], *self.shape)


def _derivatives(
    space: fem.FunctionSpace, in_cells: NDArray, reference: NDArray, order: int
) -> NDArray:
    """The same as `_basis` for a repeated gradient, whose axes follow the components.

    Central differences on the reference cell serve every kind of element and of map.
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
    return mesh.geometry.x[geometry_dofmap(mesh)[in_cells], : mesh.geometry.dim]


def _jacobian(mesh: Mesh, nodes: NDArray, reference: NDArray) -> NDArray:
    return np.ascontiguousarray(cells.cell_map(mesh, nodes - nodes[:, :1], reference)[1])


def determinant_of(jacobian: NDArray) -> NDArray:
    """On a manifold it has no sign."""
    if jacobian.shape[1] == jacobian.shape[2]:
        return np.linalg.det(jacobian)
    return np.sqrt(np.linalg.det(jacobian.transpose(0, 2, 1) @ jacobian))


def basis_on_cells(
    part: fem.FunctionSpace, nodes: NDArray, permutations: NDArray, reference: NDArray
) -> NDArray:
    """Of a space that is not mixed, on cells of any rank. The axes are point, dof and component."""
    element = part.ufl_element()
    if element.sub_elements:
        is_one = dofs.is_real(part)
        scalar = (
            np.ones((len(nodes), 1, 1))
            if is_one
            else basis_on_cells(part.sub(0), nodes, permutations, reference)
        )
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
    """`basis_on_cells` for this rank's cells, and any space."""
    nodes, permutations = _nodes(space.mesh, in_cells), np.empty(0, np.uint32)
    if space.element.needs_dof_transformations:
        permutations = space.mesh.topology.get_cell_permutation_info()[in_cells]
    # Field by field, since DOLFINx crashes on a mixed element of which only some are transformed.
    fields = [
        basis_on_cells(member, nodes, permutations, reference) for member in dofs.members(space)
    ]
    ends = np.cumsum([(0, 0)] + [field.shape[1:] for field in fields], axis=0)
    basis = np.zeros((len(reference), *ends[-1]))
    for field, ((i, j), (k, m)) in zip(fields, pairwise(ends), strict=True):
        basis[:, i:k, j:m] = field
    return basis


def block_components(element: Any) -> NDArray:
    """The components that each dof of a block feeds."""
    if not element.is_symmetric:
        return np.eye(element.block_size)
    # A symmetric tensor stores its lower triangle, row by row.
    size = math.isqrt(2 * element.block_size)
    feeds = np.zeros((element.block_size, size, size))
    rows, columns = np.tril_indices(size)
    feeds[np.arange(len(rows)), rows, columns] = feeds[np.arange(len(rows)), columns, rows] = 1
    return feeds.reshape(len(rows), -1)
