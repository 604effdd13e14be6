"""An axisymmetric piston in a baffle, by the manual's formulas and against Rayleigh's."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import WORLD, constant, gap, symbols
from scipy.special import j0, j1, jn_zeros
from ufl import dx, grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
RHO, SPEED, RADIUS = 1.204, 343.0, 0.05


@pytest.fixture(scope="module")
def piston():
    domain = mesh.create_rectangle(
        WORLD, [(0, 0), (0.2, 0.2)], (12, 12), mesh.CellType.quadrilateral
    )
    s = symbols(domain, ("Lagrange", 4))
    ring = 2 * np.pi * ufl.SpatialCoordinate(domain)[0]
    weight = constant(domain, 1 / RHO) * ring
    s.mass = inner(weight * s.u / SPEED**2, s.w) * dx
    s.stiffness = inner(weight * grad(s.u), grad(s.w)) * dx
    facets = mesh.locate_entities_boundary(
        domain, 1, lambda x: (x[1] < 1e-9) & (x[0] < 1.01 * RADIUS)
    )
    ds = ufl.ds(domain=domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(facets), 1))
    s.surface = inner(ring, s.w) * ds(1)
    s.drive = stw.Source(s.surface, lambda f: 2j * np.pi * f)
    s.layer = stw.PML((0, 0), (0.15, 0.15))
    s.problem = stw.WaveProblem(s.mass, s.stiffness, pml=s.layer)
    s.cells = mesh.locate_entities(domain, 2, lambda x: x[:2].max(axis=0) < 0.101)
    return s


def with_reflection(angle, radial=j0):
    def wave(x, f):
        k = 2 * np.pi * f / SPEED
        return radial(k * x[0] * np.sin(angle)) * 2 * np.cos(k * x[1] * np.cos(angle))

    return wave


def test_the_watts_and_the_distant_pressure(piston):
    response = stw.harmonic(piston.problem, [100.0, 1000, 4000], piston.drive)
    omega = 2 * np.pi * response.frequencies
    ka, area = omega / SPEED * RADIUS, np.pi * RADIUS**2
    watts = RHO * SPEED * area / 2 * (1 - j1(2 * ka) / ka)
    assert response.power(piston.cells) / omega**2 == pytest.approx(watts, rel=2e-3)
    angles = np.radians([*np.geomspace(1e-4, 10, 40), 45, 90])
    S = response.far_field(piston.cells, [with_reflection(angle) for angle in angles])
    x = np.outer(ka, np.sin(angles))
    rayleigh = 1j * omega[:, None] * RHO * area / (2 * np.pi) * 2 * j1(x) / x
    assert gap(RHO * S / (4 * np.pi), rayleigh) < 1e-4


@pytest.mark.parametrize("frequency", [200.0, 8000.0])
def test_a_plane_wave_is_refused(piston, frequency):
    response = stw.harmonic(piston.problem, [frequency], piston.drive)
    for degrees, radial in (1, lambda x: np.exp(-1j * x)), (20, np.cos), (90, np.cos):
        plane = with_reflection(np.radians(degrees), radial)
        with pytest.raises(ValueError, match=r"waves\[1\] is a sine.* J0"):
            response.far_field(piston.cells, [with_reflection(0.5), plane])
    with pytest.raises(ValueError, match="J0"):
        response.amplitude(piston.cells, plane)
    with pytest.raises(ValueError, match="J0"):
        stw.harmonic(piston.problem, [frequency], stw.Incident(piston.V, plane, piston.cells))


def test_a_pulse_must_run_along_the_axis(piston):
    pulse = stw.ricker(3200.0, 1e-3)
    cells = mesh.locate_entities(
        piston.mesh, 2, lambda x: (x[0] < 0.101) & (abs(x[1] - 0.08) < 0.04)
    )

    def run(field):
        load = stw.Incident(piston.V, field, cells)
        problem = stw.WaveProblem(piston.mass, piston.stiffness, load=load, pml=piston.layer)
        return stw.solve(problem, stw.TimeSpace.uniform(2e-3, 16, 6))

    def spherical(x, t):
        distance = np.hypot(x[0], x[1] + 0.05)
        return pulse(t - distance / SPEED) / distance

    place = np.array([0.05, 0.08])
    for field in spherical, lambda x, t: pulse(t - x[1] / SPEED):
        assert run(field).sample([place], [1.3e-3]) == pytest.approx(field(place, 1.3e-3), rel=0.01)
    with pytest.raises(ValueError, match="plane wave at an angle to the axis"):
        run(lambda x, t: pulse(t - (0.1 * x[0] + np.sqrt(0.99) * x[1]) / SPEED))


def test_bessel_waves_in_a_pipe(piston):
    pipe = stw.WaveProblem(piston.mass, piston.stiffness, pml=stw.PML((0, 0), (0.2, 0.15)))
    cells = mesh.locate_entities(piston.mesh, 2, lambda x: x[1] < 0.101)
    across = jn_zeros(1, 1)[0] / 0.2
    along = np.sqrt((2 * np.pi * 2500 / SPEED) ** 2 - across**2)
    response = stw.harmonic(pipe, [2500.0], piston.drive)
    found = response.amplitude(cells, lambda x, f: j0(across * x[0]) * np.exp(-1j * along * x[1]))
    share = 2 * RADIUS * j1(across * RADIUS) / (across * (0.2 * j0(across * 0.2)) ** 2)
    assert found == pytest.approx(RHO * 2 * np.pi * 2500 / along * share, rel=1e-3)


def test_the_faint_bass_of_a_pulse_draws_no_warning(piston):
    pulse = stw.ricker(3200.0, 1.5 / 3200)
    load = stw.Source(piston.surface, pulse)
    problem = stw.WaveProblem(piston.mass, piston.stiffness, load=load, pml=piston.layer)
    frequencies = np.array([200.0, 2000])
    spectrum = stw.Spectrum(piston.V, frequencies)
    for slab in stw.solve(problem, stw.TimeSpace.uniform(3e-3, 24, 6)):
        spectrum.record(slab)
    ratios = frequencies / 3200
    of_pulse = 2 / np.sqrt(np.pi) / 3200 * ratios**2 * np.exp(-(ratios**2))
    tones = stw.harmonic(problem, frequencies, piston.surface).power(piston.cells)
    assert spectrum.power(piston.cells) / of_pulse**2 == pytest.approx(tones, rel=0.01)


def test_a_wall_of_the_impedance_of_air_has_no_factor_of_the_density():
    s = symbols(mesh.create_interval(WORLD, 8, (0, 1)), ("Lagrange", 4))
    wall = stw.Convolution(inner(s.u, s.w) * ufl.ds, ([1 / (RHO * SPEED), 0], [1]))
    tube = stw.WaveProblem(
        constant(s.mesh, 1 / (RHO * SPEED**2)) * s.mass,
        constant(s.mesh, 1 / RHO) * s.stiffness,
        convolutions=[wall],
    )
    response = stw.harmonic(tube, [200.0], stw.PointSource([0.5], lambda f: 2j * np.pi * f))
    assert abs(response.sample([0.1, 0.3, 0.8])) == pytest.approx(RHO * SPEED / 2, rel=1e-4)
