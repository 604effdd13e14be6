# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The modes of a bracket
#
# A steel bracket is fixed to a wall, and the wall shakes up and down. This demo takes the steps
# of a modal analysis: the modes, the mass that each of them moves, a damping that is fitted to
# them, and the response of the bracket's tip. All units are SI.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.collections import PolyCollection
from ufl import div, dx, grad, inner, sym

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="The modes and the response of a steel bracket.")
parser.add_argument("--size", type=float, default=0.006, help="of the cells in m (default 0.006)")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
if not args.size > 0:
    parser.error("--size must be positive")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The bracket
#
# An upright plate carries a shelf with a hole. The upper half of the plate is glued to the wall.

# +
length, width, height, thickness = 0.1, 0.04, 0.06, 0.005
path = args.output / "bracket.msh"
if comm.rank == 0:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    boxes = [
        (3, shapes.addBox(0, 0, 0, length, width, thickness)),
        (3, shapes.addBox(0, 0, 0, thickness, width, height)),
    ]
    hole = shapes.addCylinder(0.75 * length, width / 2, 0, 0, 0, thickness, width / 4)
    body = shapes.cut(shapes.fuse(boxes[:1], boxes[1:])[0], [(3, hole)])[0]
    patch = shapes.addRectangle(-height, 0, 0, height / 2, width)
    shapes.rotate([(2, patch)], 0, 0, 0, 0, 1, 0, np.pi / 2)
    _, (_, glued) = shapes.fragment(body, [(2, patch)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in shapes.getEntities(3)], name="steel")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in glued], name="wall")
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.size)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()
comm.barrier()
data = stw.read_mesh(path)

rho, young, poisson = 7850.0, 210e9, 0.3
mu = young / (2 * (1 + poisson))
lam = 2 * mu * poisson / (1 - 2 * poisson)
V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
mass = rho * inner(u, w) * dx
stiffness = (2 * mu * inner(sym(grad(u)), sym(grad(w))) + lam * inner(div(u), div(w))) * dx
bcs = [stw.Dirichlet(V, 0.0, data.facet_tags.find(data.names["wall"]))]
# -

# ## Modes, and the mass that they move
#
# The shapes have a modal mass of 1. So when the wall moves along an axis, the mass that takes part
# in a mode is the square of $\Gamma = \int \rho\, u_\text{axis}$.

# +
modes = stw.modes(stw.WaveProblem(mass, stiffness, bcs=bcs), 8)
factors = modes.integrate(lambda u: [rho * u[axis] * dx for axis in range(3)]).real
whole = comm.allreduce(fem.assemble_scalar(fem.form(rho * dx(data.mesh)))).real
shares = factors**2 / whole
# -

# ## Rayleigh's damping
#
# The damping $\alpha M + \beta A$ gives a mode the ratio
# $\zeta = \alpha / 2\omega + \beta \omega / 2$. We ask for 2% in the first and in the fourth mode.
# The damped problem's own modes confirm it, since $\zeta \approx 1 / 2Q$.

# +
omegas = 2 * np.pi * modes.frequencies
alpha, beta = 2 * 0.02 * np.array([omegas[0] * omegas[3], 1]) / (omegas[0] + omegas[3])
# As Constants, other values compile nothing.
of_mass, of_stiffness = (fem.Constant(data.mesh, default_scalar_type(x)) for x in (alpha, beta))
damping = of_mass * mass + of_stiffness * stiffness
damped = stw.WaveProblem(mass, stiffness, damping=damping, bcs=bcs)
ratios = 1 / (2 * stw.modes(damped, 4).quality)
# -

# ## The response of the tip
#
# Seen from the wall, its acceleration of 1 m/s² is a load $-\rho$. The sum over the eight modes
# is the textbook's answer. `harmonic` needs no such sum, and also has the part of all higher modes.

# +
frequencies = np.geomspace(0.3 * modes.frequencies[0], 1.1 * modes.frequencies[4], 400)
tip = (length, width / 2, thickness / 2)
response = stw.harmonic(damped, frequencies, inner(-rho, w[2]) * dx).sample([tip])[:, 0, 2]

sigma = 2j * np.pi * frequencies[:, None]
poles = sigma**2 + sigma * (alpha + beta * omegas**2) + omegas**2
by_modes = -(factors[:, 2] * modes.sample([tip])[:, 0, 2] / poles).sum(axis=1)
error = abs(by_modes - response).max() / abs(response).max()
# The tip's own acceleration, over that of the wall.
gain, modal_gain = (abs(1 + sigma[:, 0] ** 2 * z) for z in (response, by_modes))
# -

# ## The picture

# +
figure, axes = plt.subplot_mosaic(
    [[0, 1, 2], ["masses", "response", "response"]],
    figsize=(10, 6),
    height_ratios=(1, 1.2),
    layout="constrained",
)
faces = data.mesh.topology.dim - 1
data.mesh.topology.create_connectivity(faces, faces + 1)
skin = mesh.entities_to_geometry(data.mesh, faces, mesh.exterior_facet_indices(data.mesh.topology))
corners = np.vstack(comm.allgather(data.mesh.geometry.x[skin]))
motions = modes.sample(corners.reshape(-1, 3)).real.reshape(-1, *corners.shape)
towards_us = np.array([2, -3, 2]) / 17**0.5
right = np.cross([0, 0, 1], towards_us) / np.hypot(*towards_us[:2])
for index in range(3):
    sizes = np.linalg.norm(motions[index], axis=2)
    moved = corners + 0.2 * length * motions[index] / sizes.max()
    order = np.argsort(moved.mean(axis=1) @ towards_us)
    flat = moved[order] @ np.column_stack([right, np.cross(towards_us, right)])
    ax = axes[index]
    ax.add_collection(PolyCollection(flat, array=sizes.mean(axis=1)[order], ec="0.2", lw=0.2))
    ax.set(title=f"Mode {index + 1}: {modes.frequencies[index]:,.0f} Hz", aspect="equal")
    ax.autoscale()
    ax.set_axis_off()

ax = axes["masses"]
for axis, name in enumerate(("out of the wall", "sideways", "up")):
    ax.bar(np.arange(1, 9) + (axis - 1) / 4, 100 * shares[:, axis], 0.25, label=name)
ax.set(xlabel="mode", xticks=range(1, 9), ylabel="% of the mass", title="Participating masses")
ax.set_ylim(0, 140 * shares.max())
ax.legend()

ax = axes["response"]
ax.loglog(frequencies, gain, label="harmonic")
ax.loglog(frequencies, modal_gain, "k:", label="sum of 8 modes")
ax.set(xlabel="frequency (Hz)", ylabel="tip over wall", title="Vertical acceleration")
ax.legend()
if comm.rank == 0:
    figure.savefig(args.output / "bracket.png", dpi=150)
    print("Mode  frequency (Hz)  mass along x, y and z")
    for index, (frequency, row) in enumerate(zip(modes.frequencies, shares, strict=True)):
        print(f"{index + 1:4} {frequency:15.1f}  " + " ".join(f"{share:6.1%}" for share in row))
    print(f"The damping ratios of modes 1 and 4 are {ratios[0]:.2%} and {ratios[3]:.2%}.")
    print(f"The sum of the modes differs from the response by {error:.1e} of its peak.")
