"""A space one degree higher, and the dofs in it that stand for those of a condition."""

import math
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.constraints.sides import own_boundary
from stwave_dolfinx.spaces.layout import Layout

_FAMILIES = "P", "RT", "N1E", "BDM", "N2E", "Regge", "DPC", "serendipity", "HHJ", "iso"


def refusal(what: str) -> ValueError:
    """The error for what cannot be carried to the next degree."""
    return ValueError(
        f"error_estimate(space=True) cannot carry {what} to the next degree. Solve on a finer "
        "space yourself, and compare the two by Solution.errors."
    )


def next_element(element: Any) -> Any:
    """The same family and variant. A real element stays as it is."""
    if getattr(element, "is_real", False):
        return element
    if element.is_mixed:
        return basix.ufl.mixed_element([next_element(member) for member in element.sub_elements])
    if element.sub_elements:
        scalar, shape = next_element(element.sub_elements[0]), element.reference_value_shape
        if element.is_symmetric:
            size = math.isqrt(2 * element.block_size)
            return basix.ufl.blocked_element(scalar, (size, size), symmetry=True)
        return basix.ufl.blocked_element(scalar, shape)
    if getattr(element.element_family, "name", None) not in _FAMILIES:
        raise refusal(f"the element {element.family_name}")
    return basix.ufl.element(
        element.element_family,
        element.cell_type,
        element.degree + 1,
        element.lagrange_variant,
        element.dpc_variant,
        element.discontinuous,
    )


def same_part(subspace: fem.FunctionSpace, root: fem.FunctionSpace) -> fem.FunctionSpace:
    """The view of another root that a subspace is of its own."""
    for index in subspace.component():
        root = root.sub(int(index))
    return root


def carried_dofs(old: fem.FunctionSpace, new: fem.FunctionSpace, chosen: NDArray) -> NDArray:
    """The dofs of the new space on the entities whose old dofs are chosen. Collective.

    An entity without old dofs counts if all around it are chosen. But a chord between two points
    of a chosen boundary does not.
    """
    layout, (cells, facets), found = Layout(old), own_boundary(old.mesh), [np.empty(0, int)]
    is_chosen = layout.with_ghosts(layout.marked(chosen)) != 0
    holds = basix.cell.sub_entity_connectivity(old.mesh.basix_cell())[-2]
    for before, after in zip(*map(dofs.scalar_subspaces, (old, new)), strict=True):
        numbers, targets = dofs.cell_dofs(before), dofs.cell_dofs(after)
        if dofs.is_real(before):
            found.append(targets[is_chosen[numbers]])
            continue
        element, higher = (part.ufl_element().basix_element for part in (before, after))
        on_facets = np.take_along_axis(
            numbers[cells], np.array(element.entity_closure_dofs[-2], int)[facets], 1
        )
        is_held = is_chosen[on_facets].all(axis=1) & bool(on_facets.shape[1])
        is_inner = is_chosen & (layout.with_ghosts(layout.marked(on_facets[is_held])) == 0)
        for dim, entities in enumerate(higher.entity_dofs):
            for index, added in enumerate(entities):
                own = element.entity_dofs[dim][index]
                closure = element.entity_closure_dofs[dim][index]
                counts = is_chosen[numbers[:, own or closure]].all(axis=1) & bool(closure)
                if not own:
                    is_on = np.array([index in facet[dim] for facet in holds])[facets]
                    is_on &= dim < len(higher.entity_dofs) - 1
                    on_boundary = np.isin(np.arange(len(numbers)), cells[is_held & is_on])
                    counts &= on_boundary | is_inner[numbers[:, closure]].any(axis=1)
                found.append(targets[counts][:, added].ravel())
    return np.unique(np.concatenate(found))
