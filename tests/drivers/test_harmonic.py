"""The steady answer to a tone: its drives, its tolerance and its refusals."""

import sys
import tracemalloc

import numpy as np
import pytest
import ufl
from coupled import bar, facets, gel, piston, problem
from dolfinx import fem, mesh
from hexahedra import brick
from problems import IS_COMPLEX, WORLD, constant, gap, line, square, symbols, wave
from scipy import interpolate
from ufl import dx, grad, inner, sym

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import norm
from stwave_dolfinx.drivers.frequency.domain import frequency_domain
from stwave_dolfinx.spaces.dofs import owned_size

BAND = np.linspace(0.11, 2.3, 60)
K = 2 * np.pi * BAND[:, None]
X = np.array([0.45, 0.8])


def string(cells=40):
    return line(cells, 4)


def green(k, source, x):
    """The answer of a held string at some x beyond a unit force."""
    return np.sin(k * source) * np.sin(k * (1 - x)) / (k * np.sin(k))


def gaps(found, expected):
    """The largest difference at any frequency, relative to the values at that frequency."""
    return (abs(found - expected).max(axis=1) / abs(expected).max(axis=1)).max()


def dofs_of(response, index):
    real, imag = response[index]
    return (real.x.array + 1j * imag.x.array)[: owned_size(real.function_space)]


def worst_error(stated, frequencies, drive, every=1, **options):
    """The worst error of any field of a sweep, against a factorisation at each frequency."""
    with stw.DirectSolver() as solver:
        sweep = stw.harmonic(stated, frequencies, drive, solver=solver, **options)
        with frequency_domain("harmonic", stated, frequencies, None, solver) as T:
            fields = T.pencil.fields
        errors = []
        for index in range(0, len(frequencies), every):
            alone = stw.harmonic(stated, frequencies[index], drive, solver=solver, **options)
            found, expected = dofs_of(sweep, index), dofs_of(alone, 0)
            errors += [
                norm(WORLD, (found - expected)[f]) / norm(WORLD, expected[f]) for f in fields
            ]
    return max(errors), sweep.info.factorisations


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, {"pc_factor_mat_solver_type": "mumps"}])
def test_a_damped_string(options):
    s = string()
    frequencies = np.append(BAND[::-1], [0, -BAND[7], BAND[3]])
    with stw.DirectSolver(petsc_options=options) as solver:
        damped = wave(s, damping=s.mass)
        response = stw.harmonic(damped, frequencies, stw.PointSource([0.3], 2j), solver=solver)
    omega = 2 * np.pi * frequencies[:, None]
    k = np.sqrt(omega**2 - 1j * omega + 1e-20)
    assert gaps(response.sample(X), 2j * green(k, 0.3, X)) < 1e-6
    assert np.array_equal(response.frequencies, frequencies)
    assert response.info.factorisations < 6


@pytest.mark.ranks
def test_ranks_without_cells():
    s = line(1, 4)
    response = stw.harmonic(wave(s, bcs=[]), BAND, inner(1, s.w) * dx)
    assert gaps(response.sample(X), -1 / K**2) < 1e-6


@pytest.mark.ranks
def test_each_kind_of_load():
    s = string()
    held, points, delays = wave(s), np.array([[0.1], [0.3]]), np.array([0.2, 0.5])
    uniform = (np.cos(K * (X - 0.5)) / np.cos(K / 2) - 1) / K**2
    of_points = [green(K, x, X) for x in points[:, 0]]
    steered = sum(np.exp(-1j * K * d) * g for d, g in zip(delays, of_points, strict=True))
    form = inner(1, s.w) * dx
    cases = [
        (form, uniform),
        ([form, stw.Source(form, 1j)], (1 + 1j) * uniform),
        (
            stw.Source(form, lambda f: 1j * f if f > 1 else 1),
            np.where(2 * np.pi < K, 0.5j * K / np.pi, 1) * uniform,
        ),
        (stw.Source(form, interpolate.CubicSpline([0, 3], [0, 6j * np.pi])), 1j * K * uniform),
        (stw.PointSource(points, [1, 1j]), of_points[0] + 1j * of_points[1]),
        (stw.PointSource(points, 1, [1, 1j]), of_points[0] + 1j * of_points[1]),
        (stw.PointSource(points, lambda f: np.exp(-2j * np.pi * f * delays)), steered),
        (stw.PointSource(points, lambda f: np.exp(-2j * np.pi * f[:, None] * delays)), steered),
    ]
    for drive, expected in cases:
        assert gaps(stw.harmonic(held, BAND, drive).sample(X), expected) < 1e-5
    for nothing in stw.Source(form, 0), ufl.Form([]):
        assert not stw.harmonic(held, BAND, nothing).sample(X).any()


