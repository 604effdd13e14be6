"""XDMF files: each rank reads a share of the tables, and DOLFINx distributes the cells.

DOLFINx's own reader takes no compressed or mixed tables, finds grids by names that may be missing
or repeated, and cuts or clamps tags that are not 32-bit integers.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import (
    any_rank,
    largest,
    on_all_ranks,
    on_first_rank,
    rank_bounds,
)
from stwave_dolfinx.io.meshes.data import MeshData, build_mesh, build_tags, node_element
from stwave_dolfinx.io.meshes.overlaps import (
    GroupTags,
    OverlappingTags,
    Renumbered,
    default_name,
    has_copies,
    merge_copies,
)
from stwave_dolfinx.io.meshes.xdmf_grids import (
    Block,
    Kind,
    is_mixed,
    read_block,
    read_coordinates,
    read_mixed_blocks,
)
from stwave_dolfinx.io.meshes.xdmf_tables import are_whole

# meshio's name for Gmsh's physical groups. Its other sets, such as "gmsh:geometrical", are none.
_PHYSICAL_GROUPS = "gmsh:physical"
_FACETS = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


class _TagSet(NamedTuple):
    """This rank's share of a set of tags.

    Attributes:
        nodes: The global nodes of the tagged elements, (elements, nodes per element).
        values: Their tags, (elements,).
    """

    name: str
    dim: int
    nodes: NDArray[np.int64]
    values: NDArray[np.int32]


def read_xdmf(path: Path, comm: MPI.Comm, cracks: bool, wanted: Sequence[str]) -> MeshData:
    """Read the mesh in an `.xdmf` file, with its cell and facet tags. Collective.

    Args:
        cracks: Whether tagged elements that are not in the mesh may be left out.
        wanted: The names of the sets of tags that the user has chosen.
    """
    x, own_blocks, other_blocks = _read_grids(path, comm)
    if not own_blocks:
        raise ValueError(f"{path} holds no cells.")
    kind = max((block.kind for block in own_blocks), key=lambda kind: kind.dim)
    element = node_element(path, kind.shape, kind.degree, kind.nodes)
    blocks = [b for b in own_blocks + other_blocks if kind.dim - 1 <= b.kind.dim <= kind.dim]
    _require_one_kind(path, blocks, kind)
    _require_names(path, blocks, wanted)
    found = [_tag_set(path, comm, blocks, dim, wanted) for dim in (kind.dim, kind.dim - 1)]
    cells = np.concatenate([block.nodes for block in own_blocks if block.kind == kind])
    if has_copies(comm, cells):
        cells = _gathered(comm, cells)
        if comm.rank == 0:
            kept, _, _ = merge_copies(cells, np.zeros(len(cells), int), iter(()))
            cells = cells[kept]

    numbering = _UsedNodes(path, comm, len(x), cells)
    mesh = build_mesh(path, comm, element, numbering.renumbered(cells), x[numbering.is_used])
    highest = max((largest(comm, tags.values) for tags in found if tags), default=0)
    new_tags = itertools.count(int(highest) + 1)
    names: dict[str, GroupTags] = {}
    cell_tags, facet_tags = (
        _mesh_tags(path, mesh, tags, numbering, new_tags, names, cracks) if tags else None
        for tags in found
    )
    return MeshData(mesh, cell_tags, facet_tags, names)


def _read_grids(path: Path, comm: MPI.Comm) -> tuple[NDArray, list[Block], list[Block]]:
    """Read this rank's share of all grids. Collective.

    Returns:
        The coordinates (nodes, coordinates), the blocks of the grids that list those coordinates,
        and the blocks of the other grids, which only hold tags.
    """
    grids = on_first_rank(comm, lambda: _grids_with_cells(path))
    node_lists = [grid.findtext("Geometry/DataItem", "").strip() for grid in grids]
    if (count := len(set(node_lists) - {""})) != 1:
        raise ValueError(f"{path} must hold one mesh, not {count}.")
    with on_all_ranks(comm), _as_value_error(path):
        x = read_coordinates(path, next(itertools.compress(grids, node_lists)), comm)

    own_blocks: list[Block] = []
    other_blocks: list[Block] = []
    for grid, node_list in zip(grids, node_lists, strict=True):
        blocks = []
        with on_all_ranks(comm), _as_value_error(path):
            if not is_mixed(grid):
                blocks = [read_block(path, grid, comm)]
            elif comm.rank == 0:
                blocks = read_mixed_blocks(path, grid)
        empty = comm.bcast([block.emptied() for block in blocks])
        (own_blocks if node_list else other_blocks).extend(blocks or empty)
    return x, own_blocks, other_blocks


def _grids_with_cells(path: Path) -> list[ElementTree.Element]:
    """Parse an XDMF file, and return those of its grids that have a topology."""
    with _as_value_error(path):
        grids = ElementTree.parse(path).getroot().findall("Domain[1]/Grid")
    return [grid for grid in grids if grid.find("Topology/DataItem") is not None]


@contextmanager
def _as_value_error(path: Path) -> Iterator[None]:
    """Turn the errors of HDF5 and of the XML parser into a ValueError that names the file."""
    try:
        yield
    except (OSError, RuntimeError, LookupError, ElementTree.ParseError) as error:
        if isinstance(error, OSError) and error.errno:  # the system's own error, and not HDF5's
            raise
        raise ValueError(
            f"{path} or its data is cut off, damaged or unsupported: {error}"
        ) from None


def _require_one_kind(path: Path, blocks: list[Block], cell: Kind) -> None:
    """Raise unless the blocks hold only cells of one kind, and one kind of facet that fits it."""
    kinds = {block.kind for block in blocks}
    facets = {kind for kind in kinds if kind.dim < cell.dim}
    fit = all(kind.shape == _FACETS[cell.shape] for kind in facets)
    if kinds - facets != {cell} or len(facets) > 1 or not fit:
        listed = " and ".join(sorted(kind.name for kind in kinds))
        raise ValueError(f"{path} mixes the elements {listed}. A mesh must have just one kind.")


def _require_names(path: Path, blocks: list[Block], wanted: Sequence[str]) -> None:
    """Raise unless each of the wanted names is that of an attribute of the blocks."""
    known = sorted({attribute.name for block in blocks for attribute in block.attributes})
    for name in wanted:
        if name not in known:
            raise ValueError(f"{path} has no tags of cells or facets named {name!r}, only {known}.")


def _tag_set(
    path: Path, comm: MPI.Comm, blocks: list[Block], dim: int, wanted: Sequence[str]
) -> _TagSet | None:
    """Choose the tags of one dimension, or return None if there are none. Collective.

    Attributes with the same name are parts of one set. Real numbers are tags only if they are
    whole and no other set could be meant, since they may also be the values of a material.
    """
    blocks = [block for block in blocks if block.kind.dim == dim]
    parts: dict[str, list[tuple[NDArray, NDArray]]] = {}
    for block in blocks:
        for attribute in block.attributes:
            parts.setdefault(attribute.name, []).append((block.nodes, attribute.values))
    whole = [
        name
        for name, pairs in parts.items()
        if not any_rank(comm, not all(are_whole(values, np.int32) for _, values in pairs))
    ]
    integers = {a.name for block in blocks for a in block.attributes if a.is_integer}
    chosen = [name for name in parts if name in wanted]
    chosen = chosen or [name for name in whole if name == _PHYSICAL_GROUPS]
    chosen = chosen or [name for name in parts if name in integers]
    if not chosen and len(whole) != 1:
        return None
    chosen = chosen or whole
    if len(chosen) > 1:
        raise ValueError(
            f"{path} has several sets of tags of dimension {dim}: {', '.join(map(repr, chosen))}. "
            f"Choose one, as in read_mesh(path, tags={chosen[0]!r})."
        )
    (name,) = chosen
    if name not in whole:
        raise ValueError(
            f"{path} is damaged, or its tags {name!r} are too large: tags must be whole numbers "
            "below 2³¹. Number the groups again."
        )
    nodes, values = map(np.concatenate, zip(*parts[name], strict=True))
    return _TagSet(name, dim, nodes, values.astype(np.int32))


class _UsedNodes:
    """The numbering of the nodes that belong to a cell. Making one is collective.

    DOLFINx cannot match tags to a mesh whose list of nodes has gaps.

    Args:
        count: How many of the file's nodes this rank has read.
        cells: The file's nodes of this rank's cells, (cells, nodes per cell).

    Attributes:
        is_used: Which of the nodes that this rank has read belong to a cell, (count,).
    """

    def __init__(self, path: Path, comm: MPI.Comm, count: int, cells: NDArray) -> None:
        self._path = path
        self._comm = comm
        self._bounds = rank_bounds(comm, count)  # of the nodes that each rank has
        self._require_known(cells)
        self.is_used = np.zeros(count, bool)
        self.is_used[np.concatenate(self._sent_to_readers(np.unique(cells)))] = True
        counts = comm.allgather(int(self.is_used.sum()))
        self._has_gaps = sum(counts) < self._bounds[-1]
        first = sum(counts[: comm.rank])
        self._numbers = np.where(self.is_used, first + np.cumsum(self.is_used) - 1, -1)

    def renumbered(self, nodes: NDArray) -> NDArray:
        """Replace the file's nodes by their new numbers, or by -1 if unused. Collective."""
        self._require_known(nodes)
        if not self._has_gaps:
            return nodes
        distinct = np.unique(nodes)
        answers = [self._numbers[asked] for asked in self._sent_to_readers(distinct)]
        return np.concatenate(self._comm.alltoall(answers))[np.searchsorted(distinct, nodes)]

    def _require_known(self, nodes: NDArray) -> None:
        """Raise unless the file has coordinates for all these nodes. Collective."""
        if any_rank(self._comm, ((nodes < 0) | (nodes >= self._bounds[-1])).any()):
            raise ValueError(
                f"{self._path} is damaged: its elements refer to nodes that it does not hold."
            )

    def _sent_to_readers(self, nodes: NDArray) -> list[NDArray]:
        """Send ascending nodes to the ranks that have read them. Collective.

        Returns:
            The nodes that came from each rank, as indices among those that this rank has read.
        """
        parts = np.split(nodes, np.searchsorted(nodes, self._bounds[1:-1]))
        return [part - self._bounds[self._comm.rank] for part in self._comm.alltoall(parts)]


