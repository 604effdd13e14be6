"""Spaces and terms beyond the paper's, each against an exact solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, distance, gap, line, probe, symbols, unit_mesh, wave
from scipy import optimize, special
from ufl import cos, ds, dx, grad, inner, pi, sin

import stwave_dolfinx as stw

TIME = stw.TimeSpace.uniform(1.0, 5, 4)
SOLVERS = pytest.mark.parametrize(
    "solver", [None, stw.KroneckerSolver()], ids=["direct", "at once"]
)


def assert_rings(s, mode, omega, bound, solver=None, **changes):
    """Start in an eigenmode, and compare with its exact oscillation."""
    solution = stw.solve(wave(s, u0=mode, **changes), TIME, solver=solver)
    size = (solution.energy()[0] / omega**2) ** 0.5
    assert solution.errors(mode * cos(omega * s.t), quadrature_degree=8).l2 < bound * size


def mapped_square(cell, n, mapping, gdim):
    """A mesh of second order, the image of the square [−1, 1]²."""
    flat = mesh.create_rectangle(
        WORLD.Split(WORLD.rank), [(-1, -1), (1, 1)], (n, n), mesh.CellType[cell]
    )
    V = fem.functionspace(flat, ("Lagrange", 2))
    cells, x = V.dofmap.list.astype(np.int64), mapping(*V.tabulate_dof_coordinates().T[:2])
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 2, shape=(gdim,)))
    keep = slice(None) if WORLD.rank == 0 else slice(0)
    return mesh.create_mesh(WORLD, cells=cells[keep], x=np.column_stack(x)[keep], e=element)


@SOLVERS
def test_a_maxwell_cavity_rings_at_its_frequency(solver):
    s = symbols(unit_mesh("triangle", 6), ("N1curl", 3))
    x, y = s.x
    mode = ufl.as_vector([cos(pi * x) * sin(pi * y), -sin(pi * x) * cos(pi * y)])
    stiffness = inner(ufl.curl(s.u), ufl.curl(s.w)) * dx
    assert_rings(s, mode, 2**0.5 * np.pi, 1e-3, solver, stiffness=stiffness)


def test_a_tensor_coefficient():
    s = symbols(unit_mesh("quadrilateral", 4), ("Lagrange", 4))
    stiffness = inner(ufl.as_matrix([[3, 0], [0, 1]]) * grad(s.u), grad(s.w)) * dx
    assert_rings(s, sin(pi * s.x[0]) * sin(pi * s.x[1]), 2 * np.pi, 5e-4, stiffness=stiffness)


def test_robin_ends():
    s = line(8, 4)
    k = optimize.brentq(lambda k: k * np.tan(k / 2) - 2, 0.1, 3)
    stiffness = s.stiffness + 2 * inner(s.u, s.w) * ds
    assert_rings(s, cos(k * (s.x[0] - 0.5)), k, 1e-6, stiffness=stiffness, bcs=[])


@SOLVERS
def test_interior_penalty(solver):
    domain = mesh.create_unit_square(WORLD, 5, 5, ghost_mode=mesh.GhostMode.shared_facet)
    s, n = symbols(domain, ("DG", 3)), ufl.FacetNormal(domain)
    u, w, jump, avg = s.u, s.w, ufl.jump, ufl.avg
    coupling = inner(avg(grad(u)), jump(w, n)) + inner(jump(u, n), avg(grad(w)))
    stiffness = s.stiffness + (400 * inner(jump(u), jump(w)) - coupling) * ufl.dS
    assert_rings(s, cos(pi * s.x[0]), np.pi, 2e-4, solver, stiffness=stiffness, bcs=[])


def test_curved_cells():
    def disc(x, y):
        return x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)

    s, k = symbols(mapped_square("quadrilateral", 12, disc, 2)), special.jn_zeros(0, 1)[0]
    problem = wave(s, v0=lambda x: k * special.j0(k * np.hypot(x[0], x[1])))
    values = stw.solve(problem, TIME).sample([(0, 0), (0.6, 0.7)], [0.8])[0]
    assert gap(values, np.sin(0.8 * k) * special.j0(k * np.hypot([0, 0.6], [0, 0.7]))) < 5e-4


def test_a_surface_in_3d():
    s = symbols(mapped_square("triangle", 12, lambda a, z: (np.cos(a), np.sin(a), z), 3))
    problem = wave(s, bcs=[], u0=lambda x: np.sin(np.pi / 2 * np.arctan2(x[1], x[0])))
    value = stw.solve(problem, TIME).sample([(np.cos(0.5), np.sin(0.5), 0.1)], [0.6])
    assert value == pytest.approx(np.sin(np.pi / 4) * np.cos(0.3 * np.pi), rel=5e-4)


@SOLVERS
def test_a_free_body_in_a_rotating_frame(solver):
    s = symbols(unit_mesh("triangle", 2), ("Lagrange", 1, (2,)))
    coriolis = inner(2 * ufl.perp(s.u), s.w) * dx
    solution = stw.solve(wave(s, damping=coriolis, bcs=[], v0=(1, 0)), TIME, solver=solver)
    assert (
        gap(solution.sample([0.3, 0.3], [1.0])[0, 0], [np.sin(2) / 2, (np.cos(2) - 1) / 2]) < 1e-9
    )
    assert gap(solution.energy(), 0.5) < 1e-10


@SOLVERS
def test_a_mixed_space_with_a_massless_field(solver):
    elements = [
        basix.ufl.element("Lagrange", "interval", 4),
        basix.ufl.element("DG", "interval", 3),
    ]
    s = symbols(unit_mesh("interval", 6), basix.ufl.mixed_element(elements))
    (u, q), (w, r), x, t = ufl.split(s.u), ufl.split(s.w), s.x[0], s.t
    # The flux q follows q′ + q = u_x + f, and acts back on u.
    exact = ufl.as_vector([sin(x + 2 * t), x * cos(t)])
    f = x * (cos(t) - sin(t)) - cos(x + 2 * t)
    problem = stw.WaveProblem(
        inner(u, w) * dx,
        (inner(u.dx(0), w.dx(0)) + inner(q, w) + inner(q - u.dx(0), r)) * dx,
        damping=inner(q, r) * dx,
        load=(inner(exact[1] - 3 * exact[0], w) + inner(f, r)) * dx,
        t=t,
        bcs=[stw.Dirichlet(s.V.sub(0), exact[0])],
        u0=exact,
        v0=lambda x: [2 * np.cos(x[0]), 0 * x[0]],
    )
    solution = stw.solve(problem, TIME, solver=solver)
    assert solution.errors(exact).l2 < 1e-6
    velocity = stw.Receivers(s.V, [0.3], [0.5], quantity="velocity")
    velocity.record(list(solution)[2])
    assert gap(velocity.traces[0, 0], [2 * np.cos(1.3), -0.3 * np.sin(0.5)]) < 1e-5
    resumed = stw.solve(problem, TIME, solver=solver, state=list(solution)[1].state)
    assert distance(resumed(1.0), solution(1.0)) < 1e-11


def test_a_coefficient_on_a_submesh():
    s = line()
    tags = mesh.meshtags(
        s.mesh, 1, cells := mesh.locate_entities(s.mesh, 1, lambda x: x[0] < 0.51), 1
    )
    part, cell_map, *_ = mesh.create_submesh(s.mesh, 1, cells)
    maps = [cell_map]
    if isinstance(cell_map, np.ndarray):  # DOLFINx 0.9
        inverse = np.full(len(s.V.dofmap.list), -1, np.int32)
        inverse[cell_map] = np.arange(len(cell_map))
        maps = {part: inverse}
    f = fem.Function(fem.functionspace(part, ("DG", 0)))
    f.x.array[:] = 1
    left = dx(1, domain=s.mesh, subdomain_data=tags)
    solution = stw.solve(wave(s, load=inner(s.t * f, s.w) * left, entity_maps=maps), TIME)
    assert (
        gap(probe(solution), probe(stw.solve(wave(s, load=inner(s.t, s.w) * left), TIME))) < 1e-12
    )


@pytest.mark.parametrize("count", [10, 30])
def test_an_element_with_many_components(count):
    """A spring joins the first component to the last one. The others stay where they are."""
    s = symbols(unit_mesh("interval", 3), ("Lagrange", 1, (count,)))
    stiffness = inner(s.u[0] - s.u[count - 1], s.w[0] - s.w[count - 1]) * dx
    u0 = np.arange(count, dtype=float)
    solution = stw.solve(wave(s, stiffness=stiffness, bcs=[], u0=tuple(u0)), TIME)
    expected = u0.copy()
    expected[[0, -1]] = u0.mean() * (1 + np.array([-1, 1]) * np.cos(2**0.5))
    assert gap(solution.sample([0.4], [1.0])[0, 0], expected) < 1e-8
