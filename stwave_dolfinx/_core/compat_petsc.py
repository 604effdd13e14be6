"""The differences between petsc4py releases."""

import ctypes

from petsc4py import PETSc


def has_transposed_block_solve() -> bool:
    """Whether a KSP can solve with its transpose for several right-hand sides at once."""
    return bool(PETSc.Sys.getVersion() >= (3, 24))


def option_was_read(name: str) -> bool:
    """Whether PETSc has looked up this option of its global database on this rank."""
    database = PETSc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    # The petsc4py of DOLFINx 0.9 does not wrap this call, but links to it.
    flag = ctypes.c_int(0)
    library = ctypes.CDLL(PETSc.__file__)
    failed = library.PetscOptionsUsed(None, name.encode(), ctypes.byref(flag))
    return bool(failed or flag.value)
