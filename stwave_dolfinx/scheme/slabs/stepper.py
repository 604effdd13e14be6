"""Steppers, which take a state over one slab."""

from collections.abc import Iterable, Iterator
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.scheme.slabs.stages import StageEquations
from stwave_dolfinx.temporal.schedule import Step


class Stepper(Protocol):
    """All that a driver needs of the scheme. Methods are collective."""

    def step(self, state: VertexState, step: Step) -> StepResult:
        """Solve one slab. A failure raises SolverError on all ranks.

        Args:
            state: The state at the slab's first vertex, which is not changed. A driver may start
                from the same state again.
            step: The slab's end, degree and tolerance.

        Returns:
            The slab, with the forces that acted in it.
        """


def march_steps(
    stepper: Stepper, state: VertexState, steps: Iterable[Step]
) -> Iterator[StepResult]:
    """Take the steps one after another."""
    for step in steps:
        result = stepper.step(state, step)
        state = result.slab.last
        yield result


class LinearStepper:
    """A `Stepper` for linear problems, which takes one solve for each slab."""

    def __init__(self, operators: Operators, data: Data, solver: StageSolver, info: Info) -> None:
        self._operators = operators
        self._data = data
        self._solver = solver
        self._info = info
        # A u of each state that a slab has ended in, which that slab has found on the way.
        self._forces: WeakKeyDictionary[VertexState, NDArray] = WeakKeyDictionary()

    def step(self, state: VertexState, step: Step) -> StepResult:
        """Solve the slab that starts from a state."""
        operators = self._operators
        info = self._info
        with fair_threads(), np.errstate(over="ignore", invalid="ignore"):
            with timed(info, "load"):
                equations = StageEquations(
                    operators, self._data, state.t, state.u[operators.constrained], step
                )
            with timed(info, "update"):
                force = self._forces.pop(state, None)
                if force is None:
                    force = operators.stiffness @ state.u
                rhs = equations.right_hand_side(state, force)
            d = self._solver.solve_slab(
                operators.pencil, step, rhs, shots=operators.shots, overwrite=True
            )
            with timed(info, "update"):
                result, force = equations.update(state, d)
        self._forces[result.slab.last] = force
        return result
