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
    """Describe a space and its mesh for the header, or raise if a checkpoint cannot hold it."""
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
    """Describe the element of a scalar subspace for the header."""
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


def _maps_and_sizes(components: list[dict[str, Any]]) -> list[tuple[str, int, int]]:
    """What must be exactly equal in two descriptions before their bases can be compared."""
    return [(part["map"], part["dofs"], len(part["probe"])) for part in components]


def require_fit(path: Path, saved: dict[str, Any], space: fem.FunctionSpace) -> None:
    """Raise unless the description `saved`, from the file at `path`, fits the space."""
    wanted = describe(space)
    mesh = "{cells} {shape} cells of {nodes} nodes in {gdim}D"
    if mesh.format_map(saved) != mesh.format_map(wanted):
        raise ValueError(
            f"{path} is from another mesh: it has {mesh.format_map(saved)}, "
            f"and the mesh of V has {mesh.format_map(wanted)}."
        )
    old, new = saved["components"], wanted["components"]
    if _maps_and_sizes(old) != _maps_and_sizes(new) or saved["dofs"] != wanted["dofs"]:
        names = [", ".join(part["name"] for part in parts) for parts in (old, new)]
        raise ValueError(
            f"{path} is from another {'mesh' if names[0] == names[1] else 'space'}: it has "
            f"{saved['dofs']} dofs of [{names[0]}], and V has {wanted['dofs']} of [{names[1]}]."
        )
    tolerance = np.sqrt(tolerance_of(space.mesh))
    for a, b in zip(old, new, strict=True):
        difference = np.linalg.norm(np.subtract(a["probe"], b["probe"]))
        if not difference <= tolerance * np.linalg.norm(b["probe"]):
            raise ValueError(
                f"{path} is from another space: its {a['name']} has another basis than the "
                f"{b['name']} of V. Check the variant of the element."
            )
