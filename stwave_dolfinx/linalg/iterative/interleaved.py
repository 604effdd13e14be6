"""Several shifted systems at once, by conjugate orthogonal CG with symmetric Gauss–Seidel.

Their vectors are interleaved, so that one pass over the matrices serves all. The formulas are
(18) to (21) of docs/method.md.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, norm, reduce
from stwave_dolfinx.linalg.iterative.conjugate_gradients import (
    PIVOT_BLEND,
    ConjugateGradients,
    rotated,
)
from stwave_dolfinx.linalg.iterative.deflation import Deflation
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.kernels.build import Kernels
from stwave_dolfinx.linalg.kernels.lanes import aligned, zeros
from stwave_dolfinx.linalg.methods.protocols import Pace


class InterleavedSystems:
    """The systems of a real symmetric operator, one shift in each lane. Methods are collective.

    A breakdown or a stall raises IterationFailed.

    Args:
        shifts: One for each lane of the kernels.
        count: How many of them are solved for. The others only fill the lanes.
        modulus: The modulus of the shift at which the residuals are scaled.
        gradients: The first of the triangle's unknowns that is a gradient of edge elements. Those
            from there on have mass alone, and take no blend.
        damping: The factor on the pivots of each lane, as the array (lanes,).
        patience: The steps within which each residual must halve.
    """

    def __init__(
        self,
        triangle: Triangle,
        kernels: Kernels,
        shifts: Sequence[complex],
        count: int,
        modulus: float,
        gradients: int,
        damping: NDArray,
        patience: int,
    ) -> None:
        has_gradients = any_rank(triangle.comm, gradients < len(triangle.dofs))
        is_singular = has_gradients or triangle.coarse is not None
        self._cg = ConjugateGradients(triangle.real, patience, is_singular)
        self._triangle = triangle
        self._kernels = kernels
        self._comm = triangle.comm
        self._lanes = len(shifts)
        self._complex = dtype = np.result_type(triangle.real, np.complex64)
        self._deflation = triangle.coarse and Deflation(triangle.coarse, triangle, shifts[:count])

        # The pivots D of formula (18), and diag K − 2 D.
        own = triangle.weights(shifts)
        at_modulus = triangle.weights(np.abs(shifts).tolist())
        diagonal = triangle.diagonals.T @ own
        pivots = triangle.diagonals.T @ (rotated(at_modulus, shifts) - own)
        pivots *= np.where(triangle.dofs < gradients, PIVOT_BLEND, 0)[:, None]
        pivots += diagonal
        pivots *= damping
        self._pivots = aligned(pivots, dtype)
        excess = aligned(diagonal - 2 * pivots, dtype)

        sizes = abs(triangle.weights([modulus])[:, 0]) @ abs(triangle.diagonals)
        self._scale = (sizes**-0.5).astype(triangle.real)
        self._weights = [aligned(own[part.weighted], dtype) for part in triangle.parts]
        parts = [
            [
                len(part.weighted),
                *map(kernels.pointer, (part.offsets, part.columns, part.values)),
                kernels.pointer(weights),
            ]
            for part, weights in zip(triangle.parts, self._weights, strict=True)
        ]
        members = len(sizes), len(parts), kernels.ffi.new("Part[]", parts), self._pivots, excess
        self._splitting = kernels.structure("Splitting", *members)

    @property
    def iterations(self) -> int:
        """The iterations so far, summed over the shifts."""
        return self._cg.iterations

    def solve(self, columns: NDArray, tolerance: float, pace: Pace) -> None:
        """Replace the right-hand sides (owned dofs, shifts) by the solutions."""
        sides = columns.T
        triangle = self._triangle
        n = len(self._scale)
        scaled = [triangle.scale * side[triangle.dofs] for side in sides]
        sizes = np.zeros(self._lanes)
        sizes[: len(sides)] = [norm(self._comm, self._scale * side) for side in scaled]
        if (size := sizes.max()) <= tolerance:
            columns.fill(0)
            return
        p = zeros((n, self._lanes), self._complex)
        w = zeros((triangle.coarse_dofs.stop, self._lanes), self._complex)
        for lane in range(len(sides)):  # each copy is freed as soon as it is in its lane
            np.divide(scaled.pop(0), size, out=p[:, lane], casting="same_kind")
        if self._deflation:
            unused = (0, 0), (0, self._lanes - len(sides))
            self._deflation.start(np.pad(columns, unused) / size, w)
        with np.errstate(all="ignore"):
            p /= self._pivots
            x = self._iterate(p, w, sizes / size, tolerance / size, pace)
        del p, w
        columns[triangle.dofs] = (size * triangle.scale)[:, None] * x[:, : len(sides)]
        if self._deflation:
            columns += size * self._deflation.solution()[:, : len(sides)]

    def _iterate(
        self, p: NDArray, w: NDArray, sizes: NDArray, tolerance: float, pace: Pace
    ) -> NDArray:
        """Run conjugate gradients, and give the solution as the array (rows, lanes).

        Args:
            p: D⁻¹ times the right-hand side. It is overwritten by the directions.
            w: The vector of the forward sweep, whose coarse rows are given.
            sizes: The scaled norm of the right-hand side in each lane.
        """
        kernels = self._kernels
        K = self._splitting
        triangle = self._triangle
        deflation = self._deflation
        middle, late, ghosts = triangle.middle, triangle.late, triangle.ghosts
        n = len(p)
        t = zeros(w.shape, self._complex)
        x = zeros(p.shape, self._complex)
        r = zeros(p.shape, self._complex)
        sums = np.zeros((2, self._lanes), complex)

        def backward(beta: NDArray) -> None:
            """Take the next direction p, and solve (19) for t."""
            beta = beta.astype(self._complex)
            kernels.sweep_backward(K, middle, n, beta, r, p, t)
            solved = t[late].copy()  # what other ranks add to these is no part of Lᵀ
            triangle.halo.add_to_owners(t[ghosts], t[:n])
            t[late] = solved
            kernels.sweep_backward(K, 0, middle, beta, r, p, t)

        def forward() -> NDArray:
            """Solve (20) for w. Returns pᵀ D (t + w) in each lane."""
            kernels.sweep_forward(K, 0, middle, p, t, w, sums[0])
            w[late] = -t[late]  # so that one exchange serves both L w and H t
            triangle.halo.fetch(w[:n], w[ghosts])
            kernels.sweep_forward(K, middle, n, p, t, w, sums[1])
            return reduce(self._comm, sums).sum(axis=0)

        def update(alpha: NDArray) -> tuple[NDArray, NDArray]:
            """Take a step. Returns rᵀ D r, and the scaled residual's norm, in each lane."""
            kernels.update(K, alpha.astype(self._complex), self._scale, t, w, x, r, sums)
            t[n:] = 0
            product, square = reduce(self._comm, sums)
            return product, np.sqrt(square.real + square.imag)

        def turn(beta: NDArray) -> NDArray:
            backward(beta)
            if deflation:
                deflation.project(t, w)
            return forward()

        def advance(alpha: NDArray) -> tuple[NDArray, NDArray]:
            if deflation:
                deflation.advance(alpha)
            return update(alpha)

        # With t = 0 the sweep solves (D + L) w = D p, and a step of −1 copies w to r.
        forward()
        start = update(-np.ones(self._lanes))
        self._cg.run(turn, advance, start, sizes, tolerance, pace)
        return x

    def close(self) -> None:
        """Release the coarse factorisations."""
        if self._deflation:
            self._deflation.systems.close()
