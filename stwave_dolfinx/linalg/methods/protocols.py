"""What the direct and the iterative way of solving have in common."""

from collections.abc import Sequence
from typing import Protocol

from numpy.typing import NDArray

from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling


class ShiftedSystems(Protocol):
    """The systems of an operator at some shifts, ready to be solved. Methods are collective."""

    factorisations: int

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, summed over the systems."""

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """The solutions, by the shifts' indices, to a scaled residual of norm `tolerance`."""

    def use_more_digits(self) -> bool:
        """Make later solves more accurate, and tell whether that could be done."""

    def close(self) -> None:
        """Release the memory."""


class Method(Protocol):
    """Makes the shifted systems of one operator. Methods are collective."""

    operator: Operator
    rtol: float | None  # relative; None if the systems are solved to rounding

    @property
    def solves_side_by_side(self) -> bool:
        """Whether it pays to make the systems independent, although that magnifies errors."""

    def systems(
        self, shifts: Sequence[complex], scaling: Scaling, independent: bool
    ) -> ShiftedSystems:
        """Set up the shifts. If `independent`, they will be solved in one call."""

    def memory(self, degree: int) -> float:
        """Roughly the bytes for one slab length, on all ranks together."""
