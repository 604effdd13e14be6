import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant, gap, line, rate, symbols, wave
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.linalg.systems.stage_system import StageSystem
from stwave_dolfinx.results.storage import slab_bytes
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spaces.dofs import owned_size

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("ignore:the slabs do not resolve", "ignore:u0 and the"),
]
TIME = stw.TimeSpace([0, 0.2, 0.3, 0.6, 0.7, 1.0], 3)
POINTS, TIMES = [(0.3, 0.4), (0.8, 0.1), (0.5, 1.0)], [1.0, 0.0, 0.3, 0.45, 0.5, 0.7]
UNIT = 1 + 0.3j if IS_COMPLEX else 1


def field(domain, element, level):
    f = fem.Function(fem.functionspace(domain, element) if isinstance(element, tuple) else element)
    f.interpolate(lambda x: level * UNIT * (1 + 0.3 * np.sin(5 * x[0] + x[1])))
    return f


@pytest.fixture(scope="module")
def case():
    """Damping, moving boundary values, uneven slabs, no symmetry, and cells that are not affine."""
    domain = mesh.create_unit_square(WORLD, 3, 3, mesh.CellType.quadrilateral)
    s = symbols(domain)
    u, w, x, t = s.u, s.w, s.x, s.t
    s.controls = c = {
        "speed": field(domain, ("Lagrange", 1), 1.0),
        "modulus": field(domain, ("DG", 0), 0.8),
        "impedance": constant(domain, 0.7 * UNIT),
        "drift": constant(domain, [0.3, -0.2]),
        "source": field(domain, ("Lagrange", 1), 2.0),
        "frequency": constant(domain, [3.0, 0.5]),
        "u0": field(domain, s.V, 0.1),
        "v0": field(domain, s.V, 0.2),
    }
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    s.problem = stw.WaveProblem(
        inner(u / c["speed"] ** 2, w) * dx,
        inner(c["modulus"] * grad(u), grad(w)) * dx + inner(ufl.dot(c["drift"], grad(u)), w) * dx,
        damping=inner(c["impedance"] / c["speed"] * u, w) * ds + inner(u.dx(1), w) * dx,
        load=[
            inner(c["frequency"][1] * ufl.sin(c["frequency"][0] * t) * c["source"], w) * dx,
            inner(ufl.sin(c["frequency"][0] * t * x[0]) * c["source"] ** 2, w) * ds,
            stw.Source(inner(c["impedance"] * c["source"], w) * dx, stw.ricker(3, 0.5)),
            stw.PointSource((0.6, 0.6), np.cos),
        ],
        t=t,
        bcs=[stw.Dirichlet(s.V, ufl.sin(3 * t) * x[1], left)],
        u0=c["u0"],
        v0=c["v0"],
    )
    s.data = UNIT * np.random.default_rng(0).normal(size=(len(TIMES), len(POINTS)))
    s.misfit = stw.TraceMisfit(POINTS, TIMES, s.data)
    s.value, gradients = stw.gradient(s.problem, TIME, s.misfit, list(c.values()))
    s.gradients = dict(zip(c, gradients, strict=True))
    return s


def assert_taylor(problem, points, data, control, gradient, time=TIME):
    """The remainder of the first-order expansion is of second order, and the slope is exact."""
    is_field = isinstance(control, fem.Function)
    values = control.x.array if is_field else control.value
    before, rng = values.copy(), np.random.default_rng(WORLD.rank * is_field)
    direction = np.asarray(UNIT * rng.uniform(0.5, 1, values.shape))
    if is_field:
        owned = slice(owned_size(control.function_space))
        slope = WORLD.allreduce(np.vdot(gradient.x.array[owned], direction[owned]).real)
    else:
        assert gradient.shape == values.shape
        slope = np.vdot(gradient, direction).real

    def value(step):
        values[...] = before + step * direction
        if is_field:
            control.x.scatter_forward()
        traces = stw.solve(problem, time).sample(points, TIMES)
        values[...] = before
        return np.sum(abs(traces - data) ** 2) / 2

    start = value(0)
    # On one side, the terms of second and third order may cancel.
    remainders = [max(abs(value(s) - start - s * slope) for s in (h, -h)) for h in (1e-3, 5e-4)]
    assert rate(remainders) > 1.95
    assert (value(1e-5) - value(-1e-5)) / 2e-5 == pytest.approx(slope, rel=1e-6)
    return start


@pytest.mark.parametrize(
    "name", ["speed", "modulus", "impedance", "drift", "source", "frequency", "u0", "v0"]
)
def test_taylor(case, name):
    control, gradient = case.controls[name], case.gradients[name]
    value = assert_taylor(case.problem, POINTS, case.data, control, gradient)
    assert case.value == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("rho_inf", [0, 0.6])
@pytest.mark.accuracy
@pytest.mark.slow
def test_taylor_with_dissipation(case, rho_inf):
    time, controls = stw.TimeSpace(TIME.vertices, 3, rho_inf=rho_inf), list(case.controls.values())
    gradients = stw.gradient(case.problem, time, case.misfit, controls)[1]
    for control, gradient in zip(controls, gradients, strict=True):
        assert_taylor(case.problem, POINTS, case.data, control, gradient, time)


