from itertools import pairwise

import numpy as np
import pytest
from dolfinx import fem
from problems import distance, gap, line, manufactured, probe, rich, square

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 8, 3)


@pytest.fixture(scope="module")
def polynomial():
    """A solution that lies in the discrete space."""
    s = square()
    s.exact = s.t**3 * (1 + s.x[0] * s.x[1])
    s.solution = stw.solve(manufactured(s, s.exact), TIME)
    return s


def test_values_and_velocities_at_any_time(polynomial):
    s, expected = polynomial, fem.Function(polynomial.V)
    out = fem.Function(s.V)
    for t in (0.0, 0.37, 0.5, 1.0):
        expected.interpolate(lambda x, t=t: t**3 * (1 + x[0] * x[1]))
        assert s.solution(t, out=out) is out and distance(out, expected) < 1e-12
        expected.interpolate(lambda x, t=t: 3 * t**2 * (1 + x[0] * x[1]))
        assert distance(s.solution.velocity(t), expected) < 1e-10


def test_errors_and_energy_against_integrals_by_hand(polynomial):
    s = polynomial
    value, slope = 1 + 1 / 2 + 1 / 9, 2 / 3  # the squared norms of 1 + xy and of its gradient
    errors = s.solution.errors(2 * s.exact)
    assert errors.l2**2 == pytest.approx(value / 7, rel=1e-10)
    assert errors.h1_seminorm**2 == pytest.approx(9 / 5 * value + slope / 7, rel=1e-10)
    t = TIME.vertices
    assert gap(s.solution.energy(), (9 * t**4 * value + t**6 * slope) / 2) < 1e-10


def test_ten_thousand_receivers_at_times_in_any_order(polynomial):
    rng = np.random.default_rng(0)
    points, times = rng.uniform(size=(10_000, 2)), np.append(rng.uniform(size=40), [0, 0.5, 1, 7])
    receivers = stw.Receivers(polynomial.V, points, times)
    for slab in polynomial.solution:
        receivers.record(slab)
        assert np.array_equal(np.isnan(receivers.traces[:, 0]), times > slab.end)
    assert gap(receivers.traces[:-1], np.outer(times[:-1] ** 3, 1 + points.prod(axis=1))) < 1e-12
    with pytest.raises(ValueError, match="another space"):
        stw.Receivers(square().V, points[:1], times).record(slab)


def test_the_velocity_is_continuous():
    slabs = list(stw.march(rich(line()), TIME))
    for before, after in pairwise(slabs):
        assert distance(before.velocity(before.end), after.velocity(after.start)) < 1e-11
        assert distance(before.velocity(before.end), before.state.v) < 1e-11


@pytest.mark.parametrize("solver", [None, stw.KroneckerSolver()])
def test_going_on_from_a_state(solver):
    problem = rich(line())
    whole = stw.solve(problem, TIME)
    rest = stw.solve(problem, TIME, state=list(whole)[2].state, solver=solver)
    assert rest.time.vertices.tolist() == TIME.vertices[3:].tolist()
    assert gap(rest.energy(), whole.energy()[3:]) < 1e-11
    assert distance(rest.velocity(0.4), whole.velocity(0.4)) < 1e-10
    assert list(stw.march(problem, TIME, state=whole.state)) == []


def test_info_and_reprs(polynomial):
    solution = polynomial.solution
    assert (solution.info.unknowns, solution.info.factorisations) == (7 * 7 * 3 * 8, 2)
    assert all(seconds > 0 for seconds in solution.info.seconds.values())
    assert (
        repr(solution) == "Solution(1,176 unknowns on TimeSpace(8 slabs of degree 3 from 0 to 1))"
    )
    assert repr(next(iter(solution))) == "Slab(degree 3 from 0 to 0.125)"
    assert probe(solution).shape == (14, 9)
