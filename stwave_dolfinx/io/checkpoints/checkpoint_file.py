"""The bytes of a checkpoint: a header and its sections, as `io.checkpoints` specifies them.

Each rank opens the file itself. MPI-IO may take a colon in the path for a file system's prefix.
Arrays never pass through MPI: all ranks hold them alike, so rank 0 writes them and each reads them.
"""

import json
import math
import os
import secrets
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, group_bounds, on_all_ranks, on_first_rank
from stwave_dolfinx.io.checkpoints.header import (
    CHECKSUM,
    VERSION,
    Header,
    entry_type,
    migrated,
    record_type,
    section_offsets,
)

CHUNK_BYTES = 2**24  # of an array, which are read or written at once
_MAGIC = b"\x89stwave\n"
_PREFIX = struct.Struct("<8sIII")  # magic, version, length of the header, its checksum


class Cells(NamedTuple):
    """The cells for which this rank has values, in a checkpoint's section of fields.

    Attributes:
        nodes: The coordinates, `(cells, nodes, gdim)`.
        blocks: The rows of the section in order, in arrays `(cells, rows, dofs of a cell)`.
    """

    nodes: NDArray
    blocks: list[NDArray]


def write(path: Path, comm: MPI.Intracomm, header: Header, parts: list[NDArray | Cells]) -> None:
    """Write a new file, which replaces `path` once it is complete and on disk. Collective.

    Args:
        parts: For each section of the header, the whole array or this rank's cells.
    """
    target = Path(os.path.realpath(path))
    temporary = comm.bcast(target.with_name(f"{target.name[:40]}.{secrets.token_hex(4)}.part"))
    try:
        refusal = on_first_rank(comm, lambda: _reason_to_keep(target))
        if refusal is None:
            text = on_first_rank(comm, lambda: json.dumps(header).encode())
            _write_sections(temporary, comm, header, text, parts)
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
    if refusal is not None:
        raise FileExistsError(
            f"{path} {refusal}, so save_state does not replace it. Choose another path, or move "
            "or delete it first."
        )


def _reason_to_keep(path: Path) -> str | None:
    """Say why a save may not replace what is at `path`. An empty or cut-off file may go."""
    if not path.exists():
        return None
    if not path.is_file():
        return "is a folder" if path.is_dir() else "is not a regular file"
    with path.open("rb") as file:
        magic = file.read(len(_MAGIC))
        version = int.from_bytes(file.read(4), "little")
    if not _MAGIC.startswith(magic):
        return "exists and is not a checkpoint"
    if version > VERSION:
        return f"has format version {version}, from a later release"
    return None


