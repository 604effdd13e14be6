# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A seismic shot in layered ground
#
# A blow on the surface sends shear waves into three layers of rock. The displacement $u$, normal
# to the plane of the section, obeys
#
# $$ \rho u_{tt} - \nabla \cdot (\rho c^2 \nabla u) = s(t) \, \delta(x). $$
#
# The surface is free of stress, which is the natural boundary condition. This demo shows how to
# record a long run while only one slab is in memory.
#
# Lengths are in km, times in s, and densities in g/cm³.

# +
import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import kv
from ufl import dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="A seismic shot in layered ground.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--frequency", type=float, default=10.0, help="of the shot, in Hz (default 10)")
parser.add_argument(
    "--checkpoint", action="store_true", help="save checkpoints in DIR, and resume from one there"
)
args = parser.parse_args()
if not 3 <= args.frequency < np.inf:
    parser.error("--frequency must be at least 3, or the pulse is longer than the top layer")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The ground
#
# The cells follow the interfaces. At degree 4, two or three to the main wavelength are enough.

# +
interfaces = np.array([0.4, 0.7])  # depths
speeds, densities = np.array([1.0, 1.8, 2.8]), np.array([2.0, 2.3, 2.6])

rows = 10 * int(np.ceil(args.frequency / 4))
corners = [[-1.5, -1.0], [1.5, 0.0]]
domain = mesh.create_rectangle(comm, corners, [3 * rows, rows], mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 4))

cellwise = fem.functionspace(domain, ("DG", 0))
c, rho = fem.Function(cellwise), fem.Function(cellwise)
c.interpolate(lambda x: speeds[np.searchsorted(interfaces, -x[1])])
rho.interpolate(lambda x: densities[np.searchsorted(interfaces, -x[1])])
# -

# The outer three cells on the buried sides are a perfectly matched layer. The loss is a convolution
# with the stiffness over Q, which keeps Q constant over the frequencies of the pulse.

# +
delay, Q, thickness = 1.5 / args.frequency, 60, 3 / rows
pulse = stw.ricker(args.frequency, delay)
loss = stw.power_law(0, band=(args.frequency / 5, 5 * args.frequency))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = stw.WaveProblem(
    mass=rho * inner(u, w) * dx,
    stiffness=rho * c**2 * inner(grad(u), grad(w)) * dx,
    convolutions=[stw.Convolution(rho * c**2 / Q * inner(grad(u), grad(w)) * dx, loss)],
    pml=stw.PML((-1.5 + thickness, -1 + thickness), (1.5 - thickness, 0)),
    load=stw.PointSource((0.0, 0.0), pulse),
)
end = 1.25 + delay
time = stw.TimeSpace.uniform(end, slabs=int(5 * args.frequency * end), degree=4)
# -

# ## The march
#
# `march` yields one slab after another. Our generator gives each to the geophones and to the
# writer, and then hands it on to the animation. Samples and frames may fall at any times, since a
# slab is a polynomial in $t$.

# +
offsets = np.linspace(-1.196, 1.196, 300)
times = np.linspace(0.0, end, int(40 * args.frequency * end))
frame_times = np.linspace(0.0, end, 41)
geophones, final = stw.Receivers(V, [(x, 0.0) for x in offsets], times), fem.Function(V)
checkpoint, traces_file, state = (
    args.output / "seismic.state",
    args.output / "seismic_traces.npy",
    None,
)
if args.checkpoint and comm.bcast(checkpoint.exists()):
    try:
        state = stw.load_state(checkpoint, V, [geophones])
    except ValueError as error:  # an older checkpoint has the traces in a file beside it
        is_older = "holds the observers []" in str(error)
        if not is_older or np.load(traces_file).shape != geophones.traces.shape:
            sys.exit(f"Is the checkpoint from a run with another --frequency? {error}")
        state = stw.load_state(checkpoint, V)
        geophones.traces[:] = np.load(traces_file)
    if comm.rank == 0:
        print(f"Resuming from t = {state.t:.3f} s")
