"""Factorisations through PETSc, by MUMPS unless the user's options say otherwise."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat_petsc import has_transposed_block_solve
from stwave_dolfinx._core.errors import SolverError, logger
from stwave_dolfinx._core.matrix import IS_COMPLEX, SCALAR, petsc_matrix
from stwave_dolfinx.linalg.direct.factorisation import Request, TrialSolve, solve_columns
from stwave_dolfinx.linalg.direct.groups import GroupOperator
from stwave_dolfinx.linalg.methods.failures import (
    divergence,
    out_of_memory,
    petsc_failures,
    singular,
)
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.scaling import Scaling

# Values of MUMPS's INFOG(1). In the factorisation PETSc passes them on without raising.
_LACKS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_FAILURES: dict[int, Callable[[str], SolverError]] = {
    **dict.fromkeys((-6, -10), singular),
    **dict.fromkeys((-5, -7, -13, -19, *_LACKS_WORKSPACE), out_of_memory),
}
# A shift whose real part is below this fraction of its modulus is near the imaginary axis.
_NEAR_AXIS = 0.05


class PetscFactorisation:
    """A distributed matrix, factorised and checked. All methods are collective.

    Args:
        matrix: Taken over, scaled in place, and destroyed by `close`.
        symmetric: Whether the matrix equals its transpose.
        checked: Whether to insist that a known solution is recovered.
        defaults: Further options, which apply unless the user gives them.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        scaling: Scaling,
        options: Options,
        *,
        symmetric: bool,
        checked: bool = True,
        defaults: dict[str, Any] | None = None,
    ) -> None:
        self._matrix = matrix
        self._scaling = scaling
        self._comm = matrix.comm.tompi4py()
        self._target, self._source = matrix.createVecs()
        self._target.array_w[:], self._source.array_w[:] = scaling
        matrix.diagonalScale(self._target, self._source)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._ksp = PETSc.KSP()
        self._is_symmetric = symmetric
        defaults = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            **(defaults or {}),
        }
        package = str(options.given().get("pc_factor_mat_solver_type"))
        if package.startswith("superlu"):
            defaults["pc_type"] = "lu"
        try:
            with petsc_failures():
                trial = self._factorise(options, defaults)
            if checked:
                cause = " Check that petsc_options name an exact solver." if options.given() else ""
                trial.require_success(cause)
        except SolverError:
            self.close()
            raise

    def _factorise(self, options: Options, defaults: dict[str, Any]) -> TrialSolve:
        """Factorise by a first solve, with more workspace until it suffices."""
        overrides: dict[str, Any] = {}
        multiply = partial(self._apply, self._matrix.mult)
        for _ in range(10):
            self._ksp.destroy().create(self._matrix.comm)
            self._ksp.setOptionsPrefix(options.prefix)
            self._ksp.setOperators(self._matrix)
            with options.applied(defaults, overrides):
                self._ksp.setFromOptions()
                solve = partial(self._apply, self._ksp.solve)
                try:
                    trial = TrialSolve(self._comm, self._source.local_size, multiply, solve)
                except PETSc.Error:
                    # PETSc raises MUMPS's errors of the solve phase, and leaves the vectors locked.
                    if self._mumps_code() not in _LACKS_WORKSPACE:
                        raise
                    self._target, self._source = self._matrix.createVecs()
            if (code := self._mumps_code()) not in _LACKS_WORKSPACE:
                break
            relaxation = 2 * max(self._ksp.getPC().getFactorMatrix().getMumpsIcntl(14), 25)
            logger.info("MUMPS lacks workspace; trying again with %d%% extra.", relaxation)
            overrides = {"mat_mumps_icntl_14": relaxation}
        if code < 0:
            raise _FAILURES.get(code, SolverError)(f"MUMPS failed with INFOG(1) = {code}.")
        self._require_success()
        return trial

    def _mumps_code(self) -> int:
        """MUMPS's error code INFOG(1), or zero if MUMPS has not run."""
        pc = self._ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            with suppress(PETSc.Error):
                return pc.getFactorMatrix().getMumpsInfog(1)
        return 0

    def _apply(self, operation: Callable, values: NDArray) -> NDArray:
        """Apply one of PETSc's `operation(source, target)` to this rank's part of a vector."""
        self._source.array_w[:] = values
        operation(self._source, self._target)
        with on_all_ranks(self._comm):
            return self._target.array_r.copy()

    def _require_success(self) -> None:
        """Raise if PETSc reports that its latest solve has failed."""
        if reason := divergence(self._ksp):
            raise singular(f"PETSc's solve failed with {reason}. Check petsc_options.")

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for this rank's part of one right-hand side, or of one in each row."""
        solve = self._ksp.solveTranspose if transposed else self._ksp.solve
        left, right = self._scaling.transposed(transposed)
        with on_all_ranks(self._comm):
            rhs = left * rhs
        with petsc_failures():  # in this phase PETSc does raise MUMPS's errors
            if rhs.ndim == 1:
                solution = self._apply(solve, rhs)
            else:
                solution = self._solve_rows(rhs, transposed)
        self._require_success()
        solution *= right
        return solution

    def _solve_rows(self, rhs: NDArray, transposed: bool) -> NDArray:
        """Solve the scaled system for each row of an array, at once if PETSc can."""
        is_plain = not transposed or self._is_symmetric
        if not is_plain and not has_transposed_block_solve():
            return np.array([self._apply(self._ksp.solveTranspose, row) for row in rhs])
        sizes = self._source.getSizes(), (None, len(rhs))
        source, target = (PETSc.Mat().createDense(sizes, comm=self._comm) for _ in range(2))
        try:
            for matrix in source, target:
                matrix.setUp().assemble()
            source.getDenseArray()[:] = rhs.T
            (self._ksp.matSolve if is_plain else self._ksp.matSolveTranspose)(source, target)
            return target.getDenseArray().T.copy()
        finally:
            source.destroy()
            target.destroy()

    def close(self) -> None:
        """Release PETSc's objects."""
        for item in (self._ksp, self._matrix, self._target, self._source):
            item.destroy()


