"""The grids of an XDMF file, as lists of elements of one kind with their attributes."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from stwave_dolfinx.io.meshes.xdmf_tables import Table


class Kind(NamedTuple):
    """A kind of element. `code` is its number in a mixed list, where XDMF has one for it."""

    name: str
    code: int | None
    shape: str
    dim: int
    degree: int
    nodes: int


_KINDS = (
    Kind("Polyvertex", 1, "point", 0, 1, 1),
    Kind("Polyline", 2, "interval", 1, 1, 2),
    Kind("Edge_3", 34, "interval", 1, 2, 3),
    Kind("Triangle", 4, "triangle", 2, 1, 3),
    Kind("Triangle_6", 36, "triangle", 2, 2, 6),
    Kind("Triangle_10", None, "triangle", 2, 3, 10),
    Kind("Quadrilateral", 5, "quadrilateral", 2, 1, 4),
    Kind("Quadrilateral_9", 35, "quadrilateral", 2, 2, 9),
    Kind("Quadrilateral_16", None, "quadrilateral", 2, 3, 16),
    Kind("Tetrahedron", 6, "tetrahedron", 3, 1, 4),
    Kind("Tetrahedron_10", 38, "tetrahedron", 3, 2, 10),
    Kind("Tetrahedron_20", None, "tetrahedron", 3, 3, 20),
    Kind("Wedge", 8, "prism", 3, 1, 6),
    Kind("Hexahedron", 9, "hexahedron", 3, 1, 8),
    Kind("Hexahedron_27", 50, "hexahedron", 3, 2, 27),
)
_BY_NAME = {kind.name.lower(): kind for kind in _KINDS}
_BY_CODE = {kind.code: kind for kind in _KINDS}
_RUN = 4096  # elements of a mixed list that are looked at in one step


class Attribute(NamedTuple):
    """One number for each element of a block.

    Attributes:
        values: The numbers of this rank's elements, (elements,).
        is_integer: Whether the file gives them an integer type.
    """

    name: str
    values: NDArray
    is_integer: bool


@dataclass
class Block:
    """This rank's share of a grid's elements of one kind.

    Attributes:
        nodes: The global nodes in DOLFINx's order, (elements, nodes per element).
    """

    kind: Kind
    nodes: NDArray[np.int64]
    attributes: list[Attribute]

    def emptied(self) -> "Block":
        """A block of the same kind and attributes, for a rank that has none of the elements."""
        attributes = [a._replace(values=a.values[:0]) for a in self.attributes]
        return Block(self.kind, self.nodes[:0], attributes)


def read_coordinates(path: Path, grid: Element, comm: MPI.Comm) -> NDArray[np.float64]:
    """Read this rank's share of a grid's nodes, (nodes, coordinates). It does not communicate."""
    geometry = grid.findall("Geometry")[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise ValueError(f"{path} has the unsupported GeometryType {layout}. Write XY or XYZ.")
    with ExitStack() as files:
        table = Table(path, geometry.findall("DataItem")[0], files)
        width = table.shape[1] if len(table.shape) == 2 else len(layout)
        return table.rows(width, comm).astype(np.float64)


def is_mixed(grid: Element) -> bool:
    """Whether a grid lists several kinds of element, as meshio does for tagged boundaries."""
    return _topology_type(grid).lower() == "mixed"


def _topology_type(grid: Element) -> str:
    """The name that a grid gives to the kind of its elements."""
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", ""))


def read_block(path: Path, grid: Element, comm: MPI.Comm) -> Block:
    """Read this rank's share of a grid with one kind of element. It does not communicate."""
    name = _topology_type(grid)
    with ExitStack() as files:
        table = Table(path, grid.findall("Topology/DataItem")[0], files)
        if name.lower() not in _BY_NAME:
            raise ValueError(f"{path} holds cells of the unsupported XDMF type {name!r}.")
        kind = _BY_NAME[name.lower()]
        if len(table.shape) == 2 and table.size and table.shape[1] != kind.nodes:
            raise ValueError(f"{path} has unsupported {name} cells of {table.shape[1]} nodes.")
        nodes = _in_dolfinx_order(kind, table.integers(kind.nodes, comm))
        return Block(kind, nodes, _attributes(path, grid, table.size // kind.nodes, comm))


def _in_dolfinx_order(kind: Kind, nodes: NDArray) -> NDArray:
    """Permute the nodes of elements (elements, nodes per element) from XDMF's order."""
    return np.ascontiguousarray(nodes[:, cell_perm_vtk(CellType[kind.shape], kind.nodes)])


def _attributes(path: Path, grid: Element, count: int, comm: MPI.Comm) -> list[Attribute]:
    """Read this rank's share of the attributes that have one number for each of `count` cells."""
    if not count:
        return []
    attributes = []
    for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
        with ExitStack() as files:
            table = Table(path, attribute.findall("DataItem")[0], files)
            if table.size == count:
                values = table.rows(1, comm).ravel()
                attributes.append(Attribute(attribute.get("Name", ""), values, table.is_integer))
            elif table.size % count or not table.size:
                raise ValueError(
                    f"{path} is damaged: its attribute {attribute.get('Name')!r} has {table.size} "
                    f"numbers for {count} elements."
                )
    return attributes


def read_mixed_blocks(path: Path, grid: Element) -> list[Block]:
    """Read all of a mixed grid, as one block for each kind of element.

    The ranks cannot share this work: only a walk through the list shows where an element begins.
    """
    with ExitStack() as files:
        table = Table(path, grid.findall("Topology/DataItem")[0], files)
        rest = table.integers(1, MPI.COMM_SELF).ravel()
    runs: dict[Kind, list[Any]] = {}  # the places in the list, and the nodes, of each unbroken run
    count = 0
    while len(rest):
        if (code := int(rest[0])) not in _BY_CODE:
            raise ValueError(f"{path} holds cells of the unsupported XDMF type {code}.")
        kind = _BY_CODE[code]
        # Each element starts with its code. A vertex and a line then state their number of nodes.
        width = kind.nodes + (2 if code < 3 else 1)
        rows = rest[: len(rest) // width * width].reshape(-1, width)[:_RUN]
        if not len(rows):
            raise ValueError(f"{path} is damaged: its list of cells ends inside a cell.")
        rows = rows[: np.append(rows[:, 0] != code, True).argmax()]  # up to the next other kind
        runs.setdefault(kind, []).append((count + np.arange(len(rows)), rows[:, -kind.nodes :]))
        rest = rest[rows.size :]
        count += len(rows)

    attributes = _attributes(path, grid, count, MPI.COMM_SELF)
    blocks = []
    for kind, parts in runs.items():
        places, nodes = map(np.concatenate, zip(*parts, strict=True))
        own = [a._replace(values=a.values[places]) for a in attributes]
        blocks.append(Block(kind, _in_dolfinx_order(kind, nodes), own))
    return blocks
