"""Compiling a C file of this folder through cffi, with a cache that many processes may share."""

import hashlib
import importlib.util
import os
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.processor import processor

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-g0", "-ffp-contract=fast")
# Compilers differ in how they are told to use all of this processor's instructions.
_NATIVE_FLAGS = ("-march=native", "-mcpu=native")
_C_TYPES: dict[np.dtype, str] = {
    np.dtype(np.float32): "float[]",
    np.dtype(np.complex64): "float[]",
    np.dtype(np.float64): "double[]",
    np.dtype(np.complex128): "double[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.int64): "int64_t[]",
}

_loaded: dict[str, "Kernels | str"] = {}  # the kernels, or why they cannot be had
_warned: set[str] = set()  # not empty once the user has been warned


class Kernels:
    """The functions of a compiled file. They take NumPy arrays for pointers."""

    def __init__(self, module: ModuleType) -> None:
        self.ffi = module.ffi
        self._library = module.lib

    def pointer(self, array: np.ndarray) -> Any:
        """A typed pointer to a contiguous array. A complex number is two real ones."""
        return self.ffi.from_buffer(_C_TYPES[array.dtype], array)

    def structure(self, name: str, *members: Any) -> Any:
        """A pointer to a new C structure. It keeps the arrays among its members alive."""
        structure = self.ffi.new(f"{name} *", self._converted(members))
        return self.ffi.gc(structure, lambda _, kept=members: None)

    def _converted(self, items: tuple) -> list:
        """The items, with a pointer in the place of each array."""
        return [self.pointer(item) if isinstance(item, np.ndarray) else item for item in items]

    def __getattr__(self, name: str) -> Callable:
        function = getattr(self._library, name)
        return lambda *given: function(*self._converted(given))


def load(comm: MPI.Comm, name: str, **macros: int) -> Kernels | None:
    """The kernels of `name`.c, compiled with these macros. Collective.

    If any rank cannot have them, all ranks get None, and the first time a warning.
    """
    definitions = [f"-D{macro}={value}" for macro, value in macros.items()]
    module = _module_name(name, *definitions)
    if any_rank(comm, module not in _loaded):
        # One rank of each node compiles, and the others then find its result.
        nodes = comm.allgather(MPI.Get_processor_name())
        is_first_on_node = nodes.index(nodes[comm.rank]) == comm.rank
        for is_my_turn in (is_first_on_node, not is_first_on_node):
            if is_my_turn and module not in _loaded:
                _loaded[module] = _load_or_compile(module, name, definitions)
            comm.barrier()
    kernels = _loaded[module]
    if not any_rank(comm, isinstance(kernels, str)):
        return kernels if isinstance(kernels, Kernels) else None
    reasons = comm.allgather(kernels if isinstance(kernels, str) else "")
    reason = next(filter(None, reasons))
    if any_rank(comm, not _warned):
        _warned.add(reason)
        warn(
            f"The fast kernels are not used, so solves take longer: {reason}. They need a C "
            "compiler, which CC may name, and a writable folder, which XDG_CACHE_HOME may name."
        )
    return None


@cache
def _module_name(name: str, *definitions: str) -> str:
    """A name for the compiled module, which changes with all that its code depends on."""
    texts = [path.read_text() for path in (SOURCES / f"{name}.c", *sorted(SOURCES.glob("*.h")))]
    settings = [os.environ.get(variable) for variable in ("CC", "CFLAGS", "LDFLAGS")]
    key = texts, definitions, FLAGS, settings, processor(), sys.version, cffi.__version__
    return f"{name}_{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}"


def _load_or_compile(module: str, name: str, definitions: list[str]) -> Kernels | str:
    """The kernels from the cache, compiled into it if need be; or else the reason for a failure."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stwave_dolfinx"
        path = folder.absolute() / (module + sysconfig.get_config_var("EXT_SUFFIX"))
        if _is_whole(path):
            return _import(module, path)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as workspace:
            _publish(Path(_compile(module, name, definitions, workspace)), path)
        return _import(module, path)
    except Exception as error:  # cffi passes on those of setuptools, whose classes vary
        return f"{type(error).__name__}: {error}"


def _is_whole(path: Path) -> bool:
    """Whether the file ends in the checksum of its rest. Loading a damaged one may crash."""
    with suppress(FileNotFoundError):
        content = path.read_bytes()
        return content[-32:] == hashlib.sha256(content[:-32]).digest()
    return False


def _publish(compiled: Path, path: Path) -> None:
    """Put a compiled file into the cache, with its checksum at the end.

    It appears there at once. A whole one is never replaced, since on NFS that kills its users.
    """
    checksum = hashlib.sha256(compiled.read_bytes()).digest()
    with compiled.open("ab") as file:
        file.write(checksum)
        file.flush()
        os.fsync(file)
    try:
        os.link(compiled, path)
    except OSError:  # it exists, or the file system has no links
        if not _is_whole(path):
            compiled.replace(path)


def _compile(module: str, name: str, definitions: list[str], workspace: str) -> str:
    """Compile `name`.c in a folder, for this processor if that works. Returns the file's path."""
    header, source = ((SOURCES / name).with_suffix(suffix).read_text() for suffix in (".h", ".c"))

    def attempt(*flags: str) -> str:
        builder = cffi.FFI()
        builder.cdef(header)
        builder.set_source(
            module,
            source,
            include_dirs=[str(SOURCES)],
            extra_compile_args=[*FLAGS, *flags, *definitions],
        )
        return builder.compile(workspace)

    # The cache cannot tell unknown processors apart, so their code must run on all.
    is_known_processor = len(processor()) > 1
    if is_known_processor:
        for flag in _NATIVE_FLAGS:
            with suppress(cffi.VerificationError):
                return attempt(flag)
    return attempt()


def _import(module: str, path: Path) -> Kernels:
    specification = importlib.util.spec_from_file_location(module, path)
    assert specification is not None
    return Kernels(importlib.util.module_from_spec(specification))
