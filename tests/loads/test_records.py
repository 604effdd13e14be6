"""Recorded signals, and point sources with many points."""

import numpy as np
import pytest
from dolfinx import mesh
from problems import constant, gap, line, oscillator, probe, square, symbols, uniform_source, wave
from scipy import interpolate
from ufl import dx, inner

import stwave_dolfinx as stw

TIME = stw.TimeSpace.uniform(1.0, 8, 4)


@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("second", [1e-9, 3e7])
def test_it_passes_through_the_samples_and_is_zero_outside(degree, second):
    rng = np.random.default_rng(0)
    times, values = second * (2 + np.cumsum(rng.uniform(0.5, 1.5, 20))), rng.normal(size=(20, 3))
    signal = stw.sampled(times, values, degree=degree)
    assert isinstance(signal, interpolate.PPoly)
    last = -1 if degree == 0 else None
    assert gap(signal(times[:last]), values[:last]) < 1e-11
    assert not signal(second * np.array([-100, 2, 40, 1000])).any()
    assert not signal.antiderivative(2)(times[0]).any()


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1, 3], [0] * 4, "entry 2, 1, follows 2"),
        ([0, 1, 2, 3], [[0, 0], [0, np.nan], [0, 0], [0, 0]], "gap.* t = 1 in channel 1"),
        ([0, 1, 2, 3], np.zeros((2, 4)), "Transpose"),
        ([0, 1, 2], [0] * 3, "needs 4 samples"),
    ],
)
def test_bad_records(times, values, message):
    with pytest.raises(ValueError, match=message):
        stw.sampled(times, values)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(("second", "unit"), [(1, 1), (1e-9, 1e12), (3e7, 1e-15j)])
def test_a_spline_that_swings_beyond_an_uneven_table_is_refused(degree, second, unit):
    times, step = second * np.array([0, 1, 1.001, 4]), unit * np.array([5, 5, 6, 6])
    with pytest.raises(ValueError, match=r"swings .* degree=1"):
        stw.sampled(times, step, degree=degree)
    with pytest.raises(ValueError, match="in channel 1"):
        stw.sampled(times, np.c_[1e6 * unit * times / second, step], degree=degree)
    assert gap(stw.sampled(times, step, degree=1)(2 * second), 6 * unit) < 1e-14


@pytest.mark.parametrize("degree", range(2, 6))
def test_ordinary_records_are_not_taken_for_swings(degree):
    rng = np.random.default_rng(1)
    even, scattered = np.arange(400.0), np.sort(rng.uniform(0, 400, 400))
    with_dropouts = np.delete(even, [100, 101, 250])
    graded = np.geomspace(1e-6, 10, 40)
    for times, values in [
        (even, rng.normal(size=400)),
        (even, np.sinc(0.9 * (even - 200.5))),
        (even + rng.uniform(-0.2, 0.2, 400), np.sin(2.5 * even)),
        (with_dropouts, rng.normal(size=397)),
        (scattered, np.sin(scattered / 3)),
        (np.cumsum(rng.uniform(0.2, 1.8, 400)), np.sin(even / 9) + rng.normal(size=400) / 20),
        (scattered, np.full(400, 0.1)),
        (graded, graded * np.exp(-graded)),
    ]:
        assert gap(stw.sampled(times, values, degree=degree)(times), values) < 1e-9


@pytest.mark.parametrize(
    "times",
    [
        np.r_[0, np.cumsum(np.full(700, 0.001))] * (1 - 1e-13),
        np.linspace(0, 0.7, 71, dtype=np.float32),
        np.linspace(0, 0.7, 71, dtype=np.float32).tolist(),
        np.linspace(0.1, 0.7, 61, dtype=np.float32),
    ],
)
def test_a_record_that_ends_early_by_rounding_still_moves_the_boundary(times):
    start, seconds = round(float(times[0]), 3), np.array(times, float)
    assert seconds[-1] < 0.7
    s, record = line(4, 1), stw.sampled(times, seconds**2)
    problem = wave(s, u0=start**2, bcs=[stw.Dirichlet(s.V, lambda x, t: record(t))])
    solution = stw.solve(problem, stw.TimeSpace.uniform(0.7, 4, 4, start=start))
    assert solution.sample([0.0], [start, 0.7]).ravel() == pytest.approx([start**2, 0.49])
    assert record(0.7001) == 0


