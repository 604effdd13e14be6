"""Problem I and its variants, with and without matrices."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner, sym

import stwave_dolfinx as stw

VARIANTS = "plain", "Gauss", "elastic", "layer", "layer and Q"
_SLABS_PER_PERIOD = 1.6


def cube(variant: str, cells: int, slabs: int) -> tuple[stw.WaveProblem, stw.TimeSpace, int]:
    """A Ricker source in a cube of Q4, with 3.3 cells to a wavelength. Returns its dofs too."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3, mesh.CellType.hexahedron)
    has_layer = variant.startswith("layer")
    if not has_layer:
        x = domain.geometry.x
        x += 0.02 * np.sin(np.pi * x).prod(1, keepdims=True) * np.sin(2 * np.pi * x[:, ::-1] + 1)
    V = fem.functionspace(domain, ("Lagrange", 4, (3,) if variant == "elastic" else None))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    rule: dict[str, Any] = {"quadrature_rule": "GLL", "quadrature_degree": 7}
    if variant == "Gauss":
        rule = {"quadrature_degree": 9}
    dx, ds = ufl.dx(metadata=rule), ufl.ds(metadata=rule)
    frequency = 0.3 * cells
    stiffness = inner(grad(u), grad(w)) * dx
    direction = None
    terms: dict[str, Any] = {}
    if variant == "elastic":
        stiffness = (2 * inner(sym(grad(u)), sym(grad(w))) + inner(div(u), div(w))) / 3 * dx
        direction = 1, 2, 3
        terms["damping"] = inner(u, w) * ds
    if has_layer:  # one cell thick, which is a quarter of the cells at a million dofs
        terms["pml"] = stw.PML([1 / cells] * 3, [1 - 1 / cells] * 3, 1.0)
    if variant == "layer and Q":
        losses = stw.power_law(0, (frequency / 5, 5 * frequency))
        terms["convolutions"] = [stw.Convolution(0.02 * stiffness, losses)]
    source = stw.PointSource((0.37, 0.41, 0.57), stw.ricker(frequency, 1.3 / frequency), direction)
    problem = stw.WaveProblem(inner(u, w) * dx, stiffness, load=source, **terms)
    time = stw.TimeSpace.uniform(slabs / _SLABS_PER_PERIOD / frequency, slabs, 8)
    return problem, time, V.dofmap.index_map.size_global * V.dofmap.bs
