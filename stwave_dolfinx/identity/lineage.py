"""What is known of the run that led to a state or a record, as numbers that can be stored."""

from dataclasses import dataclass
from typing import Any

from stwave_dolfinx.identity.data import Sampling
from stwave_dolfinx.identity.fingerprint import Fingerprint, first_difference
from stwave_dolfinx.temporal.instants import overshoot

_FINGERPRINTS = ("operators", "start", "data")


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of time in which one problem was solved, in one run or in several.

    Attributes:
        sampling: The times of the data's samples. Its origin is the leg's first time.
        until: The time up to which the data are covered.
        operators, start: The fingerprints of what does not change, and of u and v at the origin.
        data: As `DataSums.until` gives them.
        began: "initial values" if the problem's own u0 and v0 are the start, "state" if a run led
            to it, and "unknown" for any other state. "static" marks a state at rest itself.
        is_edited: Whether the user has changed the u or v of the state that ends it.
    """

    sampling: Sampling
    until: float
    operators: dict[str, Fingerprint]
    start: dict[str, Fingerprint]
    data: dict[str, Fingerprint]
    began: str
    is_edited: bool = False

    @property
    def origin(self) -> float:
        """The leg's first time."""
        return self.sampling.origin

    def data_difference(self, other: "Leg", until: float) -> str:
        """The name of data in which another leg differs up to a time, as far as both tell."""
        if self.sampling != other.sampling:
            return ""
        common = min(self.until, other.until, until)
        row = self.sampling.marks_until(common) - 1
        if max(self.until, other.until) - common <= overshoot(self.origin, common):
            row = -1
        elif row < 0:
            return ""
        own, theirs = ({name: x.row(row) for name, x in leg.data.items()} for leg in (self, other))
        return first_difference(own, theirs)


# The legs in order. A new one begins where a run goes on from a state with another problem.
Lineage = tuple[Leg, ...]


def to_json(lineage: Lineage) -> list[dict[str, Any]]:
    """A lineage as lists and dictionaries, as the package `io.checkpoints` specifies them."""
    return [
        leg.sampling._asdict()
        | {"until": leg.until, "began": leg.began, "is_edited": leg.is_edited}
        | {
            key: {name: x.to_json() for name, x in getattr(leg, key).items()}
            for key in _FINGERPRINTS
        }
        for leg in lineage
    ]


def from_json(entries: list[dict[str, Any]]) -> Lineage:
    """Read what `to_json` gave."""

    def leg(entry: dict[str, Any]) -> Leg:
        sampling = Sampling(entry["origin"], entry["scale"], entry["density"])
        operators, start, data = (
            {name: Fingerprint.from_json(x) for name, x in entry[key].items()}
            for key in _FINGERPRINTS
        )
        return Leg(
            sampling, entry["until"], operators, start, data, entry["began"], entry["is_edited"]
        )

    return tuple(map(leg, entries))


class Trail:
    """The latest lineage that a run has worked out. Its observers keep this, and not the run."""

    def __init__(self, lineage: Lineage = ()) -> None:
        self.lineage = lineage
