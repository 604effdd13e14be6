"""The power, far fields and guided waves of tones, against exact values and against each other."""

import numpy as np
import pytest
import ufl
from coupled import bar
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, complex_only, constant, gap, integral, symbols
from submeshes import blocked_only, problem_of, seabed
from ufl import avg, curl, div, dS, ds, dx, grad, inner, jump, sym

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
ANGLES = np.linspace(0, 2 * np.pi, 36, endpoint=False)


def cells_where(domain, marker):
    return mesh.locate_entities(domain, domain.topology.dim, marker)


def on_cells(domain, formula):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(formula)
    return function


def plane_wave(angle, speed, turn=None):
    """A wave of size 1. A vector points along its way if `turn` is 0, and across it if it is 1."""

    def wave(x, f):
        phase = np.exp(-2j * np.pi * f * (np.cos(angle) * x[0] + np.sin(angle) * x[1]) / speed)
        if turn is None:
            return phase
        return np.outer([np.cos(angle + turn * np.pi / 2), np.sin(angle + turn * np.pi / 2)], phase)

    return wave


def open_space(equation, unit=1.0, cell="quadrilateral", degree=4, cells=16):
    """A heavy square in a box of the half width 5 units. Each kind of wave is (κ, speed, turn)."""
    corners = [(-8 * unit, -8 * unit), (8 * unit, 8 * unit)]
    domain = mesh.create_rectangle(WORLD, corners, (cells, cells), mesh.CellType[cell])
    family = "N1curl" if equation == "light" else "Lagrange"
    s = symbols(domain, (family, degree, (2,)) if equation == "solid" else (family, degree))
    if equation == "sound":
        density, s.kinds = 1 / (1000 * 1500**2), [(1 / 1000, 1500, None)]
        s.stiffness = constant(domain, 1 / 1000) * s.stiffness
    elif equation == "light":
        density, s.kinds = 1 / (1.26e-6 * 3e8**2), [(1 / 1.26e-6, 3e8, 1)]
        s.stiffness = inner(constant(domain, 1 / 1.26e-6) * curl(s.u), curl(s.w)) * dx
    else:
        density, s.kinds = 2500, [(2500 * 5000**2, 5000, 0), (2500 * 3000**2, 3000, 1)]
        mu = constant(domain, s.kinds[1][0])
        lam = constant(domain, s.kinds[0][0] - 2 * s.kinds[1][0])
        s.stiffness = inner(2 * mu * sym(grad(s.u)), sym(grad(s.w))) * dx
        s.stiffness += inner(lam * div(s.u), div(s.w)) * dx
    s.rho = on_cells(domain, lambda x: density * (1 + 2 * (abs(x[:2]) < unit).all(axis=0)))
    s.mass = inner(s.rho * s.u, s.w) * dx
    s.within = lambda half: cells_where(domain, lambda x: abs(x[:2]).max(0) < (half + 0.01) * unit)
    s.layer = stw.PML((-5 * unit, -5 * unit), (5 * unit, 5 * unit))
    s.problem = stw.WaveProblem(s.mass, s.stiffness, pml=s.layer)
    return s


@pytest.mark.parametrize(("equation", "unit"), [("sound", 1e-3), ("solid", 100.0), ("light", 1e-7)])
def test_the_optical_theorem_with_the_constants_of_the_manual(equation, unit):
    s = open_space(equation, unit)
    kappa, speed, turn = s.kinds[0]
    frequencies = speed / unit * np.array([0.08, 0.13])
    incident = stw.Incident(s.V, plane_wave(0, speed, turn), s.within(2))
    response = stw.harmonic(s.problem, frequencies, incident)
    omega = 2 * np.pi * frequencies
    impedance = kappa * omega / speed
    scattering = response.power(s.within(3)) / (omega * impedance / 2)
    assert (scattering > 0.1 * unit).all()
    assert abs(response.power(s.within(1)) / (omega * impedance / 2)).max() < 1e-8 * unit

    for cells in s.within(1), s.within(4):  # in the total field, and in the scattered one
        patterns = [
            response.far_field(cells, [plane_wave(angle, *kind[1:]) for angle in ANGLES])
            for kind in s.kinds
        ]
        extinction = -patterns[0][:, 0].imag / impedance
        widths = [
            abs(pattern) ** 2 / (8 * np.pi * kind[0] * impedance[:, None])
            for pattern, kind in zip(patterns, s.kinds, strict=True)
        ]
        errors = gap(extinction, scattering), gap(2 * np.pi * sum(widths).mean(1), scattering)
        print(f"{equation}: extinction off by {errors[0]:.1e}, the patterns by {errors[1]:.1e}")
        assert max(errors) < 1e-4

    wrong = [plane_wave(angle, speed, turn) for angle in ANGLES]
    wrong[17] = plane_wave(1.0, 1.1 * speed) if turn is None else plane_wave(1.0, speed, 1 - turn)
    with pytest.raises(ValueError, match=r"waves\[17\] does not solve the equation"):
        response.far_field(s.within(3), wrong)
    with pytest.raises(ValueError, match="layer of pml acts in the shell"):
        response.power(s.within(5))
    with pytest.raises(ValueError, match="cuts that of"):
        response.power(cells_where(s.mesh, lambda x: abs(x[:2] - unit).max(0) < 2.01 * unit))


