"""The shifted systems by factorisation: which one, and on which ranks.

SuperLU takes 1D problems, those under 2,000 dofs in 2D or 500 in 3D, and 2D forms that are not
symmetric in a group of one rank. Our multifrontal L Lᵀ takes symmetric forms in a small group, if
one rank has the memory. It does not pivot, so a system on which it misses a known solution is
factorised again by SuperLU or MUMPS. MUMPS takes all other cases, and any with `petsc_options`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.collective import any_rank, raise_on_all
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx.linalg.direct.factorisation import Factorisation, Factoriser, Request
from stwave_dolfinx.linalg.direct.frontal import FrontalFactoriser
from stwave_dolfinx.linalg.direct.groups import GroupOperator, Groups, group_count, is_small
from stwave_dolfinx.linalg.direct.petsc_factor import PetscFactoriser
from stwave_dolfinx.linalg.direct.superlu import SuperLUFactoriser
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.failures import out_of_memory
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.methods.protocols import ANY_PACE, Pace, Way
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling

# The first one that suits a system is used. The last one suits all.
FACTORISERS: tuple[Callable[[GroupOperator, Options], Factoriser], ...] = (
    FrontalFactoriser,
    SuperLUFactoriser,
    PetscFactoriser,
)
# By dimension, up to how many ranks MUMPS is taken to be slower than our fronts on one. Measured
# on two ranks, its solves take 2.3 times as long in 2D, and 1.7 times in 3D.
_RANKS_MATCHED = {2: 4, 3: 2}


class DirectMethod:
    """A `Method` that factorises. All methods are collective.

    The systems of all shifts reuse the groups' copies of the operator, and the analysis of those.
    """

    rtol: float | None = None
    solves_side_by_side = True

    def __init__(self, operator: Operator, options: Options) -> None:
        self.operator = operator
        self._options = options
        # By the number of groups, the groups and this rank's factorisers.
        self._factorisers: dict[int, tuple[Groups, list[Factoriser]]] = {}

    def ways(self, shifts: Sequence[complex], scaling: Scaling, independent: bool) -> list[Way]:
        """The one way to solve at some shifts, which is to factorise them."""
        return [Way("factorisations", partial(self.systems, shifts, scaling, independent))]

    def systems(
        self, shifts: Sequence[complex], scaling: Scaling, independent: bool
    ) -> "FactorisedSystems":
        """Factorise at the shifts. If they are independent, groups of ranks share them out."""
        comm = self.operator.comm
        count = group_count(comm.size, len(shifts)) if independent else 1
        if count not in self._factorisers:
            groups = Groups(comm, count, self._is_faster_alone(count, len(shifts)))
            copy = GroupOperator(self.operator, groups)
            self._factorisers[count] = groups, [kind(copy, self._options) for kind in FACTORISERS]
        systems = FactorisedSystems(self.operator, *self._factorisers[count], shifts, scaling)
        self._options.warn_of_unread(comm)
        return systems

    def memory(self, degree: int) -> float:
        """Roughly the bytes of the factors for a slab of this degree, on all ranks together."""
        count = costs.system_count(self.operator, degree)
        return count * costs.estimate(self.operator).factorisation_bytes

    def _is_faster_alone(self, groups: int, systems: int) -> bool:
        """Whether one rank beats MUMPS on its whole group, and has the memory. Collective."""
        operator = self.operator
        ranks = math.ceil(operator.comm.size / groups)
        if ranks == 1 or any_rank(operator.comm, self._options.given()):
            return False
        suits_fronts = operator.is_symmetric and ranks <= _RANKS_MATCHED.get(operator.dimension, 0)
        if not (is_small(operator.dimension, operator.size) or suits_fronts):
            return False
        size = (systems / groups + 3) * costs.estimate(operator).factorisation_bytes
        return not any_rank(operator.comm, size > free_memory(operator.comm))


class FactorisedSystems:
    """The `ShiftedSystems` of the direct method. All methods are collective.

    The shift k is factorised by the group k modulo the number of groups.
    """

    iterations = 0

    def __init__(
        self,
        operator: Operator,
        groups: Groups,
        factorisers: list[Factoriser],
        shifts: Sequence[complex],
        scaling: Scaling,
    ) -> None:
        self.factorisations = len(shifts)
        self._comm = operator.comm
        self._size = len(operator.free)
        self._groups = groups
        self._is_real = [operator.is_real and not isinstance(shift, complex) for shift in shifts]
        self._by_shift: dict[int, Factorisation] = {}
        PETSc.garbage_cleanup(groups.comm)
        own = [k for k in range(len(shifts)) if k % groups.count == groups.index]
        memory = free_memory(operator.comm)
        scaling = Scaling(*map(groups.replicate, scaling))
        with self._failing_together():
            for k in own:
                request = Request(shifts[k], scaling, len(own), memory)
                attempts = (kind.factorise(request) for kind in factorisers)
                self._by_shift[k] = next(filter(None, attempts))

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        """Raise in all groups what the block raises in any group.

        The block may communicate within its group, if it raises on the whole group.
        """
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        try:
            raise_on_all(self._comm, error)
        except MemoryError as cause:
            raise out_of_memory() from cause

    def _turns(self, sides: dict[int, NDArray]) -> Iterator[tuple[range, set[int]]]:
        """Yield the shifts that the groups solve at once, and which of them this rank solves.

        That is at most one shift, and none unless it has a right-hand side.
        """
        count = self._groups.count
        for turn in sorted({k // count for k in sides}):
            together = range(turn * count, (turn + 1) * count)
            yield together, self._by_shift.keys() & sides.keys() & set(together)

    def solve(
        self,
        sides: dict[int, NDArray],
        transposed: bool = False,
        tolerance: float = 0.0,
        pace: Pace = ANY_PACE,
    ) -> dict[int, NDArray]:
        """Send each right-hand side to its group, solve there, and fetch the solutions."""
        groups = self._groups
        solutions = {}
        for together, own in self._turns(sides):
            local, counts = groups.gather([sides.get(k) for k in together], np.dtype(complex))
            with self._failing_together():
                for k in own:
                    rhs = local.real if self._is_real[k] else local
                    local = self._by_shift[k].solve(rhs, transposed).astype(complex, copy=False)
            sizes = [self._size * (k in sides) for k in together]
            parts = groups.scatter(local, counts, sizes)
            for k, part in zip(together, parts, strict=True):
                if k in sides:
                    solutions[k] = part.real if self._is_real[k] else part
        return solutions

    def solve_batch(self, sides: dict[int, NDArray], transposed: bool) -> None:
        """Replace the right-hand sides of a batch by their solutions.

        Args:
            sides: By the index of its shift, a real array (parts, owned dofs, shots). The parts are
                the real one and, for a complex system, the imaginary one.
        """
        groups = self._groups
        shots = next(iter(sides.values())).shape[2]
        for together, own in self._turns(sides):
            # For each of the two parts, what each group gets.
            given = [
                [sides[k][i].ravel() if i < len(sides.get(k, ())) else None for k in together]
                for i in range(2)
            ]
            gathered = [groups.gather(parts, np.dtype(float)) for parts in given]
            with self._failing_together():
                for k in own:
                    local = [part.reshape(-1, shots) for part, _ in gathered[: len(sides[k])]]
                    self._by_shift[k].solve_batch(local, transposed)
            for parts, arrived in zip(given, gathered, strict=True):
                sizes = [0 if part is None else len(part) for part in parts]
                for part, solution in zip(parts, groups.scatter(*arrived, sizes), strict=True):
                    if part is not None:
                        part[:] = solution

    def close(self) -> None:
        """Release the factorisations."""
        while self._by_shift:
            self._by_shift.popitem()[1].close()
