import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from problems import IS_COMPLEX, WORLD, constant, discretised, square
from ufl import cos, dx, exp, inner, sin

import stwave_dolfinx as stw
from stwave_dolfinx.loads.separation import separate


def random_integrand(rng, s, depth):
    """A random tree of sums, products and quotients of factors in t and factors in x."""
    x, t, c = s.x, s.t, s.c
    leaves = [
        sin(c[0] * t),
        t**2,
        exp(-t) / (1 + t),
        ufl.conditional(t < 0.6, t, c[1]),
        ufl.max_value(t, 0.3) * (1 + 2j if IS_COMPLEX else 2),
        x[0],
        s.f,
        cos(3 * x[1] - 2 * t),
        ufl.conditional(ufl.real(x[0]) < 0.5, t, 1 - t),
        ufl.conditional(t < 0.4, x[0], x[1]),
        ufl.dot(ufl.as_vector([t, cos(t)]), ufl.grad(t * s.f)),
        (t * x[0]) ** 2,
    ]
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_integrand(rng, s, depth - 1) for _ in range(2))
    return [a + b, a * b, a - ufl.conj(b), a / ((2 + t) * (2 + x[1])) + b][rng.integers(4)]


@pytest.fixture(scope="module")
def s():
    s = square(3, 1)
    s.c, s.f = constant(s.mesh, [1.5, -0.7]), fem.Function(s.V)
    s.f.interpolate(lambda x: 1 + x[0] * x[1])
    return s


@pytest.mark.parametrize("seed", range(8))
def test_separated_loads_equal_plain_assembly(s, seed):
    rng, measure = np.random.default_rng(seed), {"degree": 4}
    load = inner(random_integrand(rng, s, 2), s.w) * dx(**measure)
    load += inner(random_integrand(rng, s, 1) * s.x, ufl.grad(s.w)) * ufl.ds(**measure)
    summed = discretised(stw.WaveProblem(s.mass, s.stiffness, load=load, t=s.t), 1)[1].load
    assert not summed.fields
    now = constant(s.mesh, 0.0)
    plain = fem.form(ufl.replace(load, {s.t: ufl.real(now) if IS_COMPLEX else now}))
    for now.value in (0.2, 0.5, 0.9):
        vector, t = fem.assemble_vector(plain), float(now.value.real)
        vector.scatter_reverse(la.InsertMode.add)
        expected = vector.array[: s.V.dofmap.index_map.size_local]
        midpoint_rule = 0 * expected
        midpoint_rule[summed.support] = summed.moments(t - 0.5, t + 0.5, 1)[0]
        size = WORLD.allreduce(abs(expected).sum())
        assert WORLD.allreduce(abs(midpoint_rule - expected).sum()) <= 1e-13 * size


def test_what_does_not_separate_is_left_whole(s):
    for integrand in (sin(s.t * s.x[0]), exp(s.x[0] - s.t), 1 / (s.t + s.x[0])):
        hard, easy = inner(integrand, s.w) * dx, inner(s.t * s.x[0] + s.t * s.x[1], s.w) * dx
        terms, rest = separate(hard + easy, s.t)
        assert len(terms) == 1 and rest.equals(hard)


def test_time_derivative(s):
    expression = sin(s.t * s.x[0]) * s.t
    s.t.value = 0.0
    third = ufl.replace(stw.time_derivative(expression, s.t, 3), {s.t: ufl.as_ufl(0.7)})
    x, t = 0.3, 0.7
    assert third((x, 0)) == pytest.approx(-3 * x**2 * np.sin(t * x) - t * x**3 * np.cos(t * x))
