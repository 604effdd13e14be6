"""Sweeps: what a kept solver notices and reuses, and what a stored solution holds."""

import gc
import itertools
import pickle

import numpy as np
import pytest
import ufl
from coupled import bar, field_gaps, gel, problem
from dolfinx import fem
from problems import (
    IS_COMPLEX,
    bump,
    constant,
    distance,
    gap,
    line,
    oscillator,
    probe,
    square,
    wave,
)
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.direct.method import FactorisedSystems
from stwave_dolfinx.linalg.systems.stage_system import StageSystem
from stwave_dolfinx.spatial.layer.terms import Layer
from stwave_dolfinx.spatial.matrices import Assembler

TIME = stw.TimeSpace.uniform(1.0, 6, 4)


def alive(kind):
    gc.collect()
    return sum(type(item) is kind for item in gc.get_objects())


@pytest.mark.parametrize("kind", [stw.DirectSolver, stw.IterativeSolver])
@pytest.mark.parametrize("name", ["rho", "c", "e", "eps"])
def test_a_kept_solver_notices_a_change_in_any_block(name, kind):
    s = bar(rho=7500, c=1.2e11, e=23.0, eps=1.3e-8, length=1e-2)
    sensor = problem(s, load=stw.PointSource([0.007], stw.ricker(3e5, 5e-6), (1, 0)))
    time, solver = stw.TimeSpace.uniform(1e-5, 12, 4), kind()

    def traces(solver):
        return stw.solve(sensor, time, solver=solver).sample([0.01], time.nodes)

    old = traces(solver)
    getattr(s, name).value *= 1.01
    new = traces(stw.KroneckerSolver())
    assert field_gaps(traces(solver), new).max() < 1e-7 < 1e-3 < field_gaps(old, new).max()


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:point .* lies in the layer")
def test_a_second_load_assembles_no_matrix(made):
    s, solver = square(5), stw.DirectSolver()
    c = constant(s.mesh, 1.0)
    changes = {"pml": stw.PML((0.2, 0), (0.8, 1), 1.0), "bcs": []}

    def shot(x, solver, **others):
        """With new forms each time."""
        source = stw.PointSource((x, 0.5), lambda t: np.sin(6 * t) ** 3)
        shot = wave(s, stiffness=c * s.stiffness, load=source, **changes | others)
        return probe(stw.solve(shot, TIME, solver=solver))

    expected, assemblers = shot(0.55, None), made(Assembler)
    shot(0.45, solver)
    assemblers.clear()
    assert gap(shot(0.55, solver), expected) < 1e-12 and not assemblers
    for others in (
        {"pml": stw.PML((0.2, 0), (0.8, 1), 1.5)},
        {"bcs": [stw.Dirichlet(s.V)]},
        {"damping": s.mass},
        {"convolutions": stw.Convolution(s.mass, ([1, 0], [1, 2]))},
        {"convolutions": stw.Convolution(s.mass, ([1, 0], [1, 3]))},
        {"mass": inner(s.u, s.w) * dx(degree=3)},
    ):
        assert gap(shot(0.55, solver, **others), shot(0.55, None, **others)) < 1e-12
    s.mesh.geometry.x[:, 1] *= 1.1
    changes["pml"] = stw.PML((0.2, 0), (0.8, 2), 1.0)
    shot(0.55, solver)
    s.mesh.geometry.x[:, 1] *= 1.1
    assert gap(shot(0.55, solver), shot(0.55, None)) < 1e-12


