"""Turning fields and arrays into the sections of a new checkpoint."""

from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.identity import lineage
from stwave_dolfinx.io.checkpoints import checkpoint_file
from stwave_dolfinx.io.checkpoints.cell_values import cell_nodes, cell_values
from stwave_dolfinx.io.checkpoints.checkpoint_file import Cells
from stwave_dolfinx.io.checkpoints.header import Header, Section, dofs_per_cell, entry_type
from stwave_dolfinx.io.checkpoints.spaces import describe
from stwave_dolfinx.spaces import dofs

# Each section of fields costs a write that waits for the disk, and a search for its cells when
# it is loaded. So small fields share a section, as long as its values take at most so many bytes.
_SHARED_BYTES = 2**24


class _SharedSection(NamedTuple):
    """A section of fields that may take further rows, with its number and this rank's part."""

    number: int
    cells: Cells


class Outgoing:
    """Collects the sections of a file, and writes them. All ranks make the same calls."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._spaces: list[dict[str, Any]] = []
        self._runs: dict[lineage.Lineage, int] = {}
        self._sections: list[Section] = []
        self._parts: list[NDArray | Cells] = []
        # Both go by the id of a space or a mesh, which the caller keeps alive.
        self._space_numbers: dict[int, int] = {}
        self._shared: dict[tuple[int, int], _SharedSection] = {}

    def add_run(self, run: lineage.Lineage) -> int:
        """Add a run's lineage to the header, once for all that share it. Returns its number."""
        return self._runs.setdefault(run, len(self._runs))

    def add_array(self, values: NDArray) -> int:
        """Add an array that all ranks hold alike, without a copy. Returns its section's number."""
        section = {"shape": values.shape, "dtype": entry_type(values.dtype).str}
        return self._add_section(section, values)

    def add_functions(self, functions: list[fem.Function]) -> int:
        """Add Functions on one space as the rows of a section. Returns its number. Collective."""
        space = functions[0].function_space
        cells = np.arange(dofs.owned_cells(space.mesh))
        values = np.stack([cell_values(function)[cells] for function in functions], axis=1)
        return self._add_cells(space, Cells(cell_nodes(space.mesh)[cells], [values]))

    def add_partial_fields(self, space: fem.FunctionSpace, touched: NDArray, rows: NDArray) -> int:
        """Add fields that exist on some dofs only. Returns their section's number. Collective.

        The section holds the cells all of whose dofs are touched.

        Args:
            touched: A mask of the owned dofs.
            rows: The values, `(fields, touched dofs)`.
        """
        marker = fem.Function(space)
        marker.x.array[: len(touched)] = touched
        marker.x.scatter_forward()
        on_cells = dofs.cell_dofs(space, slice(dofs.owned_cells(space.mesh)))
        cells = np.flatnonzero((marker.x.array[on_cells] != 0).all(axis=1))
        values = self._values_on(space, cells, np.flatnonzero(touched), rows)
        return self._add_cells(space, Cells(cell_nodes(space.mesh)[cells], [values]))

    def add_fields(self, space: fem.FunctionSpace, rows: NDArray) -> dict[str, int]:
        """Add fields `(fields, owned dofs)`, in a section that others may share. Collective.

        Returns:
            Their place: the number of the `section`, their `first` row in it, and their `count`.
        """
        cells = np.arange(dofs.owned_cells(space.mesh))
        values = self._values_on(space, cells, np.arange(rows.shape[1]), rows)
        key = id(space.mesh), self._space_number(space)
        shared = self._shared.get(key)
        if shared is not None and self._has_room(self._sections[shared.number], len(rows)):
            shared.cells.blocks.append(values)
            self._sections[shared.number]["rows"] += len(rows)
        else:
            part = Cells(cell_nodes(space.mesh)[cells], [values])
            shared = self._shared[key] = _SharedSection(self._add_cells(space, part), part)
        first = self._sections[shared.number]["rows"] - len(rows)
        return {"section": shared.number, "first": first, "count": len(rows)}

    def write(self, path: Path, contents: Header) -> None:
        """Write the file. `contents` has the header's keys that say what each section is."""
        header = contents | {"spaces": self._spaces, "sections": self._sections}
        header["runs"] = list(map(lineage.to_json, self._runs))
        checkpoint_file.write(path, self._comm, header, self._parts)

    def _values_on(
        self, space: fem.FunctionSpace, cells: NDArray, owned: NDArray, rows: NDArray
    ) -> NDArray:
        """Turn rows on some owned dofs into an array `(cells, rows, dofs of a cell)`."""
        width = dofs_per_cell(self._spaces[self._space_number(space)])
        values = np.empty((len(cells), len(rows), width), SCALAR)
        work = fem.Function(space)
        for index, row in enumerate(rows):
            work.x.array[owned] = row
            values[:, index] = cell_values(work)[cells]
        return values

    def _has_room(self, section: Section, rows: int) -> bool:
        """Whether a shared section can take so many further rows."""
        width = dofs_per_cell(self._spaces[section["space"]])
        row_bytes = section["cells"] * width * SCALAR.itemsize
        return (section["rows"] + rows) * row_bytes <= _SHARED_BYTES

    def _space_number(self, space: fem.FunctionSpace) -> int:
        """The index of a space's description in the header, which is added if it is new."""
        if id(space) not in self._space_numbers:
            description = describe(space)
            if description not in self._spaces:
                self._spaces.append(description)
            self._space_numbers[id(space)] = self._spaces.index(description)
        return self._space_numbers[id(space)]

    def _add_cells(self, space: fem.FunctionSpace, cells: Cells) -> int:
        """Add a section of fields from one block of rows. Returns its number. Collective."""
        (values,) = cells.blocks
        section = {
            "space": self._space_number(space),
            "scalar": "complex" if np.iscomplexobj(values) else "real",
            "rows": values.shape[1],
            "cells": self._comm.allreduce(len(values)),
        }
        return self._add_section(section, cells)

    def _add_section(self, section: Section, part: NDArray | Cells) -> int:
        """Add the header's entry of a section, and this rank's part. Returns its number."""
        self._sections.append(section)
        self._parts.append(part)
        return len(self._parts) - 1
