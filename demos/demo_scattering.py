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
# This demo shows how to send in a wave, how to state a dispersive material, and how to get a
# cross-section and a pattern. Lengths are in µm, and the speed of light is 1.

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

# The total field outside the disc is the solution plus the incident wave, on the dofs that the disc
# does not have.

# +
total, outside = solution(2.4), fem.Function(V)
outside.interpolate(lambda x: (0 * x[0], pulse(2.4 - x[0])))
outside.x.array[fem.locate_dofs_topological(V, 2, disc)] = 0
total.x.array[:] += outside.x.array
# -

# ## The cross-section and the pattern
#
# The same problem also answers tones. The cross-section is the power that leaves a larger disc,
# over the intensity $\omega^2 / 2$ of the wave. The far field divides it among the directions.


# +
def plane_wave(angle):
    c, s = np.cos(angle), np.sin(angle)
    return lambda x, f: np.outer([-s, c], np.exp(-2j * np.pi * f * (c * x[0] + s * x[1])))


frequencies, angles = np.linspace(0.3, 1.8, 31), np.linspace(0, np.pi, 61)
omega = 2 * np.pi * frequencies
response = stw.harmonic(problem, frequencies, stw.Incident(V, plane_wave(0), disc))
larger_disc = mesh.locate_entities(data.mesh, 2, lambda x: np.hypot(x[0], x[1]) < 0.95)
section = response.power(larger_disc) / (omega**2 / 2)
strengths = response.far_field(larger_disc, [plane_wave(angle) for angle in angles])
patterns = abs(strengths) ** 2 / (8 * np.pi * omega[:, None])
# -

# ## Against Mie's series
#
# $\varepsilon E$ is the curl of a potential, which is a series of Bessel functions for each
# $\sigma$. We compare the cross-section, the pattern, and $E_y$ in the shadow of the wire.

# +
n = np.arange(25)[:, None]


def mie(sigma):
    m, z = np.sqrt(1 + plasma**2 / (sigma * (sigma + gamma))), sigma * radius
    q = ivp(n, m * z) / (m * iv(n, m * z))
    return (ivp(n, z) - q * iv(n, z)) / (kvp(n, z) - q * kv(n, z))


terms = (2 - (n == 0)) * mie(1j * omega)
series = np.pi / (2 * frequencies) * (abs(terms) ** 2 / (2 - (n == 0))).sum(axis=0)
section_error = abs(section / series - 1).max()
exact_patterns = np.pi / (2 * omega[:, None]) * abs(terms.T @ ((-1) ** n * np.cos(n * angles))) ** 2
pattern_error = abs(patterns - exact_patterns).max() / exact_patterns.max()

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

figure, ((left, right), (widths, lobes)) = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
stw.plot.snapshot(total, ax=left, component=1).axis((-1, 1, -1, 1))
left.add_patch(plt.Circle((0, 0), radius, fill=False, linewidth=0.7))
left.plot(receiver, 0, "k.")
left.set(title="$E_y$ at t = 2.4", xlabel="x (µm)", ylabel="y (µm)")
right.plot(times, without, color="0.7", label="without the wire")
right.plot(times, trace, label="computed")
right.plot(times[::2], exact[::2], "k.", markersize=3, label="Mie's series")
right.set(title="$E_y$ behind the wire", xlabel="t (µm / c)")
right.legend(loc="upper right", fontsize="small")
widths.plot(frequencies, section, label="computed")
widths.plot(frequencies, series, "k.", markersize=4, label="Mie's series")
widths.set(title="Scattering cross-section", xlabel="frequency (c / µm)", ylabel="width (µm)")
widths.legend()
for index in 4, 14, 24:
    label = f"frequency {frequencies[index]:.1f}"
    lobes.plot(np.degrees(angles), patterns[index], label=label)
    lobes.plot(np.degrees(angles[::2]), exact_patterns[index, ::2], "k.", markersize=3)
lobes.set(title="Pattern", xlabel="angle (degrees)", ylabel="width (µm / radian)", xlim=(0, 180))
lobes.legend()
if comm.rank == 0:
    figure.savefig(args.output / "scattering.png")
    print(f"The trace differs from Mie's series by {error:.1e} of its peak")
    print(f"The cross-section differs from it by {section_error:.1e} at most")
    print(f"The patterns differ from it by {pattern_error:.1e} of their peak")
    print(f"Wrote scattering.png to {args.output}")
plt.close(figure)
# -
