"""Each kind of problem, by each way of solving it or of getting its result."""

from functools import cache

import numpy as np
import problems
import pytest
import ufl
from coupled import bar, field_gaps, gel, piston, problem
from dense_modes import sigmas_of
from derivatives import assert_transposes, central_differences
from dolfinx import fem, mesh
from frame_readers import read_xdmf
from hexahedra import brick
from problems import IS_COMPLEX, constant, gap, line, rich, square, wave
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import largest
from stwave_dolfinx.diagnostics.near_field import NearFieldCheck
from stwave_dolfinx.drivers.frequency.domain import frequency_domain

TIMES = np.linspace(0, 1, 12)


def plain():
    s = square(3)
    s.control = constant(s.mesh, 1.0)
    s.mass = s.control * s.mass
    return s, rich(s)


def moving_dipole():
    s = square(3)
    s.control = constant(s.mesh, 1.0)

    def signal(t):
        return np.sin(3 * t) ** 4

    loads = [
        stw.PointSource(lambda t: np.column_stack([0.1 + 0.8 * t, 0.6 + 0 * t]), signal),
        stw.PointSource((1 / 3, 0.5), signal, moment=(0.1, 0.2)),
    ]
    return s, wave(s, stiffness=s.control * s.stiffness, load=loads)


def voltage():
    s = bar()
    s.control = s.e
    return s, problem(s, load=inner(ufl.cos(3 * s.t), s.q) * dx)


def pressure():
    s = gel(2)
    s.control = s.mu
    return s, problem(s, load=inner((1 + s.x[0]) * ufl.cos(3 * s.t), s.w[1]) * dx)


def fluid_and_solid():
    s = piston(4)
    s.control = s.rho_f
    return s, problem(s, load=inner(ufl.sin(3 * s.t) ** 4, s.w) * dx)


def lossy(s, form):
    """A convolution with every kind of part, whose form has the control."""
    s.control = constant(s.mesh, 0.1)
    return [stw.Convolution(s.control * form, ([0.1, 0.3, 1, 2, 0], [1, 3, 4]))]


def relaxing(s, form):
    s.control = constant(s.mesh, 0.5)
    return [stw.Convolution(s.control * form, ([1, 0], [1, 2]))]


def open_domain():
    s = square(5)
    pulse = stw.PointSource((0.5, 0.55), lambda t: np.sin(3 * t) ** 4)
    box = stw.PML((0.2, 0), (0.8, 0.8), 1.0, reflection=1e-2)
    return s, wave(s, bcs=[], load=pulse, pml=box, convolutions=lossy(s, s.mass))


def relaxing_voltage():
    s = bar()
    terms = relaxing(s, s.stiffness)
    return s, problem(s, load=inner(ufl.cos(3 * s.t), s.q) * dx, convolutions=terms)


def relaxing_pressure():
    s = gel(2)
    load = inner((1 + s.x[0]) * ufl.cos(3 * s.t), s.w[1]) * dx
    return s, problem(s, load=load, convolutions=relaxing(s, s.shear))


def nonlinear_open_domain():
    s = square(5)
    u, v = fem.Function(s.V), fem.Function(s.V)
    terms = stw.Nonlinear(u, v, potential=20 * u**4 * dx, momentum=0.5 * u * v * s.w * dx)
    pulse = stw.PointSource((0.5, 0.55), lambda t: np.sin(3 * t) ** 4)
    box = stw.PML((0.2, 0), (0.8, 0.8), 1.0, reflection=1e-2, sponge=0.1, lowest_frequency=0.2)
    return s, wave(s, bcs=[], load=pulse, pml=box, convolutions=lossy(s, s.mass), nonlinear=terms)


def stiffening_voltage():
    s = bar()
    s.control, stiffness = s.e, s.stiffness + ufl.sin(s.t) * inner(s.u, s.w) * dx
    return s, problem(s, stiffness=stiffness, load=inner(ufl.cos(3 * s.t), s.q) * dx)


def grating():
    """Bloch waves between two sides, a layer on the third, and a platen on the fourth."""
    s = square(5)
    pulse = stw.PointSource((1, 0.55), lambda t: np.sin(3 * t) ** 4)
    left = mesh.locate_entities_boundary(
        s.mesh, 1, lambda x: (x[1] < 0.1) & (abs(x[0] - 0.5) < 0.35)
    )
    bcs = [stw.Periodic(s.V, (1, 0), phase=1j if IS_COMPLEX else -1), stw.Tied(s.V, left)]
    box = stw.PML((0, 0), (1, 0.8), 1.0, reflection=1e-2)
    return s, wave(s, bcs=bcs, load=pulse, pml=box, convolutions=lossy(s, s.mass))


