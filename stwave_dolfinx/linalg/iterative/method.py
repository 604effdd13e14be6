"""The shifted systems by iteration: in the kernels where they apply, and else through PETSc."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx.linalg.iterative.coarse import coarse_space
from stwave_dolfinx.linalg.iterative.gradients import WithGradients
from stwave_dolfinx.linalg.iterative.interleaved import InterleavedSystems
from stwave_dolfinx.linalg.iterative.krylov import KrylovSystems
from stwave_dolfinx.linalg.iterative.triangle import MOST_TERMS, Triangle
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.failures import petsc_failures
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.methods.protocols import Way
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
    """A `Method` that solves by Krylov iteration. All methods are collective."""

    rtol: float | None

    def __init__(self, operator: Operator, options: Options, rtol: float) -> None:
        self.operator = operator
        self.rtol = rtol
        self._options = options
        # The triangles that serve all shifts, by whether they are deflated and by their precision.
        self._triangles: dict[tuple[bool, type], Triangle] = {}

    @cached_property
    def solves_side_by_side(self) -> bool:
        """Whether the kernels are used, which sweep over several shifts at once."""
        operator = self.operator
        if any_rank(operator.comm, self._options.given()) or not suits_kernels(operator):
            return False
        is_single = int(self._starts_in_single)
        return build.load(operator.comm, "sweeps", LANES=MOST_LANES, SINGLE=is_single) is not None

    def ways(self, shifts: Sequence[complex], scaling: Scaling, independent: bool) -> list[Way]:
        """Sweeps in single and in double precision, as far as they apply, and then GMRES."""
        gmres = Way("GMRES", partial(self._through_petsc, shifts, scaling))
        if not self.solves_side_by_side:
            return [gmres]
        is_long = costs.is_long(self.operator, mean_modulus(shifts))
        is_deflated = is_long and self.operator.linear_interpolation is not None
        in_kernels = partial(self._in_kernels, shifts, independent, is_deflated)
        double = Way("double precision", partial(in_kernels, np.float64))
        # A coarse space magnifies the rounding of the sweeps.
        if is_deflated or not self._starts_in_single:
            return [double, gmres]
        single = Way("single precision", partial(in_kernels, np.float32), is_single_precision=True)
        return [single, double, gmres]

    def memory(self, degree: int) -> float:
        """Roughly the bytes of an iteration on all ranks together, whatever the degree."""
        return costs.estimate(self.operator).iterative_bytes

    @cached_property
    def _starts_in_single(self) -> bool:
        return costs.nonzeros(self.operator) >= LEAST_FOR_SINGLE

    @cached_property
    def _gradients(self) -> WithGradients | None:
        return WithGradients(self.operator) if self.operator.gradient else None

    def _through_petsc(self, shifts: Sequence[complex], scaling: Scaling) -> KrylovSystems:
        """Set up GMRES and its preconditioner."""
        with petsc_failures():
            systems = KrylovSystems(self.operator, shifts, scaling, self._options)
        self._options.warn_of_unread(self.operator.comm)
        return systems

    def _in_kernels(
        self, shifts: Sequence[complex], independent: bool, is_deflated: bool, real: type
    ) -> "KernelSystems":
        """Set up the sweeps in the precision `real`, for as many shifts at once as may be."""
        size = min(len(shifts), MOST_LANES) if independent else 1
        lanes = 1 << (size - 1).bit_length()  # the next power of two
        is_single = int(real is np.float32)
        kernels = build.load(self.operator.comm, "sweeps", LANES=lanes, SINGLE=is_single)
        if kernels is None:
            raise IterationFailed("The kernels cannot be compiled.")
        modulus = mean_modulus(shifts)
        # With several groups, the sums for each shift would take more memory than they save time.
        is_summed = len(self.operator.terms) > MOST_TERMS + 1 and size == len(shifts)
        groups = {}
        for first in range(0, len(shifts), size):
            indices = range(first, min(first + size, len(shifts)))
            padded = [shifts[k] for k in indices] + [shifts[first]] * (lanes - len(indices))
            if is_summed:
                triangle = self._new_triangle(modulus, is_deflated, real, padded)
            else:
                triangle = self._shared_triangle(modulus, is_deflated, real)
            groups[indices] = InterleavedSystems(
                triangle, kernels, padded, len(indices), modulus, bool(self._gradients)
            )
        return KernelSystems(groups, self._gradients)

    def _shared_triangle(self, modulus: float, is_deflated: bool, real: type) -> Triangle:
        """The triangle that serves all shifts. It is scaled for the first modulus that asks."""
        key = is_deflated, real
        if key not in self._triangles:
            self._triangles[key] = self._new_triangle(modulus, is_deflated, real, ())
        return self._triangles[key]

    def _new_triangle(
        self, modulus: float, is_deflated: bool, real: type, shifts: Sequence[complex]
    ) -> Triangle:
        """Make a triangle, with the gradients and the coarse space where they apply."""
        with petsc_failures():
            operator = self._gradients.operator() if self._gradients else self.operator
            coarse = coarse_space(operator, modulus) if is_deflated else None
        return Triangle(operator, coarse, modulus, real, shifts)


class KernelSystems:
    """The `ShiftedSystems` of the sweeps.

    Args:
        groups: By the indices of their shifts, the systems that are solved at once.
        gradients: If given, those systems also have the gradients of edge elements as unknowns.
    """

    factorisations = 0

    def __init__(
        self, groups: dict[range, InterleavedSystems], gradients: WithGradients | None
    ) -> None:
        self._groups = groups
        self._gradients = gradients

    @property
    def iterations(self) -> int:
        """The iterations so far, summed over the shifts."""
        return sum(systems.iterations for systems in self._groups.values())

    def solve(
        self, sides: dict[int, NDArray], transposed: bool = False, tolerance: float = 0.0
    ) -> dict[int, NDArray]:
        """Solve each group that has right-hand sides. Its systems are their own transposes."""
        gradients = self._gradients
        solutions = {}
        for indices, systems in self._groups.items():
            if indices.start not in sides:
                continue
            own = [gradients.restricted(sides[k]) if gradients else sides[k] for k in indices]
            for k, x in zip(indices, systems.solve(own, tolerance), strict=True):
                solutions[k] = gradients.summed(x) if gradients else x
        return solutions

    def close(self) -> None:
        """Release the memory."""
        for systems in self._groups.values():
            systems.close()
