"""Writes that fail on one rank."""

import errno
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager

import dolfinx.io
import pytest
from writer_cases import COMM, check, drift, formats, linear, rotation, script, square, write

import stwave_dolfinx as stw
from stwave_dolfinx.io.formats import write_errors

pytestmark = pytest.mark.ranks
TIMES = [0.1, 0.4, 0.6]


@pytest.fixture(scope="module")
def slabs():
    return drift(square(), linear)


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@formats
@pytest.mark.parametrize("rank", [0, -1])
def test_a_limit_on_one_rank_is_raised_on_all_and_the_series_resumes(folder, suffix, slabs, rank):
    path = folder / f"wave{suffix}"
    with pytest.raises(OSError) as caught, stw.Writer(path, slabs[0].function_space, TIMES) as out:
        out.write(slabs[0])
        with file_size_limit(500 if COMM.rank == rank % COMM.size else 2**30):
            out.write(slabs[1])
    assert caught.value.errno == errno.EFBIG
    check(path, TIMES[:1], {"u": linear})
    write(path, slabs, TIMES, mode="a")
    check(path, TIMES, {"u": linear})


@formats
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT, errno.EOPNOTSUPP])
def test_a_full_disk_is_raised_on_all_ranks(folder, suffix, slabs, monkeypatch, code):
    monkeypatch.setattr(write_errors, "fallocate", lambda *arguments: -1)
    monkeypatch.setattr("ctypes.get_errno", lambda: code)
    if code == errno.EOPNOTSUPP:  # then the free space decides
        write(folder / f"wave{suffix}", slabs, TIMES)
        usage = shutil.disk_usage(folder)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(OSError, match="for a frame") as caught:
        write(folder / f"wave{suffix}", slabs, TIMES)
    assert caught.value.errno == (errno.EDQUOT if code == errno.EDQUOT else errno.ENOSPC)


@formats
@pytest.mark.parametrize("element", [("Lagrange", 2, (2,)), ("N1curl", 1)])
def test_the_space_asked_for_covers_a_frame(folder, suffix, monkeypatch, element):
    asked = []
    monkeypatch.setattr(write_errors, "fallocate", lambda *call: asked.append(call[3].value) or 0)
    write(folder / f"wave{suffix}", drift(square(element, cells=60), rotation), [0.1])
    used = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    asked = COMM.bcast(sum(asked))
    assert used < asked < 2 * used


@pytest.mark.parametrize(
    ("name", "kind", "method"),
    [
        ("wave.bp", "VTXWriter", "write"),
        ("wave.bp", "VTXWriter", "close"),
        ("wave.xdmf", "XDMFFile", "close"),
    ],
)
def test_an_error_of_the_library_reaches_all_ranks(folder, slabs, monkeypatch, name, kind, method):
    call = getattr(getattr(dolfinx.io, kind), method)

    def fail(*arguments):
        call(*arguments)
        if COMM.rank == COMM.size - 1:
            raise RuntimeError("input/output error")

    monkeypatch.setattr(getattr(dolfinx.io, kind), method, fail)
    with pytest.raises(OSError, match=f"{name} could not be written: input/output error"):
        write(folder / name, slabs, TIMES)


@pytest.mark.serial
def test_the_job_ends_if_other_ranks_stay_inside_the_library(folder, mpiexec):
    body = """
        from stwave_dolfinx.io.formats import write_errors
        write_errors.ABORT_AFTER = 0.1
        inner = COMM.Dup()
        with write_errors.library_call(COMM, Path("wave.bp")):
            if COMM.rank == 1:
                sys.stderr = open("log", "w")  # the launcher may drop the last output
                raise RuntimeError("input/output error")
            inner.barrier()
    """
    command = [*mpiexec(2), sys.executable, "-c", script(body)]
    assert subprocess.run(command, cwd=folder, env=os.environ, timeout=60).returncode != 0
    assert "wave.bp could not be written: input/output error" in (folder / "log").read_text()
