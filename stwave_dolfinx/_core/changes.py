"""Whether data have changed. They have if a single bit has, so no units and no tolerance enter."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, on_all_ranks


def differ(comm: MPI.Comm, before: Iterable[NDArray], now: Iterable[NDArray]) -> bool:
    """Whether two series of arrays differ on any rank. Collective."""
    return any_rank(comm, any(map(_differs, before, now)))


def _differs(before: NDArray, now: NDArray) -> bool:
    return before.tobytes() != now.tobytes()


class Snapshot:
    """Copies of some of the user's arrays, each with the name that messages call it."""

    def __init__(self, comm: MPI.Comm, arrays: Sequence[tuple[str, NDArray]]) -> None:
        self._comm = comm
        self._entries = [(name, array, array.copy()) for name, array in arrays]

    def _changed(self) -> list[tuple[str, NDArray, NDArray]]:
        return [entry for entry in self._entries if _differs(*entry[1:])]

    def has_changed(self) -> bool:
        """Whether any array has. Collective."""
        return any_rank(self._comm, self._changed())

    def require_unchanged(self, when: str) -> None:
        """Raise if any array has changed. Collective."""
        with on_all_ranks(self._comm):
            for name, *_ in self._changed():
                raise ValueError(f"{name} changed {when}")

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the arrays their old values for a block, since compiled forms read only them."""
        changed = [(array, old, array.copy()) for _, array, old in self._changed()]
        try:
            for array, old, _ in changed:
                array[...] = old
            yield
        finally:
            for array, _, new in changed:
                array[...] = new
