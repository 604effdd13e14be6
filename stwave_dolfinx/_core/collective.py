"""Reductions, errors that are raised on all ranks, and lasting communicators."""

import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Result = TypeVar("_Result")
_communicators: dict[tuple[tuple[int, ...], int], MPI.Intracomm] = {}


def reduce(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray:
    """Reduce an array entry by entry, with the result on all ranks. Collective."""
    result = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank. Collective."""
    return bool(reduce(comm, int(bool(condition)), MPI.MAX))


def rank_bounds(comm: MPI.Comm, count: int) -> NDArray:
    """Number items rank by rank, given this rank's count. Collective.

    Returns:
        The array (ranks + 1,) of each rank's first number, and then the total.
    """
    return np.cumsum([0, *comm.allgather(count)])


def all_finite(comm: MPI.Comm, *arrays: ArrayLike) -> bool:
    """Whether the arrays are free of NaN and inf on all ranks. Collective."""
    return not any_rank(comm, not all(np.isfinite(array).all() for array in arrays))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest magnitude among the values of all ranks, or zero if none has any. Collective."""
    return float(reduce(comm, float(np.abs(values).max(initial=0.0)), MPI.MAX))


def norm(comm: MPI.Comm, values: NDArray) -> float:
    """The Euclidean norm of a distributed array, safe from overflow. Collective."""
    peak = largest(comm, values) or 1.0
    return peak * float(reduce(comm, np.linalg.norm(values / peak) ** 2)) ** 0.5


def inner(comm: MPI.Comm, x: NDArray, y: NDArray) -> complex:
    """The product xᴴ y of two distributed vectors. It is a float if both are real. Collective."""
    return reduce(comm, np.vdot(x, y)).item()


def require_same(comm: MPI.Comm, name: str, values: ArrayLike) -> None:
    """Raise unless all ranks hold the same numbers. Collective."""
    checksum = zlib.crc32(np.asarray(values, float).tobytes())
    if reduce(comm, [checksum, -checksum], MPI.MAX).sum() != 0:
        raise ValueError(f"{name} must be the same on every rank.")


@contextmanager
def on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    The block itself must not communicate, since a rank may leave it early.
    """
    error = None
    try:
        yield
    except Exception as caught:
        if comm.size == 1:
            raise
        error = caught
    raise_on_all(comm, error)


def on_first_rank(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Run an action on rank 0, and give all ranks its result or its error. Collective.

    The action itself must not communicate.
    """
    if comm.size == 1:
        return action()
    with on_all_ranks(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def raise_on_all(comm: MPI.Comm, error: Exception | None) -> None:
    """Raise on every rank the error of the first rank that has one. Collective."""
    first_rank = int(reduce(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if first_rank == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first_rank else None, root=first_rank)
    if comm.rank == first_rank and error is not None and type(shared) is type(error):
        raise error
    raise shared from error


def _portable(error: Exception | None) -> Exception:
    """An error that can be sent to other ranks.

    That is a copy if the error survives pickling. Otherwise it is an error of the nearest built-in
    class, with the same message.
    """
    with suppress(Exception):
        copy = pickle.loads(pickle.dumps(error))
        if isinstance(copy, Exception) and type(copy) is type(error) and str(copy) == str(error):
            return copy
    message = f"{type(error).__name__}: {error}"
    for base in type(error).__mro__:
        if base.__module__ == "builtins" and issubclass(base, Exception):
            with suppress(TypeError):
                return base(message)
    return RuntimeError(message)


def group_bounds(size: int, groups: int) -> NDArray[np.int64]:
    """Cut `size` ranks into nearly equal groups. Returns the first rank of each, then `size`."""
    return (np.arange(groups + 1) * size + groups - 1) // groups  # the division rounds up


def lasting_communicator(comm: MPI.Comm, groups: int = 1) -> MPI.Intracomm:
    """The communicator of this rank's group, when `comm` is cut into `groups`. Collective.

    It is made once and never freed. petsc4py keeps dropped objects on their communicator until the
    ranks next clean up together. On a mesh's own communicator they would be lost with the mesh.
    """
    if comm.size == groups:
        return MPI.COMM_SELF
    members, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    world_ranks = MPI.Group.Translate_ranks(members, list(range(comm.size)), world)
    key = tuple(world_ranks), groups
    members.Free()
    world.Free()
    if key not in _communicators:
        _communicators[key] = MPI.Intracomm(comm.Split(comm.rank * groups // comm.size))
    return _communicators[key]
