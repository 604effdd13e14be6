import numpy as np
import pytest
import ufl
from problems import bump, constant, line, oscillator, trace, uniform_source, wave
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx.temporal.polynomials import gauss


def true_error(solution, exact):
    """The error and the norm in L²(Q) of a solution that is the same in every point."""
    nodes, weights = gauss(20)
    vertices = solution.time.vertices
    times = (vertices[:-1, None] + np.outer(np.diff(vertices), nodes)).ravel()
    weights = np.outer(np.diff(vertices), weights).ravel()
    values = exact(times)
    return np.sqrt([weights @ abs(v) ** 2 for v in (trace(solution, times) - values, values)])


def cosine(t):
    return np.cos(2 * np.pi * t)


def step_response(t):
    return (1 - cosine(t - 3.3)) * (t > 3.3) / (2 * np.pi) ** 2


@pytest.mark.parametrize(
    ("degree", "periods", "slabs"),
    [(2, 2, 20), (3, 4, 20), (4, 200, 1200), (6, 300, 800), (9, 9, 12)],
)
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.accuracy
def test_the_estimate_is_near_the_truth(degree, periods, slabs, uneven):
    lengths = np.random.default_rng(0).choice([0.1, 0.6, 1.0] if uneven else [1.0], slabs)
    time = stw.TimeSpace(np.append(0, periods * lengths.cumsum() / lengths.sum()), degree)
    solution = stw.solve(oscillator(u0=1).problem, time)
    error, size = true_error(solution, cosine)
    assert error < 0.01 * size
    assert 0.5 < stw.error_estimate(solution) / error < 2


@pytest.mark.parametrize("solver", [None, stw.IterativeSolver()])
def test_the_estimate_tends_to_the_truth(solver):
    problem, misses = oscillator(u0=1).problem, []
    for slabs in (8, 32):
        solution = stw.solve(problem, stw.TimeSpace.uniform(2, slabs, 3))
        misses.append(
            abs(stw.error_estimate(solution, solver=solver) / true_error(solution, cosine)[0] - 1)
        )
    assert misses[1] < min(misses[0] / 8, 0.002)


def test_the_estimate_sees_a_poor_rule_for_the_load():
    s = oscillator(load=uniform_source(lambda t: t > 3.3))
    solution = stw.solve(s.problem, stw.TimeSpace.uniform(5, 40, 4), quadrature_degree=7)
    assert stw.error_estimate(solution) == pytest.approx(
        true_error(solution, step_response)[0], rel=0.05
    )


@pytest.mark.parametrize(("degree", "slabs"), [(4, 11), (6, 5), (7, 5), (8, 5)])
@pytest.mark.parametrize("signal", [lambda t: np.exp(-((t / 0.04) ** 2)), lambda t: t > 0])
@pytest.mark.parametrize("at", [1.0, 0.7, 1.06])
@pytest.mark.accuracy
def test_the_estimate_wherever_a_feature_lies_in_its_slab(at, signal, degree, slabs):
    problem = oscillator(load=uniform_source(lambda t: signal(t - at))).problem
    reference = stw.solve(problem, stw.TimeSpace.uniform(2, 100, 8))
    solution = stw.solve(problem, stw.TimeSpace.uniform(2, slabs, degree))
    error, size = true_error(solution, lambda t: trace(reference, t))
    assert error < 0.01 * size and 0.5 < stw.error_estimate(solution) / error < 2


@pytest.mark.ranks
def test_the_estimate_refuses_a_changed_problem():
    s = line()
    c = constant(s.mesh, 1.0)
    problem = wave(s, stiffness=c * inner(s.u, s.w) * dx, u0=bump)
    solution = stw.solve(problem, stw.TimeSpace([0, 1], 2))
    c.value = 2
    with pytest.raises(ValueError, match="changed since the solve"):
        stw.error_estimate(solution)


@pytest.mark.parametrize(
    ("degree", "rtol", "end"),
    [(1, 1e-2, 2), (2, 1e-3, 10), (4, 1e-3, 60), (4, 1e-7, 5), (7, 1e-9, 9)],
)
@pytest.mark.accuracy
def test_the_tolerance_is_met_and_not_overdone(degree, rtol, end):
    solution = stw.solve(oscillator(u0=1).problem, stw.AdaptiveTime(end, degree, rtol=rtol))
    error, size = true_error(solution, cosine)
    assert rtol / 30 < error / size < 2 * rtol
    assert len(set(np.diff(solution.time.vertices).round(9))) <= 6


