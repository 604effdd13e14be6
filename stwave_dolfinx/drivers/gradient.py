"""Gradients by the exact discrete adjoint. The letters are those of docs/method.md."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise, product

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, reduce, require_same
from stwave_dolfinx._core.errors import logger, warn
from stwave_dolfinx._core.facade import internal
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.machine import fair_threads, free_memory
from stwave_dolfinx.drivers.growth import GrowthCheck
from stwave_dolfinx.drivers.kronecker import slab_backend
from stwave_dolfinx.drivers.march import check_time
from stwave_dolfinx.drivers.resolution import ResolutionWarnings
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.drivers.wave_problem import WaveProblem
from stwave_dolfinx.problem.blocks import is_blocked
from stwave_dolfinx.problem.controls import Control, check_control
from stwave_dolfinx.problem.misfit import TraceMisfit, Traces
from stwave_dolfinx.results.observation import Observation
from stwave_dolfinx.results.run import PointWarnings
from stwave_dolfinx.results.storage import require_room_for_slabs, slab_bytes
from stwave_dolfinx.scheme.adjoint import Adjoint, step_back
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.consistent import ConsistentStepper
from stwave_dolfinx.scheme.corrections import linear_correction
from stwave_dolfinx.scheme.data import Data, Start
from stwave_dolfinx.scheme.initial import first_state, initial_point
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.stepper import LinearStepper, Stepper, march_steps
from stwave_dolfinx.spatial.derivatives import empty_gradient, summed_gradient
from stwave_dolfinx.spatial.layout import Layout
from stwave_dolfinx.spatial.points import PointEvaluator, as_points
from stwave_dolfinx.spatial.sensitivity import MatrixSensitivity
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.schedule import FixedSteps, Step
from stwave_dolfinx.temporal.time_space import TimeSpace


def gradient(
    problem: WaveProblem,
    time: TimeSpace,
    misfit: TraceMisfit,
    controls: Sequence[Control],
    *,
    solver: Solver | None = None,
) -> tuple[float, list[fem.Function | NDArray]]:
    """The misfit's value, and its gradient for each control. Collective.

    Args:
        controls: Functions and Constants of the forms, and initial values that are Functions
            on the problem's space.
        solver: As for `solve`. The backward march uses the factorisations of the forward one.

    Returns:
        The value, and a list with one gradient per control: for a Function, a Function on its
        space that holds ∂value/∂dof; for a Constant, an array of its shape.

    Raises:
        TypeError, ValueError: A control has no derivative here, or the problem has nonlinear or
            time-dependent terms.
        SolverError: A slab cannot be solved.

    Example:
        The misfit is ½ cos²(πt / √ρ), so its slope at t = ¼ and ρ = 1 is π / 16:

        >>> rho = fem.Constant(domain, 1.0)
        >>> string = stw.WaveProblem(rho * mass, stiffness, bcs=bcs, u0=ufl.sin(ufl.pi * x[0]))
        >>> misfit = stw.TraceMisfit([0.5], [0.25], [[0.0]])
        >>> value, (slope,) = stw.gradient(string, time, misfit, [rho])
        >>> print(f"{value:.3f} {slope:.3f}")
        0.250 0.196
    """
    check_time(problem, time)
    with on_all_ranks(internal(problem).layout.comm):
        if is_blocked(problem.function_space):
            raise ValueError(
                "gradient does not take blocked forms, since a TraceMisfit has no member."
            )
        arguments.instance("time", time, TimeSpace)
        if name := internal(problem).statement.needs_iteration:
            raise ValueError(
                f"gradient does not take {name}: it has the adjoint of linear slabs only."
            )
        arguments.instance("misfit", misfit, TraceMisfit)
        backend = slab_backend(solver)
        controls = [controls] if isinstance(controls, Control) else list(controls)
        for index, control in enumerate(controls):
            check_control(f"controls[{index}]", control, internal(problem).statement)
    samples = _Samples(internal(misfit), internal(problem).layout, time)

    compiled, solvers, info = internal(problem), backend.solvers, Info()
    fixed = FixedSteps(time.vertices, time.degree, time.rho_inf)
    steps = [step._replace(is_last_use=False) for step in fixed.after(time.vertices[0])]
    with fair_threads():
        point = initial_point(compiled, float(time.vertices[0]))
        operators, data = backend.discretise(
            compiled, Start(point, time.degree, abs(time.vertices).max()), info
        )
        points = as_points("points", internal(misfit).points, compiled.statement.mesh)
        shells = {wave.name: wave.shell for wave in data.incident}
        PointWarnings(operators.forms.layer, shells, slice(None))(
            "the misfit's point", points, samples.evaluator
        )
        linear = solvers.for_slabs(operators.operator, fixed.workload, info)
        stepper: Stepper = LinearStepper(operators, data, linear, info)
        correction = None
        if operators.massless.can_jump:
            correction = linear_correction(operators, data, solvers, info)
            stepper = ConsistentStepper(stepper, operators, correction, info)
        sums = [_GradientSum(compiled, operators, data, control) for control in controls]
        first = first_state(compiled, operators, data, steps[-1].end)
        adjoint = Adjoint(0 * first.u, 0 * first.u, [], [], operators.memory.zeros())
        for step, state, slab in _slabs_in_reverse(
            compiled, operators, data, stepper, steps, first
        ):
            sigma = samples.derivatives(slab)
            adjoint = step_back(operators, data.load, linear, step, slab, adjoint, sigma)
            if correction:
                adjoint = correction.adjoint(state, step, adjoint)
            for gradient_sum in sums:
                gradient_sum.add(adjoint)
        solvers.finish()
        ResolutionWarnings(operators, data, time).report(time.vertices[-1])
        u = operators.memory.jumped_adjoint(adjoint.memory, adjoint.u)
        return samples.value, [s.finish(point.v, u, adjoint.momentum) for s in sums]


class _Samples:
    """The misfit, from the last slab on. So a vertex counts for the later one, as in Receivers."""

    def __init__(self, misfit: Traces, layout: Layout, time: TimeSpace) -> None:
        self._layout, (space,) = layout, layout.spaces
        require_same(space.mesh.comm, "the misfit's times", misfit.times)
        require_same(space.mesh.comm, "the misfit's data", misfit.data.ravel().view(float))
        require_same(space.mesh.comm, "the misfit's mask", misfit.is_counted)
        instants.require_within(misfit.times, time.vertices[0], time.vertices[-1], "time")
        self.evaluator = PointEvaluator(space, misfit.points, name="the misfit's point")
        if misfit.data.shape != (shape := (len(misfit.times), *self.evaluator.shape)):
            raise ValueError(f"data must have the shape {shape}, not {misfit.data.shape}.")
        self._misfit, self._observation, self.value = misfit, Observation(misfit.times), 0.0

    def derivatives(self, slab: SlabPolynomial) -> NDArray:
        """Add the slab's samples to the value, and return its derivatives by u₀ and each d_j."""
        samples = self._observation.take(slab)
        residual = samples.of(self.evaluator.values(self._layout.values(slab.modes())))
        residual = (residual - self._misfit.data[samples.indices]) * self._misfit.is_counted[
            samples.indices
        ]
        self.value += float(np.vdot(residual, residual).real) / 2
        weights = samples.transposed(residual.conj(), slab.degree)
        return slab.modes_transposed(
            self._layout.values_transposed(self.evaluator.transposed(weights))
        )


