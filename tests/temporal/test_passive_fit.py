"""Passive fits: their error, their number of poles, their passivity, and what they refuse."""

import re

import numpy as np
import pytest
from tables import gold, miki, values_of

import stwave_dolfinx as stw
from stwave_dolfinx.temporal.fitting.proof import active_frequencies

pytestmark = pytest.mark.serial

F = np.geomspace(50, 4000, 60)
SIGMA = 2j * np.pi * F
LAYER = SIGMA / miki(F)


def error_of(transfer, f, values):
    return abs(values_of(transfer, f) / values - 1).max()


def assert_passive(transfer):
    """The phase of H stays between 0 and π, on a grid that resolves each zero and each pole."""
    zeros, poles, gain = transfer
    assert gain > 0 and (poles.real < 0).all() and 0 <= len(zeros) - len(poles) <= 2
    roots = np.append(zeros[zeros != 0], poles)
    if roots.size:
        steps = np.sinh(np.linspace(-12, 12, 2001))
        near = abs(roots.imag) + np.outer(steps, roots.real)
        wide = np.geomspace(abs(roots).min() / 1e6, abs(roots).max() * 1e6, 20001)
        sigma = 1j * np.append(wide, near[near > 0])[:, None]
        phase = np.angle(sigma - zeros).sum(axis=1) - np.angle(sigma - poles).sum(axis=1)
        assert abs(phase - np.pi / 2).max() <= np.pi / 2 + 1e-13


def count_poles(f, values, rtol=0.02):
    """The number of poles of a fit, which must be passive and within rtol."""
    transfer = stw.passive_fit(f, values, rtol=rtol)
    assert error_of(transfer, f, values) <= rtol
    assert_passive(transfer)
    return len(transfer[1])


@pytest.mark.parametrize(("rtol", "most"), [(0.05, 4), (0.004, 6), (1e-3, 8)])
def test_mikis_layer(rtol, most):
    transfer = stw.passive_fit(F, LAYER, rtol=rtol)
    between = np.geomspace(50, 4000, 2001)
    assert len(transfer[1]) <= most and error_of(transfer, F, LAYER) <= rtol
    assert error_of(transfer, between, 2j * np.pi * between / miki(between)) < 1.3 * rtol
    assert_passive(transfer)


@pytest.mark.parametrize(("unit", "size"), [(1, 1), (1e-15, 1e-30), (1e-24, 1e-90)])
def test_gold_in_any_units(unit, size):
    f, values = gold()
    assert count_poles(unit * f, size * values, 0.05) == 3


def test_a_fit_does_not_swing_between_noisy_rows():
    f, values = gold()
    transfer = stw.passive_fit(f, values)
    assert_passive(transfer)
    between = np.geomspace(f.min(), f.max(), 2001)
    straight = np.interp(between, f[::-1], values[::-1])
    assert error_of(transfer, between, straight) < 0.08


@pytest.mark.parametrize("seed", range(8))
def test_a_random_passive_function_is_recovered(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-9, 15)
    omegas, rates = (10 ** rng.uniform(0, 2, rng.integers(low, 3)) for low in (1, 0))
    zetas = 10 ** rng.uniform(-3, -0.3, len(omegas))

    def exact(f):
        s = 2j * np.pi * f[:, None] / unit
        resonances = omegas * zetas**0.5 * s / (s**2 + 2 * zetas * omegas * s + omegas**2)
        admittance = 0.1 + resonances.sum(axis=1) + (rates / (s + rates)).sum(axis=1)
        # The inverse is passive too, but is no sum of passive fractions.
        return s[:, 0] * (1 / admittance if seed % 2 else admittance)

    f, between = (unit * np.geomspace(0.1, 30, rows) for rows in (50, 5001))
    transfer = stw.passive_fit(f, exact(f), rtol=1e-7)
    assert len(transfer[1]) <= 2 * len(omegas) + len(rates)
    assert error_of(transfer, between, exact(between)) < 1e-5
    assert_passive(transfer)


