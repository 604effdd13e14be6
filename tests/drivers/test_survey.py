import numpy as np
import pytest
import ufl
from coupled import bar, problem
from derivatives import assert_transposes, central_differences, flat
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant, gap, line, square, wave
from submeshes import blocked_only, problem_of, seabed
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.linalg.direct.frontal import FrontalFactorisation
from stwave_dolfinx.results.storage import slab_bytes
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the slabs do not resolve")]
real_only = pytest.mark.skipif(IS_COMPLEX, reason="Nonlinear needs a real build")

TIME, TIMES = stw.TimeSpace([0, 0.25, 0.5, 0.6, 1.0], 4), [1.0, 0.0, 0.25, 0.3, 0.55, 0.6, 0.9]
KNOTS = np.array([0, 0.1, 0.25, 0.3, 0.45, 0.7, 0.8])
UNIT = 1 + 0.3j if IS_COMPLEX else 1


def smooth(space, level=1.0, seed=0):
    f = fem.Function(space)
    size = int(np.prod(space.value_shape))
    f.interpolate(
        lambda x: np.tile(level * UNIT * (1 + 0.3 * np.sin(5 * x[0] + x[1] + seed)), (size, 1))
    )
    return f


def cells(s, level=1.0):
    return smooth(fem.functionspace(s.mesh, ("DG", 0)), level)


def recorded(problem, time, observers, solver=None):
    for slab in stw.march(problem, time, solver=solver):
        for observer in observers:
            observer.record(slab)
    return tuple(observer.traces.copy() for observer in observers)


def worst(found, expected):
    return max(gap(*pair) for pair in zip(flat(found), flat(expected), strict=True))


def direction_of(control):
    if isinstance(control, fem.Function):
        return smooth(
            control.function_space,
            abs(WORLD.allreduce(abs(control.x.array).max(initial=0))) or 1,
            seed=2,
        )
    return UNIT * control.value


def assert_exact(survey, controls, step=1e-5, bound=1e-6, rtol=1e-9):
    directions = [direction_of(control) for control in controls]
    survey.forward(keep=True)
    assert_transposes(survey, controls, directions, rtol)
    changes = [survey.jvp([c], [d]) for c, d in zip(controls, directions, strict=True)]
    for control, direction, change in zip(controls, directions, changes, strict=True):
        differences = central_differences(survey, control, direction, step)
        for found, expected in zip(flat(change), flat(differences), strict=True):
            assert np.linalg.norm(found - expected) <= bound * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def case():
    """No symmetry, moving boundary values, and every kind of load in the problem and the shots."""
    s = square(3)
    u, w, x, t = s.u, s.w, s.x, s.t
    s.modulus, s.drift, s.patch = cells(s), constant(s.mesh, [0.3, -0.2]), cells(s, 2.0)
    s.u0, s.rate = smooth(s.V, 0.1), constant(s.mesh, 3.0)
    left = mesh.locate_entities_boundary(s.mesh, 1, lambda x: np.isclose(x[0], 0))
    s.own = [inner(ufl.sin(s.rate * t) * s.patch, w) * dx]
    s.arguments = {
        "stiffness": inner(s.modulus * grad(u), grad(w)) * dx
        + inner(ufl.dot(s.drift, grad(u)), w) * dx,
        "damping": inner(u, w) * ds,
        "bcs": [
            stw.Dirichlet(s.V, 0.1 * UNIT * (1 + 0.3 * ufl.sin(x[1])) + ufl.sin(3 * t) * x[1], left)
        ],
        "u0": s.u0,
    }
    s.shots = [
        stw.PointSource((0.6, 0.6), np.cos),
        [],
        [inner(ufl.sin(s.rate * t * x[0]) * s.patch, w) * ds, stw.PointSource((0.3, 0.7), np.sin)],
    ]
    s.observers = lambda: (
        stw.Receivers(s.V, [(0.3, 0.4), (0.8, 0.1)], TIMES),
        stw.Receivers(
            s.V,
            [(0.5, 0.9)],
            TIMES,
            quantity="velocity",
            expression=lambda v: s.modulus * v * grad(v) + abs(v) ** 2 * s.drift,
        ),
        stw.Integrals(
            s.V, lambda u, v: [s.modulus * v * ds, (1 + t) * s.modulus * inner(u, v) * dx], TIMES
        ),
    )
    s.problem = wave(s, load=s.own, **s.arguments)
    s.survey = lambda **options: stw.Survey(s.problem, TIME, s.shots, s.observers(), **options)
    return s


