"""Starting each slab from values that meet the equations of the dofs without mass."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import norm
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.massless.corrections import Correction, linear_correction
from stwave_dolfinx.scheme.nonlinear.projection import NonlinearProjection
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.stepper import Stepper
from stwave_dolfinx.temporal.schedule import Step

# Warn if the projection changes the initial data by this fraction of the first slab's motion.
_LARGE_CHANGE = 0.05
# A motion below this fraction of what the load or the stiffness alone would cause is rounding.
_AT_REST = 1e-6


def consistent(
    stepper: Stepper, operators: Operators, data: Data, solvers: LinearSolvers, info: Info
) -> Stepper:
    """The stepper, with a correction before each step if u can jump. Collective."""
    correction = correction_for(operators, data, solvers, info)
    return ConsistentStepper(stepper, operators, correction, info) if correction else stepper


def correction_for(
    operators: Operators, data: Data, solvers: LinearSolvers, info: Info
) -> Correction | None:
    """None unless u can jump. Collective."""
    kind = NonlinearProjection if operators.nonlinear else linear_correction
    return kind(operators, data, solvers, info) if operators.massless.can_jump else None


class ConsistentStepper:
    """Corrects the state before each step of another stepper."""

    def __init__(
        self, stepper: Stepper, operators: Operators, correction: Correction, info: Info
    ) -> None:
        self._stepper, self._operators = stepper, operators
        self._correction, self._info = correction, info
        self._may_warn = operators.massless.has_constraints

    def step(self, state: VertexState, step: Step) -> SlabPolynomial:
        """See `Stepper`."""
        is_initial = state.kinematic_velocity is None
        with (
            timed(self._info, "solve"),
            fair_threads(),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            start = self._correction.apply(state, step)
            if is_initial:  # a large impulse leaves its rounding in the multipliers
                start = self._correction.apply(start, step)
        slab = self._stepper.step(start, step)
        if not is_initial:  # the velocity of a run stays continuous
            slab.first = replace(slab.first, momentum=state.momentum)
        if self._may_warn:
            self._may_warn = False
            single, shots = self._operators.single or self._operators, self._operators.shots
            for shot in range(shots):
                _warn_of_large_changes(
                    single, state.of_shot(shot, shots), slab.of_shot(shot, shots)
                )
        return slab


def _warn_of_large_changes(operators: Operators, given: VertexState, slab: SlabPolynomial) -> None:
    """Compare what the projection did with the motion of the first slab. Collective."""
    first, last, h = slab.first, slab.last, slab.length
    rows, columns = scaling_of(operators.pencil, h)
    moves = operators.free & ~operators.massless.algebraic
    # The weight of a body at rest is held by its multipliers.
    force = operators.linearised["stiffness"] @ (operators.massless.algebraic * first.u)

    def size(values: NDArray) -> float:
        return norm(operators.comm, moves * values)

    floor = _AT_REST * h**2 * size(rows * force)
    values = np.array([given.u, first.u, last.u]) / columns
    momenta = h * rows * [given.momentum, first.momentum, last.momentum]
    names = ("u0", "v0") if given.kinematic_velocity is None else ("state.u", "state.v")
    floors = floor, floor + _AT_REST * size(values)
    for name, levels, least in zip(names, (values, momenta), floors, strict=True):
        change, motion = size(levels[1] - levels[0]), max(least, *map(size, levels))
        if change > _LARGE_CHANGE * motion:
            warn(
                f"{name} violates a constraint at t = {given.t:.6g}, and is projected on it. That "
                f"changes it by {change / motion:.0%} of the motion in the first slab. Give a "
                f"{name} that fits the constraint and the Dirichlet values, or start them smoothly."
            )
