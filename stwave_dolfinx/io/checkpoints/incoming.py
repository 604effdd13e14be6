"""Fields and arrays as the sections of a checkpoint, on any number of ranks. All is collective."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, on_all_ranks
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR
from stwave_dolfinx.io.checkpoints import checkpoint_file
from stwave_dolfinx.io.checkpoints.cell_matching import records_at
from stwave_dolfinx.io.checkpoints.cell_values import cell_values, renumber, set_cell_values
from stwave_dolfinx.io.checkpoints.spaces import describe, require_fit, tolerance_of
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.layout import Layout


class Outgoing:
    """Collects the sections of a file. Each method returns the number of its section."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._parts = comm, list[NDArray]()
        self._header: dict[str, Any] = {"spaces": [], "sections": []}

    def functions(self, functions: list[fem.Function]) -> int:
        """Functions on one space, as its rows."""
        space = functions[0].function_space
        cells = np.arange(dofs.owned_cells(space.mesh))
        return self._cells(space, cells, [cell_values(function)[cells] for function in functions])

    def field(self, space: fem.FunctionSpace, touched: NDArray, rows: NDArray) -> int:
        """Rows on some owned dofs. Those cells are kept that have no other dofs."""
        work, layout = fem.Function(space), Layout(space)
        is_touched = layout.with_ghosts(touched) != 0
        on_cells = dofs.cell_dofs(space, slice(dofs.owned_cells(space.mesh)))
        cells = np.flatnonzero(is_touched[on_cells].all(axis=1))
        values, level = [], np.zeros(len(touched), SCALAR)
        for row in rows:
            level[touched] = row
            values.append(cell_values(layout.fill(work, level))[cells])
        return self._cells(space, cells, values)

    def array(self, values: NDArray) -> int:
        """An array that all ranks hold alike."""
        records = self._section({"shape": values.shape}, int(self._comm.rank == 0), values)
        records["values"] = values
        return len(self._parts) - 1

    def write(self, path: Path, contents: dict[str, Any]) -> None:
        """With the entries of the header that say what each section is."""
        checkpoint_file.write(path, self._comm, contents | self._header, self._parts)

    def _cells(self, space: fem.FunctionSpace, cells: NDArray, rows: list[NDArray]) -> int:
        spaces, values = self._header["spaces"], np.stack(rows, axis=1)
        if (description := describe(space)) not in spaces:
            spaces.append(description)
        entry = {"space": spaces.index(description), "rows": len(rows)}
        records = self._section(
            entry | {"cells": self._comm.allreduce(len(cells))}, len(cells), values
        )
        records["x"], records["values"] = _nodes(space.mesh)[cells], values
        return len(self._parts) - 1

    def _section(self, entry: dict[str, Any], count: int, values: NDArray) -> NDArray:
        is_complex = np.iscomplexobj(values)
        entry = entry | {"scalar": "complex" if is_complex else "real"}
        self._header["sections"].append(entry)
        self._parts.append(np.zeros(count, checkpoint_file.record_type(self._header, entry)))
        return self._parts[-1]


class Incoming:
    """Reads the sections of a file by their numbers: the inverse of `Outgoing`."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self._path, self._comm, file = path, comm, None
        with on_all_ranks(comm):
            if comm.rank == 0:
                file = checkpoint_file.inspect(path)
        self._file = comm.bcast(file)
        self.header: dict[str, Any] = self._file.header

    def fill(self, section: int, functions: list[fem.Function]) -> None:
        """Give each Function its row."""
        records = self._records(section, functions[0].function_space, whole=True)[0]
        for function, values in zip(functions, np.moveaxis(records, 1, 0), strict=True):
            set_cell_values(function, values)
            function.x.scatter_forward()
            # Cells with a common dof must have saved the same value for it.
            mismatch = largest(self._comm, cell_values(function) - values)
            if mismatch > np.sqrt(np.finfo(function.dtype).eps) * largest(self._comm, values):
                raise ValueError(
                    f"{self._path} is from another mesh: its cells are joined in another way."
                )

    def field(
        self, section: int, space: fem.FunctionSpace, whole: bool = False
    ) -> tuple[NDArray, NDArray]:
        """Which owned dofs it has, and its rows on those."""
        values, found = self._records(section, space, whole)
        work, local, rows = fem.Function(space), np.unique(dofs.cell_dofs(space, found)), []
        for level in np.moveaxis(values, 1, 0):
            set_cell_values(work, level, found)
            rows.append(work.x.array[local])
        # The owner of a dof may have none of the cells.
        owned, arrived = dofs.send_to_owners(space, local, np.transpose(rows))
        owned, first = np.unique(owned, return_index=True)
        return np.isin(np.arange(dofs.owned_size(space)), owned), arrived[first].T.copy()

    def array(self, section: int) -> NDArray:
        """On all ranks."""
        parts = self._comm.allgather(self._file.records(self._comm, section))
        return np.concatenate(parts)["values"][0]

    def _records(
        self, section: int, space: fem.FunctionSpace, whole: bool
    ) -> tuple[NDArray, NDArray]:
        entry = self.header["sections"][section]
        require_fit(self._path, self.header["spaces"][entry["space"]], space)
        if entry["scalar"] == "complex" and not IS_COMPLEX:
            raise ValueError(
                f"{self._path} holds complex values, and this build of DOLFINx is real."
            )
        records, found = _own_records(
            self._path, space, self._file.records(self._comm, section), whole
        )
        return records["values"], found


def _nodes(mesh: Mesh) -> NDArray[np.float64]:
    """The coordinates of each cell's nodes, of which the vertices come first."""
    return mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim].astype(np.float64)


def _own_records(
    path: Path, space: fem.FunctionSpace, local: NDArray, whole: bool
) -> tuple[NDArray, NDArray]:
    """The record of each of this rank's cells for its vertex order, and which have one. Collective.

    Args:
        whole: Whether each cell must have one, ghosts too.
    """
    mesh, comm, nodes = space.mesh, space.mesh.comm, _nodes(space.mesh)
    tolerance = tolerance_of(mesh) * largest(comm, nodes)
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
