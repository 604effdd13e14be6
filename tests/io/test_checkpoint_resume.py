"""A run that is resumed from a checkpoint equals one that was never broken."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import curl, dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx.io.checkpoints.states import load_state, save_state

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD
TIME = stw.TimeSpace([0.1, 0.4, 0.5, 0.9, 1.3], degree=3)
POINTS = [[0.21, 0.13], [0.52, 0.77], [0.91, 0.4]]


def cavity(comm):
    """Damped Maxwell waves, with a load that depends on time."""
    domain = mesh.create_unit_square(comm, 4, 3)
    V = fem.functionspace(domain, ("N1curl", 2))
    u, w, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    return V, stw.WaveProblem(
        mass=inner(u, w) * dx,
        damping=inner(u, w) * dx,
        stiffness=inner(curl(u), curl(w)) * dx,
        load=inner(t * ufl.SpatialCoordinate(domain), w) * dx,
        t=t,
        bcs=[stw.Dirichlet(V)],
        v0=lambda x: np.sin(np.pi * x[1::-1]),
    )


def run_halfway(comm, path):
    for slab in stw.march(cavity(comm)[1], TIME):
        if slab.end == 0.5:
            save_state(path, slab.state)


def assert_resumes(comm, path):
    V, problem = cavity(comm)
    resumed = stw.solve(problem, TIME, state=load_state(path, V))
    assert resumed.time.vertices[0] == 0.5
    times = [0.5, 0.7, 1.3]
    unbroken = stw.solve(problem, TIME).sample(POINTS, times)
    assert np.abs(resumed.sample(POINTS, times) - unbroken).max() < 1e-11 * np.abs(unbroken).max()


def test_a_resumed_run_equals_an_unbroken_one(folder):
    run_halfway(WORLD, folder / "state")
    assert_resumes(WORLD, folder / "state")
    assert_resumes(MPI.COMM_SELF, folder / "state")


def test_an_adaptive_run_resumes_within_its_tolerance(folder):
    (V, problem), time = cavity(WORLD), stw.AdaptiveTime(end=3.0, degree=3, rtol=1e-5)
    unbroken = stw.solve(problem, time)
    slabs = list(unbroken)
    middle = slabs[len(slabs) // 2]
    save_state(folder / "state", middle.state)
    resumed = stw.solve(problem, time, state=load_state(folder / "state", V))
    found, wanted = (run.sample(POINTS, np.linspace(middle.end, 3)) for run in (resumed, unbroken))
    assert np.linalg.norm(found - wanted) < 1e-5 * np.linalg.norm(wanted)


@pytest.mark.serial
def test_from_one_rank_to_two_and_back(folder, mpiexec):
    run_halfway(WORLD, folder / "one")
    command = [*mpiexec(2), sys.executable, "-m", "mpi4py", __file__, folder]
    # Unlike the inherited environment, os.environ lacks what MPI_Init has set for this process.
    subprocess.run(command, env=os.environ, check=True, timeout=120)
    assert_resumes(WORLD, folder / "two")


if __name__ == "__main__":
    assert WORLD.size == 2
    assert_resumes(WORLD, Path(sys.argv[1], "one"))
    run_halfway(WORLD, Path(sys.argv[1], "two"))