def test_exact_times_are_not_taken_for_single_precision():
    times = np.arange(8192) / 256
    assert stw.sampled(times, np.ones(8192))(times[-1] * (1 + 1e-9)) == 0


SPLINES = [
    interpolate.CubicSpline,
    interpolate.make_interp_spline,
    interpolate.PchipInterpolator,
    interpolate.Akima1DInterpolator,
    interpolate.InterpolatedUnivariateSpline,
]


@pytest.mark.ranks
@pytest.mark.parametrize("make", SPLINES)
@pytest.mark.parametrize("span", [(0, 0.9), (0.1, 1), (2, 3)])
def test_a_run_that_leaves_the_knots_of_a_spline_is_refused(make, span):
    s, times = line(), np.linspace(*span, 9)
    spline = make(times, times / 4)
    for load in (
        stw.Source(inner(1, s.w) * dx, spline),
        stw.PointSource([0.3], spline),
        stw.PointSource(spline, np.sin),
    ):
        with pytest.raises(ValueError, match=r"would extrapolate.* sampled\("):
            stw.solve(wave(s, load=load), TIME)
    with pytest.raises(ValueError, match=r"shots\[0\].* would extrapolate"):
        stw.Survey(wave(s), TIME, [load], stw.Receivers(s.V, [0.5], [1.0]))
    with pytest.raises(ValueError, match="would extrapolate"):
        stw.static(wave(s, load=load), 1.5)


@pytest.mark.parametrize("make", SPLINES)
@pytest.mark.parametrize("end", [0.7 - 1e-12, np.float32(0.7)])
def test_a_spline_may_end_early_by_rounding(make, end):
    times = np.linspace(0, float(end), 9)
    problem = oscillator(0, load=uniform_source(make(times, 6 * times))).problem
    solution = stw.solve(problem, stw.TimeSpace.uniform(0.7, 2, 4))
    assert solution.sample([0.5], [0.7]).item() == pytest.approx(0.7**3)


@pytest.mark.parametrize(
    "signal",
    [
        interpolate.CubicSpline([0, 0.25, 0.5], [0, 1, 0], bc_type="periodic"),
        interpolate.make_interp_spline([0, 0.125, 0.25], [0, 1, 1], 1),
        stw.sampled([0, 0.125, 0.25], [0, 1, 0], degree=1).antiderivative(2),
        stw.sampled([0.1, 0.2, 0.3, 0.4], [0, 1, 1, 0]).derivative(),
    ],
)
def test_splines_that_hold_beyond_their_knots(signal):
    direct, hidden = (
        probe(stw.solve(oscillator(0, load=uniform_source(f)).problem, TIME))
        for f in (signal, lambda t: signal(t))
    )
    assert gap(direct, hidden) < 1e-8


@pytest.mark.parametrize("make", [stw.sampled, interpolate.make_interp_spline])
def test_noise_is_integrated_exactly_in_one_pass(make, monkeypatch):
    times = np.linspace(0, 1, 3001)
    signal, counts = make(times, 1 + np.random.default_rng(0).normal(size=3001)), []
    call = type(signal).__call__
    monkeypatch.setattr(
        type(signal), "__call__", lambda f, t: counts.append(np.size(t)) or call(f, t)
    )
    for slab in stw.march(oscillator(0, load=uniform_source(signal)).problem, TIME):
        u = slab.state.u.x.array
    assert sum(counts) < 20 * len(times)
    monkeypatch.undo()
    assert u == pytest.approx(np.full(len(u), signal.antiderivative(2)(1.0)), rel=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["record", "callable", "one for all"])
