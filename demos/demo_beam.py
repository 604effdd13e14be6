# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A vibrating elastic beam
#
# A beam is clamped at one end and suddenly loaded across its length. It swings about its static
# deflection for ever, since neither the physics nor the method has any damping:
#
# $$ \rho u_{tt} - \nabla \cdot \sigma(u) = f. $$
#
# This demo shows a vector-valued problem, a Dirichlet condition on part of the boundary, the
# energy and a stress. The beam's size and material are those of the modal analysis in
# J. Bleyer's *Numerical Tours of Computational Mechanics with FEniCSx*.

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

parser = argparse.ArgumentParser(description="A vibrating elastic beam and its energy.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--cells", type=int, default=40, help="along the beam (default 40)")
args = parser.parse_args()
if args.cells < 1:
    parser.error("--cells must be positive")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The problem
#
# The load pulls in $y$ and in $z$. The beam is twice as thick in $z$, so it swings twice as fast
# that way.

# +
length, width, height = 8.0, 0.1, 0.2
E, nu, rho = 210e3, 0.3, 7.8e-3
mu, lmbda = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))

corners = [[0.0, 0.0, 0.0], [length, width, height]]
domain = mesh.create_box(comm, corners, [args.cells, 1, 2], mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
clamped = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0.0))


def sigma(u):
    return lmbda * ufl.div(u) * ufl.Identity(3) + 2 * mu * ufl.sym(grad(u))


u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
f = ufl.as_vector([0.0, 0.01, 0.02])
problem = stw.WaveProblem(
    mass=rho * inner(u, w) * dx,
    stiffness=inner(sigma(u), ufl.sym(grad(w))) * dx,
    load=inner(f, w) * dx,
    bcs=[stw.Dirichlet(V, facets=clamped)],
)
# -

# Sound crosses the beam's width in 17 µs, and an explicit scheme would have to follow it. Our slabs
# of 0.05 s need only follow the bending.

solution = stw.solve(problem, stw.TimeSpace.uniform(end=4.0, slabs=80, degree=4))

# ## Frequencies
#
# The tip passes its mean position upwards once per period. Euler–Bernoulli theory gives
# $\omega = 1.8751^2 \sqrt{E I / (\rho A L^4)}$, where $I / A$ is the thickness squared over 12.

# +
times = np.linspace(0.0, 4.0, 2001)
tip = solution.sample([(length, width / 2, height / 2)], times)[:, 0, 1:].real


def angular_frequency(signal):
    upwards = times[1:][np.diff(np.sign(signal - signal.mean())) > 0]
    return 2 * np.pi / np.polyfit(np.arange(len(upwards)), upwards, 1)[0]


computed = np.array([angular_frequency(signal) for signal in tip.T])
theory = 1.875104**2 * np.array([width, height]) * np.sqrt(E / (12 * rho)) / length**2
# -

# ## Energy
#
# The kinetic and elastic energy together equal the work $\int f \cdot u$ that the load has done.
# At the ends of the slabs the method keeps this balance up to rounding, which a slender beam's
# ill-conditioned stiffness magnifies.

# +
work = stw.Integrals(V, lambda u, v: inner(u, f) * dx, solution.time.vertices)
for slab in solution:
    work.record(slab)
energy = solution.energy()
imbalance = abs(energy - work.traces.real).max() / energy.max()
# -

# ## Stress
#
# An `expression` turns the displacement into what is written or recorded. We write the von Mises
# stress, and record the axial one, whose mean over the swing is static. At a distance $l$ from the
# tip, beam theory gives $3 f l^2 / d$ in the outer fibre, for each of the thicknesses $d$.


# +
def von_mises(u):
    deviator = ufl.dev(sigma(u))
    return ufl.sqrt(1.5 * inner(deviator, deviator))


middle = length * (args.cells // 2 + 0.5) / args.cells  # of a cell, where the stress is best
gauge = stw.Receivers(V, [(middle, 0, 0)], times, expression=lambda u: sigma(u)[0, 0])
with (
    stw.Writer(args.output / "beam.bp", V, times[::25], name="displacement") as writer,
    stw.Writer(
        args.output / "beam_stress.bp", V, times[::25], name="von_mises", expression=von_mises
    ) as stress_writer,
):
    for slab in solution:
        writer.write(slab)
        stress_writer.write(slab)
        gauge.record(slab)
mean_stress = np.average(gauge.traces[:, 0].real, weights=np.hanning(len(times)))
static_stress = 3 * (length - middle) ** 2 * (0.01 / width + 0.02 / height)

if comm.rank == 0:
    for axis, ours, exact in zip("yz", computed, theory, strict=True):
        print(f"Bending in {axis}: {ours:.3f} rad/s, beam theory {exact:.3f}")
    print(f"Energy and work differ by {imbalance:.1e} of the largest energy")
    print(f"Mean axial stress near the middle: {mean_stress:.3f}, theory {static_stress:.3f}")

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
    stw.plot.traces(times, tip, ax=above)
    above.legend(above.lines, ["in y", "in z"], loc="upper left", bbox_to_anchor=(1, 1))
    above.set(title="Deflection of the tip", xlabel="")
    below.plot(solution.time.vertices, energy, label="kinetic + elastic")
    below.plot(solution.time.vertices, work.traces.real, "k.", label="work of the load")
    below.legend(loc="upper left", bbox_to_anchor=(1, 1))
    below.set(title="Energy at the ends of the slabs", xlabel="t (s)")
    figure.savefig(args.output / "beam.png")
    plt.close(figure)
    print(f"Wrote beam.png, beam.bp and beam_stress.bp to {args.output}")
# -
