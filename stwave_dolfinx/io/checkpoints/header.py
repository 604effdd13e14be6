"""The header of a checkpoint: what it says of the sections, and how earlier versions are read.

The docstring of the package `io.checkpoints` states the format.
"""

import math
from typing import Any

import numpy as np

VERSION = 4
CHECKSUM = np.dtype("<u4")
SCALARS = {"real": "<f8", "complex": "<c16"}

Header = dict[str, Any]
Section = dict[str, Any]


def is_array(section: Section) -> bool:
    """Whether a section holds an array. Otherwise it holds fields, in one record for each cell."""
    return "shape" in section


def entry_type(name: str | np.dtype) -> np.dtype:
    """The little-endian type in which an array's entries are stored. They must be numbers."""
    dtype = np.dtype(name)
    if dtype.kind not in "biufc":
        raise TypeError(f"A checkpoint holds only arrays of numbers, not of {dtype}.")
    return dtype.newbyteorder("<")


def dofs_per_cell(space: dict[str, Any]) -> int:
    """The length of one row of a record, from the header's description of its space."""
    return sum(component["dofs"] for component in space["components"])


def record_type(header: Header, section: Section) -> np.dtype:
    """The layout of one cell's record in a section of fields."""
    space = header["spaces"][section["space"]]
    nodes = ("x", "<f8", (space["nodes"], space["gdim"]))
    values = ("values", SCALARS[section["scalar"]], (section["rows"], dofs_per_cell(space)))
    return np.dtype([nodes, values, ("crc", CHECKSUM)])


def section_offsets(header: Header, start: int) -> list[int]:
    """The first byte of each section, and then the end of the file. The first is at `start`."""
    offsets = [start]
    for section in header["sections"]:
        if is_array(section):
            entries = math.prod(section["shape"])
            size = entries * entry_type(section["dtype"]).itemsize + CHECKSUM.itemsize
        else:
            size = section["cells"] * record_type(header, section).itemsize
        offsets.append(offsets[-1] + size)
    return offsets


def migrated(header: Header, version: int) -> Header:
    """Restate a header of any version in the newest one. The sections are the same bytes in all."""
    if version < 3:
        header = _version_3_from_1_or_2(header)
    if version < 4:
        header = _version_4_from_3(header)
    return header


def _version_3_from_1_or_2(old: Header) -> Header:
    """List the sections, which were implied: u and v, and then each term of the history."""
    common = {"space": 0, "scalar": old["scalar"]}
    sections = [common | {"rows": 2, "cells": old["cells"]}]
    history = []
    for term in old.get("history", ()):
        history.append(term | {"sections": [len(sections)]})
        sections.append(common | {"rows": len(term["denominator"]), "cells": term["cells"]})
    state = {"t": old["t"], "blocked": False, "members": [0], "history": history}
    return state | {"spaces": [old], "sections": sections, "observers": []}


def _version_4_from_3(old: Header) -> Header:
    """Give each array its `dtype`, and each observer the range of its rows: a whole section."""
    sections = [
        {"shape": section["shape"], "dtype": SCALARS[section["scalar"]]}
        if is_array(section)
        else section
        for section in old["sections"]
    ]
    observers = [dict(entry) for entry in old["observers"]]
    for entry in observers:
        if "rows" in entry:
            number = entry["rows"]
            entry["rows"] = {"section": number, "first": 0, "count": sections[number]["rows"]}
    return old | {"sections": sections, "observers": observers}
