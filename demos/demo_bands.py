# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The bands of a photonic crystal
#
# Rods of radius 0.2 and $\varepsilon = 8.9$ stand on a square lattice of period 1, as in chapter 5
# of Joannopoulos et al. The electric field along the rods obeys
#
# $$ \varepsilon\, u_{tt} = \Delta u, \qquad u(x + a) = e^{i k \cdot a} u(x) $$
#
# for each lattice vector $a$. This demo shows how to state Bloch waves in a real build: the two
# components are the real and the imaginary part, and the phase is a rotation.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="The band diagram of a lattice of rods.")
parser.add_argument("--steps", type=int, default=6, help="wave vectors on each leg of the path")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The unit cell
#
# Opposite sides need the same mesh, so Gmsh copies it from one to the other.

# +
path = args.output / "cell.msh"
if comm.rank == 0:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    square, disk = shapes.addRectangle(0, 0, 0, 1, 1), shapes.addDisk(0.5, 0.5, 0, 0.2, 0.2)
    pieces, (_, rod) = shapes.fragment([(2, square)], [(2, disk)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [rod[0][1]], name="rod")
    gmsh.model.addPhysicalGroup(2, [p[1] for p in pieces if p not in rod], name="air")
    curves = {
        tuple(np.round(shapes.getCenterOfMass(*c)[:2], 6)): c[1] for c in shapes.getEntities(1)
    }
    for source, image in ((0, 0.5), (1, 0.5)), ((0.5, 0), (0.5, 1)):
        translation = np.eye(4)
        translation[:2, 3] = np.subtract(image, source)
        gmsh.model.mesh.setPeriodic(1, [curves[image]], [curves[source]], translation.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()
comm.barrier()
data = stw.read_mesh(path)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
V = fem.functionspace(data.mesh, ("Lagrange", 3, (2,)))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
mass = inner(u, w) * dx + (8.9 - 1) * inner(u, w) * dx(data.names["rod"])
stiffness = inner(grad(u), grad(w)) * dx
# -

# ## The modes of each wave vector
#
# Each Bloch wave u is there twice, since i u is one too.


# +
def frequencies(k: np.ndarray) -> np.ndarray:
    """The four lowest frequencies of the Bloch waves with the wave vector k, other than zero."""
    rotations = np.moveaxis([[np.cos(k), -np.sin(k)], [np.sin(k), np.cos(k)]], 2, 0)
    bcs = [stw.Periodic(V, a, phase=R) for a, R in zip(np.eye(2), rotations, strict=True)]
    return stw.modes(stw.WaveProblem(mass, stiffness, bcs=bcs), 8).frequencies[::2]


corners = np.pi * np.array([(0, 0), (1, 0), (1, 1), (0, 0)])  # Γ, X, M and Γ
places = np.linspace(0, 3, 3 * args.steps + 1)
vectors = np.column_stack([np.interp(places, range(4), axis) for axis in corners.T])
bands = np.array([frequencies(k) for k in vectors])
# -

# ## Against a plane-wave expansion

# +
reference = {1: [0.27471, 0.44252, 0.63596], 2: [0.32240, 0.54884]}
error = max(abs(bands[k * args.steps, : len(f)] / f - 1).max() for k, f in reference.items())
gap = bands[2 * args.steps, 0], bands[args.steps, 1]

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.axhspan(*gap, color="gold", alpha=0.3, label="band gap")
ax.plot(np.repeat(places, 4), bands.ravel(), "o", ms=4, label="computed")
ax.plot([1, 1, 1, 2, 2], reference[1] + reference[2], "k+", ms=11, label="plane waves")
ax.set(xticks=range(4), xticklabels="ΓXMΓ", xlabel="wave vector", ylim=(0, 0.8))
ax.set(ylabel="frequency × period / speed of light", title="Bands of a square lattice of rods")
ax.legend(loc="lower center")
if comm.rank == 0:
    figure.savefig(args.output / "bands.png", dpi=150)
    print(f"The band gap is from {gap[0]:.4f} to {gap[1]:.4f}.")
    print(f"The frequencies at X and M differ from a plane-wave expansion by {error:.1e}.")
