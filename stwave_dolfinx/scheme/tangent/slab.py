"""The tangent of a slab. Its transpose is the adjoint. The numbers are those of docs/method.md."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.variation import ZERO, Dofs, Variation, stacked, total
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.massless.stepper import correction_for
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations
from stwave_dolfinx.scheme.nonlinear.jacobian import FrozenJacobian
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.history import HistoryTerm
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.stages import highest_moment, responses, seen_variation
from stwave_dolfinx.scheme.slabs.velocity import VelocityRecovery
from stwave_dolfinx.scheme.tangent.variations import Changes, StateVariation
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.temporal.polynomials import differentiation
from stwave_dolfinx.temporal.schedule import Step


class SlabVariation:
    """The change of a `SlabPolynomial`.

    Args:
        parts: The changes of its first state, its stage derivatives and its last state.
    """

    def __init__(
        self,
        slab: SlabPolynomial,
        parts: tuple[StateVariation, Variation, StateVariation],
        velocity: VelocityRecovery,
        changes: Changes,
    ) -> None:
        self._slab = slab
        self._velocity = velocity
        self._changes = changes
        self.first, self.stage_derivatives, self.last = parts

    def modes(self, quantity: str, dofs: Dofs) -> Variation:
        """The change of the Legendre coefficients of a quantity, as rows (modes, dofs).

        Args:
            quantity: "value", "velocity" or "acceleration".
        """
        slab = self._slab
        size = len(self._slab.first.u)
        d = self.stage_derivatives.on(dofs, size)
        if quantity == "value":
            constant = np.eye(slab.degree + 1, 1) @ self.first.u.on(dofs, size)
            return constant + slab.length * slab.tableau.value_modes @ d
        first, last = (velocity.on(dofs, size) for velocity in self._velocities)
        modes = self._velocity.modes_from(slab.tableau, d, first, last, dofs)
        if quantity == "velocity":
            return modes
        return differentiation(slab.degree + 1)[:-1] / slab.length @ modes

    @cached_property
    def _velocities(self) -> tuple[Variation, Variation]:
        """The changes of the velocities at the slab's two vertices."""
        slab = self._slab
        variation = self._velocity.variation
        first = variation(slab.first, self.first, self._changes, after=True)
        return first, variation(slab.last, self.last, self._changes)


