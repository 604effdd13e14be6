"""The ways in which a linear solve fails, and their messages."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from stwave_dolfinx._core.errors import OutOfMemory, Singular, SolverError


def singular(finding: str) -> Singular:
    """The error for a system without an inverse."""
    return Singular(
        f"{finding} The system of a slab is singular, or nearly so. Give each field a mass, "
        "damping or stiffness that determines it, check the signs of the forms, or use shorter "
        "slabs."
    )


def out_of_memory(finding: str = "") -> OutOfMemory:
    """The error for a factorisation that is too large."""
    return OutOfMemory(
        "The factorisation does not fit in memory. Use IterativeSolver, a lower degree or more "
        f"nodes. {finding}".strip()
    )


def divergence(ksp: PETSc.KSP) -> str | None:
    """The name of the reason for which the latest solve failed, if it did."""
    reason = ksp.getConvergedReason()
    names = (name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
    return next(names, str(reason)) if reason < 0 else None


@contextmanager
def petsc_failures() -> Iterator[None]:
    """Turn PETSc's errors into SolverError."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == 55:
            raise out_of_memory(f"PETSc says:\n{error}") from error
        remedy = "Check petsc_options against this build."
        raise SolverError(f"PETSc's solver failed. {remedy}\n{error}") from error
