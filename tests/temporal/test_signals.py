import numpy as np
import pytest

import stwave_dolfinx as stw
from stwave_dolfinx.temporal.signals import Integrator

pytestmark = pytest.mark.serial


def moments(signal, start=0.0, end=1.0):
    return Integrator(signal, "signal", float).adaptive(start, end).moments(2)


@pytest.mark.parametrize("at", [*np.random.default_rng(0).uniform(0, 1, 8), 1e-4, 0.5, 0.5 + 1e-5])
def test_jumps_and_kinks(at):
    assert moments(lambda t: t > at)[0] == pytest.approx(1 - at, abs=1e-12)
    assert moments(lambda t: abs(t - at))[0] == pytest.approx(0.5 - at + at**2, abs=1e-12)


def test_every_pulse_of_the_stated_width_is_found():
    width = 1 / 160
    for at in np.linspace(0, 1 - width, 301):
        found = moments(lambda t, at=at: (t > at) & (t < at + width))[0]
        assert found == pytest.approx(width, rel=1e-9)


def test_breakpoints_find_any_ricker_wavelet():
    frequency = 1e4
    # Only the second moment of the wavelet is not zero: −√π / (π f)³, and L_2 leads with 6 τ².
    expected = -6 * np.sqrt(np.pi) / (np.pi * frequency) ** 3
    assert moments(stw.ricker(frequency, 0.37))[2] == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_singularity_at_the_end():
    assert moments(lambda t: (10 - t) ** -0.2, 9, 10)[0] == pytest.approx(1.25, rel=1e-9)


def test_noise_ends_the_refinement_and_is_reported():
    integrator = Integrator(lambda t: np.random.default_rng(0).normal(size=t.size), "noise", float)
    integrator.adaptive(0, 1)
    assert integrator.unresolved > 0.01