@pytest.mark.parametrize("power", [0, 1, 2], ids=["spring", "dashpot", "mass"])
@pytest.mark.parametrize("rows", [1, 2, 60])
def test_a_plain_element_stays_plain(power, rows):
    zeros, poles, gain = stw.passive_fit(F[:rows], 3 * SIGMA[:rows] ** power)
    assert zeros.tolist() == [0] * power and not poles.size and gain == pytest.approx(3)


def test_real_tables_of_media_without_loss():
    assert count_poles(F, SIGMA**2 + 1e6) == 0
    assert count_poles(F, SIGMA**2 / (SIGMA**2 + 4e6), 1e-6) == 2
    # This tube has four resonances in the band.
    assert count_poles(F, (SIGMA * np.tanh(4.7e-4 * SIGMA)).real) <= 11
    squares = np.linspace(0.3, 2.3, 40) ** 2  # of the wavelengths in a glass, in µm
    sellmeier = 1.04 * squares / (squares - 0.006) + 1.01 * squares / (squares - 103.6)
    f = 3e14 / np.sqrt(squares)
    assert count_poles(f, -((2 * np.pi * f) ** 2) * sellmeier, 1e-6) == 4


def test_long_tables():
    f = np.linspace(50, 4000, 10_000)
    sigma = 2j * np.pi * f
    noise = 0.01 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(f)))
    assert count_poles(f, sigma / miki(f) * (1 + noise)) <= 5
    # This resonance shows in a few rows only.
    assert count_poles(f, sigma * (1 + 0.5 * sigma / (sigma**2 + 5 * sigma + 1e8))) == 2


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_short_tables(rows):
    f = np.geomspace(125, 4000, rows)
    assert count_poles(f, 2j * np.pi * f / miki(f)) <= min(rows, 5)


def test_order_and_repeats_of_rows():
    first = stw.passive_fit(F, LAYER)
    order = np.random.default_rng(0).permutation(len(F))
    second = stw.passive_fit(F[order].tolist(), LAYER[order].tolist())
    assert all(np.array_equal(*pair) for pair in zip(first, second, strict=True))
    assert count_poles(np.append(F, F), np.append(LAYER, 1.01 * LAYER)) <= 5


def test_the_frequency_zero():
    f = np.linspace(0, 10, 30)
    sigma = 2j * np.pi * f
    assert count_poles(f, 2 + sigma / (sigma + 3), 1e-6) == 1
    wall = sigma**2 / (sigma**2 + 5 * sigma + 400)
    transfer = stw.passive_fit(f, wall)
    assert values_of(transfer, [0]) == 0 and error_of(transfer, f[1:], wall[1:]) < 1e-5
    assert stw.passive_fit(f, 0 * f)[2] == 0


def test_a_miss_says_how_near_and_where():
    f = np.linspace(50, 4000, 400)
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random(len(f)))
    values = 2j * np.pi * f / miki(f) * (1 + np.where(f > 1000, 0.05, 0) * noise)
    with pytest.raises(ValueError, match="Raise rtol") as caught:
        stw.passive_fit(f, values)
    percent, where = re.search(r"by (\S+)% at the frequency (\S+)\.", str(caught.value)).groups()
    assert float(where) > 1000 and 4 < float(percent) < 5.5
    assert count_poles(f, values, 1.02 * float(percent) / 100) <= 32


def changed(row, value):
    return np.where(np.arange(len(F)) == row, value, LAYER)


