"""Whether the objects that a run has read have changed since, by a single bit."""

import zlib

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx.loads.copies import differs_from_original
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.initial import initial_point
from stwave_dolfinx.spaces.blocks import Functions
from stwave_dolfinx.temporal.signals import Integrator

_Callable = Integrator | SampledField


class Inputs:
    """The coefficients, callables, splines and initial values of a run. All is collective.

    The run has its own copies of the coefficients and the splines. A Python callable cannot be
    copied, so it is known by some of the values that it has given to the run.

    Args:
        span: The run's first and last time.
        loads: All loads of the run, with its copies of their splines.
    """

    def __init__(
        self, discretisation: Discretisation, span: tuple[float, float], loads: list[LoadForms]
    ) -> None:
        self._problem = discretisation.problem
        self._data = discretisation.data
        self._loads = loads
        self._comm = self._problem.layout.comm
        self._span = span
        data = self._data
        self._of_load: list[_Callable] = [*data.load.signals, *data.load.paths]
        self._of_fields: list[_Callable] = [w.fields[0] for w in data.incident if w.is_callable]
        if any(c.is_callable and c.depends_on_time for c in self._problem.conditions):
            self._of_fields.append(data.boundary.values)

    def changed_callable(self) -> str:
        """The name of a signal, path or field that now gives other values, or else ""."""
        return self._first_changed(self._of_load + self._of_fields)

    def _first_changed(self, items: list[_Callable]) -> str:
        with self._data.coefficients.restored():
            own = [self._has_changed(item) for item in items]
        is_changed = reduce(self._comm, np.array(own, int), MPI.MAX)
        return items[is_changed.argmax()].name if is_changed.any() else ""

    def _has_changed(self, item: _Callable) -> bool:
        try:
            return item.has_changed(*self._span)
        except Exception:  # it did not fail when the run called it
            return True

    def require_unchanged(self, when: str) -> None:
        """Raise if a coefficient or a callable has changed. `when` ends the message."""
        self._data.coefficients.require_unchanged(when)
        if name := self.changed_callable():
            raise ValueError(f"{name} has changed {when}")
        if self._data.boundary.steady_callable_has_changed():
            raise ValueError(f"a Dirichlet value has changed {when}")

    def require_same_signals(self, when: str) -> None:
        """Raise if a signal or a path of the load has changed. `when` ends the message."""
        if name := self._first_changed(self._of_load):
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
            or self._data.boundary.steady_callable_has_changed()
            or bool(self.changed_start(state) or self.changed_callable())
        )


def geometry_checksum(mesh: Mesh) -> int:
    """A number that changes when one of this rank's nodes moves."""
    return zlib.crc32(mesh.geometry.x)
