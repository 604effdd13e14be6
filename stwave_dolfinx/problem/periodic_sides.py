"""Periodic sides are no boundary. What that means for `Dirichlet`, `ds` and `dS`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx._core.expressions import terminals
from stwave_dolfinx.problem.dirichlet import Dirichlet
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import mesh_of
from stwave_dolfinx.spaces.constraints.equations import Equations

_PLAIN_MEASURES = {
    "exterior_facet": (
        "{form} has a plain ds, which would also cover the sides that the Periodic at {periodic} "
        "joins. Give ds the tags of the facets that you mean."
    ),
    "interior_facet": (
        "{form} has a plain dS, which cannot act across the sides that the Periodic at {periodic} "
        "joins. Use a formulation without dS, or give dS the tags of the facets that you mean."
    ),
}


def without_periodic_sides(name: str, bc: Dirichlet, periodic: Sequence[Equations]) -> Dirichlet:
    """A condition on the whole boundary, less the sides on which its fields are periodic.

    Collective. A field that is not periodic keeps those sides.
    """
    dim = bc.space.mesh.topology.dim - 1
    chosen = []
    for part in dofs.scalar_subspaces(bc.space):
        facets = np.asarray(bc.facets)
        for equations in periodic:
            if _holds(equations.space, part):
                facets = np.setdiff1d(facets, np.asarray(equations.sides))
        chosen.append(dofs.unrolled(fem.locate_dofs_topological(part, dim, facets), part.dofmap.bs))
    left = np.unique(np.concatenate(chosen))
    if not any_rank(bc.space.mesh.comm, left.size):
        raise ValueError(
            f"{name} is a Dirichlet on the whole boundary, but all of that is periodic. Leave it "
            "out, or give it facets."
        )
    return replaced(bc, dofs=left)


def refuse_plain_measures(
    name: str, form: ufl.Form, periodic: dict[str, Equations], symbols: Sequence[fem.Function]
) -> None:
    """Raise if a form takes a periodic unknown over all boundary facets, or all inner ones.

    Args:
        periodic: The periodic constraints, by their names.
        symbols: The Functions that stand for the unknowns.
    """
    for integral in form.integrals():
        message = _PLAIN_MEASURES.get(integral.integral_type())
        if not message or integral.subdomain_id() != "everywhere":
            continue
        spaces = [
            leaf.ufl_function_space()
            for leaf in terminals(integral.integrand())
            if isinstance(leaf, ufl.Argument) or any(leaf is symbol for symbol in symbols)
        ]
        dim = mesh_of(integral).topology.dim
        for key, equations in periodic.items():
            has_unknown = any(_holds(space, equations.space) for space in spaces)
            if has_unknown and equations.space.mesh.topology.dim == dim:
                raise ValueError(message.format(form=name, periodic=key))


def _holds(space: Any, subspace: fem.FunctionSpace) -> bool:
    """Whether `subspace` is `space`, or a `.sub(i)` of it at any depth."""
    return bool(unwrapped(space).contains(unwrapped(subspace)))
