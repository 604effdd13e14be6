"""How the drivers in the frequency domain check their arguments and set up their operator."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.errors import OutOfMemory
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.diagnostics.layer import require_linear_layer
from stwave_dolfinx.drivers.layer_tuning import tune_layer_for_tones
from stwave_dolfinx.drivers.solvers import DirectSolver, Solver, checked_solver
from stwave_dolfinx.linalg.methods.failures import matrix_free_refusal
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.problem.loads import Loads
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.compiled import CompiledProblem, compiled_of
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.initial import initial_point
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.spatial.nonlinear import PhasePoint


@contextmanager
def frequency_domain(
    name: str,
    problem: WaveProblem,
    frequencies: ArrayLike,
    state: State | None,
    solver: Solver | None,
    phase: float | None = None,
) -> Iterator[FrequencyOperator]:
    """Check a driver's arguments, and give the problem's T(σ) within a block. Collective.

    The problem's load is not read. The end of the block releases the factorisations, unless the
    user's solver keeps them.

    Args:
        name: The name of the driver, for messages.
        frequencies: The real frequencies that a layer must absorb. Zeros are passed over.
        state: Where nonlinear terms are linearised. None stands for u0 at rest.
        phase: That of the frequencies' `Band`, which grades a layer for long waves.
    """
    compiled = compiled_of(problem)
    layout = compiled.layout
    with on_all_ranks(layout.comm):
        solver = _checked_direct_solver(name, solver)
        _require_steady_terms(name, compiled.statement)
        if state is not None:
            arguments.instance("state", state, State)
            layout.check("state.u", state.u)
            layout.check("state.v", state.v)
    with fair_threads():
        point = _point_of_linearisation(compiled, state)
        tuning = tune_layer_for_tones(compiled, frequencies, phase)
        no_load = LoadForms(compiled.compiler, layout, Loads([], {}))
        start = Start(point, 1, abs(point.t))
        with Discretisation(compiled, start, solver, load=no_load, tuning=tuning) as discretisation:
            require_linear_layer(discretisation.operators, point.t, point.t, around=point)
            try:
                yield FrequencyOperator(discretisation)
            except OutOfMemory as cause:  # whose advice is for a run in time
                raise OutOfMemory(
                    f"{name} needs a factorisation that does not fit in memory. Use fewer dofs or "
                    "more nodes, or record a Spectrum of a run in time with IterativeSolver."
                ) from cause


def _checked_direct_solver(name: str, solver: Solver | None) -> Solver:
    """Check the argument `solver`. None gives one that factorises, and keeps nothing."""
    if solver is None:
        return Solver(LinearSolvers(matrix_free=False))
    if checked_solver(solver).cache.solvers.matrix_free:
        raise matrix_free_refusal(f"{name}, which factorises")
    if not isinstance(solver, DirectSolver):
        raise TypeError(
            f"solver of {name} must be a DirectSolver or None, not {type(solver).__name__}, which "
            "solves only the systems of slabs. If a factorisation is too large, record a Spectrum "
            "of a run in time."
        )
    return solver


def _require_steady_terms(name: str, statement: Statement) -> None:
    """Raise if a term that acts on u depends on the time."""
    for term, form in statement.operator_forms():
        if contains(form, statement.t):
            raise ValueError(
                f"{name} cannot take a {term} that depends on t, since that mixes frequencies. "
                "Write a Constant in the place of t, or record a Spectrum of a run in time."
            )


def _point_of_linearisation(problem: CompiledProblem, state: State | None) -> PhasePoint:
    """The state's u and v, or else u0 at rest. A linear problem reads neither. Collective."""
    zero = np.zeros(problem.layout.size, SCALAR)
    if problem.nonlinear is None:
        return PhasePoint(0.0, zero, zero)
    if state is None:
        return initial_point(problem, 0.0)._replace(v=zero)
    return initial_point(problem, state.t, (state.u, state.v))
