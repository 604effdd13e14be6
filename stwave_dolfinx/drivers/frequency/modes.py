"""The modes of a problem: how it rings when it is left alone."""

import numpy as np

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.info import timed
from stwave_dolfinx.drivers.frequency.domain import frequency_domain
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.linalg.eigen.search import nearest_modes
from stwave_dolfinx.linalg.methods.choice import DIRECT
from stwave_dolfinx.linalg.methods.failures import memory_failures
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.frequency.fields import Origin
from stwave_dolfinx.results.frequency.modes import Modes
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.compiled import compiled_of
from stwave_dolfinx.scheme.frequency.layer_modes import LayerModes


@collective()
@memory_failures()
def modes(
    problem: WaveProblem,
    count: int,
    *,
    near: float = 0.0,
    state: State | None = None,
    solver: Solver | None = None,
) -> Modes:
    """The `count` modes whose frequencies are nearest to `near`. Collective.

    A multiple mode counts as often as it occurs. Left out are the motions of frequency zero, such
    as rigid ones and gradients, those with `|Q| < 1`, and the modes of the layer itself. The
    problem's load is not used, and its boundary values are zero.

    Args:
        near: A frequency, in cycles per unit of time. A layer sets itself up for it.
        state: Where nonlinear terms are linearised. Without one, that is `u0` at rest.
        solver: A `DirectSolver`, which has the options and keeps the matrices for the next call.

    Returns:
        The `Modes`, from the lowest frequency up.

    Raises:
        TypeError, ValueError: An argument is bad, or a term depends on t.
        SolverError: Fewer than `count` modes were found. The message lists their frequencies.

    Example:
        >>> stw.modes(problem, 3).frequencies.round(3)
        array([0.5, 1. , 1.5])
    """
    compiled = compiled_of(problem)
    with on_all_ranks(compiled.layout.comm):
        count = arguments.integer("count", count)
        near = arguments.finite("near", near)
        if near < 0:
            raise ValueError(f"near is a frequency and must not be negative, not {near}.")
    with frequency_domain("modes", problem, near, state, solver) as T, timed(T.info, "update"):
        layer = T.operators.forms.layer
        artefacts = LayerModes(T, layer) if layer else None
        sigmas, shapes = nearest_modes(T, count, 2 * np.pi * near, artefacts)
    if artefacts:
        artefacts.warn_of_doubts(sigmas, 2 * np.pi * near)
    T.info.solver = DIRECT
    T.info.unknowns = T.pencil.size
    origin = Origin(compiled, T.operators.forms, T.discretisation.data.coefficients, {})
    return Modes(sigmas, shapes, origin, T.info)
