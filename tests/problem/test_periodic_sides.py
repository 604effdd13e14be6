"""Periodic sides are no boundary."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import IS_COMPLEX, square, symbols, unit_mesh, wave
from ufl import dS, ds, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 4, 5)


def test_the_whole_boundary_leaves_out_the_periodic_sides():
    s = square(4, 4)
    walls = stw.Dirichlet(s.V)
    mode = ufl.sin(np.pi * s.x[0])
    solution = stw.solve(wave(s, bcs=[walls, stw.Periodic(s.V, (0, 1))], u0=mode), TIME)
    exact = mode * ufl.cos(np.pi * s.t)
    error = solution.errors(exact).l2 / solution.errors(0).l2
    assert error < 1e-4
    assert error / 10 < stw.error_estimate(solution, space=True) < 1e-2

    reactions = stw.Reactions(walls, [1.0])
    for slab in solution:
        reactions.record(slab)
    assert abs(reactions.traces) == pytest.approx([2 * np.pi], rel=1e-3)

    # The same object is the whole boundary again in a problem that is not periodic.
    clamped = stw.solve(wave(s, bcs=[walls], load=inner(1, s.w) * ufl.dx), TIME)
    assert abs(clamped.sample([(0.5, 0)], [1.0])) < 1e-12


def test_a_component_that_is_not_periodic_keeps_the_sides():
    s = symbols(unit_mesh("triangle", 4), ("Lagrange", 3, (2,)))
    bcs = [stw.Dirichlet(s.V), stw.Periodic(s.V.sub(0), (0, 1))]
    rest = stw.static(wave(s, bcs=bcs, load=inner(ufl.as_vector([8, 8]), s.w) * ufl.dx))
    solution = stw.solve(wave(s, bcs=bcs), TIME, state=rest)
    assert solution.sample([(0.5, 0)], [0.0]).ravel() == pytest.approx([1, 0], abs=1e-10)


def test_a_boundary_that_is_all_periodic_takes_no_dirichlet():
    s = square()
    with pytest.raises(ValueError, match=r"bcs\[0\] .* all of that is periodic"):
        wave(s, bcs=[stw.Dirichlet(s.V), stw.Periodic(s.V, (0, 1)), stw.Periodic(s.V, (1, 0))])


def test_plain_measures_of_facets_are_refused_and_tagged_ones_pass():
    s = square()
    u = fem.Function(s.V)
    bcs = [stw.Periodic(s.V, (0, 1))]
    left = mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[0] < 1e-9)
    tagged = ds(1, subdomain_data=mesh.meshtags(s.mesh, 1, np.sort(left), 1))
    terms = [
        lambda measure: {"damping": inner(s.u, s.w) * measure},
        lambda measure: {"load": stw.Source(inner(1, s.w) * measure, np.sin)},
    ]
    if not IS_COMPLEX:
        terms += [lambda measure: {"nonlinear": stw.Nonlinear(u, potential=u**4 * measure)}]
    for term in terms:
        wave(s, bcs=bcs, **term(tagged))
        with pytest.raises(ValueError, match=r"plain ds, .* Periodic at bcs\[0\]"):
            wave(s, bcs=bcs, **term(ds))
    penalty = inner(ufl.jump(ufl.grad(s.u)), ufl.jump(ufl.grad(s.w))) * dS
    with pytest.raises(ValueError, match="stiffness has a plain dS"):
        wave(s, bcs=bcs, stiffness=s.stiffness + penalty)