def periodic_pressure():
    s = gel(2)
    s.control, s.bcs = s.mu, [stw.Periodic(s.V, (1, 0)), stw.Dirichlet(s.V.sub(0), 0.0, s.bottom)]
    return s, problem(s, load=inner((1 + s.x[0]) * ufl.cos(3 * s.t), s.w[1]) * dx)


def stiffening_ring():
    s = square(3)
    load = inner(ufl.sin(3 * s.t * s.x[0]), s.w) * dx
    s.control = constant(s.mesh, 2.0)
    stiffness = (s.control + ufl.sin(s.t)) * s.stiffness
    return s, wave(s, stiffness=stiffness, bcs=[stw.Periodic(s.V, (0, 1), phase=-1)], load=load)


def lit_body():
    """An incident wave and an array of records, around a lossy body."""
    s = line(20, 3)
    body, times = fem.Function(fem.functionspace(s.mesh, ("DG", 0))), np.linspace(0, 1, 30)
    body.interpolate(lambda x: x[0] > 0.5)
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.29)
    loads = [
        stw.Incident(s.V, lambda x, t: np.maximum(t + 0.24 - x[0], 0) ** 6, cells),
        stw.PointSource([[0.1], [0.7]], stw.sampled(times, np.outer(times**4, [1, -2]))),
    ]
    terms = relaxing(s, inner(9 * body * s.u, s.w) * dx)
    return s, wave(s, bcs=[], load=loads, convolutions=terms)


def open_brick():
    """Hexahedra with a layer, periodic sides and losses."""
    s = brick((2, 2, 5))
    pulse = stw.PointSource((0.5, 0.55, 0.4), lambda t: np.sin(3 * t) ** 4)
    box = stw.PML((0, 0, 0), (1, 1, 0.8), 1.0, reflection=1e-2)
    bcs = [stw.Periodic(s.V, (1, 0, 0))]
    return s, wave(s, bcs=bcs, load=pulse, pml=box, convolutions=lossy(s, s.mass))


NONLINEAR = [stiffening_ring, stiffening_voltage] + [nonlinear_open_domain] * (not IS_COMPLEX)
KINDS = [
    *NONLINEAR,
    plain,
    moving_dipole,
    voltage,
    pressure,
    fluid_and_solid,
    open_domain,
    relaxing_voltage,
    relaxing_pressure,
    grating,
    periodic_pressure,
    lit_body,
    open_brick,
]

DAMPED = [moving_dipole, pressure, relaxing_voltage, NONLINEAR[-1]]
DEGREES = (5, 7, 4, 6, 3, 5, 5, 4)
CASES = [(kind, 1.0, 5) for kind in KINDS] + [(kind, 0.4, 5) for kind in DAMPED]
CASES += [(kind, 1.0, DEGREES) for kind in (pressure, grating, lit_body)]
CASES += [(stiffening_voltage, 0.4, DEGREES)]


@cache
def reference(kind, rho_inf, degree):
    s, s.problem = kind()
    s.time = stw.TimeSpace.uniform(1.0, 8, degree, rho_inf=rho_inf)
    s.is_nonlinear = kind in NONLINEAR
    s.points = np.outer([0.2, 0.45, 0.8], np.ones(s.mesh.geometry.dim))
    s.solution = stw.solve(s.problem, s.time, solver=stw.DirectSolver())
    s.traces = s.solution.sample(s.points, TIMES)
    return s


def worst_gap(found, expected):
    return field_gaps(*(np.reshape(x, (*np.shape(x)[:2], -1)) for x in (found, expected))).max()


def name_of(case):
    kind, rho_inf, degree = case
    return f"{kind.__name__}-{rho_inf}" + ("-degrees" if degree == DEGREES else "")


@pytest.fixture(params=CASES, ids=name_of)
def case(request):
    return reference(*request.param)


