"""What a rank may use of its machine: memory and BLAS threads."""

import ctypes
import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

from stwave_dolfinx._core.collective import any_rank, reduce

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The ranks on this node, as the launchers of MPICH, Open MPI, MVAPICH and Cray state them.
RANK_VARIABLES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
# The controller, the limit, and the memory that the kernel cannot free, for cgroups v2 and v1.
_GROUP_LIMITS = (
    ("", "memory.max", ("anon", "shmem")),
    ("", "memory.high", ("anon", "shmem")),
    ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
)
ROOT = Path("/")  # of the files that describe the machine


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that this rank can still allocate if its node's ranks share evenly. Collective."""
    return min(_free_on_node() / _ranks_on_node(comm), _free_in_process())


def require_memory(comm: MPI.Comm, size: float, what: str, remedy: str) -> None:
    """Raise unless each rank has room for its `size` bytes. Collective.

    Args:
        what: The subject of the message, which names what would take the memory.
        remedy: The last sentence of the message.
    """
    free = free_memory(comm)
    if any_rank(comm, size > free):
        needed, available = reduce(comm, [size, free]) / 1e9
        raise ValueError(
            f"{what} would take {needed:,.2f} GB of memory, and {available:,.2f} GB are free. "
            f"{remedy}"
        )


def _ranks_on_node(comm: MPI.Comm) -> int:
    """The number of the job's ranks on this node. Collective.

    Ranks outside `comm` cannot be asked, so the launcher's count stands in for them.
    """
    node = MPI.Get_processor_name()
    inside = comm.allgather(node).count(node)
    outside = MPI.COMM_WORLD.size - comm.size
    return min(max(inside, _launched_on_node()), inside + outside)


def _launched_on_node() -> int:
    """The launcher's count of the ranks on this node, or else one for each core."""
    for name in RANK_VARIABLES:
        with suppress(KeyError, ValueError):
            return int(os.environ[name])
    with suppress(LookupError, ValueError):  # Slurm writes 4, 4, 3 as "4(x2),3"
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_STEP_TASKS_PER_NODE"])
        counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
        return counts[int(os.environ["SLURM_NODEID"])]
    return os.cpu_count() or 1


def _field(path: Path, name: str) -> float:
    """The number after `name` in one of Linux's tables."""
    words = path.read_text().split()
    return float(words[words.index(name) + 1])


def _free_on_node() -> float:
    """The bytes that are free on this node, within the limits of a container or a batch job."""
    try:
        free = 1024 * _field(ROOT / "proc/meminfo", "MemAvailable:")
    except (OSError, ValueError):
        try:
            pages = os.sysconf("SC_AVPHYS_PAGES")
        except (OSError, ValueError):  # macOS tells only the total
            pages = os.sysconf("SC_PHYS_PAGES") // 2
        free = float(pages * os.sysconf("SC_PAGE_SIZE"))
    for limit, kinds in _group_limits(ROOT):
        with suppress(OSError, ValueError):  # "max" for no limit
            room = float(limit.read_text())
            if room < 2**60:  # cgroups v1 write a huge number for no limit
                for kind in kinds:
                    with suppress(OSError, ValueError):  # not every kernel lists each kind
                        room -= _field(limit.with_name("memory.stat"), kind)
                free = min(free, room)
    return max(free, 0.0)


@cache
def _group_limits(root: Path) -> list[tuple[Path, tuple[str, ...]]]:
    """The files with the limits of containers and batch systems, and what counts against each."""
    group_paths = {}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            group_paths[controller] = path.lstrip("/")
    limits: list[tuple[Path, tuple[str, ...]]] = []
    for controller, name, kinds in _GROUP_LIMITS:
        group = Path(group_paths.get(controller, ""))
        mount = root / "sys/fs/cgroup" / controller
        limits += [(mount / folder / name, kinds) for folder in (group, *group.parents)]
    return [(limit, kinds) for limit, kinds in limits if os.path.exists(limit)]


def _free_in_process() -> float:
    """The bytes that this process may still allocate under its own limits, as from `ulimit`."""
    free = math.inf
    for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError, ValueError):
                free = min(free, limit - 1024 * _field(ROOT / "proc/self/status", used))
    return free


@cache
def _thread_pools() -> ThreadpoolController:
    """The controller of the BLAS threads. It is made once, since it scans all loaded libraries."""
    return ThreadpoolController()


@contextmanager
def fair_threads() -> Iterator[None]:
    """Under MPI, run the block on one BLAS thread, unless the user has chosen a number."""
    if MPI.COMM_WORLD.size == 1 or any(name in os.environ for name in THREAD_VARIABLES):
        yield
    else:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield


def return_freed_memory() -> None:
    """Hand the freed parts of the heap back to the system, where the C library can."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
