"""What observers have recorded, as sections of a checkpoint."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.identity.lineage import Trail
from stwave_dolfinx.identity.measurement import measured_difference
from stwave_dolfinx.io.checkpoints.incoming import Incoming
from stwave_dolfinx.io.checkpoints.outgoing import Outgoing
from stwave_dolfinx.results.observers.record import Observer, Record
from stwave_dolfinx.spaces.blocks import Space

# The user may hold this array of an observer, so it is filled in place. Others are replaced.
_TRACES = "traces"


def checked_observers(given: Any) -> list[Observer]:
    """Return the user's argument `observers`, which is one observer or several, as a list."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if not isinstance(item, Observer):
            raise TypeError(
                "observers must hold only Receivers, Integrals, Reactions, Spectrum or Envelope, "
                f"not {type(item).__name__}."
            )
    return items


def store(file: Outgoing, observer: Observer, whole: Space) -> dict[str, Any]:
    """Add an observer's sections to the file, and return its entry of the header. Collective."""
    record = observer.contents
    record.settle()
    entry: dict[str, Any] = {"kind": _kind(observer)}
    entry["settings"] = {
        name: value if isinstance(value, str) else file.add_array(value)
        for name, value in record.settings.items()
    }
    if record.provenance.trail.lineage:
        entry["run"] = file.add_run(record.provenance.trail.lineage)
        entry["measures"] = record.measurement.to_json(whole, record.provenance.t)
    entry["arrays"] = {name: file.add_array(values) for name, values in record.arrays.items()}
    if record.space is not None and record.rows is not None:
        entry["rows"] = file.add_fields(record.space, record.rows)
    return entry


def restore(file: Incoming, observers: list[Observer], whole: Space, same_problem: bool) -> None:
    """Give the observers what they had recorded. None changes unless all fit. Collective.

    Args:
        whole: The space of the state.
        same_problem: Whether the coefficients in their expressions must be those that they had.
    """
    if not observers:
        return
    entries = file.header["observers"]
    _require_fit(file, observers, entries)
    pairs = [(observer.contents, entry) for observer, entry in zip(observers, entries, strict=True)]

    times = [
        _time_constant(file, index, record, entry, whole, same_problem)
        for index, (record, entry) in enumerate(pairs)
    ]

    in_place: dict[int, NDArray] = {}
    replaced: list[tuple[Record, str, int]] = []
    wanted_fields, field_rows = [], []
    for record, entry in pairs:
        record.settle()
        for name, number in entry["arrays"].items():
            if name == _TRACES:
                in_place[number] = record.arrays[name]
            else:
                replaced.append((record, name, number))
        if record.space is not None and record.rows is not None:
            wanted_fields.append((entry["rows"], record.space))
            field_rows.append(record.rows)
    arrays = file.arrays([number for _, _, number in replaced])
    fields = file.fields(wanted_fields)

    file.fill_arrays(in_place)  # the last step that can fail
    for record, entry in pairs:
        for name in record.arrays.keys() - entry["arrays"].keys():
            del record.arrays[name]  # it stems from what the observer had recorded before
    for record, name, number in replaced:
        record.arrays[name] = arrays[number]
    for rows, saved in zip(field_rows, fields, strict=True):
        rows[...] = saved if np.iscomplexobj(rows) else saved.real
    for (record, entry), t in zip(pairs, times, strict=True):
        record.provenance.trail = Trail(file.run(entry.get("run")))
        record.provenance.t = t


def _time_constant(
    file: Incoming, index: int, record: Record, entry: dict[str, Any], whole: Space, numbers: bool
) -> fem.Constant | None:
    """Raise unless an observer measures what a saved one did. Collective.

    Returns:
        The Constant of its expressions that stands for time. No problem is at hand to name it.
    """
    if "measures" not in entry:
        return None
    differences = []
    for t in record.measurement.time_constants():
        own = record.measurement.to_json(whole, t)
        differences.append(measured_difference(entry["measures"], own, numbers))
        if not differences[-1]:
            return t
    if differences:
        # A wrong guess of the time seems to change the expression, so other differences go first.
        first = next((name for name in differences if "expression" not in name), differences[0])
        raise _misfit(file, index, entry, first)
    return None


def _misfit(file: Incoming, index: int, entry: dict[str, Any], difference: str) -> ValueError:
    """The error for an observer that differs from the saved one in the named part."""
    return ValueError(
        f"observers[{index}] does not fit the {entry['kind']} of {file.path}: they differ in "
        f"their {difference}."
    )


def _require_fit(file: Incoming, observers: list[Observer], entries: list[dict[str, Any]]) -> None:
    """Raise unless the observers were made like those of the header's entries. Collective."""
    saved = [entry["kind"] for entry in entries]
    wanted = [_kind(observer) for observer in observers]
    if saved != wanted:
        raise ValueError(
            f"{file.path} holds the observers [{', '.join(saved)}], not [{', '.join(wanted)}]. "
            "Give those that save_state had, in the same order."
        )
    settings = [value for entry in entries for value in entry["settings"].values()]
    arrays = file.arrays([value for value in settings if not isinstance(value, str)])
    for index, (observer, entry) in enumerate(zip(observers, entries, strict=True)):
        difference = _difference(observer.contents, entry, file.header["sections"], arrays)
        if difference is not None:
            raise _misfit(file, index, entry, difference)


def _difference(
    record: Record, entry: dict[str, Any], sections: list[Any], arrays: dict[int, NDArray]
) -> str | None:
    """Name the first thing in which an observer differs from a saved one, if there is any.

    Args:
        sections: The sections of the header.
        arrays: The saved settings that are arrays, by the numbers of their sections.
    """
    for name, value in record.settings.items():
        saved = entry["settings"].get(name)
        if not _is_same_setting(arrays.get(saved, saved), value):
            return name
    if _TRACES in record.arrays:
        traces, section = record.arrays[_TRACES], sections[entry["arrays"][_TRACES]]
        same_shape = traces.shape == tuple(section["shape"])
        if not (same_shape and np.can_cast(section["dtype"], traces.dtype)):
            return "shape or type of the traces"
    if record.rows is not None and len(record.rows) != entry["rows"]["count"]:
        return "number of fields"
    return None


def _is_same_setting(saved: str | NDArray | None, value: str | NDArray) -> bool:
    """Whether two words are equal, or two arrays are equal up to rounding."""
    if not (isinstance(saved, np.ndarray) and isinstance(value, np.ndarray)):
        return isinstance(saved, str) and isinstance(value, str) and saved == value
    if saved.shape != value.shape or not np.issubdtype(value.dtype, np.inexact):
        return np.array_equal(saved, value)
    return bool((abs(saved - value) <= rounding_of(float(abs(value).max(initial=0)))).all())


def _kind(observer: Observer) -> str:
    """The name of the observer's class in this package, also for a subclass of the user's."""
    return next(kind.__name__ for kind in type(observer).__mro__ if Observer in kind.__bases__)
