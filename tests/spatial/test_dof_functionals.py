"""The matrix that interpolates into some dofs agrees with DOLFINx."""

import math

import numpy as np
import pytest
from basix import LagrangeVariant
from basix.ufl import element, mixed_element
from dolfinx import fem
from problems import unit_mesh

from stwave_dolfinx.spaces.dof_functionals import DofFunctionals
from stwave_dolfinx.spaces.dofs import cell_dofs, members

pytestmark = pytest.mark.ranks
CASES = {
    "interval": [element("P", "interval", 3)],
    "triangle": [
        element("N1curl", "triangle", 3),
        element("P", "triangle", 2, shape=(2, 2), symmetry=True),
        mixed_element([element("P", "triangle", 3, shape=(2,)), element("RT", "triangle", 2)]),
    ],
    "quadrilateral": [element("DG", "quadrilateral", 2, lagrange_variant=LagrangeVariant.legendre)],
    "tetrahedron": [element("N1curl", "tetrahedron", 3), element("P", "tetrahedron", 4)],
    "hexahedron": [element("N1curl", "hexahedron", 2)],
}


@pytest.mark.parametrize("cell", CASES)
def test_against_dolfinx(cell):
    domain = unit_mesh(cell, 2)
    dim = domain.geometry.dim
    domain.geometry.x[:, :dim] += 0.1 * np.sin(2 * domain.geometry.x[:, :dim][:, ::-1])
    for kind in CASES[cell]:
        V = fem.functionspace(domain, kind)
        expected, fields = fem.Function(V), []
        for index, member in enumerate(members(V)):
            factors = np.array([1, 2, 2, 3])[: math.prod(member.value_shape), None] + index
            fields.append(lambda x, k=factors: np.sin(k * x[0] + x[1] - 2 * x[2]))
            (expected if member is V else expected.sub(index)).interpolate(fields[-1])
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)[::-1]
        for dofs in np.unique(cell_dofs(V))[::2], np.empty(0, int):
            functionals = DofFunctionals(V, cells, dofs)
            found = functionals(np.vstack([field(functionals.points) for field in fields]))
            assert np.allclose(found, expected.x.array[dofs], rtol=0, atol=1e-12)
