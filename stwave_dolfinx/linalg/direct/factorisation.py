"""What every kind of factorisation offers, and the check that they all use."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, on_all_ranks
from stwave_dolfinx.linalg.methods.failures import singular
from stwave_dolfinx.linalg.scaling import Scaling

# A solve that misses a known solution by more than this is of no use.
WORST_ERROR = 1e-4


class Factorisation(Protocol):
    """One factorised matrix. Methods are collective on its group of ranks.

    An error must be raised on all ranks of the group.
    """

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for this rank's part of one right-hand side."""

    def solve_batch(self, parts: list[NDArray], transposed: bool = False) -> None:
        """Replace several by their solutions.

        Args:
            parts: The real and, for a complex matrix, the imaginary part, as arrays (dofs, shots).
        """

    def close(self) -> None:
        """Release the memory."""


def solve_columns(solve: Callable, parts: list[NDArray], transposed: bool) -> None:
    """`solve_batch` by a `solve` that also takes the columns of an array."""
    solution = solve(parts[0] + 1j * parts[1] if parts[1:] else parts[0], transposed)
    for part, values in zip(parts, (solution.real, solution.imag), strict=False):
        part[:] = values


class Request(NamedTuple):
    """One factorisation to be made.

    Attributes:
        scaling: Of this rank's rows and columns.
        total, memory: How many factorisations this rank is to hold, and its bytes for them.
    """

    shift: complex
    scaling: Scaling
    total: int
    memory: float


class Factoriser(Protocol):
    """One kind of factorisation, made from a `GroupOperator` and the user's `Options`."""

    def factorise(self, request: Request) -> Factorisation | None:
        """The operator at a shift, or None if this kind does not suit it."""


class TrialSolve:
    """The solve of a scaled system whose solution is known. Collective."""

    def __init__(self, comm: MPI.Comm, size: int, multiply: Callable, solve: Callable) -> None:
        with on_all_ranks(comm):
            known = np.random.default_rng(comm.rank).uniform(-1, 1, size)
        self.rhs = multiply(known)
        found = solve(self.rhs)
        with on_all_ranks(comm):
            self.difference = found - known
            errors = np.nan_to_num(abs(self.difference), nan=np.inf).max(initial=0.0)
        self.error = largest(comm, errors)

    def require_success(self, remedy: str = "") -> None:
        """Raise unless the known solution was found."""
        if self.error > WORST_ERROR:
            raise singular(f"A known solution was missed by {self.error:.0e}.{remedy}")
