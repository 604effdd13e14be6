"""A pytest plugin that compiles forms in a third of the time: `pytest -p tests.quick_forms`.

FFCx makes a Python extension of each form. For a small form, nearly all of the time goes to
setuptools and to Python's headers. This plugin compiles the same C code to a plain library, with
little optimisation. FFCx's own way stays in use in the processes that tests start, and in
`make test-package` and `make test-slow`.
"""

import atexit
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import cffi
import ffcx
import ffcx.compiler
import pytest
from ffcx.codegeneration import get_include_path, jit

COMPILER = shlex.split(sysconfig.get_config_var("CC"))
FLAGS = ["-std=c17", "-Og", "-fPIC", "-pipe", f"-I{get_include_path()}"]
HEADERS = ["math.h", "stdalign.h", "stdlib.h", "string.h", "ufcx.h"]

ffi = cffi.FFI()


@cache
def precompiled_header():
    """A header with those that all forms include. Parsing them takes a quarter of the time."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    header = Path(folder) / "common.h"
    header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
    subprocess.run([*COMPILER, *FLAGS, header], check=True)
    return header


def library_path(cache_dir, module_name):
    """The file of a compiled form. FFCx has no file of this name, so it never loads ours."""
    return Path(cache_dir) / "quick" / f"{module_name}.so"


def compile_library(declarations, ufl_objects, names, module_name, options, cache_dir, *_, **__):
    """Compile forms or expressions into the cache, and return their C code."""
    (_, code), _ = ffcx.compiler.compile_ufl_objects(ufl_objects, options, namespace=module_name)
    path = library_path(cache_dir, module_name)
    path.parent.mkdir(parents=True, exist_ok=True)
    # The file appears at once, so that no process has to wait for another.
    with tempfile.TemporaryDirectory(dir=path.parent) as workspace:
        draft = Path(workspace) / path.name
        source = ["-include", precompiled_header(), "-x", "c", "-"]
        command = [*COMPILER, *FLAGS, *source, "-shared", "-o", draft, "-lm"]
        subprocess.run(command, input=code, text=True, check=True)
        draft.replace(path)
    return code


@cache
def open_library(path, *object_names):
    """The forms or expressions of a library, and what DOLFINx needs of their module."""
    kind = "ufcx_form" if path.name.startswith("libffcx_forms") else "ufcx_expression"
    ffi.cdef("".join(f"extern {kind} {name};" for name in object_names))
    library = ffi.dlopen(str(path))
    objects = [getattr(library, name) for name in object_names]
    return objects, SimpleNamespace(ffi=ffi, lib=library)


def load(cache_dir, module_name, object_names):
    """Load the objects and the module that `compile_library` has just made."""
    return open_library(library_path(cache_dir, module_name), *object_names)


def look_up(module_name, object_names, cache_dir, timeout):
    """Load the objects and the module from the cache, or return None for both."""
    if library_path(cache_dir, module_name).exists():
        return load(cache_dir, module_name, object_names)
    return None, None


def pytest_configure(config):
    """Replace FFCx's functions, in the one release whose private functions these are fitted to."""
    if not ffcx.__version__.startswith("0.11."):
        return
    ffi.cdef(
        jit.UFC_HEADER_DECL.format("float64")
        + jit.UFC_INTEGRAL_DECL
        + jit.UFC_FORM_DECL
        + jit.UFC_EXPRESSION_DECL
    )
    patch = pytest.MonkeyPatch()
    patch.setattr(jit, "_compile_objects", compile_library)
    patch.setattr(jit, "_load_objects", load)
    patch.setattr(jit, "get_cached_module", look_up)
    config.add_cleanup(patch.undo)
