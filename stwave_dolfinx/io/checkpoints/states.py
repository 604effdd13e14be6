"""Saving a State, and loading it on any number of ranks."""

import os
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import any_rank, largest, on_all_ranks
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.facade import internal
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.io.checkpoints import checkpoint_file
from stwave_dolfinx.io.checkpoints.cell_matching import records_at
from stwave_dolfinx.io.checkpoints.cell_values import (
    cell_values,
    renumber,
    set_cell_values,
)
from stwave_dolfinx.io.checkpoints.histories import term_from_cells, term_on_cells
from stwave_dolfinx.results.state import State, with_history
from stwave_dolfinx.scheme.memory import History
from stwave_dolfinx.spatial.dofs import scalar_subspaces
from stwave_dolfinx.spatial.layout import Layout

_PROBE = np.array([[0.21, 0.13, 0.34]])  # part of the format: inside every reference cell


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` to one file. Collective.

    A file that is already at `path` stays whole until the new one is complete and on disk.

    Raises:
        OSError: The file cannot be written, as on a full disk.
        ValueError: The state is not finite.

    Example:
        >>> for slab in stw.march(problem, time):
        ...     stw.save_state("wave.chk", slab.state)
    """
    space = arguments.instance("state", state, State).u.function_space
    comm, header = space.mesh.comm, _describe(space)
    path = _broadcast_path(space, path)
    u, v = cell_values(state.u), cell_values(state.v)
    if any_rank(comm, not (np.isfinite(u).all() and np.isfinite(v).all())):
        raise ValueError(f"The state at t = {state.t:g} is not finite, so {path} was not saved.")

    header["t"] = state.t
    header["scalar"] = "complex" if np.iscomplexobj(u) or np.iscomplexobj(v) else "real"
    owned = (layout := Layout(space)).cells
    records = np.zeros(owned, dtype=checkpoint_file.record_type(header))
    records["x"], records["u"], records["v"] = _nodes(space.mesh)[:owned], u[:owned], v[:owned]
    parts = [records]
    if (history := internal(state)) is not None:
        for term in history.leading_to(layout.vector(state.u.x.array)):
            cells, values = term_on_cells(space, term)
            entry = {"denominator": term.denominator.tolist(), "rate": term.rate}
            header.setdefault("history", []).append(entry | {"cells": comm.allreduce(len(cells))})
            parts.append(np.zeros(len(cells), checkpoint_file.sections(header)[-1][0]))
            parts[-1]["x"], parts[-1]["memory"] = records["x"][cells], values
    checkpoint_file.write(path, comm, header, parts)


def load_state(path: str | os.PathLike[str], V: fem.FunctionSpace) -> State:
    """Read the state that `save_state` wrote into new Functions on `V`. Collective.

    `V` must have the same element, on a mesh with the same cells. The number of ranks and the
    numbering of cells and vertices may differ.

    Returns:
        The `State`, with any history.

    Raises:
        OSError: The file is missing or cannot be read.
        ValueError: The file is cut off or damaged, or is from another mesh or space.

    Example:
        >>> stw.save_state("wave.chk", stw.solve(problem, time).state)
        >>> stw.load_state("wave.chk", V)
        State(t=1, dofs=33)
    """
    comm, wanted = arguments.instance("V", V, fem.FunctionSpace).mesh.comm, _describe(V)
    path = _broadcast_path(V, path)
    file = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            file = checkpoint_file.inspect(path)
            _compare(path, file.header, wanted, _tolerance(V.mesh))
    file = comm.bcast(file)
    records = _own_records(path, V, file.records(comm), whole=True)[0]

    real = V.mesh.geometry.x.dtype
    dtype = np.result_type(real, np.complex64) if IS_COMPLEX else real
    u, v = (fem.Function(V, name=name, dtype=dtype) for name in "uv")
    for function, values in ((u, records["u"]), (v, records["v"])):
        set_cell_values(function, values)
        function.x.scatter_forward()
        # Cells with a common dof must have saved the same value for it.
        mismatch = largest(comm, cell_values(function) - values)
        if mismatch > np.sqrt(np.finfo(real).eps) * largest(comm, values):
            raise ValueError(f"{path} is from another mesh: its cells are joined in another way.")
    terms = []
    for section, entry in enumerate(file.header.get("history", ()), start=1):
        records, found = _own_records(path, V, file.records(comm, section), whole=False)
        terms.append(term_from_cells(V, entry, records["memory"], found))
    history = History(terms, Layout(V).vector(u.x.array)) if terms else None
    return with_history(State(file.header["t"], u, v), history)


def _tolerance(mesh: Mesh) -> float:
    """How far rounding may move a number, relative to the largest of its kind."""
    return float(np.finfo(mesh.geometry.x.dtype).eps) ** 0.75


def _broadcast_path(space: fem.FunctionSpace, path: str | os.PathLike[str]) -> Path:
    with on_all_ranks(space.mesh.comm):
        path = Path(path)
    return space.mesh.comm.bcast(path)


def _nodes(mesh: Mesh) -> NDArray[np.float64]:
    """The coordinates of each cell's nodes, of which the vertices come first."""
    return mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim].astype(np.float64)


def _describe(space: fem.FunctionSpace) -> dict[str, Any]:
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
        "dofs": element.dim,
        "map": element.map_type.name,
        # Values of the basis identify the variant, and would show a change within Basix.
        "probe": element.tabulate(0, probe).ravel().tolist(),
    }


def _compare(path: Path, saved: dict[str, Any], wanted: dict[str, Any], tolerance: float) -> None:
    """Refuse a header that does not fit the space."""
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
    if saved["scalar"] == "complex" and not IS_COMPLEX:
        raise ValueError(f"{path} holds complex values, and this build of DOLFINx is real.")


def _own_records(
    path: Path, space: fem.FunctionSpace, local: NDArray, whole: bool
) -> tuple[NDArray, NDArray]:
    """The record of each of this rank's cells for its vertex order, and which have one. Collective.

    Args:
        whole: Whether each cell must have one, ghosts too.
    """
    mesh, comm, nodes = space.mesh, space.mesh.comm, _nodes(space.mesh)
    tolerance = _tolerance(mesh) * largest(comm, nodes)
    records, found = records_at(comm, nodes.mean(axis=1), local, local["x"].mean(axis=1), tolerance)

    def misplaced() -> NDArray[np.bool_]:
        has_moved = (np.linalg.norm(records["x"] - nodes, axis=2) > tolerance).any(axis=1)
        return np.where(found == 0, whole, has_moved)

    with on_all_ranks(comm):
        if (found > 1).any():
            where = nodes[found.argmax()].mean(axis=0).tolist()
            raise ValueError(f"{path} has cells that coincide at {where}, so it cannot be loaded.")
        cells = np.flatnonzero(misplaced() & (found == 1))
        corners = len(basix.geometry(mesh.basix_cell()))
        gaps = nodes[cells, :corners, None] - records["x"][cells, None, :corners]
        gaps = np.linalg.norm(gaps, axis=3)
        same_vertices = (gaps.min(axis=2) <= tolerance).all(axis=1)
        cells, orders = cells[same_vertices], gaps.argmin(axis=2)[same_vertices]
        for vertices in np.unique(orders, axis=0):
            renumber(space, records, cells[(orders == vertices).all(axis=1)], vertices)
        if misplaced().any():
            where = nodes[misplaced().argmax()].mean(axis=0).tolist()
            raise ValueError(f"{path} is from another mesh: it lacks the cell of V around {where}.")
    return records, found > 0
