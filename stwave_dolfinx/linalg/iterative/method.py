"""The shifted systems by iteration: in the kernels where they apply, and else through PETSc."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed, SolverError, logger
from stwave_dolfinx.linalg.iterative.coarse import coarse_space
from stwave_dolfinx.linalg.iterative.gradients import WithGradients
from stwave_dolfinx.linalg.iterative.interleaved import InterleavedSystems
from stwave_dolfinx.linalg.iterative.krylov import KrylovSystems
from stwave_dolfinx.linalg.iterative.parts import MOST_TERMS
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.failures import petsc_failures
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.methods.protocols import ShiftedSystems
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling, mean_modulus

# A matrix with fewer entries stays in the cache, where single precision gains little.
LEAST_FOR_SINGLE = 200_000


def suits_kernels(operator: Operator) -> bool:
    """Whether the matrices are real and symmetric, and each free dof has mass. Collective."""
    lacks_mass = operator.free & (operator.matrices[0].diagonal.real <= 0)
    return (
        operator.is_real and operator.is_symmetric and not any_rank(operator.comm, lacks_mass.any())
    )


class IterativeMethod:
    """A `Method` that solves by Krylov iteration."""

    rtol: float | None

    def __init__(self, operator: Operator, options: Options, rtol: float) -> None:
        self.operator, self._options, self.rtol = operator, options, rtol
        self._triangles: dict[tuple[bool, type], Triangle] = {}

    @cached_property
    def solves_side_by_side(self) -> bool:
        """See `Method`. It does if the kernels are used."""
        operator = self.operator
        if any_rank(operator.comm, self._options.given()) or not suits_kernels(operator):
            return False
        is_single = int(self._starts_in_single)
        return build.load(operator.comm, "sweeps", LANES=MOST_LANES, SINGLE=is_single) is not None

    @cached_property
    def _starts_in_single(self) -> bool:
        return costs.nonzeros(self.operator) >= LEAST_FOR_SINGLE

    @cached_property
    def _gradients(self) -> WithGradients | None:
        return WithGradients(self.operator) if self.operator.gradient else None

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
        is_long = costs.is_long(self.operator, mean_modulus(shifts))
        is_deflated = is_long and self.operator.linear_interpolation is not None
        # The coarse space magnifies the rounding of the sweeps.
        reals = [np.float32] * (self._starts_in_single and not is_deflated) + [np.float64]
        ways = [partial(self._in_kernels, shifts, independent, is_deflated, real) for real in reals]
        return FallingBack([*ways, through_petsc])

    def _in_kernels(
        self, shifts: Sequence[complex], independent: bool, is_deflated: bool, real: type
    ) -> "KernelSystems":
        size, modulus = min(len(shifts), MOST_LANES) if independent else 1, mean_modulus(shifts)
        lanes, is_single = 1 << (size - 1).bit_length(), int(real is np.float32)
        kernels = build.load(self.operator.comm, "sweeps", LANES=lanes, SINGLE=is_single)
        if kernels is None:
            raise IterationFailed("The kernels cannot be compiled.")
        batches = {}
        for batch in (range(len(shifts))[k : k + size] for k in range(0, len(shifts), size)):
            own = [shifts[k] for k in batch] + [shifts[batch[0]]] * (lanes - len(batch))
            # With several batches, the sums would take more memory than they save time.
            is_summed = len(self.operator.terms) > MOST_TERMS + 1 and len(batch) == len(shifts)
            key = is_deflated, real
            triangle = self._triangles.get(key) if not is_summed else None
            triangle = triangle or self._triangle(modulus, *key, own if is_summed else ())
            if not is_summed:
                self._triangles[key] = triangle
            batches[batch] = InterleavedSystems(
                triangle, kernels, own, len(batch), modulus, has_gradients=bool(self._gradients)
            )
        return KernelSystems(batches, self._gradients, is_final=not is_single)

    def _triangle(
        self, modulus: float, is_deflated: bool, real: type, shifts: Sequence[complex]
    ) -> Triangle:
        with petsc_failures():
            operator = self._gradients.operator() if self._gradients else self.operator
            coarse = coarse_space(operator, modulus) if is_deflated else None
        return Triangle(operator, coarse, modulus, real, shifts)

    def memory(self, degree: int) -> float:
        """See `Method`."""
        return costs.estimate(self.operator).iterative_bytes


class KernelSystems:
    """`ShiftedSystems` in batches of interleaved ones."""

    factorisations = 0

    def __init__(
        self,
        batches: dict[range, InterleavedSystems],
        gradients: WithGradients | None,
        is_final: bool,
    ) -> None:
        self.batches, self._gradients, self.is_final = batches, gradients, is_final

    @property
    def iterations(self) -> int:
        """Those of all systems together."""
        return sum(systems.iterations for systems in self.batches.values())

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """See `ShiftedSystems`."""
        T, solutions = self._gradients, dict[int, NDArray]()
        for batch, systems in self.batches.items():
            if batch.start in sides:
                found = systems.solve(
                    [T.restricted(sides[k]) if T else sides[k] for k in batch], tolerance
                )
                solutions.update(zip(batch, map(T.summed, found) if T else found, strict=True))
        return solutions

    def use_more_digits(self) -> bool:
        """Their precision is fixed. `FallingBack` makes new ones."""
        return False

    def close(self) -> None:
        """Release the memory."""
        for systems in self.batches.values():
            systems.close()


class FallingBack:
    """`ShiftedSystems` that go on in the next of some ways when one fails."""

    factorisations = 0

    def __init__(self, ways: list[Callable[[], ShiftedSystems]]) -> None:
        self._ways, self._earlier = ways, 0
        self.systems = self._next()

    @property
    def iterations(self) -> int:
        """Those of all ways together."""
        return self._earlier + self.systems.iterations

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """See `ShiftedSystems`."""
        try:
            return self.systems.solve(sides, transposed, tolerance)
        except SolverError as error:
            if not self._ways:
                raise
            self._go_on(str(error))
            return self.solve(sides, transposed, tolerance)

    def use_more_digits(self) -> bool:
        """Go on in double precision, if that is not yet in use."""
        if is_single := isinstance(self.systems, KernelSystems) and not self.systems.is_final:
            self._go_on("Single precision has gained too little.")
        return is_single

    def close(self) -> None:
        """Release the memory."""
        self.systems.close()

    def _go_on(self, reason: str) -> None:
        logger.info(
            "Going on with %s. %s", "double precision" if self._ways[1:] else "GMRES", reason
        )
        self._earlier = self.iterations
        self.systems.close()
        self.systems = self._next()

    def _next(self) -> ShiftedSystems:
        while self._ways[1:]:
            try:
                return self._ways.pop(0)()
            except SolverError as error:
                logger.info("The sweeps cannot be set up. %s", error)
        return self._ways.pop()()
