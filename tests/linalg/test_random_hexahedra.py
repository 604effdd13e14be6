"""Features drawn at random on hexahedra, without matrices. `--seeds 0:300` draws many more."""

import numpy as np
import pytest
from dolfinx import mesh
from hexahedra import brick, by_cell, elastic, gauss
from problems import constant, gap, wave
from ufl import grad, inner

import stwave_dolfinx as stw

QUICK_SEEDS = [0, 29]  # which together have every feature
POINTS = np.array([[0.45, 0.3, 0.6], [0.55, 0.6, 0.4], [0.3, 0.7, 0.2]])
pytestmark = pytest.mark.filterwarnings(
    "ignore:the (slabs|mesh) do(es)? not resolve", "ignore:.*waves are too long"
)


def pytest_generate_tests(metafunc):
    seeds = metafunc.config.getoption("--seeds")
    metafunc.parametrize("seed", range(*map(int, seeds.split(":"))) if seeds else QUICK_SEEDS)


def drawn(rng):
    """A problem in random units, its length and its time scale."""
    is_solid, has_gauss, has_layer, is_periodic, is_damped, is_lossy, is_held, is_graded = (
        rng.random(8) < 0.4
    )
    size, density, speed = 10.0 ** rng.uniform([-6, -12, 0], [4, 4, 8])
    duration = size / speed
    shape, rule = (3,) if is_solid else (), gauss() if has_gauss else None
    s = brick((5, 3, 3), shape=shape, rule=rule, size=size)
    x = s.mesh.geometry.x
    is_corner = (abs(x / size - 0.5) < (0.11, 0.2, 0.2)).all(axis=1)
    shrinking = 10 ** rng.uniform(-2, 0) if is_graded else 0.9
    x[is_corner] = size / 2 + shrinking * (x[is_corner] - size / 2)
    contrast = 10 ** rng.uniform(-4, 4)
    rho = by_cell(s, lambda x: density * np.where(x[2] < size / 3, contrast, 1))
    c = constant(s.mesh, speed)
    integrand = elastic(s) if is_solid else inner(grad(s.u), grad(s.w))
    terms = {"mass": rho * inner(s.u, s.w) * s.dx, "stiffness": rho * c**2 * integrand * s.dx}
    if has_layer:
        terms["pml"] = stw.PML((0, 0, 0), (0.8 * size, size, size), reflection=1e-2)
    elif is_damped:
        terms["damping"] = rho * c * inner(s.u, s.w) * s.ds
    if is_lossy:
        terms["convolutions"] = [stw.Convolution(terms["stiffness"], ([0.1, 0], [1, 2 / duration]))]
    bcs = []
    if is_periodic and "damping" not in terms:
        bcs.append(stw.Periodic(s.V, (0, size, 0), phase=rng.choice([1, -1])))
    if is_held:
        facets = mesh.locate_entities_boundary(s.mesh, 2, lambda x: x[0] < 0.01 * size)
        bcs.append(stw.Dirichlet(s.V, 0.0, facets))
    push = rng.normal(size=shape)
    load = stw.PointSource(size * POINTS[0], lambda t: np.sin(3 * t / duration) ** 4, push)
    return wave(s, bcs=bcs, load=load, **terms), size, duration


def test_against_the_direct_solver(seed):
    rng = np.random.default_rng(seed)
    problem, size, duration = drawn(rng)
    vertices = duration * np.linspace(0, 1, 6) ** rng.uniform(1, 1.3)
    time = stw.TimeSpace(vertices, int(rng.integers(2, 11)), rho_inf=rng.choice([1, 0.5]))
    points, times = size * POINTS, np.linspace(0, duration, 9)
    found, expected = (
        stw.solve(problem, time, solver=solver).sample(points, times)
        for solver in (stw.IterativeSolver(matrix_free=True), stw.DirectSolver())
    )
    assert gap(found, expected) < 1e-6
