"""The mass may vanish on any set of dofs. Each problem is checked against its exact mode."""

import numpy as np
import pytest
import ufl
from coupled import facets, field_gaps, piston, problem
from dolfinx import fem, mesh
from problems import gap, line, square, symbols, unit_mesh, wave
from scipy import optimize, special
from ufl import dx, grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(2.0, 16, 5)
TIMES = np.linspace(0, 2, 23)


def test_sloshing():
    s = square(6, 3)
    top = facets(s.mesh, lambda x: np.isclose(x[1], 1))
    ds = ufl.ds(subdomain_data=mesh.meshtags(s.mesh, 1, np.sort(top), 1))
    mode = ufl.cos(np.pi * s.x[0]) * ufl.cosh(np.pi * s.x[1]) / np.cosh(np.pi)
    solution = stw.solve(wave(s, mass=inner(s.u / 9.81, s.w) * ds(1), bcs=[], u0=mode), TIME)
    omega = np.sqrt(9.81 * np.pi * np.tanh(np.pi))
    assert solution.errors(mode * ufl.cos(omega * s.t)).l2 < 2e-4
    assert gap(solution.energy(), np.pi * np.tanh(np.pi) / 4) < 1e-3


@pytest.mark.parametrize("axis", [0.0, 1e-18, -1e-18])
def test_the_axis_of_an_axisymmetric_lobatto_rule(axis):
    s, k = line(6, 4), special.jn_zeros(0, 1)[0]
    s.mesh.geometry.x[:, 0] += axis
    r, d = s.x[0], dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 7})
    forms = inner(r * s.u, s.w) * d, inner(r * grad(s.u), grad(s.w)) * d
    rim = stw.Dirichlet(s.V, 0.0, facets(s.mesh, lambda x: x[0] > 0.5))
    solution = stw.solve(
        stw.WaveProblem(*forms, bcs=[rim], u0=lambda x: special.j0(k * x[0])), TIME
    )
    assert gap(solution.sample([0.0], TIMES)[:, 0], np.cos(k * TIMES)) < 1e-6


@pytest.mark.parametrize("degree", [1, 2])
def test_a_light_spring_between_two_heavy_halves(degree):
    s = line(9, degree)
    heavy = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    heavy.interpolate(lambda x: abs(x[0] - 0.5) > 0.01)
    stiffness = inner((1 + 1e7 * heavy) * grad(s.u), grad(s.w)) * dx
    changes = {"mass": inner(heavy * s.u, s.w) * dx, "stiffness": stiffness, "bcs": []}
    solution = stw.solve(wave(s, u0=lambda x: np.clip(18 * x[0] - 9, -1, 1), **changes), TIME)
    assert gap(solution.sample([1.0], TIMES)[:, 0], np.cos(np.sqrt(2 * 9 * 9 / 4) * TIMES)) < 1e-4


@pytest.mark.parametrize("solver", [stw.DirectSolver, stw.IterativeSolver, stw.KroneckerSolver])
@pytest.mark.parametrize(
    ("rho_s", "modulus", "rho_f", "slowness", "length"),
    [(2, 8, 1, 1, 1), (7800, 2e11, 1000, 1 / 1500, 1e-3), (7800, 2e11, 1.2, 1 / 340, 10)],
)
def test_a_fluid_beside_a_solid(solver, rho_s, modulus, rho_f, slowness, length):
    s, a = piston(12, rho_s, modulus, rho_f, slowness, length), length / 2

    def mode(omega, x):
        k, kf = omega * np.sqrt(rho_s / modulus), omega * slowness
        pressure = -rho_f * omega**2 * np.sin(k * a) / (kf * np.cos(kf * a))
        stress = modulus * k * np.cos(k * a) + pressure * np.sin(kf * a)
        fields = (
            np.sin(k * x) * (x < 1.001 * a),
            pressure * np.sin(kf * (length - x)) * (x > 0.999 * a),
        )
        return stress, np.array(fields)

    highest = np.pi / 2 / a * min(1 / slowness, np.sqrt(modulus / rho_s))
    omega = optimize.brentq(lambda omega: mode(omega, a)[0], 0.01 * highest, (1 - 1e-12) * highest)
    time = stw.TimeSpace.uniform(6 / omega, 8, 5)
    solution = stw.solve(problem(s, u0=lambda x: mode(omega, x[0])[1]), time, solver=solver())
    points = np.array([0.3, 0.5, 0.8]) * length
    exact = np.multiply.outer(np.cos(omega * time.nodes), mode(omega, points)[1].T)
    assert field_gaps(solution.sample(points, time.nodes), exact).max() < 1e-4


def test_a_field_that_is_not_held_where_it_does_not_live():
    s = piston()
    with pytest.raises(ValueError, match=r"given no material\? .* Dirichlet"):
        stw.march(problem(s, bcs=s.bcs[:1]), TIME)


@pytest.mark.parametrize("fits", [True, False], ids=["direct", "iterative"])
def test_a_singular_mass_is_named(fits, monkeypatch):
    s = symbols(unit_mesh("quadrilateral", 3), ("Lagrange", 3))
    mass = inner(s.u, s.w) * dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 3})
    solution = stw.solve(wave(s, mass=mass, bcs=[], v0=1.0), TIME)
    assert solution.sample([(0.3, 0.4)], [2.0]) == pytest.approx(2)
    monkeypatch.setattr("stwave_dolfinx.linalg.methods.choice.factorisations_fit", lambda *_: fits)
    for call in (solution.energy, lambda: solution.state, lambda: solution.velocity(1.0)):
        with pytest.raises(stw.SolverError, match="mass matrix is singular"):
            call()


@pytest.mark.parametrize("contrast", [1e-15, 1e-40])
@pytest.mark.parametrize("degree", [1, 4])
def test_a_light_medium_beside_a_heavy_one_keeps_its_mass(contrast, degree):
    """The heavy half moves freely, and drives the light one: both are in one mode."""
    s = line(80 // degree**2 * 2, degree)
    rho = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    rho.interpolate(lambda x: np.where(x[0] < 0.5, 1, contrast))
    forms = inner(rho * s.u, s.w) * dx, inner(rho * grad(s.u), grad(s.w)) * dx
    mode = ufl.cos(2 * np.pi * s.x[0])
    solution = stw.solve(stw.WaveProblem(*forms, t=s.t, v0=2 * np.pi * mode), TIME)
    assert solution.errors(mode * ufl.sin(2 * np.pi * s.t)).l2 < (1e-3 if degree == 1 else 1e-5)
    assert solution.info.factorisations == 3