class PetscFactoriser:
    """A `Factoriser` for any system, on any number of ranks."""

    def __init__(self, operator: GroupOperator, options: Options) -> None:
        self._operator = operator
        self._options = options

    def factorise(self, request: Request) -> "ShiftedFactorisation":
        """Factorise the operator at a shift."""
        return ShiftedFactorisation(self._operator, request, self._options)


class ShiftedFactorisation:
    """PETSc's `Factorisation` of an operator at a shift, which may be complex in a real build."""

    def __init__(self, operator: GroupOperator, request: Request, options: Options) -> None:
        self._comm = operator.comm
        shift = request.shift
        scaling = request.scaling
        # This phase makes the real part positive definite, so that no pivot has to be delayed.
        # Near the imaginary axis no phase does, and this one would leave a tiny diagonal.
        is_off_axis = abs(shift.real) > _NEAR_AXIS * abs(shift)
        self._phase = abs(shift) / shift if is_off_axis else 1.0
        with on_all_ranks(self._comm):
            rows = self._phase * operator.shifted(shift)
            self._is_paired = np.iscomplexobj(rows.data) and not IS_COMPLEX
            if self._is_paired:
                rows = _real_form(rows)
                scaling = Scaling(*np.repeat(scaling, 2, axis=1))
            rows = rows.astype(SCALAR, copy=False)
        matrix = petsc_matrix(rows, operator.comm, block_size=2 if self._is_paired else 1)
        # In 2D, approximate minimum fill orders as well as METIS, and sooner.
        defaults = {"mat_mumps_icntl_7": 2} if operator.dimension < 3 else {}
        self._inner = PetscFactorisation(
            matrix, scaling, options, symmetric=operator.is_symmetric, defaults=defaults
        )

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for this rank's part of one right-hand side, or of one in each column."""
        with on_all_ranks(self._comm):
            rhs = np.ascontiguousarray(self._phase * rhs.T)
            rhs = rhs.conj().view(float) if self._is_paired else rhs
        solution = self._inner.solve(rhs, transposed)
        return (solution.view(complex) if self._is_paired else solution).T

    def solve_batch(self, parts: list[NDArray], transposed: bool = False) -> None:
        """Replace the real and imaginary parts of several right-hand sides by the solutions'."""
        solve_columns(self.solve, parts, transposed)

    def close(self) -> None:
        """Release PETSc's objects."""
        self._inner.close()


def _real_form(rows: sparse.csr_array) -> sparse.csr_array:
    """The real matrix [[R, −S], [−S, −R]] that stands for R + iS, with its two parts interleaved.

    It is symmetric if R and S are. Its right-hand side is the conjugate of the complex one.
    """
    shape = 2 * rows.shape[0], 2 * rows.shape[1]
    if not rows.shape[0]:
        return sparse.csr_array(shape)
    r, s = rows.data.real, rows.data.imag
    blocks = np.column_stack([r, -s, -s, -r]).reshape(-1, 2, 2)
    return sparse.bsr_array((blocks, rows.indices, rows.indptr), shape).tocsr()
