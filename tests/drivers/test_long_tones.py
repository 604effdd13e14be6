"""Tones whose waves are far longer than the box of the layer, against exact point sources."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import WORLD, constant, symbols
from scipy.special import hankel2
from ufl import dx, grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
RHO, SPEED, HALF_WIDTH = 1.204, 343.0, 0.2
PLACES = np.array([(0.1, 0.05), (0.18, 0.18)])


def air(layer_cells=3, is_axisymmetric=True, is_sliced=True):
    """Half of a box of air, with the axis or a mirror at x = 0."""
    count = 5 + layer_cells
    end = count * HALF_WIDTH / 5
    corners = [(0, -end), (end, end)]
    domain = mesh.create_rectangle(WORLD, corners, (count, 2 * count), mesh.CellType.quadrilateral)
    if not is_sliced:
        x = domain.geometry.x
        depths = (abs(x[:, :2]) - HALF_WIDTH).clip(0) * (end - abs(x[:, :2]))
        x[:, :2] += depths * np.cos(40 * x[:, 1::-1])
    s = symbols(domain, ("Lagrange", 4))
    weight = constant(domain, 1 / RHO)
    if is_axisymmetric:
        weight *= 2 * np.pi * ufl.SpatialCoordinate(domain)[0]
    s.mass = inner(weight * s.u / SPEED**2, s.w) * dx
    s.stiffness = inner(weight * grad(s.u), grad(s.w)) * dx
    layer = stw.PML((0, -HALF_WIDTH), (HALF_WIDTH, HALF_WIDTH))
    s.problem = stw.WaveProblem(s.mass, s.stiffness, pml=layer)
    s.cells = mesh.locate_entities(domain, 2, lambda x: abs(x[:2]).max(axis=0) < 0.13)
    return s


def monopole(s, frequencies):
    return stw.harmonic(s.problem, frequencies, stw.PointSource((0, 0), 1.0))


def watts(response, s):
    return response.power(s.cells) / (2 * np.pi * response.frequencies) ** 2


@pytest.mark.parametrize("is_axisymmetric", [True, False])
def test_the_field_and_the_power_of_a_monopole(is_axisymmetric):
    s = air(is_axisymmetric=is_axisymmetric)
    frequencies = np.array([400.0, 50, 100, -100, 1000])
    response = monopole(s, frequencies)
    k, r = 2 * np.pi * abs(frequencies[:, None]) / SPEED, np.hypot(*PLACES.T)
    if is_axisymmetric:
        field, power = RHO * np.exp(-1j * k * r) / (4 * np.pi * r), RHO / (8 * np.pi * SPEED)
    else:
        field, power = RHO * hankel2(0, k * r) / 2j, RHO / (4 * SPEED * k[:, 0])
    field[3] = field[3].conj()
    assert abs(response.sample(PLACES) / field - 1).max() < 2e-3
    assert abs(watts(response, s) / power - 1).max() < 3e-3
    assert response.info.unknowns == (8 * 4) * (16 * 4 - 1)


def test_long_waves_leave_the_rest_of_a_sweep_as_it_is():
    s = air()
    ordinary = np.linspace(300, 900, 7)
    alone = monopole(s, ordinary)
    together = monopole(s, [*np.linspace(10, 250, 25), *ordinary])
    assert together.sample(PLACES)[25:] == pytest.approx(alone.sample(PLACES), rel=1e-9)
    assert together.info.factorisations > alone.info.factorisations


def test_a_power_that_the_layer_spoils():
    s = air()
    exact = RHO / (8 * np.pi * SPEED)
    with pytest.warns(stw.WaveWarning, match="frequency 15, .* power may be off"):
        assert watts(monopole(s, [15.0]), s) == pytest.approx(exact, rel=0.05)
    dipole = stw.PointSource([(0, 0.02), (0, -0.02)], lambda f: np.array([1.0, -1.0]))
    response = stw.harmonic(s.problem, [20.0, 500], dipole)
    with pytest.raises(ValueError, match=r"power is off .* more cells.* far_field"):
        response.power(s.cells)
    S = response.far_field(s.cells, [lambda x, f: np.exp(-2j * np.pi * f * x[1] / SPEED)])
    k = 2 * np.pi * response.frequencies / SPEED
    assert S[:, 0] == pytest.approx(2j * np.sin(0.02 * k), rel=1e-3)
    s = air(layer_cells=6)
    assert watts(monopole(s, [10.0]), s) == pytest.approx(exact, rel=2e-3)


def test_a_body_that_absorbs_nothing_has_no_doubtful_power():
    s = air()
    outside = stw.PointSource((0, 0.16), 1.0)
    inside = mesh.locate_entities(s.mesh, 2, lambda x: abs(x[:2]).max(axis=0) < 0.09)
    assert abs(stw.harmonic(s.problem, [100.0], outside).power(inside)) < 1e-8


def test_a_field_that_the_layer_spoils():
    with pytest.warns(stw.WaveWarning, match="field may be off by about"):
        monopole(air(), [0.5])
    s = air(is_sliced=False)
    with pytest.raises(ValueError, match=r"field is off .* in slices"):
        monopole(s, [20.0])
    with pytest.warns(stw.WaveWarning, match="only one slice"):
        monopole(s, [0.1])
