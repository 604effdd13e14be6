"""XDMF files: we find the grids, and DOLFINx reads them on all ranks.

DOLFINx finds grids and attributes by names, which may be missing, repeated or hold quotes. So it
reads a copy of the XML with our own names, beside a link to the HDF5 file. The link also hides
any colon in the path.
"""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes
from dolfinx.io import XDMFFile
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, on_all_ranks
from stwave_dolfinx._core.compat_meshes import distribute_tags
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.io.meshes.data import MeshData, build_mesh, node_element, warn_of_lost_tags
from stwave_dolfinx.io.meshes.overlaps import (
    GroupTags,
    OverlappingTags,
    Renumbered,
    default_name,
    has_copies,
    merge_copies,
)
from stwave_dolfinx.io.meshes.xdmf_tables import is_compressed, is_mixed, read_table, rewritten
from stwave_dolfinx.io.shared_folder import shared_folder


@dataclass(frozen=True)
class _Tags:
    """An attribute that holds one integer for each element of a grid."""

    grid: str
    attribute: str | None
    dim: int
    count: int
    item: ElementTree.Element


@dataclass(frozen=True)
class _Copies:
    """Tagged elements of which some are listed once for each of their groups.

    Attributes:
        nodes: The nodes of all copies on the first rank, and of none on the others,
            (copies, nodes per element).
        values: The number of each copy's group, (copies,).
    """

    source: _Tags
    nodes: NDArray
    values: NDArray


def read_xdmf(path: Path, comm: MPI.Comm) -> MeshData:
    """The mesh in an `.xdmf` file, with its cell and facet tags. Collective."""
    with shared_folder(comm, path.parent) as folder, ExitStack() as stack:
        copy = folder / "mesh.xdmf"
        contents = None
        with on_all_ranks(comm), _as_value_error(path):
            if comm.rank == 0:
                contents = _write_copy(path, copy)
        encoding, grid, all_tags = comm.bcast(contents)
        file = stack.enter_context(XDMFFile(comm, copy, "r", XDMFFile.Encoding[encoding]))
        with on_all_ranks(comm), _as_value_error(path):
            shape, degree = file.read_cell_type(grid)
            cells, x = file.read_topology_data(grid), file.read_geometry_data(grid)
        element = node_element(path, shape.name, degree, cells.shape[1])
        if has_copies(comm, cells):
            cells = _on_first_rank(comm, cells)
            if comm.rank == 0:
                kept, _, _ = merge_copies(cells, np.zeros(len(cells), int), iter(()))
                cells = cells[kept]
        mesh = build_mesh(path, comm, element, cells, x)
        found = [
            _read_tags(path, copy, file, mesh, [tags for tags in all_tags if tags.dim == dim])
            for dim in (mesh.topology.dim, mesh.topology.dim - 1)
        ]
    highest = max((largest(comm, tags.values) for tags in found if tags is not None), default=0)
    new_tags = itertools.count(int(highest) + 1)
    names: dict[str, GroupTags] = {}
    cell_tags, facet_tags = (
        _merged_tags(path, mesh, tags, new_tags, names) if isinstance(tags, _Copies) else tags
        for tags in found
    )
    return MeshData(mesh, cell_tags, facet_tags, names)


def _on_first_rank(comm: MPI.Comm, rows: NDArray) -> NDArray:
    """Move the rows of all ranks to the first, in the order of the ranks. Collective."""
    parts = comm.gather(rows)
    return np.vstack(parts) if parts else rows[:0]