def _write_sections(
    path: Path, comm: MPI.Intracomm, header: Header, text: bytes, parts: list[NDArray | Cells]
) -> None:
    """Fill a new file: rank 0 writes the header's text and the arrays, then each rank its cells."""
    seed = zlib.crc32(text)
    offsets = section_offsets(header, _PREFIX.size + len(text))
    with on_all_ranks(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.write(_PREFIX.pack(_MAGIC, VERSION, len(text), seed) + text)
                for part, end in zip(parts, offsets[1:], strict=True):
                    if isinstance(part, Cells):
                        file.seek(end)
                    else:
                        _write_array(file, part, seed)

    fields = {number: part for number, part in enumerate(parts) if isinstance(part, Cells)}
    counts = np.array([len(cells.nodes) for cells in fields.values()], np.int64)
    up_to_this_rank = np.empty_like(counts)
    comm.Scan(counts, up_to_this_rank)
    first_records = (up_to_this_rank - counts).tolist()
    # Without O_DSYNC, an NFS client may write whole pages, over the records of another rank.
    flags = os.O_WRONLY | os.O_DSYNC if comm.size > 1 else os.O_WRONLY
    with on_all_ranks(comm), open(os.open(path, flags), "wb") as file:
        for (number, cells), first in zip(fields.items(), first_records, strict=True):
            records = _records_of(cells, record_type(header, header["sections"][number]), seed)
            file.seek(offsets[number] + first * records.itemsize)
            file.write(records.view(np.uint8).data)


def _write_array(file: BinaryIO, array: NDArray, seed: int) -> None:
    """Write the entries in C order and then their checksum. At most a chunk is copied."""
    entries, dtype = _entries(array), entry_type(array.dtype)
    checksum = seed
    for chunk in _chunks(array.size, dtype):
        data = np.ascontiguousarray(entries[chunk], dtype).view(np.uint8).data
        checksum = zlib.crc32(data, checksum)
        file.write(data)
    file.write(checksum.to_bytes(CHECKSUM.itemsize, "little"))


def _entries(array: NDArray) -> Any:
    """A view of an array's entries in C order, whose slices can be read and assigned."""
    return array.reshape(-1) if array.flags.c_contiguous else array.flat


def _chunks(count: int, dtype: np.dtype) -> Iterator[slice]:
    """Cut so many entries into slices of at most `CHUNK_BYTES`."""
    step = max(CHUNK_BYTES // dtype.itemsize, 1)
    for first in range(0, count, step):
        yield slice(first, min(first + step, count))


def _records_of(cells: Cells, layout: np.dtype, seed: int) -> NDArray:
    """Pack each cell's nodes, rows and checksum into a record."""
    records = np.zeros(len(cells.nodes), layout)
    records["x"] = cells.nodes
    np.concatenate(cells.blocks, axis=1, out=records["values"])
    records["crc"] = _checksums(records, seed)
    return records


def _checksums(records: NDArray, seed: int) -> NDArray[np.uint32]:
    """The CRC-32 of each record without its own `crc`, started from the header's checksum."""
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)[:, : -CHECKSUM.itemsize]
    return np.fromiter((zlib.crc32(row, seed) for row in rows), np.uint32, len(rows))


def _flush(path: Path) -> None:
    """Wait until a file or a folder is on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Checkpoint:
    """A file whose header and length have been checked.

    Attributes:
        header: In the newest version, whichever version the file has.
        checksum: The checksum of the header's text, from which all other checksums start.
        offsets: The first byte of each section.
    """

    path: Path
    header: Header
    checksum: int
    offsets: list[int]

    def records(self, comm: MPI.Intracomm, number: int) -> NDArray:
        """Read this rank's records of a section of fields, which is divided evenly. Collective."""
        section = self.header["sections"][number]
        bounds = group_bounds(section["cells"], comm.size).tolist()
        first, stop = bounds[comm.rank], bounds[comm.rank + 1]
        records = np.zeros(stop - first, record_type(self.header, section))
        with on_all_ranks(comm), self.path.open("rb") as file:
            file.seek(self.offsets[number] + first * records.itemsize)
            file.readinto(records.view(np.uint8).data)
        if any_rank(comm, (records["crc"] != _checksums(records, self.checksum)).any()):
            raise self._wrong_checksum()
        return records

    def read_array(self, file: BinaryIO, number: int, out: NDArray | None) -> None:
        """Read an array from the open file into `out`, a chunk at a time, and check its checksum.

        Args:
            out: An array of the section's shape, or None for the check alone.
        """
        section = self.header["sections"][number]
        dtype = entry_type(section["dtype"])
        checksum = self.checksum
        file.seek(self.offsets[number])
        for chunk in _chunks(math.prod(section["shape"]), dtype):
            values = np.zeros(chunk.stop - chunk.start, dtype)
            data = values.view(np.uint8).data
            file.readinto(data)  # type: ignore[attr-defined]
            checksum = zlib.crc32(data, checksum)
            if out is not None:
                _entries(out)[chunk] = values
        if file.read(CHECKSUM.itemsize) != checksum.to_bytes(CHECKSUM.itemsize, "little"):
            raise self._wrong_checksum()

    def _wrong_checksum(self) -> ValueError:
        """The error for a section whose checksum is wrong."""
        return ValueError(f"{self.path} is damaged: the checksum of its values is wrong.")


def inspect(path: Path) -> Checkpoint:
    """Read the header, and check all that can be checked without the sections."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        prefix = file.read(_PREFIX.size)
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
        if size < _PREFIX.size + length:
            raise ValueError(f"{path} is cut off or damaged: it ends inside its header.")
        text = file.read(length)
    if zlib.crc32(text) != checksum:
        raise ValueError(f"{path} is damaged: the checksum of its header is wrong.")
    try:
        header = migrated(json.loads(text), version)
        *offsets, expected = section_offsets(header, _PREFIX.size + length)
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its header is not valid ({error!r}).") from error
    if size != expected:
        fault = "cut off" if size < expected else "damaged"
        raise ValueError(f"{path} is {fault}: it has {size} bytes in place of {expected}.")
    return Checkpoint(path, header, checksum, offsets)
