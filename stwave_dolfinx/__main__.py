"""`python -m stwave_dolfinx`: report the installation, and check it on an exact solution."""

import sys
from importlib import metadata

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import stwave_dolfinx as stw

# The scheme is exact below its degree in time, so only rounding and the iteration's rtol remain.
_BOUND = 1e-8


def _report() -> list[str]:
    """The versions and the build options of the installation, as lines to print."""
    try:
        version = metadata.version("stwave-dolfinx")
    except metadata.PackageNotFoundError:
        version = "not installed"
    packages = ("mumps", "superlu_dist", "hypre")
    first_line = MPI.Get_library_version().strip("\0").split("\n")[0]
    mpi_version = " ".join(first_line.split(",")[0].split())
    facts = {
        "stwave-dolfinx": version,
        "Python": sys.version.split()[0],
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "MPI": mpi_version,
        "scalar type": np.dtype(PETSc.ScalarType),
        "index type": np.dtype(PETSc.IntType),
        "ranks": MPI.COMM_WORLD.size,
        "PETSc packages": ", ".join(filter(PETSc.Sys.hasExternalPackage, packages)) or "none",
    }
    return [f"{name:16} {value}" for name, value in facts.items()]


def _problem() -> tuple[stw.WaveProblem, ufl.core.expr.Expr]:
    """A small problem on the unit square, and its solution, which the scheme gets exactly."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    exact = t**3 * (x[0] ** 2 + x[1])
    force = stw.time_derivative(exact, t, 2) - ufl.div(ufl.grad(exact))
    problem = stw.WaveProblem(
        ufl.inner(u, w) * ufl.dx,
        ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx,
        load=ufl.inner(force, w) * ufl.dx,
        t=t,
        bcs=[stw.Dirichlet(V, exact)],
    )
    return problem, exact


def main() -> int:
    """Print the report from rank 0. Returns 1 if any solver is wrong."""

    def show(line: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    show("\n".join(_report()))
    problem, exact = _problem()
    time = stw.TimeSpace.uniform(1.0, 4, 4)
    status = 0
    for solver in (stw.DirectSolver(), stw.IterativeSolver(), stw.KroneckerSolver()):
        try:
            with solver:
                error = stw.solve(problem, time, solver=solver).errors(exact).l2
            verdict = f"{'ok' if error < _BOUND else 'WRONG'}, error {error:.0e}"
        except stw.SolverError as failure:
            verdict = f"FAILED: {failure}"
        if not verdict.startswith("ok"):
            status = 1
        show(f"{type(solver).__name__:16} {verdict}")
    return status


if __name__ == "__main__":
    sys.exit(main())
