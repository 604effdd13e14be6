"""One problem, written in several ways and in several units, has one solution."""

import numpy as np
import pytest
import ufl
from basix.ufl import element
from coupled import field_gaps, two_fields
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant
from ufl import inner

import stwave_dolfinx as stw

SOLVERS = [
    lambda: None,
    stw.IterativeSolver,
    lambda: stw.DirectSolver(petsc_options={"pc_factor_mat_solver_type": "mumps"}),
]


def plainly(terms, tags):
    """One integral for each subdomain."""
    measure = ufl.dx(subdomain_data=tags)
    return sum(sum(f for f, labels in terms if k in labels) * measure(k) for k in (1, 2))


def at_random(rng):
    def write(terms, tags):
        """One integral for each term and subdomain, in any order. Only one has the tags."""
        parts = []
        for integrand, labels in terms:
            ways = [labels, *([("everywhere",), (labels,)] if len(labels) == 2 else [])]
            parts += [(integrand, label) for label in ways[rng.integers(len(ways))]]
        order = rng.permutation(len(parts))
        return sum(
            integrand * ufl.dx(label, subdomain_data=tags if place == 0 else None)
            for place, (integrand, label) in zip(order, parts, strict=True)
        )

    return write


def traces(write, metre=1.0, second=1.0, kilogram=1.0, volt=1.0, solver=None):
    """A piezoelectric bar of two materials. Each form has terms with and without t."""
    s = two_fields(mesh.create_interval(WORLD, 6, [0, metre]), *[element("P", "interval", 2)] * 2)
    cells = np.arange(len(s.V.dofmap.list), dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(s.mesh, 1, cells)[:, 0] > metre / 2)
    tags = mesh.meshtags(s.mesh, 1, cells, sides.astype(np.int32))
    m, sec, V, joule = (
        constant(s.mesh, unit) for unit in (metre, second, volt, kilogram * metre**2 / second**2)
    )
    x, t, u, w, p, q = s.x[0] / m, s.t / sec, s.u / m, s.w / m, s.p / V, s.q / V
    du, dw, dp, dq = (m * field.dx(0) for field in (u, w, p, q))

    def form(*terms):
        return write([(joule / m * integrand, labels) for integrand, labels in terms], tags)

    both, u_h = (1, 2), fem.Function(s.V)
    problem = stw.WaveProblem(
        mass=form((inner(sec**2 * u, w), both), (inner(sec**2 * x * u, w), (2,))),
        stiffness=form(
            (inner(du + 0.3 * dp, dw), both),
            (inner(0.3 * du - dp, dq), both),
            (inner(ufl.sin(t) * u, w), (1,)),
            (inner(du, dw), (2,)),
        ),
        load=form(
            (inner(t * x / (1 + t * x), w), (1,)),
            (inner(ufl.sin(t) * ufl.exp(3 * x), q), both),
            (inner(ufl.sin(2 * t), w), (2,)),
        ),
        nonlinear=None
        if IS_COMPLEX
        else stw.Nonlinear(u_h, force=form((x * w, (1,)), ((u_h[0] / m) ** 3 * w, (2,)))),
        t=s.t,
        u0=lambda x: [x[0] / 4, 0 * x[0]],
        bcs=[stw.Dirichlet(s.V, 0.0, mesh.locate_entities(s.mesh, 0, lambda x: x[0] == 0))],
    )
    time = stw.TimeSpace.uniform(2 * second, 6, 4)
    solution = stw.solve(problem, time, solver=solver)
    return solution.sample(metre * np.array([0.3, 0.9]), time.nodes) / [metre, volt]


@pytest.mark.parametrize("seed", range(3))
def test_neither_the_measures_nor_the_units_matter(seed):
    expected = traces(plainly)
    for index, solver in enumerate(SOLVERS):
        units = 10 ** np.random.default_rng([seed, index]).uniform(-12, 12, 4)
        found = traces(at_random(np.random.default_rng(seed)), *units, solver())
        assert field_gaps(found, expected).max() < 1e-7
