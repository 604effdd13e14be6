"""Reading the sections of a checkpoint into fields and arrays, on any number of ranks."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, on_all_ranks, on_first_rank
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.identity import lineage
from stwave_dolfinx.io.checkpoints import checkpoint_file
from stwave_dolfinx.io.checkpoints.cell_matching import records_at
from stwave_dolfinx.io.checkpoints.cell_values import (
    cell_nodes,
    cell_values,
    renumber,
    set_cell_values,
)
from stwave_dolfinx.io.checkpoints.header import Header, entry_type
from stwave_dolfinx.io.checkpoints.spaces import require_fit, tolerance_of
from stwave_dolfinx.spaces import dofs


class Incoming:
    """Opens a checkpoint, and reads its sections by their numbers. All methods are collective.

    Attributes:
        header: In the newest version, whichever version the file has.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        self.path = path
        self._comm = comm
        self._file = on_first_rank(comm, lambda: checkpoint_file.inspect(path))
        self.header: Header = self._file.header
        # A saved space's number and the id of a space that fits it, which the caller keeps alive.
        self._fitting: set[tuple[int, int]] = set()
        self._runs = list(map(lineage.from_json, self.header.get("runs", ())))

    def run(self, number: int | None) -> lineage.Lineage:
        """The lineage of the run with this number in the header. It is empty for None."""
        return () if number is None else self._runs[number]

    def arrays(self, numbers: Sequence[int]) -> dict[int, NDArray]:
        """Read some sections into new arrays, which all ranks get alike."""
        arrays = {}
        with on_all_ranks(self._comm), self.path.open("rb") as file:
            for number in numbers:
                section = self.header["sections"][number]
                arrays[number] = np.empty(section["shape"], entry_type(section["dtype"]))
                self._file.read_array(file, number, arrays[number])
        return arrays

    def fill_arrays(self, arrays: dict[int, NDArray]) -> None:
        """Read some sections into given arrays, none of which changes if a section is damaged.

        The sections are read twice for that, since a copy of them may not fit in memory.
        """
        with on_all_ranks(self._comm):
            file = self.path.open("rb")
        with file:
            with on_all_ranks(self._comm):
                for number in arrays:
                    self._file.read_array(file, number, None)
            with on_all_ranks(self._comm):
                for number, array in arrays.items():
                    self._file.read_array(file, number, array)

    def fill_functions(self, number: int, functions: list[fem.Function]) -> None:
        """Give each Function its row of a section."""
        rows, _ = self._cell_rows(number, functions[0].function_space, whole=True)
        for function, values in zip(functions, rows, strict=True):
            set_cell_values(function, values)
            function.x.scatter_forward()
            # Cells with a common dof must have saved the same value for it.
            mismatch = largest(self._comm, cell_values(function) - values)
            if mismatch > np.sqrt(np.finfo(function.dtype).eps) * largest(self._comm, values):
                raise ValueError(
                    f"{self.path} is from another mesh: its cells are joined in another way."
                )

    def partial_fields(self, number: int, space: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
        """Read a section of fields that exist on some cells only.

        Returns:
            A mask of the owned dofs of those cells, and the values `(fields, masked dofs)`.
        """
        return _on_owned_dofs(space, *self._cell_rows(number, space, whole=False))

    def fields(self, wanted: Sequence[tuple[dict[str, int], fem.FunctionSpace]]) -> list[NDArray]:
        """Read groups of fields, each as an array `(fields, owned dofs)`.

        Args:
            wanted: For each group, its place as `Outgoing.add_fields` returned it, and its space.
        """
        # A shared section is read, and its cells are found, once for each mesh.
        batches: dict[tuple[int, int], list[int]] = {}
        for index, (place, space) in enumerate(wanted):
            self._require_fit(place["section"], space)
            batches.setdefault((place["section"], id(space.mesh)), []).append(index)
        fields = {}
        for (number, _), indices in batches.items():
            rows, found = self._cell_rows(number, wanted[indices[0]][1], whole=True)
            for index in indices:
                place, space = wanted[index]
                own_rows = rows[place["first"] : place["first"] + place["count"]]
                _, fields[index] = _on_owned_dofs(space, own_rows, found)
        return [fields[index] for index in range(len(wanted))]

    def _require_fit(self, number: int, space: fem.FunctionSpace) -> None:
        """Raise unless a section of fields can be loaded on the space, in this build."""
        section = self.header["sections"][number]
        if (section["space"], id(space)) not in self._fitting:
            require_fit(self.path, self.header["spaces"][section["space"]], space)
            self._fitting.add((section["space"], id(space)))
        if section["scalar"] == "complex" and not IS_COMPLEX:
            raise ValueError(
                f"{self.path} holds complex values, and this build of DOLFINx is real."
            )

    def _cell_rows(
        self, number: int, space: fem.FunctionSpace, *, whole: bool
    ) -> tuple[NDArray, NDArray]:
        """Read a section of fields for this rank's cells, ghosts included.

        Args:
            whole: Whether the section must have each of the cells.

        Returns:
            The values `(rows, cells, dofs of a cell)`, and a mask of the cells that it has.
        """
        self._require_fit(number, space)
        local = self._file.records(self._comm, number)
        records, found = _records_of_cells(self.path, space, local, whole)
        return np.moveaxis(records["values"], 1, 0), found


def _on_owned_dofs(
    space: fem.FunctionSpace, rows: NDArray, found: NDArray
) -> tuple[NDArray, NDArray]:
    """Turn rows `(rows, cells, dofs of a cell)` into values on owned dofs. Collective.

    Args:
        found: A mask of the cells whose values count.

    Returns:
        A mask of the owned dofs that have a value, and the values `(rows, masked dofs)`.
    """
    work = fem.Function(space)
    local = np.unique(dofs.cell_dofs(space, found))
    values = np.empty((len(local), len(rows)), work.dtype)
    for index, row in enumerate(rows):
        set_cell_values(work, row, found)
        values[:, index] = work.x.array[local]
    # The owner of a dof may have none of the cells.
    owned, arrived = dofs.send_to_owners(space, local, values)
    owned, first = np.unique(owned, return_index=True)
    return np.isin(np.arange(dofs.owned_size(space)), owned), arrived[first].T.copy()


def _records_of_cells(
    path: Path, space: fem.FunctionSpace, local: NDArray, whole: bool
) -> tuple[NDArray, NDArray]:
    """Fetch the record of each of this rank's cells, in the cell's order of vertices. Collective.

    Args:
        local: The records that this rank has read from the file.
        whole: Whether each cell must have a record, ghosts too.

    Returns:
        One record for each cell, and a mask of the cells that the file has.
    """
    mesh, comm = space.mesh, space.mesh.comm
    nodes = cell_nodes(mesh)
    centres = nodes.mean(axis=1)
    tolerance = tolerance_of(mesh) * largest(comm, nodes)
    records, matches = records_at(comm, centres, local, local["x"].mean(axis=1), tolerance)

    def misplaced() -> NDArray[np.bool_]:
        """Which cells lack a record that they need, or have one with other nodes."""
        has_moved = (np.linalg.norm(records["x"] - nodes, axis=2) > tolerance).any(axis=1)
        return np.where(matches == 0, whole, has_moved)

    with on_all_ranks(comm):
        if (matches > 1).any():
            where = centres[matches.argmax()].tolist()
            raise ValueError(f"{path} has cells that coincide at {where}, so it cannot be loaded.")
        # A record may have the vertices of its cell in another order.
        cells = np.flatnonzero(misplaced() & (matches == 1))
        corners = len(basix.geometry(mesh.basix_cell()))
        gaps = nodes[cells, :corners, None] - records["x"][cells, None, :corners]
        gaps = np.linalg.norm(gaps, axis=3)
        same_vertices = (gaps.min(axis=2) <= tolerance).all(axis=1)
        cells = cells[same_vertices]
        orders = gaps.argmin(axis=2)[same_vertices]
        for vertices in np.unique(orders, axis=0):
            renumber(space, records, cells[(orders == vertices).all(axis=1)], vertices)
        if misplaced().any():
            where = centres[misplaced().argmax()].tolist()
            raise ValueError(f"{path} is from another mesh: it lacks the cell of V around {where}.")
    return records, matches > 0
