"""Convolution terms, against SciPy's linear systems and against exact reflections."""

import numpy as np
import pytest
import ufl
from coupled import bar, field_gaps, gel, problem
from dolfinx import fem, mesh
from problems import (
    WORLD,
    bump,
    constant,
    distance,
    gap,
    line,
    oscillator,
    probe,
    rate,
    symbols,
    trace,
    wave,
)
from scipy import signal
from ufl import ds, dx, inner

import stwave_dolfinx as stw

TRANSFERS = {
    "relaxation": ([4, 0], [1, 3]),
    "Debye": ([2, 0, 0], [1, 5]),
    "Drude": ([9, 0], [1, 0]),
    "integral": ([2], [1, 0]),
    "Lorentz": ([6, 0, 0], [1, 0.5, 16]),
    "triple pole": ([1, 2, 30, 4, 5, 6], np.poly([-2, -2, -2])),
    "polynomial": ([0.5, 0.3, 2], [1]),
}


def relaxing(transfer, **changes):
    s = oscillator(3.0)
    terms = [stw.Convolution(s.mass, transfer)]
    return s, wave(s, stiffness=9 * s.mass, convolutions=terms, bcs=[], **changes)


def free_response(transfer, times):
    """With u0 = 1 and v0 = 2, by the Laplace transform."""
    N, D = transfer
    h2, h1, _ = np.pad(np.polydiv(N, D)[0], (3, 0))[-3:]
    start = np.polymul([1 + h2, 2 * (1 + h2) + h1], D)
    return signal.impulse((start, np.polyadd(np.polymul([1, 0, 9], D), N)), T=times)[1]


@pytest.mark.parametrize("name", TRANSFERS)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.accuracy
def test_orders(name, degree):
    damped, times = relaxing(TRANSFERS[name], u0=1.0, v0=2.0)[1], np.linspace(0, 1, 257)
    exact = free_response(TRANSFERS[name], times)
    errors = np.array(
        [
            abs(trace(stw.solve(damped, stw.TimeSpace.uniform(1.0, n, degree)), times) - exact)
            for n in (16, 32, 64)
        ]
    )
    assert rate(errors.max(axis=1)) > degree + 0.7
    assert rate(errors[:, ::16].max(axis=1)) > 2 * degree - 0.3


@pytest.mark.parametrize("name", TRANSFERS)
@pytest.mark.parametrize("degree", [8, 13, 24])
def test_high_degrees(name, degree):
    times = np.linspace(0, 1, 9)
    solution = stw.solve(relaxing(TRANSFERS[name], u0=1.0, v0=2.0)[1], stw.TimeSpace(times, degree))
    assert gap(trace(solution, times), free_response(TRANSFERS[name], times)) < 1e-10


@pytest.mark.parametrize("degree", [3, 10])
@pytest.mark.parametrize(
    ("transfer", "limit"),
    [
        (([0, 0], [-1e13], 1e13), ([1, 0, 0], [1])),
        (([0, 0], [-1e11, -1e12], 1e23), ([1, 0, 0], [1])),
        (([0, 0], [-1e12, -2], 1e12), ([1, 0, 0], [1, 2])),
        (([], [-1e-13], 1), ([1], [1, 0])),
        (([0], [-1e-13, -1e13], 1e13), ([1], [1])),
    ],
)
def test_very_fast_and_very_slow_poles(transfer, limit, degree):
    time = stw.TimeSpace.uniform(2.0, 8, degree)

    def result(H):
        s = oscillator(3.0)
        push = stw.Source(inner(1, s.w) * dx, np.sin)
        terms = [stw.Convolution(s.mass, H)]
        return probe(
            stw.solve(wave(s, stiffness=9 * s.mass, convolutions=terms, bcs=[], load=push), time)
        )

    assert gap(result(transfer), result(limit)) < 1e-9


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_any_unit_of_time(unit):
    def result(unit):
        s = line()
        terms = [stw.Convolution(s.stiffness, stw.power_law(0, (0.1 / unit, 100 / unit)))]
        mass, stiffness = constant(s.mesh, 10 * unit**2) * s.mass, 10 * s.stiffness
        damped = wave(s, mass=mass, stiffness=stiffness, convolutions=terms, u0=bump)
        return probe(stw.solve(damped, stw.TimeSpace.uniform(2 * unit, 8, 4)))

    assert gap(result(unit), result(1.0)) < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.accuracy
