"""Rewriting the tables of an XDMF file that DOLFINx cannot read: compressed or mixed ones."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray


class _Kind(NamedTuple):
    """A kind of cell: its name in XDMF, its dimension, and its number of nodes."""

    name: str
    dim: int
    nodes: int


# The kinds of cell, by XDMF's numbers for them.
_KINDS = {
    1: _Kind("Polyvertex", 0, 1),
    2: _Kind("Polyline", 1, 2),
    4: _Kind("Triangle", 2, 3),
    5: _Kind("Quadrilateral", 2, 4),
    6: _Kind("Tetrahedron", 3, 4),
    34: _Kind("Edge_3", 1, 3),
    35: _Kind("Quadrilateral_9", 2, 9),
    36: _Kind("Triangle_6", 2, 6),
    38: _Kind("Tetrahedron_10", 3, 10),
    50: _Kind("Hexahedron_27", 3, 27),
    9: _Kind("Hexahedron", 3, 8),
}


def is_mixed(grid: Element) -> bool:
    """Whether a grid lists several kinds of cell, as meshio does for tagged boundaries."""
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", "")).lower() == "mixed"


def is_compressed(data: Path, grids: list[Element]) -> bool:
    """Whether one of the grids' tables in this HDF5 file is compressed. False without h5py."""
    try:
        import h5py

        with h5py.File(data) as file:
            return any(file[_name(item)].compression for item in _stored(grids))
    except (ImportError, KeyError, OSError):  # DOLFINx tells of a damaged file
        return False


def rewritten(path: Path, grids: list[Element], target: Path) -> list[Element]:
    """Split mixed grids into grids of one kind of cell each, and return all grids.

    Tables that were in HDF5 are written to the file `target`, without compression.
    """
    tables: dict[str, NDArray] = {}

    if stored := _stored(grids):
        tables = _read_tables(path, path.with_suffix(".h5"), stored)

    def add(parent: Element, like: Element, array: NDArray) -> None:
        """Add a DataItem with this array to `parent`, in the format of the item `like`."""
        item = SubElement(
            parent, "DataItem", like.attrib, Dimensions=" ".join(map(str, array.shape))
        )
        if item.get("Format") == "HDF":
            name = f"/table{len(tables)}"
            tables[name] = array
            item.text = f"{target.name}:{name}"
        else:
            item.text = " ".join(map(str, array.ravel()))

    result = [grid for grid in grids if not is_mixed(grid)]
    for grid in filter(is_mixed, grids):
        item = grid.findall("Topology/DataItem")[0]
        kinds = _cells_and_facets(path, _values(item, tables))
        for index, (name, numbers, nodes) in enumerate(kinds):
            part = Element("Grid")
            result.append(part)
            topology = {"TopologyType": name, "NodesPerElement": str(nodes.shape[1])}
            add(SubElement(part, "Topology", topology), item, nodes)
            if index == 0:  # the cells come first, and only their grid has the nodes
                part.extend(grid.findall("Geometry"))
            for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
                data = attribute.findall("DataItem")[0]
                is_scalar = "Scalar" in attribute.get("AttributeType", "Scalar")
                if is_scalar and "Float" not in data.attrib.values():
                    tags = _values(data, tables).ravel()[numbers]
                    add(SubElement(part, "Attribute", attribute.attrib), data, tags)
    if stored:
        import h5py

        with h5py.File(target, "w") as file:
            for name in {_name(item) for item in _stored(result)}:
                file[name] = tables[name]
    return result


def read_table(path: Path, data: Path, item: Element) -> NDArray:
    """Read all numbers of a DataItem of the file `path`, from its text or the HDF5 file `data`."""
    return _values(item, _read_tables(path, data, [item]) if item.get("Format") == "HDF" else {})


def _read_tables(path: Path, data: Path, items: list[Element]) -> dict[str, NDArray]:
    """Read the tables of some DataItems of the file `path` from the HDF5 file `data`, by name."""
    try:
        import h5py
    except ImportError:
        raise ImportError(f"Reading {path} needs the h5py package: pip install h5py") from None
    with h5py.File(data) as file:
        return {_name(item): file[_name(item)][()] for item in items}


def _values(item: Element, tables: dict[str, NDArray]) -> NDArray:
    """The numbers of a DataItem, from the tables of the HDF5 file or from its text."""
    if item.get("Format") == "HDF":
        return tables[_name(item)]
    is_float = item.get("NumberType", item.get("DataType")) == "Float"
    return np.array((item.text or "").split(), float if is_float else int)


def _stored(grids: list[Element]) -> list[Element]:
    """The DataItems of some grids whose numbers are in an HDF5 file."""
    return [item for grid in grids for item in grid.findall("*/DataItem[@Format='HDF']")]


def _name(item: Element) -> str:
    """The path of a DataItem's table inside its HDF5 file."""
    return (item.text or "").strip().rpartition(":")[2]


def _cells_and_facets(path: Path, table: NDArray) -> list[tuple[str, NDArray, NDArray]]:
    """Split a mixed table into its cells and, if it has any, its facets.

    Returns:
        For each of the two: the name of the kind, the places in the mixed list (elements,), and
        the nodes (elements, nodes per element).
    """
    runs: dict[int, list[Any]] = {}  # by kind: the places and the nodes of each unbroken run
    table = table.ravel()
    count = 0
    while len(table):
        if (kind := int(table[0])) not in _KINDS:
            raise ValueError(f"{path} holds cells of the unsupported XDMF type {kind}.")
        nodes = _KINDS[kind].nodes
        # Each element starts with its kind. A vertex and a line then state their number of nodes.
        width = nodes + (2 if kind < 3 else 1)
        rows = table[: len(table) // width * width].reshape(-1, width)[:4096]
        if not len(rows):
            raise ValueError(f"{path} is damaged: its list of cells ends inside a cell.")
        rows = rows[: np.append(rows[:, 0] != kind, True).argmax()]  # up to the next other kind
        runs.setdefault(kind, []).append((count + np.arange(len(rows)), rows[:, -nodes:]))
        table = table[rows.size :]
        count += len(rows)
    tdim = max((_KINDS[kind].dim for kind in runs), default=0)
    parts = []
    for dim in (tdim, tdim - 1):
        kinds = [kind for kind in runs if _KINDS[kind].dim == dim]
        if len(kinds) > 1:
            listed = " and ".join(_KINDS[kind].name for kind in kinds)
            raise ValueError(f"{path} mixes the elements {listed}. A mesh must have just one kind.")
        for kind in kinds:
            numbers, cells = map(np.concatenate, zip(*runs[kind], strict=True))
            parts.append((_KINDS[kind].name, numbers, cells))
    return parts
