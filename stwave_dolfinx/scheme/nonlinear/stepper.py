"""The stepper that iterates on a slab's nonlinear equations, with a frozen Jacobian."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite
from stwave_dolfinx._core.errors import NotConverged, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.nonlinear.anderson import anderson
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest, Outcome, correction
from stwave_dolfinx.linalg.nonlinear.ladder import attempt, climb
from stwave_dolfinx.linalg.nonlinear.newton import newton
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations
from stwave_dolfinx.scheme.nonlinear.jacobian import FROZEN_RTOL, FrozenJacobian
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal.schedule import Step

# A Jacobian is kept while a slab takes no more iterations than this, or no more than a multiple of
# those that a fresh Jacobian took.
_FEW_ITERATIONS = 15
_SLOWDOWN = 1.5
_MOST_ITERATIONS = 60
# After a kept Jacobian has failed on its first slab, so many slabs start with a fresh one.
_SLABS_TO_RENEW = 4
# Of so many of the latest slabs, the last velocity is kept as a guess for a slab that starts there.
_KEPT_VELOCITIES = 4


class NonlinearStepper:
    """A `Stepper` that tries the kept Jacobian, then a fresh one, and then Newton's method."""

    def __init__(self, operators: Operators, data: Data, solver: StageSolver, info: Info) -> None:
        assert operators.nonlinear is not None
        self._operators = operators
        self._data = data
        self._info = info
        self._rtol = operators.nonlinear.rtol
        self._jacobian = FrozenJacobian(operators, solver, info)
        self._fresh_iterations = 0  # what the latest fresh Jacobian took
        self._age = 0  # the slabs that have tried the Jacobian since it was fresh
        self._slabs_to_renew = 0
        self._velocities: list[tuple[float, NDArray]] = []

    def step(self, state: VertexState, step: Step) -> StepResult:
        """Solve the slab that starts from a state. If it does not converge, raise NotConverged."""
        with fair_threads(), np.errstate(all="ignore"):
            with timed(self._info, "load"):
                # The iteration solves with the system many times, so it must not be released.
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
        self._velocities.append((step.end, result.slab.derivative(1.0)))
        del self._velocities[:-_KEPT_VELOCITIES]
        return result

    def _velocity(self, state: VertexState) -> NDArray:
        """Guess a state's velocity from a recent slab that ended there, or from the start."""
        start = self._data.start.point
        known = dict([(start.t, start.v), *self._velocities])
        return known.get(state.t, np.zeros_like(state.u)) * self._operators.free

    def _solve(self, equations: NonlinearEquations, guess: NDArray) -> Outcome:
        """Climb the ladder of Jacobians, from a guess at the stage derivatives."""
        step = equations.step
        pencil = self._operators.pencil
        info = self._info
        scaling = self._jacobian.scaling(step)
        offset = equations.first.u / step.length
        test = FieldTest(pencil, scaling.columns, offset, min(self._rtol, step.rtol))
        # A driver's tolerance is meant for the slab, and not for each of its corrections.
        loose_step = step._replace(rtol=FROZEN_RTOL if step.rtol < 1 else 1)
        solve_frozen = partial(self._jacobian.solve, loose_step)

        def residual(d: NDArray, is_rough: bool = False) -> NDArray:
            info.nonlinear_iterations += 1
            with timed(info, "assembly"):
                return equations.residual(d, is_rough)

        def correct(d: NDArray, is_rough: bool = False) -> NDArray:
            return correction(pencil.comm, solve_frozen, residual(d, is_rough))

        rough = partial(correct, is_rough=True) if equations.has_more_points else None

        def while_fast(outcome: Outcome) -> Outcome:
            most = max(_FEW_ITERATIONS, round(_SLOWDOWN * self._fresh_iterations))
            return anderson(correct, outcome.x, test, most, rough, gives_up_early=True)

        def with_kept(outcome: Outcome) -> Outcome:
            """Try the kept Jacobian unless it is due for renewal, and leave a finite iterate."""
            if self._slabs_to_renew:
                self._slabs_to_renew -= 1
            else:
                outcome = attempt(while_fast, outcome)
                self._age += 1
                if self._age == 1 and not outcome.has_converged:
                    self._slabs_to_renew = _SLABS_TO_RENEW
            if outcome.has_converged or all_finite(pencil.comm, residual(outcome.x)):
                return outcome
            # A guess at a constant velocity may leave the range of the forms.
            return outcome._replace(x=0 * guess)

        def with_fresh(outcome: Outcome) -> Outcome:
            self._age = 0
            before = info.nonlinear_iterations
            start = outcome.x
            outcome = anderson(
                correct, start, test, _MOST_ITERATIONS, rough if start is guess else None
            )
            self._fresh_iterations = info.nonlinear_iterations - before
            return outcome

        def with_exact(outcome: Outcome) -> Outcome:
            self._fresh_iterations = 0
            logger.info("Newton's method on the slab that ends at t = %g.", step.end)
            factorise = partial(equations.exact_jacobian, scaling=scaling, info=info)
            return newton(residual, factorise, outcome, test)

        renew = partial(self._jacobian.renew, equations)
        return climb(test.untested(guess), with_kept, renew, with_fresh, with_exact)