def test_a_point_source_in_open_space():
    s = open_space("sound")
    s.rho.x.array[:] = 1 / (1000 * 1500**2)
    place, k = np.array([0.4, -0.7]), 2 * np.pi * 200 / 1500
    response = stw.harmonic(s.problem, [200.0], stw.PointSource(place, 2j))
    omega = 400 * np.pi
    volume_rate = 2 / omega
    watts = response.power(s.within(2)) / omega**2
    assert watts == pytest.approx(1000 * omega * volume_rate**2 / 8, rel=1e-4)
    found = response.far_field(s.within(2), [plane_wave(angle, 1500) for angle in ANGLES])
    assert gap(found[0], 2j * np.exp(1j * k * place @ [np.cos(ANGLES), np.sin(ANGLES)])) < 1e-4
    corner = cells_where(s.mesh, lambda x: abs(x[:2] + 1).max(0) < 1.01)
    with pytest.raises(ValueError, match="shell holds no source"):
        response.power(corner)


@pytest.mark.parametrize("across", [np.pi, pytest.param(1.1, marks=complex_only)])
def test_the_orders_of_a_grating_sum_to_one(across):
    domain = mesh.create_rectangle(
        WORLD, [(0, -1.6), (1, 1.6)], (8, 32), mesh.CellType.quadrilateral
    )
    s = symbols(domain, ("Lagrange", 4))
    glass = on_cells(domain, lambda x: 1.0 + 3 * ((x[0] < 0.375) & (abs(x[1]) < 0.2)))
    phase = np.exp(-1j * across) if IS_COMPLEX else -1.0
    problem = stw.WaveProblem(
        inner(glass * s.u, s.w) * dx,
        s.stiffness,
        bcs=[stw.Periodic(s.V, (1, 0), phase=phase)],
        pml=stw.PML((0, -1), (1, 1)),
    )
    frequencies = np.array([1.7, 1.75]) if across == np.pi else np.array([1.4, 1.5])

    def slope(order, f):
        return np.sqrt((2 * np.pi * f) ** 2 - (across + 2 * np.pi * order) ** 2 + 0j)

    def wave(order, sign):
        kx = across + 2 * np.pi * order
        return lambda x, f: np.exp(-1j * (kx * x[0] + sign * slope(order, f) * x[1]))

    def above(y):
        return cells_where(domain, lambda x: x[1] > y - 0.01)

    response = stw.harmonic(problem, frequencies, stw.Incident(s.V, wave(0, 1), above(-0.4)))
    orders = range(-2 if across == np.pi else -1, 2)
    shares = [
        abs(response.amplitude(above(0.6 * sign), wave(order, sign))) ** 2
        * (slope(order, frequencies) / slope(0, frequencies)).real
        for sign in (-1, 1)
        for order in orders
    ]
    print(f"The orders sum to 1 within {gap(sum(shares), 1):.1e}")
    assert gap(sum(shares), 1) < 1e-4 and np.min(shares) > 1e-4
    intensity = np.pi * frequencies * slope(0, frequencies).real
    assert gap(-response.power(above(0.6)) / intensity, sum(shares[len(orders) :])) < 1e-4
    with pytest.raises(ValueError, match="above its cut-off"):
        response.amplitude(above(0.6), wave(2, 1))
    with pytest.raises(ValueError, match="does not solve the equation"):
        response.amplitude(above(0.6), wave(-0.25, 1))


def rod(discontinuous=False):
    domain = mesh.create_unit_interval(WORLD, 16, ghost_mode=mesh.GhostMode.shared_facet)
    s = symbols(domain, ("DG" if discontinuous else "Lagrange", 4))
    if discontinuous:
        normal = ufl.FacetNormal(domain)
        of_u, of_w = jump(s.u, normal), jump(s.w, normal)
        fluxes = inner(avg(grad(s.u)), of_w) + inner(of_u, avg(grad(s.w)))
        s.stiffness += (inner(800 * of_u, of_w) - fluxes) * dS
    s.left = cells_where(domain, lambda x: x[0] < 0.51)
    return s


