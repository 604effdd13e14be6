# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # An earthquake under a free surface
#
# A fault slips, and sends P and S waves through the rock and a Rayleigh wave along its surface.
# Seen from far away, the fault is a moment tensor $M$ at one point $x_0$:
#
# $$ \rho u_{tt} - \nabla \cdot \sigma(u) = -s(t) \, \nabla \cdot (M \, \delta(x - x_0)). $$
#
# This demo shows such a source, and receivers that tell the waves apart. Lengths are in km, times
# in s, and densities in g/cm³.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.signal import hilbert
from ufl import dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="An earthquake, with its P, S and Rayleigh waves.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The problem
#
# The top is free of stress. On the other sides, three cells are a perfectly matched layer.

# +
rho, c_p, c_s = 2.7, 6.0, 3.5
mu, lmbda = rho * c_s**2, rho * (c_p**2 - 2 * c_s**2)
domain = mesh.create_rectangle(comm, [(-8, -23), (33, 0)], (41, 23), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 4, (2,)))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = lmbda * ufl.div(u) * ufl.Identity(2) + 2 * mu * ufl.sym(grad(u))

hypocentre, delay, end = np.array([0.0, -0.6]), 1.3, 11.5
slip = stw.PointSource(hypocentre, stw.ricker(1.0, delay), moment=[[0.8, 0.6], [0.6, -0.8]])
problem = stw.WaveProblem(
    mass=rho * inner(u, w) * dx,
    stiffness=inner(stress, grad(w)) * dx,
    load=slip,
    pml=stw.PML((-5, -20), (30, 0)),
)
# -

# ## Receivers
#
# The divergence of $u$ holds only P waves, and its curl only S waves. We record them on a line that
# runs down from the source, and the vertical velocity on the surface.

# +
times, distances = np.linspace(0, end, 2301), np.linspace(10, 20, 11)
offsets = np.linspace(1, 30, 146)
line = hypocentre + np.outer(distances, [0.34, -0.94]) / np.hypot(0.34, 0.94)
buried = stw.Receivers(
    V, line, times, expression=lambda u: ufl.as_vector([ufl.div(u), ufl.curl(u)])
)
surface = stw.Receivers(V, [(x, 0) for x in offsets], times, quantity="velocity")

shown, velocity = 4.2, fem.Function(V, name="v")
for slab in stw.march(problem, stw.TimeSpace.uniform(end, slabs=30, degree=6)):
    buried.record(slab)
    surface.record(slab)
    if slab.start <= shown <= slab.end:
        slab.velocity(shown, out=velocity)
vertical = surface.traces[:, :, 1].real
# -

# ## The three speeds
#
# A wave arrives when the envelope of its trace is largest. In theory, the Rayleigh wave's speed $c$
# solves $(2 - c^2/c_s^2)^4 = 16 \, (1 - c^2/c_p^2)(1 - c^2/c_s^2)$.


# +
def speed(traces, distances):
    arrivals = times[abs(hilbert(traces.real, axis=0)).argmax(axis=0)]
    return np.polyfit(arrivals, distances, 1)[0]


def rayleigh(c):
    return (2 - (c / c_s) ** 2) ** 4 - 16 * (1 - (c / c_p) ** 2) * (1 - (c / c_s) ** 2)


far = (offsets > 15) & (offsets < 28)
theory = {"P": c_p, "S": c_s, "Rayleigh": brentq(rayleigh, c_s / 2, c_s)}
computed = {
    "P": speed(buried.traces[:, :, 0], distances),
    "S": speed(buried.traces[:, :, 1], distances),
    "Rayleigh": speed(vertical[:, far], offsets[far]),
}

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=(3, 2), layout="constrained"
)
stw.plot.snapshot(velocity, ax=left, component=1)
limit = abs(vertical[:, far]).max() / 2
left.images[0].set_clim(-limit, limit)
for name in "PS":
    reach = theory[name] * (shown - delay)
    left.add_patch(plt.Circle(hypocentre, reach, fill=False, linewidth=0.6, linestyle="--"))
    left.annotate(name, hypocentre + (reach + 1) * np.array([0.5, -0.87]))
left.annotate(
    "Rayleigh", (theory["Rayleigh"] * (shown - delay), 0), (11, -4), arrowprops={"arrowstyle": "->"}
)
left.set(title=f"Vertical velocity at t = {shown} s", xlabel="x (km)", ylabel="height (km)")
left.set(xlim=(-5, 30), ylim=(-20, 0))
right.pcolormesh(offsets, times, vertical, cmap="RdBu_r", vmin=-limit, vmax=limit)
for (name, c), style in zip(theory.items(), (":", "--", "-"), strict=True):
    right.plot(offsets, delay + offsets / c, "k" + style, linewidth=0.7, label=name)
right.set(title="The same on the surface", xlabel="x (km)", ylabel="t (s)", ylim=(end, 0))
right.legend(loc="lower left")
if comm.rank == 0:
    figure.savefig(args.output / "earthquake.png")
    for name in theory:
        print(f"{name} wave: {computed[name]:.3f} km/s, theory {theory[name]:.3f}")
    print(f"Wrote earthquake.png to {args.output}")
plt.close(figure)
# -