@pytest.mark.ranks
def test_boundary_values_of_the_drive_alone_count():
    s = string()
    moving = stw.Dirichlet(s.V, lambda x, t: 1 + t + x[0])
    own = wave(s, bcs=[moving], load=stw.PointSource([0.5], np.cos), u0=lambda x: np.nan * x[0])
    right = facets(s.mesh, lambda x: x[0] == 1)
    points = np.append(X, [0, 1])
    response = stw.harmonic(own, BAND, stw.Dirichlet(s.V, 2j, right))
    assert gaps(response.sample(points), 2j * np.sin(K * points) / np.sin(K)) < 1e-5
    travelling = stw.Dirichlet(s.V, lambda x, f: np.exp(-2j * np.pi * f * x[0]))
    assert gaps(stw.harmonic(own, BAND, travelling).sample(points), np.exp(-1j * K * points)) < 1e-5


@pytest.mark.ranks
def test_an_incident_wave_and_a_layer_for_the_lowest_frequency():
    """The wave returns from the free end, and leaves through the layer."""
    s = string()
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.49)
    open_end = wave(s, bcs=[], pml=stw.PML([0.2], [1]))
    frequencies = np.geomspace(0.01, 2, 30)
    k = 2 * np.pi * frequencies[:, None]
    incident = stw.Incident(s.V, lambda x, f: np.exp(-2j * np.pi * f * x[0]), cells)
    found = stw.harmonic(open_end, frequencies, incident).sample([0.3, 0.8])
    expected = np.exp(-1j * k * (2 - np.array([0.3, 0.8]))) + [0, 1] * np.exp(-0.8j * k)
    assert gaps(found, expected) < 1e-4

    slow = stw.Incident(s.V, lambda x, f: np.exp(-4j * np.pi * f * x[0]), cells)
    with pytest.raises(ValueError, match=r"Incident at drive\[1\] does not solve the equation"):
        stw.harmonic(open_end, frequencies, [stw.PointSource([0.9], 1), slow])
    with pytest.raises(ValueError, match="drive reaches 1 of its peak in the layer"):
        stw.harmonic(open_end, 1.0, stw.PointSource([0.1], 1))
    fixed = wave(s, bcs=[], pml=stw.PML([0.2], [1], lowest_frequency=0.1))
    with pytest.warns(stw.WaveWarning, match="frequency 0.01 sends out waves that are too long"):
        stw.harmonic(fixed, 0.01, incident)


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_the_tolerance_holds_at_each_frequency(rtol):
    s = square(8)
    room = wave(s, bcs=[], damping=constant(s.mesh, 1e-3) * s.mass)
    frequencies = np.geomspace(0.01, 2.5, 120)
    error, count = worst_error(room, frequencies, stw.PointSource((0.3, 0.2), 1), 3, rtol=rtol)
    assert error < rtol and count < 12


@pytest.mark.ranks
def test_beside_a_sharp_resonance_that_the_drive_hardly_excites():
    """The force is 1e-8 from a node of the second mode, and the frequency 1e-6 from that mode."""
    s = string(20)
    frequencies = np.sort(np.append(BAND, 1 + 1e-6))
    drive = [stw.PointSource([0.5], 1), stw.PointSource([0.25], 1e-8)]
    error, _ = worst_error(wave(s), frequencies, drive)
    assert error < 1e-6


@pytest.mark.ranks
def test_a_resonance_without_loss_is_refused():
    cells = 12
    s = line(cells, 1)
    cosine = np.cos(2 * np.pi / cells)
    second = cells * np.sqrt(6 * (1 - cosine) / (2 + cosine)) / (2 * np.pi)
    for frequencies in second, np.append(BAND, second):
        with pytest.raises(stw.SolverError, match=f"{second:.12g}, which lies on a resonance"):
            stw.harmonic(wave(s), frequencies, stw.PointSource([0.3], 1))
    with pytest.raises(stw.SolverError, match="frequency 0: the body is free to move"):
        stw.harmonic(wave(s, bcs=[]), [0, 1], stw.PointSource([0.3], 1))
    inductive = wave(s, convolutions=[stw.Convolution(s.mass, ([1], [1, 0]))])
    with pytest.raises(stw.SolverError, match=r"convolutions\[0\] has a pole at the frequency 0"):
        stw.harmonic(inductive, [0, 1], stw.PointSource([0.3], 1))


