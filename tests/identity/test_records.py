"""Observers and series keep to one run, and to what they measure."""

import gc
import weakref
import xml.etree.ElementTree as ET

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import bump, constant, gap, line, wave
from submeshes import blocked_only
from ufl import ds, dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME, HALF = stw.TimeSpace.uniform(2.0, 8, 4), stw.TimeSpace.uniform(1.0, 4, 4)
TIMES = np.linspace(0, 2, 21)


@pytest.fixture
def s():
    s = line()
    s.ends = [
        stw.Dirichlet(s.V, 0.0, mesh.locate_entities_boundary(s.mesh, 0, lambda x, k=k: x[0] == k))
        for k in (0, 1)
    ]

    def shot(x=0.3, k=1.0):
        stiffness = constant(s.mesh, k) * s.stiffness
        return wave(s, stiffness=stiffness, load=stw.PointSource([x], np.sin), bcs=s.ends)

    s.shot = shot
    return s


def recorded(slabs, *observers):
    for slab in slabs:
        for observer in observers:
            observer.record(slab)
    return slab.state


OBSERVERS = {
    "Receivers": lambda s: stw.Receivers(s.V, [0.5], TIMES),
    "Integrals": lambda s: stw.Integrals(s.V, lambda u, v: u * dx, TIMES),
    "Reactions": lambda s: stw.Reactions(s.ends[0], TIMES),
    "Spectrum": lambda s: stw.Spectrum(s.V, [0.5], window=(0, 2)),
    "Envelope": lambda s: stw.Envelope(s.V, TIMES),
}


def result(observer):
    if isinstance(observer, stw.Spectrum):
        return observer.sample([0.5])
    if isinstance(observer, stw.Envelope):
        return observer.rms.function_space.mesh.comm.allreduce(
            observer.rms.x.array.real.max(initial=0), max
        )
    return observer.traces


@pytest.mark.parametrize("kind", OBSERVERS)
def test_an_observer_takes_no_second_half_of_another_run(s, kind):
    observer, whole = OBSERVERS[kind](s), OBSERVERS[kind](s)
    recorded(stw.march(s.shot(), HALF), observer)
    for other, name in (s.shot(x=0.6), "load"), (s.shot(k=2.0), "stiffness"):
        with pytest.raises(ValueError, match=f"another run up to t = 1: .* their {name}"):
            recorded(stw.march(other, TIME, state=stw.solve(other, HALF).state), observer)

    # Its own run may go on with other coefficients, also from a state that was solved for again.
    recorded(stw.march(s.shot(k=2.0), TIME, state=stw.solve(s.shot(), HALF).state), observer)
    state = recorded(stw.march(s.shot(), HALF), whole)
    recorded(stw.march(s.shot(k=2.0), TIME, state=stw.State(state.t, state.u, state.v)), whole)
    assert gap(result(observer), result(whole)) < 1e-10


def test_traces_keep_no_later_half_of_another_run(s):
    receivers = OBSERVERS["Receivers"](s)
    recorded(stw.march(s.shot(), TIME, state=stw.solve(s.shot(), HALF).state), receivers)
    recorded(stw.march(s.shot(x=0.6), HALF), receivers)
    assert np.isnan(receivers.traces[11:]).all() and not np.isnan(receivers.traces[:11]).any()


def test_an_observer_keeps_no_run_alive(s):
    observers = [make(s) for name, make in OBSERVERS.items() if name != "Reactions"]
    solution = stw.solve(s.shot(), TIME)
    state, run = recorded(solution, *observers), weakref.ref(solution.run.discretisation)
    del solution
    gc.collect()
    assert run() is None and state.t == 2


MEASURES = {
    "Dirichlet": lambda s, k: stw.Reactions(s.ends[k], TIMES),
    "expression": lambda s, k: stw.Receivers(
        s.V, [0.5], TIMES, expression=lambda u: u.dx(0) if k else -u
    ),
    "coefficients": lambda s, k: stw.Receivers(
        s.V, [0.5], TIMES, expression=lambda u: constant(s.mesh, 1 + k * 1e-5) * s.t * u
    ),
    "coefficients/swapped": lambda s, k: stw.Envelope(
        s.V,
        TIMES,
        expression=lambda u: constant(s.mesh, 2 + k) * u + constant(s.mesh, 3 - k) * u.dx(0),
    ),
    "expression/velocity": lambda s, k: stw.Integrals(s.V, lambda *both: both[k] * dx, TIMES),
    "expression/measure": lambda s, k: stw.Integrals(s.V, lambda u, v: u * (dx, ds)[k], TIMES),
    "coefficients/region": lambda s, k: stw.Integrals(s.V, lambda u, v: u * half(s)(k), TIMES),
}