def test_the_order_with_time_dependent_boundary_values(degree):
    s = line(4)
    signal_, shape = ufl.sin(3 * s.t), 1 + s.x[0] ** 2
    relaxed = (6 * ufl.cos(3 * s.t) + 9 * ufl.sin(3 * s.t) - 6 * ufl.exp(-2 * s.t)) / 13
    load = inner(-9 * signal_ * shape - 2 * signal_ - 2 * relaxed, s.w) * dx
    terms = [stw.Convolution(s.stiffness, ([1, 0], [1, 2]))]
    bcs = [stw.Dirichlet(s.V, signal_ * shape)]
    driven = wave(s, load=load, convolutions=terms, bcs=bcs, v0=3 * shape)
    spaces = (stw.TimeSpace.uniform(1.0, n, degree) for n in (16, 32, 64))
    assert (
        rate([stw.solve(driven, time).errors(signal_ * shape).l2 for time in spaces]) > degree + 0.8
    )


def echo(s, reflection, **terms):
    """The error of a pulse that starts at x = 1 and returns from x = 2, against theory."""
    pulse, times = stw.ricker(2.0, 0.8), np.arange(8192) / 128
    left = mesh.meshtags(s.mesh, 0, np.sort(at(s, 0)), 1)
    damping = inner(s.u, s.w) * ufl.ds(1, subdomain_data=left)
    open_end = wave(s, damping=damping, load=stw.PointSource(1.0, pulse), bcs=[], **terms)
    found = stw.solve(open_end, stw.TimeSpace.uniform(5.0, 50, 6)).sample([1.0], times[:641])[:, 0]
    sigma = 0.3 + 2j * np.pi * np.fft.rfftfreq(len(times), times[1])
    spectrum = np.fft.rfft(pulse(times) * np.exp(-0.3 * times)) / (2 * sigma)
    exact = np.fft.irfft(spectrum * (1 + reflection(sigma) * np.exp(-2 * sigma))) * np.exp(
        0.3 * times
    )
    assert abs(exact[280:641]).max() > 0.1 * abs(exact[:641]).max()
    return gap(found, exact[:641])


def at(s, x):
    return mesh.locate_entities_boundary(s.mesh, 0, lambda y: np.isclose(y[0], x))


def test_a_wall_that_depends_on_frequency():
    s = symbols(mesh.create_interval(WORLD, 20, [0, 2]), ("Lagrange", 6))
    wall = inner(s.u, s.w) * ds(1, subdomain_data=mesh.meshtags(s.mesh, 0, at(s, 2), 1))
    impedance = [0.05, 0.4, 9]  # times σ, of a mass, a dashpot and a spring

    def reflection(sigma):
        admittance = sigma / np.polyval(impedance, sigma)
        return (1 - admittance) / (1 + admittance)

    assert echo(s, reflection, convolutions=[stw.Convolution(wall, ([1, 0, 0], impedance))]) < 1e-5


def test_a_lorentz_medium():
    s = symbols(mesh.create_interval(WORLD, 100, [0, 5]), ("Lagrange", 6))
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 1.999)
    medium = inner(s.u, s.w) * dx(1, subdomain_data=mesh.meshtags(s.mesh, 1, cells, 1))
    resonance = [1, 3, 150]

    def reflection(sigma):
        index = np.sqrt(1 + 200 / np.polyval(resonance, sigma))
        return (1 - index) / (1 + index)

    assert (
        echo(s, reflection, convolutions=[stw.Convolution(medium, ([200, 0, 0], resonance))]) < 1e-5
    )


def test_the_energy_has_the_polynomial_part():
    solution = stw.solve(
        relaxing(([2, 6, 9, 1], [1, 3]), u0=1.0, v0=2.0)[1], stw.TimeSpace([0, 0.1], 2)
    )
    assert solution.energy()[0] == pytest.approx((3 * 4 + (9 + 9)) / 2)


