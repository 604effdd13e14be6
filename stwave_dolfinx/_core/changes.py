"""Whether data have changed. They have if a single bit has, so no units and no tolerance enter."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

from numpy.typing import NDArray

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.collective import any_rank, on_all_ranks


def differ(comm: MPI.Comm, before: Iterable[NDArray], now: Iterable[NDArray]) -> bool:
    """Whether two series of arrays differ on any rank. Collective."""
    return any_rank(comm, any(map(_differs, before, now)))


def _differs(before: NDArray, now: NDArray) -> bool:
    return before.tobytes() != now.tobytes()


class _Entry(NamedTuple):
    name: str
    array: NDArray
    old: NDArray


class Snapshot:
    """Copies of some of the user's arrays, each with the name that messages call it."""

    def __init__(self, comm: MPI.Comm, arrays: Sequence[tuple[str, NDArray]]) -> None:
        self._comm = comm
        self._entries = [_Entry(name, array, array.copy()) for name, array in arrays]

    def part(self, name: str) -> "Snapshot":
        """The snapshot of only the arrays with this name. It shares their copies."""
        return replaced(self, _entries=[entry for entry in self._entries if entry.name == name])

    def _changed(self) -> list[_Entry]:
        return [entry for entry in self._entries if _differs(entry.old, entry.array)]

    def has_changed(self) -> bool:
        """Whether any array has changed since the snapshot was taken. Collective."""
        return any_rank(self._comm, self._changed())

    def require_unchanged(self, when: str) -> None:
        """Raise if any array has changed. `when` ends the message. Collective."""
        with on_all_ranks(self._comm):
            if changed := self._changed():
                raise ValueError(f"{changed[0].name} changed {when}")

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the arrays their old values for a block, since compiled forms read only them."""
        changed = [(entry, entry.array.copy()) for entry in self._changed()]
        try:
            for entry, _ in changed:
                entry.array[...] = entry.old
            yield
        finally:
            for entry, new in changed:
                entry.array[...] = new
