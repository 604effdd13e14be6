# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Finding a hidden inclusion
#
# Four shots cross a square that hides a slow disc, and a ring of receivers records them. From those
# traces alone we recover the medium: `stw.gradient` gives the misfit and its exact gradient, and
# L-BFGS does the rest. The medium is the squared slowness $m = 1 / c^2$ in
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
from scipy.optimize import minimize
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="Full-waveform inversion for a hidden inclusion.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
parser.add_argument("--cells", type=int, default=20, help="per side (default 20)")
parser.add_argument("--iterations", type=int, default=20, help="of L-BFGS (default 20)")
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
sources = [(0.1, 0.1), (0.9, 0.1), (0.9, 0.9), (0.1, 0.9)]
end = 1.8
times = np.linspace(0, end, 91)


def true_medium(x):
    return 1 + 0.15 * (1 - np.tanh((np.hypot(x[0] - 0.58, x[1] - 0.44) - 0.15) / 0.03))


def survey(cells, degree):
    """A medium, and one problem per shot in it."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", degree))
    m = fem.Function(fem.functionspace(domain, ("DG", 0)))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = m * inner(u, w) * dx, inner(grad(u), grad(w)) * dx
    shots = [stw.PointSource(source, stw.ricker(2.5, 0.45)) for source in sources]
    return m, [stw.WaveProblem(*forms, damping=inner(u, w) * ds, load=shot) for shot in shots]


# -

# The data come from a finer discretisation in space and time, so the inversion cannot profit from
# repeating its errors. The shots share a medium, so one solver's factorisations serve them all.

# +
solver = stw.DirectSolver()
truth, problems = survey(2 * args.cells + 1, degree=4)
truth.interpolate(true_medium)
fine = stw.TimeSpace.uniform(end, 24, degree=6)
data = [stw.solve(problem, fine, solver=solver).sample(receivers, times) for problem in problems]
misfits = [stw.TraceMisfit(receivers, times, traces) for traces in data]
# -

# ## The inversion
#
# SciPy's optimiser is serial, so each rank runs the same one on a full copy of the few hundred
# cell values. The wave fields stay distributed.

# +
m, problems = survey(args.cells, degree=3)
time = stw.TimeSpace.uniform(end, 15, degree=4)
index_map = m.function_space.dofmap.index_map
owned = index_map.size_local
numbers = index_map.local_to_global(np.arange(m.x.array.size, dtype=np.int32))
history = []


def everywhere(function):
    return np.concatenate(comm.allgather(function.x.array[:owned].real))


def objective(values):
    m.x.array[:] = values[numbers]
    total, slope = 0.0, 0.0
    for problem, misfit in zip(problems, misfits, strict=True):
        value, (gradient,) = stw.gradient(problem, time, misfit, [m], solver=solver)
        total, slope = total + value, slope + everywhere(gradient)
    history.append(total)
    return total / history[0], slope / history[0]


start = np.ones(index_map.size_global)
result = minimize(
    objective,
    start,
    jac=True,
    method="L-BFGS-B",
    bounds=[(0.5, 2.0)] * len(start),
    options={"maxiter": args.iterations},
)
solver.close()

m.interpolate(true_medium)
wanted = everywhere(m)
model_error = np.linalg.norm(result.x - wanted) / np.linalg.norm(start - wanted)
# -

# ## The picture

# +
m.x.array[:] = result.x[numbers]
figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
for ax, medium, title in zip(axes, (truth, m), ("True", "Recovered"), strict=True):
    medium.x.array[:] -= 1
    medium.name = "m − 1"
    stw.plot.snapshot(medium, ax=ax).set_title(f"{title} medium")
    ax.images[0].set(cmap="RdBu_r", clim=(-0.35, 0.35))
    ax.plot(*receivers.T, "kv", markersize=4, label="receivers")
    ax.plot(*np.transpose(sources), "*", color="C2", markersize=11, label="shots")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)

if comm.rank == 0:
    print(f"The misfit fell to {result.fun:.1e} of its first value in {result.nit} iterations")
    print(f"The medium's error fell to {model_error:.0%} of its first value")
    figure.savefig(args.output / "inversion.png")
    print(f"Wrote inversion.png to {args.output}")
plt.close(figure)
# -