def test_a_relaxing_permittivity_without_mass():
    s = bar(e=0.0)
    term = stw.Convolution(-inner(s.p.dx(0), s.q.dx(0)) * dx, ([3], [1, 1]))
    charged = problem(s, load=-inner(1, s.q) * ds, convolutions=[term])
    times = np.linspace(0, 1, 21)
    found = stw.solve(charged, stw.TimeSpace.uniform(1.0, 10, 5)).sample([1.0], times)[:, 0, 1]
    assert gap(found, (1 + 3 * np.exp(-4 * times)) / 4) < 1e-6


def test_a_viscoelastic_gel_has_the_order_of_its_pressure():
    s = gel(2)
    load = inner((1 + s.x[0]) * ufl.cos(s.t), s.w[1]) * dx
    soft = problem(s, load=load, convolutions=[stw.Convolution(s.shear, ([1, 0], [1, 2]))])
    *results, fine = (
        probe(stw.solve(soft, stw.TimeSpace.uniform(0.5, n, 3))) for n in (8, 16, 32, 128)
    )
    assert rate([field_gaps(result, fine).max() for result in results]) > 3.5


def test_which_history_fits():
    s, time = line(), stw.TimeSpace.uniform(1.0, 4, 4)
    size = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    size.interpolate(lambda x: x[0] > 0.5)
    first = (size * s.stiffness.integrals()[0].integrand() * dx, ([1, 0], [1, 2]))
    second = (s.mass, ([1], [1, 3, 2]))

    def made(*terms):
        return wave(s, u0=bump, convolutions=[stw.Convolution(*term) for term in terms])

    whole = stw.solve(made(first, second), time)
    state = whole[1].state
    assert (
        distance(stw.solve(made(second, first), time, state=state).state.u, whole.state.u) < 1e-12
    )
    size.x.array[:] = 1
    stw.solve(made((first[0], ([], [-2], 7)), (s.mass, ([1, 0, 0], [2, 6, 4]))), time, state=state)
    boundary = inner(s.u, s.w) * ds
    for terms in (
        [],
        [first],
        [first, (s.mass, ([1], [1, 3, 2.1]))],
        [first, (boundary, second[1])],
    ):
        with pytest.raises(ValueError, match=r"State\(state.t, state.u, state.v\)"):
            stw.solve(made(*terms), time, state=state)

    bare = stw.solve(made(first), time, state=stw.State(state.t, state.u, state.v))
    anew = wave(s, u0=state.u, v0=state.v, convolutions=[stw.Convolution(*first)])
    assert gap(probe(bare), probe(stw.solve(anew, stw.TimeSpace(time.vertices[2:], 4)))) < 1e-12


def test_bad_input():
    s, time = line(), stw.TimeSpace([0, 1], 2)
    with pytest.raises(TypeError, match=r"convolutions\[0\] must be a Convolution"):
        wave(s, convolutions=[s.mass])
    with pytest.raises(ValueError, match=r"convolutions\[0\] depends on the time"):
        wave(s, convolutions=stw.Convolution(s.t * s.mass, ([1], [1, 1])))
    with pytest.raises(ValueError, match="another space"):
        wave(s, convolutions=[stw.Convolution(line().mass, ([1], [1, 1]))])
    with pytest.raises(ValueError, match="kronecker_matrix does not take convolutions"):
        stw.kronecker_matrix(relaxing(([1], [1, 1]))[1], time)


@pytest.mark.parametrize(
    "transfer",
    [([50, 0, 0], [0.01, 1]), ([5, 0, 0], [0.4, 90.0]), ([0.1, 3, 1, 0], [0.1, 1])],
    ids=["Debye", "spring and dashpot in a row", "with a mass"],
)
def test_the_energy_of_a_passive_term_lies_between_zero_and_its_start(transfer):
    energy = stw.solve(relaxing(transfer, v0=2.0)[1], stw.TimeSpace.uniform(2.0, 40, 5)).energy()
    assert (energy >= 0).all() and (energy <= energy[0] * (1 + 1e-12)).all()