@pytest.mark.ranks
def test_results_stay_when_the_mesh_moves_or_an_expression_changes():
    s = line()
    k, u_h, v_h = constant(s.mesh, 1.0), fem.Function(s.V), fem.Function(s.V)
    terms = None
    if not IS_COMPLEX:
        momentum = k * u_h**2 * v_h * s.w * dx
        terms = stw.Nonlinear(u_h, v_h, potential=k * u_h**4 * dx, momentum=momentum)
    string = wave(s, stiffness=k * s.stiffness, u0=bump, nonlinear=terms)

    def results(solution):
        stress = stw.Receivers(s.V, [0.3], [0.1], expression=lambda u: k * u)
        return solution, stress

    (early, first), (late, second) = (results(stw.solve(string, TIME)) for _ in range(2))

    def read(solution, stress):
        stress.record(solution[0])
        velocity = solution.velocity(0.4).x.array.copy()
        numbers = solution.errors(k * s.x[0]), probe(solution).ravel(), stress.traces[0]
        return np.concatenate([solution.energy(), velocity, *numbers])

    expected = read(early, first)
    k.value = 3.0
    s.mesh.geometry.x[:] *= 0.5
    assert abs(read(late, second) - expected).max() < 1e-11
    assert k.value == 3.0 and s.mesh.comm.allreduce(s.mesh.geometry.x.max(), max) == 0.5
    with pytest.raises(ValueError, match="the mesh changed since the solve"):
        stw.error_estimate(late)


def test_a_stored_solution_holds_no_solver_and_few_matrices():
    s, before = bar(8), (alive(Matrix), alive(StageSystem))
    lossy = [stw.Convolution(0.1 * s.mass, ([1, 0], [1, 2]))]
    load = inner(ufl.cos(s.t), s.q) * dx
    solution = stw.solve(problem(s, load=load, damping=s.mass, convolutions=lossy), TIME)
    for _ in range(2):
        assert (alive(Matrix), alive(StageSystem)) == (before[0] + 1, before[1])  # the mass
        assert solution.energy()[-1] != 0 and solution.state.t == 1


def test_a_mesh_that_moves_under_a_layer_leaks_nothing():
    s, before = square(5), alive(Layer)
    opened = wave(
        s, bcs=[], pml=stw.PML((0.2, 0), (0.8, 9), 1.0), load=stw.PointSource((0.5, 0.5), np.sin)
    )
    for _ in range(3):
        s.mesh.geometry.x[:, 1] *= 1.1
        assert stw.solve(opened, TIME).energy()[-1] > 0
    assert alive(Layer) == before + 1


@pytest.mark.parametrize("kind", [stw.DirectSolver, stw.IterativeSolver, lambda: None])
@pytest.mark.parametrize("medium", ["voltage", "pressure", "stiffening"])
@pytest.mark.ranks
def test_info_counts_the_solves_without_mass(medium, kind, made):
    s = gel(2) if medium == "pressure" else bar()
    if medium == "stiffening":
        s.stiffness += ufl.sin(s.t) * inner(s.u, s.w) * dx
    loaded, systems = (
        problem(s, load=inner(ufl.cos(s.t), s.q) * dx, u0=0.0),
        made(FactorisedSystems),
    )
    if medium == "pressure":
        loaded = problem(s, load=inner(s.x[0] * ufl.cos(s.t), s.w[1]) * dx)
    solver = kind()
    solution = stw.solve(loaded, TIME, solver=solver)
    assert solution.info.factorisations == sum(system.factorisations for system in systems)
    if kind is stw.IterativeSolver:
        assert solution.info.factorisations == 0 or medium == "pressure"
    elif medium == "voltage":
        assert solution.info.factorisations == 3
    if solver and medium != "stiffening":
        assert stw.solve(loaded, TIME, solver=solver).info.factorisations == 0


@pytest.mark.parametrize("is_adaptive", [False, True])
@pytest.mark.ranks
def test_a_failed_solve_keeps_its_slabs(is_adaptive):
    s = oscillator(0, -0.2, v0=1)
    time = stw.TimeSpace.uniform(100, 500, 3)
    if is_adaptive:
        s = line()
        s.problem = wave(s, bcs=[stw.Dirichlet(s.V, lambda x, t: t**2 + (t > 0.6) + 0 * x[0])])
        time = stw.AdaptiveTime(1.0, 3, rtol=1e-3)
    with pytest.raises(stw.SolverError) as caught:
        stw.solve(s.problem, time)
    solution = caught.value.solution
    assert 0.5 < solution[-1].end < 100 and solution.info.unknowns > 0
    first = stw.solve(s.problem, stw.TimeSpace(solution.time.vertices[:3], 3))
    assert distance(first.state.v, solution[1].state.v) < 1e-10
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and copy.solution is None


