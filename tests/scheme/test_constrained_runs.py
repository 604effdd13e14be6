"""Runs with periodic and tied boundaries, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, mesh
from problems import (
    WORLD,
    complex_only,
    gap,
    line,
    probe,
    rate,
    square,
    symbols,
    unit_mesh,
    wave,
)
from ufl import curl, ds, dx, inner

import stwave_dolfinx as stw

ranks = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 8, 4)


def torus(s):
    return [stw.Periodic(s.V, shift) for shift in np.eye(s.mesh.geometry.dim)]


def side(s, axis, value):
    return mesh.locate_entities_boundary(
        s.mesh, s.mesh.topology.dim - 1, lambda x: np.isclose(x[axis], value)
    )


def travelling(s, exact, bcs, time, solver=None):
    problem = wave(s, bcs=bcs, u0=exact, v0=stw.time_derivative(exact, s.t))
    solution = stw.solve(problem, time, solver=solver)
    assert np.ptp(energy := solution.energy()) < 1e-9 * energy[0]
    return solution.errors(exact).l2


def oblique(s):
    return ufl.sin(2 * np.pi * (s.x[0] + s.x[1] - 2**0.5 * s.t))


@ranks
def test_the_order_in_space_and_a_constant_energy():
    spaces = square(8), square(16)
    errors = [travelling(s, oblique(s), torus(s), stw.TimeSpace.uniform(0.5, 4, 6)) for s in spaces]
    assert rate(errors) == pytest.approx(3, abs=0.35)


def test_the_order_in_time():
    s = line(200)
    exact = ufl.sin(2 * np.pi * (s.x[0] - s.t))
    errors = [travelling(s, exact, torus(s), stw.TimeSpace.uniform(1, n, 2)) for n in (16, 32)]
    assert rate(errors) == pytest.approx(3, abs=0.2)


@ranks
def test_a_bloch_wave_by_a_rotation():
    s, k = symbols(unit_mesh("interval", 16), ("Lagrange", 3, (2,))), 2.0
    exact = ufl.as_vector([f(k * (s.x[0] - s.t)) for f in (ufl.cos, ufl.sin)])
    phase = [[np.cos(k), -np.sin(k)], [np.sin(k), np.cos(k)]]
    assert travelling(s, exact, [stw.Periodic(s.V, 1, phase=phase)], TIME) < 1e-6


@ranks
@complex_only
@pytest.mark.parametrize("solver", [stw.DirectSolver, stw.IterativeSolver, stw.KroneckerSolver])
def test_a_bloch_wave_by_a_complex_phase(solver):
    s = line(16, 3)
    bcs = [stw.Periodic(s.V, 1, phase=np.exp(2j))]
    assert travelling(s, ufl.exp(2j * (s.x[0] - s.t)), bcs, TIME, solver()) < 1e-6


@ranks
def test_a_light_wave_on_a_torus():
    s = symbols(unit_mesh("triangle", 8), ("N1curl", 3))
    s.stiffness = inner(curl(s.u), curl(s.w)) * dx
    assert (
        travelling(s, oblique(s) * ufl.as_vector([1, -1]), torus(s), stw.TimeSpace.uniform(1, 6, 6))
        < 5e-3
    )


@ranks
def test_a_source_on_a_periodic_side_is_like_one_inside():
    s = square()

    def traces(x):
        problem = wave(s, bcs=torus(s), load=stw.PointSource((x, x), np.sin))
        return stw.solve(problem, TIME).sample([((x + 0.1) % 1, (x + 0.3) % 1)], [0.5, 1])

    assert gap([traces(0), traces(1)], traces(0.5)) < 1e-11


@ranks
@pytest.mark.parametrize("end", [0, 1])
def test_a_dirichlet_value_holds_on_all_joined_dofs(end):
    s = square()
    driven = stw.Dirichlet(s.V, lambda x, t: t**2 * x[1], side(s, 0, end))
    solution = stw.solve(wave(s, bcs=[stw.Periodic(s.V, (1, 0), phase=-1), driven]), TIME)
    assert solution.sample([(end, 0.3), (1 - end, 0.3)], [1])[0] == pytest.approx([0.3, -0.3])
    solution = stw.solve(wave(s, bcs=[driven, stw.Tied(s.V, side(s, 1, 1))]), TIME)
    assert solution.sample([(0.4, 1)], [0.5]) == pytest.approx(0.25)


@ranks
def test_data_that_break_a_constraint():
    s = square()
    ring = stw.Periodic(s.V, (1, 0))
    with pytest.warns(stw.WaveWarning, match="v0 breaks a Periodic"):
        stw.solve(wave(s, bcs=[ring], v0=lambda x: 1e-12 * x[0]), TIME)
    base = stw.Dirichlet(s.V, lambda x, t: t * np.sin(2 * np.pi * x[0]), side(s, 1, 0))
    stw.solve(wave(s, bcs=[ring, base]), TIME)
    with pytest.raises(ValueError, match=r"Dirichlet values contradict bcs\[0\] near \(1, "):
        stw.solve(
            wave(s, bcs=[ring, stw.Dirichlet(s.V, lambda x, t: t * x[0], side(s, 1, 0))]), TIME
        )
    with pytest.raises(ValueError, match=r"layer in x, but bcs\[0\] is Periodic"):
        stw.solve(wave(s, bcs=[ring], pml=stw.PML((0, 0), (0.75, 1), 1.0), v0=1.0), TIME)


@ranks
def test_a_rigid_platen_spreads_a_point_force():
    s = square()
    tied = wave(s, bcs=[stw.Tied(s.V, side(s, 1, 1))], load=stw.PointSource((0.2, 1), np.sin))
    tags = mesh.meshtags(s.mesh, 1, side(s, 1, 1), 1)
    top = stw.Source(inner(1, s.w) * ds(1, subdomain_data=tags), np.sin)
    # The cells have no mirror symmetry, which leaves an error of the mesh.
    assert (
        gap(probe(stw.solve(tied, TIME)), probe(stw.solve(wave(s, bcs=[], load=top), TIME))) < 2e-3
    )


@ranks
@pytest.mark.parametrize("kind", ["periodic", "tied"])
def test_long_slabs_keep_their_coarse_space(kind):
    s, time = square(24), stw.TimeSpace([0, 4], 4)
    bcs = torus(s) if kind == "periodic" else [stw.Tied(s.V, side(s, 1, 1))]
    free, joined = (
        wave(s, bcs=b, load=stw.PointSource((0.1, 0.9), lambda t: 1 + 0 * t)) for b in ([], bcs)
    )
    plain, solution = (stw.solve(p, time, solver=stw.IterativeSolver()) for p in (free, joined))
    assert solution.info.iterations < 1.25 * plain.info.iterations
    assert gap(probe(solution), probe(stw.solve(joined, time, solver=stw.DirectSolver()))) < 1e-8


@ranks
def test_a_memory_on_one_side_resumes_on_other_ranks(folder):
    def problem(comm):
        s = square(4, comm=comm)
        cells = mesh.locate_entities(s.mesh, 2, lambda x: x[0] > 0.7)
        right = dx(1, subdomain_data=mesh.meshtags(s.mesh, 2, cells, 1))
        term = stw.Convolution(inner(s.u, s.w) * right, ([40, 0], [1, 2]))
        bcs = [stw.Periodic(s.V, (1, 0)), stw.Tied(s.V, side(s, 1, 1))]
        return wave(s, bcs=bcs, convolutions=[term], load=stw.PointSource((0.9, 0.4), np.cos))

    stw.save_state(folder / "state", stw.solve(problem(WORLD), TIME)[3].state)
    alone = problem(MPI.COMM_SELF)
    resumed = stw.solve(alone, TIME, state=stw.load_state(folder / "state", alone.function_space))
    assert gap(resumed.state.u.x.array, stw.solve(alone, TIME).state.u.x.array) < 1e-11


@ranks
def test_a_multi_point_constraint():
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    s = square()
    mpc = dolfinx_mpc.MultiPointConstraint(s.V)
    mpc.create_periodic_constraint_geometrical(
        s.V,
        lambda x: np.isclose(x[0], 1),
        lambda x: x - [[1], [0], [0]],
        [],
        default_scalar_type(-1),
    )
    with pytest.raises(ValueError, match="finalize"):
        wave(s, bcs=[mpc])
    mpc.finalize()
    load, across = stw.PointSource((0.9, 0.4), np.cos), stw.Periodic(s.V, (0, 1))
    theirs, ours = (
        probe(stw.solve(wave(s, bcs=[bc, across], load=load), TIME))
        for bc in (mpc, stw.Periodic(s.V, (1, 0), phase=-1))
    )
    assert gap(theirs, ours) < 1e-11


@ranks
def test_a_kept_solver_follows_the_phase():
    s, load = square(), stw.PointSource((0.9, 0.4), np.cos)
    held = stw.Dirichlet(s.V, 0, side(s, 0, 1))
    with stw.DirectSolver() as solver:
        for phase, factorisations in (1, 2), (-1, 2), (-1, 0), (None, 2):
            bc = stw.Periodic(s.V, (1, 0), phase=phase) if phase else held
            problem = wave(s, bcs=[bc], load=load)
            kept = stw.solve(problem, TIME, solver=solver)
            assert gap(probe(kept), probe(stw.solve(problem, TIME))) < 1e-11
            assert kept.info.factorisations == factorisations
