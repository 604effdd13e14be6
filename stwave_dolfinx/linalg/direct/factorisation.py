"""What every kind of factorisation offers, and the check that they all use."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import inner, largest, norm, on_all_ranks
from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.linalg.methods.failures import singular
from stwave_dolfinx.linalg.scaling import Scaling

# A solve that finds a known solution to within this needs no further check.
_SMALL_ERROR = 1e-4
# A solve that leaves a larger relative residual is not exact.
_WORST_RESIDUAL = 1e-9
# Rounding changes the singular values of a scaled matrix by up to about ε. So a smaller one than
# this may be zero, and a larger one is known to a few percent.
LEAST_SINGULAR_VALUE = 25 * EPSILON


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
    """The solve of a scaled system whose solution is known. All methods are collective.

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
        self._comm = comm
        self._multiply = multiply
        self._solve = solve
        self.rhs = multiply(known)
        found = solve(self.rhs)
        with on_all_ranks(comm):
            self.difference = found - known
            errors = np.nan_to_num(abs(self.difference), nan=np.inf, posinf=np.inf).max(initial=0.0)
        self.error = largest(comm, errors)

    @cached_property
    def least_singular_value(self) -> float:
        """An estimate from above of the matrix's least singular value, by inverse iteration.

        It starts from the trial's error, which lies mostly along the softest modes.
        """
        if self.error == 0:
            return np.inf
        if self.error == np.inf:
            return 0.0
        comm = self._comm
        x = self.difference / norm(comm, self.difference)
        if self.error > _SMALL_ERROR:
            # This spares an iteration the attempt to invert a singular matrix.
            quotient = abs(inner(comm, x, self._multiply(x)))
            if quotient < LEAST_SINGULAR_VALUE:
                return quotient
        for _ in range(2):
            x = self._solve(x)
            growth = norm(comm, x)
            if not 0 < growth < np.inf:
                return 0.0
            x = x / growth
        return 1 / growth

    def has_succeeded(self) -> bool:
        """Whether the solver is exact, and the matrix has an inverse that rounding leaves intact.

        The matrix of a slender body has one, although a solve with it loses most digits.
        """
        if self.error <= _SMALL_ERROR:
            return True
        if not self.error < 1:
            return False
        residual = largest(self._comm, self._multiply(self.difference))
        is_exact = residual <= _WORST_RESIDUAL * largest(self._comm, self.rhs)
        return is_exact and self.least_singular_value >= LEAST_SINGULAR_VALUE

    def require_success(self, remedy: str = "") -> None:
        """Raise Singular unless the trial has succeeded. `remedy` joins the message."""
        if not self.has_succeeded():
            raise singular(f"A known solution was missed by {self.error:.0e}.{remedy}")
