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
    """One factorised matrix.

    All methods are collective on its group of ranks, and must raise an error on all of them.
    """

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """Solve for one right-hand side.

        Args:
            rhs: This rank's rows of it. It is real if the matrix is real.
            transposed: Whether to solve with the transpose, without conjugation.

        Returns:
            This rank's rows of the solution.
        """

    def solve_batch(self, parts: list[NDArray], transposed: bool = False) -> None:
        """Replace several right-hand sides by their solutions.

        Args:
            parts: Their real part and, for a complex matrix, their imaginary part. Each is a
                contiguous array (this rank's rows, shots).
            transposed: Whether to solve with the transpose, without conjugation.
        """

    def close(self) -> None:
        """Release the memory."""


def solve_columns(solve: Callable, parts: list[NDArray], transposed: bool) -> None:
    """Do the job of `Factorisation.solve_batch` by a `solve` that takes an array of columns."""
    rhs = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    solution = solve(rhs, transposed)
    for part, values in zip(parts, (solution.real, solution.imag), strict=False):
        part[:] = values


class Request(NamedTuple):
    """One factorisation to be made.

    Attributes:
        shift: Where the operator is taken. A real one has the type float.
        scaling: The factors of this rank's rows and columns.
        total: How many factorisations this rank is to hold.
        memory: The bytes that this rank has for all of them.
    """

    shift: complex
    scaling: Scaling
    total: int
    memory: float


class Factoriser(Protocol):
    """One kind of factorisation, made from a `GroupOperator` and the user's `Options`."""

    def factorise(self, request: Request) -> Factorisation | None:
        """Factorise the operator at a shift, and check the result with a `TrialSolve`.

        Returns:
            None if this kind does not suit the system, so that the next kind is tried.
        """


class TrialSolve:
    """The solve of a scaled system whose solution is known. Making one is collective.

    Args:
        size: The number of this rank's rows.
        multiply, solve: Apply the scaled matrix, and its inverse, to a vector.

    Attributes:
        rhs: The right-hand side.
        difference: The solution that was found, less the known one.
        error: The largest entry of that on any rank. The known entries are at most 1.
    """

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
        """Raise Singular unless the known solution was found. `remedy` joins the message."""
        if self.error > WORST_ERROR:
            raise singular(f"A known solution was missed by {self.error:.0e}.{remedy}")