@pytest.mark.filterwarnings("ignore:u0 and the")
class TestRichCase:
    def test_each_shot_is_a_solve_with_both_loads(self, case):
        observers = case.observers()
        found = stw.Survey(case.problem, TIME, case.shots, observers).forward()
        assert all(np.isnan(observer.traces).all() for observer in observers)
        for shot, traces in zip(case.shots, found, strict=True):
            alone = wave(case, load=[*case.own, *np.ravel(shot)], **case.arguments)
            assert worst(traces, recorded(alone, TIME, observers)) < 1e-11

    def test_derivatives(self, case):
        assert_exact(case.survey(), [case.modulus, case.drift, case.patch, case.rate, case.u0])

    @pytest.mark.parametrize(
        "solver",
        [
            stw.IterativeSolver(rtol=1e-12),
            stw.KroneckerSolver(),
            stw.DirectSolver(petsc_options={"pc_factor_mat_solver_type": "mumps"}),
        ],
        ids=["iterative", "Kronecker", "MUMPS"],
    )
    def test_other_solvers(self, case, solver):
        ours, other = case.survey(), case.survey(solver=solver)
        traces = ours.forward()
        assert worst(other.forward(keep=True), traces) < 1e-8
        assert gap(*(survey.vjp(traces, case.drift)[0] for survey in (other, ours))) < 1e-8

    @pytest.mark.parametrize("room", [0, 14, 18, 36, 45])
    def test_any_memory_gives_the_same(self, case, room, monkeypatch):
        time = stw.TimeSpace.uniform(1.0, 9, 3)
        survey = stw.Survey(case.problem, time, case.shots, case.observers()[0])
        traces = survey.forward()
        expected = traces, survey.vjp(traces, case.drift), survey.jvp(case.drift, [1, 2])
        free = 2 * room * slab_bytes(case.problem.statement, 3)
        monkeypatch.setattr(
            "stwave_dolfinx.drivers.surveys.memory_budget.free_memory", lambda _: free
        )
        found = (
            survey.forward(keep=True),
            survey.vjp(traces, case.drift),
            survey.jvp(case.drift, [1, 2]),
        )
        assert worst(found, expected) < 1e-11

    @pytest.mark.parametrize("changed", ["modulus", "patch", "u0"])
    def test_kept_slabs_serve_until_something_changes(self, case, changed, made):
        survey, values = case.survey(), getattr(case, changed).x.array
        traces, slabs = survey.forward(keep=True), made(SlabPolynomial)
        (before,) = survey.vjp(traces, [case.drift])
        survey.jvp([case.rate], [1.0])
        assert not slabs
        try:
            values *= 2
            assert gap(after := survey.vjp(traces, case.drift)[0], before) > 1e-3
            assert gap(after, case.survey().vjp(traces, case.drift)[0]) < 1e-12
        finally:
            values /= 2


def test_channels_that_change_in_place_are_marched_again():
    s = line()
    speed, record = constant(s.mesh, 1.0), stw.sampled(KNOTS, np.outer(KNOTS**4, [1, -2]))
    medium = wave(s, stiffness=speed * s.stiffness)
    shots = [stw.PointSource([[0.3], [0.6]], record)]
    survey = stw.Survey(
        medium, stw.TimeSpace.uniform(0.8, 4, 4), shots, stw.Receivers(s.V, [0.5], KNOTS)
    )
    survey.forward(keep=True)
    (before,) = survey.jvp([speed], [1.0])
    record.c *= 3
    assert gap(survey.jvp([speed], [1.0])[0], 3 * before) < 1e-12


def test_a_signal_or_a_path_that_changes_is_marched_again():
    s, state = line(), {"frequency": 3.0, "speed": 0.2}
    c = constant(s.mesh, 1.0)
    shot = stw.PointSource(
        lambda t: 0.3 + state["speed"] * t, lambda t: np.sin(state["frequency"] * t)
    )
    survey = stw.Survey(
        wave(s, stiffness=c * s.stiffness), TIME, [shot], stw.Receivers(s.V, [0.5], TIMES)
    )
    for key in state:
        survey.forward(keep=True)
        state[key] *= 2
        assert worst(survey.jvp(c, 1.0), central_differences(survey, c, 1.0, 1e-5)) < 1e-6


