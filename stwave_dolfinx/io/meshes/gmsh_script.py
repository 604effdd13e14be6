"""A script that has Gmsh read `mesh.msh` in the working folder, and pickles what it finds.

It runs in a process of its own, because reading changes Gmsh's global state (models, views, the
bounding box that sets default mesh sizes) and because a damaged file can crash Gmsh.
"""

import pickle
import sys
from pathlib import Path
from typing import Any


def _contents(tags_by_element: bool) -> dict[str, Any]:
    """Read `mesh.msh`, and return its contents as plain Python and NumPy objects.

    Returns:
        "labels" and "x": Gmsh's number of each node (nodes,), and its coordinates (nodes, 3).
        "blocks": tuples (dimension, Gmsh's type of element, tag or 0, flat labels of the nodes).
        "kinds": the properties of each type of element.
        "names": the name of each physical group, by (dimension, tag).
        "dim": the dimension of the geometry.
    """
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2 tags each element, and Gmsh would pool the tags over each geometric entity.
    # With this switch it makes an entity of each physical tag instead.
    gmsh.option.setNumber("Mesh.SwitchElementTags", tags_by_element)
    gmsh.merge("mesh.msh")
    model = gmsh.model
    entity_type = getattr(model, "getEntityType", None) or model.getType  # renamed in Gmsh 4.15

    blocks = []
    kinds = {}
    names: dict[tuple[int, int], str] = {}
    for dim, entity in model.getEntities():
        parent = dim, entity
        if entity_type(dim, entity).startswith("Partition"):
            parent = model.getParent(dim, entity)
        if parent[0] != dim:
            continue  # a cut between two of Gmsh's partitions
        groups = [parent[1]] if tags_by_element else model.getPhysicalGroupsForEntity(dim, entity)
        groups = [abs(int(group)) for group in groups]
        names |= {(dim, group): model.getPhysicalName(dim, group) for group in groups if group}
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            kinds[kind] = model.mesh.getElementProperties(kind)
            blocks += [(dim, kind, group, nodes) for group in groups or [0]]
    labels, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    return {
        "labels": labels,
        "x": x.reshape(-1, 3),
        "blocks": blocks,
        "kinds": kinds,
        "names": names,
        "dim": model.getDimension(),
    }


if __name__ == "__main__":
    try:
        contents = _contents(tags_by_element=sys.argv[1] == "2")
    except UnicodeDecodeError as error:
        sys.exit(f"the name {error.object!r} is not UTF-8. Save the file in that encoding")
    except Exception as error:
        sys.exit(str(error))
    Path("contents.pickle").write_bytes(pickle.dumps(contents))
