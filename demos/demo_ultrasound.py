# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Focused ultrasound in tissue
#
# A strong sound wave steepens as it travels, so its harmonics grow. The pressure obeys Westervelt's
# equation,
#
# $$ \left(\frac{p_t}{\rho c^2} - \frac{2 \beta \, p \, p_t}{\rho^2 c^4}\right)_t
#    - \nabla \cdot \frac{\nabla p}{\rho} + \text{absorption} = 0. $$
#
# This demo shows a nonlinear momentum. All values are in SI units.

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

parser = argparse.ArgumentParser(description="A focused ultrasound beam, and its harmonics.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--focus", type=float, default=0.012, help="its depth, in m (default 0.012)")
args = parser.parse_args()
if not 0.004 <= args.focus <= 0.1:
    parser.error("--focus must lie between 0.004 and 0.1")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The transducer
#
# It lies at $x = 0$. Its edges start earlier than its middle, so that all sound reaches the focus
# at the same time. The beam is symmetric, and we compute the half with $y > 0$.

# +
c, rho, beta = 1540.0, 1050.0, 4.5
frequency, amplitude, radius = 1e6, 2e6, args.focus / 2
cell = np.array([0.3e-3, 0.8e-3])
inside = np.ceil([1.5 * args.focus, 1.7 * radius] / cell).astype(int)
box, corner = inside * cell, (inside + 3) * cell
domain = mesh.create_rectangle(comm, [(0, 0), corner], inside + 3, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 4))
left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < cell[0] / 2)
lead = (np.hypot(corner[1], args.focus) - args.focus) / c


def transducer(x, t):
    periods = frequency * (t - lead + (np.hypot(x[1], args.focus) - args.focus) / c)
    ramp = np.sin(np.pi / 2 * np.clip(periods / 3, 0, 1)) ** 2
    return amplitude * np.exp(-((x[1] / radius) ** 4)) * ramp * np.sin(2 * np.pi * periods)


# -

# ## The problem
#
# The Functions `p` and `p_t` stand for the solution and its rate in the nonlinear form. The tissue
# absorbs 0.5 dB/cm at 1 MHz, and that grows as $f^{1.1}$. For a pressure that loss belongs on
# the mass, as the term $-\sigma^2 H(\sigma)$.

# +
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
p, p_t = fem.Function(V), fem.Function(V)
mass = inner(u, w) / (rho * c**2) * dx
attenuation = 0.5 * 100 / 8.686  # in Np/m
loss = c * attenuation / (np.pi * frequency)
H = stw.power_law(0.1, band=(frequency / 2, 6 * frequency), reference=frequency)
problem = stw.WaveProblem(
    mass=mass,
    stiffness=inner(grad(u), grad(w)) / rho * dx,
    nonlinear=stw.Nonlinear(
        p, p_t, momentum=-2 * beta / (rho**2 * c**4) * p * p_t * w * dx, rtol=1e-6
    ),
    convolutions=[stw.Convolution(loss * mass, ([0, 0, *H.zeros], H.poles, -H.gain))],
    pml=stw.PML((0, 0), box),
    bcs=[stw.Dirichlet(V, transducer, left)],
)
periods = int(frequency * (lead + box[0] / c)) + 7
solution = stw.solve(problem, stw.TimeSpace.uniform(periods / frequency, 2 * periods, degree=8))

depths, phases = np.linspace(0, box[0], 241), np.arange(64) / 64
at_focus = solution.sample([(args.focus, 0)], (periods - 1 + phases) / frequency)
last_period = np.array([periods - 1, periods]) / frequency
tones = stw.Spectrum(V, frequency * np.arange(1, 4), window=last_period)
for slab in solution:
    tones.record(slab)
harmonics = 2 * frequency * abs(tones.sample([(x, 0) for x in depths]))
# -

# ## Against the angular spectrum method
#
# That method ignores waves that run backwards. It takes one period of the transducer's pressure,
# and steps its Fourier transform in $t$ and $y$ along $x$.

# +
y = np.fft.fftfreq(512, 1 / (12 * radius))
spectrum = np.fft.rfft2(transducer([0, y[:, None]], (periods + phases[::2]) / frequency))
omega = 2 * np.pi * frequency * np.arange(1, spectrum.shape[1])
k = omega / c * np.sqrt(1 - loss * H.freqresp(omega)[1])
k_x = -1j * np.sqrt((2 * np.pi * np.fft.fftfreq(512, y[1]))[:, None] ** 2 - k**2)
half_step = np.pad(np.exp(-0.5j * k_x * depths[1]), ((0, 0), (1, 0)))
growth = np.pad(0.5j * depths[1] * beta * k / (rho * c**2), (1, 0))
expected = []
for _ in depths:
    expected.append(abs(spectrum.mean(axis=0)[1:4]) / 16)
    spectrum = spectrum * half_step
    spectrum = (spectrum + growth * np.fft.rfft2(np.fft.irfft2(spectrum) ** 2)) * half_step
expected = np.transpose(expected)
errors = abs(harmonics - expected).max(axis=1) / expected.max(axis=1)

figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 6), layout="constrained")
stw.plot.snapshot(solution(periods / frequency, out=fem.Function(V, name="p")), ax=axes["a"])
axes["a"].set(
    title="Pressure (Pa)", xlabel="x (m)", ylabel="y (m)", xlim=(0, box[0]), ylim=(0, box[1])
)
axes["a"].set_aspect("auto")
axes["b"].plot(1e3 * depths, 1e-6 * harmonics.T, label=["1 MHz", "2 MHz", "3 MHz"])
axes["b"].plot(1e3 * depths[::10], 1e-6 * expected.T[::10], "k.", markersize=3)
axes["b"].set(
    title="On the axis; dots: angular spectrum", xlabel="x (mm)", ylabel="amplitude (MPa)"
)
axes["b"].legend()
axes["c"].plot(1e6 * phases / frequency, 1e-6 * at_focus)
axes["c"].set(title="One period at the focus", xlabel="t (µs)", ylabel="pressure (MPa)")
axes["c"].grid(alpha=0.3)
if comm.rank == 0:
    figure.savefig(args.output / "ultrasound.png")
    for n, (peak, error) in enumerate(zip(harmonics.max(axis=1), errors, strict=True), start=1):
        print(f"Harmonic {n}: up to {peak / 1e6:.2f} MPa, {error:.1%} from the angular spectrum")
    print(f"Wrote ultrasound.png to {args.output}")
plt.close(figure)
# -
