"""Whether the objects that a run has read have changed since, by a single bit."""

import zlib
from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx.loads.copies import differs_from_original
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.initial import initial_point
from stwave_dolfinx.spaces.blocks import Functions

# Signals are cheap to sample. A field costs an interpolation for each time.
_SIGNAL_SAMPLES = 4096
_FIELD_SAMPLES = 64


class Inputs:
    """The coefficients, callables, splines and initial values of a run. All is collective.

    The run has its own copies of the coefficients and the splines. A Python callable cannot be
    copied, so it is known by a checksum of its values.

    Args:
        vertices: Times from the run's start to its end, between which the samples are spread.
        loads: All loads of the run, with its copies of their splines.
    """

    def __init__(
        self, discretisation: Discretisation, vertices: NDArray, loads: list[LoadForms]
    ) -> None:
        self._problem, self._data, self._loads = discretisation.problem, discretisation.data, loads
        self._comm, self._span = self._problem.layout.comm, vertices
        self._signals = self._data.load.signals + self._data.load.paths
        self._fields = [wave.fields[0] for wave in self._data.incident if wave.is_callable]
        if any(getattr(bc, "takes_time", False) for bc in self._problem.statement.bcs.values()):
            self._fields.append(self._data.boundary.values)
        self._checksums = self._sampled()

    def changed_callable(self) -> str:
        """The name of a signal, path or field that now gives other values, or else ""."""
        is_changed = reduce(self._comm, 1 * (self._sampled() != self._checksums), MPI.MAX)
        names = [item.name for item in (*self._signals, *self._fields)]
        return names[is_changed.argmax()] if is_changed.any() else ""

    def require_unchanged(self, when: str) -> None:
        """Raise if a coefficient or a callable has changed. `when` ends the message."""
        self._data.coefficients.require_unchanged(when)
        self.require_same_callables(when)

    def require_same_callables(self, when: str) -> None:
        """Raise if a callable has changed. `when` ends the message."""
        if name := self.changed_callable():
            raise ValueError(f"{name} has changed {when}")

    def changed_start(self, state: tuple[Functions, Functions] | None = None) -> str:
        """The name of an initial value that has changed, or "". A state may stand for both."""
        before = self._data.start.point
        now = initial_point(self._problem, before.t, state)
        if differ(self._comm, [before.u], [now.u]):
            return "u0"
        return "v0" if differ(self._comm, [before.v], [now.v]) else ""

    def have_changed(self, state: tuple[Functions, Functions] | None) -> bool:
        """Whether a run that began now, from this state or from u0 and v0, would be another one."""
        sources = [item for load in self._loads for item in load.stated.items]
        signals = [getattr(item, name, None) for item in sources for name in ("signal", "point")]
        return (
            self._data.coefficients.has_changed()
            or any_rank(self._comm, any(map(differs_from_original, signals)))
            or bool(self.changed_start(state) or self.changed_callable())
        )

    def _sampled(self) -> NDArray:
        """This rank's checksum of each signal, and then of each field."""
        sums, (start, end) = [], self._span[[0, -1]]
        for signal in self._signals:
            marks = np.union1d(self._span, signal.breakpoints.clip(start, end))
            sums.append(_checksum(signal, [_spread(marks, _SIGNAL_SAMPLES)]))
        sums += [_checksum(field, _spread(self._span, _FIELD_SAMPLES)) for field in self._fields]
        return np.array(sums)


def geometry_checksum(mesh: Mesh) -> int:
    """A number that changes when one of this rank's nodes moves."""
    return zlib.crc32(mesh.geometry.x)


def _spread(marks: NDArray, count: int) -> NDArray:
    """Times that give each interval between the marks its share, and avoid simple fractions."""
    places = (np.arange(count) + 0.5**0.5) / count
    return np.interp(places, np.linspace(0, 1, len(marks)), marks)


def _checksum(function: Callable, arguments: Iterable) -> int:
    checksum = 0
    try:
        for argument in arguments:
            checksum = zlib.crc32(np.ascontiguousarray(function(argument)), checksum)
    except Exception:  # the run itself reports that, if it ever needs this time
        pass
    return checksum
