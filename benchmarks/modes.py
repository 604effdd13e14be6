"""Twenty modes without loss, against a script that calls SLEPc and MUMPS directly.

Both sides assemble compiled forms, factorise, and fetch the shapes.
"""

from collections.abc import Callable
from time import process_time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from numpy.typing import NDArray
from slepc4py import SLEPc
from ufl import div, dx, grad, inner, sym

import stwave_dolfinx as stw

COUNT = 20
# The dimension and the cells along the shortest side of each case.
CASES = (2, 70), (2, 200), (3, 7), (3, 11)


def case(dimension: int, cells: int) -> tuple[fem.FunctionSpace, ufl.Form, ufl.Form, NDArray]:
    """A membrane in 2D or an elastic block in 3D: its space, mass, stiffness and clamped facets."""
    sides = np.array([1.7, 1.0, 1.3])[:dimension]
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    domain = create(MPI.COMM_WORLD, [0 * sides, sides], (cells * sides).astype(int).tolist())
    V = fem.functionspace(domain, ("Lagrange", 2, () if dimension == 2 else (3,)))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    if dimension == 2:
        stiffness = inner(grad(u), grad(w)) * dx
    else:
        stiffness = (2 * inner(sym(grad(u)), sym(grad(w))) + 1.5 * inner(div(u), div(w))) * dx
    clamped = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: x[0] == 0)
    return V, inner(u, w) * dx, stiffness, clamped


def by_slepc(V: fem.FunctionSpace, mass: fem.Form, stiffness: fem.Form, dofs: NDArray) -> NDArray:
    """The frequencies by Lanczos's method with shift and invert, on a Cholesky factorisation."""
    bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    # A zero in M takes the clamped dofs to an infinite frequency.
    A, M = petsc.assemble_matrix(stiffness, bcs), petsc.assemble_matrix(mass, bcs, 0.0)
    A.assemble()
    M.assemble()
    eps = SLEPc.EPS().create(V.mesh.comm)
    eps.setOperators(A, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(COUNT)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    factorisation = eps.getST().getKSP().getPC()
    factorisation.setType("cholesky")
    factorisation.setFactorSolverType("mumps")
    eps.solve()
    shape = A.createVecRight()
    values = [eps.getEigenpair(index, shape).real for index in range(COUNT)]
    for item in eps, shape, A, M:
        item.destroy()
    return np.sqrt(values) / (2 * np.pi)


def race(dimension: int, cells: int) -> dict:
    """The dofs, the processor time of each side, and the largest gap between their frequencies."""
    V, mass, stiffness, clamped = case(dimension, cells)
    dofs = fem.locate_dofs_topological(V, dimension - 1, clamped)
    forms = fem.form([mass, stiffness])

    def ours() -> NDArray:
        problem = stw.WaveProblem(mass, stiffness, bcs=[stw.Dirichlet(V, 0.0, clamped)])
        return stw.modes(problem, COUNT).frequencies

    def timed(side: Callable) -> tuple[float, NDArray]:
        start = process_time()
        frequencies = side()
        return process_time() - start, frequencies

    seconds, found = timed(ours)
    their_seconds, expected = timed(lambda: by_slepc(V, *forms, dofs))
    return {
        "dofs": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
        "ours": seconds,
        "SLEPc": their_seconds,
        "gap": float(abs(found / expected - 1).max()),
    }


def compile_all(dimension: int) -> None:
    """Run a small case, so that no form and no kernel is compiled while the clock runs."""
    race(dimension, 50 if dimension == 2 else 6)