def _merged_tags(
    path: Path,
    mesh: meshes.Mesh,
    copies: _Copies,
    new_tags: Iterator[int],
    names: dict[str, GroupTags],
) -> meshes.MeshTags:
    """Give each element one tag, and add the groups that lose their number to `names`. Collective.

    Args:
        new_tags: Numbers that the file does not use. Only the first rank draws from them.
    """
    nodes, values = copies.nodes, copies.values.astype(np.int32)
    changed: dict[int, GroupTags] = {}
    if mesh.comm.rank == 0:
        kept, values, changed = merge_copies(nodes, values, new_tags)
        nodes = nodes[kept]
    changed, in_file = mesh.comm.bcast((changed, len(nodes)))
    tags = distribute_tags(mesh, copies.source.dim, nodes, values)
    tags.name = copies.source.attribute or "tags"
    warn_of_lost_tags(path, mesh, tags, in_file)
    role = "cells" if tags.dim == mesh.topology.dim else "facets"
    renumbered = {n: Renumbered(default_name(role, n), changed[n]) for n in changed}
    names |= {group.name: group.tags for group in renumbered.values()}
    return OverlappingTags(tags, renumbered) if renumbered else tags


@contextmanager
def _as_value_error(path: Path) -> Iterator[None]:
    """Turn the errors of DOLFINx and of the XML parser into a ValueError that names the file."""
    try:
        yield
    except (RuntimeError, LookupError, ElementTree.ParseError) as error:
        hint = (
            "" if find_spec("h5py") else " Compressed data, as from meshio, need the h5py package."
        )
        raise ValueError(
            f"{path} or its data is cut off, damaged or unsupported: {error}{hint}"
        ) from None


def _read_tags(
    path: Path, copy: Path, file: XDMFFile, mesh: meshes.Mesh, candidates: list[_Tags]
) -> meshes.MeshTags | _Copies | None:
    """Read the first of some sets of tags of one dimension, or return None. Collective.

    A set that lists an element more than once is returned as it is in the file.

    Args:
        copy: The copy of the XML, which is open as `file`.
    """
    if not candidates:
        return None
    chosen = candidates[0]
    if len(candidates) > 1:
        listed = ", ".join(repr(tags.attribute) for tags in candidates)
        warn(
            f"{path} has several sets of tags of dimension {chosen.dim}: {listed}. Using the first."
        )
    with on_all_ranks(mesh.comm), _as_value_error(path):
        nodes = file.read_topology_data(chosen.grid)
        # DOLFINx would abort the job on these.
        if ((nodes < 0) | (nodes >= mesh.geometry.index_map().size_global)).any():
            raise ValueError(
                f"{path} has nodes that belong to no cell, and DOLFINx cannot read the tags of "
                "such a file. Remove those nodes, or read the Gmsh file that it was made from."
            )
    if has_copies(mesh.comm, nodes):
        values = np.zeros(0, int)
        with on_all_ranks(mesh.comm), _as_value_error(path):
            if mesh.comm.rank == 0:
                values = read_table(path, copy.with_suffix(".h5"), chosen.item).ravel()
        return _Copies(chosen, _on_first_rank(mesh.comm, nodes), values)
    with _as_value_error(path):
        tags = file.read_meshtags(mesh, chosen.grid)
    tags.name = chosen.attribute or "tags"
    warn_of_lost_tags(path, mesh, tags, chosen.count)
    return tags


