"""Cells whose Jacobian changes its sign."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import io, mesh
from problems import WORLD

import stwave_dolfinx as stw


def read_triangle(folder, size, bulge):
    """One triangle of degree 2, whose long side is pushed inwards."""
    x = size * np.array([(0, 0), (1, 0), (0, 1), (0.5 - bulge,) * 2, (0, 0.5), (0.5, 0)])
    count = int(WORLD.rank == 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(WORLD, np.arange(6)[None][:count], x=x[: 6 * count], e=element)
    with io.XDMFFile(WORLD, folder / "triangle.xdmf", "w") as file:
        file.write_mesh(domain)
    return stw.read_mesh(folder / "triangle.xdmf")


@pytest.mark.ranks
@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_a_folded_cell_draws_a_warning_and_a_curved_one_none(size, folder):
    assert read_triangle(folder, size, 0.2).mesh.topology.dim == 2
    with pytest.warns(stw.WaveWarning, match="folded over themselves: 1 in all"):
        read_triangle(folder, size, 0.3)
