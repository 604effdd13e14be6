"""Approximate inverses of an operator at the real shift |s|."""

from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.linalg.entries import free_rows, identity_rows
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling


class Preconditioner(Protocol):
    """An approximate inverse of an operator at a real shift. All methods are collective.

    Args:
        modulus: That shift, which is the mean modulus of the shifts that it will serve.
        scaling: The scaling of the operator there.
        options: The user's PETSc options.
    """

    def __init__(
        self, operator: Operator, modulus: float, scaling: Scaling, options: Options
    ) -> None: ...

    @staticmethod
    def suits(operator: Operator, modulus: float) -> bool:
        """Whether this kind should be used for an operator at shifts of this modulus."""

    def apply(self, x: NDArray, transposed: bool) -> NDArray:
        """Solve approximately, in the operator's own units.

        Args:
            x: The right-hand side, as an array (owned dofs,) of PETSc's scalar type.
            transposed: Whether to solve with the transpose.

        Returns:
            The array (owned dofs,). Only its free dofs count.
        """

    def close(self) -> None:
        """Release the memory."""


class PetscPreconditioner:
    """ICC(0) or ILU(0) on each rank, unless the user's `pc_*` options say otherwise."""

    defaults: ClassVar[dict[str, Any]] = {
        "pc_type": "bjacobi",
        "sub_pc_factor_zeropivot": 1e-200,  # PETSc's own threshold is absolute
    }

    def __init__(
        self, operator: Operator, modulus: float, scaling: Scaling, options: Options
    ) -> None:
        self._is_symmetric = operator.is_symmetric
        self._scaling = Scaling(*(_field_means(operator, factors) for factors in scaling))
        rows = identity_rows(operator)
        for weight, matrix in zip(operator.weights(modulus), operator.matrices, strict=True):
            rows = rows + weight * free_rows(operator, matrix)
        block_size = operator.entries[0].block_size
        self._matrix = matrix = petsc_matrix(rows, operator.comm, block_size=block_size)
        self._source, self._target = matrix.createVecs()
        self._target.array_w[:], self._source.array_w[:] = self._scaling
        matrix.diagonalScale(self._target, self._source)
        # This also stores each diagonal entry, which the factorisations need.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        pivots = _missing_pivots(operator, modulus, scaling)
        self._source.array_w[:] = pivots * self._scaling.rows * self._scaling.columns
        matrix.setDiagonal(self._source, PETSc.InsertMode.ADD_VALUES)
        is_definite = _may_be_definite(operator, modulus)
        if is_definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        with options.applied(self.defaults | {"sub_pc_type": "icc" if is_definite else "ilu"}):
            self.pc = PETSc.PC().create(operator.comm)
            self.pc.setOptionsPrefix(options.prefix)
            self.pc.setOperators(matrix)
            self.pc.setFromOptions()
            if self.pc.getType() == "gamg" and operator.near_nullspace is not None:
                _set_near_nullspace(matrix, operator.near_nullspace() / self._scaling.columns)
            self.pc.setUp()
            # Blocks and smoothers read their options when they are first applied.
            self.apply(np.ones(len(operator.free)), False)

    @staticmethod
    def suits(operator: Operator, modulus: float) -> bool:
        """Whether it suits an operator, which it always does."""
        return True

    def apply(self, x: NDArray, transposed: bool) -> NDArray:
        """Solve approximately, for a right-hand side of PETSc's scalar type."""
        transposed = transposed and not self._is_symmetric
        rows, columns = self._scaling.transposed(transposed)
        self._source.array_w[:] = rows * x
        (self.pc.applyTranspose if transposed else self.pc.apply)(self._source, self._target)
        return columns * self._target.array_r

    def close(self) -> None:
        """Release PETSc's objects."""
        for item in (self.pc, self._matrix, self._source, self._target):
            item.destroy()


class Multigrid(PetscPreconditioner):
    """PETSc's algebraic multigrid, unless the user's `pc_*` options say otherwise."""

    defaults: ClassVar[dict[str, Any]] = {
        "pc_type": "gamg",
        # Squaring the graph of a high-order 3D matrix would take more memory than all else.
        "pc_gamg_aggressive_square_graph": False,
        "mg_coarse_sub_pc_factor_shift_type": "nonzero",
    }

    @staticmethod
    def suits(operator: Operator, modulus: float) -> bool:
        """Whether the slab is long, and the space has a known near-nullspace."""
        return operator.near_nullspace is not None and costs.is_long(operator, modulus)


def _may_be_definite(operator: Operator, modulus: float) -> bool:
    """Whether the operator is real and symmetric, with a positive diagonal. Collective."""
    is_negative = operator.free & (operator.diagonal(modulus).real <= 0)
    is_real_symmetric = operator.is_symmetric and operator.is_real
    return is_real_symmetric and not any_rank(operator.comm, is_negative.any())


def _field_means(operator: Operator, factors: NDArray) -> NDArray:
    """Replace each dof's factor by the geometric mean in its field. Collective.

    Multigrid relies on constants, which a factor for each dof would not keep.
    """
    fields = operator.fields & operator.free
    sums, counts = reduce(operator.comm, [fields @ np.log(factors), fields.sum(axis=1)])
    return np.exp(sums / np.maximum(counts, 1) @ fields)


def _missing_pivots(operator: Operator, modulus: float, scaling: Scaling) -> NDArray:
    """An estimate of the pivot of each dof with a zero diagonal, and else zero. Collective."""
    weights = operator.weights(modulus)
    diagonal = operator.diagonal(modulus)
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    pivots = np.zeros(len(diagonal))
    rng = np.random.default_rng(operator.comm.rank)
    for missing in operator.fields & operator.free & (diagonal == 0):
        if any_rank(operator.comm, missing.any()):
            # The scaling has the size of the Schur complement, and a probe finds its sign.
            probe = missing * rng.normal(size=len(missing))
            left, right = (operator.apply(weights, probe, flag) for flag in (True, False))
            sign = np.copysign(1, -reduce(operator.comm, (left * inverse @ right).real))
            pivots += sign * missing / (scaling.rows * scaling.columns)
    return pivots


def _set_near_nullspace(matrix: PETSc.Mat, modes: NDArray) -> None:
    """Attach the rows of `modes` to a matrix, made orthonormal as PETSc wants. Collective."""
    gram = reduce(matrix.comm.tompi4py(), modes @ modes.T)
    vectors = [matrix.createVecRight() for _ in modes]
    for vector, mode in zip(vectors, np.linalg.solve(np.linalg.cholesky(gram), modes), strict=True):
        vector.array_w[:] = mode
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
