# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Finding a hidden inclusion
#
# Eight shots cross a square that hides a slow disc, and a ring of receivers records them. From
# those traces alone we recover the medium and the wavelet. A `Survey` gives the traces and their
# exact derivatives, and L-BFGS does the rest. The medium is the squared slowness $m = 1 / c^2$ in
#
# $$ m u_{tt} - \Delta u = f, $$
#
# with absorbing sides.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.fft import dct
from scipy.optimize import minimize
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="Full-waveform inversion for a hidden inclusion.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--cells", type=int, default=20, help="per side (default 20)")
parser.add_argument("--iterations", type=int, default=12, help="for each band (default 12)")
args = parser.parse_args()
if args.cells < 2 or args.iterations < 1:
    parser.error("--cells must be at least 2, and --iterations positive")
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## The survey

# +
angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
receivers = 0.5 + 0.42 * np.column_stack([np.cos(angles), np.sin(angles)])
sources = 0.5 + 0.45 * np.column_stack([np.cos(angles[2::4] + 0.1), np.sin(angles[2::4] + 0.1)])
end = 2.0
times, knots = np.linspace(0, end, 101), np.linspace(0, 1, 21)
solver = stw.DirectSolver()


def true_medium(x):
    return 1 + 0.15 * (1 - np.tanh((np.hypot(x[0] - 0.58, x[1] - 0.44) - 0.15) / 0.03))


def true_wavelet(t):
    return np.sin(5 * np.pi * (t - 0.5)) * np.exp(-(((t - 0.5) / 0.16) ** 2))


def discretised(cells, degree, time):
    """A medium, and a function from a wavelet to the survey in it."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", degree))
    m = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = m * inner(u, w) * dx, inner(grad(u), grad(w)) * dx
    problem = stw.WaveProblem(*forms, damping=inner(u, w) * ds)
    ring = stw.Receivers(V, receivers, times)

    def survey(wavelet):
        shots = [stw.PointSource(source, wavelet) for source in sources]
        return stw.Survey(problem, time, shots, ring, solver=solver, progress=False)

    return m, survey


# -

# The data come from a finer discretisation in space and time, so the inversion cannot profit from
# repeating its errors.

# +
truth, fine_survey = discretised(2 * args.cells + 1, 4, stw.TimeSpace.uniform(end, 24, degree=6))
truth.interpolate(true_medium)
data = np.real(fine_survey(true_wavelet).forward())
# -

# ## The misfit
#
# Low frequencies come first, since they lead to no wrong minimum. The filter $F$ is a matrix that
# acts on each trace. The misfit is $\frac12 |F r|^2$ for the residual $r$, so its derivative by the
# traces is $F^T F r$. `vjp` takes that to the medium and to the wavelet's samples.
#
# SciPy's optimiser is serial, so each rank runs the same one on a full copy of the few hundred
# unknowns. The wave fields stay distributed.

# +
m, survey_with = discretised(args.cells, 3, stw.TimeSpace.uniform(end, 16, degree=4))
index_map = m.function_space.dofmap.index_map
numbers = index_map.local_to_global(np.arange(m.x.array.size, dtype=np.int32))
cells = index_map.size_global
unit = 0.25  # of the wavelet's unknowns, so that they act about as strongly as those of the medium


def everywhere(function):
    return np.concatenate(comm.allgather(function.x.array[: index_map.size_local].real))


def low_pass(highest):
    frequencies = np.arange(len(times)) / (2 * end)
    F = np.exp(-((frequencies[:, None] / highest) ** 4)) * dct(
        np.eye(len(times)), axis=0, norm="ortho"
    )
    return F / np.linalg.norm(F @ data)


def objective(unknowns, F):
    m.x.array[:] = unknowns[numbers]
    wavelet = stw.sampled(knots, unit * unknowns[cells:])
    survey = survey_with(wavelet)
    filtered = F @ (np.real(survey.forward(keep=True)) - data)
    by_medium, by_wavelet = survey.vjp(F.T @ filtered, [m, wavelet])
    return np.sum(filtered**2) / 2, np.append(everywhere(by_medium), unit * by_wavelet.real)


first_wavelet = 0.5 * stw.ricker(2.0, 0.55)(knots)
unknowns = np.append(np.ones(cells), first_wavelet / unit)
bounds = [(0.5, 2.0)] * cells + [(None, None)] * len(knots)
for highest in (1.5, 3.0, 6.0):
    options = {"maxiter": args.iterations, "ftol": 0, "gtol": 0}
    result = minimize(
        objective,
        unknowns,
        args=(low_pass(highest),),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options=options,
    )
    unknowns = result.x
    if comm.rank == 0:
        print(
            f"Up to the frequency {highest}, {(2 * result.fun) ** 0.5:.1%} of the data are missed"
        )
solver.close()

m.interpolate(true_medium)
wanted, found_wavelet = everywhere(m), unit * unknowns[cells:]
model_error = np.linalg.norm(unknowns[:cells] - wanted) / np.linalg.norm(1 - wanted)
wavelet_error = abs(found_wavelet - true_wavelet(knots)).max() / abs(true_wavelet(knots)).max()
# -

# ## The picture

# +
m.x.array[:] = unknowns[numbers]
figure, axes = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
for ax, medium, title in zip(axes, (truth, m), ("True", "Recovered"), strict=False):
    medium.x.array[:] -= 1
    medium.name = "m − 1"
    stw.plot.snapshot(medium, ax=ax).set_title(f"{title} medium")
    ax.images[0].set(cmap="RdBu_r", clim=(-0.35, 0.35))
    ax.plot(*receivers.T, "kv", markersize=4, label="receivers")
    ax.plot(*sources.T, "*", color="C2", markersize=11, label="shots")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
t = np.linspace(0, 1, 200)
axes[2].plot(t, true_wavelet(t), "k", label="true")
axes[2].plot(t, stw.sampled(knots, first_wavelet)(t), ":", color="gray", label="first guess")
axes[2].plot(knots, found_wavelet, "o", color="C3", label="recovered")
axes[2].set(title="Wavelet", xlabel="t")
axes[2].legend(loc="lower right")

if comm.rank == 0:
    print(f"The medium's error fell to {model_error:.0%} of its first value")
    print(f"The wavelet is off by {wavelet_error:.1%}")
    figure.savefig(args.output / "inversion.png")
    print(f"Wrote inversion.png to {args.output}")
plt.close(figure)
# -
