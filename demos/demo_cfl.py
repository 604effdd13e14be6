# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Why the method is stabilised
#
# The plain space-time Galerkin method, with linear elements in 1D, is stable only while a slab is
# shorter than a cell. Projecting the test function of the stiffness term removes that limit. This
# demo plucks a string and solves with both schemes, at growing ratios $h_t / h_x$.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="The CFL limit, with and without stabilisation.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# The kink of the plucked string holds every mode of the mesh, and the shortest ones blow up first.

# +
cells, slabs = 32, 24
domain = mesh.create_unit_interval(comm, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = stw.WaveProblem(
    mass=inner(u, w) * dx,
    stiffness=inner(grad(u), grad(w)) * dx,
    bcs=[stw.Dirichlet(V)],
    u0=lambda x: 1 - abs(2 * x[0] - 1),
)
# -

# Only `KroneckerSolver` has the plain scheme. The exact solution never exceeds 1.


# +
def peak(ratio, stabilised):
    time = stw.TimeSpace.uniform(slabs * ratio / cells, slabs, degree=1)
    solution = stw.solve(problem, time, solver=stw.KroneckerSolver(stabilised=stabilised))
    return abs(solution.sample(np.linspace(0, 1, cells + 1), time.vertices)).max()


ratios = np.array([0.5, 0.7, 0.9, 1.0, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0])
plain = np.array([peak(ratio, stabilised=False) for ratio in ratios])
stabilised = np.array([peak(ratio, stabilised=True) for ratio in ratios])

if comm.rank == 0:
    print("h_t / h_x   largest |u|, plain   stabilised")
    for row in zip(ratios, plain, stabilised, strict=True):
        print("{:9.2f} {:20.3g} {:12.3g}".format(*row))

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.semilogy(ratios, plain, "o-", color="C3", label="plain Galerkin")
    ax.semilogy(ratios, stabilised, ".-", color="C0", label="stabilised")
    ax.axvline(1, color="grey", linestyle=":", label="CFL limit")
    ax.set(title="A plucked string of height 1", xlabel="$h_t / h_x$")
    ax.set_ylabel(f"largest |u| over {slabs} slabs")
    ax.legend()
    figure.savefig(args.output / "cfl.png")
    plt.close(figure)
    print(f"Wrote cfl.png to {args.output}")
# -
