"""The stepper that iterates on a slab's nonlinear equations, with a frozen Jacobian."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.nonlinear.anderson import anderson
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest, Outcome
from stwave_dolfinx.linalg.nonlinear.newton import newton
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal.schedule import Step

# A Jacobian is kept while a slab takes no more iterations than this, or not many more than a
# fresh Jacobian took.
_FAST, _SLOWDOWN = 15, 1.5
_MOST_ITERATIONS = 60
# After a kept Jacobian has failed at once, so many slabs start with a fresh one.
_RENEWALS = 4
# An iterative solver need not be more accurate than the frozen Jacobian is.
LINEAR_RTOL = 1e-5


class NonlinearStepper:
    """A `Stepper`. It tries the kept Jacobian, then a fresh one, and then Newton's method."""

    def __init__(self, operators: Operators, data: Data, solver: StageSolver, info: Info) -> None:
        assert operators.nonlinear is not None
        self._operators, self._data, self._rtol = operators, data, operators.nonlinear.rtol
        self._solver, self._info = solver, info
        self._jacobian = operators.pencil
        self._fresh_count = self._age = self._renewals = 0
        self._latest: list[tuple[float, NDArray]] = []

    def step(self, state: VertexState, step: Step) -> StepResult:
        """See `Stepper`. A slab that does not converge raises NotConverged."""
        with fair_threads(), np.errstate(all="ignore"):
            with timed(self._info, "load"):
                equations = NonlinearEquations(
                    self._operators, self._data, state, step._replace(is_last_use=False)
                )
            outcome = self._solve(equations, np.tile(self._velocity(state), (step.degree, 1)))
            if outcome.errors is not None:
                raise NotConverged(
                    f"The nonlinear iteration did not converge on the slab from t = {state.t:.9g} "
                    f"to {step.end:.9g}. The relative residual of each field is "
                    f"{', '.join(f'{error:.1e}' for error in outcome.errors)}, where rtol is "
                    f"{min(self._rtol, step.rtol):g}. Use shorter slabs or AdaptiveTime. If they "
                    "do not help, the solution blows up there, or leaves the range in which the "
                    "forms are finite."
                )
            with timed(self._info, "update"):
                result = equations.update(outcome.x)
        self._latest = [*self._latest[-3:], (step.end, result.slab.derivative(1.0))]
        return result

    def _velocity(self, state: VertexState) -> NDArray:
        """A guess at the velocity: that of a recent slab which ended there, or of the start."""
        start = self._data.start.point
        known = [(start.t, start.v), *self._latest]
        velocity = dict(known).get(state.t, 0 * state.u)
        return velocity * self._operators.free

    def _solve(self, equations: NonlinearEquations, guess: NDArray) -> Outcome:
        step, operator = equations.step, self._operators.pencil
        scaling = scaling_of(self._jacobian, step.length / step.degree)
        rtol = min(self._rtol, step.rtol)
        step = step._replace(rtol=LINEAR_RTOL if step.rtol < 1 else 1)
        test = FieldTest(operator, scaling.columns, equations.first.u / step.length, rtol)
        outcome = Outcome(guess, np.full(len(operator.fields), np.inf))

        def residual(d: NDArray, is_rough: bool = False) -> NDArray:
            self._info.nonlinear_iterations += 1
            with timed(self._info, "assembly"):
                return equations.residual(d, is_rough)

        def correct(d: NDArray, is_rough: bool = False) -> NDArray:
            missing = residual(d, is_rough)
            if not all_finite(operator.comm, missing):
                return np.full_like(d, np.nan)
            return self._solver.solve_correction(self._jacobian, step, missing, False, LINEAR_RTOL)

        rough = partial(correct, is_rough=True) if equations.has_more_points else None
        if self._renewals:
            self._renewals -= 1
        else:
            most = max(_FAST, round(_SLOWDOWN * self._fresh_count))
            outcome = _attempt(
                lambda: anderson(correct, guess, test, most, rough, gives_up_early=True), outcome
            )
            self._age += 1
            if outcome.has_converged:
                return outcome
            self._renewals = _RENEWALS if self._age == 1 else 0

        # A guess at a constant velocity may leave the range of the forms.
        is_finite = all_finite(operator.comm, residual(outcome.x))
        outcome = outcome if is_finite else outcome._replace(x=0 * guess)
        with timed(self._info, "assembly"):
            matrices = self._operators.matrices_at(*equations.points(outcome.x, np.array([0.5])))
        if matrices is not None:
            logger.debug("A new Jacobian for the slab that ends at t = %g.", step.end)
            self._jacobian, self._age = self._operators.pencil_of(matrices), 0
            before, start = self._info.nonlinear_iterations, outcome.x
            outcome = _attempt(
                lambda: anderson(
                    correct, start, test, _MOST_ITERATIONS, rough if start is guess else None
                ),
                outcome,
            )
            self._fresh_count = self._info.nonlinear_iterations - before
        if outcome.has_converged:
            return outcome
        self._fresh_count = 0
        logger.info("Newton's method on the slab that ends at t = %g.", step.end)
        factorise = partial(equations.exact_jacobian, scaling=scaling, info=self._info)
        return _attempt(lambda: newton(residual, factorise, outcome, test), outcome)


def _attempt(iterate: Callable[[], Outcome], before: Outcome) -> Outcome:
    """A Jacobian that is singular counts as an iteration that failed."""
    try:
        return iterate()
    except (Singular, IterationFailed) as error:
        logger.info("A linear solve of the nonlinear iteration failed. %s", error)
        return before
