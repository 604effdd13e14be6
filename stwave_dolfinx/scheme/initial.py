"""The state at the start of a run, and how it changes with the controls."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, largest, on_all_ranks
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import ZERO, Variation, total
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.history import StoredHistory
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.tangent.variations import StateVariation
from stwave_dolfinx.spaces.blocks import Functions, each
from stwave_dolfinx.spaces.dofs import local_size, owned_size
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.spatial.nonlinear import NOT_FINITE, PhasePoint


def initial_values(
    problem: CompiledProblem, t: float, state: tuple[Functions, Functions] | None = None
) -> dict[str, NDArray]:
    """A state's u and v, or else u0 and v0, on all owned dofs and by their names. Collective."""
    layout = problem.layout
    values = {}
    # Compiling is collective, so it must not be inside the block below.
    interpolants = problem.initial if state is None else {}
    with on_all_ranks(layout.comm):
        if state is None:
            for name, on_blocks in interpolants.items():
                values[name] = layout.gathered(interpolant(t) for interpolant in on_blocks)
        else:
            for name, functions in zip(("state.u", "state.v"), state, strict=True):
                values[name] = layout.gathered(function.x.array for function in each(functions))
        for name, array in values.items():
            if not np.isfinite(array).all():
                raise ValueError(f"{name} is not finite at t = {t:.9g}.")
    return values


def initial_point(
    problem: CompiledProblem, t: float, state: tuple[Functions, Functions] | None = None
) -> PhasePoint:
    """A state's u and v, or else u0 and v0, as state vectors at the time `t`. Collective."""
    return PhasePoint(t, *map(problem.layout.vector, initial_values(problem, t, state).values()))


def require_joined_values_to_fit(
    layout: Layout, operators: Operators, data: Data, end: float
) -> None:
    """Raise if Dirichlet values contradict a constraint. Collective."""
    if not (layout.prolongation and layout.prolongation.joins_prescribed):
        return
    start = data.start.point.t
    boundary = data.boundary
    fields = operators.pencil.fields
    times = np.append(start, boundary.sample_times(start, end))
    levels = [boundary.at(t) for t in times]
    samples = abs(np.array(levels)).max(axis=0)
    sizes = np.array([largest(layout.comm, samples[f[boundary.dofs]]) for f in fields]) @ fields
    values = np.zeros(layout.size, SCALAR)
    for t, level in zip(times, levels, strict=True):
        values[boundary.dofs] = level
        layout.prolongation.require_fit(values, sizes, f"t = {t:.6g}")


def first_state(
    discretisation: Discretisation,
    end: float,
    is_resumed: bool = False,
    history: StoredHistory | None = None,
) -> VertexState:
    """The state at the start of a run, with the boundary values put in. Collective.

    Args:
        end: The run's last time.
        is_resumed, history: Whether the start comes from a `State`, and that state's history.
    """
    layout = discretisation.problem.layout
    operators = discretisation.operators
    data = discretisation.data
    start, u, v = data.start.point
    if operators.nonlinear:
        terms = operators.nonlinear.at([PhasePoint(data.start.beside(start, after=True), u, v)])
        if not all_finite(operators.comm, terms):
            raise ValueError(NOT_FINITE)
    require_joined_values_to_fit(layout, operators, data, end)
    u = u.copy()
    u[data.boundary.dofs] = data.boundary.at(start)
    momentum = operators.mass @ v
    if operators.nonlinear and operators.nonlinear.has_momentum:
        # The mass may jump at this time, and a state has the velocity from before.
        t = data.start.beside(start, after=not is_resumed)
        momentum += operators.nonlinear.momentum(PhasePoint(t, u, v))
    kinematic_velocity = v[operators.kinematic_dofs] if is_resumed else None
    past = operators.history.restored(history, u, layout)
    return VertexState(start, u, momentum, kinematic_velocity, past)


def first_variation(
    discretisation: Discretisation, state: VertexState, perturbation: Perturbation
) -> StateVariation:
    """The change of the `first_state` with the controls. A `State` is held fixed. Collective."""
    problem, operators = discretisation.problem, discretisation.operators
    layout = problem.layout
    start = discretisation.data.start
    controls = perturbation.controls
    point = start.point
    is_resumed = state.kinematic_velocity is not None
    is_independent = layout.vector(np.ones(layout.size, bool))

    def initial(name: str) -> Variation:
        """The change of "u0" or "v0" on all owned dofs."""
        if is_resumed:
            return ZERO
        parts = zip(problem.statement.initial[name], layout.spaces, layout.owned, strict=True)
        return total(
            controls.of(value)
            .on(slice(owned_size(space)), local_size(space))
            .spread(owned, layout.size)
            for value, space, owned in parts
        )

    u, v = operators.free * initial("u0"), is_independent * initial("v0")
    of_mass = perturbation.matrices["mass"].times(lambda: point.v[None], shots=1)
    momentum = v.through(operators.mass) + of_mass
    if operators.nonlinear:
        beside = PhasePoint(start.beside(point.t, after=not is_resumed), state.u, point.v)
        momentum += operators.nonlinear.variation("m", [beside], u, v, controls)
    history = operators.history.jumped_variation([ZERO] * len(state.history), u)
    return StateVariation(u, momentum, ZERO, history)
