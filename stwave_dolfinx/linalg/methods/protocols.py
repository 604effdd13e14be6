"""What the direct and the iterative method offer to the systems of a slab."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling


class ShiftedSystems(Protocol):
    """The systems of an operator at some shifts, ready to be solved. All methods are collective.

    Attributes:
        factorisations: How many matrices of the operator's size were factorised for them.
    """

    factorisations: int

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far, summed over the systems."""

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """Solve some of the systems. A failure raises SolverError on all ranks.

        Args:
            sides: By the index of its shift, each right-hand side, as an array (owned dofs,) that
                is zero on the dofs that are not free.
            transposed: Whether to solve with the transposes, without conjugation.
            tolerance: The norm of the scaled residual at which an iteration may stop.

        Returns:
            The solutions, by the same indices.
        """

    def close(self) -> None:
        """Release the memory."""


class Way(NamedTuple):
    """One way in which a method can solve some shifted systems.

    Attributes:
        name: What the log calls it.
        set_up: Makes the systems, or raises SolverError on all ranks. Collective.
        is_single_precision: Whether the next way, in double precision, may help if this one stalls.
    """

    name: str
    set_up: Callable[[], ShiftedSystems]
    is_single_precision: bool = False


class Method(Protocol):
    """Makes the shifted systems of one operator. All methods are collective.

    Attributes:
        rtol: The relative residual to which solutions are refined, or None if they are exact.
    """

    operator: Operator
    rtol: float | None

    @property
    def solves_side_by_side(self) -> bool:
        """Whether it pays to make the systems independent, although that magnifies errors."""

    def ways(self, shifts: Sequence[complex], scaling: Scaling, independent: bool) -> list[Way]:
        """The ways to solve at some shifts, in the order in which they are to be tried.

        Args:
            shifts: A real one has the type float.
            scaling: The scaling of the operator at their mean modulus.
            independent: Whether all systems will be solved in one call, and not one at a time.
        """

    def memory(self, degree: int) -> float:
        """Roughly the bytes for the systems of a slab of this degree, on all ranks together."""