def half(s):
    cells = np.arange(len(s.V.dofmap.list), dtype=np.int32)
    is_right = mesh.compute_midpoints(s.mesh, 1, cells)[:, 0] > 0.5
    return dx(subdomain_data=mesh.meshtags(s.mesh, 1, cells, is_right.astype(np.int32)))


@pytest.mark.parametrize("change", MEASURES)
def test_a_checkpoint_knows_what_its_observers_measure(s, change, folder):
    path, (first, same, other) = folder / "wave.chk", (MEASURES[change](s, k) for k in (0, 0, 1))
    stw.save_state(path, recorded(stw.march(s.shot(), HALF), first), [first])
    with pytest.raises(ValueError, match=rf"observers\[0\] .* their {change.split('/')[0]}"):
        stw.load_state(path, s.V, [other])
    if change.startswith("coefficients"):
        stw.load_state(path, s.V, [other], same_problem=False)

    s.t.value = 7.0  # the value of the time means nothing
    stw.save_state(path, stw.load_state(path, s.V, [same]), [same])
    s.t.value = 8.0
    recorded(stw.march(s.shot(), TIME, state=stw.load_state(path, s.V, [same])), same)
    recorded(stw.march(s.shot(), TIME), whole := MEASURES[change](s, 0))
    assert gap(result(same), result(whole)) < 1e-10


@blocked_only
def test_a_checkpoint_knows_the_member_of_an_observer(s, folder):
    members = s.V, fem.functionspace(s.mesh, ("Lagrange", 2))
    W = ufl.MixedFunctionSpace(*members)
    mass = sum(
        inner(u, w) * dx for u, w in zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)
    )
    first, second = (stw.Receivers(V, [0.5], TIMES) for V in members)
    state = recorded(stw.march(stw.WaveProblem(mass, mass, v0=(1.0, 2.0)), HALF), first)
    stw.save_state(folder / "wave.chk", state, [first])
    with pytest.raises(ValueError, match="member of the space"):
        stw.load_state(folder / "wave.chk", W, [second])


def write(s, path, problem, time, state=None, times=TIMES, **options):
    with stw.Writer(path, s.V, times, **options) as writer:
        for slab in stw.march(problem, time, state=state):
            writer.write(slab)
    return slab.state


def listed(s, path):
    s.mesh.comm.barrier()
    times = [float(time.get("Value")) for time in ET.parse(path).iter("Time")]
    s.mesh.comm.barrier()
    return times


@pytest.mark.parametrize("name", ["wave.xdmf", "wave.bp"])
def test_a_series_takes_no_frames_of_another_run(s, name, folder):
    if name == "wave.bp" and not dolfinx.has_adios2:
        pytest.skip("needs ADIOS2")
    path = folder / name
    state = write(s, path, s.shot(), HALF)
    other = stw.solve(s.shot(x=0.6), HALF).state
    for problem, start in (s.shot(k=2.0), None), (s.shot(x=0.6), None), (s.shot(x=0.6), other):
        with pytest.raises(ValueError, match="holds the frames of another run"):
            write(s, path, problem, TIME, start, mode="a")
    for options, word in (
        ({"quantity": "velocity"}, "quantity"),
        ({"expression": lambda u: 2 * u}, "expression"),
    ):
        with pytest.raises(ValueError, match=f"differ from the new ones in their {word}"):
            write(s, path, s.shot(), TIME, state, **options)
    write(s, path, s.shot(), TIME, mode="a")
    if name == "wave.xdmf":
        assert listed(s, path) == list(TIMES)
        write(s, path, s.shot(x=0.6), TIME, other)  # the default mode replaces another run
        assert listed(s, path) == list(TIMES[10:])


@pytest.mark.parametrize("mode", ["w", "a"])
def test_a_run_that_parts_from_its_series_supersedes_the_later_frames(s, mode, folder):
    path, state = folder / "wave.xdmf", stw.solve(s.shot(), HALF).state
    write(s, path, s.shot(), TIME)
    write(s, path, s.shot(), stw.TimeSpace([1, 1.25], 4), state, mode=mode)
    assert listed(s, path) == list(TIMES)
    state = write(s, path, s.shot(k=2.0), stw.TimeSpace([1, 1.25, 1.5], 4), state, mode=mode)
    assert listed(s, path) == list(TIMES[:16])
    write(s, path, s.shot(k=2.0), TIME, state, mode=mode)
    assert listed(s, path) == list(TIMES)


