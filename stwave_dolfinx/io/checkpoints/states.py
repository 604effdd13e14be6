"""Saving a State, and loading it on any number of ranks.

Cells are recognised by their position. Each node must be the same to 2e-12 of the largest
coordinate, or 6e-6 on a float32 mesh. So a mesh in which two cells coincide is refused. A save
follows a symbolic link.

A dof is stored once for each cell that shares it. The time to save and to load grows in proportion
to the number of observers.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import all_finite, on_all_ranks
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.io.checkpoints.incoming import Incoming
from stwave_dolfinx.io.checkpoints.observers import checked_observers, restore, store
from stwave_dolfinx.io.checkpoints.outgoing import Outgoing
from stwave_dolfinx.io.checkpoints.spaces import describe
from stwave_dolfinx.results.observers.record import Observer
from stwave_dolfinx.results.state import State, lineage_of, with_past
from stwave_dolfinx.scheme.slabs.history import StoredHistory, StoredTerm
from stwave_dolfinx.spaces.blocks import Space, each, is_blocked, packed, space_of, spaces_of
from stwave_dolfinx.spaces.dofs import owned_size
from stwave_dolfinx.spaces.layout import Layout


@collective(unchecked=["path"])
def save_state(
    path: str | os.PathLike[str], state: State, observers: Sequence[Observer] = ()
) -> None:
    """Write `state` to one file, with what the `observers` have recorded. Collective.

    A checkpoint that is already at `path` stays whole until the new one is complete and on disk.

    Raises:
        FileExistsError: `path` holds something other than a checkpoint, or one of a later release.
        OSError: The file cannot be written, as on a full disk.
        ValueError: The state is not finite.

    Example:
        >>> for slab in stw.march(problem, time):
        ...     stw.save_state("wave.chk", slab.state)
    """
    space = space_of(arguments.instance("state", state, State).u)
    comm = spaces_of(space)[0].mesh.comm
    us, vs = each(state.u), each(state.v)
    path = _broadcast_path(comm, path)
    with on_all_ranks(comm):
        observers = checked_observers(observers)
    for member in spaces_of(space):
        describe(member)  # raises for what the file cannot hold
    owned = (function.x.array[: owned_size(function.function_space)] for function in us + vs)
    if not all_finite(comm, *owned):
        raise ValueError(f"The state at t = {state.t:g} is not finite, so {path} was not saved.")

    file = Outgoing(comm)
    contents = {
        "t": state.t,
        "blocked": is_blocked(space),
        "members": [file.add_functions([u, v]) for u, v in zip(us, vs, strict=True)],
        "run": file.add_run(lineage_of(state)) if state.lineage else None,
        "history": _store_history(file, state),
        "observers": [store(file, observer, space) for observer in observers],
    }
    file.write(path, contents)


@collective(unchecked=["path"])
def load_state(
    path: str | os.PathLike[str],
    V: Space,
    observers: Sequence[Observer] = (),
    *,
    same_problem: bool = True,
) -> State:
    """Read the state that `save_state` wrote into new Functions on `V`. Collective.

    `V` must have the same element, on a mesh with the same cells. The number of ranks and the
    numbering of cells and vertices may differ. For blocked forms, it is the
    `ufl.MixedFunctionSpace`.

    Any `observers` get back what they had recorded. They must be made as those that were saved.

    Args:
        same_problem: Whether only the problem of the saved run may go on from the state. `solve`
            and `march` then raise for another one. False allows other coefficients and loads.

    Returns:
        The `State`, with any history.

    Raises:
        OSError: The file is missing or cannot be read.
        ValueError: The file is cut off or damaged, or is from another mesh or space, or the
            observers do not fit it.

    Example:
        >>> stw.save_state("wave.chk", stw.solve(problem, time).state)
        >>> stw.load_state("wave.chk", V)
        State(t=1, dofs=33)
    """
    spaces = spaces_of(V if is_blocked(V) else arguments.instance("V", V, fem.FunctionSpace))
    for member in spaces:
        describe(member)  # raises for what a file cannot hold
    comm = spaces[0].mesh.comm
    with on_all_ranks(comm):
        observers = checked_observers(observers)
    path = _broadcast_path(comm, path)
    file = Incoming(path, comm)
    header = file.header
    if (header["blocked"], len(header["members"])) != (is_blocked(V), len(spaces)):
        kind = f"a MixedFunctionSpace of {len(header['members'])} members"
        raise ValueError(
            f"{path} is from another space: {kind if header['blocked'] else 'a single one'}."
        )

    us = [_new_function(member, "u") for member in spaces]
    vs = [_new_function(member, "v") for member in spaces]
    for number, u, v in zip(header["members"], us, vs, strict=True):
        file.fill_functions(number, [u, v])
    state = State(header["t"], packed(V, us), packed(V, vs))
    history = _load_history(file, state)
    lineage = file.run(header.get("run"))
    restore(file, observers, V, bool(same_problem))
    return with_past(state, history, lineage, str(path) if lineage and same_problem else "")


def _store_history(file: Outgoing, state: State) -> list[dict[str, Any]]:
    """Add a state's history to the file, and return the header's entry of each term. Collective."""
    if state.history is None:
        return []
    layout = Layout(space_of(state.u))
    entries = []
    for term in state.history.leading_to(layout.gathered(u.x.array for u in each(state.u))):
        masks = [term.touched[owned] for owned in layout.owned]
        rows = np.split(term.values, np.cumsum([mask.sum() for mask in masks])[:-1], axis=1)
        sections = list(map(file.add_partial_fields, layout.spaces, masks, rows))
        entries.append(
            {"denominator": term.denominator.tolist(), "rate": term.rate, "sections": sections}
        )
    return entries


def _load_history(file: Incoming, state: State) -> StoredHistory | None:
    """Read the history that leads to the loaded state, if the file has one. Collective."""
    if not file.header["history"]:
        return None
    layout = Layout(space_of(state.u))
    terms = []
    for entry in file.header["history"]:
        masks, rows = zip(*map(file.partial_fields, entry["sections"], layout.spaces), strict=True)
        denominator = np.array(entry["denominator"])
        terms.append(StoredTerm(denominator, entry["rate"], np.hstack(masks), np.hstack(rows)))
    return StoredHistory(terms, layout.gathered(u.x.array for u in each(state.u)))


def _new_function(space: fem.FunctionSpace, name: str) -> fem.Function:
    """Make a Function in the precision of the mesh, which is complex in a complex build."""
    real = space.mesh.geometry.x.dtype
    return fem.Function(
        space, name=name, dtype=np.result_type(real, np.complex64) if IS_COMPLEX else real
    )


def _broadcast_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    """Give all ranks the path that rank 0 has. Collective."""
    with on_all_ranks(comm):
        path = Path(path)
    return comm.bcast(path)