def _write_copy(path: Path, copy: Path) -> tuple[str, str, list[_Tags]]:
    """Write the copy of the XML that DOLFINx will read. Only one rank calls this.

    Returns:
        The name of the encoding, the name of the mesh's grid in the copy, and all sets of tags.
    """
    in_file = ElementTree.parse(path).getroot().findall("Domain[1]/Grid")
    in_file = [grid for grid in in_file if grid.find("Topology/DataItem") is not None]
    node_sets = {grid.findtext("Geometry/DataItem", "").strip() for grid in in_file} - {""}
    if len(node_sets) != 1:
        raise ValueError(f"{path} must hold one mesh, not {len(node_sets)}.")

    encoding = _encoding(path, [item for grid in in_file for item in grid.findall("*/DataItem")])
    data = path.absolute().with_suffix(".h5")
    if any(map(is_mixed, in_file)) or (encoding == "HDF5" and is_compressed(data, in_file)):
        in_file = rewritten(path, in_file, copy.with_suffix(".h5"))
    else:
        copy.with_suffix(".h5").symlink_to(data)
    grids = {f"grid{position}": grid for position, grid in enumerate(in_file)}
    with_nodes = [
        key for key, grid in grids.items() if grid.findtext("Geometry/DataItem", "").strip()
    ]
    for item in (item for grid in in_file for item in grid.findall("*/DataItem")):
        if item.get("Format") == "HDF":
            item.text = "mesh.h5:" + (item.text or "").strip().rpartition(":")[2]
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    attributes = {key: _tag_attributes(path, grid) for key, grid in grids.items()}
    for key, grid in grids.items():  # DOLFINx reads a grid's first attribute as its tags
        parts = [*grid.findall("Topology"), *grid.findall("Geometry"), *attributes[key][:1]]
        ElementTree.SubElement(domain, "Grid", Name=key).extend(parts)
    copy.write_bytes(ElementTree.tostring(root))
    with XDMFFile(MPI.COMM_SELF, copy, "r", XDMFFile.Encoding[encoding]) as file:
        dims = {key: meshes.cell_dim(file.read_cell_type(key)[0]) for key in grids}
    tags = [
        _Tags(key, attribute.get("Name"), dims[key], _count(grid), attribute.findall("DataItem")[0])
        for key, grid in grids.items()
        for attribute in attributes[key]
    ]
    return encoding, max(with_nodes, key=dims.__getitem__), tags


def _encoding(path: Path, items: list[ElementTree.Element]) -> str:
    """Whether the numbers are in "HDF5" or inline as "ASCII". Raise if DOLFINx could not read them.

    DOLFINx opens `<stem>.h5`, whichever file the items name.
    """
    h5_path = path.with_suffix(".h5")
    named = {(i.text or "").strip().rpartition(":")[0] for i in items if i.get("Format") == "HDF"}
    for other in (path.parent / name for name in named):
        if other.is_file() and not (h5_path.is_file() and h5_path.samefile(other)):
            raise ValueError(
                f"{path} keeps its data in {other}, but DOLFINx looks in {h5_path}. "
                "Give the two files the same stem and folder."
            )
    if named:
        h5_path.open("rb").close()  # to raise the system's own error, if there is one
    for item in items:
        is_inline = item.get("Format") == "XML"
        if is_inline and len((item.text or "").split()) != math.prod(_shape(item)):
            raise ValueError(f"{path} is damaged: a DataItem does not have its stated Dimensions.")
    return "HDF5" if named else "ASCII"


def _shape(item: ElementTree.Element) -> list[int]:
    """The stated dimensions of a DataItem."""
    return [int(size) for size in item.get("Dimensions", "").split()]


def _count(grid: ElementTree.Element) -> int:
    """The number of elements in a grid."""
    return _shape(grid.findall("Topology/DataItem")[0])[0]


def _tag_attributes(path: Path, grid: ElementTree.Element) -> list[ElementTree.Element]:
    """The attributes of a grid that hold one integer for each element, and so can be tags."""
    for table in grid.findall("Topology/DataItem") + grid.findall("Geometry/DataItem"):
        if len(_shape(table)) != 2:
            raise ValueError(f"{path}: DOLFINx needs two Dimensions for cells and coordinates.")
    count = _count(grid)
    attributes = []
    for attribute in grid.findall("Attribute"):
        item = attribute.find("DataItem")
        if item is None or attribute.get("Center") != "Cell" or math.prod(_shape(item)) != count:
            continue
        # DOLFINx states no number type for its tags.
        if count > 0 and item.get("NumberType", item.get("DataType")) != "Float":
            # Only one rank reads inline values, and it must not fail alone.
            is_inline = item.get("Format") == "XML"
            if is_inline and not re.fullmatch(r"(\s*-?\d+\b)*\s*", item.text or ""):
                raise ValueError(f"{path} is damaged: some of its tags are not integers.")
            attributes.append(attribute)
    return attributes
