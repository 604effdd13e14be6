"""Spectra, envelopes, integrals and reactions, against exact ones and across checkpoints."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from coupled import bar, problem
from dolfinx import fem, mesh
from problems import (
    IS_COMPLEX,
    WORLD,
    constant,
    distance,
    gap,
    integral,
    line,
    symbols,
    unit_mesh,
    wave,
)
from submeshes import blocked_only, problem_of, seabed, shot
from ufl import dx, grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME, TIMES = stw.TimeSpace.uniform(2.0, 10, 6), np.linspace(0, 2, 41)


def standing(comm=WORLD):
    """sin πx cos πt."""
    s = line(16, 4, comm)
    s.left = stw.Dirichlet(s.V, 0, mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 0.5))
    s.problem = wave(s, bcs=[stw.Dirichlet(s.V), s.left], u0=lambda x: np.sin(np.pi * x[0]))
    return s


def recorded(slabs, *observers):
    for slab in slabs:
        for observer in observers:
            observer.record(slab)
    return observers


@pytest.mark.parametrize("window", [(0, 2), (0.33, 1.27)])
@pytest.mark.parametrize(
    ("quantity", "order"), [("value", 0), ("velocity", 1), ("acceleration", 2)]
)
def test_a_spectrum_at_any_frequency(quantity, order, window):
    s, frequencies = standing(), np.array([0, 0.3, -0.7, 123.4])
    slabs = list(stw.solve(s.problem, TIME))
    (spectrum,) = recorded(
        slabs[::-1] + slabs[2:5], stw.Spectrum(s.V, frequencies, quantity=quantity, window=window)
    )
    start, end = window
    rates = 1j * np.pi * (np.array([[1], [-1]]) - 2 * frequencies)
    parts = (
        (np.exp(rates * end) - np.exp(rates * start))
        / rates
        * np.array([[1j * np.pi], [-1j * np.pi]]) ** order
    )
    assert gap(spectrum.sample([0.5])[:, 0], parts.mean(axis=0)) < 1e-6
    real, imag = spectrum[1]
    assert integral(real * dx) + 1j * integral(imag * dx) == pytest.approx(
        parts[:, 1].sum() / np.pi
    )


def test_holes_and_other_runs_are_never_passed_off():
    s = standing()
    solution = stw.solve(s.problem, TIME)
    slabs, resumed = list(solution), stw.solve(s.problem, TIME, state=solution[3].state)
    for part, message in (
        ([], "recorded no"),
        (slabs[:3] + slabs[4:], "from 0.6"),
        (resumed, "from 0 to"),
    ):
        spectrum, envelope = recorded(part, stw.Spectrum(s.V, [1]), stw.Envelope(s.V, TIMES))
        for read in lambda: spectrum[0], lambda: envelope.rms:  # noqa: B023
            with pytest.raises(ValueError, match=message):
                read()
    early, window = recorded(
        slabs[:5], stw.Spectrum(s.V, [0.5], window=(0, 1)), stw.Spectrum(s.V, [1], window=(0, 1.5))
    )
    assert early.sample([0.5]) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"from 1 to 1\.5"):
        window.sample([0.5])
    recorded(stw.march(s.problem, TIME), early)
    with pytest.raises(ValueError, match="another run"):
        recorded(stw.march(wave(s, v0=1.0), TIME), early)
    (whole,) = recorded(slabs, stw.Spectrum(s.V, [1]))
    whole.record(next(stw.march(wave(s, v0=1.0), TIME)))
    with pytest.raises(ValueError, match="another run"):
        whole.sample([0.5])


@pytest.mark.parametrize("kind", ["Spectrum", "Envelope"])
@pytest.mark.parametrize("start", ["values", "static", "halfway"])
@pytest.mark.parametrize("shot", [(0.75, 1.0), (0.25, -1.0), (0.25, 1.0)])
def test_a_second_shot_is_told_from_the_first(kind, start, shot):
    """Also its mirror image and its negative, which have the same norm, and from any start."""
    s = line(16, 4)

    def make():
        if kind == "Spectrum":
            return stw.Spectrum(s.V, [0.5], window=(0, 2))
        return stw.Envelope(s.V, TIMES)

    def shoot(point, sign):
        load = stw.PointSource([point], lambda t: np.maximum(t - 1, 0) ** 4, sign)
        return wave(s, load=load, bcs=[stw.Dirichlet(s.V)])

    first = stw.solve(shoot(0.25, 1.0), TIME)
    (observer,) = recorded(first, make())
    state = {"static": stw.static(shoot(*shot)), "halfway": first[3].state}.get(start)
    second = stw.march(shoot(*shot), TIME, state=state)
    if shot != (0.25, 1.0):
        with pytest.raises(ValueError, match="another run"):
            recorded(second, observer)
        return
    twice, once = recorded(second, observer) + recorded(first, make())
    found, expected = (x[0][0] if kind == "Spectrum" else x.rms for x in (twice, once))
    assert np.array_equal(found.x.array, expected.x.array)


def test_a_large_field_hides_no_change_in_a_small_one():
    s = line(8, 2)
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element([s.V.ufl_element()] * 2))
    u, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    spectrum, forms = stw.Spectrum(W, [0.5]), (inner(u, w) * dx, inner(grad(u), grad(w)) * dx)
    recorded(stw.march(stw.WaveProblem(*forms, v0=(1e3, 1e-9)), TIME), spectrum)
    with pytest.raises(ValueError, match="another run"):
        recorded(stw.march(stw.WaveProblem(*forms, v0=(1e3, 2e-9)), TIME), spectrum)


@pytest.mark.parametrize("kind", ["Receivers", "Integrals", "Reactions"])
def test_traces_never_mix_two_runs(kind):
    s = standing()
    arguments = {
        "Receivers": (s.V, [0.5]),
        "Integrals": (s.V, lambda u, v: u * dx),
        "Reactions": (s.left,),
    }
    observer = getattr(stw, kind)(*arguments[kind], TIMES)
    early = observer.traces
    solution = stw.solve(s.problem, TIME)
    first = recorded(solution, observer)[0].traces
    kept = first.copy()
    assert early is first

    # Another run, twice as high, that stops early.
    twice = wave(s, bcs=[stw.Dirichlet(s.V), s.left], u0=lambda x: 2 * np.sin(np.pi * x[0]))
    second = recorded(list(stw.solve(twice, TIME))[:5], observer)[0].traces
    assert np.array_equal(first, kept)
    assert gap(second[:21], 2 * kept[:21]) < 1e-9 and np.isnan(second[21:]).all()

    # The two halves of one run, in either order.
    halves = (
        stw.solve(s.problem, stw.TimeSpace.uniform(1.0, 5, 6)),
        stw.solve(s.problem, TIME, state=solution[4].state),
    )
    for order in halves, halves[::-1]:
        assert gap(recorded([*order[0], *order[1]], observer)[0].traces, kept) < 1e-6


def test_envelopes():
    s = standing()
    slabs, x = list(stw.solve(s.problem, TIME)), s.V.tabulate_dof_coordinates()[:, 0]
    plain, slope = recorded(
        slabs + slabs[:2],
        stw.Envelope(s.V, TIMES),
        stw.Envelope(s.V, TIMES, quantity="velocity", expression=grad),
    )
    values = np.outer(np.cos(np.pi * TIMES), np.sin(np.pi * x))
    values = abs(values) if IS_COMPLEX else values
    for name, exact in {
        "max": values.max(0),
        "min": values.min(0),
        "mean": values.mean(0),
        "rms": (values**2).mean(0) ** 0.5,
    }.items():
        assert getattr(plain, name).x.array == pytest.approx(exact, abs=1e-6)
    assert integral(slope.max[0] * dx) == pytest.approx(2 * np.pi, rel=1e-4)


def test_the_envelope_of_an_edge_element():
    s = symbols(unit_mesh("triangle", 3), ("N1curl", 2))
    (envelope,) = recorded(
        stw.march(wave(s, stiffness=None, bcs=[], v0=s.x), TIME), stw.Envelope(s.V, TIMES)
    )
    assert integral(inner(envelope.max - 2 * s.x, envelope.max - 2 * s.x) * dx) < 1e-24


def test_integrals_of_each_kind(monkeypatch):
    s = standing()
    weight, calls, assemble = constant(s.mesh, 1.0), [], fem.assemble_scalar
    cos, sin = np.cos(np.pi * TIMES), np.sin(np.pi * TIMES)
    linear = stw.Integrals(
        s.V, lambda u, v: [weight * u * dx, (2 * v + u.dx(0)) * s.x[0] * dx], TIMES
    )
    others = stw.Integrals(
        s.V,
        lambda u, v: [(inner(v, v) + inner(grad(u), grad(u))) * dx, s.t * u * dx, (u + 1) * dx],
        TIMES,
    )
    solution = stw.solve(s.problem, TIME)
    monkeypatch.setattr(fem, "assemble_scalar", lambda form: calls.append(1) or assemble(form))
    for weight.value in 1, 3:
        recorded(solution, linear)
        assert (
            gap(linear.traces.T, [weight.value * 2 / np.pi * cos, -2 * sin - 2 / np.pi * cos])
            < 1e-6
        )
    assert not calls
    recorded(solution, others)
    assert (
        gap(others.traces.T, [np.pi**2 / 2 + 0 * cos, 2 / np.pi * TIMES * cos, 1 + 2 / np.pi * cos])
        < 1e-6
    )


@blocked_only
def test_observers_of_blocked_forms():
    s = seabed()
    base = stw.Dirichlet(s.V, 0, mesh.locate_entities_boundary(s.V.mesh, 1, lambda x: x[1] < 1e-9))
    solution = stw.solve(problem_of(s, bcs=[base], load=shot(s, lambda t: np.sin(t) ** 4)), TIME)
    push, momentum, support, spectrum = recorded(
        solution,
        stw.Integrals(s.W, lambda u, v: u[1]("-") * s.dS, TIMES),
        stw.Integrals(s.V, lambda u, v: 2 * v[1] * s.solid, TIMES),
        stw.Reactions(base, TIMES),
        stw.Spectrum(s.Q, [0.0], window=(0, 2)),
    )
    impulse = stw.sampled(TIMES, support.traces[:, 1] - push.traces).antiderivative()(TIMES)
    assert gap(impulse, momentum.traces) < 2e-3
    mean = stw.sampled(TIMES, solution.sample([(0.2, 0.6)], TIMES, space=s.Q)).integrate(0, 2)
    assert spectrum.sample([(0.2, 0.6)])[0] == pytest.approx(mean, rel=1e-4)


def test_the_reaction_counts_every_term():
    """The rod moves as a whole, u = t³, against forces that keep it straight."""
    s = line(3, 2)
    u, v, everywhere = fem.Function(s.V), fem.Function(s.V), np.unique(s.V.dofmap.list)
    held = stw.Dirichlet(s.V, s.t**3, dofs=everywhere)
    terms = (
        {}
        if IS_COMPLEX
        else {"nonlinear": stw.Nonlinear(u, v, force=u * v * s.w * dx, momentum=s.t * v * s.w * dx)}
    )
    rod = wave(
        s,
        damping=2 * s.mass,
        stiffness=s.stiffness + 3 * s.mass,
        convolutions=[stw.Convolution(s.mass, ([1], [1, 0]))],
        load=[
            inner(ufl.cos(s.t * s.x[0]) * s.t, s.w) * dx(degree=8),
            stw.PointSource([0.4], np.exp),
        ],
        bcs=[held],
        **terms,
    )
    (reaction,) = recorded(stw.march(rod, TIME), stw.Reactions(held, t := TIMES))
    exact = (
        6 * t
        + 6 * t**2
        + 3 * t**3
        + t**4 / 4
        - np.sin(t)
        - np.exp(t)
        + (3 * t**5 + 9 * t**2) * bool(terms)
    )
    assert gap(reaction.traces, exact) < 1e-9


def test_the_reaction_of_a_string():
    s = standing()
    (reaction,) = recorded(stw.march(s.problem, TIME), stw.Reactions(s.left, TIMES))
    assert gap(reaction.traces, -np.pi * np.cos(np.pi * TIMES)) < 1e-6
    with pytest.raises(ValueError, match="not among the bcs"):
        recorded(stw.march(wave(s, v0=1.0), TIME), reaction)


def test_all_observers_resume_on_other_ranks(folder):
    def observers(s, frequency=0.5):
        return (
            stw.Receivers(s.V, [0.3], TIMES),
            stw.Spectrum(s.V, [frequency, 2.0], window=(0, 2)),
            stw.Envelope(s.V, TIMES, expression=grad),
            stw.Integrals(s.V, lambda u, v: v * dx, TIMES),
            stw.Reactions(s.left, TIMES),
        )

    s, alone, path = standing(), standing(MPI.COMM_SELF), folder / "state"
    slabs = list(stw.solve(s.problem, TIME))[:4]
    stw.save_state(path, slabs[-1].state, recorded(slabs, *observers(s)))
    for wrong, message in (
        (observers(alone)[:2], "holds the observers"),
        (observers(alone, 0.6), "frequencies"),
    ):
        with pytest.raises(ValueError, match=message):
            stw.load_state(path, alone.V, wrong)
        assert np.isnan(wrong[0].traces).all()
    assert stw.load_state(path, alone.V).t == slabs[-1].end
    state = stw.load_state(path, alone.V, resumed := observers(alone))
    recorded(stw.march(alone.problem, TIME, state=state), *resumed)
    whole = recorded(stw.march(alone.problem, TIME), *observers(alone))
    for index in 0, 3, 4:
        assert gap(resumed[index].traces, whole[index].traces) < 1e-9
    assert gap(resumed[1].sample([0.2, 0.7]), whole[1].sample([0.2, 0.7])) < 1e-11
    assert (
        max(
            distance(*(getattr(o[2], name) for o in (resumed, whole)))
            for name in ("max", "min", "mean", "rms")
        )
        < 1e-10
    )


def test_nafems_deep_beam_under_a_step_load():
    """Its test 5T. The two components are the deflection and the rotation."""
    s = symbols(mesh.create_interval(WORLD, 10, [0, 10]), ("Lagrange", 3, (2,)))
    modulus, rho, area, inertia = 2e11, 8000, 4, 4 / 3
    shear = 10 * 1.3 / (12 + 11 * 0.3) * modulus / 2.6 * area
    mass = rho * (area * inner(s.u[0], s.w[0]) + inertia * inner(s.u[1], s.w[1])) * dx
    stiffness = modulus * inertia * inner(s.u[1].dx(0), s.w[1].dx(0)) * dx
    stiffness += shear * inner(s.u[0].dx(0) - s.u[1], s.w[0].dx(0) - s.w[1]) * dx
    supports = [
        stw.Dirichlet(
            s.V.sub(0),
            0,
            mesh.locate_entities_boundary(s.mesh, 0, lambda x, a=a: abs(x[0] - a) < 1),
        )
        for a in (0, 10)
    ]
    beam = stw.WaveProblem(
        mass,
        stiffness,
        damping=5.36 * mass + 7.46e-5 * stiffness,
        load=inner(1e6, s.w[0]) * dx,
        bcs=supports,
    )
    times = np.linspace(0, 0.03, 1501)
    middle, stress = recorded(
        stw.march(beam, stw.TimeSpace.uniform(0.03, 30, 4)),
        stw.Receivers(s.V, [5.0], times),
        stw.Envelope(s.V, times, expression=lambda u: abs(modulus * u[1].dx(0))),
    )
    deflection = middle.traces[:, 0, 0].real
    assert (deflection.max(), times[deflection.argmax()]) == pytest.approx(
        (1.043e-3, 0.0117), rel=2e-3
    )
    assert WORLD.allreduce(stress.max.x.array.real.max(initial=0), MPI.MAX) == pytest.approx(
        18.76e6, rel=0.02
    )
    settled = recorded(
        stw.march(beam, stw.TimeSpace.uniform(3, 100, 3, rho_inf=0)),
        *(stw.Reactions(bc, [3]) for bc in supports),
    )
    assert [reaction.traces[0] for reaction in settled] == pytest.approx([-5e6] * 2, rel=1e-6)


def test_the_charge_of_an_electrode():
    """A clamped bar between two electrodes is a capacitor, in SI units."""
    s = bar(rho=7500.0, c=117e9, e=23.3, eps=1.3e-8, length=2e-3)
    second, clamp = 1e-6, stw.Dirichlet(s.V.sub(0))
    electrode = stw.Dirichlet(s.V.sub(1), lambda x, t: 100 * np.sin(t / second), s.tip)
    driven = problem(s, bcs=[*s.bcs, clamp, electrode])
    slabs = stw.march(driven, stw.TimeSpace.uniform(2 * second, 10, 6))
    (charge,) = recorded(slabs, stw.Reactions(electrode, TIMES * second))
    assert gap(charge.traces, -1.3e-8 * 100 / 2e-3 * np.sin(TIMES)) < 1e-8


def test_a_rank_without_cells(folder):
    """One cell, so all other ranks have none."""
    s = line(1, 8)
    held = stw.Dirichlet(s.V, 0, mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 0.5))
    string = wave(s, bcs=[held, stw.Periodic(s.V, 1)], load=inner(8, s.w) * dx)
    solution = stw.solve(string, TIME, state=stw.static(string))
    observers = stw.Spectrum(s.V, [0]), stw.Envelope(s.V, TIMES), stw.Reactions(held, TIMES)
    spectrum, envelope, reaction = recorded(solution, *observers)
    (mean,) = recorded(solution, stw.Integrals(s.V, lambda u, v: u * dx, TIMES))
    stw.save_state(folder / "state", solution.state, observers)
    stw.load_state(folder / "state", s.V, observers)
    assert spectrum.sample([0.5]) == pytest.approx(2)
    assert integral(envelope.rms * dx) == pytest.approx(2 / 3)
    assert gap(reaction.traces, -8) < 1e-9 and gap(mean.traces, 2 / 3) < 1e-9
    assert stw.error_estimate(solution, space=True) < 1e-10