@pytest.mark.parametrize("degree", [3, 10])
@pytest.mark.accuracy
def test_batches_through_the_kernels_equal_single_solves(degree, monkeypatch):
    """Two batches of unlike size, with a real shift or with the systems in turn."""
    s, time, sizes = square(56), stw.TimeSpace.uniform(0.5, 2, degree), []
    solve = FrontalFactorisation.solve_batch
    monkeypatch.setattr(
        FrontalFactorisation,
        "solve_batch",
        lambda self, parts, transposed: (
            sizes.append(parts[0].shape[1]) or solve(self, parts, transposed)
        ),
    )
    c = cells(s)
    stiffness = inner(c * grad(s.u), grad(s.w)) * dx
    shots = [stw.PointSource((x, 0.5), np.sin) for x in np.linspace(0.1, 0.9, 27)]
    receivers = stw.Receivers(s.V, [(0.3, 0.4), (0.8, 0.6)], [0.2, 0.5], quantity="velocity")
    with stw.DirectSolver() as solver:
        survey = stw.Survey(wave(s, stiffness=stiffness), time, shots, receivers, solver=solver)
        traces = survey.forward(keep=True)
        assert set(sizes) == {16, 11} or (not sizes and WORLD.rank)
        for k in 0, 15, 26:
            alone = wave(s, stiffness=stiffness, load=shots[k])
            assert worst(traces[k], recorded(alone, time, [receivers], solver)[0]) < 1e-9
        assert_transposes(survey, [c], [direction_of(c)])


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_a_wavelet_is_a_control(degree):
    """The traces are linear in the samples, so their change is the trace of the direction."""
    s, rng = line(), np.random.default_rng(0)
    one, many, *directions = (UNIT * rng.normal(size=(len(KNOTS), *n)) for n in [(), (2,)] * 2)

    def survey(one, many):
        one, many = (stw.sampled(KNOTS, values, degree=degree) for values in (one, many))
        shots = [
            [stw.PointSource([0.3], one), stw.PointSource([[0.2], [0.6]], many)],
            [stw.Source(inner(1, s.w) * dx, one), stw.PointSource([[0.2], [0.6]], one)],
            stw.PointSource(lambda t: 0.2 + 0.5 * t, one, moment=[1.0]),
        ]
        receivers = [stw.Receivers(s.V, [0.5, x], TIMES[k:]) for k, x in enumerate([0.1, 0.7, 0.8])]
        return stw.Survey(wave(s, load=stw.PointSource([0.9], one)), TIME, shots, receivers), [
            one,
            many,
        ]

    first, controls = survey(one, many)
    assert worst(first.jvp(controls, directions), survey(*directions)[0].forward()) < 1e-11
    assert_transposes(first, controls, directions)


def of_all_quantities(s, points):
    return tuple(
        stw.Receivers(s.V, points, TIMES, quantity=q) for q in ("value", "velocity", "acceleration")
    )


@real_only
@pytest.mark.parametrize("amplitude", [1, 12])
def test_nonlinear_terms(amplitude):
    s = line(6)
    u, v, v0, c = fem.Function(s.V), fem.Function(s.V), fem.Function(s.V), constant(s.mesh, 0.3)
    v0.interpolate(lambda x: np.sin(np.pi * x[0]))
    terms = stw.Nonlinear(
        u,
        v,
        potential=(k := cells(s, 5.0)) * u**4 * dx,
        force=c * v**3 * s.w * dx,
        momentum=c * (u**2 + s.t) * v * s.w * dx,
        rtol=1e-13,
    )
    medium = wave(s, stiffness=(1 + c * s.t) * s.stiffness, nonlinear=terms, v0=v0)
    shots = [stw.PointSource([x], lambda t: amplitude * np.sin(4 * t)) for x in (0.3, 0.6)]
    assert_exact(
        stw.Survey(medium, TIME, shots[: 1 + (amplitude == 1)], of_all_quantities(s, [0.45])),
        [c, k],
    )


@real_only
@pytest.mark.accuracy
def test_a_nonlinear_constraint():
    """A pendulum. Each projection goes along the rod as it then is."""
    s = line(2, 1)
    W = fem.functionspace(s.mesh, ("DG", 0, (3,)))
    u, w, q, length = (
        ufl.TrialFunction(W),
        ufl.TestFunction(W),
        fem.Function(W),
        constant(s.mesh, 1.0),
    )
    weight = constant(s.mesh, 9.0)
    rod = stw.Nonlinear(
        q, potential=q[2] * (q[0] ** 2 + q[1] ** 2 - 1 - s.t**2 * length) * dx, rtol=1e-13
    )
    medium = stw.WaveProblem(
        (u[0] * w[0] + u[1] * w[1]) * dx, None, nonlinear=rod, t=s.t, u0=(1.0, 0.0, 0.0)
    )
    receivers = stw.Receivers(W, [0.3], TIMES)
    survey = stw.Survey(medium, stw.TimeSpace.uniform(1.0, 5, 3), [-weight * w[1] * dx], receivers)
    assert_exact(survey, [weight, length], step=1e-3, bound=1e-4, rtol=1e-6)


