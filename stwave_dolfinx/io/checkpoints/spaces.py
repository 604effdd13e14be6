"""A space as a checkpoint's header describes it."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.spaces.dofs import scalar_subspaces

_PROBE = np.array([[0.21, 0.13, 0.34]])  # part of the format: inside every reference cell


def tolerance_of(mesh: Mesh) -> float:
    """How far rounding may move a number, relative to the largest of its kind."""
    return float(np.finfo(mesh.geometry.x.dtype).eps) ** 0.75


def describe(space: fem.FunctionSpace) -> dict[str, Any]:
    """The entries of the header that state the mesh and the space."""
    if len(space.component()):
        raise ValueError("A checkpoint needs a whole space, not a sub-space. Use collapse().")
    mesh, dofmap = space.mesh, space.dofmap
    return {
        "shape": mesh.topology.cell_type.name,
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "nodes": geometry_dofmap(mesh).shape[1],
        "gdim": mesh.geometry.dim,
        "dofs": dofmap.index_map.size_global * dofmap.index_map_bs,
        "components": [_describe_component(part) for part in scalar_subspaces(space)],
    }


def _describe_component(part: fem.FunctionSpace) -> dict[str, Any]:
    try:
        element = part.element.basix_element
    except RuntimeError:
        raise ValueError(f"A checkpoint cannot hold the element {part.ufl_element()}.") from None
    probe = _PROBE[:, : part.mesh.topology.dim].astype(element.points.dtype)
    kind = "discontinuous " if element.discontinuous else ""
    return {
        "name": f"{kind}{element.family.name} of degree {element.degree}",
        "dofs": part.element.space_dimension,
        "map": element.map_type.name,
        # Values of the basis identify the variant, and would show a change within Basix.
        "probe": element.tabulate(0, probe).ravel().tolist(),
    }


def require_fit(path: Path, saved: dict[str, Any], space: fem.FunctionSpace) -> None:
    """Refuse a description that does not fit the space."""
    wanted, tolerance = describe(space), tolerance_of(space.mesh)
    mesh = "{cells} {shape} cells of {nodes} nodes in {gdim}D"
    if mesh.format_map(saved) != mesh.format_map(wanted):
        raise ValueError(
            f"{path} is from another mesh: it has {mesh.format_map(saved)}, "
            f"and the mesh of V has {mesh.format_map(wanted)}."
        )
    old, new = saved["components"], wanted["components"]
    sizes = [[(part["map"], part["dofs"], len(part["probe"])) for part in s] for s in (old, new)]
    if sizes[0] != sizes[1] or saved["dofs"] != wanted["dofs"]:
        names = [", ".join(part["name"] for part in parts) for parts in (old, new)]
        raise ValueError(
            f"{path} is from another {'mesh' if names[0] == names[1] else 'space'}: it has "
            f"{saved['dofs']} dofs of [{names[0]}], and V has {wanted['dofs']} of [{names[1]}]."
        )
    for a, b in zip(old, new, strict=True):
        difference = np.linalg.norm(np.subtract(a["probe"], b["probe"]))
        if not difference <= np.sqrt(tolerance) * np.linalg.norm(b["probe"]):
            raise ValueError(
                f"{path} is from another space: its {a['name']} has another basis than the "
                f"{b['name']} of V. Check the variant of the element."
            )
