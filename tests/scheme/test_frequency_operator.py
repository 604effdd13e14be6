"""The operator T(σ) that modes and tones share."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import IS_COMPLEX, WORLD, constant, line, square, wave
from ufl import dx

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import largest
from stwave_dolfinx.drivers.frequency.domain import frequency_domain

OPTIONS = [None, {"pc_factor_mat_solver_type": "mumps"}]


def lossy(s, **changes):
    relaxation = stw.Convolution(s.mass, ([3, 1], [1, 2]))
    return wave(s, damping=s.mass, convolutions=[relaxation], **changes)


@pytest.mark.ranks
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("kind", [lossy, wave])
def test_solves_invert_products(kind, options):
    solver = stw.DirectSolver(petsc_options=options)
    with solver, frequency_domain("modes", kind(square(5)), 1.0, None, solver) as T:
        parts = np.random.default_rng(WORLD.rank).normal(size=(2, 3, T.layout.size))
        x = T.pencil.free * (parts[0] + 1j * parts[1])
        sigmas = 0, 2.0, 9j, -9j, -0.5 + 20j
        for sigma in sigmas:
            products = np.array([T.apply(sigma, row) for row in x])
            assert largest(WORLD, T.solve(sigma, products) - x) < 1e-10
            assert largest(WORLD, T.solve(sigma, products[0], transposed=True) - x[0]) < 1e-10
        assert T.info.factorisations <= len(sigmas)
        assert [len(cache.systems) for cache in solver.cache.solvers.caches.values()] == [1]


def test_a_uniform_field_meets_the_transfer_functions():
    with frequency_domain("modes", lossy(line(), bcs=[]), 1.0, None, None) as T:
        ones, sigma = np.ones(T.layout.size), 0.3 + 2j
        expected = sigma**2 + sigma + (3 * sigma + 1) / (sigma + 2)
        assert WORLD.allreduce(T.apply(sigma, ones).sum()) == pytest.approx(expected, rel=1e-12)


@pytest.mark.skipif(IS_COMPLEX, reason="Nonlinear needs a real build")
def test_nonlinear_terms_are_linearised():
    s = line()
    u, v, u1, v1 = (fem.Function(s.V) for _ in range(4))
    u1.x.array[:], v1.x.array[:] = 3, 5
    terms = stw.Nonlinear(u, v, force=(u**3 + v**2) * s.w * dx)
    problem = wave(s, bcs=[], nonlinear=terms, u0=2.0, v0=7.0)
    for state, expected in (None, -1 + 12), (stw.State(0.0, u1, v1), -1 + 27 + 10j):
        with frequency_domain("modes", problem, 1.0, state, None) as T:
            total = WORLD.allreduce(T.apply(1j, np.ones(T.layout.size)).sum())
        assert total == pytest.approx(expected, rel=1e-12)
    layered = wave(s, bcs=[], nonlinear=terms, u0=2.0, pml=stw.PML([0.25], [1]))
    with pytest.raises(ValueError, match="pml stretches no nonlinear"):
        stw.harmonic(layered, 1.0, stw.PointSource([0.5], 1))


def test_refusals():
    s = line()
    varying = wave(s, damping=ufl.sin(s.t) * constant(s.mesh, 1.0) * s.mass)
    cases = [
        (varying, None, ValueError, "modes cannot take a damping that depends on t"),
        (wave(s), stw.IterativeSolver(), TypeError, "not IterativeSolver"),
        (wave(s), stw.KroneckerSolver(), TypeError, "not KroneckerSolver"),
        (wave(s), stw.IterativeSolver(matrix_free=True), ValueError, "matrix_free=True cannot"),
    ]
    for problem, solver, kind, message in cases:
        with (
            pytest.raises(kind, match=message),
            frequency_domain("modes", problem, 1, None, solver),
        ):
            pass
