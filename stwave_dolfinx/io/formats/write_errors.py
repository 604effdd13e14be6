"""Raising a failed write of ADIOS2 or HDF5 on all ranks.

These libraries communicate while they write, so a rank that fails may leave the others waiting
inside them. Therefore we check the disk space before each frame.
"""

import ctypes
import errno
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from stwave_dolfinx._core.collective import on_all_ranks, reduce
from stwave_dolfinx._core.errors import logger

_METADATA = 8192  # bytes: a bound for each rank, and for each of three small files
ABORT_AFTER = 60.0  # seconds that a rank whose write failed waits for the others
# Unlike os.posix_fallocate, it does not write each block where the file system cannot reserve.
fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)


def require_space(comm: MPI.Comm, folder: Path, size: int, offset: int = 0) -> None:
    """Raise unless the ranks can add `size` bytes each to a file of `offset` bytes. Collective."""
    total = int(reduce(comm, size)) + (comm.size + 3) * _METADATA
    with on_all_ranks(comm):
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        code = 0
        if 0 <= limit < offset + total:
            code = errno.EFBIG
        elif comm.rank == 0:
            code = _try_to_reserve(folder, total)
        if code:
            reason = f"{os.strerror(code)} for a frame of up to {total:,} bytes"
            raise OSError(code, reason, str(folder))


def _try_to_reserve(folder: Path, size: int) -> int:
    """Reserve so many bytes in a folder for a moment. Returns the error number, or 0 if they fit.

    A reservation also notices a quota, which the free space does not.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        if fallocate:
            if fallocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
                return 0
            if (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT):
                return code
    usage = shutil.disk_usage(folder)
    return errno.ENOSPC if usage.total > 0 and usage.free < size else 0


@contextmanager
def library_call(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Raise on all ranks if the block's one collective call fails on any. Collective.

    If the others stay inside the call, no exception can reach them, and the job is ended.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    message = f"{path} could not be written: {error}"
    if error is None:
        comm.Ibarrier().Wait()
    elif not all_ranks_arrive(comm, ABORT_AFTER):
        logger.critical("%s\nEnding the job, as other ranks still wait in that write.", message)
        comm.Abort(1)
    with on_all_ranks(comm):
        if error is not None:
            raise OSError(message) from error


def all_ranks_arrive(comm: MPI.Comm, seconds: float) -> bool:
    """Whether all ranks reach a nonblocking barrier in time."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def hold(file: object) -> None:
    """Keep a file's destructor from running, as that is collective and aborts if closing fails."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))


def release(file: object) -> None:
    """Let the destructor of a held file run again, once all ranks have closed the file."""
    ctypes.pythonapi.Py_DecRef(ctypes.py_object(file))
