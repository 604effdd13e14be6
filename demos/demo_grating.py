# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The transmission of a grating
#
# A plane wave falls on a row of metal bars, with its electric field along them. Such a grating
# reflects long waves, and lets short ones pass. The period and the speed of light are 1.
#
# This demo shows how to get the reflected and the transmitted wave from one pulse, and when to stop
# the run.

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

parser = argparse.ArgumentParser(description="The transmission spectrum of a metal grating.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## One period
#
# The wave comes from below. Under $y = -1$ we see only the reflected one.

# +
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(-0.5, -2.5), (0.5, 2.5)], (10, 50), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 3))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
bar = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:2]) < 0.101).all(axis=0))


def above(y):
    return mesh.locate_entities(domain, 2, lambda x: x[1] > y - 0.01)


pulse = stw.ricker(0.35, delay=5.5)
problem = stw.WaveProblem(
    mass=inner(u, w) * dx,
    stiffness=inner(grad(u), grad(w)) * dx,
    load=stw.Incident(V, lambda x, t: pulse(t - x[1]), above(-1)),
    bcs=[stw.Periodic(V, shift=(1, 0)), stw.Dirichlet(V, dofs=bar)],
    pml=stw.PML((-0.5, -2), (0.5, 2), reflection=1e-5, lowest_frequency=0.01),
)
# -

# ## The spectrum
#
# A field that still rings at the end would spoil it. So we march until the energy has decayed.

# +
frequencies = np.linspace(0.15, 0.85, 36)
spectrum, most = stw.Spectrum(V, frequencies), 0.0
for slab in stw.march(problem, stw.TimeSpace.uniform(end=200.0, slabs=250, degree=6)):
    spectrum.record(slab)
    most = max(most, energy := slab.energy())
    if energy < 2e-6 * most:
        break
# -

# ## The waves
#
# Below the frequency 1, only the order that is constant across a period travels on. `amplitude`
# finds its factor where some cells end.


# +
def upward(x, f):
    return np.exp(-2j * np.pi * f * x[1])


def downward(x, f):
    return np.exp(2j * np.pi * f * x[1])


incident = spectrum.amplitude(above(-0.5), upward)
reflected = abs(spectrum.amplitude(above(-0.5), downward) / incident) ** 2
transmitted = abs(spectrum.amplitude(above(0.5), upward) / incident) ** 2
error = abs(reflected + transmitted - 1).max()

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.plot(frequencies, transmitted, label="transmitted")
ax.plot(frequencies, reflected, label="reflected")
ax.plot(frequencies, reflected + transmitted, "k:", label="their sum")
ax.set(
    xlabel="period / wavelength", ylabel="fraction of the power", title="A grating of metal bars"
)
ax.legend()
if domain.comm.rank == 0:
    figure.savefig(args.output / "grating.png", dpi=150)
    print(f"The run ended at t = {slab.end:g}. The powers sum to 1 within {error:.1e}.")