def _gathered(comm: MPI.Comm, array: NDArray) -> NDArray:
    """Move the rows of all ranks to the first, in the order of the ranks. Collective."""
    parts = comm.gather(array)
    return np.concatenate(parts) if parts else array[:0]


def _mesh_tags(
    path: Path,
    mesh: Mesh,
    source: _TagSet,
    numbering: _UsedNodes,
    new_tags: Iterator[int],
    names: dict[str, GroupTags],
    cracks: bool,
) -> MeshTags:
    """Give each element one tag, and add the groups that lose their number to `names`. Collective.

    Args:
        new_tags: Numbers that the file does not use. Only the first rank draws from them.
        cracks: Whether tagged elements that are not in the mesh may be left out.
    """
    comm = mesh.comm
    nodes, values = source.nodes, source.values
    changed: dict[int, GroupTags] = {}
    if has_copies(comm, nodes):
        nodes = _gathered(comm, nodes)
        values = _gathered(comm, values)
        if comm.rank == 0:
            kept, values, changed = merge_copies(nodes, values, new_tags)
            nodes = nodes[kept]
        changed = comm.bcast(changed)
    tags = build_tags(path, mesh, source.dim, numbering.renumbered(nodes), values, cracks)
    tags.name = source.name or "tags"
    role = "cells" if tags.dim == mesh.topology.dim else "facets"
    renumbered = {n: Renumbered(default_name(role, n), changed[n]) for n in changed}
    names |= {group.name: group.tags for group in renumbered.values()}
    return OverlappingTags(tags, renumbered) if renumbered else tags
