"""XDMF series that survive a kill.

A kill can corrupt an HDF5 file that is open, and DOLFINx rewrites its XML in place. So each frame
gets an HDF5 file of its own, and our XML file lists the frame once that file is closed.

A frame of degree k divides each cell into k, k² or k³ straight cells of the same type, whose nodes
are those of DOLFINx's Lagrange element of that degree. k is the highest degree among the fields and
the mesh. If a field other than DG 0 may jump, each cell of the mesh has nodes of its own. The mesh
is written undivided if it has degree 1 or 2 (prisms: 1), and each field is DG 0, or continuous and
of no higher degree than the mesh.
"""

import json
import xml.etree.ElementTree as ET
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import basix
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh

from stwave_dolfinx._core.collective import any_rank, on_all_ranks, on_first_rank
from stwave_dolfinx._core.compat import coordinate_element, geometry_dofmap
from stwave_dolfinx.identity.inputs import geometry_checksum
from stwave_dolfinx.io.formats import frame_index, write_errors
from stwave_dolfinx.io.formats.divided_mesh import VARIANT, DividedMesh
from stwave_dolfinx.io.formats.fields import Field, Part, stored_bytes
from stwave_dolfinx.io.formats.frame_index import FrameIndex
from stwave_dolfinx.io.formats.series import RECORD, Series, require_writable
from stwave_dolfinx.io.formats.xdmf_folder import XDMFFolder
from stwave_dolfinx.io.formats.xdmf_index import XDMFIndex, is_series, read_frames
from stwave_dolfinx.io.shared_folder import shared_folder

_HEADERS = 8192  # bytes: a bound on HDF5's groups for one field


