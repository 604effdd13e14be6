"""Whether the frames on disk belong to the run that a `Writer` is given.

The series keeps a fingerprint of its run in `series.json`. If the series or the state has no
fingerprint, the series goes on with `mode="a"`, or if it has a frame before the state.
"""

import math
from pathlib import Path
from typing import Any

from stwave_dolfinx.identity import lineage
from stwave_dolfinx.identity.measurement import Measurement, measured_difference
from stwave_dolfinx.io.formats.series import Series
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.temporal.instants import overshoot, snapped


class SeriesOwner:
    """Keeps a series to one run, and stores that run's lineage with it. All is collective.

    Args:
        settings: The Writer's arguments that say what a frame shows, as words.
        appends: Whether the user has asked that the frames on disk stay.
    """

    def __init__(
        self,
        path: Path,
        series: Series,
        settings: dict[str, str],
        measurement: Measurement,
        appends: bool,
    ) -> None:
        self._path = path
        self._series = series
        self._settings = settings
        self._measurement = measurement
        self._appends = appends
        self._trail: lineage.Trail | None = None  # of the latest run that this Writer has had
        self._measures: dict[str, Any] = {}
        # The record on disk is left alone up to this time, as it tells of later frames.
        self._recorded_until = -math.inf
        self._stored: lineage.Lineage = ()

    def meet(self, run: Run) -> None:
        """Decide at a run's first slab what becomes of the frames on disk, or raise."""
        with run.coefficients.restored():
            measures = self._measurement.to_json(run.layout.space, run.t)
        if self._trail is None:
            self._decide(run, measures)
        elif difference := run.identity.past_difference(self._trail.lineage):
            raise self._another_run(difference)
        elif self._recorded_until > run.start.point.t and run.identity.difference(self._stored):
            self._part_at(run)
        self._measures = measures

    def follow(self, run: Run, t: float) -> None:
        """Note that the run has reached a time."""
        self._trail = run.identity.follow(t)

    def record(self, run: Run, frame: float, end: float) -> None:
        """Store the lineage up to the end of the slab that has a frame at this time."""
        if frame > self._recorded_until:
            self._stored = run.identity.lineage(end)
            legs = lineage.to_json(self._stored)
            self._series.write_record(
                {"run": legs, "settings": self._settings, "measures": self._measures}
            )
            self._recorded_until = end

    def _decide(self, run: Run, measures: dict[str, Any]) -> None:
        """Let the run go on with the series on disk, or leave that to be replaced, or raise."""
        if not (self._appends or run.is_resumed):
            return
        self._series.check_place()  # another file may have come since the Writer was made
        start = run.start.point.t
        times = snapped(self._series.frame_times(), start, run.end)
        margin = overshoot(start, run.end)
        has_earlier_frames = bool((times < start - margin).any())
        record = self._series.read_record() if times.size else None
        if record is None:  # an earlier release has written it, or there is no frame
            if self._appends or has_earlier_frames:
                self._series.go_on()
            return

        recorded = lineage.from_json(record["run"])
        difference = run.identity.difference(recorded)
        has_past = run.identity.has_known_past or has_earlier_frames
        shares_past = has_past and not run.identity.past_difference(recorded)
        if self._appends and difference and not shares_past:
            raise self._another_run(difference)
        needs_frames = not difference or bool((times <= start + margin).any())
        if not (self._appends or (shares_past and needs_frames)):
            return

        self._require_same_contents(record, measures, has_same_coefficients=not difference)
        self._series.go_on()
        self._stored = recorded
        self._recorded_until = recorded[-1].until
        if difference:
            self._part_at(run)

    def _part_at(self, run: Run) -> None:
        """Let a run with another future supersede the frames after its start."""
        self._recorded_until = run.start.point.t + overshoot(run.start.point.t, run.end)
        self._series.supersede_after(self._recorded_until)

    def _require_same_contents(
        self, record: dict[str, Any], measures: dict[str, Any], has_same_coefficients: bool
    ) -> None:
        """Raise if the frames on disk show something else than the new ones would."""
        names = [key for key, value in self._settings.items() if record["settings"][key] != value]
        if measured := measured_difference(record["measures"], measures, has_same_coefficients):
            names.append(measured)
        if names:
            raise ValueError(
                f"the frames in {self._path} differ from the new ones in their {names[0]}, so the "
                "series cannot go on. Give the Writer another path, or the arguments that it had."
            )

    def _another_run(self, difference: str) -> ValueError:
        """The error for frames on disk whose run differs from the new one in this part."""
        return ValueError(
            f"{self._path} holds the frames of another run: the two differ in their {difference}. "
            'Give each run its own path, or replace the frames with a new Writer of mode="w".'
        )
