"""Times that single precision has rounded to just outside a run count as the run's ends."""

import numpy as np
import pytest
from frame_readers import read_xdmf
from problems import constant, gap, line, trace, wave
from ufl import dx

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
# Single precision rounds the starts down, and the ends up.
START, END = 0.7, 4.4
SPANS = [(START, END), (START * 2.0**-30, END * 2.0**-30), (-END, -START)]


def drift(start=START, end=END):
    """A free string with u = t − start, its slabs, and times in single precision."""
    s = line(4, 1)
    s.speed = constant(s.mesh, 1.0)
    s.problem = wave(s, stiffness=s.speed * s.stiffness, bcs=[], v0=1.0)
    s.time = stw.TimeSpace.uniform(end, 5, 2, start=start)
    s.times = np.linspace(start, end, 12).astype(np.float32)
    assert float(s.times[0]) < start and float(s.times[-1]) > end
    s.exact = s.times.astype(float).clip(start, end) - start
    return s


@pytest.mark.parametrize("span", SPANS)
@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist])
def test_observers_and_the_solution(span, convert):
    s = drift(*span)
    times = convert(s.times)
    receivers = stw.Receivers(s.V, [0.5], times)
    integrals = stw.Integrals(s.V, lambda u, v: u * dx, times)
    for _ in range(2):  # the first time is no part of the second run's past
        solution = stw.solve(s.problem, s.time)
        for slab in solution:
            receivers.record(slab)
            integrals.record(slab)
    for values in (receivers.traces, integrals.traces, trace(solution, times)):
        assert gap(values.ravel(), s.exact) < 1e-12
    for u in (solution(times[-1]), solution[-1](times[-1])):
        assert np.allclose(u.x.array, s.exact[-1], rtol=1e-12, atol=0)


def test_an_envelope_a_spectrum_and_frames(folder):
    s = drift()
    envelope = stw.Envelope(s.V, s.times)
    spectrum = stw.Spectrum(s.V, [0.0], window=s.times[[0, -1]])
    with stw.Writer(folder / "u.xdmf", s.V, s.times) as writer:
        for slab in stw.march(s.problem, s.time):
            envelope.record(slab)
            spectrum.record(slab)
            writer.write(slab)
    assert np.allclose(envelope.max.x.array, END - START)
    assert spectrum.sample([0.5]).item() == pytest.approx((END - START) ** 2 / 2)
    s.mesh.comm.barrier()
    assert [t for t, _ in read_xdmf(folder / "u.xdmf")] == pytest.approx(s.times.tolist())


def test_a_survey_and_a_gradient():
    s = drift()
    shot = stw.PointSource([0.3], np.sin)
    results = []
    for times in (s.times, START + s.exact):
        survey = stw.Survey(s.problem, s.time, [shot], stw.Receivers(s.V, [0.5], times))
        traces = survey.forward()[0]
        misfit = stw.TraceMisfit([0.5], times, np.zeros((len(times), 1)))
        value = stw.gradient(s.problem, s.time, misfit, [s.speed])[0]
        results.append(np.r_[traces.ravel(), survey.vjp([traces], [s.speed])[0], value])
    assert gap(*results) < 1e-12


def test_a_run_whose_end_is_in_single_precision():
    s = drift()
    solution = stw.solve(s.problem, stw.TimeSpace.uniform(np.float32(0.7), 2, 2))
    assert trace(solution, [0.7]) == pytest.approx([0.7])
    whole = stw.solve(s.problem, stw.TimeSpace.uniform(0.7, 2, 2))
    assert whole.errors(solution).l2 < 1e-6


@pytest.mark.parametrize(
    ("start", "end", "t"),
    [(0, 4.4, 4.4 + 1e-7), (0, 4.4, np.float32(4.4001)), (1.7e9, 1.7e9 + 100, 1.7e9 + 128)],
)
def test_other_times_outside_the_run_are_refused(start, end, t):
    solution = stw.solve(drift().problem, stw.TimeSpace.uniform(end, 2, 2, start=start))
    with pytest.raises(ValueError, match="outside the solution"):
        solution(t)
