"""VTX files. DOLFINx cannot append to one, so each resumed run starts a numbered segment."""

import json
import re
from contextlib import suppress
from pathlib import Path

import basix
import dolfinx.io
from dolfinx import fem

from stwave_dolfinx._core.collective import on_first_rank
from stwave_dolfinx._core.compat import coordinate_element, vtx_holds
from stwave_dolfinx.io.formats import frame_index, write_errors
from stwave_dolfinx.io.formats.fields import Field, Part, stored_bytes
from stwave_dolfinx.io.formats.frame_index import FrameIndex
from stwave_dolfinx.io.formats.series import RECORD, Series, require_writable
from stwave_dolfinx.io.formats.vtx_folders import SEGMENT_INDEX, VTXFolders

_RESERVED = re.compile(
    "step|TIME|geometry|connectivity|types|NumberOf(Nodes|Cells|Entities)"
    "|vtk(GhostType|OriginalPointIds)"
)
_TIMEOUT = 5.0  # seconds that a rank with an exception waits for the others


class VTXSeries(Series):
    """Frames in `wave.bp`, `wave.part2.bp`, ..., at the full degree of the space."""

    def __init__(self, path: Path, source: fem.Function, parts: list[Part]) -> None:
        if not dolfinx.has_adios2:
            raise ValueError(f"{path} needs ADIOS2, which this DOLFINx lacks. Write .xdmf instead.")
        if _RESERVED.fullmatch(parts[0].name):
            raise ValueError(f"name {parts[0].name!r} is taken by the VTX format; choose another.")
        mesh = source.function_space.mesh
        # All fields of a file use the same nodes, and VTK assumes that they are equally spaced.
        degree = max(coordinate_element(mesh).degree, *(part.degree for part in parts))
        variant = basix.LagrangeVariant.equispaced
        continuous = all(part.continuous for part in parts)
        fields = [Field(part, source, degree, variant, continuous=continuous) for part in parts]
        if not vtx_holds(fields[0].function.function_space):
            raise ValueError(
                f"this DOLFINx writes no {mesh.topology.cell_name()} cells of degree {degree} to "
                ".bp. Write .xdmf instead."
            )
        super().__init__(path, mesh.comm, fields)
        self._folders = VTXFolders(path)
        self._file: dolfinx.io.VTXWriter | None = None
        self._draft: Path | None = None  # the folder in which the latest file was opened
        self._index_path = path / frame_index.NAME  # beside that file; only rank 0 follows its move

    def close(self, *, after_error: bool) -> None:
        """Close the file. Collective, but an error may have occurred on this rank only."""
        file = self._file
        self._file = None
        try:
            if file is not None and (
                not after_error or write_errors.all_ranks_arrive(self._closing_comm, _TIMEOUT)
            ):
                self._close_file(file)
        finally:
            if self._comm.rank == 0 and self._draft is not None:
                with suppress(OSError):  # the next Writer tries again
                    self._folders.clear_workspace()

    def _write_fields(self, t: float) -> None:
        """Write a step. ADIOS2 lists it in its own index after writing its data. Collective."""
        file = self._file
        if file is None:
            self._index_path = on_first_rank(self._comm, self._new_draft)
            self._draft = self._index_path.parent
        offset = 0 if file is None else on_first_rank(self._comm, self._data_bytes)
        write_errors.require_space(self._comm, self._index_path.parent, self._frame_bytes(), offset)
        self._file = None  # a file that fails is not used again
        if file is None:
            file = self._open(self._index_path.parent)
        with write_errors.library_call(self._comm, self._path):
            file.write(t)
        self._file = file

    def _open(self, folder: Path) -> "dolfinx.io.VTXWriter":
        """Open a new file in an empty folder. Collective."""
        functions = [field.function for field in self.fields]
        with write_errors.library_call(self._comm, self._path):
            # Each step holds the mesh. With VTXMeshPolicy.reuse, VTK 9.4 reads only the first.
            file = dolfinx.io.VTXWriter(self._comm, folder, functions)
            write_errors.hold(file)
        self._closing_comm = self._comm.Dup()
        return file

    def _close_file(self, file: "dolfinx.io.VTXWriter") -> None:
        """Close the open file, once all ranks are known to take part. Collective."""
        self._closing_comm.Free()
        if self._comm.rank == 0 and self._draft is not None:
            # ADIOS2 ends by writing its timings, under the name that the folder had at first.
            with suppress(OSError):
                self._draft.mkdir(parents=True, exist_ok=True)
        with write_errors.library_call(self._comm, self._path):
            file.close()
        write_errors.release(file)

    def _frame_bytes(self) -> int:
        """A bound on this rank's bytes in one step."""
        dofmap = self.fields[0].function.function_space.dofmap
        nodes = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        node_bytes = 33 * nodes  # three coordinates, a number and a flag
        cell_bytes = 8 * (len(dofmap.list) + dofmap.list.size)  # a count, and the nodes
        return node_bytes + cell_bytes + sum(stored_bytes(field.function) for field in self.fields)

    def _data_bytes(self) -> int:
        """The size of the open file's data so far."""
        return (self._index_path.parent / "data.0").stat().st_size

    def _new_draft(self) -> Path:
        """Make the folder in which a new file starts. Returns the path of its index. On rank 0."""
        is_segment = not self._is_replacing and self._folders.has_steps()
        return self._folders.new_draft(of_segment=is_segment)

    def _check_place(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._folders.undo_half_a_swap()
        self._folders.require_ours()
        require_writable(self._path.parent, self._folders.main.parent, self._folders.main)

    def _listed_times(self) -> list[float]:
        return self._read_index().times.tolist()

    def _read_index(self) -> FrameIndex:
        later = [segment / SEGMENT_INDEX for segment in self._folders.segments()]
        return frame_index.read([self._path / frame_index.NAME, *later])

    def _record_path(self) -> Path:
        return self._path / RECORD

    def _take_over(self) -> None:
        self._folders.clear_up()

    def _own_folder(self) -> Path:
        return self._folders.claim()

    def _list_frame(self, t: float, lines: str) -> None:
        frame_index.append(self._index_path, lines)
        if self._index_path.parent == self._draft:
            self._index_path = self._folders.publish(self._index_path, replaces_series=False)
            self._folders.clear_workspace()

    def _replace_series(self, t: float, lines: str) -> None:
        self._index_path.with_name(RECORD).write_text(json.dumps(self._new_record))
        frame_index.append(self._index_path, lines)
        self._index_path = self._folders.publish(self._index_path, replaces_series=True)

    def _remove_replaced(self) -> None:
        self._folders.clear_up()
