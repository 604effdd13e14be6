"""Signals that slabs do not resolve, loose tolerances, and starts that must be quiet and quick."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import IS_COMPLEX, bump, distance, gap, line, oscillator, probe, uniform_source, wave
from scipy.interpolate import CubicSpline
from ufl import dx, inner

import stwave_dolfinx as stw


@pytest.mark.parametrize("second", [1.0, 1e-7])
def test_a_wavelet_in_one_slab(second):
    problem = wave(line(), load=stw.PointSource([0.3], stw.ricker(2.5 / second, 1.5 * second)))
    stw.solve(problem, stw.TimeSpace.uniform(4 * second, 20, 6))
    with pytest.warns(stw.WaveWarning, match="the slabs do not resolve the signal"):
        stw.solve(problem, stw.TimeSpace.uniform(4 * second, 4, 6))


@pytest.mark.parametrize("power", [0, 1], ids=["step", "kink"])
def test_steps_and_kinks_pass(power):
    load = uniform_source(lambda t: (t > 0.53) * (t - 0.53) ** power)
    solution = stw.solve(oscillator(0, load=load).problem, stw.TimeSpace.uniform(2, 10, 3))
    assert solution.sample([0.5], [2]) == pytest.approx(1.47 ** (power + 2) / [2, 6][power])


def test_a_wavelet_on_the_boundary_at_the_start_of_a_long_run():
    s, wavelet = line(), stw.ricker(1.0, 1.6)
    assert 1e-10 < abs(wavelet(0.0)) < 1e-9
    problem = wave(s, bcs=[stw.Dirichlet(s.V, lambda x, t: wavelet(t))])
    assert next(stw.march(problem, stw.TimeSpace.uniform(1e6, 10**7, 4))).end == pytest.approx(0.1)


@pytest.mark.parametrize("loose", ["Nonlinear", "IterativeSolver"][IS_COMPLEX:])
def test_error_control_counts_a_loose_tolerance(loose):
    s, time = line(30), stw.TimeSpace.uniform(2.0, 30, 6)
    u = fem.Function(s.V)

    def solve(time, rtol):
        if loose == "Nonlinear":
            term = stw.Nonlinear(u, force=inner(40 * u**3, s.w) * dx, rtol=rtol)
            return stw.solve(wave(s, u0=bump, nonlinear=term), time)
        return stw.solve(wave(s, u0=bump), time, solver=stw.IterativeSolver(rtol=rtol))

    right, got = probe(solve(stw.TimeSpace.uniform(2.0, 60, 8), 1e-12)), solve(time, 1e-2)
    assert stw.error_estimate(got) / got.errors(0).l2 > gap(probe(got), right) / 4
    assert gap(probe(solve(stw.AdaptiveTime(2.0, 6, rtol=1e-5), 1e-2)), right) < 5e-5


@pytest.mark.ranks
@pytest.mark.parametrize("driven", ["load", "boundary"])
def test_dofs_without_mass_start_from_rest(driven):
    s, time = line(8, 1), stw.TimeSpace.uniform(2.0, 20, 4)
    rho = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    rho.interpolate(lambda x: x[0] < 0.5)
    data = {"load": stw.PointSource([0.25], stw.ricker(1.0, 1.5))}
    if driven == "boundary":
        data = {"bcs": [stw.Dirichlet(s.V, lambda x, t: np.sin(t) ** 3)]}
    mass = rho * inner(s.u, s.w) * dx
    varying = wave(s, mass=mass, stiffness=(1 + 1e-9 * ufl.sin(s.t)) * s.stiffness, **data)
    steady = stw.solve(wave(s, mass=mass, **data), time)
    assert gap(probe(stw.solve(varying, time)), probe(steady)) < 1e-6


RECORD = np.linspace(0, 4, 401), np.sin(np.pi * np.linspace(0, 4, 401)) ** 3 / 10


def peak_acceleration(signal):
    s = line()
    problem = wave(s, bcs=[stw.Dirichlet(s.V, lambda x, t: signal(t))])
    receivers = stw.Receivers(s.V, [0.0], RECORD[0], quantity="acceleration")
    for slab in stw.march(problem, stw.TimeSpace.uniform(4, 40, 5)):
        receivers.record(slab)
    return abs(receivers.traces).max()


@pytest.mark.ranks
@pytest.mark.parametrize(
    "signal",
    [lambda t: np.interp(t, *RECORD), lambda t: max(t - 1, 0)],
    ids=["record", "on a vertex"],
)
def test_accelerations_under_a_boundary_value_with_kinks(signal):
    with pytest.raises(ValueError, match="the acceleration is meaningless"):
        peak_acceleration(signal)


@pytest.mark.parametrize(
    ("signal", "peak"),
    [
        (CubicSpline(*RECORD, bc_type="clamped"), 0.3 * np.pi**2),
        (stw.ricker(1.0, 2.0), 6 * np.pi**2),
        (lambda t: np.sin(np.pi * t) ** 2 * (t < 1), 2 * np.pi**2),
    ],
)
def test_accelerations_under_a_smooth_boundary_value(signal, peak):
    assert peak_acceleration(signal) == pytest.approx(peak, rel=1e-2)


@pytest.mark.parametrize("place", ["signal", "boundary", "general"])
def test_one_run_for_each_slab_warns_no_more_than_a_whole_one(place):
    s, wavelet, state = line(4, 1), stw.ricker(1.0, 1.5), None
    problem = wave(
        s,
        **{
            "signal": {"load": stw.PointSource([0.3], wavelet)},
            "boundary": {"bcs": [stw.Dirichlet(s.V, lambda x, t: wavelet(t))]},
            "general": {"load": inner(ufl.exp(-10 * (s.t - 1.5 - s.x[0] / 9) ** 2), s.w) * dx},
        }[place],
    )
    time = stw.TimeSpace.uniform(4.0, 40, 2)
    for end in range(1, 41):
        state = stw.solve(
            problem, stw.TimeSpace(time.vertices[end - 1 : end + 1], 2), state=state
        ).state
    assert distance(state.u, stw.solve(problem, time).state.u) < 1e-12


def test_a_resumed_run_still_warns_of_a_wavelet_in_one_slab():
    problem = wave(line(), load=stw.PointSource([0.3], stw.ricker(2.5, 1.5)), v0=bump)
    state = stw.solve(problem, stw.TimeSpace([0, 0.1], 6)).state
    with pytest.warns(stw.WaveWarning, match="the slabs do not resolve the signal"):
        stw.solve(problem, stw.TimeSpace([0.1, 1, 2], 6), state=state)