class Tangent:
    """How the slabs of a run change with the controls. All methods are collective."""

    def __init__(
        self,
        operators: Operators,
        data: Data,
        perturbation: Perturbation,
        solvers: LinearSolvers,
        solver: StageSolver,
    ) -> None:
        self._operators = operators
        self._data = data
        self._solver = solver
        info = Info()
        self._correction = correction_for(operators, data, solvers, info)
        self._velocity = VelocityRecovery(operators, data.start, solvers, info)
        self._jacobian = FrozenJacobian(operators, solver, info)
        self.changes = Changes(
            lambda name, trials: perturbation.matrices[name].times(trials, operators.shots),
            data.load.variation(perturbation),
            perturbation.controls,
        )

    def step(
        self, state: VertexState, step: Step, slab: SlabPolynomial, change: StateVariation
    ) -> SlabVariation:
        """The change of the slab that a stepper has made from a state, given that of the state."""
        is_initial = state.kinematic_velocity is None
        first = change
        if self._correction:
            state, first = self._correction.variation(state, step, first, self.changes)
            if is_initial:  # `ConsistentStepper` corrects the initial state twice
                state, first = self._correction.variation(state, step, first, self.changes)
        d, last = self._stages(step, slab, first)
        if is_initial:
            first = first._replace(
                kinematic_velocity=step.tableau.lagrange(0.0) @ self._on_kinematic_dofs(d)
            )
        else:  # the velocity of a run stays continuous
            first = first._replace(momentum=change.momentum)
        return SlabVariation(slab, (first, d, last), self._velocity, self.changes)

    def _stages(
        self, step: Step, slab: SlabPolynomial, first: StateVariation
    ) -> tuple[Variation, StateVariation]:
        """The changes of a slab's stage derivatives and last state, given that of its first."""
        operators = self._operators
        changes = self.changes
        tableau = step.tableau
        a, b, h = tableau.a, tableau.b, step.length
        d = slab.stage_derivatives
        A = operators.stiffness
        terms = list(zip(operators.history.terms, responses(operators, step), strict=True))
        moments = changes.load(slab.first.t, slab.last.t, highest_moment(operators, step.degree))
        moments = seen_variation(operators, self._data.load, tableau, moments)

        # Formula (11)
        forces = [
            changes.matrix("damping", lambda: d),
            changes.matrix("stiffness", lambda: slab.first.u + h * a @ d),
        ]
        for (term, R), x in zip(terms, slab.first.history, strict=True):
            output = partial(_output, term, R.output, x, d)
            forces.append(changes.matrix(term.name, output))
        force = total(forces)

        # Formula (12)
        pasts = [R.output[:, : term.depth] for term, R in terms]
        start = stacked([first.momentum, first.u.through(A)], [1, 1])
        rhs = total(
            [
                np.column_stack([np.ones_like(b), -h * tableau.row_sums]) @ start,
                tableau.load_weights @ moments,
                -changes.matrix("mass", lambda: d),
                -h * a @ (force + operators.history.force_variation(pasts, first.history)),
            ]
        )
        stages, impulse = self._solved(step, slab, first, rhs)

        # Formula (13)
        sums = h * np.array([b, b @ a]) @ stages
        change, mean = sums.row(0, 2), sums.row(1, 2)
        losses = [impulse, h * b @ force, h * (first.u + mean).through(A)]
        if operators.damping is not None:
            losses.append(change.through(operators.damping))
        history = []
        for (term, R), past in zip(terms, first.history, strict=True):
            inputs = stacked([past, term.restricted(stages)], [term.depth, step.degree])
            losses.append(term.force(h * b @ R.output @ inputs))
            history.append(R.history @ inputs)
        momentum = first.momentum + moments.row(0, step.degree + 1) - total(losses)
        momentum = operators.has_momentum * momentum
        u = first.u + change
        if operators.nonlinear and operators.has_bare_momentum:
            end = self._data.start.end_of(slab)
            v = tableau.lagrange(1.0) @ stages
            bare = operators.nonlinear.variation("m", [end], u, v, changes.controls)
            momentum += ~operators.has_momentum * bare
        kinematic_velocity = tableau.lagrange(1.0) @ self._on_kinematic_dofs(stages)
        return stages, StateVariation(u, momentum, kinematic_velocity, tuple(history))

    def _solved(
        self, step: Step, slab: SlabPolynomial, first: StateVariation, rhs: Variation
    ) -> tuple[Variation, Variation]:
        """Solve (12) for the change of the stage derivatives. Also gives that of f's impulse."""
        operators = self._operators
        d = slab.stage_derivatives
        if not operators.nonlinear:
            solve = partial(self._solver.solve_slab, operators.pencil, step, shots=operators.shots)
            return rhs.passed(solve), ZERO
        equations = NonlinearEquations(operators, self._data, slab.first, step)
        known, impulse = equations.variation(d, first.u, ZERO, self.changes.controls)
        stages = (rhs - known).passed(partial(self._jacobian.solve_linearised, equations, d))
        return stages, impulse + equations.variation(d, ZERO, stages, None)[1]

    def _on_kinematic_dofs(self, stages: Variation) -> Variation:
        """Restrict the change of the stage derivatives to the operators' `kinematic_dofs`."""
        operators = self._operators
        if not any_rank(operators.comm, operators.massless.dofs.any()):
            return ZERO  # boundary values hold no control
        return stages.on(operators.kinematic_dofs, len(operators.free))


def _output(term: HistoryTerm, response: NDArray, history: NDArray, d: NDArray) -> NDArray:
    """A term's H u at the stages of a slab, as the array (stages, owned dofs)."""
    return term.spread(response @ term.inputs(history, d))
