"""Starting each slab from values that meet the equations of the dofs without mass."""

from dataclasses import replace

import numpy as np

from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.massless.corrections import Correction, linear_correction
from stwave_dolfinx.scheme.nonlinear.projection import NonlinearProjection
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.scheme.slabs.stepper import Stepper
from stwave_dolfinx.temporal.schedule import Step


def consistent(
    stepper: Stepper, operators: Operators, data: Data, solvers: LinearSolvers, info: Info
) -> Stepper:
    """The stepper, with a correction before each step if u can jump. Collective."""
    correction = correction_for(operators, data, solvers, info)
    return ConsistentStepper(stepper, correction, info) if correction else stepper


def correction_for(
    operators: Operators, data: Data, solvers: LinearSolvers, info: Info
) -> Correction | None:
    """The correction that the operators need at a vertex: None unless u can jump. Collective."""
    kind = NonlinearProjection if operators.nonlinear else linear_correction
    return kind(operators, data, solvers, info) if operators.massless.can_jump else None


class ConsistentStepper:
    """Corrects the state before each step of another stepper."""

    def __init__(self, stepper: Stepper, correction: Correction, info: Info) -> None:
        self._stepper = stepper
        self._correction = correction
        self._info = info

    def step(self, state: VertexState, step: Step) -> StepResult:
        """Correct the state, and take the step from there."""
        is_initial = state.kinematic_velocity is None
        with (
            timed(self._info, "solve"),
            fair_threads(),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            start = self._correction.apply(state, step)
            if is_initial:  # a large impulse leaves its rounding in the multipliers
                start = self._correction.apply(start, step)
        result = self._stepper.step(start, step)
        if is_initial:
            return result
        # The velocity of a run stays continuous.
        first = replace(result.slab.first, momentum=state.momentum)
        return result._replace(slab=replace(result.slab, first=first))