def test_the_only_frame_before_a_resumed_run_is_kept(s, folder):
    path = folder / "wave.xdmf"
    state = write(s, path, s.shot(), HALF, times=[1.0])
    write(s, path, s.shot(), TIME, state, times=[2.0])
    assert listed(s, path) == [1.0, 2.0]


def test_one_writer_takes_the_stages_of_one_run_only(s, folder):
    with stw.Writer(folder / "wave.xdmf", s.V, TIMES) as writer:
        for slab in stw.march(s.shot(), HALF):
            writer.write(slab)
        foreign = stw.solve(s.shot(x=0.6), HALF).state
        with pytest.raises(ValueError, match="another run"):
            writer.write(next(stw.march(s.shot(), TIME, state=foreign)))
        for later in stw.march(s.shot(k=2.0), TIME, state=slab.state):
            writer.write(later)
    assert listed(s, folder / "wave.xdmf") == list(TIMES)


def test_frames_have_the_mesh_of_their_run(s, folder):
    h5py = pytest.importorskip("h5py")
    solution = stw.solve(wave(s, u0=bump), HALF)
    s.mesh.geometry.x[:] *= 3
    with stw.Writer(folder / "wave.xdmf", s.V, [0.5, 1.5]) as writer:
        for slab in *solution, *stw.march(wave(s), TIME, state=solution.state):
            writer.write(slab)
    lengths = []
    for geometry in ET.parse(folder / "wave.xdmf").iter("Geometry"):
        name, dataset = geometry[0].text.strip().split(":")
        with h5py.File(folder / name) as file:
            lengths.append(file[dataset][:, 0].max())
    assert lengths == [1, 3]


def test_a_run_with_another_future_keeps_the_frames_of_its_past(s, folder):
    def problem(size):
        late = stw.sampled([1.5, 1.7, 1.9], [0, size, 0], degree=1)
        return wave(s, u0=bump, load=stw.PointSource([0.3], late))

    path = folder / "wave.xdmf"
    write(s, path, problem(1), TIME)
    write(s, path, problem(5), TIME, stw.solve(problem(1), HALF).state)
    assert listed(s, path) == list(TIMES)


def test_a_job_of_many_stages_keeps_its_frames_after_a_kill(s, folder):
    path, checkpoint = folder / "wave.xdmf", folder / "wave.chk"

    def job(first, stop, state):
        with stw.Writer(path, s.V, TIMES) as writer:
            for k in range(first, stop):
                for slab in stw.march(
                    s.shot(k=1 + k), stw.TimeSpace(TIMES[k : k + 2], 4), state=state
                ):
                    writer.write(slab)
                state = slab.state
                if k == 4:
                    stw.save_state(checkpoint, state)

    job(0, 15, None)
    job(5, 20, stw.load_state(checkpoint, s.V, same_problem=False))
    assert listed(s, path) == list(TIMES)


def test_states_of_the_users_own_keep_the_earlier_frames(s, folder):
    path, solution = folder / "wave.xdmf", stw.solve(s.shot(), TIME)
    write(s, path, s.shot(), HALF)
    for state in solution[3].state, solution[1].state:
        write(s, path, s.shot(), TIME, stw.State(state.t, state.u, state.v))
        assert listed(s, path) == list(TIMES)


@pytest.mark.parametrize("is_saved", [False, True])
def test_an_edited_state_begins_another_future(s, is_saved, folder):
    path, state = folder / "wave.xdmf", stw.solve(s.shot(), HALF).state
    write(s, path, s.shot(), TIME)
    state.v.x.array[:] += 5  # an impact
    if is_saved:
        stw.save_state(folder / "wave.chk", state)
        state = stw.load_state(folder / "wave.chk", s.V)
    write(s, path, s.shot(), stw.TimeSpace([1, 1.25, 1.5], 4), state)
    assert listed(s, path) == list(TIMES[:16])


def test_the_estimate_sees_a_changed_boundary_value_of_x_alone(s):
    sizes = [1.0]
    bcs = [stw.Dirichlet(s.V, lambda x: sizes[-1] * x[0])]
    solution = stw.solve(wave(s, u0=lambda x: x[0] + np.sin(np.pi * x[0]), bcs=bcs), HALF)
    assert 0 < stw.error_estimate(solution, space=True) < 0.1
    sizes.append(3.0)
    with pytest.raises(ValueError, match="a Dirichlet value has changed since the solve"):
        stw.error_estimate(solution, space=True)
