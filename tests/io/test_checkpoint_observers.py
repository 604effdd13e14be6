"""Observers in a checkpoint: large and odd arrays, many observers, and files of version 3."""

import json
import os
import struct
import tracemalloc
import zlib
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.identity.measurement import Measurement
from stwave_dolfinx.io.checkpoints import checkpoint_file, header, incoming, outgoing, spaces
from stwave_dolfinx.results.observers.record import Observer, Provenance, Record

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
SAMPLE = Path(__file__).parent / "data/version_3_observers.chk"
TIME, TIMES = stw.TimeSpace.uniform(1.0, 4, 3), np.linspace(0, 1, 9)


def string():
    """data/version_3_observers.chk holds its `observers` after two slabs. None may ever change."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 6), ("P", 2))
    u, w, held = ufl.TrialFunction(V), ufl.TestFunction(V), stw.Dirichlet(V)
    problem = stw.WaveProblem(inner(u, w) * dx, inner(grad(u), grad(w)) * dx, bcs=[held], v0=1.0)
    return V, problem, held


def observers(V, held):
    return [
        stw.Receivers(V, [0.3, 0.8], TIMES),
        stw.Spectrum(V, [0.5, 1.5]),
        stw.Envelope(V, TIMES),
        stw.Integrals(V, lambda u, v: u * dx, TIMES),
        stw.Spectrum(V, [0.7], window=(0.1, 0.9)),
        stw.Envelope(V, TIMES, expression=lambda u: u.dx(0)),
        stw.Reactions(held, TIMES),
    ]


def record(slabs, items):
    for slab in slabs:
        for item in items:
            item.record(slab)
    return items


def results(item):
    if isinstance(item, stw.Spectrum):
        item.contents.settle()
        return item.contents.rows  # the string still rings, so not every one can be read
    if isinstance(item, stw.Envelope):
        return np.array([f.x.array for f in (item.max, item.min, item.mean, item.rms)])
    return item.traces


def assert_resumes(path, V, problem, held):
    resumed = observers(V, held)
    record(stw.march(problem, TIME, state=stw.load_state(path, V, resumed)), resumed)
    whole = record(stw.march(problem, TIME), observers(V, held))
    for found, wanted in zip(map(results, resumed), map(results, whole), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10 * abs(wanted).max(initial=0))


class Arrays(Observer):
    """An observer that holds whatever it is given."""

    def __init__(self, settings=(), **arrays):
        self.contents = Record(dict(settings), arrays, Measurement([]), Provenance("Arrays"))


@pytest.fixture(scope="module")
def state():
    return stw.solve(string()[1], TIME).state


@pytest.mark.skipif(COMPLEX, reason="the sample's envelopes are of real values, and not of moduli")
def test_the_observers_of_version_3_go_on():
    assert_resumes(SAMPLE, *string())


@pytest.mark.skipif(COMPLEX, reason="the sample's envelopes are of real values, and not of moduli")
def test_a_spectrum_of_version_3_opens_and_warns_of_later_motion():
    V, problem, held = string()
    slabs = list(stw.solve(problem, TIME))
    resumed = record(slabs, observers(V, held))
    state = stw.load_state(SAMPLE, V, resumed)
    (expected,) = record(slabs[:2], [stw.Spectrum(V, [0.5, 1.5], window=(0, 0.5))])
    np.testing.assert_allclose(resumed[1].sample([0.2]), expected.sample([0.2]), rtol=1e-9)
    record(stw.march(problem, TIME, state=state), resumed)
    with pytest.warns(stw.WaveWarning, match="still moves"):
        resumed[1].sample([0.2])


@pytest.mark.parametrize("shared_bytes", [0, 800, 2**24])
def test_observers_go_on_in_small_chunks_and_any_sections(folder, monkeypatch, shared_bytes):
    monkeypatch.setattr(checkpoint_file, "CHUNK_BYTES", 40)
    monkeypatch.setattr(outgoing, "_SHARED_BYTES", shared_bytes)
    V, problem, held = string()
    slabs = list(stw.solve(problem, TIME))[:2]
    stw.save_state(folder / "state", slabs[-1].state, record(slabs, observers(V, held)))
    assert_resumes(folder / "state", V, problem, held)


def test_any_named_arrays_return_with_their_shapes_and_types(folder, state, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "CHUNK_BYTES", 20)
    numbers = np.arange(24).reshape(2, 3, 4)
    arrays = {
        "flags": numbers % 3 == 0,
        "counts": numbers + 2**62,
        "single": (1j * numbers).astype(np.complex64),
        "strided": numbers.T[::2] / 7,
        "scalar": np.array(2.5),
        "nothing": np.empty((3, 0, 2)),
    }
    settings = {"mask": np.array([True, False]), "word": "ρ"}
    saved = [Arrays(settings, **arrays), Arrays(traces=np.empty((5, 0)))]
    stw.save_state(folder / "state", state, saved)
    loaded = [Arrays(settings), Arrays(traces=np.empty((5, 0)))]
    stw.load_state(folder / "state", state.u.function_space, loaded)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[0].contents.arrays[name], array, strict=True)
    for name, other in ("mask", np.array([True, True])), ("word", np.ones(2)), ("new", "word"):
        loaded[0] = Arrays(settings | {name: other})
        with pytest.raises(ValueError, match=f"differ in their {name}"):
            stw.load_state(folder / "state", state.u.function_space, loaded)


def test_traces_are_never_copied(folder, state, monkeypatch):
    monkeypatch.setattr(checkpoint_file, "CHUNK_BYTES", 2**16)
    traces = np.arange(10**6, dtype=default_scalar_type).reshape(1000, -1)
    loaded = np.zeros_like(traces)
    tracemalloc.start()
    try:
        stw.save_state(folder / "state", state, Arrays(traces=traces))
        stw.load_state(folder / "state", state.u.function_space, Arrays(traces=loaded))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(loaded, traces)
    assert peak < traces.nbytes / 10


def test_the_size_of_an_array_has_no_limit():
    sections = [{"shape": [2**20, 2**20], "dtype": "<f8"}]
    assert header.section_offsets({"sections": sections}, 20) == [20, 20 + 2**43 + 4]


def test_the_bytes_of_an_array_and_damage_to_them(folder, state):
    path, traces = folder / "state", np.arange(6.0).reshape(2, 3)
    stw.save_state(path, state, [Arrays(traces=traces + 1), Arrays(traces=traces)])
    data = path.read_bytes()
    _, _, length, checksum = struct.unpack_from("<8sIII", data)
    assert json.loads(data[20 : 20 + length])["sections"][-1] == {"shape": [2, 3], "dtype": "<f8"}
    assert struct.unpack("<6dI", data[-52:]) == (*range(6), zlib.crc32(data[-52:-4], checksum))

    WORLD.barrier()
    if WORLD.rank == 0:
        path.write_bytes(data[:-9] + b"x" + data[-8:])
    loaded = [Arrays(traces=np.zeros((2, 3))) for _ in range(2)]
    with pytest.raises(ValueError, match="checksum"):
        stw.load_state(path, state.u.function_space, loaded)
    assert not any(item.contents.arrays["traces"].any() for item in loaded)


def test_costly_steps_do_not_grow_with_the_observers(folder, state, monkeypatch):
    V, calls = state.u.function_space, Counter()

    def count(owner, name):
        plain = getattr(owner, name)

        def counted(*arguments, **options):
            calls[name] += 1
            return plain(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    for owner, *names in (
        (checkpoint_file, "section_offsets", "_records_of", "on_all_ranks", "any_rank"),
        (incoming, "records_at", "on_all_ranks"),
        (header, "record_type"),
        (outgoing, "describe"),
        (spaces, "describe"),
        (json, "dumps", "loads"),
        (os, "open", "fsync"),
    ):
        for name in names:
            count(owner, name)

    def calls_for(copies):
        items = []
        for _ in range(copies):
            items += [stw.Receivers(V, [0.5], TIMES), stw.Spectrum(V, [1]), stw.Envelope(V, TIMES)]
        calls.clear()
        stw.save_state(folder / "state", state, items)
        stw.load_state(folder / "state", V, items)
        return dict(calls)

    assert calls_for(1) == calls_for(30)
