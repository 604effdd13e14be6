"""VTX files. DOLFINx cannot append to one, so each resumed run starts a numbered segment."""

import ctypes
import itertools
import re
import time
from contextlib import suppress
from pathlib import Path

import basix
import dolfinx.io
from dolfinx import fem

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat_output import VTX_HOLDS_PRISMS, coordinate_element
from stwave_dolfinx.io.formats.fields import Field, Part
from stwave_dolfinx.io.formats.ledger import LEDGER

_ADIOS_FILES = re.compile(r"(data|md|mmd)\.(\d+|idx)|profiling\.json")
_RESERVED = re.compile(
    "step|TIME|geometry|connectivity|types|NumberOf(Nodes|Cells|Entities)"
    "|vtk(GhostType|OriginalPointIds)"
)
_PATIENCE = 5.0  # seconds that a rank with an exception waits for the others


class VTXSeries:
    """Frames in `wave.bp`, `wave.part2.bp`, ..., at the full degree of the space."""

    def __init__(self, path: Path, source: fem.Function, parts: list[Part]) -> None:
        if not dolfinx.has_adios2:
            raise ValueError(f"{path} needs ADIOS2, which this DOLFINx lacks. Write .xdmf instead.")
        if _RESERVED.fullmatch(parts[0].name):
            raise ValueError(f"name {parts[0].name!r} is taken by the VTX format; choose another.")
        mesh = source.function_space.mesh
        if mesh.topology.cell_name() in ("prism", "pyramid") and not VTX_HOLDS_PRISMS:
            raise ValueError(
                "this DOLFINx writes no prisms or pyramids to .bp. Write .xdmf instead."
            )
        # The fields of a file share their nodes, and VTK takes those to be equally spaced.
        degree = max(coordinate_element(mesh).degree, *(part.degree for part in parts))
        variant = basix.LagrangeVariant.equispaced
        continuous = all(part.continuous for part in parts)
        self.fields = [Field(p, source, degree, variant, continuous=continuous) for p in parts]
        self.folder, self.index, self._mesh = path, path / "md.idx", mesh
        self._file: dolfinx.io.VTXWriter | None = None

    def prepare(self, *, append: bool) -> None:
        """Unless appending, remove the frames of earlier runs and nothing else. For one rank."""
        if append:
            return
        numbered = re.compile(re.escape(self.folder.stem) + r"\.part\d+\.bp")
        for other in list(self.folder.parent.iterdir()):
            # One with a ledger of its own is another Writer's file, not a segment of ours.
            if numbered.fullmatch(other.name) and other.is_dir() and not (other / LEDGER).exists():
                _empty(other)
                with suppress(OSError):
                    other.rmdir()
        _empty(self.folder)

    def write(self, t: float) -> None:
        """Write the fields. ADIOS2 lists a step in its index once its data are out. Collective."""
        if self._file is None:
            self._file = self._open()
        self._file.write(t)

    def close(self, *, after_error: bool) -> None:
        """Close the file. Collective, but an error may have struck this rank alone."""
        if self._file is None:
            return
        file, self._file = self._file, None
        if not after_error or self._all_ranks_arrive():
            file.close()
            self._meeting.Free()
            ctypes.pythonapi.Py_DecRef(ctypes.py_object(file))

    def _open(self) -> "dolfinx.io.VTXWriter":
        comm, segment = self._mesh.comm, None
        with on_all_ranks(comm):
            if comm.rank == 0:
                segment = self._new_segment()
        file = dolfinx.io.VTXWriter(
            comm,
            comm.bcast(segment),
            [field.function for field in self.fields],
            mesh_policy=dolfinx.io.VTXMeshPolicy.reuse,
        )
        # Its destructor is collective, and would hang a rank that exits alone. This reference
        # keeps it from running until we have closed the file.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
        self._meeting = comm.Dup()
        return file

    def _new_segment(self) -> Path:
        if not self.index.exists():
            return self.folder
        numbered = (self.folder.with_suffix(f".part{n}.bp") for n in itertools.count(2))
        segment = next(path for path in numbered if not path.exists())
        segment.mkdir()
        return segment

    def _all_ranks_arrive(self) -> bool:
        request, deadline = self._meeting.Ibarrier(), time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True


def _empty(segment: Path) -> None:
    for file in list(segment.iterdir()):
        if _ADIOS_FILES.fullmatch(file.name):
            file.unlink()
