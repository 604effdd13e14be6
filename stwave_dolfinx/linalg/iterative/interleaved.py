"""Several shifted systems at once, by conjugate orthogonal CG with symmetric Gauss–Seidel.

Their vectors are interleaved, so that one pass over the matrices serves all. The formulas are
(18) to (21) of docs/method.md.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import norm, reduce
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx.linalg.iterative.deflation import Deflation
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.kernels.build import Kernels
from stwave_dolfinx.linalg.kernels.lanes import packed, unpacked, zeros
from stwave_dolfinx.linalg.operator import Operator

MOST_ITERATIONS = 2000
# Below this fraction of its start, a residual is rounding.
_MOST_GAIN = 1e-14
# A deflated system is singular, so its residual grows again once it has reached the rounding. A
# shift stops there, and the check of the true residual decides whether to solve again.
_NEAR_ROUNDING, _MOST_GROWTH = 1e-6, 30
# The share of the real shift in the pivots. A third halves the iterations of the worst shift.
_PIVOT_BLEND = 1 / 3


class InterleavedSystems:
    """Up to `lanes` shifts of a real symmetric operator. All methods are collective.

    A breakdown raises IterationFailed.
    """

    def __init__(
        self,
        operator: Operator,
        triangle: Triangle,
        kernels: Kernels,
        lanes: int,
        shifts: Sequence[complex],
        scale: NDArray,
    ) -> None:
        self.iterations = 0
        self._comm, self._triangle, self._kernels = operator.comm, triangle, kernels
        self._lanes, self._scale = lanes, scale
        self._deflation = triangle.coarse and Deflation(triangle.coarse, triangle, shifts)

        shifts = [*shifts, *[shifts[0]] * (lanes - len(shifts))]
        own = np.array([operator.weights(shift) for shift in shifts])
        real = np.array([operator.weights(abs(shift)) for shift in shifts])
        blend = own + _PIVOT_BLEND * (np.exp(1j * np.angle(shifts))[:, None] * real - own)
        # A last term without a partner is paired with zero.
        weights = [np.pad(w.T[triangle.order], ((0, 1), (0, 0))) for w in (own, blend)]
        pairs = kernels.ffi.new("Pair[]", [[*map(kernels.pointer, p)] for p in triangle.pairs])
        members = len(scale), len(pairs), pairs, *map(packed, weights)
        self._splitting = kernels.structure("Splitting", *members)

    def solve(self, sides: Sequence[NDArray], tolerance: float) -> list[NDArray]:
        """The solution for each shift, to a scaled residual of about the norm `tolerance`."""
        sizes = np.zeros(self._lanes)
        sizes[: len(sides)] = [norm(self._comm, self._scale * side) for side in sides]
        if (size := sizes.max()) <= tolerance:
            return [np.zeros_like(side) for side in sides]
        rhs = np.zeros((len(self._scale), self._lanes), complex)
        for lane, side in enumerate(sides):
            rhs[:, lane] = side / size
        with np.errstate(all="ignore"):
            x = size * self._iterate(rhs, sizes / size, tolerance / size)
        return [x[:, k] if np.iscomplexobj(b) else x[:, k].real for k, b in enumerate(sides)]

    def _iterate(self, rhs: NDArray, sizes: NDArray, tolerance: float) -> NDArray:
        kernels, K, triangle, n = self._kernels, self._splitting, self._triangle, len(rhs)
        t, w = (zeros(triangle.coarse_dofs.stop, self._lanes) for _ in range(2))
        x, r, sums = zeros(n, self._lanes), zeros(n, self._lanes), zeros(2, self._lanes)

        scale = self._scale[triangle.dofs]

        middle, late, ghosts = triangle.middle, triangle.late, triangle.ghosts

        def backward(beta: NDArray, p: NDArray) -> None:
            kernels.sweep_backward(K, middle, n, packed(beta), r, p, t)
            solved = t[late].copy()  # what other ranks add to these is no part of Lᵀ
            triangle.halo.add_to_owners(t[ghosts], t[:n])
            t[late] = solved
            kernels.sweep_backward(K, 0, middle, packed(beta), r, p, t)

        def forward(p: NDArray) -> NDArray:
            kernels.sweep_forward(K, 0, middle, p, t, w, sums[0])
            w[late] = -t[late]  # so that one exchange serves both L w and H t
            triangle.halo.fetch(w[:n], w[ghosts])
            kernels.sweep_forward(K, middle, n, p, t, w, sums[1])
            return unpacked(reduce(self._comm, sums)).sum(axis=0)

        def update(alpha: NDArray) -> tuple[NDArray, NDArray]:
            kernels.update(K, packed(alpha), scale, t, w, x, r, sums)
            t[n:] = 0
            product, square = unpacked(reduce(self._comm, sums))
            return product, np.sqrt(square.real)

        if deflation := self._deflation:
            deflation.start(rhs, w)
        # With t = 0 the sweep solves (D + L) w = rhs, and a step of −1 copies w to r.
        kernels.divide_by_pivots(K, p := packed(rhs[triangle.dofs]))
        forward(p)
        rho, residuals = update(-np.ones(self._lanes))
        targets, beta = np.maximum(tolerance, _MOST_GAIN * sizes), np.zeros(self._lanes)
        lowest = residuals

        for iteration in range(MOST_ITERATIONS + 1):
            if iteration == MOST_ITERATIONS or not np.isfinite(residuals).all():
                raise IterationFailed(f"Conjugate gradients failed after {iteration} steps.")
            lowest = np.minimum(lowest, residuals)
            has_diverged = (lowest < _NEAR_ROUNDING * sizes) & (residuals > _MOST_GROWTH * lowest)
            if not (active := (residuals > targets) & ~has_diverged).any():
                break
            self.iterations += int(active.sum())
            backward(beta, p)
            if deflation:
                deflation.project(t, w)
            alpha = np.where(active, rho / forward(p), 0)
            if deflation:
                deflation.advance(alpha)
            previous, (rho, residuals) = rho, update(alpha)
            beta = np.where(active, rho / previous, 0)

        solution = rhs  # which is no longer needed
        solution[triangle.dofs] = unpacked(x)
        return solution + deflation.solution() if deflation else solution

    def close(self) -> None:
        """Release the coarse factorisations."""
        if self._deflation:
            self._deflation.systems.close()
