"""The start of a run, and whether its initial values fit the rest of the problem."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from stwave_dolfinx._core.collective import any_rank, largest, on_all_ranks
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.layer_data import (
    require_linear_layer,
    warn_of_data_in_layer,
    warn_of_long_waves,
    warn_of_wrong_layer,
)
from stwave_dolfinx.scheme.memory import History
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import VertexState
from stwave_dolfinx.spatial.nonlinear import NOT_FINITE, Point


def initial_point(
    problem: CompiledProblem, t: float, state: tuple[fem.Function, fem.Function] | None = None
) -> Point:
    """A state's u and v, or else u0 and v0. Collective."""
    names = ("u0", "v0") if state is None else ("state.u", "state.v")
    initial, levels = problem.initial if state is None else {}, []
    with on_all_ranks(problem.layout.comm):
        for index, name in enumerate(names):
            local = initial[name](t) if state is None else state[index].x.array
            levels.append(problem.layout.vector(local))
            if not np.isfinite(levels[-1]).all():
                raise ValueError(f"{name} is not finite at t = {t:.9g}.")
    return Point(t, *levels)


def first_state(
    problem: CompiledProblem,
    operators: Operators,
    data: Data,
    end: float,
    is_resumed: bool = False,
    history: History | None = None,
) -> VertexState:
    """The state at the start, which a `State` gave if `is_resumed`. Collective."""
    (start, u, v), boundary = data.start.point, data.boundary
    if operators.nonlinear:
        terms = operators.nonlinear.at([Point(data.start.beside(start, after=True), u, v)])
        if any_rank(operators.comm, not np.isfinite(terms).all()):
            raise ValueError(NOT_FINITE)
    u = u.copy()
    values = boundary.at(start)
    gap = largest(operators.comm, (u[boundary.dofs] - values)[boundary.is_stated])
    if gap > 1e-6 * largest(operators.comm, u) and gap > 1e-6 * boundary.magnitude(start, end):
        warn(
            f"{'state.u' if is_resumed else 'u0'} and the Dirichlet values differ by up to "
            f"{gap:.3g} at t = {start:.6g}. The boundary values are taken."
        )
    u[boundary.dofs] = values
    if operators.forms.layer:
        # The run's own load keeps count of what it has seen.
        sampled = replace(data, load=Load(problem.loads, None))
        warn_of_data_in_layer(operators, sampled, end, {} if is_resumed else {"u0": u, "v0": v})
        require_linear_layer(operators, start, end)
        warn_of_wrong_layer(operators)
        if not is_resumed:  # a signal that is cut off in its middle would seem to have a step
            warn_of_long_waves(operators.forms.layer, sampled.load, start, end)
    momentum = operators.mass @ v
    if operators.nonlinear and operators.nonlinear.has_momentum:
        # The mass may jump at this time, and a state has the velocity from before.
        momentum += operators.nonlinear.momentum(
            Point(data.start.beside(start, not is_resumed), u, v)
        )
    memory = operators.memory.restored(history, u, operators.comm)
    return VertexState(start, u, momentum, v[operators.given] if is_resumed else None, memory)
