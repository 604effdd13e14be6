"""Whole runs without matrices, against the direct solver."""

from contextlib import contextmanager, nullcontext
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hexahedra import brick, by_cell, elastic, gauss, side
from problems import IS_COMPLEX, WORLD, complex_only, constant, gap, symbols, unit_mesh, wave
from ufl import grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS
from stwave_dolfinx.linalg.matrix_free import method
from stwave_dolfinx.linalg.matrix_free.method import DiagonalSystems, MatrixFreeMethod
from stwave_dolfinx.linalg.methods import choice
from stwave_dolfinx.scheme import terms
from stwave_dolfinx.spatial.derivatives.sensitivity import MatrixSensitivity
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.matrix_free import assembler

pytestmark = pytest.mark.filterwarnings(
    "ignore:the (slabs|mesh) do(es)? not resolve", "ignore:the field of the Incident"
)
TIME = stw.TimeSpace.uniform(1.0, 4, 6)
TIMES = np.linspace(0, 1, 9)
POINTS = np.array([[0.45, 0.3, 0.6], [0.55, 0.6, 0.4]])


def without_matrices(**options):
    return stw.IterativeSolver(matrix_free=True, **options)


@contextmanager
def no_assembly():
    """Fail if an integral over cells is assembled into a matrix."""
    rows = Assembler.rows

    def checked(self, forms, *others, **options):
        for form in forms:
            if form.symbolic.integrals_by_type("cell"):
                pytest.fail(f"{form.name} is assembled")
        return rows(self, forms, *others, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Assembler, "rows", checked)
        yield


def both(function):
    """What a function of the solver gives without matrices, and with the direct solver."""
    with no_assembly():
        found = function(without_matrices())
    return found, function(stw.DirectSolver())


@pytest.fixture
def preferred(monkeypatch):
    """Make the cost model choose no matrices wherever that can be."""
    monkeypatch.setattr(terms, "may_gain", lambda layout: True)
    monkeypatch.setattr(choice, "steps_without_matrices", lambda *_, **__: 1e9)


def signal(t):
    return np.sin(3 * t) ** 4


def driven(s, **changes):
    """A free body with a point source, whose stiffness has the factor `control`."""
    s.control = constant(s.mesh, 1.0)
    push = np.ones(s.V.value_shape)
    given = {"bcs": [], "load": stw.PointSource(POINTS[0], signal, push)} | changes
    s.problem = wave(s, **given | {"stiffness": s.control * given.get("stiffness", s.stiffness)})
    return s


def absorbing():
    s = brick()
    return driven(s, damping=inner(s.u, s.w) * s.ds)


def gauss_with_boundary_values():
    s = brick(rule=gauss())
    s.support = stw.Dirichlet(s.V, ufl.sin(3 * s.t) ** 4 * (1 + s.x[1]), side(s, 0, 0.0))
    return driven(s, damping=inner(s.u, s.w) * s.ds + 0.1 * s.stiffness, bcs=[s.support])


def lossy_solid():
    s = brick((2, 2, 2), shape=(3,))
    s.support = stw.Dirichlet(s.V, 0.0, side(s, 2, 0.0))
    stiffness = elastic(s) * s.dx
    losses = [stw.Convolution(0.1 * stiffness, ([1, 0], [1, 2]))]
    return driven(s, stiffness=stiffness, convolutions=losses, bcs=[s.support])


def layer(rule=None):
    s = brick((5, 4, 2), rule=rule)
    losses = [stw.Convolution(0.1 * s.mass, ([0.1, 0.3, 1, 2, 0], [1, 3, 4]))]
    return driven(s, pml=stw.PML((0.2, 0, 0), (0.8, 0.75, 1), reflection=1e-2), convolutions=losses)


def layer_with_gauss():
    return layer(gauss())


def periodic_and_tied():
    s = brick((3, 3, 2))
    return driven(s, bcs=[stw.Periodic(s.V, (1, 0, 0)), stw.Tied(s.V, side(s, 1, 0.0))])


