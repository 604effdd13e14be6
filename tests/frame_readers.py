"""Readers of a Writer's files that share no code with it.

Each yields, for every frame, its time and a dictionary from names to points and values.
"""

import xml.etree.ElementTree as ET

import numpy as np
import pytest


def read_vtx(path):
    adios2 = pytest.importorskip("adios2")
    for segment in [path, *sorted(path.parent.glob(f"{path.stem}.part[2-6].bp"))]:
        with adios2.FileReader(str(segment)) as file:
            schema = ET.fromstring(file.read_attribute_string("vtk.xml"))
            names = {item.get("Name") for item in schema.find(".//PointData")}
            names -= {"TIME", "vtkOriginalPointIds", "vtkGhostType"}
            blocks = file.all_blocks_info("geometry")[0]
            filled = [i for i, block in enumerate(blocks) if not block["Count"].startswith("0")]

            def gather(name, step, file=file, filled=filled):
                pieces = [file.read(name, block_id=i, step_selection=[step, 1]) for i in filled]
                return np.concatenate([piece.reshape(piece.shape[-2:]) for piece in pieces])

            for step in range(int(file.available_variables()["step"]["AvailableStepsCount"])):
                t = file.read("step", step_selection=[step, 1]).item()
                yield t, {name: (gather("geometry", 0), gather(name, step)) for name in names}


def read_xdmf(path):
    h5py = pytest.importorskip("h5py")

    def data(element):
        name, dataset = element.find("DataItem").text.split(":")
        with h5py.File(path.parent / name, locking=False) as file:
            return file[dataset][:]

    for frame in ET.parse(path).findall("Domain/Grid/Grid"):
        nodes = data(frame.find("Geometry"))
        where = {"Node": nodes, "Cell": nodes[data(frame.find("Topology"))].mean(axis=1)}
        fields = {a.get("Name"): (where[a.get("Center")], data(a)) for a in frame.iter("Attribute")}
        yield float(frame.find("Time").get("Value")), fields
