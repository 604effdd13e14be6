"""XDMF series that survive a kill.

A kill can corrupt an HDF5 file that is open, and DOLFINx rewrites its XML in place. So each frame
gets an HDF5 file of its own, and our XML file lists the frame once that file is closed.
"""

import re
import xml.etree.ElementTree as ET
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import basix
from dolfinx import fem
from dolfinx.io import XDMFFile

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import coordinate_element, geometry_dofmap
from stwave_dolfinx.io.formats import frame_index, write_errors
from stwave_dolfinx.io.formats.fields import Field, Part
from stwave_dolfinx.io.formats.xdmf_index import XDMFIndex
from stwave_dolfinx.io.shared_folder import shared_folder

_OUR_FILES = re.compile(r"(\d{6,})\.(h5|xdmf)")
_HEADERS = 8192  # bytes: a bound on HDF5's groups for one field


class XDMFSeries:
    """Frames listed in `wave.xdmf` and stored in `wave.frames/`, on the nodes of the mesh."""

    def __init__(self, path: Path, source: fem.Function, parts: list[Part]) -> None:
        if ":" in path.name:
            raise ValueError(f"XDMF cannot refer to a file with a colon in its name: {path.name}.")
        self._mesh = source.function_space.mesh
        geometry = coordinate_element(self._mesh)
        if geometry.degree > 2:
            raise ValueError(f"XDMF holds no mesh of degree {geometry.degree}. Write .bp instead.")
        variant = basix.LagrangeVariant(geometry.variant)
        self.fields = [
            Field(part, source, geometry.degree, variant, continuous=True)
            if part.degree > 0
            else Field(part, source, 0, variant, continuous=False)
            for part in parts
        ]
        # DOLFINx puts names into XPath queries and HDF5 paths, so the user's go in our XML only.
        self._names = {}
        for number, (field, part) in enumerate(zip(self.fields, parts, strict=True)):
            key = field.function.name = f"field{number}"
            self._names[key] = part.name
            self._names |= {f"{side}_{key}": f"{part.name}_{side}" for side in ("real", "imag")}
        self._folder, self._path = path.with_suffix(".frames"), path
        self.index_path = self._folder / frame_index.NAME
        self._grid: list[ET.Element] | None = None
        self._number = 0

    def prepare(self, *, append: bool) -> list[Path]:
        """Keep or remove earlier frames, and return their frame indices. Call on one rank."""
        self._folder.mkdir(parents=True, exist_ok=True)
        old = [
            match for file in self._folder.iterdir() if (match := _OUR_FILES.fullmatch(file.name))
        ]
        if append:
            self._number = max((int(match[1]) + 1 for match in old), default=0)
        self._xml = XDMFIndex(self._path, self._folder / "index.draft", append=append)
        if not self._xml.frames:
            self.index_path.unlink(missing_ok=True)
        if not append:
            for match in old:
                (self._folder / match[0]).unlink()
        return [self.index_path]

    def write(self, t: float) -> None:
        """Write the fields, and the mesh once per run, as its order depends on the ranks."""
        if self._grid is None:
            size = 8 * (self._mesh.geometry.x.size + geometry_dofmap(self._mesh).size)
            writes = [partial(XDMFFile.write_mesh, mesh=self._mesh)]
            self._grid = self._store(writes, size, "Topology", "Geometry")
        writes = [  # DOLFINx warns unless the mesh's XPath matches something
            partial(XDMFFile.write_function, u=field.function, t=t, mesh_xpath="/Xdmf")
            for field in self.fields
        ]
        attributes = self._store(writes, sum(f.nbytes + _HEADERS for f in self.fields), "Attribute")
        with on_all_ranks(self._mesh.comm):
            if self._mesh.comm.rank == 0:
                for attribute in attributes:
                    attribute.set("Name", self._names[attribute.attrib["Name"]])
                frame = ET.Element("Grid", Name="frame", GridType="Uniform")
                frame.extend([ET.Element("Time", Value=repr(t)), *self._grid, *attributes])
                self._xml.add(t, frame)

    def close(self, *, after_error: bool) -> None:
        """Finish the XML file. Collective, unless after an error. No file is open by now."""
        if not after_error:
            with on_all_ranks(self._mesh.comm):
                if self._mesh.comm.rank == 0:
                    self._xml.close()

    def _store(self, writes: Sequence[Callable], size: int, *tags: str) -> list[ET.Element]:
        """Fill a new HDF5 file; return on rank 0 the XML elements that describe it. Collective."""
        comm = self._mesh.comm
        path = self._folder / f"{comm.bcast(self._number):06d}.xdmf"
        self._number += 1
        write_errors.require_space(comm, self._folder, size)
        with ExitStack() as stack:
            if ":" in str(folder := self._folder):  # which MPI-IO may misread
                folder = stack.enter_context(shared_folder(comm, folder)) / "frames"
                with on_all_ranks(comm):
                    if comm.rank == 0:
                        folder.symlink_to(self._folder)
            with write_errors.library_call(comm, self._path):
                file = XDMFFile(comm, folder / path.name, "w")
                write_errors.hold(file)
            for write in (*writes, XDMFFile.close):
                with write_errors.library_call(comm, self._path):
                    write(file)
        write_errors.release(file)
        elements = []
        with on_all_ranks(comm):
            if comm.rank == 0:
                try:
                    root = ET.parse(path).getroot()
                except ET.ParseError:  # DOLFINx does not check that it was written
                    raise OSError(f"{path} is cut off. Is the disk full?") from None
                path.unlink()
                for item in root.iter("DataItem"):
                    item.text = f"{self._folder.name}/{item.text}"
                elements = [element for tag in tags for element in root.iter(tag)]
        return elements