def test_a_solve_that_fails_at_once_has_no_solution():
    with pytest.raises(stw.SolverError) as caught:
        stw.solve(wave(line(), u0=bump), stw.AdaptiveTime(1.0, 4, rtol=1e-15))
    assert caught.value.solution is None


@pytest.mark.ranks
def test_points_are_found_in_the_mesh_of_each_run():
    s, times, points = line(), [0.5, 1.0], [0.7]
    shot, k = stw.PointSource([0.3], np.sin), constant(s.mesh, 2.0)

    def observers():
        plain = stw.Receivers(s.V, points, times)
        return plain, stw.Receivers(s.V, points, times, expression=lambda u: k * u.dx(0))

    def traces(slabs, observers):
        for slab, observer in itertools.product(slabs, observers):
            observer.record(slab)
        return np.array([observer.traces for observer in observers])

    short, early = stw.solve(wave(s, load=shot), TIME), observers()
    survey, spectrum = (
        stw.Survey(wave(s), TIME, [shot], early),
        stw.Spectrum(s.V, [1.0], window=(0, 1)),
    )
    for slab in short:
        spectrum.record(slab)
    before, amplitude = traces(short, observers()), spectrum.sample(points)
    survey.forward(keep=True)

    s.mesh.geometry.x[:] *= 1.3
    long = stw.solve(wave(s, load=shot), TIME)
    after = traces(long, observers())
    assert gap(after, before) > 0.01 and gap(after[0], long.sample(points, times)) < 1e-13
    assert gap(survey.forward()[0], after) < 1e-12
    assert gap(traces(long, early), after) < 1e-13
    assert gap(traces(short, observers()), before) < 1e-13
    assert gap(traces(short, early), before) < 1e-13
    assert np.array_equal(spectrum.sample(points), amplitude)


@pytest.mark.ranks
@pytest.mark.parametrize("has_damping", [False, True])
def test_results_keep_a_spline_and_refuse_a_changed_callable(has_damping, made):
    s, size = line(), [1.0]
    spline, bc = stw.sampled([0, 1, 2, 3], [0, 1, 4, 9]), stw.Dirichlet(s.V)
    loads = [stw.Source(inner(1, s.w) * dx, spline), stw.PointSource([0.3], lambda t: size[0] * t)]
    driven = wave(s, load=loads, bcs=[bc], damping=s.mass if has_damping else None)

    def reaction(slabs):
        observer = stw.Reactions(bc, [0.9])
        for slab in slabs:
            observer.record(slab)
        return observer.traces

    solution, slabs = stw.solve(driven, TIME), stw.march(driven, TIME)
    assemblers = made(Assembler)
    expected, estimate = reaction(slabs), stw.error_estimate(solution, space=True)
    spline.c *= 30
    assert gap(reaction(solution), expected) < 1e-12
    assert stw.error_estimate(solution, space=True) == pytest.approx(estimate, rel=1e-9)
    slabs = stw.march(driven, TIME)
    assemblers.clear()
    assert gap(reaction(slabs), expected) > 1 and not assemblers
    size[0] = 2.0
    with pytest.raises(ValueError, match=r"the signal of PointSource.* has changed since"):
        reaction(solution)


@pytest.mark.parametrize("name", ["u0", "v0"])
@pytest.mark.parametrize("kind", ["Constant", "callable"])
def test_the_estimate_in_space_refuses_another_start(name, kind):
    s = line()
    size = constant(s.mesh, 1.0)
    value = size * bump(s.x) if kind == "Constant" else lambda x: size.value * bump(x)
    solution = stw.solve(wave(s, **{name: value}), TIME)
    in_time, size.value = stw.error_estimate(solution), 2.0
    assert stw.error_estimate(solution) == in_time
    with pytest.raises(ValueError, match=f"{name} has changed since the solve"):
        stw.error_estimate(solution, space=True)