def antiperiodic_with_a_layer():
    s = brick((2, 4, 2), rule=gauss())
    box = stw.PML((0, 0, 0), (1, 0.75, 1), 1.0, reflection=1e-2)
    return driven(s, bcs=[stw.Periodic(s.V, (1, 0, 0), phase=-1)], pml=box)


def incident():
    """A plane wave enters a box, and meets a lossy body."""
    s = brick((10, 3, 3))
    cells = mesh.locate_entities(s.mesh, 3, lambda x: (x[0] > 0.29) & (x[1] < 0.7))
    load = stw.Incident(s.V, lambda x, t: np.maximum(t - x[0], 0) ** 6, cells)
    body = by_cell(s, lambda x: (x[0] > 0.5) & (x[1] < 0.3))
    losses = [stw.Convolution(body * inner(grad(s.u), grad(s.w)) * s.dx, ([0.5, 0], [1, 2]))]
    return driven(s, load=load, convolutions=losses)


def one_cell_with_initial_values():
    """All ranks but one have no cell. The data are complex where the build allows it."""
    s = brick((1, 1, 1), rule=gauss())
    factor = 1 + 2j if IS_COMPLEX else 1
    return driven(s, u0=lambda x: factor * x[0] ** 2, v0=lambda x: x[1])


KINDS = [
    absorbing,
    gauss_with_boundary_values,
    lossy_solid,
    layer,
    layer_with_gauss,
    periodic_and_tied,
    antiperiodic_with_a_layer,
    incident,
    one_cell_with_initial_values,
]


@cache
def reference(kind):
    s = kind()
    s.solution = stw.solve(s.problem, TIME, solver=stw.DirectSolver())
    s.traces = s.solution.sample(POINTS, TIMES)
    return s


QUICK = gauss_with_boundary_values, antiperiodic_with_a_layer, incident