@pytest.mark.parametrize("solver", [stw.IterativeSolver, stw.KroneckerSolver])
@pytest.mark.ranks
def test_solvers(case, solver):
    if solver is stw.KroneckerSolver and (
        case.is_nonlinear or "convolutions" in repr(case.problem) or case.time.rho_inf < 1
    ):
        with pytest.raises(
            ValueError, match=r"KroneckerSolver does not take (convol|a stiffness|a rho_inf)"
        ):
            stw.solve(case.problem, case.time, solver=solver())
        return
    solution = stw.solve(case.problem, case.time, solver=solver())
    assert worst_gap(solution.sample(case.points, TIMES), case.traces) < 1e-7


@pytest.mark.ranks
def test_without_matrices(case):
    solver = stw.IterativeSolver(matrix_free=True)
    if case.mesh.topology.cell_type != mesh.CellType.hexahedron:
        with pytest.raises(ValueError, match="matrix_free=True cannot take a problem with"):
            stw.solve(case.problem, case.time, solver=solver)
        return
    solution = stw.solve(case.problem, case.time, solver=solver)
    assert worst_gap(solution.sample(case.points, TIMES), case.traces) < 1e-7


@pytest.mark.parametrize("quantity", ["value", "velocity", "acceleration"])
@pytest.mark.filterwarnings("ignore:receiver .* lies in the (layer|shell)")
def test_receivers(case, quantity):
    """Against DOLFINx's own evaluation of the Functions, at the midpoints of cells."""
    receivers = stw.Receivers(case.V, midpoints(case), TIMES, quantity=quantity)
    for slab in case.solution:
        receivers.record(slab)
    evaluate = case.solution if quantity == "value" else getattr(case.solution, quantity)
    expected = np.array([at_midpoints(case, evaluate(t)) for t in TIMES])
    assert worst_gap(receivers.traces, expected) < 1e-9


def owned_midpoints(domain):
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    return mesh.compute_midpoints(domain, domain.topology.dim, cells), cells


def midpoints(case):
    return np.vstack(case.mesh.comm.allgather(owned_midpoints(case.mesh)[0]))


def at_midpoints(case, function):
    is_mixed, (points, cells) = case.V.ufl_element().is_mixed, owned_midpoints(case.mesh)
    parts = [part.collapse() for part in function.split()] if is_mixed else [function]
    values = np.hstack([part.eval(points, cells).reshape(len(cells), -1) for part in parts])
    return np.vstack(case.mesh.comm.allgather(values))


def test_results_stay_and_a_kept_solver_follows_a_change(case):
    def results(solution):
        state, last = solution.state, solution[-1]
        fields = state.u, state.v, last.velocity(0.9), last.acceleration(0.9)
        # A fluid in pressure couples to a solid without symmetry, and so has no energy().
        energy = 1.0 if hasattr(case, "rho_f") else solution.energy()
        return energy, np.array([at_midpoints(case, field) for field in fields])

    with stw.DirectSolver() as solver:
        stored = stw.solve(case.problem, case.time, solver=solver)
        again = stw.solve(case.problem, case.time, solver=solver).info
        assert again.factorisations == 0 or case.is_nonlinear
        energy, fields = results(case.solution)
        given = case.control.value.copy()
        try:
            case.control.value[...] = 1.5 * given
            late = results(stored)
            found, new = (stw.solve(case.problem, case.time, solver=s) for s in (solver, None))
            assert case.control.value == 1.5 * given
        finally:
            case.control.value[...] = given
    assert gap(late[0], energy) < 1e-9 and worst_gap(late[1], fields) < 1e-9
    found, new = (solution.sample(case.points, TIMES) for solution in (found, new))
    assert worst_gap(found, new) < 1e-8 and worst_gap(found, case.traces) > 1e-4


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:point .* lies in the shell")
def test_frames(case, folder):
    with stw.Writer(folder / "u.xdmf", case.V, TIMES) as writer:
        for slab in case.solution:
            writer.write(slab)
    case.mesh.comm.barrier()
    frames = [fields for _, fields in read_xdmf(folder / "u.xdmf")]
    first = 0
    for name in sorted(name for name in frames[0] if not name.endswith("_imag")):
        found, dim = np.array([frame[name][1] for frame in frames]), case.mesh.geometry.dim
        if name.endswith("_real"):
            found = found + 1j * np.array([frame[name[:-4] + "imag"][1] for frame in frames])
        expected = case.solution.sample(frames[0][name][0][:, :dim], TIMES)
        count = min(found.shape[2], dim)
        expected = expected.reshape(*found.shape[:2], -1)[:, :, first : (first := first + count)]
        assert worst_gap(found[:, :, :count], expected) < 1e-9
    assert first == case.traces[0, 0].size


