"""Reading complex fields: as Functions, at points, and by linear forms."""

import numpy as np
import pytest
import ufl
from problems import IS_COMPLEX, constant, gap, line, wave
from submeshes import blocked_only, problem_of, seabed, shot
from ufl import ds, dx

import stwave_dolfinx as stw
from stwave_dolfinx.results.frequency.fields import Expansion, FrequencyFields, Origin

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 5, 4)
FREQUENCIES = np.array([0.5, 0.8, 0.0])


def spectrum_of(solution, V):
    spectrum = stw.Spectrum(V, FREQUENCIES, window=(0, 1))
    for slab in solution:
        spectrum.record(slab)
    return spectrum


def combined(solution, coefficients):
    """Fields whose basis is u at the end of each slab."""
    run = solution.run
    basis = np.array([polynomial.last.u for polynomial in solution.polynomials])
    origin = Origin(run.problem, run.forms, run.coefficients, run.shells)
    return FrequencyFields(run.layout, FREQUENCIES, Expansion(basis, coefficients), origin)


def test_a_spectrum_is_integrated_with_the_coefficients_of_its_run(folder):
    s = line(16, 4)
    c = constant(s.mesh, 1.0)
    problem = wave(s, stiffness=c * s.stiffness, u0=lambda x: np.sin(np.pi * x[0]))
    solution = stw.solve(problem, TIME)
    spectrum = spectrum_of(solution, s.V)
    assert np.array_equal(spectrum.frequencies, FREQUENCIES) and len(list(spectrum)) == 3
    middle = spectrum.sample([0.5])[:, 0]
    c.value = 7.0
    found = spectrum.integrate(lambda u: [c * u * dx, s.x[0] * u.dx(0) * ds])
    assert gap(found, np.outer(middle, [2 / np.pi, -np.pi])) < 1e-5

    stw.save_state(folder / "state", solution.state, spectrum)
    loaded = stw.Spectrum(s.V, FREQUENCIES, window=(0, 1))
    stw.load_state(folder / "state", s.V, loaded)
    assert gap(loaded.integrate(lambda u: c * u * dx), 7 * found[:, 0]) < 1e-12


def test_only_linear_forms_are_integrated():
    s = line(16, 4)
    spectrum = spectrum_of(stw.solve(wave(s, v0=1.0), TIME), s.V)
    for form in (lambda u: u * u * dx, lambda u: s.t * u * dx, lambda u: (u + 1) * dx):
        with pytest.raises(ValueError, match="linear in u, and free of t"):
            spectrum.integrate(form)
    with pytest.raises(TypeError, match="lambda u: u"):
        spectrum.integrate(s.x[0] * dx)
    with pytest.raises(IndexError, match="no field 3"):
        spectrum[3]


def test_constraints_are_filled_in():
    s = line(16, 4)
    phase = np.exp(0.7j) if IS_COMPLEX else -1.0
    shot = stw.PointSource([0.9], np.sin)
    solution = stw.solve(wave(s, bcs=[stw.Periodic(s.V, 1.0, phase=phase)], load=shot), TIME)
    coefficients = np.exp(1j * np.arange(15).reshape(3, 5))
    fields = combined(solution, coefficients)
    expected = coefficients @ solution.sample([0.0, 1.0], TIME.vertices[1:])
    assert gap(fields.sample([0.0, 1.0]), expected) < 1e-12
    assert gap(fields.integrate(lambda u: s.x[0] * u * ds), expected[:, 1]) < 1e-12
    real, imag = fields[-1]
    parts = [stw.solve(wave(s, bcs=[], u0=f), TIME).sample([0, 1], [0])[0] for f in (real, imag)]
    assert gap(parts, [expected[-1].real, expected[-1].imag]) < 1e-12


@blocked_only
def test_blocked_fields_are_tuples():
    s = seabed()
    solution = stw.solve(problem_of(s, load=shot(s, np.sin)), TIME)
    coefficients = np.exp(1j * np.arange(15).reshape(3, 5))
    fields = combined(solution, coefficients)
    real, imag = fields[0]
    assert [f.function_space for f in real] == [f.function_space for f in imag] == [s.V, s.Q]
    point = [(0.4, 0.8)]
    expected = coefficients @ solution.sample(point, TIME.vertices[1:], space=s.Q)
    assert gap(fields.sample(point, space=s.Q), expected) < 1e-12
    with pytest.raises(ValueError, match="space= must be one member"):
        fields.sample(point)
    water = ufl.dx(s.Q.mesh)
    means = stw.Integrals(s.Q, lambda p, _: p * water, TIME.vertices[1:])
    for slab in solution:
        means.record(slab)
    assert gap(fields.integrate(lambda u: u[1] * water), coefficients @ means.traces) < 1e-12