def ceramic():
    s = bar(30, rho=7500, c=117e9, e=23.3, eps=1.3e-8, length=2e-3)
    return problem(s), 1e6, stw.PointSource([2e-3], 1e-9, (0, 1))


def tissue():
    s = gel(4, rho=1e3, mu=3e3, length=0.05)
    return problem(s, damping=10 * s.mass), 20, stw.PointSource((0.02, 0.03), 1, (1, 1, 0))


def steel_on_air():
    s = piston(20, rho_s=7800, modulus=2e11, rho_f=1.2, slowness=1 / 343, length=0.1)
    return problem(s), 8e3, stw.PointSource([0.08], 1, (0, 1))


def soft_on_stiff():
    s = square(6)
    modulus = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    modulus.interpolate(lambda x: np.where(x[0] < 0.5, 1e12, 1))
    stiffness = inner(modulus * grad(s.u), grad(s.w)) * dx
    return wave(s, stiffness=stiffness), 1, stw.PointSource((0.2, 0.3), 1)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [ceramic, tissue, steel_on_air, soft_on_stiff])
def test_each_field_meets_the_tolerance_in_its_own_units(kind):
    stated, unit, drive = kind()
    error, count = worst_error(stated, unit * BAND, drive, every=4)
    assert error < 1e-6 and count < 12


def cantilever(slenderness):
    corners = [(0, 0), (1, 1 / slenderness)]
    s = symbols(mesh.create_rectangle(WORLD, corners, (100, 1)), ("Lagrange", 2, (2,)))
    stiffness = inner(sym(grad(s.u)), sym(grad(s.w))) * dx
    root = stw.Dirichlet(s.V, 0.0, facets(s.mesh, lambda x: x[0] == 0))
    lowest = 1.8751**2 / (2 * np.pi * 12**0.5 * slenderness)
    damping = constant(s.mesh, 0.1 * lowest) * s.mass
    return wave(s, stiffness=stiffness, damping=damping, bcs=[root]), lowest


def test_a_slender_body():
    push = stw.PointSource((1, 0), 1, (0, 1))
    beam, lowest = cantilever(50)
    error, count = worst_error(beam, 10 * lowest * BAND, push, every=4)
    assert error < 1e-6 and count < 12
    beam, lowest = cantilever(1000)
    with pytest.warns(stw.WaveWarning, match="rounding may have changed the answer"):
        stw.harmonic(beam, lowest * BAND[:8], push)
    tip = stw.harmonic(beam, lowest * BAND / 100, push, rtol=1e-2).sample([(1, 0)])[:, 0, 1]
    assert gap(tip, 4 * 1000**3) < 0.02


def test_a_kept_solver_follows_a_changed_coefficient():
    s = string()
    tension = constant(s.mesh, 1.0)
    tuned, push = wave(s, stiffness=tension * s.stiffness), stw.PointSource([0.3], 1)
    with stw.DirectSolver() as solver:
        first, again = (stw.harmonic(tuned, BAND[9], push, solver=solver) for _ in range(2))
        assert (first.info.factorisations, again.info.factorisations) == (1, 0)
        tension.value = 4
        changed = stw.harmonic(tuned, BAND, push, solver=solver)
    assert gaps(changed.sample(X), green(K / 2, 0.3, X) / 4) < 1e-6
    assert gaps(first.sample(X), green(K[[9]], 0.3, X)) < 1e-6


def test_a_band_with_more_modes_than_one_basis_holds():
    s = string(200)
    frequencies = np.linspace(1, 80, 400)
    error, count = worst_error(wave(s, damping=s.mass), frequencies, stw.PointSource([0.3], 1), 9)
    assert error < 1e-6 and count < len(frequencies) / 4


@pytest.mark.ranks
def test_frequencies_that_are_far_apart():
    s = string(200)
    frequencies = np.linspace(1.1, 80, 9)
    error, count = worst_error(wave(s), frequencies, stw.PointSource([0.3], 1))
    assert error < 1e-6 and count < 2 * len(frequencies)


@pytest.mark.serial
def test_a_sweep_holds_no_field_for_each_frequency():
    s = square(40)
    room, frequencies = wave(s, damping=s.mass), np.linspace(0.2, 1.2, 1000)
    stw.harmonic(room, frequencies[:8], stw.PointSource((0.3, 0.2), 1))
    tracemalloc.start()
    stw.harmonic(room, frequencies, stw.PointSource((0.3, 0.2), 1))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(frequencies) / 4 * 16 * owned_size(s.V)