@pytest.mark.parametrize("solver", [None, stw.IterativeSolver()])
def test_a_jump_after_a_start_from_rest(solver):
    s = oscillator(load=uniform_source(lambda t: t > 3.3))
    solution = stw.solve(s.problem, stw.AdaptiveTime(5, 4, rtol=1e-5), solver=solver)
    error, size = true_error(solution, step_response)
    assert error < 2e-5 * size and len(solution) < 60


def general_pulse(s):
    a = (np.pi * 10 * (s.t + 1e-30 * s.x[0] - 77.7)) ** 2
    return inner((1 - 2 * a) * ufl.exp(-a), s.w) * dx


@pytest.mark.parametrize(
    ("load", "options"),
    [
        (uniform_source(stw.ricker(10, 77.7)), {}),
        (uniform_source(lambda t: stw.ricker(10, 77.7)(t)), {}),
        (general_pulse, {}),
        (general_pulse, {"breakpoints": [77.6]}),
    ],
)
def test_a_pulse_after_a_long_silence(load, options):
    # A free mass follows the wavelet's second integral, and is left at rest where it began.
    s = oscillator(0.0, load=load)
    solution = stw.solve(s.problem, stw.AdaptiveTime(100, 5, rtol=1e-4, **options))
    error, size = true_error(
        solution, lambda t: -np.exp(-((31.4159265359 * (t - 77.7)) ** 2)) / (200 * np.pi**2)
    )
    assert error < 2e-4 * size and len(solution) < 100
    assert set(options.get("breakpoints", [])) <= set(solution.time.vertices)


@pytest.mark.parametrize("signal", [stw.ricker(3, 1.0), lambda t: t > 0.4])
@pytest.mark.ranks
def test_a_point_source(signal):
    problem = wave(line(16), load=stw.PointSource([0.3], signal))
    solution = stw.solve(problem, stw.AdaptiveTime(2, 4, rtol=1e-3))
    reference = stw.solve(problem, stw.TimeSpace.uniform(2, 100, 8))
    grid = np.linspace(0, 1, 60), np.linspace(0, 2, 500)
    exact = reference.sample(*grid)
    assert 1e-3 / 30 < np.linalg.norm(solution.sample(*grid) - exact) / np.linalg.norm(exact) < 2e-3


@pytest.mark.ranks
def test_march_controls_each_slab_and_goes_on_from_a_state():
    s, time = oscillator(u0=1), stw.AdaptiveTime(4, 4, rtol=1e-6, max_length=0.3)
    slabs = list(stw.march(s.problem, time))
    rest = stw.solve(s.problem, time, state=slabs[5].state)
    assert slabs[-1].end == 4 and rest.time.vertices[0] == slabs[5].end
    for solution in (stw.Solution(slabs, rest.info), rest):
        error, size = true_error(solution, cosine)
        assert 3e-8 < error / size < 2e-6


def test_max_length_bounds_the_slabs_of_a_problem_at_rest():
    with pytest.warns(stw.WaveWarning, match="the solution is zero"):
        solution = stw.solve(wave(line()), stw.AdaptiveTime(1, 2, rtol=1e-6, max_length=0.3))
    assert solution.time.vertices == pytest.approx([0, 0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize(("degree", "rtol"), [(4, 1e-17), (1, 1e-12)])
def test_a_tolerance_out_of_reach(degree, rtol):
    with pytest.raises(stw.SolverError, match="out of reach"):
        stw.solve(wave(line(2), u0=bump), stw.AdaptiveTime(3, degree, rtol=rtol))


@pytest.mark.accuracy
def test_the_singular_solution_needs_a_fifth_of_the_slabs():
    # The paper's u2, with a degree in space that takes that error out of the way.
    s = line(8, 9)
    x, t = s.x[0], s.t
    exact = t**2 * (10 - t) ** 1.8 * ufl.sqrt(t + x**2 + 1) * ufl.sin(ufl.pi * x)
    force = stw.time_derivative(exact, t, 2) - exact.dx(0).dx(0)
    problem = wave(s, load=inner(force, s.w) * dx)
    adaptive = stw.solve(problem, stw.AdaptiveTime(10, 6, rtol=1e-8))
    uniform = stw.solve(problem, stw.TimeSpace.uniform(10, 5 * len(adaptive), 6))
    assert adaptive.errors(exact).l2 < min(uniform.errors(exact).l2, 2e-8 * adaptive.errors(0).l2)
