"""The far field in 360 directions, against the one solve that it is read from."""

from collections.abc import Callable
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, dx, grad, inner

import stwave_dolfinx as stw


def seconds(dim: int, is_maxwell: bool, cells: int) -> dict:
    """Time a point source in open space, on elements of degree 2. `cells` is a multiple of 4."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[cells] * dim)
    V = fem.functionspace(domain, ("N1curl" if is_maxwell else "Lagrange", 2))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    derivative = curl if is_maxwell else grad
    stiffness = inner(derivative(u), derivative(w)) * dx
    problem = stw.WaveProblem(inner(u, w) * dx, stiffness, damping=inner(u, w) * ufl.ds)
    source = stw.PointSource([0.51, 0.52, 0.53][:dim], 1.0, np.eye(dim)[0] if is_maxwell else None)
    region = mesh.locate_entities(domain, dim, lambda x: abs(x[:dim] - 0.5).max(axis=0) < 0.251)

    def plane_wave(angle: float) -> Callable:
        c, s = np.cos(angle), np.sin(angle)

        def wave(x: np.ndarray, f: float) -> np.ndarray:
            phase = np.exp(-2j * np.pi * f * (c * x[0] + s * x[1]))
            return np.outer([-s, c, 0][:dim], phase) if is_maxwell else phase

        return wave

    waves = [plane_wave(angle) for angle in np.radians(range(360))]
    solves, patterns = [], []
    for _ in range(2):  # the first round compiles
        start = perf_counter()
        response = stw.harmonic(problem, [cells / 8], source)
        solved = perf_counter()
        response.far_field(region, waves)
        solves.append(solved - start)
        patterns.append(perf_counter() - solved)
    dofs = V.dofmap.index_map.size_global
    return {"dofs": dofs, "solve": min(solves), "far field": min(patterns)}
