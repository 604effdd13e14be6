"""Whether fixed slabs resolve the load, the boundary values and the coefficients."""

from contextlib import suppress
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.nonlinear.equations import time_points
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.slabs.stages import highest_moment
from stwave_dolfinx.temporal.polynomials import gauss, inverse_norms, legendre
from stwave_dolfinx.temporal.signals import Integrator, Rule
from stwave_dolfinx.temporal.time_space import TimeSpace, slab_degrees

# Warn when the modes beyond the degree of a field or of a signal's integral, or a signal's
# quadrature error, reach these fractions of its size.
_FIELD_TAIL, _SIGNAL_TAIL = 0.1, 0.06
_SIGNAL_ERROR = 1e-4
# Warn when a Gauss rule that suffices for smooth coefficients misses one by this fraction.
_COEFFICIENT_ERROR, _COEFFICIENT_POINTS = 1e-3, 8
# The coefficients are scanned for this many slabs at once.
_SLABS_AHEAD = 1000
# A run may be a short part of a longer one. So the size of its data is also taken from this many
# slabs beyond its ends. A signal gets so many panels of quadrature there.
SLABS_BEYOND, _SIGNAL_PANELS = 64, 1024


class ResolutionWarnings:
    """Warns, once for each cause, of data that the slabs do not resolve.

    Its methods are collective.

    Args:
        is_resumed: Whether the run goes on from a state, and so has a past.
    """

    def __init__(self, operators: Operators, data: Data, time: TimeSpace, is_resumed: bool) -> None:
        self._comm = operators.comm
        self._boundary = data.boundary
        self._vertices = time.vertices
        self._is_resumed = is_resumed
        self._operators = operators
        self._degrees = slab_degrees(time)
        # A rule that the user gave is meant, however coarse it is.
        is_adaptive = data.load.rule is None
        fields = data.sampled if is_adaptive else data.sampled[len(data.load.fields) :]
        self._fields = {field: _Tail() for field in fields}
        self._signals = {signal: _Tail() for signal in data.load.signals if is_adaptive}
        self._integrals = dict.fromkeys(self._signals, 0.0)  # of each signal, up to the latest slab
        self._factor_sizes = dict.fromkeys(data.coefficient_signals, 0.0)
        self._scan_coefficients(data.start.point.t)

    def see(self, slab: SlabPolynomial) -> None:
        """Look at the data on the next slab."""
        for field in list(self._fields):
            self._see_field(field, slab)
        if any(self._warns_of_signal(signal, slab) for signal in self._signals):
            self._signals = {}
        if slab.last.t == self._scanned:
            self._scan_coefficients(slab.last.t)

    def _see_field(self, field: SampledField, slab: SlabPolynomial) -> None:
        """Warn if a field's two modes beyond the slab's degree are large against its size."""
        tail = self._fields[field]
        modes = field.latest_modes(slab.first.t, slab.last.t, slab.degree)
        sizes = abs(modes).max(axis=1, initial=0.0)
        if field is self._boundary.values:
            # A jump at a vertex shows in no mode, but in how the modes miss the values at the ends.
            ends = [slab.first.u[self._boundary.dofs], slab.last.u[self._boundary.dofs]]
            missed = legendre([0.0, 1.0], len(modes) - 1) @ modes - ends
            sizes[-1] = abs(missed).max(initial=sizes[-1])
        sizes = reduce(self._comm, sizes, MPI.MAX) / np.sqrt(inverse_norms(len(sizes) - 1))
        tail.add(slab.first.t, sizes[-2:].max(), sizes.max())
        is_last = slab.last.t == self._vertices[-1]
        if tail.exceeds(_FIELD_TAIL, is_last):
            for t in self._times_beyond(slab, tail):
                with suppress(Exception):  # the field need not be defined outside the run
                    tail.size = max(tail.size, largest(self._comm, field.at([t])))
        if tail.exceeds(_FIELD_TAIL, is_last):
            del self._fields[field]
            tail.warn(field.name, "its modes")

    def _times_beyond(self, slab: SlabPolynomial, tail: "_Tail") -> NDArray:
        """Times that the slabs so far have not seen: all over the rest of the run, and around it.

        What looks rough may be the noise before an event.
        """
        start, end = self._window(slab, tail)
        steps = slab.length * np.geomspace(0.5, SLABS_BEYOND, 32)
        times = np.append(slab.first.t - steps, slab.last.t + steps)
        is_past = (start <= times) & (times < slab.first.t) & self._is_resumed
        rest = np.linspace(slab.last.t, self._vertices[-1], SLABS_BEYOND)
        return np.union1d(rest, times[is_past | ((slab.last.t < times) & (times <= end))])

    def _window(self, slab: SlabPolynomial, tail: "_Tail") -> tuple[float, float]:
        """The first and the last time from which the size of the data is taken."""
        start, end = self._vertices[[0, -1]]
        margin = SLABS_BEYOND * slab.length
        if self._is_resumed:
            return start - margin, end + margin
        return start, end + margin if tail.is_growing else end

    def _warns_of_signal(self, signal: Integrator, slab: SlabPolynomial) -> bool:
        """Warn if a slab does not resolve a signal, and return whether a warning was given.

        Slabs must resolve the signal's integral. So a step passes, and a fast wavelet does not.
        """
        start = slab.first.t
        end = slab.last.t
        tail = self._signals[signal]
        degree = highest_moment(self._operators, slab.degree)
        (_, weights, values), basis = signal.on_slab(start, end, degree)
        if signal.unresolved > _SIGNAL_ERROR:
            warn(
                f"{signal.name} could be integrated only to {signal.unresolved:.0e} of its "
                "size. It is noisy or singular, or oscillates thousands of times per slab."
            )
            return True
        parts = (end - start) * weights * values
        rises = np.cumsum(parts) - parts / 2
        rest = rises - basis @ ((weights * rises) @ basis * inverse_norms(degree))
        size = abs(self._integrals[signal] + rises).max()
        tail.add(start, np.vdot(weights * rest, rest).real ** 0.5, size)
        self._integrals[signal] += parts.sum()
        is_last = end == self._vertices[-1]
        if tail.exceeds(_SIGNAL_TAIL, is_last):
            # It may be the noise before an event, or the end of one from before a resumed run.
            first, last = self._window(slab, tail)
            run = tuple(self._vertices[[0, -1]])
            for interval in {run, (first, run[1]), (run[0], last)}:
                tail.size = max(tail.size, _largest_integral(signal, *interval))
        if not tail.exceeds(_SIGNAL_TAIL, is_last):
            return False
        tail.warn(signal.name, "the modes of its integral")
        return True

    def _coefficient_rule(self, slab: int) -> Rule:
        """The Gauss rule against which the coefficients are checked, on the slab of this index."""
        terms = self._operators.nonlinear
        assert terms is not None
        degree = self._degrees.item(slab)
        return gauss(max(time_points(terms, degree, degree), _COEFFICIENT_POINTS))

    def _scan_coefficients(self, t: float) -> None:
        """Warn of a pulse or a jump in a coefficient that the next slabs cannot integrate."""
        first = int(np.searchsorted(self._vertices, t))
        vertices = self._vertices[first:][: _SLABS_AHEAD + 1]
        self._scanned = vertices[-1]
        for signal, size in list(self._factor_sizes.items()):
            errors = np.zeros(len(vertices))
            for index, slab in enumerate(pairwise(vertices)):
                with suppress(ValueError):  # it may be undefined where a conditional drops it
                    fine = signal.adaptive(*slab)
                    coarse = signal.fixed(*slab, self._coefficient_rule(first + index))
                    errors[index] = abs(fine.moments(2) - coarse.moments(2)).max()
                    size = max(size, fine.weights @ abs(fine.values))
            self._factor_sizes[signal] = size
            if errors.max() > _COEFFICIENT_ERROR * size:
                del self._factor_sizes[signal]
                start, end = vertices[errors.argmax() :][:2]
                warn(
                    f"the slabs do not resolve {signal.name}: from t = {start:.6g} to {end:.6g}, "
                    f"its integral is missed by {errors.max() / size:.1%} of its size. End a slab "
                    "at each jump, and use shorter slabs or AdaptiveTime for a pulse."
                )