def test_taylor_with_a_moment_source(case):
    modulus = case.controls["modulus"]
    problem = wave(
        case,
        stiffness=inner(modulus * grad(case.u), grad(case.w)) * dx,
        load=stw.PointSource((1 / 3, 0.5), stw.ricker(2, 0.4), moment=(1, -2)),
    )
    (gradient,) = stw.gradient(problem, TIME, case.misfit, [modulus])[1]
    assert_taylor(problem, POINTS, case.data, modulus, gradient)


@pytest.mark.parametrize("degree", [2, 10])
def test_taylor_with_edge_elements_and_interior_facets(degree):
    domain = mesh.create_unit_square(WORLD, 3, 3, ghost_mode=mesh.GhostMode.shared_facet)
    s, c = symbols(domain, ("N1curl", 2)), field(domain, ("DG", 0), 1.0)
    stiffness = inner(c * ufl.curl(s.u), ufl.curl(s.w)) * dx
    stiffness += inner(ufl.avg(c) * ufl.jump(s.u), ufl.jump(s.w)) * ufl.dS
    problem = wave(s, stiffness=stiffness, load=stw.PointSource((0.6, 0.5), np.cos, (1, 2)))
    data, time = np.ones((len(TIMES), len(POINTS), 2)), stw.TimeSpace(TIME.vertices, degree)
    misfit = stw.TraceMisfit(POINTS, TIMES, data)
    _, (gradient,) = stw.gradient(problem, time, misfit, [c])
    assert_taylor(problem, POINTS, data, c, gradient, time)


@pytest.mark.parametrize(
    "solver",
    [stw.IterativeSolver(), stw.DirectSolver(petsc_options={"pc_factor_mat_solver_type": "mumps"})],
)
def test_other_solvers(case, solver, made):
    systems = made(StageSystem)
    with solver:
        _, (gradient,) = stw.gradient(
            case.problem, TIME, case.misfit, [case.controls["drift"]], solver=solver
        )
    assert len(systems) == 3  # the backward march made none of its own
    assert gap(gradient, case.gradients["drift"]) < 1e-7


def test_recomputing_when_memory_is_short(case, monkeypatch, made):
    room = 2 * 16 * slab_bytes(case.problem.statement, 3)
    monkeypatch.setattr(
        "stwave_dolfinx.drivers.surveys.memory_budget.free_memory", lambda comm: room
    )
    slabs = made(SlabPolynomial)
    value, (gradient,) = stw.gradient(case.problem, TIME, case.misfit, [case.controls["drift"]])
    # Each is marched twice, and looked at once.
    assert len(slabs) == 3 * (len(TIME.vertices) - 1)
    assert value == pytest.approx(case.value) and gap(gradient, case.gradients["drift"]) < 1e-12


def test_controls_that_cannot_be_handled_are_refused():
    s = line()
    c, f = constant(s.mesh, 0.5), fem.Function(s.V)
    pair = fem.Function(fem.functionspace(s.mesh, ("Lagrange", 1, (2,))))
    switch = ufl.conditional(s.t < ufl.real(c), 1, 0)
    misfit = stw.TraceMisfit([0.5], [1.0], [[0.0]])
    for changes, control, message in [
        ({}, c, "appears in none"),
        ({}, s.t, "time constant"),
        ({}, 1.0, "must be a fem.Function or fem.Constant"),
        ({"bcs": [stw.Dirichlet(s.V, f)], "u0": f}, f, "Dirichlet value"),
        ({"u0": c * s.x[0]}, c, "initial value indirectly"),
        ({"load": inner(switch, s.w) * dx}, c, "condition"),
        ({"load": inner(pair[0] + pair.sub(1), s.w) * dx}, pair, "shares its values"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            stw.gradient(wave(s, **changes), TIME, misfit, [control])
    for bad, message in [
        (stw.TraceMisfit([0.5], [2.0], [[0.0]]), "outside time"),
        (stw.TraceMisfit([0.5], [1.0], [[0.0, 1.0]]), r"must have the shape \(1, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            stw.gradient(wave(s, u0=f), TIME, bad, [f])


def test_a_control_under_a_derivative():
    """The misfit is quadratic in it, so the gradient times the control is twice the value."""
    s = line()
    control = fem.Function(s.V)
    control.interpolate(lambda x: x[0] ** 2)
    pushed, misfit = (
        wave(s, load=inner(control.dx(0), s.w) * dx),
        stw.TraceMisfit([0.4], [0.7], [[0]]),
    )
    value, (slope,) = stw.gradient(pushed, stw.TimeSpace.uniform(1.0, 2, 3), misfit, [control])
    owned = s.V.dofmap.index_map.size_local
    assert s.mesh.comm.allreduce(slope.x.array[:owned] @ control.x.array[:owned]) == pytest.approx(
        2 * value
    )
