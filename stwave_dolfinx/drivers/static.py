"""A start from rest under a load."""

import numpy as np

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, require_same
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.drivers.solvers import Solver, slab_backend
from stwave_dolfinx.loads.load import LoadValues
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.state import State, with_history
from stwave_dolfinx.scheme.compiled import compiled_of
from stwave_dolfinx.scheme.data import Start
from stwave_dolfinx.scheme.equilibrium import Equilibrium
from stwave_dolfinx.scheme.initial import initial_point, require_joined_values_to_fit
from stwave_dolfinx.scheme.slabs.history import StoredHistory
from stwave_dolfinx.spatial.nonlinear import PhasePoint


def static(problem: WaveProblem, t: float = 0.0, *, solver: Solver | None = None) -> State:
    """The state at rest under the load and the boundary values of one time. Collective.

    Convolutions have fully relaxed, and a layer counts as plain material. An `Incident` has not yet
    arrived. For a nonlinear problem, `u0` is the first guess.

    Returns:
        A `State`, from which `solve` or `march` can go on.

    Raises:
        TypeError, ValueError: An argument is bad, or a convolution has a pole at zero.
        SolverError: The body is free to move, or the nonlinear iteration fails.

    Example:
        A string under its own weight stays where it is:

        >>> heavy = stw.WaveProblem(mass, stiffness, load=inner(-8, w) * dx, bcs=bcs)
        >>> stw.solve(heavy, time, state=stw.static(heavy)).sample([0.5], [0, 0.7]).round(9)
        array([[-1.],
               [-1.]])
    """
    compiled = compiled_of(problem)
    layout = compiled.layout
    with on_all_ranks(layout.comm):
        t, backend = arguments.finite("t", t), slab_backend(solver)
    require_same(layout.comm, "t", t)
    with fair_threads():
        guess = initial_point(compiled, t).u
        start = Start(PhasePoint(t, guess, 0 * guess), 1, abs(t))
        operators, data = backend.discretise(compiled, start, Info())
        require_joined_values_to_fit(layout, operators, data, t)
        load = LoadValues(compiled.loads)(t)
        try:
            vector = Equilibrium(operators, t, backend.solvers).solve(
                guess, load, data.boundary.at(t)
            )
        finally:
            backend.solvers.finish()

    u, terms = layout.values(vector), []
    for term, stored in zip(operators.history.terms, operators.history.blank(), strict=True):
        history = np.zeros((term.depth, np.count_nonzero(term.touched)), SCALAR)
        if term in operators.convolutions:  # the terms of the layer see only what moves later
            history[0] = u[term.touched] / term.transfer.denominator[0]
        terms.append(stored._replace(values=history))
    state = State(t, layout.function(vector), layout.new_functions("v"))
    return with_history(state, StoredHistory(terms, u) if terms else None)
