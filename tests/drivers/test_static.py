"""States at rest: against exact ones, and by runs that must stay there."""

import numpy as np
import pytest
import ufl
from coupled import bar, field_gaps, gel, problem
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant, gap, line, probe, symbols, wave
from submeshes import blocked_only, problem_of, seabed, traces
from ufl import div, dx, grad, inner, sym

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 6, 4)


def test_ground_under_gravity_with_a_layer(folder):
    domain = mesh.create_rectangle(
        WORLD, [(0, -100), (40, 0)], (2, 10), mesh.CellType.quadrilateral
    )
    s, modulus = symbols(domain, ("Lagrange", 2, (2,))), constant(domain, 8e7)
    stiffness = (
        modulus * (2 * inner(sym(grad(s.u)), sym(grad(s.w))) + inner(div(s.u), div(s.w))) * dx
    )
    weight, shot = (
        inner(-2e4, s.w[1]) * dx,
        stw.PointSource((10, 0), stw.ricker(4.0, 0.4), (0, 1e6)),
    )
    time, points = stw.TimeSpace.uniform(1.0, 12, 5), [(10, 0), (30, -40)]

    def ground(*load):
        return stw.WaveProblem(
            2000 * s.mass,
            stiffness,
            load=load,
            bcs=[stw.Periodic(s.V, (40, 0))],
            convolutions=[stw.Convolution(stiffness, ([-4], [1, 20]))],
            pml=stw.PML((0, -70), (40, 0), 350.0),
        )

    for modulus.value in 8e7, 5e7:
        stw.save_state(folder / "rest", stw.static(ground(weight)))
        state = stw.load_state(folder / "rest", s.V)
        rest = stw.solve(ground(weight), time, state=state).sample(points, time.vertices)
        settlement = 2e4 * (np.array([0, 40]) ** 2 - 100**2) / 2 / (3 * 0.8 * modulus.value)
        assert gap(rest, np.column_stack([[0, 0], settlement])) < 1e-11
    both, alone = (
        stw.solve(ground(*load), time, state=start).sample(points, time.vertices)
        for load, start in (
            ((weight, shot), stw.static(ground(weight, shot))),
            ((shot,), stw.static(ground(shot))),
        )
    )
    assert gap(both - rest, alone) < 1e-9


@pytest.mark.parametrize("solver", [stw.DirectSolver, stw.IterativeSolver])
@pytest.mark.parametrize("kind", ["voltage", "pressure"])
def test_fields_without_mass(kind, solver):
    s = bar() if kind == "voltage" else gel(3, mu=1e4, length=1.0)
    stated = problem(s, load=inner(1 + s.x[0], s.q if kind == "voltage" else s.w[1]) * dx)
    values = probe(stw.solve(stated, TIME, state=stw.static(stated, solver=solver())))
    assert field_gaps(values, values[:1]).max() < 1e-7


@blocked_only
def test_blocked_forms():
    s = seabed()
    held = [stw.Dirichlet(s.V), stw.Dirichlet(s.Q, 1 + s.x[0])]
    stated = problem_of(s, bcs=held, load=inner(1, s.w[1]) * s.solid)
    values = traces(s, stw.solve(stated, TIME, state=stw.static(stated)))
    assert field_gaps(values, values[:1]).max() < 1e-11 and values[0, 0, 2] == pytest.approx(1.4)


def test_the_data_of_the_given_time():
    s = line()
    load = [inner(2 * s.t, s.w) * dx, stw.PointSource([0.5], lambda t: t)]
    state = stw.static(wave(s, load=load, bcs=[stw.Dirichlet(s.V, lambda x, t: t * x[0])]), 3.0)
    x = s.V.tabulate_dof_coordinates()[:, 0]
    assert state.t == 3 and not state.v.x.array.any()
    assert state.u.x.array == pytest.approx(3 * (x + x * (1 - x) + np.minimum(x, 1 - x) / 2))


@pytest.mark.skipif(IS_COMPLEX, reason="needs a real PETSc build")
@pytest.mark.parametrize("force", [2.0, 1e6])
@pytest.mark.accuracy
def test_a_stiffening_rod(force):
    s = line()
    u, ends = fem.Function(s.V), mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 0.5)
    rod = wave(
        s,
        nonlinear=stw.Nonlinear(u, force=(ufl.exp(u.dx(0)) - 1 - u.dx(0)) * s.w.dx(0) * dx),
        load=stw.PointSource([1.0], lambda t: force),
        bcs=[stw.Dirichlet(s.V, 0, ends)],
    )
    solution = stw.solve(rod, TIME, state=stw.static(rod))
    assert solution.sample([1.0], TIME.vertices) == pytest.approx(np.log(1 + force), rel=1e-12)


@pytest.mark.parametrize("solver", [None, stw.IterativeSolver])
def test_what_has_no_state_at_rest(solver):
    s = line()
    with pytest.raises(stw.SolverError, match="free to move"):
        stw.static(wave(s, bcs=[], load=inner(1, s.w) * dx), solver=solver and solver())
    with pytest.raises(ValueError, match="pole at zero"):
        stw.static(wave(s, convolutions=[stw.Convolution(s.mass, ([1], [1, 0]))]))