def test_many_points_are_the_sum_of_single_ones(kind):
    s, rng = symbols(square(3).mesh, ("Lagrange", 2, (2,))), np.random.default_rng(0)
    points, directions, moment = rng.uniform(size=(5, 2)), rng.normal(size=(5, 2)), np.eye(2) / 9
    control = constant(s.mesh, 1.0)

    def channels(t):
        return np.sin(np.outer(t, np.arange(1, 6))) * (t > 0.3)[:, None]

    times = np.linspace(0, 1, 37)
    signal = {"record": stw.sampled(times, channels(times)), "callable": channels}.get(kind, np.sin)
    each = [np.sin if signal is np.sin else lambda t, k=k: signal(t)[:, k] for k in range(5)]
    singles = [
        stw.PointSource(*x, moment=moment) for x in zip(points, each, directions, strict=True)
    ]
    results = []
    for load in stw.PointSource(points, signal, directions, moment=moment), singles:
        problem = wave(s, stiffness=control * s.stiffness, load=load)
        misfit = stw.TraceMisfit([(0.5, 0.5)], [1.0], np.zeros((1, 1, 2)))
        slope = stw.gradient(problem, TIME, misfit, [control])[1][0]
        results.append(
            (probe(solution := stw.solve(problem, TIME)), slope, stw.error_estimate(solution))
        )
    assert gap(results[0][0], results[1][0]) < 1e-11
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-9)
    assert results[0][2] == pytest.approx(results[1][2], rel=0.3)


def test_shapes_that_do_not_fit_the_points():
    s, points = line(), [[0.2], [0.4], [0.6]]
    with pytest.raises(ValueError, match=r"shape \(\), or \(3,\), not \(2,\)"):
        wave(s, load=stw.PointSource(points, np.sin, [1, 2]))
    record = stw.sampled([0, 1], np.ones((2, 2)), degree=1)
    with pytest.raises(ValueError, match=r"\(times, 3\), with a column for each point"):
        stw.solve(wave(s, load=stw.PointSource(points, record)), TIME)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_soil_column_under_an_accelerogram(adaptive):
    """A layer of Kelvin and Voigt's material on rock has the transfer function 1 / cos kH."""
    height, rho, speed, delay = 30.0, 1800.0, 200.0, 2e-3
    s, times = (
        symbols(mesh.create_interval(line().mesh.comm, 12, [0, height]), ("Lagrange", 4)),
        np.arange(2**13) / 200,
    )
    spectrum = np.random.default_rng(0).normal(size=(2, 2**12 + 1)).T @ [1, 1j]
    omega = 2 * np.pi * np.fft.rfftfreq(len(times), times[1])
    record = np.fft.irfft(spectrum * np.exp(-((omega / 40) ** 2))) * np.exp(-((times - 2) ** 2) * 5)
    # The decay keeps the ringing from wrapping round.
    shifted = omega - 0.3j
    factor = 1 / np.cos(shifted * height / speed / np.sqrt(1 + 1j * shifted * delay))
    exact = np.fft.irfft(np.fft.rfft(record * np.exp(-0.3 * times)) * factor) * np.exp(0.3 * times)

    motion = stw.sampled(times[:801], record[:801]).antiderivative(2)
    base = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 1)
    stiffness = constant(s.mesh, rho * speed**2) * s.stiffness
    problem = stw.WaveProblem(
        inner(constant(s.mesh, rho) * s.u, s.w) * dx,
        stiffness,
        damping=constant(s.mesh, delay) * stiffness,
        bcs=[stw.Dirichlet(s.V, lambda x, t: motion(t), base)],
    )
    top = stw.Receivers(s.V, [height], times[:1201], quantity="acceleration")
    time = stw.AdaptiveTime(6.0, 8, rtol=1e-7) if adaptive else stw.TimeSpace.uniform(6.0, 100, 8)
    for slab in stw.march(problem, time):
        top.record(slab)
    assert gap(top.traces[:, 0], exact[:1201]) < 1e-3
