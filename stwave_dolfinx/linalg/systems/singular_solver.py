"""Solves with a matrix that has a kernel, as the stiffness of a body that is free to move has.

No basis of the kernel is needed, so it may be as large as that of curl curl. For the scaled matrix
A and a small δ, the map T = δ (A + δ I)⁻¹ keeps the kernel, and shrinks an eigenvector by the
factor δ / (λ + δ). So its powers project on the kernel, if no other eigenvalue is near δ.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import inner, norm
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import diagonal_matrix
from stwave_dolfinx._core.rounding import EPSILON, random_signs, rounding_of
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver

# The values of δ, in the order in which they are tried. The smaller one suits a slender body,
# but magnifies rounding, and is harder for an iteration.
_SHIFTS = (1e-9, 3e-14)
# A δ is small enough if so many applications of T leave only the kernel.
_TRIAL_POWERS = 8
_MOST_POWERS = 40
_MOST_REFINEMENTS = 40
# The iteration for the gauge is restarted after so many steps, or when it has gained this factor.
_GAUGE_STEPS = 40
_GAUGE_GAIN = 1e-5
_MOST_RESTARTS = 20
# This over δ is the relative error of a projection, below which that iteration gains nothing.
_NOISE = 4 * EPSILON
# The size of a correction to the gauge, relative to the solution: what is aimed at, and what is
# left with a warning.
_GAUGE_AIM = 1e-10
_WORST_GAUGE = 1e-2
# What is less than this fraction of a vector counts as absent from it.
_NEGLIGIBLE = 1e-13
# A vector of the kernel has no mass if less than this fraction of it is on dofs with mass.
_WITHOUT_MASS = 1e-4


class SingularSolver:
    """Solves A x = b on the free dofs, for the part of b that is in the range of A.

    Of all solutions it gives the one with zᴴ M x = 0 for each z with zᴴ A = 0. A motion from rest
    keeps these sums. Where a part of the kernel has no mass, the diagonal of A stands in for M.
    Making one and its methods are collective. All vectors are arrays (owned dofs,).

    Args:
        operator: The operator of the single matrix A.
        mass: The matrix M.
        solver_of: Makes the solver of an operator that has an inverse.
        start: The vector that solutions will be added to. It sets the scale of the gauge.
    """

    def __init__(
        self,
        operator: Operator,
        mass: LinearMap,
        solver_of: Callable[[Operator], ShiftSolver],
        start: NDArray,
    ) -> None:
        self._comm = operator.comm
        self._free = operator.free
        self._matrix = operator.matrices[0]
        self._mass = mass
        self._rows, self._columns = scaling_of(operator, 0)
        # The largest norm so far. A small correction needs its gauge only relative to that.
        self._scale = self._norm(self._free * start / self._columns)
        pivots = diagonal_matrix(
            1 / (self._rows * self._columns), operator.comm, operator.block_size
        )
        for shift in _SHIFTS:
            shifted = pivots.scaled(shift, plus=self._matrix)
            self._shift = shift
            self._solver = solver_of(operator.of_matrix(shifted, operator.free))
            if self._separates_kernel():
                break

    def solve(self, rhs: NDArray) -> NDArray:
        """The solution x, which is zero on the dofs that are not free."""
        rhs = self._free * self._rows * rhs
        x = self._refined(np.zeros_like(rhs), rhs)
        before = np.inf
        for _ in range(_MOST_RESTARTS):
            motion = self._rigid_part(x)
            size = self._norm(motion)
            if size <= _GAUGE_AIM * max(self._scale, self._norm(x)):
                break
            x = self._refined(x - motion, rhs)
            if size > before / 2:
                break
            before = size
        self._scale = max(self._scale, self._norm(x))
        if size > _WORST_GAUGE * self._scale:
            warn(
                "the state is at rest, but it also holds a motion that the stiffness leaves free, "
                "which could not be removed. Hold the body with Dirichlet."
            )
        return self._columns * x

    def unbalanced(self, residual: NDArray) -> NDArray:
        """What no x can remove of a residual. The rounding in it is damped."""
        return self._damped(self._free * self._rows * residual) / self._rows

    # Below, all vectors and matrices are scaled.

    def _norm(self, x: NDArray) -> float:
        return norm(self._comm, x)

    def _times(self, matrix: LinearMap, x: NDArray) -> NDArray:
        """The product of a matrix and x, on the free dofs."""
        return self._free * self._rows * (matrix @ (self._columns * x))

    def _damped(self, x: NDArray) -> NDArray:
        """The product T x."""
        return self._shift * self._solver.solve(x / self._rows) / self._columns

    def _is_in_kernel(self, x: NDArray, change: float) -> bool:
        """Whether rounding explains the norm of the change that T has made to x."""
        return bool(change <= rounding_of(self._norm(x)) / self._shift)

    def _separates_kernel(self) -> bool:
        """Whether a few powers of T take a random vector into the kernel."""
        x = self._free * random_signs(self._comm, len(self._free))
        for _ in range(_TRIAL_POWERS):
            damped = self._damped(x)
            if self._is_in_kernel(x, self._norm(damped - x)):
                return True
            x = damped
        return False

    def _kernel_part(self, x: NDArray) -> NDArray:
        """The projection of x on the kernel: T is applied until only rounding changes x."""
        negligible = _NEGLIGIBLE * self._norm(x)
        before = np.inf
        for _ in range(_MOST_POWERS):
            damped = self._damped(x)
            change = self._norm(damped - x)
            x = damped
            if self._norm(x) <= negligible:
                return np.zeros_like(x)
            if self._is_in_kernel(x, change) and change >= before / 2:
                break
            before = change
        return x

    def _without_kernel(self, x: NDArray) -> NDArray:
        """Subtract most of the kernel's part from x, however large that is."""
        for _ in range(_MOST_POWERS):
            part = self._damped(self._damped(x))
            x = x - part
            if self._norm(part) <= max(self._norm(x) / 4, _NEGLIGIBLE * self._scale):
                break
        return x

    def _refined(self, x: NDArray, rhs: NDArray) -> NDArray:
        """Correct x by solves with A + δ I, for as long as the corrections shrink."""
        before = np.inf
        for _ in range(_MOST_REFINEMENTS):
            residual = rhs - self._times(self._matrix, x)
            change = self._without_kernel(self._damped(residual) / self._shift)
            x = x + change
            size = self._norm(change)
            if size <= _NEGLIGIBLE * max(self._scale, self._norm(x)) or size > 0.7 * before:
                break
            before = size
        return x

    def _rigid_part(self, x: NDArray) -> NDArray:
        """Approximate the z in the kernel for which M (x − z) has no part in the kernel.

        This is one cycle of the method of generalised conjugate residuals, within the kernel.
        """
        has_mass = ~self._mass.empty_rows()
        z = np.zeros_like(x)
        residual = self._kernel_part(self._times(self._mass, x))
        gain = max(_GAUGE_GAIN, _NOISE / self._shift)
        aim = gain * self._norm(residual)
        earlier: list[tuple[NDArray, NDArray]] = []  # directions, and their orthonormal images
        for _ in range(_GAUGE_STEPS):
            size = self._norm(residual)
            if size <= aim or self._norm(has_mass * residual) <= _WITHOUT_MASS * size:
                break
            direction = residual / size
            if self._norm(self._damped(direction) - direction) > 0.5:
                break  # only the error of the projections is left
            image = self._kernel_part(self._times(self._mass, direction))
            whole = self._norm(image)
            for other, other_image in earlier:
                weight = inner(self._comm, other_image, image)
                direction = direction - weight * other
                image = image - weight * other_image
            new = self._norm(image)
            if new <= gain * whole:  # the earlier directions span the kernel
                break
            earlier.append((direction / new, image / new))
            step = inner(self._comm, image, residual) / new**2
            z = z + step * direction
            residual = residual - step * image
        return z
