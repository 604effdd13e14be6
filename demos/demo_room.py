# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The acoustics of a room
#
# A click sounds in one corner of a room and a microphone listens in another. The pressure obeys
#
# $$ p_{tt} / c^2 - \Delta p = s(t) \, \delta(x - x_s), \qquad
#    \partial_n p = -\beta \, p_t / c \quad \text{on a wall of admittance } \beta. $$
#
# This demo shows how to read a Gmsh mesh, give its walls their absorption or a measured impedance
# by name, and get the room's impulse response and spectrum. Units are SI. For a room of your own:
#
# ```sh
# python demo_room.py --mesh hall.msh --absorption seats=0.6 --absorption plaster=0.05 \
#     --impedance panels=panels.txt --source 2 3 1.5 --microphone 9 4 1.2
# ```

# +
import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.signal import find_peaks, freqs_zpk
from ufl import dx, grad, inner

import stwave_dolfinx as stw


def wall(text):
    name, _, share = text.rpartition("=")
    if not name or not 0 <= float(share) <= 1:
        raise argparse.ArgumentTypeError(f"expected NAME=SHARE with a share from 0 to 1: {text!r}")
    return name, float(share)


def measured_wall(text):
    name, _, path = text.partition("=")
    if not name or not Path(path).is_file():
        raise argparse.ArgumentTypeError(f"expected NAME=FILE with a file that exists: {text!r}")
    f, resistance, reactance = np.loadtxt(path, ndmin=2, unpack=True)
    return name, (f, resistance + 1j * reactance)


parser = argparse.ArgumentParser(description="The impulse response of a room, and its spectrum.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--mesh", type=Path, help="a 3D mesh in metres, in place of the built-in box")
parser.add_argument(
    "--absorption",
    type=wall,
    action="append",
    default=[],
    metavar="NAME=SHARE",
    help="the share of energy that a wall absorbs head-on; may be repeated. Other walls of --mesh "
    "are rigid. The box has floor=0.2, ceiling=0.1 and walls=0.05",
)
parser.add_argument(
    "--impedance",
    type=measured_wall,
    action="append",
    default=[],
    metavar="NAME=FILE",
    help="a table for a wall, in place of its absorption; may be repeated. The columns are the "
    "frequency, and the real and imaginary parts of the impedance in Pa s / m, for exp(+iωt)",
)
point = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
parser.add_argument("--source", **point, help="by default near a corner")
parser.add_argument("--microphone", **point, help="by default near the opposite corner")
parser.add_argument("--frequency", type=float, default=70.0, help="of the click (default 70 Hz)")
parser.add_argument("--end", type=float, default=1.0, help="how long to listen (default 1 s)")
args = parser.parse_args()
if not (args.end > 0 and 3 < args.frequency * args.end < np.inf):
    parser.error("--end and --frequency must be positive, and the click (3 periods) must fit")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
c, rho = 343.0, 1.204
# -

# ## The room
#
# Gmsh runs on one rank. The names of its physical groups come back from `read_mesh`.

# +
sides = np.array([5.0, 3.7, 2.6])


def build_box(path):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    box = gmsh.model.occ.addBox(0, 0, 0, *sides)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [box], name="air")
    faces = [tag for _, tag in gmsh.model.getEntities(2)]
    faces.sort(key=lambda tag: gmsh.model.occ.getCenterOfMass(2, tag)[2])
    for name, tags in {"floor": faces[:1], "walls": faces[1:5], "ceiling": faces[5:]}.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)
    for bound in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
        gmsh.option.setNumber(bound, c / args.frequency / 6)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


absorption, impedance = dict(args.absorption), dict(args.impedance)
mesh_file = args.mesh
if args.mesh is None:
    import gmsh

    absorption = {"floor": 0.2, "ceiling": 0.1, "walls": 0.05} | absorption
    mesh_file = args.output / "room_box.msh"
    if comm.rank == 0:
        build_box(mesh_file)
    comm.barrier()
room = stw.read_mesh(mesh_file, comm)

tags = [] if room.facet_tags is None else np.unique(room.facet_tags.values).tolist()
tags = set().union(*comm.allgather(tags))
walls = sorted(name for name, tag in room.names.items() if tags.issuperset(np.ravel(tag)))
if room.mesh.topology.dim != 3:
    parser.error(f"{mesh_file} is not a 3D mesh")
if unknown := sorted({*absorption, *impedance} - set(walls)):
    parser.error(f"{mesh_file} has no wall named {unknown[0]!r}; its names are {walls}")

corners = [0.4, 0.3, 0.3], [4.7, 3.3, 2.2]
if args.mesh is not None:  # the middles of the first and the last cell along the diagonal
    cells = np.arange(room.mesh.topology.index_map(3).size_local, dtype=np.int32)
    middles = sorted(mesh.compute_midpoints(room.mesh, 3, cells).tolist(), key=sum)
    ends = sorted(itertools.chain(*comm.allgather(middles[:1] + middles[-1:])), key=sum)
    corners = ends[0], ends[-1]
