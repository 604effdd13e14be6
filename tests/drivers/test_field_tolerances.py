"""AdaptiveTime on several fields."""

import coupled
import numpy as np
import pytest
import ufl
from basix.ufl import element
from problems import constant, unit_mesh
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.temporal.jumps import jump_times
from stwave_dolfinx.temporal.signals import Integrator

TIMES = np.linspace(0.003, 0.997, 201)


def rms(values):
    return np.sqrt((abs(values) ** 2).mean(axis=(0, 1)))


def slow_and_fast(small, link=0.0):
    """Two oscillators, of which the fast one has the amplitude `small`."""
    s = coupled.two_fields(unit_mesh("interval", 3), *[element("P", "interval", 1)] * 2)
    s.mass, s.bcs = (inner(s.u, s.w) + inner(s.p, s.q)) * dx, []
    s.stiffness = (inner(s.u, s.w) + inner(1600 * s.p, s.q)) * dx
    s.stiffness += inner(constant(s.mesh, link) * grad(s.u), grad(s.q)) * dx
    return coupled.problem(s, u0=(1.0, small))


@pytest.mark.parametrize("small", [1e-30, 1e-9, 1.0, 1e12])
@pytest.mark.ranks
def test_rtol_holds_for_each_field(small):
    solution = stw.solve(slow_and_fast(small), stw.AdaptiveTime(1.0, 4, rtol=1e-6))
    exact = np.column_stack([np.cos(TIMES), small * np.cos(40 * TIMES)])[:, None]
    errors = rms(solution.sample([[0.4]], TIMES) - exact) / rms(exact)
    assert errors.max() < 2e-6 and errors[1] > 1e-8


@pytest.mark.parametrize("link", [0.0, 1.0, 1e9])
@pytest.mark.parametrize("solver", [stw.DirectSolver, stw.IterativeSolver])
def test_a_field_that_is_zero_or_rounding_costs_no_slabs(link, solver):
    time = stw.AdaptiveTime(1.0, 4, rtol=1e-6)
    solution = stw.solve(slow_and_fast(0.0, link), time, solver=solver())
    assert len(solution) == 8
    assert abs(solution.sample([[0.4]], TIMES)[:, 0, 0] - np.cos(TIMES)).max() < 1e-6


def test_a_pressure_that_is_rounding_costs_no_slabs():
    s = coupled.gel()
    problem = coupled.problem(s, bcs=[], v0=(1.0, 2.0, 0.0), u0=(3.0, 1.0, 0.0))
    assert len(list(stw.march(problem, stw.AdaptiveTime(1.0, 3, rtol=1e-7)))) == 8


def test_a_sensor_in_si_units_takes_the_slabs_of_one_without_units():
    counts = []
    for rho, c, eps, length in [(1.0, 1.0, 1.0, 1.0), (7500.0, 1.2e11, 1.3e-8, 1e-3)]:
        s = coupled.bar(4, rho, c, 0.3 * (c * eps) ** 0.5, eps, length)
        unit = length * (rho / c) ** 0.5
        push = stw.Source(inner(1, s.w) * ds, lambda t, unit=unit: np.sin(9 * t / unit) ** 4)
        problem = coupled.problem(s, load=push)
        solution = stw.solve(problem, stw.AdaptiveTime(unit, 4, rtol=1e-5))
        points = np.linspace(0.05, 1, 20)[:, None] * length
        fine = stw.solve(problem, stw.TimeSpace.uniform(unit, 100, 8)).sample(points, unit * TIMES)
        assert (rms(solution.sample(points, unit * TIMES) - fine) < 2e-5 * rms(fine)).all()
        counts.append(len(solution))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("jump", [0.25, 0.3137])
@pytest.mark.ranks
def test_a_pressure_follows_a_jump_that_was_not_announced(jump):
    s = coupled.gel()
    weight = ufl.conditional(s.t < jump, -1.0, -3.0) * inner(1, s.w[1]) * dx
    solution = stw.solve(coupled.problem(s, load=weight), stw.AdaptiveTime(1.0, 3, rtol=1e-6))
    pressure = solution.sample([(0.4, 0.0)], TIMES)[:, 0, 2]
    assert abs(pressure - np.where(jump > TIMES, 1, 3)).max() < 1e-6 and len(solution) < 12


def test_jumps_are_found_and_kinks_and_steep_ramps_are_not():
    def signal(t):
        smooth = abs(t - 5.3) + np.tanh(1e7 * (t - 5.6)) + np.sin(300 * t)
        return smooth + (t >= 5.5) - 1e-4 * (t > 5.7123)

    found = jump_times(Integrator(signal, "s", float), 5.0, 6.0, 1024)
    assert found == pytest.approx([5.5, 5.7123], abs=1e-14)
