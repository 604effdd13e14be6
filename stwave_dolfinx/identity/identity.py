"""The identity of a run, which checkpoints, series, observers, surveys and the estimate all ask."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.identity.data import DataSums, Sampling
from stwave_dolfinx.identity.fingerprint import Fingerprint, first_difference
from stwave_dolfinx.identity.inputs import Inputs
from stwave_dolfinx.identity.lineage import Leg, Lineage, Trail
from stwave_dolfinx.identity.operators import fingerprints
from stwave_dolfinx.identity.sketch import Sketch, sketch_of
from stwave_dolfinx.identity.start import of_initial_values, of_state, start_difference
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.initial import initial_point
from stwave_dolfinx.temporal.instants import overshoot

_MOST_LEGS = 16  # that a lineage keeps, so that it does not grow with each change of a coefficient
_ONLY_IN_MOTION = ("mass", "damping")
_LEAST_DENSITY = 32
_GROWTH = 1.25  # of the time that a run has covered, before its trail is brought up to date


class Identity:
    """Tells whether a run's inputs have changed, and whether a recorded lineage is its own.

    It covers the mesh, the operators, the load and the boundary values so far, and the start. It
    depends neither on the ranks nor on the slabs. Nothing is computed before it is asked for.
    All is collective. A *difference* is the name of a part in which two runs differ, or "".

    Args:
        vertices: Times from the run's start to its end, about as many as it has slabs.
        past: The lineage of the state that it goes on from. It is empty if that has none, and None
            for a run from u0 and v0.
        shots: For a batch, the loads that are added to the problem's. It only has `inputs`.

    Attributes:
        inputs: The objects that the run has read.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        vertices: NDArray,
        past: Lineage | None,
        shots: Sequence[LoadForms] = (),
    ) -> None:
        self._discretisation = discretisation
        self._data = discretisation.data
        self._past = past
        self._fields = discretisation.operators.pencil.fields
        self._start = float(vertices[0])
        self._end = float(vertices[-1])
        self._slabs = len(vertices) - 1
        self.inputs = Inputs(
            discretisation, (self._start, self._end), [self._data.load_forms, *shots]
        )
        self._sums: dict[Sampling, DataSums] = {}
        self._trail = Trail()
        self._is_finished = False

    def finish(self, loses_operators: bool) -> None:
        """Note that the run has ended, and take what is needed of operators that will be gone."""
        self._is_finished = True
        if loses_operators:
            _ = self._operators

    def lineage(self, t: float) -> Lineage:
        """The run's lineage up to one of its times."""
        known = self._trail.lineage
        if known and known[-1].until == t:
            return known
        *earlier, leg = self._legs
        lineage = *earlier, self._with_data(leg, t)
        if not known or known[-1].until < t:
            self._trail.lineage = lineage
        return lineage

    def follow(self, t: float) -> Trail:
        """The trail of a run that has reached `t`. It covers most of the run so far."""
        known = self._trail.lineage
        if (
            not known
            or t == self._end
            or t - self._start > _GROWTH * (known[-1].until - self._start)
        ):
            self.lineage(t)
        return self._trail

    def problem_difference(self) -> str:
        """How this run's problem differs from the one that led to the state it goes on from."""
        if not self._past:
            return ""
        leg = self._past[-1]
        if leg.began == "static":
            return first_difference(leg.operators, self._at_rest())
        return self._leg_difference(leg) or self._initial_difference(leg)

    def difference(self, recorded: Lineage) -> str:
        """How a recorded lineage differs from this run. Legs after this run's end do not count."""
        return self._difference(_leg_before(recorded, self._end) or recorded[0], math.inf)

    def past_difference(self, recorded: Lineage) -> str:
        """The `difference` up to this run's start. An unknown past differs from none."""
        leg, first = _leg_before(recorded, self._start), self._legs[0]
        if leg is None:
            return "" if recorded[0].began == "unknown" else "start"
        if first.began == "unknown" and leg.origin < first.origin:
            return ""
        return self._difference(leg, self._start)

    def _difference(self, leg: Leg, until: float) -> str:
        """How a recorded leg differs from the one that this run has there, up to a time."""
        margin = overshoot(min(leg.origin, self._start), self._end)
        own = _leg_before(self._legs, leg.origin + margin)
        has_same_origin = own is not None and leg.origin - own.origin <= margin
        if own is None or not (has_same_origin or leg.began == "unknown"):
            return "start"
        start = start_difference(leg.start, own.start) if has_same_origin else ""
        if own is self._legs[-1]:
            own = self._with_data(leg, leg.until)
            return (
                first_difference(leg.operators, self._operators)
                or start
                or leg.data_difference(own, until)
            )
        if own.until + margin < min(leg.until, until):
            return f"problem from t = {own.until:.9g} on"
        return (
            first_difference(leg.operators, own.operators)
            or start
            or leg.data_difference(own, until)
        )

    @property
    def has_known_past(self) -> bool:
        """Whether a run is known to have led to this one's start."""
        return self._legs[0].origin < self._start

    def at_rest(self) -> Lineage:
        """The lineage of the static state of this discretisation. No load has acted so far."""
        sampling = Sampling(self._start, 1.0, _LEAST_DENSITY)
        return (Leg(sampling, self._start, self._at_rest(), {}, {}, "static"),)

    def checksums(self, u: NDArray) -> NDArray:
        """For each field, weighted sums of a state vector and of its magnitudes, as (2, fields).

        They tell apart runs that differ only in their slabs or their solver.
        """
        layout = self._discretisation.problem.layout
        values = layout.values(u)
        terms = self._weights * (values.real + np.sqrt(2) * values.imag)
        return reduce(layout.comm, [self._fields @ terms, self._fields @ abs(terms)])

    @cached_property
    def _weights(self) -> NDArray:
        """The weights of `checksums`. They have no symmetry, and are part of the stored formats."""
        layout = self._discretisation.problem.layout
        heights = layout.positions @ np.sqrt([2, 3, 5])[: layout.positions.shape[1]]
        return 2 + heights / (largest(layout.comm, heights) or 1)

    @cached_property
    def _sketch(self) -> Sketch:
        with self._data.coefficients.restored(), fair_threads():
            return sketch_of(self._discretisation.problem)

    @cached_property
    def _operators(self) -> dict[str, Fingerprint]:
        """The fingerprints of all that does not change in the run."""
        run, sketch = self._discretisation, self._sketch
        with self._data.coefficients.restored(), fair_threads(), np.errstate(all="ignore"):
            return fingerprints(run.problem, run.operators, sketch)

    def _at_rest(self) -> dict[str, Fingerprint]:
        return {name: x for name, x in self._operators.items() if name not in _ONLY_IN_MOTION}

    @cached_property
    def _legs(self) -> Lineage:
        """The legs before this run's, and then its own, whose data are left out."""
        past = self._past or ()
        last = past[-1] if past and past[-1].began != "static" else None
        if last and not last.is_edited and not self._leg_difference(last):
            began = "state" if self._initial_difference(last) else last.began
            return *past[:-1], replace(last, operators=self._operators, data={}, began=began)
        began = "initial values" if self._past is None else "state" if past else "unknown"
        problem, point = self._discretisation.problem, self._data.start.point
        if self._past is None:
            start = of_initial_values(problem, point, self._sketch, self._fields)
        else:
            start = of_state(point, self._sketch, self._fields)
        sampling = Sampling(
            self._start, self._end - self._start or 1.0, _LEAST_DENSITY + self._slabs // 2
        )
        legs = [
            *(past if last else ()),
            Leg(sampling, self._start, self._operators, start, {}, began),
        ]
        if len(legs) > _MOST_LEGS:
            legs = [replace(legs[1], began="unknown"), *legs[2:]]
        return tuple(legs)

    def _leg_difference(self, leg: Leg) -> str:
        """How this run's operators, and its data over a leg's times, differ from that leg's."""
        return first_difference(leg.operators, self._operators) or leg.data_difference(
            self._with_data(leg, leg.until), leg.until
        )

    def _initial_difference(self, leg: Leg) -> str:
        """How the problem's u0 and v0 differ from a leg's start, if that was made from them."""
        if leg.began != "initial values":
            return ""
        problem, sketch = self._discretisation.problem, self._sketch
        with suppress(Exception), np.errstate(all="ignore"):  # they may not hold at that time
            point = initial_point(problem, leg.origin)
            stated = of_initial_values(problem, point, sketch, self._fields, self._data.start.point)
            return start_difference(leg.start, stated)
        return "u0"

    def _with_data(self, leg: Leg, until: float) -> Leg:
        """The leg with this run's data up to a time, in that leg's sampling."""
        sketch = self._sketch
        with self._data.coefficients.restored(), fair_threads():
            if leg.sampling not in self._sums:
                self._sums[leg.sampling] = DataSums(self._data, sketch, self._fields, leg.sampling)
            sums = self._sums[leg.sampling]
            if self._is_finished and not sums.has_sampled(until) and self.inputs.changed_callable():
                return replace(leg, until=until, data=sums.unknown(until))
            return replace(leg, until=until, data=sums.until(until))


def _leg_before(legs: Lineage, t: float) -> Leg | None:
    """The leg that holds just before a time, if the lineage reaches back so far."""
    return next((leg for leg in reversed(legs) if leg.origin < t), None)
