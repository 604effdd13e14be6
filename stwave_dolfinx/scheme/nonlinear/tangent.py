"""The linearised equations of a nonlinear slab, and their transpose."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.variation import ZERO, Variation, as_map
from stwave_dolfinx.linalg.nonlinear.anderson import solve_linear
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest
from stwave_dolfinx.linalg.scaling import Scaling, scaling_of
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations
from stwave_dolfinx.scheme.nonlinear.stepper import LINEAR_RTOL
from stwave_dolfinx.scheme.operators import Operators

# So that the tangent and the adjoint are each other's transpose to rounding.
_RTOL = 1e-13


class LinearisedSolver:
    """Iterates with the same Jacobians as a `NonlinearStepper`. All methods are collective."""

    def __init__(self, operators: Operators, solver: StageSolver, info: Info) -> None:
        self._operators, self._solver, self._info = operators, solver, info
        self._jacobian = operators.pencil

    def solve(
        self, equations: NonlinearEquations, d: NDArray, rhs: NDArray, transposed: bool
    ) -> NDArray:
        """With the derivative of the equations at their solution d."""
        linear, step = self._operators.linear_pencil, equations.step
        shift = step.length * step.tableau.a
        scaling = scaling_of(self._jacobian, step.length / len(d))

        def product(x: Variation) -> Variation:
            own = x.mapped(
                lambda x: linear.apply_stages(shift, x),
                lambda w: linear.apply_stages(shift.T, w, transposed=True),
            )
            return linear.free * (own + equations.variation(d, ZERO, linear.free * x, None)[0])

        test = FieldTest(linear, scaling.transposed(transposed).columns, 0 * d[0], _RTOL)
        each = self._preconditioners(equations, d, scaling)
        return solve_linear(as_map(product), linear.free * rhs, transposed, each, test, step.end)

    def _preconditioners(
        self, equations: NonlinearEquations, d: NDArray, scaling: Scaling
    ) -> Iterator[Callable]:
        def frozen(rhs: NDArray, transposed: bool) -> NDArray:
            step = equations.step
            return self._solver.solve_correction(self._jacobian, step, rhs, transposed, LINEAR_RTOL)

        yield frozen
        if matrices := self._operators.matrices_at(*equations.points(d, np.array([0.5]))):
            self._jacobian = self._operators.pencil_of(matrices)
            yield frozen
        if lu := equations.exact_jacobian(d, scaling, self._info):
            yield lu.solve
