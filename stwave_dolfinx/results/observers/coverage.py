"""Which times an observer has summed, so that none counts twice and no hole goes unseen."""

from itertools import pairwise
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.results.observers.record import Provenance
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.instants import overshoot, snapped

# Two runs are the same if their checksums agree to this fraction, in each field.
_SAME = 1e-8


class Coverage:
    """The intervals of one run that an observer has taken.

    Attributes:
        arrays: For the observer's `Record`: the disjoint `intervals`, (intervals, 2), the `origin`
            of the time axis, (1,), and the `checksums` of u at the latest time, (2, fields).
        provenance: The run that the intervals come from, also for the `Record`.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self.provenance = Provenance(name)
        # Whether slabs were passed over that may differ from those in the record.
        self._is_in_doubt = False
        # Whether a run was met that is known to differ from the recorded one.
        self._has_met_other = False
        self._runs: WeakSet[Run] = WeakSet()  # the runs that are known to belong to the record
        self._seen: WeakSet[Run] = WeakSet()  # the runs that were compared with it
        self.arrays: dict[str, NDArray] = {
            "intervals": np.empty((0, 2)),
            "origin": np.array([np.inf]),
            "checksums": np.empty((2, 0)),
        }

    @property
    def end(self) -> float:
        """The latest time that was recorded."""
        return float(self.arrays["intervals"].max(initial=-np.inf))

    def add(self, slab: SlabPolynomial, run: Run) -> list[tuple[float, float]]:
        """Count a slab, and return the intervals of it that are new. Collective."""
        if run not in self._seen:
            self._meet(run)
        start = slab.first.t
        end = slab.last.t
        arrays = self.arrays
        parts = self.missing(start, end)
        overlap = end - start - sum(last - first for first, last in parts)
        # The same problem may be solved on other slabs, which shows only at the record's end.
        if overlap > overshoot(start, end) and run not in self._runs:
            self._is_in_doubt = True
        if end >= self.end:
            checksums = run.identity.checksums(slab.last.u)
            if _agree(checksums, arrays["checksums"]):
                self._is_in_doubt = False
            self.require_one_run()
            arrays["checksums"] = checksums
        if self._has_met_other:
            return []
        if not self._is_in_doubt:
            self._runs.add(run)
            self.provenance.follow(run, end)
        arrays["origin"] = np.minimum(arrays["origin"], run.origin)
        merged: list[list[float]] = []
        for first, last in sorted([*arrays["intervals"].tolist(), [start, end]]):
            if merged and first <= merged[-1][1] + overshoot(start, end):
                merged[-1][1] = max(merged[-1][1], last)
            else:
                merged.append([first, last])
        arrays["intervals"] = np.array(merged)
        return parts

    def _meet(self, run: Run) -> None:
        """Compare a new run with the recorded one, before its start and after it."""
        intervals = self.arrays["intervals"]
        start = run.start.point.t
        margin = overshoot(start, run.end)
        if (intervals < start - margin).any():
            self.provenance.require_same_past(run)
        if (intervals > start + margin).any() and self.provenance.is_other(run):
            self._has_met_other = True
        self._seen.add(run)

    def require_one_run(self) -> None:
        """Raise if slabs were passed over that may differ from those in the record."""
        if self._is_in_doubt or self._has_met_other:
            raise ValueError(
                f"the {self._name} already holds another run, and takes no time twice. Make a new "
                "one for each run."
            )

    def missing(self, start: float, end: float) -> list[tuple[float, float]]:
        """The parts of an interval that were not recorded."""
        edges = np.clip([start, *self.arrays["intervals"].flat, end], start, end).tolist()
        return [(a, b) for a, b in list(pairwise(edges))[::2] if b - a > overshoot(start, end)]

    def require(self, start: float | None = None, end: float | None = None) -> None:
        """Raise unless an interval is filled. By default it is the run, as far as it was taken."""
        self.require_one_run()
        if not self.arrays["intervals"].size:
            raise ValueError(f"the {self._name} has recorded nothing. Give it each slab by record.")
        first = float(self.arrays["origin"][0]) if start is None else start
        wanted = np.array([first, self.end if end is None else end])
        if gaps := self.missing(*snapped(wanted, self.arrays["intervals"].min(), self.end)):
            raise self.hole(*gaps[0])

    def hole(self, start: float, end: float) -> ValueError:
        """The error for an interval that was not recorded."""
        return ValueError(
            f"the {self._name} lacks the times from {start:.9g} to {end:.9g}. Record every slab "
            "there. To resume a run, give its observers to save_state and load_state."
        )


def _agree(new: NDArray, old: NDArray) -> bool:
    """Whether two arrays of checksums agree, relative to the sizes in the second row."""
    return new.shape == old.shape and bool((abs(new - old) <= _SAME * old[1]).all())
