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
