# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Light on a metal wire
#
# A plane pulse of light meets a wire of Drude metal in open space. The electric field obeys
#
# $$ \varepsilon(\partial_t)\, E_{tt} + \nabla \times \nabla \times E = 0,
#    \qquad \varepsilon(\sigma) = 1 + \frac{\omega_p^2}{\sigma (\sigma + \gamma)}. $$
#
# This demo shows how to send in a wave, and how to state a dispersive material. Lengths are in µm,
# and the speed of light is 1.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import iv, ivp, kv, kvp
from ufl import curl, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="A pulse of light meets a dispersive wire.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The mesh
#
# The layer needs the planes of its box in the mesh, through the corners too. So the square is made
# of nine rectangles.

# +
radius, edges, path = 0.3, [-1.4, -1, 1, 1.4], args.output / "wire.msh"
if comm.rank == 0:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes, spans = gmsh.model.occ, list(zip(edges, np.diff(edges), strict=False))
    tiles = [(2, shapes.addRectangle(x, y, 0, a, b)) for x, a in spans for y, b in spans]
    pieces, origins = shapes.fragment(tiles, [(2, shapes.addDisk(0, 0, 0, radius, radius))])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in origins[-1]], name="wire")
    gmsh.model.addPhysicalGroup(2, [p[1] for p in pieces if p not in origins[-1]], name="vacuum")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.13)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()
comm.barrier()
data = stw.read_mesh(path)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags, metadata={"quadrature_degree": 8})
# -

# ## The problem
#
# The metal adds $\sigma^2 (\varepsilon - 1) = \omega_p^2 \sigma / (\sigma + \gamma)$ times the mass
# of its cells. The wave comes in on a disc of cells. There we get the total field, and further out
# only the scattered one.

# +
plasma, gamma, end = 10.0, 0.6, 14.0
V = fem.functionspace(data.mesh, ("N1curl", 4))
E, w = ufl.TrialFunction(V), ufl.TestFunction(V)
pulse = stw.ricker(1.0, delay=2.0)
disc = mesh.locate_entities(data.mesh, 2, lambda x: np.hypot(x[0], x[1]) < 0.62)
metal = stw.Convolution(inner(E, w) * dx(data.names["wire"]), ([plasma**2, 0], [1, gamma]))
problem = stw.WaveProblem(
    mass=inner(E, w) * dx,
    stiffness=inner(curl(E), curl(w)) * dx,
    convolutions=[metal],
    pml=stw.PML((-1, -1), (1, 1), reflection=1e-5),
    load=stw.Incident(V, lambda x, t: (0, pulse(t - x[0])), disc),
)
solution = stw.solve(problem, stw.TimeSpace.uniform(end, slabs=56, degree=7))
# -

# ## The cross-section
#
# That is the scattered power over the intensity of the wave. We take the flux through circles in
# the scattered field, and average it over their radii.

# +
frequencies = np.linspace(0.3, 1.8, 31)
fields = stw.Spectrum(V, frequencies)
for slab in solution:
    fields.record(slab)
x = ufl.SpatialCoordinate(data.mesh)
r = ufl.real(ufl.sqrt(inner(x, x)))
weight = ufl.conditional(
    ufl.real(abs(r - 0.88)) < 0.12, ufl.cos(np.pi * (r - 0.88) / 0.24) ** 2 / 0.12, 0
)
around = ufl.as_vector([-x[1], x[0]]) / r
powers = []
for (real, imag), f in zip(fields, frequencies, strict=True):
    flux = ufl.dot(imag, around) * curl(real) - ufl.dot(real, around) * curl(imag)
    powers.append(
        comm.allreduce(fem.assemble_scalar(fem.form(weight * flux * dx))).real / (2 * np.pi * f)
    )
section = powers / (2 * frequencies**2 * np.exp(-(frequencies**2)) / np.sqrt(np.pi)) ** 2
# -

# ## Against Mie's series
#
# $\varepsilon E$ is the curl of a potential, which is a series of Bessel functions for each
# $\sigma$. We compare the cross-section, and $E_y$ in the shadow of the wire.

# +
n = np.arange(25)[:, None]


def mie(sigma):
    m, z = np.sqrt(1 + plasma**2 / (sigma * (sigma + gamma))), sigma * radius
    q = ivp(n, m * z) / (m * iv(n, m * z))
    return (ivp(n, z) - q * iv(n, z)) / (kvp(n, z) - q * kv(n, z))


series = (
    np.pi
    / (2 * frequencies)
    * ((2 - (n == 0)) * abs(mie(2j * np.pi * frequencies)) ** 2).sum(axis=0)
)
section_error = abs(section / series - 1).max()

receiver, long = 0.5, np.arange(1024) / 32
sigma = (0.4 + 2j * np.pi * np.fft.rfftfreq(len(long), long[1]))[:160]
modes = mie(sigma)
incident = np.exp(-sigma * receiver)
scattered = ((2 - (n == 0)) * (-1) ** n * modes * kvp(n, sigma * receiver)).sum(axis=0)
spectrum = np.fft.rfft(pulse(long) * np.exp(-0.4 * long))[:160]
times = long[long <= 6]
without, exact = (
    np.fft.irfft(spectrum * field, len(long))[: len(times)] * np.exp(0.4 * times)
    for field in (incident, incident + scattered)
)
trace = solution.sample([(receiver, 0)], times)[:, 0, 1].real
error = abs(trace - exact).max() / abs(exact).max()

figure, (left, right, last) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
stw.plot.snapshot(solution(2.4), ax=left, component=1)
left.add_patch(plt.Circle((0, 0), radius, fill=False, linewidth=0.7))
left.add_patch(plt.Rectangle((-1, -1), 2, 2, fill=False, linewidth=0.7, linestyle="--"))
left.plot(receiver, 0, "k.")
left.set(title="$E_y$: total inside, scattered outside", xlabel="x (µm)", ylabel="y (µm)")
right.plot(times, without, color="0.7", label="without the wire")
right.plot(times, trace, label="computed")
right.plot(times[::2], exact[::2], "k.", markersize=3, label="Mie's series")
right.set(title="$E_y$ behind the wire", xlabel="t (µm / c)")
right.legend(loc="upper right", fontsize="small")
last.plot(frequencies, section, label="computed")
last.plot(frequencies, series, "k.", markersize=4, label="Mie's series")
last.set(title="Scattering cross-section", xlabel="frequency (c / µm)", ylabel="width (µm)")
last.legend()
if comm.rank == 0:
    figure.savefig(args.output / "scattering.png")
    print(f"The trace differs from Mie's series by {error:.1e} of its peak")
    print(f"The cross-section differs from it by {section_error:.1e} at most")
    print(f"Wrote scattering.png to {args.output}")
plt.close(figure)
# -