@pytest.fixture(
    params=[k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def case(request):
    return reference(request.param)


def observed(s, solution):
    """The traces of the field and of its derivatives, the energy, and the force of a support."""
    quantities = "value", "velocity", "acceleration"
    observers = [stw.Receivers(s.V, POINTS, TIMES, quantity=name) for name in quantities]
    if hasattr(s, "support"):
        observers.append(stw.Reactions(s.support, TIMES))
    for slab in solution:
        for observer in observers:
            observer.record(slab)
    return [observer.traces for observer in observers] + [solution.energy()]


@pytest.mark.ranks
@pytest.mark.parametrize("kind", KINDS)
def test_results_on_any_ranks(kind):
    case = reference(kind)
    with no_assembly():
        solution = stw.solve(case.problem, TIME, solver=without_matrices())
        results = observed(case, solution)
    assert solution.info.solver == "IterativeSolver"
    for found, expected in zip(results, observed(case, case.solution), strict=True):
        assert gap(found, expected) < 1e-7


@pytest.mark.ranks
def test_checkpoints_pass_between_the_solvers(case, folder):
    stw.save_state(folder / "with", case.solution[0].state)
    with no_assembly():
        state = stw.load_state(folder / "with", case.V)
        middle = stw.solve(case.problem, TIME, state=state, solver=without_matrices())
        stw.save_state(folder / "without", middle[0].state)
    state = stw.load_state(folder / "without", case.V)
    rest = stw.solve(case.problem, TIME, state=state, solver=stw.DirectSolver())
    assert gap(rest.sample(POINTS, TIMES[4:]), case.traces[4:]) < 1e-7


@pytest.mark.ranks
def test_surveys(case):
    shots = [None, stw.PointSource(POINTS[1], signal, np.ones(case.V.value_shape))]
    receivers = stw.Receivers(case.V, POINTS, TIMES, quantity="velocity")

    def results(solver):
        survey = stw.Survey(case.problem, TIME, shots, receivers, solver=solver)
        traces = survey.forward(keep=True)
        return traces, survey.jvp([case.control], [1.0]), survey.vjp(traces, [case.control])

    for found, expected in zip(*both(results), strict=True):
        assert gap(found, expected) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize(("shape", "rule"), [((), gauss()), ((3,), None)])
def test_gradients_by_fields_keep_no_matrix_of_a_cell(shape, rule, made):
    s = brick(shape=shape, rule=rule)
    x = s.mesh.geometry.x
    x += 0.05 * np.sin(3 * x[:, [1, 2, 0]] + 2 * x[:, [2, 0, 1]])
    density, modulus = (
        by_cell(s, lambda x: 1 + x[0]),
        fem.Function(fem.functionspace(s.mesh, ("P", 1))),
    )
    modulus.interpolate(lambda x: 1 + x[1] * x[2])
    integrand = elastic(s, modulus) if shape else modulus**2 * inner(grad(s.u), grad(s.w))
    s = driven(
        s,
        mass=density * inner(s.u, s.w) * s.dx,
        stiffness=integrand * s.dx,
        damping=modulus * inner(s.u, s.w) * s.ds,
    )
    push = np.ones(shape) * (1 + 2j if IS_COMPLEX else 1)
    shots = [stw.PointSource(point, signal, push) for point in POINTS]
    receivers, on_facets = stw.Receivers(s.V, POINTS, TIMES), made(MatrixSensitivity)

    def gradients(solver):
        survey = stw.Survey(s.problem, TIME, shots, receivers, solver=solver)
        found = survey.vjp(survey.forward(keep=True), [density, modulus])
        return len(on_facets), [np.concatenate(WORLD.allgather(g.x.array)) for g in found]

    (count, found), (_, expected) = both(gradients)
    assert count == 1
    assert max(map(gap, found, expected)) < 1e-7


def test_error_control(case):
    def results(solver):
        solution = stw.solve(case.problem, stw.AdaptiveTime(1.0, 6, rtol=1e-3), solver=solver)
        return solution.sample(POINTS, TIMES), stw.error_estimate(
            solution, solver=solver, relative=True
        )

    for found, expected in zip(*both(results), strict=True):
        assert gap(found, expected) < 1e-3


@pytest.mark.slow
def test_errors_in_space(case):
    def results(solver):
        solution = stw.solve(case.problem, TIME, solver=solver)
        errors = WORLD.allreduce(stw.error_map(solution, solver=solver).x.array.sum())
        return stw.error_estimate(solution, solver=solver, space=True), errors

    for found, expected in zip(*both(results), strict=True):
        assert gap(found, expected) < 1e-4


def test_the_automatic_tolerance(case):
    with no_assembly():
        solution = stw.solve(case.problem, TIME, solver=without_matrices(rtol="auto"))
    exact = stw.solve(case.problem, TIME.refined(4), solver=stw.DirectSolver())
    traces = exact.sample(POINTS, TIMES)
    assert gap(solution.sample(POINTS, TIMES), traces) < 2 * gap(case.traces, traces)


@pytest.mark.parametrize("rho_inf", [1.0, 0.5])
def test_degrees_in_time(rho_inf):
    s = reference(gauss_with_boundary_values)
    time = stw.TimeSpace.uniform(1.0, 10, range(1, 11), rho_inf=rho_inf)
    found, expected = both(lambda by: stw.solve(s.problem, time, solver=by).sample(POINTS, TIMES))
    assert gap(found, expected) < 1e-7


def test_a_kept_solver_follows_a_change_and_results_stay():
    s = reference(lossy_solid)
    with without_matrices() as solver:
        stored = stw.solve(s.problem, TIME, solver=solver)
        try:
            s.control.value = 1.5
            late = observed(s, stored)
            found = stw.solve(s.problem, TIME, solver=solver)
            expected = stw.solve(s.problem, TIME, solver=stw.DirectSolver())
        finally:
            s.control.value = 1.0
    assert gap(found.sample(POINTS, TIMES), expected.sample(POINTS, TIMES)) < 1e-7
    for result, unchanged in zip(late, observed(s, s.solution), strict=True):
        assert gap(result, unchanged) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("size", "density", "speed", "contrast"),
    [(1e-2, 1e3, 1500, 1e-4), (1e-6, 1e-28, 3e8, 1), (1e5, 1e30, 5e3, 1e-12)],
)
def test_single_precision_holds_any_units(size, density, speed, contrast, monkeypatch):
    s = brick(size=size)
    rho = by_cell(s, lambda x: density * np.where(x[0] < 0.4 * size, 1, contrast))
    c, duration = constant(s.mesh, speed), size / speed
    problem = wave(
        s,
        mass=rho * inner(s.u, s.w) * s.dx,
        stiffness=rho * c**2 * inner(grad(s.u), grad(s.w)) * s.dx,
        damping=rho * c * inner(s.u, s.w) * s.ds,
        bcs=[],
        load=stw.PointSource(size * POINTS[1], lambda t: signal(t / duration)),
    )
    time = stw.TimeSpace.uniform(duration, 4, 6)
    ways = MatrixFreeMethod.ways
    monkeypatch.setattr(MatrixFreeMethod, "ways", lambda *given: ways(*given)[:1])
    points, times = size * np.array([[0.1, 0.3, 0.6], [0.9, 0.6, 0.4]]), duration * TIMES
    found, expected = both(lambda by: stw.solve(problem, time, solver=by).sample(points, times))
    assert all(gap(a, b) < 1e-6 for a, b in zip(found.T, expected.T, strict=True))


@pytest.mark.ranks
@pytest.mark.parametrize("is_held", [True, False])
def test_a_state_at_rest(is_held):
    s = brick()
    bcs = [stw.Dirichlet(s.V, 0.3, side(s, 0, 0.0))] if is_held else []
    problem = wave(s, bcs=bcs, load=inner(s.x[0] - 0.5, s.w) * s.dx)
    found, expected = both(lambda solver: stw.static(problem, solver=solver).u.x.array)
    assert gap(*(np.concatenate(WORLD.allgather(u)) for u in (found, expected))) < 1e-8


def test_a_hoop_term_must_not_act_in_the_radial_layer():
    s = brick((4, 1, 1))
    inside, r = by_cell(s, lambda x: x[0] < 0.5), s.x[0]
    hoop = inner(inside * s.u / r, s.w) * s.dx(metadata=gauss())
    s = driven(
        s,
        mass=inner(r * s.u, s.w) * s.dx(metadata=gauss()),
        stiffness=inner(r * grad(s.u), grad(s.w)) * s.dx + hoop,
        pml=stw.PML((0, 0, 0), (0.75, 1, 1), 1.0, radial_axis=0),
    )
    with no_assembly():
        assert stw.solve(s.problem, TIME, solver=without_matrices()).energy()[-1] > 0
        inside.x.array[:] = 1
        with pytest.raises(ValueError, match=r"cannot stretch stiffness: .* divides by the radius"):
            stw.solve(s.problem, TIME, solver=without_matrices())


@pytest.mark.slow
def test_growth_in_a_layer_is_noticed():
    s = brick((10, 1, 2), shape=(3,))
    s.mesh.geometry.x[:, 1:] *= 0.2
    pulse = stw.PointSource((0.5, 0.1, 0.15), stw.ricker(3.0, 0.5), (1, 0.3, 1))
    s = driven(
        s, stiffness=elastic(s) * s.dx, load=pulse, pml=stw.PML((0.3, 0, 0), (0.7, 0.2, 0.2))
    )
    with no_assembly(), pytest.raises(stw.SolverError, match=r"the run grows: at t = 1\.8,"):
        stw.solve(s.problem, stw.TimeSpace.uniform(3.0, 20, 6), solver=without_matrices())


def tetrahedra():
    return driven(symbols(unit_mesh("tetrahedron", 2)))


def time_dependent():
    s = brick()
    return driven(s, stiffness=(2 + ufl.sin(s.t)) * s.stiffness)


def unsymmetric():
    s = brick()
    return driven(s, damping=inner(s.u.dx(0), s.w) * s.dx + inner(s.u, s.w) * s.ds)


def unsymmetric_on_facets():
    s = brick()
    return driven(s, damping=inner(s.u + 0.1 * s.u.dx(0), s.w) * s.ds)


def without_mass():
    s = brick()
    return driven(s, mass=by_cell(s, lambda x: x[0] < 0.7) * inner(s.u, s.w) * s.dx)


def few_points():
    s = brick()
    return driven(s, stiffness=inner(grad(s.u), grad(s.w)) * s.dx(metadata=gauss(2)))


def with_cell_size():
    s = brick()
    return driven(s, stiffness=ufl.CellDiameter(s.mesh) * inner(grad(s.u), grad(s.w)) * s.dx)


def blocked():
    s = brick((2, 1, 1))
    spaces = ufl.MixedFunctionSpace(s.V, s.V.clone())
    (u, p), (w, q) = ufl.TrialFunctions(spaces), ufl.TestFunctions(spaces)
    mass = (inner(u, w) + inner(p, q)) * s.dx
    stiffness = (inner(grad(u), grad(w)) + inner(p - u, q - w)) * s.dx
    load = inner(ufl.sin(3 * s.t) ** 4 * s.x[0], w) * s.dx
    s.problem = stw.WaveProblem(mass, stiffness, t=s.t, load=load)
    return s


def bloch():
    s = brick()
    return driven(s, bcs=[stw.Periodic(s.V, (1, 0, 0), phase=1j)])


def complex_modulus():
    s = brick()
    return driven(s, damping=constant(s.mesh, 1 + 1j) * s.mass)


def complex_on_facets():
    s = brick()
    return driven(s, stiffness=s.stiffness + constant(s.mesh, 1 + 1j) * inner(s.u, s.w) * s.ds)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (tetrahedra, "hexahedra"),
        (time_dependent, "time-dependent terms"),
        (unsymmetric, "damping.*not symmetric"),
        (unsymmetric_on_facets, "not symmetric"),
        (without_mass, "dofs without mass"),
        (few_points, "stiffness.*fewer quadrature points"),
        (with_cell_size, "CellDiameter"),
        pytest.param(
            blocked,
            "blocked",
            marks=pytest.mark.skipif(not TAKES_BLOCKED_FORMS, reason="needs DOLFINx 0.10"),
        ),
        pytest.param(bloch, "complex factor", marks=complex_only),
        pytest.param(complex_modulus, "complex coefficient", marks=complex_only),
        pytest.param(complex_on_facets, "complex", marks=complex_only),
    ],
)
def test_what_needs_matrices_is_refused_or_gets_them(kind, name, preferred):
    problem = kind().problem
    with pytest.raises(ValueError, match=f"matrix_free=True cannot take .*{name}"):
        stw.solve(problem, TIME, solver=without_matrices())

    def last_values(solver):
        u = stw.solve(problem, TIME, solver=solver)(1.0)
        return np.concatenate(WORLD.allgather((u[0] if kind is blocked else u).x.array))

    expected = last_values(stw.DirectSolver())
    for solver in None, stw.IterativeSolver():
        assert gap(last_values(solver), expected) < 1e-7