elif comm.rank == 0:
    checkpoint.unlink(missing_ok=True)  # it would not fit this run's frames


def slabs():
    mode = "w" if state is None else "a"
    with stw.Writer(args.output / "seismic.bp", V, frame_times, mode=mode) as writer:
        for count, slab in enumerate(stw.march(problem, time, state=state), start=1):
            geophones.record(slab)
            writer.write(slab)
            if args.checkpoint and count % 10 == 0 and slab.end < end:
                stw.save_state(checkpoint, slab.state, [geophones])
            yield slab
    slab(end, out=final)


start, movie = (0.0, "seismic.gif") if state is None else (state.t, "seismic_resumed.gif")
stw.plot.animate(slabs(), args.output / movie, frame_times[frame_times >= start], limit=0.02)
traces = geophones.traces.real
# -

# ## Against theory
#
# Until the first echo returns, the top layer might as well be a half-space. There the wave at a
# distance $r$ has the Laplace transform
#
# $$ \hat u = \frac{\hat s}{\pi \rho \tilde c^2} K_0(\sigma r / \tilde c), \qquad
#    \tilde c^2 = c^2 \left(1 + H(\sigma) / Q\right). $$
#
# The echo at the shot is that wave after twice the layer's depth, doubled by the free surface and
# scaled by $(Z_1 - Z_2) / (Z_1 + Z_2)$, where $Z = \rho c$. This holds for short waves.


# +
def half_space(r):
    long, decay = times[1] * np.arange(8 * len(times)), 1 / end
    sigma = decay + 2j * np.pi * np.fft.rfftfreq(len(long), times[1])
    H = loss.gain * np.prod((sigma[:, None] - loss.zeros) / (sigma[:, None] - loss.poles), axis=1)
    speed = speeds[0] * np.sqrt(1 + H / Q)
    response = kv(0, sigma * r / speed) / (np.pi * densities[0] * speed**2)
    wave = np.fft.irfft(response * np.fft.rfft(pulse(long) * np.exp(-decay * long)))
    return wave[: len(times)] * np.exp(decay * times)


echo_time = 2 * interfaces[0] / speeds[0]
near, before = np.argmin(abs(offsets - 0.25)), times < echo_time
direct = half_space(offsets[near])
direct_error = abs(traces[:, near] - direct)[before].max() / abs(direct).max()

during = abs(times - echo_time - delay) < 0.5 / args.frequency
echo, mirrored = traces[during, len(offsets) // 2], 2 * half_space(2 * interfaces[0])[during]
reflection = echo @ mirrored / (mirrored @ mirrored)
Z = densities * speeds
if comm.rank == 0:
    print(f"Direct wave at {offsets[near]:.2f} km: off by {direct_error:.1e} of its peak")
    print(f"Reflection coefficient: {reflection:.4f}, theory {(Z[0] - Z[1]) / (Z[0] + Z[1]):.4f}")
# -

# ## Pictures
#
# In the seismogram the direct wave is a pair of straight lines and each echo a hyperbola. The
# colours are clipped to bring out the echoes.

# +
figure, (above, below) = plt.subplots(2, figsize=(8, 6), height_ratios=(3, 2), layout="constrained")
stw.plot.traces(times, traces, ax=above)
above.collections[0].set_clim(-0.02, 0.02)
above.set(title="Seismogram", xlabel="geophone, every 8 m along the surface", ylabel="t (s)")
stw.plot.snapshot(final, ax=below)
below.images[0].set_clim(-0.02, 0.02)
below.set_aspect("auto")
below.hlines(-interfaces, -1.5, 1.5, colors="black", linewidths=0.5)
below.set(title=f"Displacement at t = {end:.2f} s", xlabel="x (km)", ylabel="height (km)")
if comm.rank == 0:
    np.save(traces_file, traces)
    figure.savefig(args.output / "seismic.png")
    print(f"Wrote seismic.png, {movie}, seismic.bp and seismic_traces.npy to {args.output}")
plt.close(figure)
# -
