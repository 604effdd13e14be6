import numpy as np
import pytest
from problems import gap
from scipy import linalg, signal

import stwave_dolfinx as stw
from stwave_dolfinx.temporal.transfer import checked_transfer

pytestmark = pytest.mark.serial


def value(transfer, sigma):
    return transfer(np.array([[1 / sigma]])).item() * sigma**2


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_all_ways_to_give_one_function(unit):
    zeros, poles = unit * np.array([0, 0, -3, -1 + 2j, -1 - 2j]), unit * np.array([-2, -2, -50])
    gain, sigma = 1e-17, unit * (0.3 + 4j)
    expected = gain * np.prod(sigma - zeros) / np.prod(sigma - poles)
    for given in (
        (zeros, poles, gain),
        (gain * np.poly(zeros), np.poly(poles)),
        ([0, *(1e-20 * gain * np.poly(zeros))], 1e-20 * np.poly(poles)),
        signal.lti(zeros, poles, gain),
    ):
        transfer = checked_transfer(given)
        assert value(transfer, sigma) == pytest.approx(expected, rel=1e-12, abs=0)
        assert transfer.polynomial_part() == pytest.approx(
            gain * np.array([1, -49 * unit, 2453 * unit**2]), rel=1e-12, abs=0
        )


def test_scipys_other_classes():
    lti = signal.lti([1, 3], [1, 2, 5])
    for given in (lti, lti.to_ss()):
        assert value(checked_transfer(given), 2j) == pytest.approx((3 + 2j) / (1 + 4j))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (([1], [1, -1e-12]), ValueError, "right half-plane"),
        (([], [1e-3 + 1j, 1e-3 - 1j], 1), ValueError, "right half-plane"),
        (([1, 0, 0, 0], [1]), ValueError, "at most"),
        (([], [-1 + 1j], 1), ValueError, "conjugate"),
        (([1j], [1, 1]), TypeError, "real"),
        (([1], [0, 0]), ValueError, "is zero"),
        (([np.nan], [1]), ValueError, "finite"),
        (([[1, 2], [3, 4]], [1, 1]), ValueError, "one output"),
        (signal.dlti([1], [1, 0.5]), TypeError, "continuous"),
        (np.sin, TypeError, "continuous"),
    ],
)
def test_bad_transfer_functions(given, error, message):
    with pytest.raises(error, match=message):
        checked_transfer(given)


@pytest.mark.parametrize("exponent", [-1, -0.6, 0, 0.1, 0.5, 0.97, 1])
@pytest.mark.parametrize(
    ("band", "reference", "rtol"), [((2e5, 2e7), 1e6, 0.02), ((1e-9, 1e-5), None, 1e-3)]
)
def test_power_law(exponent, band, reference, rtol):
    H = stw.power_law(exponent, band, reference=reference, rtol=rtol)
    f, reference = np.geomspace(*band, 3001), reference or np.sqrt(np.prod(band))
    values = signal.freqs_zpk(H.zeros, H.poles, H.gain, 2 * np.pi * np.append(f, reference))[1]
    assert abs(values[:-1].imag / (f / reference) ** exponent - 1).max() <= rtol
    assert abs(values[-1].real) < 1e-9
    wide = signal.freqs_zpk(H.zeros, H.poles, H.gain, reference * np.geomspace(1e-9, 1e9))[1]
    assert (wide.imag > 0).all() and (H.poles <= 0).all()


def test_a_constant_q_needs_few_relaxations():
    assert [len(stw.power_law(0, (1, top)).poles) for top in (30, 1000)] <= [3, 6]
    assert gap(stw.power_law(0, (7, 210)).poles, 7 * stw.power_law(0, (1, 30)).poles) < 1e-9


@pytest.mark.parametrize("arguments", [(1.5, (1, 2)), (0, (2, 1)), (0, (0, 1)), (0, (1, 2, 3))])
def test_bad_power_laws(arguments):
    with pytest.raises(ValueError, match=r"exponent|band"):
        stw.power_law(*arguments)


@pytest.mark.parametrize("gain", [1e-30, 1.0, 2e9])
@pytest.mark.parametrize("rate", [1e-9, 1.0, 3e15])
@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_a_state_space_in_any_units(gain, rate, direct):
    """Prony terms over five decades, a resonance, and a state that only integrates."""
    A = rate * linalg.block_diag(-np.diag(10.0 ** np.arange(-2, 3)), [[0, 1], [-4, -0.1]], 0)
    B, C = rate * np.ones((8, 1)), gain * np.arange(1.0, 9)[None]
    transfer = checked_transfer(signal.StateSpace(A, B, C, gain * direct))
    for sigma in 1j * rate * 10.0 ** np.arange(-3, 4):
        expected = (C @ np.linalg.solve(sigma * np.eye(8) - A, B)).item() + gain * direct
        assert abs(sigma**2 * transfer(np.array([[1 / sigma]])).item() / expected - 1) < 1e-10
