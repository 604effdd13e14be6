"""Checking that the fields of a blocked form exist where it is integrated. DOLFINx does not."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints, exterior_facet_indices
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx._core.csr import row_reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.spaces.blocks import mesh_of
from stwave_dolfinx.spaces.constraints.equations import shown

# How many numbers DOLFINx takes for each entity of an integral: (cell), (cell, local facet), or
# (cell, local facet, cell, local facet).
COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}
_ORDER = (
    "With MeshTags, dS takes its '+' and '-' sides in no fixed order. Give it subdomain_data="
    "[(tag, entities)], with the numbers (cell, local facet, cell, local facet) of each facet, the "
    "'+' side first. The parent mesh needs GhostMode.shared_facet, and submeshes their ghosts."
)


def require_inside(name: str, form: ufl.Form, entity_maps: Any, symbols: Sequence[Any]) -> None:
    """Raise if a test function, a trial function or a symbol is read off its mesh. Collective.

    Any other Function counts as zero outside its submesh. That is refused only where the Function
    is restricted to one side of a facet.
    """
    for integral in form.integrals():
        mesh = mesh_of(integral)
        kind = integral.integral_type()
        if kind not in COLUMNS:
            continue
        connect_facets(mesh)
        with on_all_ranks(mesh.comm):
            for leaf, side in _fields(integral.integrand()):
                field_mesh = leaf.ufl_function_space().mesh
                if field_mesh.ufl_domain() == integral.ufl_domain():
                    continue
                relation, is_parent = _entity_map(name, mesh, field_mesh, entity_maps)
                is_unknown = isinstance(leaf, ufl.Argument) or any(leaf is s for s in symbols)
                if not (is_parent and (is_unknown or side)):
                    continue
                first_column = 2 if side == "-" else 0
                rows = entities_of(integral)[:, first_column:]
                is_on_facets = relation.dim < mesh.topology.dim and kind != "cell"
                entities = facets_of(mesh, rows) if is_on_facets else rows[:, 0].copy()
                outside = rows[relation.sub_topology_to_topology(entities, True) < 0]
                if len(outside):
                    raise _outside(name, leaf, side, mesh, outside[0, :1].copy())


def warn_of_parents_facets(name: str, mesh: Mesh, facets: NDArray, entity_maps: Any) -> None:
    """Warn if facets of a submesh seem to be numbered as in its parent. Collective.

    The sign is that some lie inside the submesh, while in the parent's numbering all lie on the
    submesh's boundary.
    """
    dim = mesh.topology.dim
    for relation in entity_maps or ():
        parent = relation.topology
        if unwrapped(relation.sub_topology) is not unwrapped(mesh.topology) or parent.dim != dim:
            continue
        parent.create_connectivity(dim - 1, dim)
        cells = parent.connectivity(dim - 1, dim)
        is_in_submesh = relation.sub_topology_to_topology(cells.array.copy(), True) >= 0
        counts = row_reduce(np.add, is_in_submesh.astype(int), cells.offsets)
        owned = facets[facets < mesh.topology.index_map(dim - 1).size_local]
        has_inner = not np.isin(owned, exterior_facet_indices(mesh.topology)).all()
        fits_parent = np.isin(facets, np.flatnonzero(counts == 1)).all()
        if any_rank(mesh.comm, has_inner) and not any_rank(mesh.comm, not fits_parent):
            warn(
                f"the facets of {name} look like those of the parent mesh. They are read as those "
                "of the member's own submesh, where some lie inside. Locate them on the submesh."
            )


def connect_facets(mesh: Mesh) -> None:
    """Create the connectivities that `entities_of` and `facets_of` need. Collective."""
    dim = mesh.topology.dim
    for pair in (dim - 1, dim), (dim, dim - 1), (dim, dim):
        mesh.topology.create_connectivity(*pair)


def entities_of(integral: ufl.Integral) -> NDArray[np.int32]:
    """The cells or facets that this rank integrates over, of shape (entities, `COLUMNS`)."""
    topology = mesh_of(integral).topology
    kind = integral.integral_type()
    subdomains, label = integral.subdomain_data(), integral.subdomain_id()
    if label != "everywhere" and not isinstance(subdomains, MeshTags):
        chosen = [np.ravel(entities) for tag, entities in subdomains if np.isin(tag, label)]
        return np.concatenate([[], *chosen]).astype(np.int32).reshape(-1, COLUMNS[kind])
    dim = topology.dim if kind == "cell" else topology.dim - 1
    entities = np.arange(topology.index_map(dim).size_local)
    if label != "everywhere":
        entities = np.intersect1d(entities, subdomains.indices[np.isin(subdomains.values, label)])
    if kind == "exterior_facet":
        entities = np.intersect1d(entities, exterior_facet_indices(topology))
    rows = fem.compute_integration_domains(
        fem.IntegralType[kind], topology, entities.astype(np.int32)
    )
    return np.reshape(rows, (-1, COLUMNS[kind])).astype(np.int32)


def facets_of(mesh: Mesh, rows: NDArray) -> NDArray[np.int32]:
    """The index in the mesh of the facet of each row (cell, local facet, ...)."""
    links = mesh.topology.connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    return links.array[links.offsets[rows[:, 0]] + rows[:, 1]]


def _fields(integrand: Any) -> Iterator[tuple[Any, str]]:
    """Yield each argument and Function of an integrand with each of its sides: "+", "-" or ""."""
    pending = [(integrand, "")]
    seen = set()
    while pending:
        node, side = pending.pop()
        if (id(node), side) in seen:
            continue
        seen.add((id(node), side))
        if isinstance(node, ufl.Argument | fem.Function):
            yield node, side
        side = node.side() if isinstance(node, ufl.classes.Restricted) else side
        pending += [(operand, side) for operand in node.ufl_operands]


def _entity_map(name: str, mesh: Mesh, other: Mesh, entity_maps: Any) -> tuple[Any, bool]:
    """The entity map between two meshes, and whether `mesh` is the parent. Raise if none fits."""
    topology, other_topology = unwrapped(mesh.topology), unwrapped(other.topology)
    for relation in entity_maps or ():
        parent, child = unwrapped(relation.topology), unwrapped(relation.sub_topology)
        if (parent is topology and child is other_topology) or (
            parent is other_topology and child is topology
        ):
            return relation, parent is topology
    raise ValueError(
        f"{name} has an integral over one mesh of a field on another, but entity_maps has no map "
        "between the two. Pass those that create_submesh returns, and couple two submeshes by an "
        "integral over their parent."
    )


def _outside(name: str, leaf: Any, side: str, mesh: Mesh, cell: NDArray) -> ValueError:
    """The error for a field that is read in a cell outside its submesh. `cell` has shape (1,)."""
    field = (
        f"member {leaf.part()}" if isinstance(leaf, ufl.Argument) else f"the Function {leaf.name!r}"
    )
    place = shown(compute_midpoints(mesh, mesh.topology.dim, cell)[0, : mesh.geometry.dim])
    remedy = _ORDER if side else "Integrate over its submesh, or only over the tags that it covers."
    where = f" on the '{side}' side" if side else ""
    return ValueError(f"{name} reads {field}{where} near {place}, outside its submesh. {remedy}")
