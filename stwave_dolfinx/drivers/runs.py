"""How every driver in time checks its arguments and sets up its run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.info import timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.diagnostics.layer import check_layer
from stwave_dolfinx.diagnostics.long_waves import Span
from stwave_dolfinx.diagnostics.start import (
    warn_of_broken_constraints,
    warn_of_other_boundary_values,
)
from stwave_dolfinx.drivers.expected_memory import log_expected_memory
from stwave_dolfinx.drivers.kronecker import require_plain_terms
from stwave_dolfinx.drivers.layer_tuning import history_for, tune_layer
from stwave_dolfinx.drivers.solvers import Solver, checked_solver
from stwave_dolfinx.identity.identity import Identity
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.problem.sources import require_splines_to_cover
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.compiled import CompiledProblem, compiled_of
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.initial import first_state, initial_values
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.spaces.blocks import Functions
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.time_space import TimeSpace, slab_degrees


class Request(NamedTuple):
    """The checked arguments of a run.

    Attributes:
        origin: The first time of `time`. A run from a state may start later.
        vertices: The times of the run's vertices. An `AdaptiveTime` has only its start and end.
    """

    problem: CompiledProblem
    time: TimeSpace | AdaptiveTime
    solver: Solver
    state: State | None
    quadrature_degree: int | None
    origin: float
    vertices: NDArray

    @property
    def start(self) -> float:
        """The time at which the run starts."""
        return float(self.vertices[0])

    @property
    def end(self) -> float:
        """The time at which the run ends."""
        return float(self.vertices[-1])

    @property
    def degrees(self) -> NDArray[np.int64]:
        """The degree of each slab between the run's vertices. Only a `TimeSpace` fixes them."""
        assert isinstance(self.time, TimeSpace)
        skipped = len(self.time.vertices) - len(self.vertices)
        return slab_degrees(self.time)[skipped:]

    def require_slabs(self) -> None:
        """Raise if the state leaves no slab to solve."""
        if self.start == self.end:
            raise ValueError(
                f"state.t = {self.end:g} is the end of time, so nothing is left to solve."
            )

    @property
    def state_functions(self) -> tuple[Functions, Functions] | None:
        """The u and v of the state, if the run goes on from one."""
        return (self.state.u, self.state.v) if self.state else None


def checked_request(
    problem: WaveProblem,
    time: TimeSpace | AdaptiveTime,
    solver: Solver | None,
    state: State | None = None,
    quadrature_degree: int | None = None,
) -> Request:
    """Raise unless the arguments fit each other. Collective."""
    compiled = compiled_of(problem)
    comm, statement = compiled.layout.comm, compiled.statement
    with on_all_ranks(comm):
        if isinstance(time, AdaptiveTime):
            vertices = np.array([time.start, time.end])
        else:
            vertices = arguments.instance("time", time, TimeSpace).vertices
        origin = float(vertices[0])
        solver = checked_solver(solver)
        if solver.kronecker:
            require_plain_terms("KroneckerSolver", statement, time)
            if not isinstance(time, TimeSpace):
                raise ValueError("KroneckerSolver needs a TimeSpace: it solves all slabs at once.")
        statement.check_degree(int(np.max(time.degree)))
        if quadrature_degree is not None:
            arguments.quadrature_degree(quadrature_degree)
        if state is not None:
            arguments.instance("state", state, State)
            compiled.layout.check("state.u", state.u)
            compiled.layout.check("state.v", state.v)
            vertices = _vertices_from(state.t, vertices, isinstance(time, AdaptiveTime))
        if len(vertices) > 1:
            require_splines_to_cover(statement.loads.items, vertices[0], vertices[-1])
    return Request(compiled, time, solver, state, quadrature_degree, origin, vertices)


def discretise(
    request: Request, shots: Sequence[LoadForms] = ()
) -> tuple[Discretisation, VertexState]:
    """Assemble a run, check its start, and return it with its first state. Collective.

    Args:
        shots: The loads of a survey, which will be added to the problem's.
    """
    problem = request.problem
    state = request.state
    layout = request.problem.layout
    log_expected_memory(problem, int(np.max(request.time.degree)))
    with fair_threads():
        values = initial_values(problem, request.start, request.state_functions)
    warn_of_broken_constraints(layout, values)
    point = PhasePoint(request.start, *map(layout.vector, values.values()))
    has_past = bool(state and state.lineage and state.lineage[-1].began != "static")
    start = Start(point, request.time.degree, max(abs(request.origin), abs(request.end)), has_past)
    dofs = 0
    if isinstance(request.time, TimeSpace):
        start = start._replace(vertices=request.time.vertices)
        dofs = int(request.degrees.sum())
    span = Span(request.start, request.start, request.end, dofs)
    with fair_threads():
        has_slabs = request.start < request.end
        tuning = tune_layer(problem, span if has_slabs else None, state, shots, values)
    stated = [shot.stated for shot in shots]
    discretisation = Discretisation(
        problem,
        start,
        request.solver,
        quadrature_degree=request.quadrature_degree,
        further_forms=[item for load in stated for item in load.forms() + load.fields()],
        tuning=tuning,
    )
    if state and state.checkpoint:
        identity = Identity(discretisation, request.vertices, state.lineage)
        if difference := identity.problem_difference():
            raise ValueError(
                f"{state.checkpoint} is from a run of another problem: the two differ in their "
                f"{difference}. Give each run its own file. To go on with other coefficients or "
                "loads, give load_state same_problem=False."
            )
    history = history_for(problem, discretisation.operators, state.history) if state else None
    with timed(discretisation.info, "assembly"), fair_threads():
        first = first_state(discretisation, request.end, state is not None, history)
        if request.start < request.end:
            name = "state.u" if state else "u0"
            warn_of_other_boundary_values(name, discretisation, first, request.vertices)
            check_layer(discretisation, first, request.end, has_past=history is not None)
    return discretisation, first


def _vertices_from(t: float, vertices: NDArray, is_adaptive: bool) -> NDArray:
    """The vertices of a run that goes on from a state at the time `t`."""
    start, end = float(vertices[0]), float(vertices[-1])
    margin = instants.overshoot(start, end)
    if not start - margin <= t <= end + margin:
        raise ValueError(
            f"state.t = {t:.15g} is outside time, which runs from {start:g} to {end:g}."
        )
    nearest = abs(vertices - t).argmin()
    if abs(vertices[nearest] - t) <= margin:
        return vertices[nearest:]
    if is_adaptive:
        return np.array([t, end])
    raise ValueError(
        f"state.t = {t:.15g} is no vertex of time; the nearest is {vertices[nearest]:.15g}. "
        "Give a TimeSpace with start=state.t."
    )
