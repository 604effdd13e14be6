"""Solves with a diagonal block of a single matrix."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import IterationFailed, Singular
from stwave_dolfinx._core.machine import fair_threads, free_memory
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg import costs
from stwave_dolfinx.linalg.direct.factorisation import TrialSolve
from stwave_dolfinx.linalg.direct.method import DirectMethod
from stwave_dolfinx.linalg.iterative.method import IterativeMethod
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.options import Options
from stwave_dolfinx.linalg.refinement import refined_solution
from stwave_dolfinx.linalg.scaling import scaling_of


class BlockSolver:
    """Solves to rounding on some dofs. A singular block raises SolverError. All is collective.

    Args:
        seconds: Iterate if a factorisation would take longer than this.
    """

    def __init__(
        self, operator: Operator, matrix: Matrix, dofs: NDArray[np.bool_], seconds: float = np.inf
    ) -> None:
        self._operator = operator = operator.of_matrix(matrix, dofs)
        options, cost = Options(prefix="stwave_dolfinx_block_"), costs.estimate(operator)
        fits = 4 * cost.factorisation_bytes < reduce(operator.comm, free_memory(operator.comm))
        self._iterates = not (fits and cost.factorisation_seconds < seconds)
        method = (
            IterativeMethod(operator, options, 0)
            if self._iterates
            else DirectMethod(operator, options)
        )
        with fair_threads():
            self._scaling = scaling_of(operator, 0)
            self._systems = method.systems([0.0], self._scaling, True)
        if self._iterates:
            # An iteration also converges on a singular matrix, to any of the solutions.
            scale = self._scaling.columns
            TrialSolve(
                operator.comm,
                len(dofs),
                lambda x: np.where(dofs, operator.apply([1], dofs * scale * x), x),
                lambda b: np.where(dofs, self.solve(b) / scale, b),
            ).require_success()

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution on the block's dofs, and zero on the others."""
        operator = self._operator
        if operator.is_real and np.iscomplexobj(rhs):
            return self.solve(rhs.real, transposed) + 1j * self.solve(rhs.imag, transposed)

        def solve(side: NDArray, tolerance: float = 0.0) -> NDArray:
            return self._systems.solve({0: side}, transposed, tolerance)[0]

        with fair_threads():
            if not self._iterates:
                return solve(rhs * operator.free)
            multiply = partial(operator.apply, [1], transposed=transposed)
            scaling = self._scaling.transposed(transposed)
            return refined_solution(operator, scaling, multiply, solve, rhs * operator.free, 1e-13)


class MassSolver(BlockSolver):
    """Solves with the mass, on the dofs that have one."""

    def __init__(self, operator: Operator, mass: Matrix, dofs: NDArray[np.bool_]) -> None:
        try:
            # A mass matrix takes few iterations, so only a quick factorisation can beat them.
            super().__init__(operator, mass, dofs, seconds=2)
        except (Singular, IterationFailed) as error:
            raise Singular(
                "The mass matrix is singular on the dofs that have mass, so the momentum does not "
                "determine the velocity, the energy or the state. The values of u are not "
                "affected. Is the quadrature_degree of the mass too low for the element?"
            ) from error
