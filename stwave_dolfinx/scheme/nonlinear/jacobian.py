"""The frozen Jacobian of nonlinear slabs, and the solves with their linearised equations."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.variation import ZERO, Variation, as_map
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest
from stwave_dolfinx.linalg.nonlinear.ladder import solve_linearised
from stwave_dolfinx.linalg.scaling import Scaling, scaling_of
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.temporal.schedule import Step

# An iterative solver need not be more accurate than the frozen Jacobian is.
FROZEN_RTOL = 1e-5
# The linearised equations are solved this far, so that the tangent and the adjoint are each other's
# transpose to rounding.
_LINEARISED_RTOL = 1e-13


class FrozenJacobian:
    """M, C and A with the derivatives of m and f at one state. All methods are collective.

    That is a system like a linear slab's. It starts at the run's first state, and serves slab after
    slab until it is renewed.
    """

    def __init__(self, operators: Operators, solver: StageSolver, info: Info) -> None:
        self._operators = operators
        self._solver = solver
        self._info = info
        self._pencil = operators.pencil

    def scaling(self, step: Step) -> Scaling:
        """The scaling of the dofs on a slab."""
        return scaling_of(self._pencil, step.length / step.degree)

    def solve(self, step: Step, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The correction for a residual of a slab. Both are arrays (stages, owned dofs)."""
        return self._solver.solve_correction(self._pencil, step, rhs, transposed, FROZEN_RTOL)

    def renew(self, equations: NonlinearEquations, d: NDArray) -> bool:
        """Freeze it in the middle of the slab with the stage derivatives d, if it is finite there.

        Returns:
            Whether it was renewed.
        """
        (middle,) = equations.points(d, np.array([0.5]))
        with timed(self._info, "assembly"):
            matrices = self._operators.matrices_at(middle)
        if matrices is None:
            return False
        logger.debug("A new Jacobian for the slab that ends at t = %g.", equations.step.end)
        self._pencil = self._operators.pencil_of(matrices)
        return True

    def solve_linearised(
        self, equations: NonlinearEquations, d: NDArray, rhs: NDArray, transposed: bool
    ) -> NDArray:
        """Solve with the exact derivative of the equations at their solution d, by iteration.

        Args:
            d, rhs: Arrays (stages, owned dofs).
            transposed: Whether to solve with the transpose of the derivative.
        """
        linear = self._operators.linear_pencil
        step = equations.step
        shift = step.length * step.tableau.a
        scaling = self.scaling(step)

        def product(x: Variation) -> Variation:
            of_linear = x.mapped(
                lambda x: linear.apply_stages(shift, x),
                lambda w: linear.apply_stages(shift.T, w, transposed=True),
            )
            of_nonlinear, _ = equations.variation(d, ZERO, linear.free * x, None)
            return linear.free * (of_linear + of_nonlinear)

        units = scaling.transposed(transposed).columns
        return solve_linearised(
            as_map(product),
            linear.free * rhs,
            transposed,
            FieldTest(linear, units, np.zeros_like(d[0]), _LINEARISED_RTOL),
            step.end,
            solve_frozen=partial(self.solve, step),
            renew=partial(self.renew, equations, d),
            factorise_exact=partial(equations.exact_jacobian, d, scaling, self._info),
        )