def test_petsc_options_are_refused_or_get_matrices(preferred, made):
    options = {"pc_type": "jacobi"}
    with pytest.raises(ValueError, match="cannot take petsc_options"):
        without_matrices(petsc_options=options)
    s, systems = reference(absorbing), made(DiagonalSystems)
    solution = stw.solve(s.problem, TIME, solver=stw.IterativeSolver(petsc_options=options))
    assert gap(solution.sample(POINTS, TIMES), s.traces) < 1e-7 and not systems


@pytest.mark.ranks
@pytest.mark.parametrize("solver", [None, stw.IterativeSolver])
def test_the_choice_assembles_nothing(case, solver, preferred):
    with no_assembly():
        solution = stw.solve(case.problem, TIME, solver=solver and solver())
        results = observed(case, solution)
    for found, expected in zip(results, observed(case, case.solution), strict=True):
        assert gap(found, expected) < 1e-7


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_adaptive_slabs_get_matrices_only_if_an_offset_hides_the_wave(offset, preferred):
    s = driven(brick((6, 2, 2)), u0=offset, load=stw.PointSource(POINTS[0], stw.ricker(3.0, 0.5)))
    time = stw.AdaptiveTime(1.0, 6, rtol=1e-3)
    expected = stw.solve(s.problem, time, solver=stw.DirectSolver())
    with nullcontext() if offset else no_assembly():
        found = stw.solve(s.problem, time)
    assert gap(*(x.sample(POINTS, TIMES) - offset for x in (found, expected))) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize("steps", [0.0, 1.0])