def _slabs_in_reverse(
    problem: CompiledProblem,
    operators: Operators,
    data: Data,
    stepper: Stepper,
    steps: list[Step],
    state: VertexState,
) -> Iterator[tuple[Step, VertexState, SlabPolynomial]]:
    """The forward slabs, last to first, each with its step and the state before it.

    Those that memory cannot hold are marched again.
    """
    stepper.step(state, steps[0])  # so that the free memory allows for the factorisations
    count, stored = len(steps), _slabs_to_store(problem, len(steps), steps[0].degree)
    parts = list(pairwise([0, *range(count % stored or stored, count + 1, stored)]))
    states, growth = [state], GrowthCheck(operators, data)

    def marched(state: VertexState, first: int, stop: int) -> Iterator[SlabPolynomial]:
        for slab in march_steps(stepper, state, steps[first:stop]):
            for wave in data.incident:
                wave.check(slab.first.t, slab.last.t, slab.degree, slab.last.t == steps[-1].end)
            if finding := growth.see(slab, is_last=slab.last.t == steps[-1].end):
                warn(finding)
            yield slab

    if len(parts) > 1:
        logger.info("Keeping the state every %d slabs, and marching twice.", stored)
    for first, stop in parts[:-1]:
        for slab in marched(states[-1], first, stop):
            state = slab.last
        states.append(state)
    for first, stop in reversed(parts):
        slabs = list(marched(state := states.pop(), first, stop))
        for step in reversed(steps[first:stop]):
            slab = slabs.pop()
            yield step, slabs[-1].last if slabs else state, slab


def _slabs_to_store(problem: CompiledProblem, count: int, degree: int) -> int:
    """The most slabs that half of the free memory holds, beside the states between the parts."""
    statement, comm, choices = problem.statement, problem.layout.comm, np.arange(1, count + 1)
    room = reduce(comm, free_memory(comm) / 2 / slab_bytes(statement, degree), MPI.MIN)
    needs = choices + (np.ceil(count / choices) - 1) * 2 / (degree + 2)
    if needs.min() <= room:
        return int(choices[needs <= room].max())
    require_room_for_slabs(statement, degree, int(needs.min()), "Use more nodes or fewer slabs.")
    return int(choices[needs.argmin()])


class _GradientSum:
    """Sums formula (13) over the slabs, for one control. All methods are collective."""

    def __init__(
        self, problem: CompiledProblem, operators: Operators, data: Data, control: Control
    ) -> None:
        self._problem, self._operators, self._control = problem, operators, control
        self._matrices = {
            name: [
                (MatrixSensitivity(derivative), factor)
                for form, factor in forms
                if (derivative := form.derivative(control, problem.layout))
            ]
            for name, forms in operators.forms.parts().items()
        }
        self._incident = data.incident
        self._loads = list(filter(None, (term.sensitivity(control) for term in data.load.terms)))

    def add(self, adjoint: Adjoint) -> None:
        """Add one slab."""
        incident = [
            pair
            for wave, part in product(self._incident, adjoint.loads)
            for pair in wave.pairs(*part)
        ]
        for name, tests, trials in adjoint.pairs + incident:
            for matrix, factor in self._matrices[name]:
                matrix.add(factor * tests, trials)
        for load, interval in product(self._loads, adjoint.loads):
            load.add(*interval)

    def finish(self, v0: NDArray, u: NDArray, momentum: NDArray) -> fem.Function | NDArray:
        """The gradient, given the adjoint at the start."""
        operators, gradient = self._operators, empty_gradient(self._control)
        for matrix, factor in self._matrices["mass"]:  # the first momentum is M v0
            matrix.add(factor * momentum[None], v0[None])
        for matrix, _ in chain(*self._matrices.values()):
            gradient += matrix.local_gradient()
        for load in self._loads:
            gradient += load.local_gradient()
        initial = {"u0": u * operators.free, "v0": operators.mass.apply(momentum, True)}
        for name, values in initial.items():
            if self._problem.statement.initial[name][0] is self._control:
                gradient[: len(values)] += values.conj()
        return summed_gradient(self._problem.layout, self._control, gradient)
