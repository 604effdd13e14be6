"""A temporary folder for files that the ranks open together through MPI-IO."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from stwave_dolfinx._core.collective import any_rank


@contextmanager
def shared_folder(comm: MPI.Comm, near: Path) -> Iterator[Path]:
    """Make a temporary folder that all ranks see, with no colon in its path. Collective.

    Across nodes, Open MPI's first rank makes a lock file that each rank looks for beside the file
    that it opens. They hang if it is not there. MPICH up to 4.0 reads a colon as a prefix.

    Args:
        near: A folder that all ranks see, for use if the nodes have temporary folders of their own.
    """
    for parent in (None, near, Path(), Path("~")):  # None is the system's temporary folder
        folder = None
        if comm.rank == 0:
            with suppress(OSError, RuntimeError):
                place = None if parent is None else parent.expanduser().absolute()
                folder = tempfile.mkdtemp(prefix=".stwave_", dir=place)
        if (folder := comm.bcast(folder)) is None:
            continue
        try:
            if not any_rank(comm, ":" in folder or not Path(folder).is_dir()):
                yield Path(folder)
                return
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)
    raise OSError(
        f"Files in {near} need a temporary folder that all ranks see, and none could be made "
        "there, in the working folder or at home. Set TMPDIR to one on a shared file system."
    )