@pytest.mark.parametrize("kind", ["linear", pytest.param("nonlinear", marks=real_only)])
@pytest.mark.accuracy
@pytest.mark.slow
def test_metres_and_volts(kind):
    """A piezoelectric bar in SI units. Each field is judged by its own size."""
    s, end, terms = bar(4, rho=7500, c=1.2e11, e=15.0, eps=1.3e-8, length=0.01), 4e-6, None
    if kind == "nonlinear":
        u, v = fem.Function(s.V), fem.Function(s.V)
        momentum = 1e15 * s.rho * u[0] ** 2 * v[0] * s.w * dx
        terms = stw.Nonlinear(
            u,
            v,
            potential=1e-2 * s.e * u[0].dx(0) ** 2 * u[1].dx(0) ** 2 * dx,
            momentum=momentum,
            rtol=1e-13,
        )
    shots = [
        stw.PointSource([x], lambda t: np.sin(2e6 * t) ** 2, (3e5, 1e-5)) for x in (0.004, 0.01)
    ]
    receivers = tuple(
        stw.Receivers(
            s.V, [0.007], end * np.array(TIMES), quantity=q, expression=lambda u, k=k: u[k]
        )
        for q, k in [("value", 0), ("value", 1), ("velocity", 0), ("velocity", 1)]
    )
    survey = stw.Survey(
        problem(s, nonlinear=terms), stw.TimeSpace.uniform(end, 4, 4), shots, receivers
    )
    assert_exact(survey, [s.rho, s.e], step=1e-4, bound=1e-5, rtol=1e-7)


@blocked_only
@pytest.mark.accuracy
def test_blocked_forms():
    """A control on the parent mesh, in both members and their coupling, and one on a submesh."""
    s = seabed(cells=2)
    c, start = cells(s, 0.2), smooth(s.Q)
    stiffness = (
        s.stiffness + inner(c * s.u, s.w) * s.solid + inner(c("-") * s.p("-"), s.w("+")[0]) * s.dS
    )
    medium = problem_of(s, stiffness=stiffness, v0=(None, start))
    receivers = (
        stw.Receivers(s.V, [(0.4, 0.3)], TIMES, quantity="velocity"),
        stw.Integrals(s.Q, lambda p, _: p * p * s.fluid, TIMES),
    )
    shots = [stw.PointSource((0.45, 0.7), np.sin, space=s.Q), inner(c, s.q) * s.fluid]
    assert_exact(stw.Survey(medium, TIME, shots, receivers), [c, start])


def test_a_shot_may_be_an_incident_wave():
    s = line(20, 3)
    c, lit = constant(s.mesh, 1.0), mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.29)
    shots = [
        stw.Incident(s.V, lambda x, t, k=k: np.maximum(t + 0.24 - x[0], 0) ** k, lit)
        for k in (5, 6)
    ]
    receivers, medium = (
        stw.Receivers(s.V, [0.1, 0.5], [0.6, 1.0]),
        {"stiffness": c * s.stiffness, "bcs": []},
    )
    survey = stw.Survey(wave(s, **medium), TIME, shots, receivers)
    assert (
        worst(survey.forward()[1], recorded(wave(s, load=shots[1], **medium), TIME, [receivers]))
        < 1e-11
    )
    assert_exact(survey, [c])


def test_a_shot_in_the_layer_is_refused():
    s = line(20)
    medium = wave(s, bcs=[], pml=stw.PML([0.2], [0.8], 1.0))
    shots = [stw.PointSource([x], stw.ricker(4.0, 0.4)) for x in (0.5, 0.1)]
    with pytest.raises(ValueError, match=r"load reaches .* in the layer"):
        stw.Survey(medium, TIME, shots, stw.Receivers(s.V, [0.5], TIMES)).forward()


