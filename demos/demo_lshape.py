# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # An L-shaped domain, graded into its corner
#
# At a re-entrant corner a wave behaves like $r^{2/3}$, and its gradient is unbounded. The cure is
# to shrink the cells towards the corner. An explicit scheme must then shrink its time step with the
# smallest cell. This method is stable for any step, so its slabs need only follow the wave.
#
# We solve $u_{tt} = \Delta u$ on a uniform and on a graded mesh with as many cells, for the
# standing wave
#
# $$ u = J_{2/3}(k r) \, \sin(2 \theta / 3) \, \cos(k t). $$

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy.special import jv
from ufl import dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="A wave at a re-entrant corner, on a graded mesh.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--cells", type=int, default=24, help="from corner to rim (default 24)")
args = parser.parse_args()
if args.cells < 2:
    parser.error("--cells must be at least 2")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)

k = 2 * np.pi
time = stw.TimeSpace.uniform(end=2.0, slabs=10, degree=6)


def exact(x, t):
    # The angle runs from 0 to 3π/2. Its cut lies in the quadrant that is missing.
    theta = (np.arctan2(x[1], x[0]) + np.pi / 4) % (2 * np.pi) - np.pi / 4
    return jv(2 / 3, k * np.hypot(x[0], x[1])) * np.sin(2 * theta / 3) * np.cos(k * t)


# -

# ## The mesh
#
# We cut a quadrant from a square, and move each ring of nodes from the distance $d$ to $d^\gamma$.


# +
def l_shape(grading):
    line = np.linspace(-1.0, 1.0, 2 * args.cells + 1)
    x = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    grid = np.arange(len(x)).reshape(len(line), -1)
    squares = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]], axis=-1)
    centres = x[squares].mean(axis=2)
    kept = squares[(centres[..., 0] < 0) | (centres[..., 1] > 0)]
    used, cells = np.unique(kept, return_inverse=True)
    x, cells = x[used], cells.reshape(-1, 4)
    x *= abs(x).max(axis=1, keepdims=True) ** (grading - 1)
    if comm.rank > 0:  # rank 0 hands the cells out
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return mesh.create_mesh(comm, cells=cells, x=x, e=ufl.Mesh(element))


# -

# ## The step of an explicit scheme
#
# Leapfrog is stable for steps below $2 / \omega$, where $\omega$ is the highest frequency of the
# mesh. The Rayleigh quotient $A_{ii} / M_{ii}$ of any free basis function is at most $\omega^2$,
# so the true limit is smaller still than the one we print.


# +
def explicit_step(V, mass, stiffness):
    V.mesh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    bcs = [fem.dirichletbc(fem.Function(V), boundary)]
    diagonals = []
    for form in (stiffness, mass):
        matrix = assemble_matrix(fem.form(form), bcs=bcs)
        matrix.assemble()
        diagonals.append(matrix.getDiagonal().array.real.copy())
        matrix.destroy()
    quotient = (diagonals[0] / diagonals[1]).max(initial=0.0)
    return 2 / np.sqrt(comm.allreduce(quotient, MPI.MAX))


# -

# ## Two runs
#
# The initial and boundary values are plain Python functions. We measure the error along a ray from
# the corner, as its largest value over time.

# +
radii, times = np.geomspace(1e-5, 1.0, 200), np.linspace(0.0, 2.0, 81)
ray = np.outer(radii, [np.cos(2.0), np.sin(2.0)])
errors, steps = {}, {}

for name, grading in {"uniform": 1, "graded": 4}.items():
    V = fem.functionspace(l_shape(grading), ("Lagrange", 3))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass, stiffness = inner(u, w) * dx, inner(grad(u), grad(w)) * dx
    problem = stw.WaveProblem(
        mass, stiffness, bcs=[stw.Dirichlet(V, exact)], u0=lambda x: exact(x, 0.0)
    )
    solution = stw.solve(problem, time)
    errors[name] = abs(solution.sample(ray, times) - exact(ray.T, times[:, None])).max(axis=0)
    steps[name] = int(np.ceil(2.0 / explicit_step(V, mass, stiffness)))
    if comm.rank == 0:
        print(
            f"{name:>7} mesh: error {errors[name].max():.1e} with {len(time.vertices) - 1} slabs; "
            f"leapfrog would need at least {steps[name]:,} steps"
        )

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
stw.plot.snapshot(solution(2.0), ax=left)
left.set(title="The wave at t = 2, on the graded mesh", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
for name, error in errors.items():
    right.loglog(radii, error, label=f"{name} mesh")
right.set(title="Largest error over time", xlabel="distance from the corner")
right.legend()
if comm.rank == 0:
    figure.savefig(args.output / "lshape.png")
    print(f"Wrote lshape.png to {args.output}")
plt.close(figure)
# -