@pytest.mark.parametrize(
    ("f", "values", "message"),
    [
        (gold()[0], gold()[1].conj(), "other sign convention.*complex conjugates"),
        (F, SIGMA / miki(F).conj(), "other sign convention.*before you multiply"),
        (F, abs(LAYER), "no phase"),
        (F, SIGMA / abs(miki(F)), "no phase"),
        (F[::20], SIGMA[::20] * [0.02, 0.03, 0.05], "no phase"),
        (F, 1 + 0.05 * (-1) ** np.arange(60), "Raise rtol.*right without loss"),
        (F, -2 * SIGMA**2, "negative mass or stiffness"),
        (
            F,
            changed(0, 1 - 0.1j),
            "^No passive.* nearer than 9.95% at the frequency 50",
        ),
        (F, changed(0, 0), "zero at the frequency 50"),
        (F, SIGMA * np.tanh(5e-4 * SIGMA), "4000 is almost zero"),
        (F, changed(3, np.nan), "finite, but entry 3"),
        (F, changed(3, complex(0, np.inf)), "finite, but entry 3"),
        (F, np.ma.masked_greater(F, 100), "masked"),
        ([1, np.inf], [1, 1], "finite"),
        ([-1, 1], [1, 1], "negative"),
        ([1, 2, 2], [1, 1, 2], "2 is repeated.*33.3%"),
        ([0, 0], [0, 1], "0 is repeated"),
        ([], [], "not empty"),
        (F, LAYER[1:], "same length"),
        ([[1, 2]], [[1, 2]], "flat"),
    ],
)
def test_tables_that_are_refused(f, values, message):
    with pytest.raises(ValueError, match=message):
        stw.passive_fit(f, values)


def test_bad_arguments():
    for f, values in (SIGMA, LAYER), (F, np.sin), (F, ["1"] * len(F)):
        with pytest.raises(TypeError, match="must be an array of"):
            stw.passive_fit(f, values)
    for rtol in 0, 2:
        with pytest.raises(ValueError, match="rtol"):
            stw.passive_fit(F, LAYER, rtol=rtol)


def test_the_other_convention_is_noticed_where_a_fit_exists():
    with pytest.warns(stw.WaveWarning, match="other sign convention.*almost no loss"):
        stw.passive_fit(F, SIGMA**2 * (11 + 0.01j))
    f = np.geomspace(1000, 4000, 20)
    with pytest.warns(stw.WaveWarning, match="other sign convention.*in place of"):
        stw.passive_fit(f, 2j * np.pi * f / miki(f, thickness=5).conj())


@pytest.mark.slow
def test_poles_that_a_convolution_cannot_hold():
    f = np.linspace(193e12, 194e12, 100)
    sigma = 2j * np.pi * f[:, None]
    omegas = 2 * np.pi * np.linspace(193.1e12, 193.9e12, 6)
    lines = omegas**2 / (sigma**2 + 2e-4 * omegas * sigma + omegas**2)
    with pytest.raises(ValueError, match="rounding spoils"):
        stw.passive_fit(f, sigma[:, 0] ** 2 * (1 + 1e-3 * lines.sum(axis=1)))


@pytest.mark.parametrize("unit", [1e-9, 1, 3e15])
def test_the_proof_sees_what_a_grid_would_miss(unit):
    def notch(zeta):
        """Re(H / σ) has the sign of ζ, within about |ζ|^½ / 1000 of ω = 0.7."""
        zero, pole = (0.7 * unit * (-z + 1j * np.sqrt(1 - z**2)) for z in (zeta, 1e-6))
        return np.array([0, zero, zero.conjugate()]), np.array([pole, pole.conjugate()]), 1.0

    assert active_frequencies(*notch(1e-12)) == []
    assert active_frequencies(*notch(-1e-12)) == pytest.approx([0.7 * unit], rel=1e-8)
    relaxation = np.array([-unit + 0j])
    assert active_frequencies(0.5 * relaxation, relaxation, 1.0) == []
    assert active_frequencies(2 * relaxation, relaxation, 1.0)  # it softens with frequency
    assert active_frequencies(-0.5 * relaxation, relaxation, 1.0) == [0]  # H(0) < 0
    assert active_frequencies(0.5 * relaxation, relaxation, -1.0)
