"""The shifted systems by iteration: in the kernels where they apply, and else through PETSc."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx.linalg.iterative.coarse import coarse_space
from stwave_dolfinx.linalg.iterative.edges import EdgeBasis
from stwave_dolfinx.linalg.iterative.interleaved import InterleavedSystems
from stwave_dolfinx.linalg.iterative.krylov import KrylovSystems
from stwave_dolfinx.linalg.iterative.progress import patience_for
from stwave_dolfinx.linalg.iterative.triangle import MOST_TERMS, Triangle
from stwave_dolfinx.linalg.kernels import build
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.failures import petsc_failures
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.methods.protocols import ANY_PACE, Pace, Way
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling, mean_modulus

# A matrix with fewer entries stays in the cache, where single precision gains little.
LEAST_FOR_SINGLE = 200_000
# Beyond an angle of 45°, the stiffness works against the mass, and a sweep can grow along its path.
# Lagrange elements bear that. Others, and a layer, get pivots that rise with the angle.
_DAMPING_SLOPE = 0.6
_SAFE_DAMPING = 2.0


def suits_kernels(operator: Operator) -> bool:
    """Whether the matrices are real and symmetric, and each free dof has mass. Collective."""
    lacks_mass = operator.free & (operator.matrices[0].diagonal.real <= 0)
    return (
        operator.is_real and operator.is_symmetric and not any_rank(operator.comm, lacks_mass.any())
    )


class _Sweeps(NamedTuple):
    """What sweeps run on.

    Attributes:
        real: The type of their values.
        is_deflated: Whether a coarse space is deflated.
        has_gradients: Whether they run in an `EdgeBasis`.
    """

    real: type
    is_deflated: bool
    has_gradients: bool


class IterativeMethod:
    """A `Method` that solves by Krylov iteration. All methods are collective."""

    rtol: float | None

    def __init__(self, operator: Operator, options: Options, rtol: float) -> None:
        self.operator = operator
        self.rtol = rtol
        self._options = options
        # The triangles that serve all shifts.
        self._triangles: dict[_Sweeps, Triangle] = {}

    @cached_property
    def solves_side_by_side(self) -> bool:
        """Whether the kernels are used, which sweep over several shifts at once."""
        operator = self.operator
        if any_rank(operator.comm, self._options.given()) or not suits_kernels(operator):
            return False
        is_single = int(self._starts_in_single)
        return build.load(operator.comm, "sweeps", LANES=MOST_LANES, SINGLE=is_single) is not None

    def ways(self, shifts: Sequence[complex], scaling: Scaling, independent: bool) -> list[Way]:
        """The fastest sweeps and then the safest, where they apply, and at last GMRES."""
        gmres = Way("GMRES", partial(self._through_petsc, shifts, scaling), is_slow=True)
        if not self.solves_side_by_side:
            return [gmres]
        operator = self.operator
        modulus = mean_modulus(shifts)
        is_deflated = costs.is_long(operator, modulus) and operator.linear_interpolation is not None
        # A coarse space magnifies the rounding of the sweeps.
        is_single = self._starts_in_single and not is_deflated
        has_gradients = costs.needs_gradients(operator, modulus)
        fastest = _Sweeps(np.float32 if is_single else np.float64, is_deflated, has_gradients)
        safest = fastest._replace(real=np.float64)
        in_kernels = partial(self._in_kernels, shifts, independent)
        return [
            Way("sweeps", partial(in_kernels, fastest, is_damped=False), is_single),
            Way("damped sweeps", partial(in_kernels, safest, is_damped=True)),
            gmres,
        ]

    def memory(self, degree: int) -> float:
        """Roughly the bytes of an iteration on all ranks together, whatever the degree."""
        return costs.estimate(self.operator).iterative_bytes

    @cached_property
    def _starts_in_single(self) -> bool:
        return costs.nonzeros(self.operator) >= LEAST_FOR_SINGLE

    @cached_property
    def _edges(self) -> EdgeBasis:
        return EdgeBasis(self.operator)

    def _through_petsc(self, shifts: Sequence[complex], scaling: Scaling) -> KrylovSystems:
        """Set up GMRES and its preconditioner."""
        with petsc_failures():
            systems = KrylovSystems(self.operator, shifts, scaling, self._options)
        self._options.warn_of_unread(self.operator.comm)
        return systems

    def _in_kernels(
        self, shifts: Sequence[complex], independent: bool, sweeps: _Sweeps, is_damped: bool
    ) -> "KernelSystems":
        """Set up the sweeps, for as many shifts at once as may be."""
        size = min(len(shifts), MOST_LANES) if independent else 1
        lanes = 1 << (size - 1).bit_length()  # the next power of two
        is_single = int(sweeps.real is np.float32)
        kernels = build.load(self.operator.comm, "sweeps", LANES=lanes, SINGLE=is_single)
        if kernels is None:
            raise IterationFailed("The kernels cannot be compiled.")
        modulus = mean_modulus(shifts)
        # With several groups, the sums for each shift would take more memory than they save time.
        is_summed = len(self.operator.terms) > MOST_TERMS + 1 and size == len(shifts)
        edges = self._edges if sweeps.has_gradients else None
        gradients = edges.gradients if edges else len(self.operator.free)
        patience = patience_for(self.operator, modulus, is_last_chance=is_damped)
        groups = {}
        for first in range(0, len(shifts), size):
            indices = range(first, min(first + size, len(shifts)))
            padded = [shifts[k] for k in indices] + [shifts[first]] * (lanes - len(indices))
            if is_summed:
                triangle = self._new_triangle(modulus, sweeps, padded)
            else:
                triangle = self._shared_triangle(modulus, sweeps)
            damping = self._damping(padded, is_damped)
            groups[indices] = InterleavedSystems(
                triangle, kernels, padded, len(indices), modulus, gradients, damping, patience
            )
        return KernelSystems(groups, edges)

    def _damping(self, shifts: Sequence[complex], is_damped: bool) -> NDArray:
        """The factor on the pivots at each shift. Larger pivots make sweeps slower and safer."""
        if is_damped:
            return np.full(len(shifts), _SAFE_DAMPING)
        is_plain = self.operator.linear_interpolation and len(self.operator.terms) <= MOST_TERMS
        slope = 0.0 if is_plain else _DAMPING_SLOPE
        return 1 + slope * np.maximum(-np.cos(2 * np.angle(shifts)), 0)

    def _shared_triangle(self, modulus: float, sweeps: _Sweeps) -> Triangle:
        """The triangle that serves all shifts. It is scaled for the first modulus that asks."""
        if sweeps not in self._triangles:
            self._triangles[sweeps] = self._new_triangle(modulus, sweeps, ())
        return self._triangles[sweeps]

    def _new_triangle(self, modulus: float, sweeps: _Sweeps, shifts: Sequence[complex]) -> Triangle:
        """Make a triangle, with the gradients and the coarse space if the sweeps have them."""
        with petsc_failures():
            operator = self._edges.operator() if sweeps.has_gradients else self.operator
            coarse = coarse_space(operator, modulus) if sweeps.is_deflated else None
        return Triangle(operator, coarse, modulus, sweeps.real, shifts)


class LaneSystems(Protocol):
    """Shifted systems that are solved at once, each in a lane. All methods are collective."""

    @property
    def iterations(self) -> int:
        """The iterations so far, summed over the shifts."""

    def solve(self, columns: NDArray, tolerance: float, pace: Pace) -> None:
        """Replace each shift's right-hand side by its solution.

        Args:
            columns: The complex array (owned dofs, shifts).
            tolerance: The joint norm of the scaled residuals at which the iteration may stop.
            pace: How fast it must gain.
        """

    def close(self) -> None:
        """Release the memory."""


class KernelSystems:
    """The `ShiftedSystems` of the kernels.

    Args:
        groups: By the indices of their shifts, the systems that are solved at once.
        edges: If given, the unknowns of those systems are the factors of its functions.
    """

    factorisations = 0

    def __init__(self, groups: Mapping[range, LaneSystems], edges: EdgeBasis | None) -> None:
        self._groups = groups
        self._edges = edges

    @property
    def iterations(self) -> int:
        """The iterations so far, summed over the shifts."""
        return sum(systems.iterations for systems in self._groups.values())

    def solve(
        self,
        sides: dict[int, NDArray],
        transposed: bool = False,
        tolerance: float = 0.0,
        pace: Pace = ANY_PACE,
    ) -> dict[int, NDArray]:
        """Solve each group that has right-hand sides. Its systems are their own transposes."""
        solutions = {}
        for indices, systems in self._groups.items():
            if indices.start not in sides:
                continue
            columns = np.stack([sides[k] for k in indices], axis=1, dtype=complex)
            self._solve_group(systems, columns, tolerance, pace)
            for k, x in zip(indices, columns.T, strict=True):
                solutions[k] = x if np.iscomplexobj(sides[k]) else x.real
        return solutions

    def solve_columns(self, columns: NDArray, tolerance: float, pace: Pace) -> None:
        """Solve at all shifts, in place of the complex right-hand sides (owned dofs, shifts)."""
        for indices, systems in self._groups.items():
            self._solve_group(systems, columns[:, indices.start : indices.stop], tolerance, pace)

    def _solve_group(
        self, systems: LaneSystems, columns: NDArray, tolerance: float, pace: Pace
    ) -> None:
        """Solve the systems of one group, in place of their right-hand sides."""
        if self._edges is None:
            systems.solve(columns, tolerance, pace)
            return
        factors = np.column_stack([self._edges.restricted(side) for side in columns.T])
        systems.solve(factors, tolerance, pace)
        for column, own in zip(columns.T, factors.T, strict=True):
            column[:] = self._edges.summed(own)

    def close(self) -> None:
        """Release the memory."""
        for systems in self._groups.values():
            systems.close()
