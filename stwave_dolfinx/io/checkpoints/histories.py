"""The history of a state's convolutions, as records of the cells that each term covers."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.io.checkpoints.cell_values import cell_values, set_cell_values
from stwave_dolfinx.scheme.memory import StoredTerm
from stwave_dolfinx.spatial import dofs
from stwave_dolfinx.spatial.layout import Layout


def term_on_cells(space: fem.FunctionSpace, term: StoredTerm) -> tuple[NDArray, NDArray]:
    """The owned cells that have only dofs of the term, and its rows on each. Collective."""
    work, layout = fem.Function(space), Layout(space)
    is_touched = layout.with_ghosts(term.touched) != 0
    cells = np.flatnonzero(is_touched[dofs.cell_dofs(space)[: layout.cells]].all(axis=1))
    rows, level = [], np.zeros(len(term.touched), SCALAR)
    for values in term.values:
        level[term.touched] = values
        rows.append(cell_values(layout.fill(work, level))[cells])
    return cells, np.stack(rows, axis=1)


def term_from_cells(
    space: fem.FunctionSpace, entry: dict[str, Any], values: NDArray, found: NDArray[np.bool_]
) -> StoredTerm:
    """The inverse, from the rows on those of this rank's cells that were found. Collective."""
    work, local, rows = fem.Function(space), np.unique(dofs.cell_dofs(space, found)), []
    for level in np.moveaxis(values, 1, 0):
        set_cell_values(work, level, found)
        rows.append(work.x.array[local])
    # The owner of a dof may have none of the term's cells.
    owned, arrived = dofs.send_to_owners(space, local, np.transpose(rows))
    owned, first = np.unique(owned, return_index=True)
    touched = np.isin(np.arange(dofs.owned_size(space)), owned)
    return StoredTerm(
        np.array(entry["denominator"]), entry["rate"], touched, arrived[first].T.copy()
    )
