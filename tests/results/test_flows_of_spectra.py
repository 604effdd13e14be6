"""The power and the waves that a `Spectrum` finds, on a string with a heavy piece."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import WORLD, gap, line, symbols, wave
from ufl import ds, dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(6.0, 40, 6)
FREQUENCIES = np.array([1.0, 1.7, -2.5])
PULSE = stw.ricker(1.5, 1.2)


def forward(x, f):
    return np.exp(-2j * np.pi * f * x[0])


def backward(x, f):
    return np.exp(2j * np.pi * f * x[0])


def cells_between(s, start, end):
    dim = s.mesh.topology.dim
    return mesh.locate_entities(s.mesh, dim, lambda x: (start - 1e-9 < x[0]) & (x[0] < end + 1e-9))


def string(load):
    """Both ends absorb. Between 1/2 and 5/8 the speed is 1/2."""
    s = line(16, 4)
    s.rho = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    s.rho.interpolate(lambda x: 1.0 + 3 * (abs(x[0] - 9 / 16) < 1 / 16))
    mass, damping = inner(s.rho * s.u, s.w) * dx, inner(s.u, s.w) * ds
    s.solution = stw.solve(wave(s, mass=mass, damping=damping, bcs=[], load=load(s)), TIME)
    return s


def spectrum_of(s, frequencies=FREQUENCIES, **options):
    spectrum = stw.Spectrum(s.V, frequencies, **options)
    for slab in s.solution:
        spectrum.record(slab)
    return spectrum


@pytest.fixture(scope="module")
def lit():
    def incident(s):
        return stw.Incident(s.V, lambda x, t: PULSE(t - x[0]), cells_between(s, 0.25, 1))

    return string(incident)


def test_the_waves_and_their_powers(lit):
    spectrum = spectrum_of(lit)
    saved = lit.rho.x.array.copy()
    lit.rho.x.array[:] = 7  # the run's own coefficients count
    before, behind = cells_between(lit, 0, 0.375), cells_between(lit, 0.75, 1)
    incident = spectrum.amplitude(before, forward)
    reflected = spectrum.amplitude(before, backward) / incident
    transmitted = spectrum.amplitude(behind, forward) / incident
    lit.rho.x.array[:] = saved

    omega = 2 * np.pi * FREQUENCIES
    ratios = FREQUENCIES / 1.5
    pulse = 2 * ratios**2 * np.exp(-(ratios**2) - 1.2j * omega) / (np.sqrt(np.pi) * 1.5)
    assert gap(incident, pulse) < 5e-5
    expected = np.exp(1j * omega / 8) / (np.cos(omega / 4) + 1.25j * np.sin(omega / 4))
    assert gap(transmitted, expected) < 5e-5
    assert gap(abs(reflected) ** 2 + abs(transmitted) ** 2, 1) < 5e-5
    intensity = abs(omega * pulse) ** 2 / 2
    assert gap(spectrum.power(before) / intensity, abs(expected) ** 2) < 5e-5
    # One end of these cells is in the scattered field, and the other in the total one.
    assert gap(spectrum.power(cells_between(lit, 0.125, 0.75)) / intensity, 1) < 5e-5


def test_a_point_source_is_its_own_far_field():
    s = string(lambda s: stw.PointSource([0.2], PULSE))
    spectrum = spectrum_of(s, [1.5])
    strength = 2 * np.exp(-1 - 3.6j * np.pi) / (np.sqrt(np.pi) * 1.5)
    found = spectrum.far_field(cells_between(s, 0.125, 0.3125), [forward, backward])
    assert gap(found, strength * np.exp(0.6j * np.pi * np.array([[1, -1]]))) < 5e-5
    with pytest.raises(ValueError, match="shell holds no source"):
        spectrum.power(cells_between(s, 0.25, 0.75))


def test_frequencies_without_meaning(lit):
    behind = cells_between(lit, 0.75, 1)
    at_rest = spectrum_of(lit, [0.0, 1.0])
    assert at_rest.power(behind)[0] == 0
    with pytest.raises(ValueError, match="no wave travels at the frequency 0"):
        at_rest.amplitude(behind, forward)
    with pytest.warns(stw.WaveWarning, match="at the frequency 15\\."):
        spectrum_of(lit, [1.0, 15.0]).power(behind)
    with pytest.raises(ValueError, match="needs the whole pulse"):
        spectrum_of(lit, [1.0], window=(0, 1.9)).power(behind)


def test_a_velocity_and_a_loaded_record_are_refused(lit, folder):
    behind = cells_between(lit, 0.75, 1)
    with pytest.raises(ValueError, match="not of its velocity"):
        spectrum_of(lit, quantity="velocity").power(behind)
    spectrum, loaded = spectrum_of(lit), stw.Spectrum(lit.V, FREQUENCIES)
    stw.save_state(folder / "state", lit.solution.state, spectrum)
    stw.load_state(folder / "state", lit.V, loaded)
    with pytest.raises(ValueError, match="which a checkpoint does not hold"):
        loaded.power(behind)
    loaded.record(lit.solution[-1])
    assert gap(loaded.power(behind), spectrum.power(behind)) < 1e-12


def test_bad_cells_and_waves(lit):
    spectrum, behind = spectrum_of(lit), cells_between(lit, 0.75, 1)
    for cells, error, message in (
        ([], ValueError, "selects no cell"),
        ([0.5], TypeError, "flat array of indices"),
        (cells_between(lit, 0, 1), ValueError, "has no shell"),
        (cells_between(lit, 0.25, 0.75), ValueError, "cuts that of"),
    ):
        with pytest.raises(error, match=message):
            spectrum.power(cells)
    for bad, error, message in (
        (lambda x: x[0], TypeError, "callable of x and f"),
        (lit.x[0], TypeError, "callable of x and f"),
        (lambda x, f: x, ValueError, "returned the shape"),
        (lambda x, f: np.nan * x[0], ValueError, "not finite"),
        (lambda x, f: forward(x, 1.1 * f), ValueError, "does not solve the equation"),
        (lambda x, f: forward(x, f).real, ValueError, "carries no power"),
        (lambda x, f: 0, ValueError, "carries no power"),
    ):
        with pytest.raises(error, match=message):
            spectrum.amplitude(behind, bad)
    with pytest.raises(ValueError, match="only one cross-section"):
        spectrum.amplitude(cells_between(lit, 0.375, 0.75), forward)
    with pytest.raises(TypeError, match="waves must be a list"):
        spectrum.far_field(behind, forward)


@pytest.mark.slow
def test_a_run_without_matrices():
    s = symbols(
        mesh.create_box(WORLD, [(0, 0, 0), (1, 0.1, 0.1)], (10, 1, 1), mesh.CellType.hexahedron),
        ("Lagrange", 3),
    )
    ends = mesh.locate_entities_boundary(s.mesh, 2, lambda x: abs(x[0] - 0.5) > 0.49)
    on_ends = ds(1, domain=s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, np.sort(ends), 1))
    load = stw.Incident(s.V, lambda x, t: PULSE(t - x[0]), cells_between(s, 0.3, 1))
    damping = inner(s.u, s.w) * on_ends + 1e-4 * s.mass
    problem = wave(s, damping=damping, bcs=[], load=load)
    s.solution = stw.march(problem, TIME, solver=stw.IterativeSolver(matrix_free=True))
    spectrum, behind = spectrum_of(s, [1.5]), cells_between(s, 0.6, 1)
    size = 2 / (np.e * np.sqrt(np.pi) * 1.5)
    assert abs(spectrum.amplitude(behind, forward)) == pytest.approx(size, rel=1e-3)
    assert -spectrum.power(behind) == pytest.approx(0.01 * (3 * np.pi * size) ** 2 / 2, rel=1e-3)
