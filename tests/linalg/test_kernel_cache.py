"""Compiling the kernels: at the same time, into a damaged cache, and without a compiler."""

import importlib
import os
import subprocess
import sys

from mpi4py import MPI

import cffi
import pytest
from problems import WORLD, gap, probe, rich, square

import stwave_dolfinx as stw
from stwave_dolfinx.linalg.kernels import build

LOAD = """
from mpi4py import MPI
from stwave_dolfinx.linalg.kernels import build
assert build.load(MPI.COMM_WORLD, "sweeps", LANES=1, SINGLE=0)
"""


@pytest.fixture(autouse=True)
def _loaded_kernels_stay():
    before = dict(vars(build))
    yield
    vars(build).update(before)


@pytest.fixture
def fresh(monkeypatch, folder):
    """A process that has loaded no kernels, with an empty cache."""
    problem, time = rich(square(24)), stw.TimeSpace.uniform(0.2, 2, 4)
    expected = probe(stw.solve(problem, time))
    importlib.reload(build)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return problem, time, expected


@pytest.mark.parametrize("fault", ["compiler", "cache"])
@pytest.mark.ranks
def test_the_slower_solvers_run_with_one_warning(fault, fresh, folder, monkeypatch):
    problem, time, expected = fresh
    if fault == "compiler":
        monkeypatch.setenv("CC", "false")
    elif WORLD.rank == WORLD.size - 1:
        monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    with pytest.warns(stw.WaveWarning, match="XDG_CACHE_HOME") as caught:
        for solver in (stw.IterativeSolver(), stw.DirectSolver(), stw.IterativeSolver()):
            assert gap(probe(stw.solve(problem, time, solver=solver)), expected) < 1e-8
    assert len([item for item in caught if item.category is stw.WaveWarning]) == 1


@pytest.mark.serial
def test_processes_that_start_together_and_a_damaged_cache(folder):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "a b")}
    command = [sys.executable, "-c", LOAD]
    processes = [subprocess.Popen(command, env=environment) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    (compiled,) = (folder / "a b" / "stwave_dolfinx").iterdir()
    whole = compiled.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:4096] + bytes(len(whole) - 4096)):
        compiled.write_bytes(damaged)
        subprocess.run(command, env=environment, check=True)
        assert compiled.read_bytes() != damaged


@pytest.mark.serial
def test_a_library_that_another_process_finished_first_stays(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    compile_, inodes = cffi.FFI.compile, []

    def overtaken(*arguments):
        subprocess.run([sys.executable, "-c", LOAD], check=True)
        inodes.extend(file.stat().st_ino for file in folder.glob("*/*.so"))
        return compile_(*arguments)

    monkeypatch.setattr(cffi.FFI, "compile", overtaken)
    assert importlib.reload(build).load(MPI.COMM_SELF, "sweeps", LANES=1, SINGLE=0)
    assert inodes == [file.stat().st_ino for file in folder.glob("*/*.so")] != []


@pytest.mark.serial
def test_the_cache_knows_the_source_the_flags_and_the_processor(monkeypatch, folder):
    cache = folder / "stwave_dolfinx"

    def files(**macros):
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
        assert build.load(MPI.COMM_SELF, "analysis", **macros)
        return len(list(cache.iterdir()))

    def restart(**changes):
        vars(importlib.reload(build)).update(changes)

    monkeypatch.setenv("CFLAGS", "-O0")
    restart()
    assert [files(), files(), files(UNUSED=1)] == [1, 1, 2]
    restart(processor=lambda: ("x86_64", "flags : sse2"))
    assert files() == 3
    for file in ("analysis.c", "analysis.h"):
        (folder / file).write_text((build.SOURCES / file).read_text() + "\n")
    restart(SOURCES=folder)
    assert files() == 4
    monkeypatch.setenv("CFLAGS", "-O1")
    restart()
    assert files() == 5
