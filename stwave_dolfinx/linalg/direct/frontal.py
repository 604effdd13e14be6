"""Our own multifrontal factorisation: on one rank, and complex also where PETSc is real."""

import ctypes
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx.linalg.direct.factorisation import Request, TrialSolve
from stwave_dolfinx.linalg.direct.fronts import Fronts, by_planes, with_late_zero_pivots
from stwave_dolfinx.linalg.direct.groups import GroupOperator, is_small
from stwave_dolfinx.linalg.kernels import build, lanes
from stwave_dolfinx.linalg.methods.failures import out_of_memory
from stwave_dolfinx.linalg.methods.options import Options

# A factorisation without pivoting is kept if it leaves a relative residual below this.
_WORST_RESIDUAL = 1e-12


class FrontalFactoriser:
    """A `Factoriser` for symmetric systems that are not small. All shifts use one analysis."""

    def __init__(self, operator: GroupOperator, options: Options) -> None:
        self._operator = operator
        self._kernels = None
        is_worth_it = operator.is_symmetric and not is_small(operator.dimension, operator.size)
        self._suits = operator.comm.size == 1 and not options.given()
        if is_worth_it and any_rank(operator.everyone, self._suits):
            self._kernels = load_kernels(operator.everyone)

    @cached_property
    def _fronts(self) -> Fronts:
        """The analysis of the operator's pattern."""
        assert self._kernels is not None
        operator = self._operator
        kernels = self._kernels.analysis
        pattern = operator.pattern
        is_zero = pattern.diagonal() == 0
        order = by_planes(kernels, pattern, operator.positions)
        return Fronts(kernels, pattern, with_late_zero_pivots(order, pattern, is_zero))

    def factorise(self, request: Request) -> "FrontalFactorisation | None":
        """Factorise the operator at a shift, unless it does not suit or needs pivoting."""
        if not self._suits or self._kernels is None:
            return None
        scale = request.scaling.rows
        memory = request.memory
        rows = self._operator.shifted(request.shift)
        fronts = self._fronts
        entries = request.total * fronts.entries + fronts.stack_size + fronts.largest**2
        if (size := entries * rows.dtype.itemsize) > memory:
            raise out_of_memory(f"It needs {size / 1e9:.2f} of {memory / 1e9:.2f} GB.")

        def multiply(x: NDArray) -> NDArray:
            return scale * (rows @ (scale * x))

        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            factor = FrontalFactorisation(self._kernels, fronts, rows.data)
            trial = TrialSolve(
                self._operator.comm, len(scale), multiply, lambda b: factor.solve(b / scale) / scale
            )
            residual = abs(multiply(trial.difference)).max() / abs(trial.rhs).max()
            if residual <= _WORST_RESIDUAL and trial.has_succeeded():
                return factor
        logger.info("The system needs pivoting, so it is factorised again.")
        return None


class FrontalKernels(NamedTuple):
    """The compiled files of the factorisation."""

    analysis: build.Kernels
    real: build.Kernels
    complex: build.Kernels


def load_kernels(comm: MPI.Comm) -> FrontalKernels | None:
    """The kernels of the factorisation, or None if they cannot be compiled. Collective."""
    analysis = build.load(comm, "analysis")
    if analysis is None:
        return None
    # From SciPy 1.18 on, a build of BLAS may have 64-bit integers.
    wide = int(_blas_signature("dgemm").split(b",")[2].strip() != b"int *")
    real = build.load(comm, "frontal", COMPLEX=0, WIDE_BLAS=wide)
    complex_ = build.load(comm, "frontal", COMPLEX=1, WIDE_BLAS=wide)
    return FrontalKernels(analysis, real, complex_) if real and complex_ else None


class FrontalFactorisation:
    """The `Factorisation` L Lᵀ of a symmetric matrix. A zero pivot raises LinAlgError.

    Args:
        values: The matrix's entries, on the pattern that `fronts` was made for.
    """

    def __init__(self, kernels: FrontalKernels, fronts: Fronts, values: NDArray) -> None:
        self._fronts = fronts
        self._is_real = np.isrealobj(values)
        # A real matrix that is not positive definite has a complex L.
        if self._is_real and self._factorise(kernels.real, values, "d"):
            return
        if not self._factorise(kernels.complex, values.astype(complex, copy=False), "z"):
            raise np.linalg.LinAlgError("A pivot is zero.")

    def _factorise(self, kernels: build.Kernels, values: NDArray, prefix: str) -> bool:
        """Compute L with the BLAS routines of this prefix. Returns whether all pivots served."""
        fronts = self._fronts
        self._kernels = kernels
        self._structure = fronts.structure(kernels)
        sizes = fronts.entries, fronts.largest**2, fronts.stack_size
        self._factor, front, stack = (np.empty(size, values.dtype) for size in sizes)
        work = np.empty(len(fronts.order) + len(fronts.inner), np.int32)
        blas = (
            kernels.ffi.cast("void *", _blas_address(prefix + name)) for name in ("gemm", "syrk")
        )
        return not kernels.factorise(
            self._structure, values, self._factor, front, stack, work, *blas
        )

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for one right-hand side. The matrix is its own transpose."""
        x = rhs[self._fronts.order].astype(self._factor.dtype, copy=False)
        work = np.empty(self._fronts.largest, x.dtype)
        self._kernels.solve(self._structure, self._factor, x, work)
        return (x.real if self._is_real else x)[self._fronts.steps]

    def solve_batch(self, parts: list[NDArray], transposed: bool = False) -> None:
        """Replace the real and imaginary parts of several right-hand sides by the solutions'."""
        real = parts[0]
        if real.shape[1] > lanes.MOST_SHOTS:  # for which the kernel has room
            for first in range(0, real.shape[1], lanes.MOST_SHOTS):
                shots = slice(first, first + lanes.MOST_SHOTS)
                group = [part[:, shots].copy() for part in parts]
                self.solve_batch(group)
                for part, solution in zip(parts, group, strict=True):
                    part[:, shots] = solution
            return
        # A complex L needs room for an imaginary part, and a real L never reads it.
        needs_scratch = np.iscomplexobj(self._factor) and len(parts) == 1
        imaginary = np.zeros_like(real) if needs_scratch else parts[-1]
        work = lanes.zeros((self._fronts.largest, 2, lanes.MOST_SHOTS))
        self._kernels.solve_batch(
            self._structure,
            self._factor,
            self._fronts.unknowns,
            real.shape[1],
            real,
            imaginary,
            work,
        )

    def close(self) -> None:
        """Release the memory."""
        del self._factor


def _blas_signature(name: str) -> bytes:
    """The C declaration of a routine of SciPy's BLAS, which is the name of its capsule."""
    getter = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return getter(("PyCapsule_GetName", ctypes.pythonapi))(cython_blas.__pyx_capi__[name])


def _blas_address(name: str) -> int:
    """The address of a routine of SciPy's BLAS, so that the kernels need no BLAS of their own."""
    getter = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    capsule = cython_blas.__pyx_capi__[name]
    return getter(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _blas_signature(name))
