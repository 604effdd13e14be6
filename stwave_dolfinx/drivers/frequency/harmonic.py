"""The steady answer to a tone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.errors import Singular, SolverError, warn
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.diagnostics.drive import check_drive
from stwave_dolfinx.diagnostics.near_field import NearFieldCheck
from stwave_dolfinx.drivers.frequency.domain import frequency_domain
from stwave_dolfinx.drivers.layer_tuning import bands_of
from stwave_dolfinx.drivers.progress import progress_bar
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.linalg.methods.choice import DIRECT
from stwave_dolfinx.linalg.methods.failures import memory_failures
from stwave_dolfinx.problem.drive import checked_drive
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.frequency.fields import Expansion, Origin
from stwave_dolfinx.results.frequency.response import Response
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.compiled import compiled_of
from stwave_dolfinx.scheme.frequency.drive import Drive
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.frequency.sweep import Answers, Progress, Sweep

_LEAST_RTOL = 1e-13


@collective()
@memory_failures()
def harmonic(
    problem: WaveProblem,
    frequencies: ArrayLike,
    drive: Any,
    *,
    rtol: float = 1e-6,
    state: State | None = None,
    solver: Solver | None = None,
) -> Response:
    """The steady answer u(x) exp(2πi f t) to a drive, at each of some frequencies. Collective.

    The problem's own load and start are not used, and its boundary values are zero. Many
    frequencies share a few factorisations.

    Args:
        frequencies: In cycles per unit of time, and in any order.
        drive: A load, a `Dirichlet` on dofs that the problem holds, or a list of these. The
            frequency takes the place of the time in them: a signal is a complex number or a
            callable of f, and a field is a callable of x and f.
        rtol: The error of each field at each frequency, relative to that field there. The error of
            the mesh is not part of it.
        state: Where nonlinear terms are linearised. By default that is u0, at rest.
        solver: A `DirectSolver`, which keeps the matrices for later calls.

    Returns:
        A `Response`, with the complex field u at each frequency.

    Raises:
        TypeError, ValueError: An argument is bad, or a term or the drive depends on the time. Or
            the layer has too few cells for the longest waves.
        SolverError: A frequency lies on a resonance without loss, or a factorisation is too large.

    Example:
        The string answers a force in its middle with tan(π f) / (4π f):

        >>> response = stw.harmonic(problem, [0.25, 0.75], stw.PointSource([0.5], 1.0))
        >>> response.sample([0.5]).real.round(4)
        array([[ 0.3183],
               [-0.1061]])
    """
    compiled = compiled_of(problem)
    comm = compiled.layout.comm
    with on_all_ranks(comm):
        given = _checked_frequencies(frequencies)
        rtol = arguments.fraction("rtol", rtol)
    if rtol < _LEAST_RTOL:
        raise SolverError(f"rtol = {rtol:g} is out of reach: rounding allows 1e-13 at best.")
    distinct, places = np.unique(given, return_inverse=True)
    stated = checked_drive(compiled.statement, drive, distinct)
    answers: list[Answers] = []
    rounding: dict[float, float] = {}
    near_fields = NearFieldCheck()
    info = Info(DIRECT)
    with progress_bar(comm, None) as show:
        progress = Progress(show, len(distinct))
        for indices, phase in bands_of(compiled, distinct):
            band = distinct[indices]
            with frequency_domain("harmonic", problem, band, state, solver, phase) as T:
                _refuse_poles(T, band)
                assembled = Drive(T, stated)
                check_drive(T, assembled, band)
                sweep = Sweep(T, assembled, band, rtol, progress.count)
                sweep.run()
                if phase is not None:
                    fields = _expansion(sweep.answers, len(band), np.arange(len(band)))
                    near_fields.see(T, band, fields.field, phase)
            answers += [part._replace(indices=indices[part.indices]) for part in sweep.answers]
            rounding |= sweep.rounding
            info.add_work(T.info)
    near_fields.report()
    if rounding:
        frequency, error = max(rounding.items(), key=lambda item: item[1])
        warn(
            f"rounding may have changed the answer at the frequency {frequency:.9g} by {error:.0e}"
            ", which is more than rtol. A resonance is very near, or the body is very slender or "
            "its stiffness varies widely. Give a larger rtol, or use fewer cells."
        )
    info.unknowns = T.pencil.size
    solved = T.discretisation
    solved.info = info
    origin = Origin(compiled, T.operators.forms, solved.data.coefficients, assembled.shells)
    expansion = _expansion(answers, len(distinct), places)
    return Response(given, expansion, origin, solved, near_fields.changes)


def _checked_frequencies(frequencies: ArrayLike) -> NDArray:
    """Return the user's frequencies as a flat array, or raise."""
    array = np.atleast_1d(arguments.real_array("frequencies", frequencies))
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"frequencies must be a flat sequence of at least one, not of shape {array.shape}."
        )
    return array


def _refuse_poles(T: FrequencyOperator, frequencies: NDArray) -> None:
    """Raise if a transfer function is infinite at one of the frequencies."""
    for term in T.operators.convolutions:
        is_pole = ~np.isfinite(term.transfer.at(2j * np.pi * frequencies))
        if is_pole.any():
            raise Singular(
                f"{term.name} has a pole at the frequency {frequencies[is_pole][0]:.12g}, which is "
                "a resonance without loss. Leave that frequency out."
            )


def _expansion(answers: list[Answers], count: int, places: NDArray) -> Expansion:
    """Sum the parts of a sweep over `count` frequencies, and put those in the user's order.

    Args:
        places: For each of the user's frequencies, its number in the sweep.
    """
    rows = np.concatenate([part.indices for part in answers])
    sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))
    blocks = sparse.block_diag([sparse.coo_array(part.coefficients) for part in answers])
    coefficients = sums[places] @ blocks
    vectors = [part.vectors for part in answers]
    basis = vectors[0] if len(vectors) == 1 else np.concatenate(vectors)
    return Expansion(basis, sparse.csr_array(coefficients))
