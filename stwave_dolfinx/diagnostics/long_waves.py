"""The frequency shift α that a layer needs, to absorb the longest waves of a run's loads."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.diagnostics.echo import LongWaves
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.spatial.layer.profile import Profile, Tuning
from stwave_dolfinx.temporal.signals import Samples

# α is too large if this fraction of the field returns, and ten times what `reflection` says.
_ECHO = 0.02
# A smaller α is to bring the echo this many times below that bound.
_MARGIN = 20
# An incident wave is sampled at a number of times between these.
_FEWEST_TIMES, _MOST_TIMES = 256, 4096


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


def need_of(
    loads: Sequence[LoadForms], shape: Profile, tuning: Tuning, span: Span, is_steady: bool
) -> Need | None:
    """The lowest α that any of the loads needs, or None if that of `tuning` serves. Collective.

    The echo is estimated as that of a plane wave that spreads out. α is halved until it serves,
    but not below 1 / duration. So a small change of a signal leaves it as it is.

    Args:
        is_steady: Whether the loads have always had their first values.
    """
    duration = span.end - span.origin
    delay = 2 * min(side.thickness for side in shape.sides) / tuning.speed
    if duration <= delay or tuning.alpha * duration <= 1:  # no echo returns in so short a run
        return None
    reflection = max(tuning.reflections)
    # To a long wave, the layer is about ln(1 / reflection) boxes thick.
    spreading = max(np.log(1 / reflection), 1) ** ((1 - shape.dim) / 2)
    bound = max(_ECHO, 10 * reflection) / spreading
    heard = span._replace(end=span.origin + LongWaves.duration(duration, tuning.alpha))
    comm = loads[0].layout.comm
    needs = []
    for forms in loads:
        for name, (nodes, weights, values), order in _signals(forms, heard, shape.dim):
            samples = Samples(nodes, weights, values - values[0] if is_steady else values)
            waves = LongWaves(samples, heard.end - heard.origin, tuning.alpha, order)
            if (echo := waves.echo(tuning.alpha, reflection, delay)) > bound:
                alpha = tuning.alpha / 2
                while (
                    alpha * duration > 1 and waves.echo(alpha, reflection, delay) > bound / _MARGIN
                ):
                    alpha /= 2
                needs.append(Need(max(alpha, 1 / duration), name, echo * spreading))
    return min((need for of_rank in comm.allgather(needs) for need in of_rank), default=None)


def _signals(forms: LoadForms, span: Span, dim: int) -> list[tuple[str, Samples, float]]:
    """The name, the samples and the order in `LongWaves` of a load's signals. Collective."""
    load = Load(forms, None)
    found = []
    # A signal need not be defined before the run's start. The run itself checks it after that.
    unless_undefined = suppress(ValueError) if span.origin < span.start else nullcontext()
    with unless_undefined, on_all_ranks(load.comm):
        for signal in load.signals:
            order = (dim - 3) / 2
            if signal in load.dipoles:
                order += 1
            found.append((signal.name, signal.adaptive(span.origin, span.end, panels=256), order))
    for name, wave in forms.stated.incident.items():
        with unless_undefined:
            found.append((name, _incident_samples(name, wave, forms, span), 0.0))
    return found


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
