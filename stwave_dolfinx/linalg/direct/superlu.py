"""SciPy's SuperLU: on one rank, with pivoting, and complex also where PETSc is real."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from stwave_dolfinx.linalg.direct.factorisation import Request, TrialSolve, solve_columns
from stwave_dolfinx.linalg.direct.groups import GroupOperator, is_small
from stwave_dolfinx.linalg.methods.failures import out_of_memory, singular
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.scaling import Scaling


class SuperLUFactoriser:
    """A `Factoriser` for small systems, where it has the least overhead, and for any in 2D."""

    def __init__(self, operator: GroupOperator, options: Options) -> None:
        self._operator = operator
        is_quick = is_small(operator.dimension, operator.size) or operator.dimension == 2
        self._suits = is_quick and operator.comm.size == 1 and not options.given()

    def factorise(self, request: Request) -> "SuperLUFactorisation | None":
        """Factorise the operator at a shift, unless SuperLU does not suit it."""
        if not self._suits:
            return None
        return SuperLUFactorisation(self._operator.shifted(request.shift), request.scaling)


class SuperLUFactorisation:
    """SuperLU's `Factorisation` of a matrix, which it scales first and checks afterwards."""

    def __init__(self, rows: sparse.csr_array, scaling: Scaling) -> None:
        self._scaling = scaling
        left, right = scaling
        values = rows.data * right[rows.indices] * np.repeat(left, np.diff(rows.indptr))
        # Read as columns, the rows are those of the transpose.
        transpose = sparse.csc_array((values, rows.indices, rows.indptr), rows.shape)
        try:
            self._lu = splu(
                transpose, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            # SciPy raises the same class for a singular matrix and for a lack of memory.
            kind = singular if "singular" in str(error) else out_of_memory
            raise kind(f"SuperLU failed: {error}.") from error
        TrialSolve(MPI.COMM_SELF, len(left), transpose.dot, self._lu.solve).require_success()

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for one right-hand side, or for one in each column."""
        left, right = self._scaling.transposed(transposed)
        mode = "N" if transposed else "T"  # SuperLU has factorised the transpose
        solution = self._lu.solve((left * rhs.T).T, mode)
        return (right * solution.T).T

    def solve_batch(self, parts: list[NDArray], transposed: bool = False) -> None:
        """Replace the real and imaginary parts of several right-hand sides by the solutions'."""
        solve_columns(self.solve, parts, transposed)

    def close(self) -> None:
        """Release the memory."""
        del self._lu
