"""A temporary folder for files that the ranks open together through MPI-IO."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from stwave_dolfinx._core.collective import on_first_rank


@contextmanager
def shared_folder(comm: MPI.Comm, near: Path) -> Iterator[Path]:
    """Make a temporary folder that all ranks see, with no colon in its path. Collective.

    MPICH up to 4.0 reads a colon as a prefix. The system's temporary folder will not do: across
    nodes, Open MPI's ranks hang unless they all see the lock file beside the file that they open.

    Args:
        near: A folder that all ranks see. The new one is in its nearest parent without a colon.
    """
    parent = next(folder for folder in near.absolute().parents if ":" not in str(folder))

    def make_folder() -> str:
        try:
            return tempfile.mkdtemp(prefix=".stwave_", dir=parent)
        except OSError as error:
            raise OSError(
                f"MPI may misread the colon in {near}, and no link to it can be made in {parent}: "
                f"{error.strerror}. Choose a path without a colon."
            ) from None

    folder = Path(on_first_rank(comm, make_folder))
    try:
        yield folder
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