def test_bad_input_is_refused_before_any_work(made):
    s, slabs = line(), made(SlabPolynomial)
    medium, shot, here = wave(s), stw.PointSource([0.3], np.sin), stw.Receivers(s.V, [0.5], TIMES)
    other = line()
    for time, shots, receivers, message in [
        (stw.AdaptiveTime(1.0, 3, rtol=1e-3), [shot], here, "time must be a TimeSpace"),
        (TIME, shot, here, "shots must be a list"),
        (TIME, [], here, "shots must be a list"),
        (TIME, [shot, stw.PointSource([1.5], np.sin)], here, r"in shots\[1\], .* outside the mesh"),
        (
            TIME,
            [shot, stw.PointSource([0.5], lambda t: [t, t])],
            here,
            r"in shots\[1\], .* one value per",
        ),
        (TIME, [inner(1, other.w) * dx], here, r"in shots\[0\], .* another space"),
        (TIME, [shot], [here, here], "list of 2, but there are 1 shots"),
        (TIME, [shot], stw.Spectrum(s.V, [1.0]), "not Spectrum"),
        (TIME, [shot], stw.Receivers(other.V, [0.5], TIMES), "another space"),
        (TIME, [shot], stw.Receivers(s.V, [0.5], [2.0]), "outside time"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            stw.Survey(medium, time, shots, receivers)

    f, wavelet = fem.Function(s.V), stw.sampled(KNOTS, KNOTS)
    shots = [stw.PointSource([0.3], wavelet), shot]
    survey, good = stw.Survey(wave(s, v0=f), TIME, shots, [here, (here,)]), np.ones((len(TIMES), 1))
    for call, message in [
        (lambda: survey.vjp([good], f), "weights must have 2 entries"),
        (lambda: survey.vjp([good, good], f), r"weights\[1\] must have 1 entries"),
        (
            lambda: survey.vjp([good[:, 0], (good,)], f),
            r"weights\[0\] must have the shape \(7, 1\)",
        ),
        (lambda: survey.vjp([good, (np.nan * good,)], f), r"weights\[1\]\[0\] is not finite"),
        (lambda: survey.jvp([f], []), "directions must have 1 entries"),
        (lambda: survey.jvp([f], [1.0]), "must be a Function on the space"),
        (lambda: survey.jvp([wavelet], [KNOTS[1:]]), r"must have the shape \(7,\)"),
        (lambda: survey.jvp([stw.sampled(KNOTS, KNOTS)], [KNOTS]), "signal of no Source"),
        (lambda: survey.jvp([wavelet.antiderivative()], [KNOTS]), "as sampled returns it"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not slabs


def test_progress_and_warnings_cover_each_shot(capsys):
    s = line()
    shots = [stw.PointSource([0.3], np.sin), stw.PointSource([0.3], lambda t: 0 * t)]
    with pytest.warns(stw.WaveWarning, match="the solution is zero"):
        stw.Survey(wave(s), TIME, shots, stw.Receivers(s.V, [0.5], TIMES), progress=True).forward()
    assert ("shot 2 of 2 100%" in capsys.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize("start", ["static", "halfway"])
@pytest.mark.parametrize("is_nonlinear", [False, pytest.param(True, marks=real_only)])
def test_shots_go_on_from_a_state(start, is_nonlinear):
    s, times = line(), [0.5, 0.55, 0.9, 1.0]
    density, modulus, u_h = cells(s), cells(s), fem.Function(s.V)
    terms = {
        "mass": density * inner(s.u, s.w) * dx,
        "stiffness": modulus * inner(grad(s.u), grad(s.w)) * dx,
        "convolutions": [stw.Convolution(0.3 * s.stiffness, ([0.5, 0], [0.5, 1]))],
        "nonlinear": stw.Nonlinear(u_h, potential=u_h**4 * dx) if is_nonlinear else None,
        "u0": (u0 := fem.Function(s.V)),
    }
    weight, shots = inner(-1, s.w) * dx, [stw.PointSource([x], np.sin) for x in (0.3, 0.6)]
    medium = wave(s, load=weight, **terms)
    state = stw.static(medium) if start == "static" else stw.solve(medium, TIME)[1].state
    survey = stw.Survey(medium, TIME, shots, stw.Receivers(s.V, [0.45], times), state=state)
    for shot, traces in zip(shots, survey.forward(), strict=True):
        single = stw.solve(wave(s, load=[weight, shot], **terms), TIME, state=state)
        assert gap(traces, single.sample([0.45], times)) < 1e-9
    assert_exact(survey, [density, modulus])

    (before,) = survey.jvp([modulus], [direction_of(modulus)])[:1]
    state.v.interpolate(lambda x: x[0] * (1 - x[0]))  # the kept slabs no longer serve
    assert gap(survey.jvp([modulus], [direction_of(modulus)])[0], before) > 1e-2
    with pytest.raises(ValueError, match="appears in none"):
        survey.vjp(survey.forward(), [u0])
    late = stw.State(0.6, state.u, state.v)
    with pytest.raises(ValueError, match="outside the run from state"):
        stw.Survey(medium, TIME, shots, stw.Receivers(s.V, [0.45], times), state=late)
