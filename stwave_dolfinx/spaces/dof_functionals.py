"""Interpolation into some dofs, as a sparse matrix that acts on the values at fixed points."""

import math

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.compat import create_cell_permutations, geometry_dofmap
from stwave_dolfinx.spaces.cells import cell_map, left_inverse
from stwave_dolfinx.spaces.dofs import cell_dofs, members
from stwave_dolfinx.spaces.points import block_components, determinant_of, require_point_values


class DofFunctionals:
    """Gives some dofs the values that DOLFINx would interpolate. Only making one is collective.

    All geometry is worked out once, so each further field costs little more than its values.

    Args:
        cells: Cells of this rank that together have all the dofs.
        dofs: The dofs of the space, in rising order.

    Attributes:
        points: Where the values of a field are needed, (3, points).
    """

    def __init__(self, space: fem.FunctionSpace, cells: NDArray, dofs: NDArray) -> None:
        require_point_values("a wave", space.ufl_element())
        if space.element.needs_dof_transformations:
            create_cell_permutations(space.mesh)
        parts = members(space)
        components = np.cumsum([0, *(math.prod(part.value_shape) for part in parts)])
        points: list[NDArray] = []
        blocks = []
        for part, first in zip(parts, components, strict=False):
            numbers = cell_dofs(part, cells)
            own, places = np.unique(numbers, return_index=True)
            is_wanted = np.isin(own, dofs)
            holders, in_cell = np.divmod(places[is_wanted], numbers.shape[1])
            at, weights = _functionals(part, cells[holders], in_cell)
            component, point = np.divmod(weights.col, max(len(at), 1))
            rows = np.searchsorted(dofs, own[is_wanted])[weights.row]
            earlier = sum(len(others) for others in points)
            blocks.append((weights.data, rows, first + component, earlier + point))
            points.append(at)
        coordinates = np.vstack(points)
        self.points = np.pad(coordinates, ((0, 0), (0, 3 - coordinates.shape[1]))).T.copy()
        data, rows, component, point = map(np.concatenate, zip(*blocks, strict=True))
        shape = len(dofs), components[-1] * len(coordinates)
        self._matrix = sparse.csr_array((data, (rows, component * len(coordinates) + point)), shape)

    def __call__(self, values: NDArray) -> NDArray:
        """The dofs (dofs,) of the field that has these values (components, points)."""
        return self._matrix @ values.ravel()


def _functionals(
    part: fem.FunctionSpace, cells: NDArray, in_cell: NDArray
) -> tuple[NDArray, sparse.coo_array]:
    """The functionals of some dofs of a space that is not mixed.

    Args:
        cells, in_cell: For each dof, a cell that has it and its index in that cell, (dofs,).

    Returns:
        The points (points, gdim), and the weights (dofs, components * points) of the values there.
    """
    element = part.ufl_element()
    basix_element = element.basix_element
    node, slot = np.divmod(in_cell, element.block_size)
    on_reference = _reference_functionals(part, cells, node)
    count = len(basix_element.points)
    reference_component, index = np.divmod(on_reference.col, count)
    keys, point = np.unique(cells[on_reference.row] * np.int64(count) + index, return_inverse=True)
    holders, indices = np.divmod(keys, count)

    mesh = part.mesh
    if not keys.size:
        return np.empty((0, mesh.geometry.dim)), sparse.coo_array((0, 1))
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[holders], : mesh.geometry.dim]
    points, jacobian = cell_map(mesh, nodes, basix_element.points[indices])
    size = math.prod(part.value_shape)
    if element.sub_elements:
        feeds = block_components(element)
        factors = (feeds / feeds.sum(axis=1, keepdims=True))[slot[on_reference.row]]
    else:
        units = np.tile(np.eye(size), (len(points), 1, 1))
        arrays = units, jacobian, determinant_of(jacobian), left_inverse(jacobian)
        pulled = basix_element.pull_back(*map(np.ascontiguousarray, arrays))
        factors = pulled[point, :, reference_component]
    entry, component = np.nonzero(factors)
    data = on_reference.data[entry] * factors[entry, component]
    places = on_reference.row[entry], component * len(points) + point[entry]
    return points, sparse.coo_array((data, places), (len(cells), size * len(points)))


def _reference_functionals(
    part: fem.FunctionSpace, cells: NDArray, nodes: NDArray
) -> sparse.coo_array:
    """The rows of Basix's interpolation matrix for one node in each cell, as that cell is turned.

    Returns:
        An array (cells, reference components * reference points).
    """
    matrix = part.ufl_element().basix_element.interpolation_matrix
    turned, kind_of = [matrix], np.zeros(len(cells), int)
    element = part.sub(0).element if part.ufl_element().sub_elements else part.element
    if element.needs_dof_transformations and len(cells):
        permutations = part.mesh.topology.get_cell_permutation_info()[cells]
        kinds, kind_of = np.unique(permutations, return_inverse=True)
        transformations = np.tile(np.eye(len(matrix)), (len(kinds), 1, 1))
        element.T_apply(transformations.reshape(-1), kinds, len(matrix))
        # The basis is multiplied by T, and so the dofs by the inverse of its transpose.
        turned = [np.linalg.solve(T.T, matrix) for T in transformations]
    stacked = sparse.csr_array(sparse.vstack([sparse.csr_array(rows) for rows in turned]))
    return stacked[kind_of * len(matrix) + nodes].tocoo()
