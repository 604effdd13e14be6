"""Compiling forms for the processor. That makes assembly up to five times as fast."""

import hashlib
from typing import Any

from mpi4py import MPI

from dolfinx import jit

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.processor import processor

_FLAGS = "cffi_extra_compile_args"
_NATIVE = {"x86_64": "-march=native", "aarch64": "-mcpu=native"}


def native_options(comm: MPI.Comm, options: dict[str, Any] | None = None) -> dict[str, Any]:
    """The user's `jit_options`, with our flags for the C compiler added. Collective.

    Flags of the user's own, in the options or in DOLFINx's option files, are kept in place of ours.
    """
    options = dict(options or {})
    default = jit.DOLFINX_DEFAULT_JIT_OPTIONS[_FLAGS][0]
    if any_rank(comm, _FLAGS in options or jit.get_options()[_FLAGS] != default):
        return options
    architecture, *model = processor()
    # One rank compiles for all, and a cache may be shared by unlike nodes or be part of an image.
    key = hashlib.sha256(repr(processor()).encode()).hexdigest()[:16]
    is_native = len(set(comm.allgather(key))) == 1 and model and architecture in _NATIVE
    # DOLFINx's cache knows the flags, so the macro makes it know the processor.
    native = [_NATIVE[architecture], f"-DPROCESSOR_{key}"] if is_native else []
    return options | {_FLAGS: ["-O3", "-g0", *native]}