@pytest.mark.parametrize("kind", ["mass", "stiffness", "convolution", "discontinuous"])
def test_power_with_loss_in_the_shell(kind):
    s = rod(kind == "discontinuous")
    frequencies = np.array([0.6, 1.3])
    sigma = 2j * np.pi * frequencies
    rho, modulus = 1, 1 + 0.05 * sigma
    terms = {"damping": constant(s.mesh, 0.05) * s.stiffness}
    if kind == "mass":
        rho, modulus = 1 + 2 / sigma, 1
        terms = {"damping": constant(s.mesh, 2.0) * s.mass}
    elif kind == "convolution":
        modulus = 1 + sigma / (sigma + 5)
        terms = {"convolutions": [stw.Convolution(s.stiffness, ([1, 0], [1, 5]))]}
    problem = stw.WaveProblem(s.mass, s.stiffness, **terms)
    response = stw.harmonic(problem, frequencies, stw.PointSource([0.0], 1.0))
    k = sigma.imag * np.sqrt(rho / modulus)
    u, force = -np.cos(k / 2) / (modulus * k * np.sin(k)), np.sin(k / 2) / np.sin(k)
    assert gap(response.power(s.left), (force * np.conj(sigma * u)).real / 2) < 1e-5
    with pytest.raises(ValueError, match="has a loss factor of"):
        response.amplitude(s.left, lambda x, f: np.exp(-2j * np.pi * f * x[0]))


def test_a_field_without_mass_carries_power_too():
    s = bar(12)
    problem = stw.WaveProblem(s.mass, s.stiffness, damping=0.3 * s.mass, bcs=s.bcs)
    response = stw.harmonic(problem, [0.4], stw.PointSource([1.0], 1.0, (1, 0.5)))
    real, imag = response[0]
    on_left = on_cells(s.mesh, lambda x: x[0] < 0.5)
    absorbed = 0.3 * (0.8 * np.pi) ** 2 / 2 * integral(on_left * (real[0] ** 2 + imag[0] ** 2) * dx)
    assert gap(-response.power(cells_where(s.mesh, lambda x: x[0] < 0.51)), absorbed) < 1e-9


def test_weak_loss_is_neglected_in_an_amplitude():
    s = rod()
    damping = constant(s.mesh, 1e-3) * s.mass + inner(s.u, s.w) * ds
    problem = stw.WaveProblem(s.mass, s.stiffness, damping=damping)
    response = stw.harmonic(problem, [1.0], stw.PointSource([0.0], 4j * np.pi))
    found = response.amplitude(s.left, lambda x, f: np.exp(-2j * np.pi * f * x[0]))
    assert found == pytest.approx(np.exp(-1e-3 / 4), abs=1e-4)


@blocked_only
def test_a_member_of_blocked_forms():
    s = seabed()
    problem = problem_of(s, damping=inner(s.u, s.w) * s.solid)
    point = (0.45, 0.9)
    response = stw.harmonic(problem, [0.7], stw.PointSource(point, 1.0, space=s.Q))
    given = -0.7 * np.pi * response.sample([point], space=s.Q)[:, 0].imag
    top = cells_where(s.Q.mesh, lambda x: x[1] > 0.8)
    assert given > 0 and gap(response.power(top, space=s.Q), given) < 1e-8
    with pytest.raises(ValueError, match="space= must be one member"):
        response.power(top)
    with pytest.raises(ValueError, match="a coupling to another field acts"):
        response.power(cells_where(s.Q.mesh, lambda x: x[1] > 0.6), space=s.Q)


def test_forms_that_are_not_symmetric_in_the_shell_are_refused():
    s = seabed(padded=True)
    response = stw.harmonic(problem_of(s), [0.7], stw.PointSource((0.45, 0.9), 1.0, (0, 0, 1)))
    with pytest.raises(ValueError, match="is not symmetric in the shell"):
        response.power(cells_where(s.mesh, lambda x: x[0] < 0.51))


def test_an_older_response_has_the_coefficients_of_its_own_solve():
    s = rod()
    modulus = constant(s.mesh, 1.0)
    problem = stw.WaveProblem(s.mass, modulus * s.stiffness, damping=inner(s.u, s.w) * ds)
    push = stw.PointSource([0.0], 1.0)
    older = stw.harmonic(problem, [1.0], push)
    modulus.value = 3.0
    newer = stw.harmonic(problem, [1.0], push)
    assert older.power(s.left) == pytest.approx(1 / 8, rel=1e-6)
    through_end = abs(2 * np.pi * newer.sample([1.0])[0]) ** 2 / 2
    assert newer.power(s.left) == pytest.approx(through_end, rel=1e-6)
