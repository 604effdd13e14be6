"""Symmetry is found in any units and at any contrast, and rounding does not hide it."""

import numpy as np
import pytest
import ufl
from basix.ufl import element
from coupled import field_gaps, two_fields
from dolfinx import fem
from problems import constant, discretised, line, probe, symbols, unit_mesh, wave
from ufl import dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 4, 4)


def assert_solved_as_it_is(problem):
    """MUMPS reads one triangle of a matrix that is called symmetric, but all of K."""
    mumps = stw.DirectSolver(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    found, expected = (
        probe(stw.solve(problem, TIME, solver=solver)) for solver in (mumps, stw.KroneckerSolver())
    )
    assert field_gaps(found, expected).max() < 1e-8


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("asymmetry", ["none", "own block", "one way"])
def test_a_field_in_other_units(asymmetry, unit):
    s = two_fields(
        unit_mesh("interval", 6), element("P", "interval", 2), element("P", "interval", 1)
    )
    scale, drift, back = (
        constant(s.mesh, value)
        for value in (unit, asymmetry == "own block", asymmetry != "one way")
    )
    p, q = scale * s.p, s.q if asymmetry == "one way" else scale * s.q
    stiffness = inner(s.u.dx(0) + back * p / 2, s.w.dx(0)) + inner(s.u.dx(0) / 2 - p, q)
    stiffness += inner(drift * p.dx(0) / 2, q) - inner(p.dx(0) / 10, q.dx(0))
    source = stw.PointSource([0.2], np.sin, (1, 0))
    problem = stw.WaveProblem(inner(s.u, s.w) * dx, stiffness * dx, load=source)
    assert discretised(problem)[0].pencil.is_symmetric == (asymmetry == "none")
    assert_solved_as_it_is(problem)


def test_one_light_cell_with_a_drift():
    s = line(9, 3)
    is_light = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    is_light.interpolate(lambda x: abs(x[0] - 0.5) < 0.01)
    rho = 1 - is_light + 1e-20 * is_light
    stiffness = inner(rho * s.u.dx(0), s.w.dx(0)) + inner(1e-22 * is_light * s.u.dx(0), s.w)
    problem = wave(s, mass=inner(rho * s.u, s.w) * dx, stiffness=stiffness * dx, v0=1.0)
    assert not discretised(problem)[0].pencil.is_symmetric


@pytest.mark.parametrize("metre", [1e-9, 1.0])
def test_rows_that_are_all_rounding(metre):
    s = symbols(unit_mesh("triangle", 5), ("N1curl", 3))
    x = s.mesh.geometry.x
    x[:, 1] += 0.04 * np.sin(7 * x[:, 0]) * np.sin(5 * x[:, 1])
    x *= metre
    box = stw.PML((0.2 * metre, -np.inf), (0.8 * metre, np.inf), 1.0)
    stiffness = inner(ufl.curl(s.u), ufl.curl(s.w)) * dx
    assert discretised(wave(s, stiffness=stiffness, pml=box))[0].pencil.is_symmetric
