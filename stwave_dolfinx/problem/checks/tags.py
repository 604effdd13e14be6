"""Checks on the tags of a form's measures. DOLFINx makes none."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags, exterior_facet_indices

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx.spaces.blocks import block_of, mesh_of

# How far the dimension of each measure's entities lies below that of the cells.
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}
_OTHER_FACETS = {
    "exterior_facet": "ds covers only the boundary, and those facets lie inside the mesh. Use dS.",
    "interior_facet": "dS covers only inner facets, and those lie on the boundary. Use ds.",
}


def with_tags(form: ufl.Form) -> ufl.Form:
    """Give each integral without tags the tags of the form's other integrals of its kind.

    DOLFINx uses the tags of one measure for all of its kind, so each part of a form needs them.
    """
    tags = {
        _kind(i): i.subdomain_data() for i in form.integrals() if i.subdomain_data() is not None
    }
    return ufl.Form(
        [
            i.reconstruct(subdomain_data=tags.get(_kind(i))) if i.subdomain_data() is None else i
            for i in form.integrals()
        ]
    )


def _kind(integral: ufl.Integral) -> tuple[Any, str]:
    """The mesh and the type of an integral. DOLFINx takes one set of tags for each such kind."""
    return integral.ufl_domain(), integral.integral_type()


def tags_conflict(a: ufl.Integral, b: ufl.Integral) -> bool:
    """Whether two integrals of one kind have different tags, which one form cannot hold."""
    return (
        a.subdomain_data() is not b.subdomain_data()
        and _kind(a) == _kind(b)
        and block_of(a) == block_of(b)
    )


def check_tags(name: str, form: ufl.Form) -> None:
    """Raise unless each subdomain of a checked form is defined, by one set of tags."""
    firsts: dict[tuple, ufl.Integral] = {}
    for integral in form.integrals():
        kind, label = integral.integral_type(), integral.subdomain_id()
        first = firsts.setdefault((_kind(integral), block_of(integral)), integral)
        if tags_conflict(integral, first):
            raise ValueError(f"{name} has {kind} integrals with different subdomain_data.")
        if label != "everywhere" and integral.subdomain_data() is None:
            raise ValueError(
                f"{name} has an integral over the subdomain {label}, but no tags, and so would "
                "vanish. Give its measure subdomain_data."
            )
        if label != "everywhere" and isinstance(integral.subdomain_data(), MeshTags):
            _require_fitting_tags(name, integral)


def _require_fitting_tags(name: str, integral: ufl.Integral) -> None:
    """Raise unless an integral's MeshTags are of its mesh, and of the entities of its measure."""
    tags, topology = integral.subdomain_data(), mesh_of(integral).topology
    kind = integral.integral_type()
    if unwrapped(tags.topology) is not unwrapped(topology):
        raise ValueError(
            f"{name} has an integral over one mesh with the tags of another. Make the tags on the "
            "mesh of the measure. A submesh numbers its cells and facets anew."
        )
    dim = topology.dim - _CODIMENSIONS.get(kind, topology.dim)
    if tags.dim != dim:
        raise ValueError(
            f"{name} has {kind} integrals, which need tags of dimension {dim}, but theirs have "
            f"dimension {tags.dim}. Give dx the tags of cells, and ds and dS those of facets."
        )


def require_tagged_entities(name: str, form: ufl.Form) -> None:
    """Raise for a tag that no rank has, or whose facets the measure does not cover. Collective."""
    tagged = [i for i in form.integrals() if i.subdomain_id() != "everywhere"]
    is_covered = []
    for integral in tagged:
        comm = mesh_of(integral).comm
        entities = _tagged_entities(integral)
        if not any_rank(comm, entities.size):
            raise ValueError(
                f"{name} has an integral over the tag {integral.subdomain_id()}, which nothing in "
                "the mesh has. For a mesh from read_mesh, take the tag from its names."
            )
        is_covered.append(any_rank(comm, _covers_any(integral, entities)))
    covered = [integral for integral, covers in zip(tagged, is_covered, strict=True) if covers]
    for integral, covers in zip(tagged, is_covered, strict=True):
        if not covers and not any(_stands_in(other, integral) for other in covered):
            raise ValueError(
                f"{name} has an integral over the tag {integral.subdomain_id()} that is empty: "
                f"{_OTHER_FACETS[integral.integral_type()]}"
            )


def _tagged_entities(integral: ufl.Integral) -> np.ndarray:
    """This rank's entities with an integral's tag, as its subdomain data list them."""
    tags, label = integral.subdomain_data(), integral.subdomain_id()
    if hasattr(tags, "indices"):
        return tags.indices[np.isin(tags.values, label)]
    return np.concatenate([[], *(np.ravel(rows) for tag, rows in tags if np.isin(tag, label))])


def _covers_any(integral: ufl.Integral, entities: np.ndarray) -> bool:
    """Whether an integral's measure covers one of this rank's tagged entities. Collective."""
    kind = integral.integral_type()
    if kind not in _OTHER_FACETS or not isinstance(integral.subdomain_data(), MeshTags):
        return True
    topology = mesh_of(integral).topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    owned = entities[entities < topology.index_map(topology.dim - 1).size_local]
    is_exterior = np.isin(owned, exterior_facet_indices(topology))
    return bool((is_exterior == (kind == "exterior_facet")).any())


def _stands_in(other: ufl.Integral, empty: ufl.Integral) -> bool:
    """Whether another integral shows that an empty one on facets is no mistake.

    It does if it takes the same tag with the other measure, or the same term over another tag.
    """
    if other.subdomain_data() is not empty.subdomain_data():
        return False
    return other.subdomain_id() == empty.subdomain_id() or other.integrand().equals(
        empty.integrand()
    )