@pytest.mark.serial
def test_a_long_sweep_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("stwave_dolfinx.drivers.progress._DELAY", 0.0)
    s = string()
    stw.harmonic(wave(s), BAND, stw.PointSource([0.3], 1))
    assert "%|" in capsys.readouterr().err


@pytest.mark.ranks
def test_the_power_of_a_source_after_its_coefficient_has_changed():
    s = string()
    density = constant(s.mesh, 1.0)
    endless = wave(s, mass=density * s.mass, bcs=[], pml=stw.PML([0.2], [0.8]))
    response = stw.harmonic(endless, BAND, stw.PointSource([0.5], 1))
    density.value = 4
    cells = mesh.locate_entities(s.mesh, 1, lambda x: abs(x[0] - 0.5) < 0.11)
    assert response.power(cells) == pytest.approx(0.25, rel=1e-4)


@pytest.mark.serial
def test_a_factorisation_that_does_not_fit(monkeypatch):
    monkeypatch.setattr("stwave_dolfinx.linalg.direct.method.free_memory", lambda comm: 1e5)
    with pytest.raises(stw.SolverError, match="harmonic needs a factorisation that does not fit"):
        stw.harmonic(wave(square(40)), BAND, stw.PointSource((0.3, 0.2), 1))


def test_hexahedra():
    s = brick((2, 2, 2))
    response = stw.harmonic(wave(s, bcs=[]), BAND[:8], inner(1, s.w) * dx)
    assert gaps(response.sample([(0.3, 0.4, 0.5)]), -1 / K[:8] ** 2) < 1e-6


@pytest.mark.ranks
def test_bloch_waves():
    s = string()
    angle = 0.7 if IS_COMPLEX else np.pi
    phase = np.exp(1j * angle) if IS_COMPLEX else -1
    ring = wave(s, bcs=[stw.Periodic(s.V, [1], phase=phase)])
    found = stw.harmonic(ring, BAND, stw.PointSource([0.3], 1)).sample(X)
    waves = np.sin(K * (1.3 - X)) + phase * np.sin(K * (X - 0.3))
    assert gaps(found, waves / (2 * K * (np.cos(K) - np.cos(angle)))) < 1e-5


@pytest.mark.ranks
def test_drives_in_time_and_bad_arguments_are_refused():
    s = line()
    form, left = inner(1, s.w) * dx, facets(s.mesh, lambda x: x[0] == 0)
    half = wave(s, bcs=[stw.Dirichlet(s.V, 0.0, left)])
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.49)
    drives = {
        "a form of drive depends on the time": ufl.sin(s.t) * form,
        r"drive\[0\] depends on the time": stw.Dirichlet(s.V, s.t, left),
        "from ricker or sampled": stw.PointSource([0.3], stw.ricker(1, 1)),
        "is a signal in time": stw.Source(form, stw.sampled([0, 1], [0, 1], degree=1)),
        "named like the time": stw.Incident(s.V, lambda x, t: np.sin(t - x[0]), cells),
        "PointSource that moves": stw.PointSource(lambda t: 0.5 + 0 * t, 1),
        "dofs that the problem does not hold": stw.Dirichlet(s.V, 1.0),
        "would extrapolate": stw.Source(form, interpolate.CubicSpline([0, 0.5], [0, 1])),
        "one number for each frequency": stw.Source(form, lambda f: [f, f]),
        "Source at 1 is not finite": stw.Source(form, lambda f: np.nan),
        "not finite at the frequency 1": stw.Dirichlet(s.V, lambda x, f: np.nan, left),
        "drive is empty": None,
    }
    for message, drive in drives.items():
        with pytest.raises(ValueError, match=message):
            stw.harmonic(half, 1.0, drive)
    for frequencies in [], [[1.0]], [np.inf], [1j]:
        with pytest.raises((TypeError, ValueError), match="frequencies must be"):
            stw.harmonic(half, frequencies, form)
    with pytest.raises(stw.SolverError, match="out of reach"):
        stw.harmonic(half, 1.0, form, rtol=1e-15)


def test_a_run_in_time_refuses_what_only_a_tone_takes():
    s = line()
    with pytest.raises(TypeError, match="is a drive: pass it to harmonic"):
        wave(s, load=stw.PointSource([0.3], 1.0))
    if not IS_COMPLEX:
        with pytest.raises(TypeError, match="PETSc is built for float64"):
            wave(s, load=stw.PointSource([0.3], np.sin, 1j))
        with pytest.raises(TypeError, match="PETSc is built for float64"):
            wave(s, bcs=[stw.Dirichlet(s.V, 1j)])
