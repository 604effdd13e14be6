"""The coarse space's part in conjugate gradients, by formula (21) of docs/method.md."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.iterative.coarse import CoarseSpace
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.scaling import mean_modulus, scaling_of


class Deflation:
    """Solves with Zᵀ K Z for each shift, and sums the coarse part of the solution.

    Vectors are arrays (dofs, lanes). Each coarse solution goes into the coarse rows of w,
    where the forward sweep reads it. All methods are collective.

    Attributes:
        systems: The factorisations of Zᵀ K Z.
    """

    def __init__(self, space: CoarseSpace, triangle: Triangle, shifts: Sequence[complex]) -> None:
        self._Z = space.interpolation
        self._free = space.operator.free
        self._count = len(shifts)
        self._halo = triangle.coarse_halo
        self._places = triangle.coarse_dofs
        scaling = scaling_of(space.operator, mean_modulus(shifts))
        self.systems = space.method.systems(shifts, scaling, independent=True)

    def start(self, rhs: NDArray, w: NDArray) -> None:
        """Start an iteration: solve for Zᵀ times its right-hand side."""
        restricted = np.column_stack([self._Z.apply(side, transposed=True) for side in rhs.T])
        self._sum = self._solve(restricted, w)

    def project(self, t: NDArray, w: NDArray) -> None:
        """Solve for the (K Z)ᵀ t that the backward sweep has left."""
        restricted = np.zeros((len(self._free), t.shape[1]), complex)
        self._halo.add_to_owners(t[self._places], restricted)
        self._direction = self._solve(restricted, w)

    def advance(self, alpha: NDArray) -> None:
        """Add the coarse part of a step, whose length in each lane is alpha."""
        self._sum -= alpha * self._direction

    def solution(self) -> NDArray:
        """What the coarse space adds to the solution, on the owned fine dofs."""
        return np.column_stack([self._Z @ column for column in self._sum.T])

    def _solve(self, rhs: NDArray, w: NDArray) -> NDArray:
        """The solution for a coarse right-hand side, which is also copied into w."""
        solution = np.zeros_like(rhs)
        sides = {lane: self._free * rhs[:, lane] for lane in range(self._count)}
        for lane, column in self.systems.solve(sides).items():
            solution[:, lane] = column
        self._halo.fetch(solution, w[self._places])
        return solution
