"""Solves with a diagonal block of a single matrix."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.direct.factorisation import TrialSolve
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.temporal.schedule import Step


class _OneStage:
    """The `Tableau` whose only shift is zero."""

    a: NDArray = np.zeros((1, 1))
    b: NDArray = np.ones(1)


_TABLEAU, _STEP = _OneStage(), Step(0.0, 1, 0.0, 0.0)


class BlockSolver:
    """Solves on the free dofs of an operator with one term. All methods are collective."""

    def __init__(self, block: Operator, solver: StageSolver) -> None:
        self._block, self._solver = block, solver

    @fair_threads()
    def solve(self, rhs: NDArray, transposed: bool = False, shots: int = 1) -> NDArray:
        """The solution on the block's dofs, and zero on the others."""
        rows = self._solver.solve(self._block, _TABLEAU, _STEP, rhs[None], transposed, shots=shots)
        return rows[0]

    def is_regular(self) -> bool:
        """Whether a known solution is found. An iteration finds any of a singular matrix's."""
        block, scale = self._block, scaling_of(self._block, 0).columns
        try:
            TrialSolve(
                block.comm,
                len(block.free),
                lambda x: np.where(block.free, block.apply([1], block.free * scale * x), x),
                lambda b: np.where(block.free, self.solve(b) / scale, b),
            ).require_success()
        except Singular:
            return False
        return True
