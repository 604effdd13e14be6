"""The frequency shift α that a layer needs, to absorb the longest waves of a run's data.

The echo is estimated for a signal. For a boundary value or a load that does not separate, that
signal is its strongest trace. For an initial value it is the integral over the planes x_k = c t.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.diagnostics.echo import LongWaves
from stwave_dolfinx.diagnostics.initial_signals import initial_signals
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.spatial.layer.profile import Profile, Tuning
from stwave_dolfinx.temporal.signals import Samples

# α is too large if this fraction of the field returns, and ten times what `reflection` says.
ECHO = 0.02
# A smaller α is to bring the echo this many times below that bound.
_MARGIN = 20
# An incident wave is sampled at a number of times between these.
_FEWEST_TIMES, _MOST_TIMES = 256, 4096
# A boundary value, or a load that does not separate, is sampled once for each dof in time. It gets
# at least the first number of samples, and the second with an `AdaptiveTime`.
_SHORTEST_TRACE, _ADAPTIVE_TRACE = 64, 1024


class Span(NamedTuple):
    """The times of a run.

    Attributes:
        origin: When the loads began to act. That may be before the start of a resumed run.
        dofs: The number of dofs in time, or zero if it is not known in advance.
    """

    origin: float
    start: float
    end: float
    dofs: int


class Need(NamedTuple):
    """The α that a named signal needs, and the fraction of its field that returns without it."""

    alpha: float
    name: str
    echo: float


class Senders(NamedTuple):
    """What sends out waves in a run, besides the problem's load and its boundary values.

    Attributes:
        shots: The loads of a survey.
        initial: u and v at the start, on all owned dofs and by their names. It is empty if they
            belong to the layer's history.
        is_steady: Whether the loads have always had their first values.
        samples_assembled_loads: Whether to look at the loads that do not separate. Each sample
            of them costs an assembly.
    """

    shots: Sequence[LoadForms]
    initial: dict[str, NDArray]
    is_steady: bool
    samples_assembled_loads: bool


def need_of(
    problem: CompiledProblem, senders: Senders, shape: Profile, tuning: Tuning, span: Span
) -> Need | None:
    """The lowest α that any of a run's data need, or None if that of `tuning` serves. Collective.

    The echo is estimated as that of a plane wave that spreads out. α is halved until it serves,
    but not below 1 / duration. So a small change of a signal leaves it as it is.
    """
    duration = span.end - span.origin
    delay = 2 * min(side.thickness for side in shape.sides) / tuning.speed
    if duration <= delay or tuning.alpha * duration <= 1:  # no echo returns in so short a run
        return None
    reflection = max(tuning.reflections)
    # To a long wave, the layer is about ln(1 / reflection) boxes thick.
    spreading = max(np.log(1 / reflection), 1) ** ((1 - shape.dim) / 2)
    bound = max(ECHO, 10 * reflection) / spreading
    heard = span._replace(end=span.origin + LongWaves.duration(duration, tuning.alpha))
    signals = []
    for forms in problem.loads, *senders.shots:
        signals += _load_signals(forms, heard, shape.dim, senders.samples_assembled_loads)
    if senders.is_steady:
        signals = [signal._replace(samples=_as_change(signal.samples)) for signal in signals]
    signals += _boundary_signals(problem, heard)
    # The velocity acts as an impulse of force, and the value as its derivative.
    for derivatives, (name, values) in enumerate(reversed(senders.initial.items())):
        reach = tuning.speed * (heard.end - heard.origin)
        for samples in initial_signals(problem, name, values, shape, reach):
            signals.append(_Signal(name, samples, (shape.dim - 3) / 2 + derivatives))
    needs = []
    for name, samples, order in signals:
        waves = LongWaves(samples, heard.end - heard.origin, tuning.alpha, order)
        if (echo := waves.echo(tuning.alpha, reflection, delay)) > bound:
            alpha = tuning.alpha / 2
            while alpha * duration > 1 and waves.echo(alpha, reflection, delay) > bound / _MARGIN:
                alpha /= 2
            needs.append(Need(max(alpha, 1 / duration), name, echo * spreading))
    of_ranks = problem.layout.comm.allgather(needs)
    return min((need for of_rank in of_ranks for need in of_rank), default=None)


class _Signal(NamedTuple):
    """A named function of time that sends out waves, with its `order` in `LongWaves`."""

    name: str
    samples: Samples
    order: float


def _load_signals(forms: LoadForms, span: Span, dim: int, is_whole: bool) -> list[_Signal]:
    """The signals of a load. Collective.

    Args:
        is_whole: Whether to sample the part that does not separate too.
    """
    load = Load(forms, None)
    found = []
    order = (dim - 3) / 2
    with _unless_undefined(span), on_all_ranks(load.comm):
        for signal in load.signals:
            samples = signal.adaptive(span.origin, span.end, panels=256)
            found.append(
                _Signal(signal.name, samples, order + 1 if signal in load.dipoles else order)
            )
    for name, wave in forms.stated.incident.items():
        with _unless_undefined(span):
            found.append(_Signal(name, _incident_samples(name, wave, forms, span), 0.0))
    if is_whole:
        for field in load.fields:
            found.append(_Signal(field.name, _strongest_trace(load.comm, field, span), order))
    return found


def _boundary_signals(problem: CompiledProblem, span: Span) -> list[_Signal]:
    """The signal of each boundary value that moves, as its change from the start. Collective."""
    found = []
    statement = problem.statement
    for name, condition in zip(statement.bcs, problem.conditions, strict=True):
        if condition.depends_on_time:
            boundary = Boundary(problem.layout.comm, [condition], condition.dofs, statement.t, 1)
            with _unless_undefined(span):
                trace = _strongest_trace(problem.layout.comm, boundary.values, span)
                found.append(_Signal(name, _as_change(trace), 0.0))
    return found


def _unless_undefined(span: Span) -> AbstractContextManager:
    """A block that data may leave early, since they need not be defined before a run's start.

    The run itself checks them from its start on.
    """
    return suppress(ValueError) if span.origin < span.start else nullcontext()


def _as_change(samples: Samples) -> Samples:
    """The samples less the first of them."""
    return samples._replace(values=samples.values - samples.values[0])


def _strongest_trace(comm: MPI.Comm, field: SampledField, span: Span) -> Samples:
    """Sample a field in time, on the dof where it changes most. Collective."""
    count = int(np.clip(span.dofs or _ADAPTIVE_TRACE, _SHORTEST_TRACE, _MOST_TIMES))
    nodes = (np.arange(count) + 0.5) / count
    times = span.origin + (span.end - span.origin) * nodes
    first = field.at(times[:1])[0]
    changes = np.zeros(len(first))
    for t in times[1::4]:
        changes = np.maximum(changes, abs(field.at([t])[0] - first))
    chosen = np.argsort(changes)[-1:]  # it is empty on a rank without dofs
    trace = np.array([field.at([t])[0, chosen].sum() for t in times])
    _, values = max(comm.allgather((changes.max(initial=-1), trace)), key=lambda pair: pair[0])
    return Samples(nodes, np.full(count, 1 / count), values)


def _incident_samples(name: str, wave: Incident, forms: LoadForms, span: Span) -> Samples:
    """The strongest trace of an incident wave, among the dofs of some outer cells. Collective."""
    comm = forms.layout.comm
    cells = np.unique(np.array(list(_outer_cells(wave)), np.int32))
    label = f"the field of {name}"
    interpolant = Interpolant(forms.compiler, label, wave.field, wave.space, cells, timed=True)
    count = int(np.clip(2 * span.dofs or _MOST_TIMES, _FEWEST_TIMES, _MOST_TIMES))
    nodes = (np.arange(count) + 0.5) / count
    strongest = np.zeros(count)
    with on_all_ranks(comm), np.errstate(all="ignore"):
        if cells.size:
            times = span.origin + (span.end - span.origin) * nodes
            places = dofs.cell_dofs(wave.space)[cells].ravel()
            traces = np.array([interpolant(t)[places] for t in times])
            # The field need not be finite away from the shell, where the run does not read it.
            traces[:, ~np.isfinite(traces).all(axis=0)] = 0
            strongest = traces[:, abs(traces).max(axis=0).argmax()]
    values = max(comm.allgather(strongest), key=lambda trace: abs(trace).max())
    return Samples(nodes, np.full(count, 1 / count), values)


def _outer_cells(wave: Incident) -> Iterator[int]:
    """Yield this rank's cells of a wave that lie in the middles of its sides. Collective."""
    mesh = wave.space.mesh
    dim = mesh.geometry.dim
    middles = mesh.geometry.x[geometry_dofmap(mesh)[wave.cells], :dim].mean(axis=1)
    low = np.min(mesh.comm.allgather(middles.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(middles.max(axis=0, initial=-np.inf)), axis=0)
    # The offset breaks the ties of a regular mesh, so that the ranks do not matter.
    fractions = 0.5 + np.vstack([np.eye(dim), -np.eye(dim)]) / 2 + np.sqrt([2, 3, 5])[:dim] / 1000
    for target in low + fractions * (high - low):
        distances = np.linalg.norm(middles - target, axis=1)
        nearest = distances.min(initial=np.inf)
        if nearest == min(mesh.comm.allgather(nearest)):
            yield wave.cells[distances.argmin()]
