"""The tolerance of IterativeSolver holds for each field, in any units."""

import numpy as np
import pytest
import ufl
from basix.ufl import element
from coupled import bar, field_gaps, gel, problem, two_fields
from problems import bump, constant, gap, probe, square, unit_mesh, wave
from ufl import dx, grad, inner

import stwave_dolfinx as stw

TIME = stw.TimeSpace.uniform(1.0, 4, 4)


def gaps(problem, time, points, rtol):
    solvers = stw.IterativeSolver(rtol=rtol), stw.DirectSolver()
    return field_gaps(
        *(stw.solve(problem, time, solver=s).sample(points, time.nodes) for s in solvers)
    )


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
@pytest.mark.parametrize(("e", "eps"), [(0.17, 4e-11), (14, 7e-9), (1e-7, 4e-11)])
def test_a_piezoelectric_sensor_in_si_units(e, eps, rtol):
    s = bar(20, 2650, 8e10, e, eps, 1e-3)
    load = inner(1e6 * ufl.sin(4e6 * s.t) ** 2, s.w) * ufl.ds
    time = stw.TimeSpace.uniform(6e-7, 6, 4)
    assert gaps(problem(s, load=load), time, [4e-4, 1e-3], rtol).max() < 30 * rtol


@pytest.mark.parametrize(("rho", "mu", "length"), [(1, 1, 1), (1e3, 1e9, 1e-3), (1e-9, 1e-15, 1e3)])
def test_a_multiplier(rho, mu, length):
    s, period = gel(4, rho, mu, length), length * np.sqrt(rho / mu)
    signal = stw.Source(inner(s.x[1], s.w[0]) * dx, lambda t: np.sin(t / period) ** 4)
    time = stw.TimeSpace.uniform(period, 4, 3)
    assert gaps(problem(s, load=signal), time, [(0.3 * length, 0.8 * length)], 1e-8).max() < 1e-6


@pytest.mark.parametrize(("size", "coupling"), [(1e-25, 0), (0, 1e-25), (0, 0), (1e25, 1e25)])
@pytest.mark.ranks
def test_fields_of_any_size(size, coupling):
    s = two_fields(unit_mesh("triangle", 4), *[element("P", "triangle", 2)] * 2)
    s.stiffness = (inner(grad(s.u), grad(s.w)) + inner(2 * grad(s.p), grad(s.q))) * dx
    s.stiffness += inner(constant(s.mesh, coupling) * s.u, s.q) * dx
    waves = wave(s, bcs=[], u0=lambda x: np.array([bump(x), size * x[1] ** 2]))
    found, expected = (
        probe(stw.solve(waves, TIME, solver=s)) for s in (stw.IterativeSolver(), None)
    )
    assert (abs(found - expected).max(axis=(0, 1)) <= 1e-8 * abs(expected).max(axis=(0, 1))).all()


def test_the_residual_is_checked_whatever_petsc_reports():
    problem = wave(square(6), u0=bump, bcs=[])
    solver = stw.IterativeSolver(petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"})
    with pytest.raises(stw.SolverError, match=r"true relative residual.*ksp_type"):
        stw.solve(problem, TIME, solver=solver)
    solver = stw.IterativeSolver(petsc_options={"ksp_atol": 1e-3})
    assert (
        gap(probe(stw.solve(problem, TIME, solver=solver)), probe(stw.solve(problem, TIME))) < 1e-8
    )
