"""Quadrature that cannot serve gets a message, at once."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from problems import IS_COMPLEX, line, square, symbols, wave
from ufl import dx, inner

import stwave_dolfinx as stw

TIME = stw.TimeSpace([0, 1], 2)
AT_POINTS = basix.ufl.quadrature_element("interval", degree=2)


def test_a_quadrature_element_has_no_point_values(folder):
    s = symbols(line().mesh, AT_POINTS)
    mass = inner(s.u, s.w) * dx(degree=2)
    solution = stw.solve(stw.WaveProblem(mass, mass, u0=1.0), TIME)
    assert solution(1.0).x.array == pytest.approx(np.cos(1), rel=1e-2)
    plain, factor = line(), fem.Function(s.V)
    mixed = fem.functionspace(s.mesh, basix.ufl.mixed_element([plain.V.ufl_element(), AT_POINTS]))
    for use in (
        lambda: solution.sample([0.5], [1.0]),
        lambda: solution.errors(0),
        lambda: stw.Writer(folder / "u.xdmf", s.V, [1.0]),
        lambda: stw.Receivers(mixed, [0.5], [1.0]),
        lambda: stw.Receivers(
            fem.functionspace(s.mesh, ("P", 1)), [0.5], [1.0], expression=lambda u: factor * u
        ),
    ):
        with pytest.raises(ValueError, match="a quadrature element does not have"):
            use()


def test_an_absurd_degree():
    s = square()
    problem = wave(s, v0=1.0)
    for use in (
        lambda: stw.solve(problem, TIME, quadrature_degree=10**6),
        lambda: stw.solve(problem, TIME).errors(0, quadrature_degree=1000),
        lambda: wave(s, load=inner(1, s.w) * dx(degree=1000)),
        lambda: stw.Nonlinear(u := fem.Function(s.V), potential=u**4 * dx, time_points=10**6),
    )[: 4 - IS_COMPLEX]:
        with pytest.raises(ValueError, match="must be at most"):
            use()