@pytest.mark.ranks
def test_checkpoints(case, folder):
    stw.save_state(folder / "state", case.solution[3].state)
    rest = stw.solve(case.problem, case.time, state=stw.load_state(folder / "state", case.V))
    assert worst_gap(rest.sample(case.points, TIMES[6:]), case.traces[6:]) < 1e-7


@pytest.mark.filterwarnings("ignore:point .* lies in the layer")
def test_observers(case):
    spectrum, envelope = stw.Spectrum(case.V, [0.7], window=(0, 1)), stw.Envelope(case.V, TIMES)
    for slab in case.solution:
        spectrum.record(slab)
        envelope.record(slab)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    times = (case.time.vertices[:-1, None] + (nodes + 1) / 16).ravel()
    factors = np.tile(weights / 16, 8) * np.exp(-1.4j * np.pi * times)
    expected = np.tensordot(factors, case.solution.sample(case.points, times), 1)
    assert worst_gap(spectrum.sample(case.points), expected[None]) < 1e-9
    squares = np.mean([abs(case.solution(t).x.array) ** 2 for t in TIMES], axis=0)
    assert envelope.rms.x.array**2 == pytest.approx(squares, rel=1e-9, abs=1e-20)


@pytest.mark.parametrize("kind", [k for k in KINDS if k not in NONLINEAR])
def test_the_power_of_a_tone(kind):
    s = reference(kind, 1.0, 5)
    dim = s.mesh.topology.dim
    point, direction = [0.3] * dim, np.ones(s.V.value_shape) if s.V.value_shape else None
    response = stw.harmonic(s.problem, [0.6], stw.PointSource(point, 1.0, direction))
    left = mesh.locate_entities(s.mesh, dim, lambda x: x[0] < 0.67)
    if kind in (open_domain, grating, open_brick):
        with pytest.raises(ValueError, match="layer of pml acts in the shell"):
            response.power(left)
        return
    work = 0.6j * np.pi * response.sample([point]).sum()
    # All media are passive, so the rest absorbs a part of what the source gives.
    assert -1e-9 * abs(work) <= response.power(left)[0] <= work.real + 1e-9 * abs(work)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tone_equals_the_spectrum_of_a_long_run(kind, monkeypatch):
    """A weak burst, whose band lies below all resonances, drives the kind's terms alone."""
    with monkeypatch.context() as patch:
        patch.setattr(stw, "WaveProblem", dict)
        s, stated = kind()
    if kind in (stiffening_ring, stiffening_voltage):
        with pytest.raises(ValueError, match="harmonic cannot take a stiffness that depends on t"):
            stw.harmonic(stw.WaveProblem(**stated), 0.1, inner(1, s.w) * dx)
        return
    if box := stated.get("pml"):  # the same layer for both
        settings = {"reflection": box.reflection, "sponge": box.sponge, "lowest_frequency": 0.03}
        stated["pml"] = stw.PML(box.lower, box.upper, box.speed, **settings)
        # Its single cell is too few for such long waves, but it spoils both sides alike.
        monkeypatch.setattr(NearFieldCheck, "report", lambda self: None)
    omega, width, delay = 0.7, 12.0, 50.0
    frequencies = omega / (2 * np.pi) * np.linspace(0.9, 1.1, 8)
    points = np.outer([0.45, 0.75], np.ones(s.mesh.geometry.dim))

    def burst(t):
        envelope = np.exp(-(((t - delay) / width) ** 2)) * np.tanh(t / 4) ** 4  # from rest
        return 1e-6 * envelope * np.cos(omega * (t - delay))

    def of_burst(f, later=0.0):
        bands = np.exp(-((width * (2 * np.pi * f + np.array([-omega, omega])) / 2) ** 2)).sum()
        return 1e-6 * np.pi**0.5 * width / 2 * bands * np.exp(-2j * np.pi * f * (delay + later))

    place, push = points.mean(axis=0), np.ones(s.V.value_shape)
    loads, drive = ([stw.PointSource(place, signal, push)] for signal in (burst, of_burst))
    if kind is plain:
        stated["bcs"] = [stw.Dirichlet(s.V, lambda x, t: burst(t - x[0]))]
        drive.append(stw.Dirichlet(s.V, lambda x, f: of_burst(f, x[0])))
    if kind is lit_body:
        cells = stated["load"][0].cells
        loads.append(stw.Incident(s.V, lambda x, t: burst(t - x[0]), cells))
        drive.append(stw.Incident(s.V, lambda x, f: of_burst(f, x[0]), cells))
    driven = stw.WaveProblem(**stated | {"load": loads, "u0": None, "v0": None})
    spectrum = stw.Spectrum(s.V, frequencies)
    for slab in stw.march(driven, stw.TimeSpace.uniform(2 * delay, 16, 12)):
        spectrum.record(slab)
    response = stw.harmonic(driven, frequencies, drive)
    assert worst_gap(response.sample(points), spectrum.sample(points)) < 1e-5