def _largest_integral(signal: Integrator, start: float, end: float) -> float:
    """The largest magnitude of a signal's integral from `start` on, or 0 if it is undefined."""
    # An integrator of its own, so that these times do not count as the run's.
    integrator = Integrator(signal, signal.name, complex)
    with suppress(Exception), np.errstate(all="ignore"):
        _, weights, values = integrator.adaptive(start, end, _SIGNAL_PANELS)
        return (end - start) * abs(np.cumsum(weights * values)).max()
    return 0.0


class _Tail:
    """The size of some data over the slabs so far, and the most that one slab has missed of them.

    Attributes:
        time: The start of the slab that missed the most.
        is_growing: Whether the latest slab had the largest size.
    """

    def __init__(self) -> None:
        self.size = self.missed = self.time = 0.0
        self.is_growing = True

    def add(self, start: float, missed: float, size: float) -> None:
        """Count the slab that begins at `start`, with what it missed and the data's size on it."""
        if missed > self.missed:
            self.missed = missed
            self.time = start
        self.is_growing = size > self.size
        self.size = max(self.size, size)

    def exceeds(self, fraction: float, is_last: bool) -> bool:
        """Whether a slab has missed more than a fraction of the size.

        The start of a pulse looks rough until its peak is seen, so growing data pass until the last
        slab.
        """
        return self.missed > fraction * self.size and (is_last or not self.is_growing)

    def warn(self, name: str, modes: str) -> None:
        """Warn of the slab that missed the most of the data with this name."""
        warn(
            f"the slabs do not resolve {name}: on the slab from t = {self.time:.6g}, {modes} "
            f"beyond the degree in time reach {self.missed / self.size:.0%} of its size. Use "
            "shorter slabs, a higher degree or AdaptiveTime."
        )
