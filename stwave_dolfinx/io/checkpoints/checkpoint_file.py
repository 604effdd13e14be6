"""The bytes of a checkpoint: a header and sections of records, as in `docs/checkpoints.md`.

Each rank opens the file itself. MPI-IO may take a colon in the path for a file system's prefix.
"""

import json
import os
import secrets
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, group_bounds, on_all_ranks

VERSION = 3
_MAGIC = b"\x89stwave\n"
_PREFIX = struct.Struct("<8sIII")  # magic, version, length of the header, its checksum
_SCALARS = {"real": "<f8", "complex": "<c16"}


def record_type(header: dict[str, Any], section: dict[str, Any]) -> np.dtype:
    """The layout of a section's records: one for each cell of a field, or one for an array."""
    scalar = _SCALARS[section["scalar"]]
    if "space" not in section:
        return np.dtype([("values", scalar, tuple(section["shape"])), ("crc", "<u4")])
    space = header["spaces"][section["space"]]
    shape = section["rows"], sum(part["dofs"] for part in space["components"])
    nodes = space["nodes"], space["gdim"]
    return np.dtype([("x", "<f8", nodes), ("values", scalar, shape), ("crc", "<u4")])


def sections(header: dict[str, Any]) -> list[tuple[np.dtype, int]]:
    """The layout and the number of the records of each."""
    return [(record_type(header, part), part.get("cells", 1)) for part in header["sections"]]


def _oldest(header: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The first version that can hold the state, so that earlier releases open it."""
    if header["blocked"] or header["observers"]:
        return VERSION, header
    (space,), (state, *others) = header["spaces"], header["sections"]
    old = space | {"t": header["t"], "scalar": state["scalar"]}
    history = [
        {"denominator": term["denominator"], "rate": term["rate"], "cells": section["cells"]}
        for term, section in zip(header["history"], others, strict=True)
    ]
    return (2, old | {"history": history}) if history else (1, old)


def _migrated(old: dict[str, Any]) -> dict[str, Any]:
    """A header of version 1 or 2 as one of version 3. Their records are the same bytes."""
    history = [term | {"sections": [k]} for k, term in enumerate(old.get("history", ()), start=1)]
    sizes = [(2, old["cells"])] + [(len(term["denominator"]), term["cells"]) for term in history]
    found = [{"space": 0, "scalar": old["scalar"], "rows": n, "cells": cells} for n, cells in sizes]
    state = {"t": old["t"], "blocked": False, "members": [0], "history": history}
    return state | {"spaces": [old], "sections": found, "observers": []}


def _checksums(records: NDArray, seed: int) -> NDArray[np.uint32]:
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)[:, :-4]
    return np.fromiter((zlib.crc32(row, seed) for row in rows), np.uint32, len(rows))


def write(path: Path, comm: MPI.Intracomm, header: dict[str, Any], parts: list[NDArray]) -> None:
    """Write each rank's part of each section to a new file, which replaces `path`. Collective."""
    version, written = _oldest(header)
    text = json.dumps(written).encode()
    start = _PREFIX.pack(_MAGIC, version, len(text), zlib.crc32(text)) + text
    offsets, end = [], len(start)
    for records, (_, count) in zip(parts, sections(header), strict=True):
        records["crc"] = _checksums(records, zlib.crc32(text))
        offsets.append(end + (comm.exscan(len(records)) or 0) * records.itemsize)
        end += count * records.itemsize

    target = Path(os.path.realpath(path))
    temporary = comm.bcast(target.with_name(f"{target.name[:40]}.{secrets.token_hex(4)}.part"))
    try:
        with on_all_ranks(comm):
            if comm.rank == 0:
                target.parent.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(start)
        # Without O_DSYNC, an NFS client may write whole pages, over the records of another rank.
        with on_all_ranks(comm), open(os.open(temporary, os.O_WRONLY | os.O_DSYNC), "wb") as file:
            for offset, records in zip(offsets, parts, strict=True):
                file.seek(offset)
                file.write(records.view(np.uint8).data)
        with on_all_ranks(comm):
            if comm.rank == 0:
                _flush(temporary)
                temporary.replace(target)
                with suppress(OSError):  # not every file system can flush a folder
                    _flush(target.parent)
    except OSError as error:
        raise OSError(f"{path} was not saved, and any earlier file is kept: {error}") from error
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                temporary.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Checkpoint:
    """A file whose header and length have been checked."""

    path: Path
    header: dict[str, Any]
    checksum: int
    offset: int

    def records(self, comm: MPI.Intracomm, section: int) -> NDArray:
        """The local part of a section, which is divided evenly among the ranks. Collective."""
        *earlier, (layout, count) = sections(self.header)[: section + 1]
        first, last = group_bounds(count, comm.size)[comm.rank :][:2].tolist()
        records = np.zeros(last - first, dtype=layout)
        with on_all_ranks(comm), self.path.open("rb") as file:
            file.seek(self.offset + _size(earlier) + first * records.itemsize)
            file.readinto(records.view(np.uint8).data)
        if any_rank(comm, (records["crc"] != _checksums(records, self.checksum)).any()):
            raise ValueError(f"{self.path} is damaged: the checksum of its values is wrong.")
        return records


def _size(parts: list[tuple[np.dtype, int]]) -> int:
    return sum(layout.itemsize * count for layout, count in parts)


def inspect(path: Path) -> Checkpoint:
    """Read the header, and check all that can be checked without the records."""
    with path.open("rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a checkpoint: it was not written by save_state.")
        if len(prefix) < _PREFIX.size:
            raise ValueError(f"{path} is cut off: it has only {size} bytes.")
        _, version, length, checksum = _PREFIX.unpack(prefix)
        if not 1 <= version <= VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "It comes from a later release, or is damaged."
            )
        offset = _PREFIX.size + length
        if size < offset:
            raise ValueError(f"{path} is cut off or damaged: it ends inside its header.")
        text = file.read(length)
    if zlib.crc32(text) != checksum:
        raise ValueError(f"{path} is damaged: the checksum of its header is wrong.")
    try:
        header = json.loads(text) if version == VERSION else _migrated(json.loads(text))
        expected = offset + _size(sections(header))
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its header is not valid ({error!r}).") from error
    if size != expected:
        fault = "cut off" if size < expected else "damaged"
        raise ValueError(f"{path} is {fault}: it has {size} bytes in place of {expected}.")
    return Checkpoint(path, header, checksum, offset)
