"""The shifted systems by iteration: in the kernels where they apply, and else through PETSc."""

from collections.abc import Callable, Sequence
from functools import cached_property

from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import SolverError, logger
from stwave_dolfinx.linalg import costs
from stwave_dolfinx.linalg.failures import petsc_failures
from stwave_dolfinx.linalg.iterative.coarse import coarse_space
from stwave_dolfinx.linalg.iterative.interleaved import InterleavedSystems
from stwave_dolfinx.linalg.iterative.krylov import KrylovSystems
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES
from stwave_dolfinx.linalg.method import ShiftedSystems
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.options import Options
from stwave_dolfinx.linalg.scaling import Scaling, mean_modulus


def suits_kernels(operator: Operator) -> bool:
    """Whether the matrices are real and symmetric, and each free dof has mass. Collective."""
    lacks_mass = operator.free & (operator.matrices[0].diagonal.real <= 0)
    return (
        operator.is_real and operator.is_symmetric and not any_rank(operator.comm, lacks_mass.any())
    )


class IterativeMethod:
    """A `Method` that solves by Krylov iteration."""

    tolerance: float | None

    def __init__(self, operator: Operator, options: Options, tolerance: float) -> None:
        self.operator, self._options, self.tolerance = operator, options, tolerance
        self._triangles: dict[bool, Triangle] = {}

    @cached_property
    def solves_side_by_side(self) -> bool:
        """See `Method`. It does if the kernels are used."""
        operator = self.operator
        if any_rank(operator.comm, self._options.given()) or not suits_kernels(operator):
            return False
        return build.load(operator.comm, "sweeps", LANES=MOST_LANES) is not None

    def systems(
        self, shifts: Sequence[complex], scaling: Scaling, independent: bool
    ) -> ShiftedSystems:
        """Set up the preconditioner for these shifts. Collective."""

        def through_petsc() -> KrylovSystems:
            with petsc_failures():
                systems = KrylovSystems(self.operator, shifts, scaling, self._options)
            self._options.warn_of_unread(self.operator.comm)
            return systems

        if not self.solves_side_by_side:
            return through_petsc()
        size = min(len(shifts), MOST_LANES) if independent else 1
        lanes = 1 << (size - 1).bit_length()
        if (kernels := build.load(self.operator.comm, "sweeps", LANES=lanes)) is None:
            return through_petsc()
        try:
            triangle = self._triangle(mean_modulus(shifts))
            batches = {
                batch: InterleavedSystems(
                    self.operator,
                    triangle,
                    kernels,
                    lanes,
                    [shifts[k] for k in batch],
                    scaling.rows,
                )
                for batch in (range(len(shifts))[k : k + size] for k in range(0, len(shifts), size))
            }
        except SolverError as error:
            logger.info("Going on with GMRES, since the coarse space failed. %s", error)
            return through_petsc()
        return KernelSystems(batches, through_petsc)

    def _triangle(self, modulus: float) -> Triangle:
        is_long = costs.is_long(self.operator, modulus)
        if is_long not in self._triangles:
            with petsc_failures():
                coarse = coarse_space(self.operator, modulus) if is_long else None
            self._triangles[is_long] = Triangle(self.operator, coarse)
        return self._triangles[is_long]

    def memory(self, degree: int) -> float:
        """See `Method`."""
        return costs.estimate(self.operator).iterative_bytes


class KernelSystems:
    """`ShiftedSystems` in batches of interleaved ones. After a breakdown, the fallback solves."""

    factorisations = 0

    def __init__(
        self, batches: dict[range, InterleavedSystems], fallback: Callable[[], ShiftedSystems]
    ) -> None:
        self.batches, self._make_fallback = batches, fallback
        self._fallback: ShiftedSystems | None = None

    @property
    def iterations(self) -> int:
        """Those of all systems together."""
        spent = sum(systems.iterations for systems in self.batches.values())
        return spent + (self._fallback.iterations if self._fallback else 0)

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """See `ShiftedSystems`."""
        if self._fallback:
            return self._fallback.solve(sides, transposed, tolerance)
        solutions: dict[int, NDArray] = {}
        try:
            for batch, systems in self.batches.items():
                if batch.start in sides:
                    found = systems.solve([sides[k] for k in batch], tolerance)
                    solutions.update(zip(batch, found, strict=True))
        except SolverError as error:
            logger.info("Going on with GMRES. %s", error)
            self._fallback = self._make_fallback()
            return self.solve(sides, transposed, tolerance)
        return solutions

    def close(self) -> None:
        """Release the memory."""
        for systems in self.batches.values():
            systems.close()
        if self._fallback:
            self._fallback.close()
