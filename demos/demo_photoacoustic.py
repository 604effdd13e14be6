# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A photoacoustic image by time reversal
#
# A flash of light heats some blood vessels, which gives them an initial pressure. A ring of
# receivers records the sound. Played back in reverse, the waves return to where they came from.
#
# This demo shows how to use recorded channels as sources. All is in SI units.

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

parser = argparse.ArgumentParser(description="A photoacoustic image by time reversal.")
parser.add_argument("--channels", type=int, default=256, help="receivers on the ring")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

speed, radius, mm = 1500.0, 9e-3, 1e-3
corners, kind = 13 * mm * np.array([(-1, -1), (1, 1)]), mesh.CellType.quadrilateral
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (26, 26), kind)
V = fem.functionspace(domain, ("Lagrange", 4))
p, w = ufl.TrialFunction(V), ufl.TestFunction(V)
mass, stiffness = inner(p / speed**2, w) * dx, inner(grad(p), grad(w)) * dx
layer = stw.PML((-10 * mm, -10 * mm), (10 * mm, 10 * mm), lowest_frequency=1e3)
time = stw.TimeSpace.uniform(end=16e-6, slabs=24, degree=6)
# -

# ## The recording


# +
def vessels(x: np.ndarray) -> np.ndarray:
    """A ring and two spots."""
    x, y = x[:2] / mm
    distances = np.hypot(x + 1, y - 1) - 3, np.hypot(x + 1, y - 1.5), np.hypot(x - 3.5, y + 3.5)
    return sum(np.exp(-((distance / 0.5) ** 2)) for distance in distances)


angles = 2 * np.pi * np.arange(args.channels) / args.channels
ring, times = radius * np.column_stack([np.cos(angles), np.sin(angles)]), np.linspace(0, 16e-6, 401)
flash = stw.solve(stw.WaveProblem(mass, stiffness, u0=vessels, pml=layer), time)
recording = flash.sample(ring, times)
# -

# ## The image
#
# Sources of the density $2\, p_t / c$ on a line send out the pressure $p$, to both sides. Only the
# part that runs inwards is left at the end.

# +
spacing = 2 * np.pi * radius / args.channels
playback = stw.sampled(times, 2 * spacing / speed * recording[::-1]).derivative()
back = stw.WaveProblem(mass, stiffness, load=stw.PointSource(ring, playback), pml=layer)
solution = stw.solve(back, time)

grid = 6 * mm * np.stack(np.meshgrid(*[np.linspace(-1, 1, 61)] * 2), axis=-1).reshape(-1, 2)
truth = vessels(grid.T)
error = np.linalg.norm(solution.sample(grid, times[-1:])[0] - truth) / np.linalg.norm(truth)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for ax, field in (axes[0], flash(0)), (axes[2], solution.state.u):
    stw.plot.snapshot(field, ax=ax).plot(*ring.T, "k.", markersize=1)
    ax.set(xlabel="x in m", ylabel="y in m", xticks=[-0.01, 0, 0.01], yticks=[-0.01, 0, 0.01])
stw.plot.traces(times * 1e6, recording, ax=axes[1]).set(ylabel="t in µs")
for ax, title in zip(axes, ("Initial pressure", "Recording", "Image"), strict=True):
    ax.set_title(title)
if domain.comm.rank == 0:
    figure.savefig(args.output / "photoacoustic.png", dpi=150)
    print(f"The image differs from the initial pressure by {error:.1%}, in the mean square.")
