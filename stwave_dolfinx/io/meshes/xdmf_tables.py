"""Writing again the tables of an XDMF file that DOLFINx cannot read: compressed or mixed ones."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray

# By XDMF's number for a kind of cell: its name, its dimension and its nodes.
_KINDS = {
    1: ("Polyvertex", 0, 1),
    2: ("Polyline", 1, 2),
    4: ("Triangle", 2, 3),
    5: ("Quadrilateral", 2, 4),
    6: ("Tetrahedron", 3, 4),
    34: ("Edge_3", 1, 3),
    35: ("Quadrilateral_9", 2, 9),
    36: ("Triangle_6", 2, 6),
    38: ("Tetrahedron_10", 3, 10),
    50: ("Hexahedron_27", 3, 27),
    9: ("Hexahedron", 3, 8),
}


def is_mixed(grid: Element) -> bool:
    """Whether a grid lists several kinds of cell, as meshio does for tagged boundaries."""
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", "")).lower() == "mixed"


def is_compressed(data: Path, grids: list[Element]) -> bool:
    """Whether a table in this HDF5 file has a filter. False without h5py."""
    try:
        import h5py

        with h5py.File(data) as file:
            return any(file[_name(item)].compression for item in _stored(grids))
    except (ImportError, KeyError, OSError):  # DOLFINx tells of a damaged file
        return False


def rewritten(path: Path, grids: list[Element], target: Path) -> list[Element]:
    """Grids of one kind of cell each, with plain tables in `target` if they were in HDF5."""
    tables: dict[str, NDArray] = {}

    def values(item: Element) -> NDArray:
        if item.get("Format") == "HDF":
            return tables[_name(item)]
        is_float = item.get("NumberType", item.get("DataType")) == "Float"
        return np.array((item.text or "").split(), float if is_float else int)

    if stored := _stored(grids):
        try:
            import h5py
        except ImportError:
            raise ImportError(f"Reading {path} needs the h5py package: pip install h5py") from None
        with h5py.File(path.with_suffix(".h5")) as file:
            tables = {_name(item): file[_name(item)][()] for item in stored}

    def add(parent: Element, like: Element, array: NDArray) -> None:
        item = SubElement(
            parent, "DataItem", like.attrib, Dimensions=" ".join(map(str, array.shape))
        )
        if item.get("Format") == "HDF":
            tables[name := f"/table{len(tables)}"] = array
            item.text = f"{target.name}:{name}"
        else:
            item.text = " ".join(map(str, array.ravel()))

    result = [grid for grid in grids if not is_mixed(grid)]
    for grid in filter(is_mixed, grids):
        item = grid.findall("Topology/DataItem")[0]
        for index, (name, numbers, nodes) in enumerate(_cells_and_facets(path, values(item))):
            result.append(part := Element("Grid"))
            topology = {"TopologyType": name, "NodesPerElement": str(nodes.shape[1])}
            add(SubElement(part, "Topology", topology), item, nodes)
            part.extend([] if index else grid.findall("Geometry"))
            for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
                data = attribute.findall("DataItem")[0]
                is_scalar = "Scalar" in attribute.get("AttributeType", "Scalar")
                if is_scalar and "Float" not in data.attrib.values():
                    tags = values(data).ravel()[numbers]
                    add(SubElement(part, "Attribute", attribute.attrib), data, tags)
    if stored:
        with h5py.File(target, "w") as file:
            for name in {_name(item) for item in _stored(result)}:
                file[name] = tables[name]
    return result


def _stored(grids: list[Element]) -> list[Element]:
    return [item for grid in grids for item in grid.findall("*/DataItem[@Format='HDF']")]


def _name(item: Element) -> str:
    return (item.text or "").strip().rpartition(":")[2]


def _cells_and_facets(path: Path, table: NDArray) -> list[tuple[str, NDArray, NDArray]]:
    """The kind, the places in the list and the nodes, of the cells and of any facets."""
    runs: dict[int, list[Any]] = {}
    table, count = table.ravel(), 0
    while len(table):
        if (kind := int(table[0])) not in _KINDS:
            raise ValueError(f"{path} holds cells of the unsupported XDMF type {kind}.")
        # A vertex and a line also state how many nodes they have.
        width = (nodes := _KINDS[kind][2]) + 1 + (kind < 3)
        if not len(rows := table[: len(table) // width * width].reshape(-1, width)[:4096]):
            raise ValueError(f"{path} is damaged: its list of cells ends inside a cell.")
        rows = rows[: np.append(rows[:, 0] != kind, True).argmax()]
        runs.setdefault(kind, []).append((count + np.arange(len(rows)), rows[:, -nodes:]))
        table, count = table[rows.size :], count + len(rows)
    top, found = max((_KINDS[kind][1] for kind in runs), default=0), []
    for dim in (top, top - 1):
        if len(kinds := [kind for kind in runs if _KINDS[kind][1] == dim]) > 1:
            listed = " and ".join(_KINDS[kind][0] for kind in kinds)
            raise ValueError(f"{path} mixes the elements {listed}. A mesh must have just one kind.")
        for kind in kinds:
            numbers, cells = map(np.concatenate, zip(*runs[kind], strict=True))
            found.append((_KINDS[kind][0], numbers, cells))
    return found
