"""The start of a run, and whether its initial values fit the rest of the problem."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, largest, on_all_ranks
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx._core.variation import ZERO, Variation, total
from stwave_dolfinx.diagnostics.layer import (
    require_linear_layer,
    warn_of_data_in_layer,
    warn_of_long_waves,
    warn_of_wrong_layer,
)
from stwave_dolfinx.loads.load import Load, LoadValues
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Data, Start
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.history import StoredHistory
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.tangent.variations import StateVariation
from stwave_dolfinx.spaces.blocks import Functions, each
from stwave_dolfinx.spaces.dofs import local_size, owned_size
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.spatial.nonlinear import NOT_FINITE, PhasePoint

# Warn if a constraint changes an initial value by this fraction of its size.
_BROKEN = 0.01
# An initial value fits the Dirichlet values to this fraction of its field's size.
_SAME = 1e-6


def initial_point(
    problem: CompiledProblem, t: float, state: tuple[Functions, Functions] | None = None
) -> PhasePoint:
    """A state's u and v, or else u0 and v0. Collective."""
    names = ("u0", "v0") if state is None else ("state.u", "state.v")
    initial, levels, layout = problem.initial if state is None else {}, [], problem.layout
    with on_all_ranks(layout.comm):
        for index, name in enumerate(names):
            if state is None:
                levels.append(layout.gathered(value(t) for value in initial[name]))
            else:
                levels.append(layout.gathered(part.x.array for part in each(state[index])))
            if not np.isfinite(levels[-1]).all():
                raise ValueError(f"{name} is not finite at t = {t:.9g}.")
    for name, values in zip(names, levels, strict=True) if layout.prolongation else ():
        _warn_of_broken_constraints(layout, name, values)
    return PhasePoint(t, *map(layout.vector, levels))


def _warn_of_broken_constraints(layout: Layout, name: str, values: NDArray) -> None:
    changes = layout.values(values) - values
    for member in layout.members:
        parts = layout.components(member)
        gaps, sizes = (
            np.array([largest(layout.comm, x[p]) for p in parts]) for x in (changes, values)
        )
        if (is_broken := gaps > _BROKEN * sizes + rounding_of(sizes.max())).any():
            warn(
                f"{name} breaks a Periodic, Tied or other constraint, by up to "
                f"{gaps[is_broken].max():.3g}. Joined dofs take the value of one of them."
            )
            return


def require_joined_values_to_fit(
    layout: Layout, operators: Operators, data: Data, end: float
) -> None:
    """Raise if Dirichlet values contradict a constraint. Collective."""
    if not (layout.prolongation and layout.prolongation.joins_prescribed):
        return
    start, boundary, fields = data.start.point.t, data.boundary, operators.pencil.fields
    times = np.append(start, boundary.sample_times(start, end))
    samples = abs(np.array(levels := [boundary.at(t) for t in times])).max(axis=0)
    sizes = np.array([largest(layout.comm, samples[f[boundary.dofs]]) for f in fields]) @ fields
    values = np.zeros(layout.size, SCALAR)
    for t, level in zip(times, levels, strict=True):
        values[boundary.dofs] = level
        layout.prolongation.require_fit(values, sizes, t)


def first_state(
    problem: CompiledProblem,
    operators: Operators,
    data: Data,
    end: float,
    is_resumed: bool = False,
    history: StoredHistory | None = None,
) -> VertexState:
    """The state at the start, which a `State` gave if `is_resumed`. Collective."""
    (start, u, v), boundary = data.start.point, data.boundary
    if operators.nonlinear:
        terms = operators.nonlinear.at([PhasePoint(data.start.beside(start, after=True), u, v)])
        if not all_finite(operators.comm, terms):
            raise ValueError(NOT_FINITE)
    require_joined_values_to_fit(problem.layout, operators, data, end)
    given, u = u, u.copy()
    u[boundary.dofs] = boundary.at(start)
    _warn_of_other_boundary_values(
        "state.u" if is_resumed else "u0", given, u, operators, data, end
    )
    if operators.forms.layer:
        initial = {} if is_resumed else {"u0": u, "v0": v}
        steady = None if history is None else LoadValues(problem.loads)(start)
        # The run's own load keeps count of what it has seen.
        sampled = replace(data, load=Load(problem.loads, None))
        warn_of_data_in_layer(operators, sampled, end, initial, steady)
        require_linear_layer(operators, start, end)
        warn_of_wrong_layer(operators)
        if not is_resumed:  # a signal that is cut off in its middle would seem to have a step
            warn_of_long_waves(operators.forms.layer, sampled.load, start, end)

    momentum = operators.mass @ v
    if operators.nonlinear and operators.nonlinear.has_momentum:
        # The mass may jump at this time, and a state has the velocity from before.
        momentum += operators.nonlinear.momentum(
            PhasePoint(data.start.beside(start, not is_resumed), u, v)
        )
    past = operators.history.restored(history, u, problem.layout)
    return VertexState(
        start, u, momentum, v[operators.kinematic_dofs] if is_resumed else None, past
    )


def _warn_of_other_boundary_values(
    name: str, given: NDArray, taken: NDArray, operators: Operators, data: Data, end: float
) -> None:
    boundary, layout, start = data.boundary, operators.forms.layout, data.start.point.t
    gaps = (given - taken)[stated := boundary.dofs[boundary.is_stated]]
    for field in operators.pencil.fields:
        gap = largest(layout.comm, gaps[field[stated]])
        if gap <= _SAME * largest(layout.comm, given[field]):
            continue
        sizes = boundary.magnitudes(start, end, layout.local_size)
        if gap > _SAME * largest(layout.comm, sizes * layout.with_ghosts(field)):
            warn(
                f"{name} and the Dirichlet values differ by up to {gap:.3g} at t = {start:.6g}. "
                "The boundary values are taken."
            )
            return


def first_variation(
    problem: CompiledProblem,
    operators: Operators,
    start: Start,
    state: VertexState,
    perturbation: Perturbation,
) -> StateVariation:
    """The change of the `first_state` of a run that is not resumed. Collective."""
    layout, controls, point = problem.layout, perturbation.controls, start.point
    is_independent = layout.vector(np.ones(layout.size, bool))

    def initial(name: str) -> Variation:
        parts = zip(problem.statement.initial[name], layout.spaces, layout.owned, strict=True)
        return total(
            controls.of(value)
            .on(slice(owned_size(space)), local_size(space))
            .spread(own, layout.size)
            for value, space, own in parts
        )

    u, v = operators.free * initial("u0"), is_independent * initial("v0")
    momentum = v.through(operators.mass) + perturbation.matrices["mass"].times(
        lambda: point.v[None], 1
    )
    if operators.nonlinear:
        after = PhasePoint(start.beside(point.t, after=True), state.u, point.v)
        momentum += operators.nonlinear.variation("m", [after], u, v, controls)
    history = operators.history.jumped_variation([ZERO] * len(state.history), u)
    return StateVariation(u, momentum, ZERO, history)
