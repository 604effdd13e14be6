"""Facets on which a field has one unknown value."""

from functools import partial

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities, compute_midpoints
from numpy.typing import ArrayLike

from stwave_dolfinx.problem.dirichlet import checked_facets
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import single_space
from stwave_dolfinx.spaces.constraints.equations import Constraint, Equation, Equations, global_dofs


class Tied(Constraint):
    """Each component has one unknown value on all these facets: an electrode, a rigid platen.

    It goes into `bcs`. Collective.

    Args:
        V: The problem's space or a subspace of it, of continuous Lagrange elements.
        facets: This rank's facets, as from `facet_tags.find`. They may lie inside the mesh.

    Raises:
        TypeError, ValueError: The space has other elements, or there are no facets.

    Example:
        >>> ends = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > -1)
        >>> stw.Tied(V, ends)
        Tied(1 dofs follow others)
    """

    def __init__(self, V: fem.FunctionSpace, facets: ArrayLike) -> None:
        mesh = single_space(V).mesh
        parts, dim, comm = dofs.scalar_subspaces(V), mesh.topology.dim - 1, mesh.comm
        if not all(_has_values_as_dofs(part) for part in parts):
            raise ValueError(
                "Tied needs a continuous Lagrange space. Of a mixed space, give it such a member "
                "as V.sub(i)."
            )
        chosen = checked_facets("Tied", V, facets)
        for pair in (dim, 0), (0, dim + 1):
            mesh.topology.create_connectivity(*pair)
        places = np.vstack(comm.allgather(compute_midpoints(mesh, dim, chosen[:1])))
        if not len(places):
            raise ValueError("Tied selects no facet on any rank.")
        corners, rows = compute_incident_entities(mesh.topology, chosen[:1], dim, 0), []
        for part in parts:
            tied, on_vertices = (
                np.unique(np.concatenate(comm.allgather(global_dofs(V, found))))
                for found in (
                    fem.locate_dofs_topological(part, dim, chosen),
                    fem.locate_dofs_topological(part, 0, corners),
                )
            )
            # The coarse space of the iterative solver has only the vertices.
            master, place = int(np.append(on_vertices, tied)[0]), places[0, : mesh.geometry.dim]
            rows += [
                Equation([(dof, 1), (master, -1)], place) for dof in tied.tolist() if dof != master
            ]
        self.equations = Equations(V, rows, remake=partial(Tied, facets=chosen), facets=chosen)

    def __repr__(self) -> str:
        return f"Tied({len(self.equations.rows)} dofs follow others)"


def _has_values_as_dofs(part: fem.FunctionSpace) -> bool:
    """Whether a constant has equal dofs, of which some lie on each facet."""
    element = part.ufl_element()
    if element.is_quadrature or not any(element.entity_closure_dofs[-2]):
        return False
    if part.value_shape or element.map_type != basix.MapType.identity:
        return False
    return np.allclose(element.basix_element.interpolation_matrix.sum(axis=1), 1)
