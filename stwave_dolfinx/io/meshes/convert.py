"""A program that converts an Abaqus, Nastran or MED mesh to Gmsh's format, through meshio.

meshio's own command does not turn their groups of elements into physical groups.
"""

import argparse
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.io.meshes.nastran_cards import free_field
from stwave_dolfinx.io.meshes.reading import FOREIGN_FORMATS

# For each tag: the group's name, and its elements' rows in each of meshio's blocks.
_Groups = dict[int, tuple[str, list[NDArray]]]


def _abaqus_groups(path: Path, mesh: Any) -> _Groups:
    """The element sets of an Abaqus file, with tags from 1 on. Raise if meshio would misread it."""
    text = path.read_text(errors="replace")
    # For each section: its keyword, its options, and the first character after that line.
    sections = re.findall(r"^\*(\w[^,\n]*)(.*)(?=\s*(.?))", text, re.MULTILINE)
    keywords = [keyword.strip().upper() for keyword, _, _ in sections]
    if keywords.count("NODE") != 1 or "INCLUDE" in keywords:
        raise ValueError("meshio needs one *NODE section and no *INCLUDE. Export one flat file.")
    pairs = zip(keywords, sections, strict=True)
    if any(keyword == "INSTANCE" and first != "*" for keyword, (_, _, first) in pairs):
        raise ValueError("meshio does not move an instance to its place. Export one flat file.")
    sets = dict(mesh.cell_sets)
    blocks = []  # the set that each *ELEMENT section names, or None
    for keyword, (_, options, first) in zip(keywords, sections, strict=True):
        match = re.search(r"ELSET\s*=([^,]*)", options, re.IGNORECASE)
        name = match[1].strip() if match else None
        if keyword == "ELEMENT":
            blocks.append(name)
        elif keyword == "ELSET" and not first.isdigit() and sets.pop(name, None):
            print(f"Left out {name}: meshio misreads a set of sets.")
    for name in filter(None, blocks):  # meshio may assign these sets to the wrong blocks
        sets[name] = []
        for index, set_of_block in enumerate(blocks):
            size = len(mesh.cells[index])
            sets[name].append(np.arange(size if set_of_block == name else 0))
    return dict(enumerate(sets.items(), start=1))


def _nastran_groups(path: Path, mesh: Any) -> _Groups:
    """One group for each property of a Nastran file, with the property's number as its tag."""
    properties = mesh.cell_data.get("nastran:ref", [])
    tags = sorted({int(tag) for block in properties for tag in np.unique(block)})
    return {t: (f"property {t}", [np.flatnonzero(p == t) for p in properties]) for t in tags}


def _med_groups(path: Path, mesh: Any) -> _Groups:
    """The groups of a MED file, with tags from 1 on.

    In that format each element has one family, and a family lists its groups.
    """
    groups = {}
    for name in sorted({name for names in mesh.cell_tags.values() for name in names}):
        families = [family for family, names in mesh.cell_tags.items() if name in names]
        groups[name] = [np.flatnonzero(np.isin(f, families)) for f in mesh.cell_data["cell_tags"]]
    return dict(enumerate(groups.items(), start=1))


def convert(source: Path, target: Path) -> None:
    """Convert a mesh to Gmsh's format, and print its groups.

    The elements of each group get its tag, and all other elements get none.
    """
    import meshio

    kind = FOREIGN_FORMATS.get(source.suffix.lower(), "").lower()
    if not kind or target.suffix != ".msh":
        raise ValueError(f"Convert one of {', '.join(FOREIGN_FORMATS)} to .msh.")
    if target.exists():
        raise ValueError(f"{target} exists. Delete it, or give another name.")
    # meshio.read would end the process on an error.
    if kind == "nastran":
        mesh = meshio.nastran.read(
            io.StringIO(free_field(source.read_text("utf-8-sig", "replace")))
        )
    else:
        mesh = getattr(meshio, kind).read(str(source))
    if not mesh.cells:
        raise ValueError("The file holds no elements of a kind that meshio knows.")
    find_groups = {"abaqus": _abaqus_groups, "nastran": _nastran_groups, "med": _med_groups}[kind]
    parts = []  # the type, the nodes and the tag of each block to write
    names = {}  # the tag and the dimension of each group
    no_group = [np.ones(len(block), dtype=bool) for block in mesh.cells]
    for tag, (name, members) in find_groups(source, mesh).items():
        filled = [(i, rows) for i, rows in enumerate(members) if len(rows)]
        for i, rows in filled:
            parts.append((mesh.cells[i].type, mesh.cells[i].data[rows], tag))
            no_group[i][rows] = False
        dim = max((mesh.cells[i].dim for i, _ in filled), default=0)
        names[name.replace('"', "")] = tag, dim
        print(f"{tag}: {name}, {sum(len(rows) for _, rows in filled)} elements")
    for block, is_untagged in zip(mesh.cells, no_group, strict=True):
        if is_untagged.any():
            parts.append((block.type, block.data[is_untagged], 0))
    tags = [np.full(len(nodes), tag) for _, nodes, tag in parts]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    cells = [part[:2] for part in parts]
    try:
        meshio.Mesh(mesh.points, cells, cell_data=data, field_data=names).write(target, "gmsh22")
    except BaseException:
        target.unlink(missing_ok=True)
        raise


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    try:
        convert(**vars(parser.parse_args()))
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        parser.error(str(error))
    except Exception as error:  # meshio has many ways to fail
        parser.error(
            f"meshio cannot take this file ({error!r}). It may be damaged, refer to a node that it "
            "lacks, or hold a kind of element that meshio or Gmsh's format does not know."
        )
