# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Convergence in 2D and 3D
#
# With the degree $p$ in space and time, the error falls as $h^{p+1}$ in $L^2(Q)$ and as $h^p$ in
# $H^1(Q)$, where $Q$ is the space-time cylinder. This demo measures both orders on four cell types
# with a manufactured solution: a plane wave, prescribed on the boundary. It also runs under
# `mpirun -n 2`.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import stwave_dolfinx as stw

cell_types = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
parser = argparse.ArgumentParser(description="The orders p + 1 and p in 2D and 3D.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--degree", type=int, default=2, help="in space and time (default 2)")
parser.add_argument("--cell", choices=cell_types, help="one cell type (default all)")
args = parser.parse_args()
if args.degree < 1:
    parser.error("--degree must be positive")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# One expression gives the load, the boundary values, the initial values and the errors.


# +
def errors(cell, n):
    if cell in cell_types[:2]:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])
    V = fem.functionspace(domain, ("Lagrange", args.degree))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)

    exact = ufl.sin(sum(x) - 2 * t)
    problem = stw.WaveProblem(
        mass=inner(u, w) * dx,
        stiffness=inner(grad(u), grad(w)) * dx,
        load=inner(stw.time_derivative(exact, t, 2) - div(grad(exact)), w) * dx,
        t=t,
        bcs=[stw.Dirichlet(V, exact)],
        u0=exact,
        v0=stw.time_derivative(exact, t),
    )
    return stw.solve(problem, stw.TimeSpace.uniform(1.0, n, args.degree)).errors(exact)


cells = np.array([2, 4, 8])
results = {
    cell: np.array([errors(cell, n) for n in cells])
    for cell in cell_types
    if args.cell in (None, cell)
}
orders = {cell: np.log2(table[-2] / table[-1]) for cell, table in results.items()}
# -

# +
if comm.rank == 0:
    print(f"Theory: order {args.degree + 1} in L2, {args.degree} in H1")
    for cell, (l2, h1) in orders.items():
        finest = "L2 {:.2e}, H1 {:.2e}".format(*results[cell][-1])
        print(f"{cell:14} orders {l2:.2f} and {h1:.2f}, with the errors {finest}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for norm, (ax, title) in enumerate(zip(axes, ["L²(Q) error", "H¹(Q) error"], strict=True)):
        for cell, table in results.items():
            ax.loglog(cells, table[:, norm], "o-", label=cell)
        order, below = args.degree + 1 - norm, min(table[0, norm] for table in results.values()) / 2
        ax.loglog(cells, below * (cells / cells[0]) ** -order, "k:", label=f"order {order}")
        ax.set_xticks(cells, [str(n) for n in cells])
        ax.set_xticks([], minor=True)
        ax.set(title=title, xlabel="cells per side, and slabs")
        ax.legend()
    figure.savefig(args.output / "convergence.png")
    plt.close(figure)
    print(f"Wrote convergence.png to {args.output}")
# -
