"""The coarse space's part in conjugate gradients, by formula (21) of docs/method.md."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.iterative.coarse import CoarseSpace
from stwave_dolfinx.linalg.iterative.triangle import Triangle
from stwave_dolfinx.linalg.scaling import mean_modulus, scaling_of


class Deflation:
    """Solves with E = Zᵀ K Z, and puts the results in the forward sweep's w. All is collective."""

    def __init__(self, space: CoarseSpace, triangle: Triangle, shifts: Sequence[complex]) -> None:
        self._Z, self._free, self._count = space.interpolation, space.operator.free, len(shifts)
        self._halo, self._places = triangle.coarse_halo, triangle.coarse_dofs
        scaling = scaling_of(space.operator, mean_modulus(shifts))
        self.systems = space.method.systems(shifts, scaling, True)

    def start(self, rhs: NDArray, w: NDArray) -> None:
        """Solve for the coarse part of a right-hand side, which has one column for each lane."""
        restricted = np.column_stack([self._Z.apply(side, transposed=True) for side in rhs.T])
        self._sum = self._solve(restricted, w)

    def project(self, t: NDArray, w: NDArray) -> None:
        """Solve for the (K Z)ᵀ t that the backward sweep has left."""
        restricted = np.zeros((len(self._free), t.shape[1]), complex)
        self._halo.add_to_owners(t[self._places], restricted)
        self._direction = self._solve(restricted, w)

    def advance(self, alpha: NDArray) -> None:
        """Follow a step of the iteration."""
        self._sum -= alpha * self._direction

    def solution(self) -> NDArray:
        """What the coarse space adds to the solution."""
        return np.column_stack([self._Z @ column for column in self._sum.T])

    def _solve(self, rhs: NDArray, w: NDArray) -> NDArray:
        solution = np.zeros_like(rhs)
        sides = {lane: self._free * rhs[:, lane] for lane in range(self._count)}
        for lane, column in self.systems.solve(sides).items():
            solution[:, lane] = column
        self._halo.fetch(solution, w[self._places])
        return solution