def test_error_control(case):
    fine = stw.solve(case.problem, case.time.refined(2)).sample(case.points, TIMES)
    adaptive = stw.solve(
        case.problem, stw.AdaptiveTime(1.0, 5, rtol=1e-5, rho_inf=case.time.rho_inf)
    )
    assert worst_gap(adaptive.sample(case.points, TIMES), fine) < 1e-3
    coarse = stw.solve(case.problem, stw.TimeSpace.uniform(1.0, 8, 2))
    assert stw.error_estimate(adaptive) < stw.error_estimate(coarse) / 10
    assert stw.error_estimate(adaptive, relative=True) < 2e-5


@pytest.mark.slow
def test_error_map(case):
    """Each kind is carried to the next degree, and none is taken for unstable there."""
    errors = stw.error_map(case.solution).x.array
    assert np.isfinite(errors).all()
    assert case.V.mesh.comm.allreduce(errors.real.sum()) > 0


@pytest.mark.ranks
def test_surveys(case):
    """The traces against a solve, their change against differences, and its transpose."""
    push = np.ones(case.V.value_shape)
    wavelet = stw.sampled(TIMES, 0.1 * TIMES**4)
    shots = [None, stw.PointSource(case.points[1], wavelet, push)]
    receivers = tuple(
        stw.Receivers(case.V, case.points, TIMES, quantity=quantity)
        for quantity in ("value", "acceleration")
    )
    survey = stw.Survey(case.problem, case.time, shots, receivers)
    assert worst_gap(survey.forward(keep=True)[0][0], case.traces) < 1e-9
    changes = np.array(survey.jvp([case.control], [1.0]))
    assert_transposes(survey, [case.control, wavelet], [1.0, np.cos(TIMES)])
    differences = np.array(central_differences(survey, case.control, 1.0, 1e-4))
    for found, expected in zip(np.vstack(changes), np.vstack(differences), strict=True):
        assert gap(found, expected) < 1e-4


def wave_with_a_trap(s, **changes):
    """The wave equation with a heavy core. Open space alone has no modes."""
    core = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    core.interpolate(lambda x: 15 * (abs(x[len(s.x) - 1] - 0.5) < 0.1) * (abs(x[0] - 0.4) < 0.2))
    return problems.wave(s, mass=s.mass + inner(core * s.u, s.w) * dx, **changes)


OPEN = [kind for kind in KINDS if kind in (open_domain, nonlinear_open_domain, grating, open_brick)]


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in OPEN)) for kind in KINDS]
)
@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:A mode at .* is left out")
def test_modes(kind, monkeypatch):
    """Each shape solves T(σ) u = 0, and a search at its own frequency finds it again."""
    if kind in OPEN:
        monkeypatch.setitem(globals(), "wave", wave_with_a_trap)
    stated = kind()[1] if kind in OPEN else reference(kind, 1.0, 5).problem
    if kind in (stiffening_ring, stiffening_voltage):
        with pytest.raises(ValueError, match="modes cannot take a stiffness that depends on t"):
            stw.modes(stated, 3)
        return
    found = stw.modes(stated, 3, near=1.5)
    sigmas = sigmas_of(found)
    with frequency_domain("modes", stated, 1.5, None, None) as T:
        for sigma, (real, imag) in zip(sigmas, found, strict=True):
            u = T.pencil.free * (real.x.array + 1j * imag.x.array)[: T.layout.size]
            inertia = T.pencil.free * (T.operators.mass @ u) * sigma**2
            assert largest(T.comm, T.apply(sigma, u)) < 1e-7 * largest(T.comm, inertia)
    again = stw.modes(stated, 1, near=found.frequencies[2])
    assert sigmas_of(again) == pytest.approx(sigmas[2], rel=2e-2 if kind in OPEN else 1e-8)
