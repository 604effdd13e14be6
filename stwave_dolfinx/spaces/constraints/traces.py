"""The dofs on a facet in terms of those on the facet that a shift maps onto it."""

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx.spaces.cells import cell_map, left_inverse
from stwave_dolfinx.spaces.constraints.sides import Facets, Pairs, facet_vertices
from stwave_dolfinx.spaces.points import basis_on_cells, determinant_of

# A weight this near to an integer differs from it only by the rounding of the mesh.
_INTEGER = 1e-7


def closure_dofs(part: fem.FunctionSpace) -> NDArray:
    """The dofs on each reference facet, its edges and corners included: (facets, dofs)."""
    return np.array(part.ufl_element().basix_element.entity_closure_dofs[-2], int)


def facet_maps(part: fem.FunctionSpace, facets: Facets, pairs: Pairs) -> NDArray:
    """The matrix from the source's `closure_dofs` to the image's, for each pair of facets.

    A matrix depends only on how the two cells are turned, so few are computed.

    Returns:
        An array of shape (pairs, dofs per facet, dofs per facet).
    """
    keys = [facets.number[pairs.sources], facets.number[pairs.images], *pairs.corners.T]
    is_mapped = part.ufl_element().basix_element.map_type != basix.MapType.identity
    if is_mapped or part.element.needs_dof_transformations:
        middle = basix.geometry(part.mesh.basix_cell()).mean(axis=0)
        jacobians = cell_map(part.mesh, facets.nodes, np.tile(middle, (len(facets.nodes), 1)))[1]
        for side in pairs.sources, pairs.images:
            keys += [facets.permutation[side], determinant_of(jacobians[side]) > 0]
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True, axis=1)
    maps = np.array([_facet_map(part, facets, Pairs(*(x[k] for x in pairs))) for k in firsts])
    return np.where(abs(maps - maps.round()) < _INTEGER, maps.round(), maps)[kinds.ravel()]


def _facet_map(part: fem.FunctionSpace, facets: Facets, pair: Pairs) -> NDArray:
    """The matrix from the dofs on one source facet to the dofs on its image.

    It makes the functionals of the image's facet give the same values for the fields on both sides.
    """
    element = part.ufl_element().basix_element
    cell = part.mesh.basix_cell()
    reference = basix.geometry(cell)
    number = facets.number[pair.images]
    closure = basix.cell.sub_entity_connectivity(cell)[-2][number][:-1]
    entities = [(dim, index) for dim, indices in enumerate(closure) for index in indices]
    points = np.vstack([element.x[dim][index] for dim, index in entities])
    corners = reference[facet_vertices(part.mesh)[number]]
    # Between facets of the reference cell, the map is affine.
    weights = (points - corners[0]) @ np.linalg.pinv(corners - corners[0])
    landing = reference[pair.corners]
    jacobian = cell_map(part.mesh, facets.nodes[[pair.images] * len(points)], points)[1]
    inverse, determinant = left_inverse(jacobian), determinant_of(jacobian)

    def functionals(facet: NDArray, at: NDArray) -> NDArray:
        """Apply the image's functionals to a facet's basis, sampled at reference points `at`."""
        cells = [facet] * len(points)
        basis = basis_on_cells(part, facets.nodes[cells], facets.permutation[cells], at)
        parts = basis[:, closure_dofs(part)[facets.number[facet]]], jacobian, determinant, inverse
        values = element.pull_back(*map(np.ascontiguousarray, parts))
        rows = []
        for dim, index in entities:
            on_entity, values = np.split(values, [len(element.x[dim][index])])
            rows.append(np.einsum("icp,pjc->ij", element.M[dim][index][..., 0], on_entity))
        return np.vstack(rows)

    shifted = functionals(pair.sources, landing[0] + weights @ (landing - landing[0]))
    return np.linalg.solve(functionals(pair.images, points), shifted)
