# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A soft beam that swings under its own weight
#
# The beam bends so far that its strain is no longer linear in the displacement. Its material is
# St Venant and Kirchhoff's, with the energy density
#
# $$ W = \frac{\lambda}{2} (\operatorname{tr} E)^2 + \mu \, E : E, \qquad
#    E = \tfrac12 (\nabla u + \nabla u^T + \nabla u^T \nabla u). $$
#
# This demo shows a problem that is stated by its potential energy. It is the case CSM3 of Turek and
# Hron's benchmark, in SI units.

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

parser = argparse.ArgumentParser(description="A hyperelastic beam and its energy.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--end", type=float, default=3.0, help="the last time, in s (default 3)")
args = parser.parse_args()
if not 1 <= args.end < np.inf:
    parser.error("--end must be at least 1, which is about one swing")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The mesh
#
# The beam is clamped to a cylinder, so we move the nodes of a rectangle to fit that. The cells
# are smaller there, because the stress is singular in the corners.

# +
radius, tip, half = 0.05, 0.4, 0.01
domain = mesh.create_rectangle(comm, [(0, -half), (1, half)], (10, 2), mesh.CellType.quadrilateral)
root = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
nodes = domain.geometry.x
nodes[:, 0] **= 2
nodes[:, 0] = tip * nodes[:, 0] + (1 - nodes[:, 0]) * np.sqrt(radius**2 - nodes[:, 1] ** 2)
V = fem.functionspace(domain, ("Lagrange", 3, (2,)))
# -

# ## The problem
#
# There is no linear stiffness. The Function `u` stands for the solution in the potential, and UFL
# derives the forces from it. Gravity is part of the potential, so the total energy stays zero.

# +
rho, mu, lmbda, gravity = 1000.0, 0.5e6, 2e6, 2.0
u = fem.Function(V)
E = (grad(u) + grad(u).T + grad(u).T * grad(u)) / 2
potential = (lmbda / 2 * ufl.tr(E) ** 2 + mu * inner(E, E) + rho * gravity * u[1]) * dx(degree=8)
problem = stw.WaveProblem(
    mass=rho * inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx,
    stiffness=None,
    nonlinear=stw.Nonlinear(u, potential=potential),
    bcs=[stw.Dirichlet(V, facets=root)],
)
solution = stw.solve(problem, stw.TimeSpace.uniform(args.end, round(50 * args.end), degree=3))
# -

# ## The energy, and the tip
#
# `energy` is the kinetic energy plus the potential. For the tip's amplitude in $y$, the benchmark's
# authors give 65.16 mm.

# +
vertices, total = solution.time.vertices, solution.energy()
integrals = stw.Integrals(V, lambda u, v: rho / 2 * inner(v, v) * dx, vertices)
for slab in solution:
    integrals.record(slab)
kinetic = integrals.traces
drift = abs(total).max() / max(kinetic)
amplitude = np.ptp(solution.sample([(tip, 0)], np.linspace(0, args.end, 3001))[:, 0, 1]) / 2

along = np.linspace(radius, tip, 40)
outline = np.column_stack([[*along, *along[::-1]], np.repeat([half, -half], 40)])
moments = np.linspace(0, 0.45, 6)
shapes = outline + solution.sample(outline, moments)

if comm.rank == 0:
    print(f"The tip swings by ±{1000 * amplitude:.2f} mm; Turek and Hron give ±65.16 mm")
    print(f"The total energy changes by {drift:.1e} of the largest kinetic energy")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for t, shape in zip(moments, shapes, strict=True):
        left.fill(*shape.T, color=plt.cm.viridis(2 * t), alpha=0.8, label=f"{t:.2f} s")
    left.add_patch(plt.Circle((0, 0), radius, color="0.7"))
    left.legend(loc="lower left", ncols=2, fontsize="small")
    left.set(
        title="The first swing", xlabel="x (m)", ylabel="y (m)", aspect="equal", ylim=(-0.2, 0.06)
    )
    right.plot(vertices, kinetic, label="kinetic")
    right.plot(vertices, total - kinetic, label="elastic + gravity")
    right.plot(vertices, total, "k", label="total")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    right.set(title="Energy (J per m of depth)", xlabel="t (s)")
    figure.savefig(args.output / "swinging_beam.png")
    plt.close(figure)
    print(f"Wrote swinging_beam.png to {args.output}")
# -
