# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A Maxwell cavity
#
# A short pulse of current rings a box with perfectly conducting walls. With $c = 1$, the electric
# field obeys
#
# $$ E_{tt} + \nabla \times \nabla \times E = -J_t, \qquad n \times E = 0 \text{ on the walls}. $$
#
# This demo shows that Nédélec elements need nothing special, neither to solve nor to write or
# draw, and how to drive a problem with a `Source`.

# +
import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.signal import find_peaks
from ufl import curl, dx, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="The resonances of a conducting box.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--cells", type=int, default=6, help="along each side (default 6)")
args = parser.parse_args()
if args.cells < 2:
    parser.error("--cells must be at least 2")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The problem
#
# The degrees of freedom of a Nédélec space on the boundary are tangential, so `Dirichlet(V)` is the
# conducting wall. The antenna is a blob of current, off centre and askew to reach the low modes.

# +
sides = np.array([1.0, 0.8, 0.6])
domain = mesh.create_box(comm, [np.zeros(3), sides], [args.cells] * 3, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("N1curl", 2))

E, w = ufl.TrialFunction(V), ufl.TestFunction(V)
r = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.35, 0.3, 0.25])
antenna = ufl.exp(-ufl.dot(r, r) / 0.2**2) * ufl.as_vector([1.0, 1.0, 1.0])
problem = stw.WaveProblem(
    mass=inner(E, w) * dx,
    stiffness=inner(curl(E), curl(w)) * dx,
    load=stw.Source(inner(antenna, w) * dx(degree=6), stw.ricker(frequency=0.7, delay=2.5)),
    bcs=[stw.Dirichlet(V)],
)
end = 80.0
solution = stw.solve(problem, stw.TimeSpace.uniform(end, slabs=160, degree=4))
# -

# ## Resonances
#
# A box resonates at $\frac12 \sqrt{(l/a)^2 + (m/b)^2 + (n/d)^2}$, for whole numbers of which at
# most one is zero. We look for the lowest peaks in the spectrum at a probe. A spurious mode, such
# as Lagrange elements would give, would show among them.

# +
times = np.linspace(5.0, end, 1501)  # the pulse is over by then
probe = solution.sample([(0.69, 0.53, 0.37)], times)[:, 0].real
padded = 64 * len(times)
frequencies = np.fft.rfftfreq(padded, times[1] - times[0])
transform = np.fft.rfft(probe * np.blackman(len(times))[:, None], padded, axis=0)
spectrum = np.linalg.norm(transform, axis=1)
spectrum /= spectrum.max()
computed = frequencies[find_peaks(spectrum, height=0.01)[0][:3]]

orders = [n for n in itertools.product(range(4), repeat=3) if n.count(0) <= 1]
theory = np.sort(np.linalg.norm(orders / sides, axis=1)) / 2

energy = solution.energy()[solution.time.vertices >= times[0]]
drift = np.ptp(energy) / energy[0]
if comm.rank == 0:
    for ours, exact in zip(computed, theory, strict=False):
        print(f"Resonance at {ours:.4f}, theory {exact:.4f}")
    print(f"After the pulse, the energy varies by {drift:.1e} of itself")
# -

# ## Output
#
# ParaView knows no Nédélec elements, so the writer interpolates to discontinuous Lagrange ones.

# +
with stw.Writer(args.output / "maxwell.bp", V, np.linspace(0.0, 8.0, 41), name="E") as writer:
    for slab in solution:
        writer.write(slab)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
field = solution(end)
field.name = "E"
stw.plot.snapshot(field, ax=left, component=2, plane=("z", 0.27))
left.set_title(f"$E_z$ in the plane z = 0.27, at t = {end:g}")
right.semilogy(frequencies, spectrum, label="computed")
right.vlines(theory, 1e-4, 2, colors="black", linestyles="dotted", linewidths=1, label="theory")
right.set(title="Spectrum at the probe", xlabel="frequency", xlim=(0.4, 1.5), ylim=(1e-4, 2))
right.legend(loc="upper left")
if comm.rank == 0:
    figure.savefig(args.output / "maxwell.png")
    print(f"Wrote maxwell.png and maxwell.bp to {args.output}")
plt.close(figure)
# -
