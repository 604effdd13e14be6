"""The corrections of a nonlinear iteration, and the test of whether they are small."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite
from stwave_dolfinx._core.rounding import EPSILON, random_signs
from stwave_dolfinx.linalg.operator import Operator

# A correction may be taken for rounding if it is below this fraction of all fields together.
LARGEST_NOISE = 1e-6


class Outcome(NamedTuple):
    """Where an iteration has ended.

    Attributes:
        x: The solution, or else the best iterate.
        errors: None for a solution. Otherwise each field's correction, relative to the field.
    """

    x: NDArray
    errors: NDArray | None = None

    @property
    def has_converged(self) -> bool:
        """Whether x is the solution."""
        return self.errors is None


class FieldTest:
    """Judges whether a correction is small in every field. All methods are collective.

    Args:
        operator: Gives the fields and the free dofs.
        columns: The unit of each owned dof, in which the fields can be compared.
        offset: What the unknown is added to, and whose rounding it therefore has.
        rtol: The largest correction of a field that is small, relative to the field.
    """

    def __init__(self, operator: Operator, columns: NDArray, offset: NDArray, rtol: float) -> None:
        self.comm = operator.comm
        self.fields = operator.fields
        self.columns = columns
        self.rtol = rtol
        self._operator = operator
        self._offset = abs(offset)

    def untested(self, x: NDArray) -> Outcome:
        """The outcome that stands for a guess, before any iteration."""
        return Outcome(x, np.full(len(self.fields), np.inf))

    def sizes(self, x: NDArray) -> NDArray:
        """The scaled norm of each field of an array whose last axis is that of the owned dofs."""
        return self._operator.field_norms(x / self.columns)

    def is_noise(
        self, correct: Callable[[NDArray], NDArray], x: NDArray, step: NDArray, missed: NDArray
    ) -> bool:
        """Whether step = correct(x) is only rounding, in the fields that `missed` marks.

        Terms also cancel inside the user's forms, unseen. So a second difference measures it.
        """
        magnitude = abs(x) + self._offset
        errors = self.sizes(step)[missed]
        if not errors.max() <= LARGEST_NOISE * self.sizes(magnitude).max():
            return False
        signs = random_signs(self.comm, x.shape)
        change = self._operator.free * (step + 4 * EPSILON * signs * magnitude)
        noise = self.sizes(correct(x + change) + correct(x - change) - 2 * step)[missed]
        return bool((errors <= 4 * noise).all())


def correction(comm: MPI.Comm, solve: Callable[[NDArray], NDArray], residual: NDArray) -> NDArray:
    """The solution for a residual, or NaN on all ranks if that is not finite on any. Collective."""
    return solve(residual) if all_finite(comm, residual) else np.full_like(residual, np.nan)


def relative(errors: NDArray, sizes: NDArray) -> NDArray:
    """Each field's error over its size. It is 0 without an error, and else 1 without a size."""
    return np.divide(
        errors, np.where(sizes > 0, sizes, errors), np.zeros(len(errors)), where=errors != 0
    )
