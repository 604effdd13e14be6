"""Without a window, the spectrum of a field that still moves is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import constant, line, oscillator, symbols, unit_mesh, wave
from ufl import dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(10.0, 40, 5)
MOVES = r"still moves.*window="


def spectrum_of(V, slabs, **options):
    spectrum = stw.Spectrum(V, [1.0], **options)
    for slab in slabs:
        spectrum.record(slab)
    return spectrum


@pytest.mark.parametrize("quantity", ["value", "velocity", "acceleration"])
@pytest.mark.parametrize("size", [1.0, 1e-12])
def test_it_is_refused_until_the_field_has_decayed(quantity, size):
    s = oscillator(damping=3.0, v0=size)
    slabs = list(stw.solve(s.problem, TIME))
    spectrum = spectrum_of(s.V, slabs[7::-1], quantity=quantity)
    for read in lambda: spectrum[0], lambda: spectrum.sample([0.5]):
        with pytest.raises(ValueError, match=MOVES):
            read()
    for slab in slabs[::-1]:
        spectrum.record(slab)
    exact = {"value": 1 / (6j * np.pi), "velocity": 1 / 3, "acceleration": 2j * np.pi / 3 - 1}
    assert spectrum.sample([0.5]) / size == pytest.approx(exact[quantity], rel=1e-3)


def test_an_offset_is_no_motion_and_hides_none():
    def load(s):
        return inner(constant(s.mesh, 4e5 * np.pi**2), s.w) * dx

    s = oscillator(damping=3.0, u0=1e5, v0=1.0, load=load)
    slabs = list(stw.solve(s.problem, TIME))
    assert spectrum_of(s.V, slabs).sample([0.5]) == pytest.approx(1 / (6j * np.pi), rel=1e-3)
    with pytest.raises(ValueError, match=MOVES):
        spectrum_of(s.V, slabs[:8])[0]


def test_a_drift_does_not_spoil_the_spectrum_of_the_velocity():
    s = line(3, 1)
    push = stw.Source(inner(1, s.w) * dx, lambda t: np.exp(-4 * t))
    solution = stw.solve(wave(s, bcs=[], load=push), TIME)
    found = spectrum_of(s.V, solution, quantity="velocity").sample([0.5])
    assert found == pytest.approx(-0.25 / (4 + 2j * np.pi), rel=1e-4)
    with pytest.raises(ValueError, match=MOVES):
        spectrum_of(s.V, solution)[0]


def test_a_large_field_at_rest_hides_no_small_one_that_rings():
    element = basix.ufl.element("P", "interval", 1)
    s = symbols(unit_mesh("interval", 3), basix.ufl.mixed_element([element] * 2))
    damping = 3 * inner(s.u[0], s.w[0]) * dx
    problem = wave(s, stiffness=40 * s.mass, damping=damping, bcs=[], v0=ufl.as_vector([1e9, 1]))
    with pytest.raises(ValueError, match=MOVES):
        spectrum_of(s.V, stw.march(problem, TIME))[0]


def test_a_checkpoint_keeps_the_rates(folder):
    s = oscillator(damping=3.0, v0=1.0)
    slabs = list(stw.solve(s.problem, TIME))
    loaded = spectrum_of(s.V, slabs)
    stw.save_state(folder / "early", slabs[3].state, spectrum_of(s.V, slabs[:4]))
    stw.load_state(folder / "early", s.V, loaded)
    with pytest.raises(ValueError, match=MOVES):
        loaded[0]
    stw.save_state(folder / "late", slabs[-2].state, spectrum_of(s.V, slabs[:-1]))
    state = stw.load_state(folder / "late", s.V, loaded)
    loaded.record(next(stw.march(s.problem, TIME, state=state)))
    assert loaded.sample([0.5]) == pytest.approx(1 / (6j * np.pi), rel=1e-3)