def test_matrices_take_over_where_they_are_faster(case, steps, preferred, monkeypatch):
    monkeypatch.setattr(choice, "steps_without_matrices", lambda *_, **__: steps)
    solution = stw.solve(case.problem, TIME)
    assert solution.info.solver == "DirectSolver"
    for found, expected in zip(
        observed(case, solution), observed(case, case.solution), strict=True
    ):
        assert gap(found, expected) < 1e-7


def with_a_tiny_cell(shape):
    """The cell in the middle is a hundredth as wide as the others."""
    domain = brick((7, 6, 6)).mesh
    x, centre = domain.geometry.x, np.array([0.5, 7 / 12, 7 / 12])
    is_corner = (abs(x - centre) < 0.09).all(axis=1)
    x[is_corner] = centre + 0.01 * (x[is_corner] - centre)
    s = brick(shape=shape, domain=domain)
    stiffness = elastic(s) * s.dx if shape else s.stiffness
    return driven(s, stiffness=stiffness, damping=inner(s.u, s.w) * s.ds)


@pytest.mark.ranks
@pytest.mark.parametrize(("shape", "degree"), [((), 6), ((), 3), ((3,), 6)])
def test_a_tiny_cell_costs_few_iterations(shape, degree, monkeypatch):
    s, time = with_a_tiny_cell(shape), stw.TimeSpace.uniform(1.0, 4, degree)
    found, expected = both(lambda solver: stw.solve(s.problem, time, solver=solver))
    assert gap(found.sample(POINTS, TIMES), expected.sample(POINTS, TIMES)) < 1e-7
    monkeypatch.setattr(method, "stiff_block", lambda *_: None)
    plain = stw.solve(s.problem, time, solver=without_matrices())
    assert found.info.iterations < 0.7 * plain.info.iterations


@pytest.mark.ranks
def test_facets_are_assembled_in_portions(monkeypatch):
    s = brick()
    tags = mesh.meshtags(s.mesh, 2, np.sort(side(s, 1, 0.0)), 4)
    ds = ufl.ds(s.mesh, subdomain_data=tags, metadata=s.rule)
    driven(s, damping=(1 + s.x[0]) * inner(s.u, s.w) * ds + 3 * inner(s.u, s.w) * ds(4))
    expected = stw.solve(s.problem, TIME, solver=stw.DirectSolver())
    monkeypatch.setattr(assembler, "_FEW_FACET_ENTRIES", 8 * 27**2)
    monkeypatch.setattr(assembler, "_FACET_ENTRIES_PER_DOF", 0)
    rows, portions = Assembler.rows, []
    monkeypatch.setattr(Assembler, "rows", lambda *given: portions.append(1) or rows(*given))
    found = stw.solve(s.problem, TIME, solver=without_matrices())
    assert gap(found.sample(POINTS, TIMES), expected.sample(POINTS, TIMES)) < 1e-7
    assert len(portions) > 3
