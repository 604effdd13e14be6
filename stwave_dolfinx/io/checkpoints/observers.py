"""What observers have recorded, as sections of a checkpoint. All is collective."""

from pathlib import Path
from typing import Any

import numpy as np

from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.io.checkpoints.incoming import Incoming, Outgoing
from stwave_dolfinx.results.observers.record import Observer


def checked_observers(given: Any) -> list[Observer]:
    """One or several of them, as a list."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if not isinstance(item, Observer):
            raise TypeError(
                "observers must hold only Receivers, Integrals, Reactions, Spectrum or Envelope, "
                f"not {type(item).__name__}."
            )
    return items


def store(file: Outgoing, observer: Observer) -> dict[str, Any]:
    """Add its sections, and return its entry of the header."""
    record = observer.contents
    record.settle()
    entry: dict[str, Any] = {"kind": _kind(observer)}
    entry["settings"] = {
        k: x if isinstance(x, str) else file.array(x) for k, x in record.settings.items()
    }
    entry["arrays"] = {name: file.array(values) for name, values in record.arrays.items()}
    if record.space is not None and record.rows is not None:
        entry["rows"] = file.field(record.space, np.ones(record.rows.shape[1], bool), record.rows)
    return entry


def restore(file: Incoming, path: Path, observers: list[Observer]) -> None:
    """Raise, and change none of them, unless all fit the file."""
    entries = file.header["observers"]
    saved, wanted = [entry["kind"] for entry in entries], [_kind(item) for item in observers]
    if observers and saved != wanted:
        raise ValueError(
            f"{path} holds the observers [{', '.join(saved)}], not [{', '.join(wanted)}]. Give "
            "those that save_state had, in the same order."
        )
    contents = []
    for index, (record, entry) in enumerate(
        zip((item.contents for item in observers), entries, strict=False)
    ):
        arrays = {name: file.array(section) for name, section in entry["arrays"].items()}
        misfits = [
            name
            for name, value in record.settings.items()
            if not _fits(file, entry["settings"][name], value)
        ]
        if (traces := record.arrays.get("traces")) is not None and (
            traces.shape != arrays["traces"].shape
            or not np.can_cast(arrays["traces"].dtype, traces.dtype)
        ):
            misfits.append("shape or type of the traces")
        if misfits:
            raise ValueError(
                f"observers[{index}] does not fit the {saved[index]} of {path}: they "
                f"differ in their {misfits[0]}."
            )
        field = (
            None if record.space is None else file.field(entry["rows"], record.space, whole=True)
        )
        contents.append((record, arrays, field))
    for record, arrays, field in contents:
        record.settle()
        if "traces" in arrays:  # the user may hold this array
            record.arrays["traces"][...] = arrays.pop("traces")
        record.arrays.update(arrays)
        if field and record.rows is not None:
            record.rows[...] = field[1] if np.iscomplexobj(record.rows) else field[1].real


def _kind(observer: Observer) -> str:
    """The name of our class, also for a subclass of the user's."""
    return next(kind.__name__ for kind in type(observer).__mro__ if Observer in kind.__bases__)


def _fits(file: Incoming, saved: str | int, value: Any) -> bool:
    if isinstance(saved, str):
        return saved == value
    old = file.array(saved)
    return old.shape == value.shape and bool(
        (abs(old - value) <= rounding_of(abs(value).max(initial=0))).all()
    )
