"""Saving a State, and loading it on any number of ranks."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import all_finite, on_all_ranks
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.io.checkpoints.incoming import Incoming, Outgoing
from stwave_dolfinx.io.checkpoints.observers import checked_observers, restore, store
from stwave_dolfinx.io.checkpoints.spaces import describe
from stwave_dolfinx.results.observers.record import Observer
from stwave_dolfinx.results.state import State, with_history
from stwave_dolfinx.scheme.slabs.history import StoredHistory, StoredTerm
from stwave_dolfinx.spaces.blocks import Space, each, is_blocked, packed, space_of, spaces_of
from stwave_dolfinx.spaces.dofs import owned_size
from stwave_dolfinx.spaces.layout import Layout


def save_state(
    path: str | os.PathLike[str], state: State, observers: Sequence[Observer] = ()
) -> None:
    """Write `state` to one file, with what the `observers` have recorded. Collective.

    A file that is already at `path` stays whole until the new one is complete and on disk.

    Raises:
        OSError: The file cannot be written, as on a full disk.
        ValueError: The state is not finite.

    Example:
        >>> for slab in stw.march(problem, time):
        ...     stw.save_state("wave.chk", slab.state)
    """
    space = space_of(arguments.instance("state", state, State).u)
    comm, us, vs = spaces_of(space)[0].mesh.comm, each(state.u), each(state.v)
    path, file = _broadcast_path(comm, path), Outgoing(comm)
    with on_all_ranks(comm):
        observers = checked_observers(observers)
    for member in spaces_of(space):
        describe(member)  # raises for what the file cannot hold
    owned = (function.x.array[: owned_size(function.function_space)] for function in us + vs)
    if not all_finite(comm, *owned):
        raise ValueError(f"The state at t = {state.t:g} is not finite, so {path} was not saved.")

    members, terms = [file.functions([u, v]) for u, v in zip(us, vs, strict=True)], []
    if (history := state.history) is not None:
        layout = Layout(space)
        for term in history.leading_to(layout.gathered(u.x.array for u in us)):
            masks = [term.touched[own] for own in layout.owned]
            rows = np.split(term.values, np.cumsum([mask.sum() for mask in masks])[:-1], axis=1)
            sections = list(map(file.field, layout.spaces, masks, rows))
            terms.append(
                {"denominator": term.denominator.tolist(), "rate": term.rate, "sections": sections}
            )
    contents = {"t": state.t, "blocked": is_blocked(space), "members": members, "history": terms}
    file.write(path, contents | {"observers": [store(file, item) for item in observers]})


def load_state(path: str | os.PathLike[str], V: Space, observers: Sequence[Observer] = ()) -> State:
    """Read the state that `save_state` wrote into new Functions on `V`. Collective.

    `V` must have the same element, on a mesh with the same cells. The number of ranks and the
    numbering of cells and vertices may differ. For blocked forms, it is the
    `ufl.MixedFunctionSpace`.

    Any `observers` get back what they had recorded. They must be made as those that were saved.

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
        describe(member)
    comm = spaces[0].mesh.comm
    with on_all_ranks(comm):
        observers = checked_observers(observers)
    file = Incoming(path := _broadcast_path(comm, path), comm)
    header = file.header
    if (header["blocked"], len(header["members"])) != (is_blocked(V), len(spaces)):
        kind = f"a MixedFunctionSpace of {len(header['members'])} members"
        raise ValueError(
            f"{path} is from another space: {kind if header['blocked'] else 'a single one'}."
        )

    pairs = [[_new_function(member, name) for name in "uv"] for member in spaces]
    for section, pair in zip(header["members"], pairs, strict=True):
        file.fill(section, pair)
    terms = []
    for entry in header["history"]:
        masks, rows = zip(*map(file.field, entry["sections"], spaces), strict=True)
        denominator = np.array(entry["denominator"])
        terms.append(StoredTerm(denominator, entry["rate"], np.hstack(masks), np.hstack(rows)))
    restore(file, path, observers)
    us, vs = zip(*pairs, strict=True)
    history = StoredHistory(terms, Layout(V).gathered(u.x.array for u in us)) if terms else None
    return with_history(State(header["t"], packed(V, us), packed(V, vs)), history)


def _new_function(space: fem.FunctionSpace, name: str) -> fem.Function:
    real = space.mesh.geometry.x.dtype
    return fem.Function(
        space, name=name, dtype=np.result_type(real, np.complex64) if IS_COMPLEX else real
    )


def _broadcast_path(comm: MPI.Comm, path: str | os.PathLike[str]) -> Path:
    with on_all_ranks(comm):
        path = Path(path)
    return comm.bcast(path)