class XDMFSeries(Series):
    """Frames listed in `wave.xdmf` and stored in `wave.frames/`.

    XDMF has values only at the nodes of a mesh, or one for each cell. If those of the source's mesh
    cannot hold the fields, the frames are written on cells that are divided at the fields' dofs.
    """

    def __init__(self, path: Path, source: fem.Function, parts: list[Part]) -> None:
        if ":" in path.name:
            raise ValueError(f"XDMF cannot refer to a file with a colon in its name: {path.name}.")
        self._mesh = source.function_space.mesh
        if self._mesh.basix_cell() == basix.CellType.pyramid:
            raise ValueError("DOLFINx writes no pyramid cells to XDMF. Write .bp instead.")
        geometry = coordinate_element(self._mesh)
        degree = max(geometry.degree, *(part.degree for part in parts))
        continuous = all(part.continuous for part in parts if part.degree > 0)
        fits_mesh = continuous and degree == geometry.degree and _holds(self._mesh)
        variant = basix.LagrangeVariant(geometry.variant) if fits_mesh else VARIANT
        fields = [
            Field(part, source, degree, variant, continuous=continuous)
            if part.degree > 0
            else Field(part, source, 0, variant, continuous=False)
            for part in parts
        ]
        super().__init__(path, self._mesh.comm, fields)
        # DOLFINx puts names into XPath queries and HDF5 paths, so the user's go in our XML only.
        self._names = {}
        for number, (field, part) in enumerate(zip(self.fields, parts, strict=True)):
            key = f"field{number}"
            field.function.name = key
            self._names[key] = part.name
            self._names |= {f"{side}_{key}": f"{part.name}_{side}" for side in ("real", "imag")}
        self._functions = [field.function for field in fields]  # as they are written
        self._divided: DividedMesh | None = None
        if not fits_mesh:
            self._divided = DividedMesh(self._mesh, degree, self._functions, continuous=continuous)
            self._functions = self._divided.functions
        self._folder = XDMFFolder(path)
        self._first_number = 0  # of the data files of this run
        self._next_number = 0
        self._geometry = 0  # the checksum of the mesh that was written
        # Only rank 0 has the XML elements: those of the mesh, and those of the latest fields.
        self._grid: list[ET.Element] | None = None
        self._attributes: list[ET.Element] = []
        self._xml: XDMFIndex | None = None

    def close(self, *, after_error: bool) -> None:
        """Finish the XML file. Collective, unless after an error. No file is open by now."""
        if not after_error:
            with on_all_ranks(self._comm):
                if self._xml is not None:
                    self._xml.close()

    def _write_fields(self, t: float) -> None:
        """Write the fields, and the mesh if it is new. Its order depends on the ranks."""
        if self._grid is None:
            on_first_rank(self._comm, self._folder.claim)
            self._first_number = on_first_rank(self._comm, self._folder.next_number)
            self._next_number = self._first_number
        geometry = geometry_checksum(self._mesh)
        if self._grid is None or any_rank(self._comm, geometry != self._geometry):
            self._geometry = geometry
            self._grid = self._store_mesh()
        if self._divided is not None:
            self._divided.update()
        writes = [  # DOLFINx warns unless the mesh's XPath matches something
            partial(XDMFFile.write_function, u=function, t=t, mesh_xpath="/Xdmf")
            for function in self._functions
        ]
        size = sum(stored_bytes(function) + _HEADERS for function in self._functions)
        self._attributes = self._store(writes, size, "Attribute")

    def _store_mesh(self) -> list[ET.Element]:
        """Write the mesh of the frames; return its XML elements on rank 0. Collective."""
        mesh = self._mesh
        if self._divided is not None:
            self._divided.move()
            mesh = self._divided.mesh
        size = 8 * (mesh.geometry.x.size + geometry_dofmap(mesh).size)
        return self._store([partial(XDMFFile.write_mesh, mesh=mesh)], size, "Topology", "Geometry")

    def _store(self, writes: Sequence[Callable], size: int, *tags: str) -> list[ET.Element]:
        """Fill a new HDF5 file; return on rank 0 the XML elements that describe it. Collective.

        Args:
            writes: Functions that each write something to an open `XDMFFile`.
            size: A bound on the bytes that this rank writes.
            tags: The kinds of XML elements to return.
        """
        comm = self._comm
        folder = self._folder.path
        path = folder / f"{self._next_number:06d}.xdmf"
        self._next_number += 1
        write_errors.require_space(comm, folder, size)
        with ExitStack() as stack:
            if ":" in str(folder):  # which MPI-IO may misread
                link = stack.enter_context(shared_folder(comm, folder)) / "frames"
                on_first_rank(self._comm, partial(link.symlink_to, folder))
                folder = link
            with write_errors.library_call(comm, self._path):
                file = XDMFFile(comm, folder / path.name, "w")
                write_errors.hold(file)
            for write in (*writes, XDMFFile.close):
                with write_errors.library_call(comm, self._path):
                    write(file)
        write_errors.release(file)
        with on_all_ranks(comm):
            elements = _take_elements(path, tags) if comm.rank == 0 else []
        return elements

    def _frame_element(self, t: float) -> ET.Element:
        """The XML element of the frame whose fields were just written. On rank 0."""
        assert self._grid is not None
        for attribute in self._attributes:
            attribute.set("Name", self._names[attribute.attrib["Name"]])
        frame = ET.Element("Grid", Name="frame", GridType="Uniform")
        frame.extend([ET.Element("Time", Value=repr(t)), *self._grid, *self._attributes])
        return frame

    def _check_place(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._folder.require_ours()
        require_writable(self._path.parent, self._folder.path)

    def _listed_times(self) -> list[float]:
        return list(read_frames(self._path))

    def _read_index(self) -> FrameIndex:
        listed = set(self._listed_times())
        index = frame_index.read([self._folder.current(frame_index.NAME)] if listed else [])
        index.keep(listed)
        return index

    def _record_path(self) -> Path | None:
        is_abandoned = self._xml is None and not is_series(self._path)
        return None if is_abandoned else self._folder.current(RECORD)

    def _take_over(self) -> None:
        folder = self._folder.claim()
        self._xml = XDMFIndex(self._path, self._folder.xml_draft, append=True)
        if not self._xml.frames:  # the XML file was deleted, so these describe nothing
            (folder / frame_index.NAME).write_bytes(b"")
            (folder / RECORD).unlink(missing_ok=True)

    def _own_folder(self) -> Path:
        return self._folder.claim()

    def _list_frame(self, t: float, lines: str) -> None:
        assert self._xml is not None
        self._xml.add(t, self._frame_element(t), self._superseded_after)
        frame_index.append(self._folder.current(frame_index.NAME), lines)

    def _replace_series(self, t: float, lines: str) -> None:
        self._folder.settle()
        xml = XDMFIndex(self._folder.new_xml, self._folder.xml_draft, append=False)
        xml.add(t, self._frame_element(t))
        self._folder.switch(lines, json.dumps(self._new_record))
        xml.path = self._path
        self._xml = xml

    def _remove_replaced(self) -> None:
        self._folder.settle()
        self._folder.remove_below(self._first_number)


def _holds(mesh: Mesh) -> bool:
    """Whether DOLFINx can write the cells of a mesh to XDMF as they are."""
    highest = 1 if mesh.basix_cell() == basix.CellType.prism else 2
    return coordinate_element(mesh).degree <= highest


def _take_elements(path: Path, tags: Sequence[str]) -> list[ET.Element]:
    """Delete an XML file of DOLFINx's, and return its elements with these tags.

    Their paths to the HDF5 file then start from the folder above it, where our XML file is.
    """
    try:
        root = ET.parse(path).getroot()
    except ET.ParseError:  # DOLFINx does not check that it was written
        raise OSError(f"{path} is cut off. Is the disk full?") from None
    path.unlink()
    for item in root.iter("DataItem"):
        item.text = f"{path.parent.name}/{item.text}"
    return [element for tag in tags for element in root.iter(tag)]
