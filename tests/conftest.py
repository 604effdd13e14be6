import gc
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest
from ffcx.codegeneration import jit


def pytest_addoption(parser):
    parser.addoption("--full-size", action="store_true", help="do not shrink the reference cases")
    parser.addoption("--seeds", metavar="FIRST:STOP", help="those of the test of random features")
    parser.addoption("--few-repeats", action="store_true", help="run one case of each test")


def spare_cases(items):
    """All cases of each parametrised test but one: the first with the fewest reasons to skip.

    A test keeps all of its cases if it is about the ranks, as its name or `two_ranks` says.
    """
    cases = defaultdict(list)
    for item in items:
        if "rank" not in item.originalname and not item.get_closest_marker("two_ranks"):
            cases[item.parent, item.originalname].append(item)
    for group in cases.values():
        group.sort(key=lambda item: len(list(item.iter_markers("skipif"))))
    return [item for group in cases.values() for item in group[1:]]


@pytest.hookimpl(trylast=True)  # after -m and -k, so that only selected cases count
def pytest_collection_modifyitems(config, items):
    def deselect(unwanted):
        config.hook.pytest_deselected(items=unwanted)
        dropped = set(unwanted)
        items[:] = [item for item in items if item not in dropped]

    size = MPI.COMM_WORLD.size
    if size > 1:
        deselect([item for item in items if item.get_closest_marker("serial")])
    if size != 2:
        deselect([item for item in items if item.get_closest_marker("two_ranks")])
    if config.getoption("--few-repeats"):
        deselect(spare_cases(items))


def pytest_collection_finish():
    gc.freeze()  # the modules and the tests stay, so the garbage collector need not search them


@pytest.fixture(scope="session", autouse=True)
def _compiled_forms_in_memory():
    """FFCx lists its whole cache folder for each form, which would take a tenth of the time."""
    look_up, found = jit.get_cached_module, {}

    def remembered(name, objects, folder, timeout):
        key = name, folder
        if found.get(key, (None, None))[1] is None:
            # Another worker may be compiling the same form, on a busy machine.
            found[key] = look_up(name, objects, folder, 6 * timeout)
        return found[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "get_cached_module", remembered)
        yield


@pytest.fixture
def mpiexec():
    """The start of a command that runs on so many ranks, with the launcher of this Python."""
    beside = Path(sys.executable).with_name("mpiexec")
    return lambda ranks: [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks)]


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def made(monkeypatch):
    """Given a class, it returns a list of the instances that are made from then on."""

    def watch(kind):
        instances, make = [], kind.__init__

        def init(self, *arguments, **options):
            instances.append(self)
            make(self, *arguments, **options)

        monkeypatch.setattr(kind, "__init__", init)
        return instances

    return watch
