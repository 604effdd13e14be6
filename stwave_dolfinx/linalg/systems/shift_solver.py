"""Solves at a single shift."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.direct.factorisation import TrialSolve
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.systems.shifts import single_shift
from stwave_dolfinx.linalg.systems.solver import SystemSolver


class ShiftSolver:
    """Solves Σ g_k(s) K_k x = b on the free dofs of one operator. All methods are collective.

    Each shift s is set up once, and then kept like a slab length. At the default s = 0 only the
    first term is left, so that is the solve with an operator of a single matrix.
    """

    def __init__(self, operator: Operator, solver: SystemSolver) -> None:
        self._operator = operator
        self._solver = solver

    @fair_threads()
    def solve(
        self, rhs: NDArray, transposed: bool = False, *, shift: complex = 0.0, shots: int = 1
    ) -> NDArray:
        """The solution x. It is zero on the dofs that are not free, where `rhs` is ignored.

        Args:
            rhs: The array (owned dofs × shots,). It may be complex, in a real build too.
            transposed: Whether to solve with the transpose, without conjugation.
            shift: Any real or complex s.
            shots: How many right-hand sides lie side by side in `rhs`.
        """
        shifts = single_shift(shift)
        return self._solver.solve(self._operator, shifts, rhs[None], transposed, shots)[0]

    def is_regular(self) -> bool:
        """Whether the first term has an inverse, judged by a solve whose solution is known.

        That an iteration converges proves nothing: it finds one of a singular matrix's solutions.
        """
        operator = self._operator
        free = self._operator.free
        scale = scaling_of(operator, 0).columns

        def multiply(x: NDArray) -> NDArray:
            return np.where(free, operator.matrices[0] @ (free * scale * x), x)

        def solve(rhs: NDArray) -> NDArray:
            return np.where(free, self.solve(rhs) / scale, rhs)

        try:
            TrialSolve(operator.comm, len(free), multiply, solve).require_success()
        except Singular:
            return False
        return True