args.source, args.microphone = args.source or corners[0], args.microphone or corners[1]
# -

# ## The problem
#
# A wall that absorbs the share $\alpha$ of the energy reflects $R = \sqrt{1 - \alpha}$ of the
# amplitude, and has the admittance $\beta = (1 - R) / (1 + R)$. Each adds a term to the damping.
#
# A wall of the impedance $Z$ has $\beta = \rho c / Z$, which depends on frequency. It is a
# convolution with $H = \sigma / Z$ at $\sigma = 2 \pi i f$, which `passive_fit` makes of the table.

# +
V = fem.functionspace(room.mesh, ("Lagrange", 3))
p, w = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", room.mesh, subdomain_data=room.facet_tags)

reflection = {
    name: np.sqrt(1 - share) for name, share in absorption.items() if name not in impedance
}
admittance = {name: (1 - R) / (1 + R) for name, R in reflection.items()}
terms = [
    beta / c * inner(p, w) * ds(room.names[name]) for name, beta in admittance.items() if beta > 0
]
fits = {name: stw.passive_fit(f, 2j * np.pi * f / Z) for name, (f, Z) in impedance.items()}
click = stw.ricker(args.frequency, delay=1.5 / args.frequency)
problem = stw.WaveProblem(
    mass=inner(p, w) / c**2 * dx,
    stiffness=inner(grad(p), grad(w)) * dx,
    damping=sum(terms) if terms else None,
    convolutions=[
        stw.Convolution(rho * inner(p, w) * ds(room.names[name]), H) for name, H in fits.items()
    ],
    load=stw.PointSource(args.source, click),
)

periods = int(args.frequency * args.end)
times = np.linspace(0.0, args.end, 24 * periods + 1)
microphone = stw.Receivers(V, [args.microphone], times)
for slab in stw.march(problem, stw.TimeSpace.uniform(args.end, slabs=4 * periods, degree=4)):
    microphone.record(slab)
response = microphone.traces[:, 0].real
# -

# ## The spectrum
#
# `harmonic` gives the steady answer of the same problem to a tone of unit strength. It does not
# depend on how long the room rings.

# +
frequencies = args.frequency * np.linspace(0.2, 2, 400)  # the band that the click covers
tones = stw.harmonic(problem, frequencies, stw.PointSource(args.source, 1.0), rtol=1e-3)
spectrum = abs(tones.sample([args.microphone])[:, 0])
peaks = find_peaks(20 * np.log10(spectrum), prominence=3)[0][:3]
# -

# The modes of a box with rigid walls are products of cosines. Walls that absorb a little leave
# their shapes alone, and damp each by the admittance that it feels. Their sum is our check.


# +
def modal_spectrum():
    omega, total = 2 * np.pi * frequencies, 0.0
    beta = admittance | {
        name: rho * c * freqs_zpk(*H, omega)[1] / (1j * omega) for name, H in fits.items()
    }
    for orders in itertools.product(range(12), repeat=3):
        k = np.pi * np.array(orders) / sides
        weights = np.where(k > 0, 2.0, 1.0) / sides  # one over the integral of each cosine squared
        shapes = np.prod(weights * np.cos(k * args.source) * np.cos(k * args.microphone))
        felt = 2 * beta["walls"] * (weights[0] + weights[1])
        felt = felt + (beta["floor"] + beta["ceiling"]) * weights[2]
        total += shapes / (k @ k - (omega / c) ** 2 + 1j * omega / c * felt)
    return abs(total)


figure, (above, below) = plt.subplots(2, figsize=(8, 6), layout="constrained")
stw.plot.traces(times, response, ax=above)
above.lines[0].set_linewidth(0.7)
above.set(title="Impulse response", xlabel="t (s)", ylabel="pressure")
below.plot(frequencies, 20 * np.log10(spectrum), label="computed")
below.set(title="Spectrum", xlabel="frequency (Hz)", ylabel="level (dB)")
report = [f"Resonance at {frequencies[i]:.2f} Hz, height {spectrum[i]:.3f}" for i in peaks]

if args.mesh is None:
    theory = modal_spectrum()
    below.plot(frequencies, 20 * np.log10(theory), "k--", linewidth=0.8, label="sum of modes")
    below.legend()
    expected = find_peaks(20 * np.log10(theory), prominence=3)[0][:3]
    report += [f"   theory at {frequencies[i]:.2f} Hz, height {theory[i]:.3f}" for i in expected]

if comm.rank == 0:
    print(*report, sep="\n")
    if abs(response[-len(times) // 10 :]).max() > 0.03 * abs(response).max():
        print("The room still rings at the end of its impulse response. Raise --end.")
    figure.savefig(args.output / "room.png")
    np.savetxt(args.output / "room_response.txt", np.c_[times, response], header="t pressure")
    print(f"Wrote room.png and room_response.txt to {args.output}")
plt.close(figure)
# -
