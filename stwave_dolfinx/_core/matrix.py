"""A distributed sparse matrix: the `LinearMap` that also has entries."""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import any_rank, rank_bounds, reduce
from stwave_dolfinx._core.csr import row_magnitudes, selected_entries
from stwave_dolfinx._core.linear_map import LinearMap, empty_columns_of

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"


def _require_petsc_integers(rows: sparse.csr_array, comm: MPI.Comm) -> None:
    """Raise if PETSc's integers cannot count the columns, or any rank's entries. Collective."""
    limit = np.iinfo(PETSc.IntType).max
    remedy = "a PETSc that was built with 64-bit indices"
    if rows.shape[1] > limit:
        raise ValueError(
            f"A matrix has {rows.shape[1]} columns, and PETSc counts up to {limit}. Use {remedy}."
        )
    if any_rank(comm, rows.nnz > limit):
        raise ValueError(
            f"A matrix has more entries on one rank than the {limit} that PETSc can count. "
            f"Use more ranks, or {remedy}."
        )


def petsc_matrix(
    rows: sparse.csr_array, comm: MPI.Comm, owned_columns: int | None = None, block_size: int = 1
) -> PETSc.Mat:
    """The exactly preallocated AIJ matrix of each rank's rows, given with global columns.

    Collective.

    Args:
        owned_columns: How many columns this rank owns, if not as many as it has rows.
    """
    _require_petsc_integers(rows, comm)
    rows.sort_indices()
    columns = rows.shape[0] if owned_columns is None else owned_columns
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(SCALAR, copy=False),
    )
    size = (rows.shape[0], None), (columns, rows.shape[1])
    return PETSc.Mat().createAIJ(size, bsize=block_size, csr=csr, comm=comm)


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """A copy of this rank's rows of a PETSc matrix, with global columns."""
    offsets, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, offsets), (len(offsets) - 1, matrix.size[1]))


def _own_and_outside(rows: sparse.csr_array, first: int, count: int) -> list[sparse.csr_array]:
    """Split rows into their `count` columns from `first` on, and the rest, in PETSc's types."""
    if count == rows.shape[1]:
        own, outside = rows.copy(), sparse.csr_array(rows.shape)
    else:
        is_own = (first <= rows.indices) & (rows.indices < first + count)
        own, outside = selected_entries(rows, is_own), selected_entries(rows, ~is_own)
        own = sparse.csr_array((own.data, own.indices - first, own.indptr), (rows.shape[0], count))
    for part in own, outside:
        part.indptr, part.indices = (
            x.astype(PETSc.IntType, copy=False) for x in (part.indptr, part.indices)
        )
        part.data = part.data.astype(SCALAR, copy=False)
    return [own, outside]


class Matrix:
    """A `LinearMap` that is stored as a PETSc matrix. All methods are collective.

    Args:
        rows: This rank's rows, with global columns.
        owned_columns: How many columns this rank owns, if not as many as it has rows.
        block_size: The number of components at each node.
        like: A matrix with which it shares those of its arrays that are equal.

    Attributes:
        petsc: The PETSc matrix.
        own: This rank's rows in its owned columns, which are numbered from zero. PETSc shares its
            arrays, so nothing may change them.
        outside: This rank's rows in all other columns, with their global numbers. Nothing may
            change them either.
    """

    def __init__(
        self,
        rows: sparse.csr_array,
        comm: MPI.Comm,
        owned_columns: int | None = None,
        block_size: int = 1,
        like: "Matrix | None" = None,
    ) -> None:
        _require_petsc_integers(rows, comm)
        self.comm = comm
        self.block_size = block_size
        self.is_symmetric = False
        self.is_real = not (IS_COMPLEX and any_rank(comm, rows.data.imag.any()))
        self.row_sums = row_magnitudes(rows)
        columns = rows.shape[0] if owned_columns is None else owned_columns
        rows.sort_indices()
        first_column = int(rank_bounds(comm, columns)[comm.rank])
        self.own, self.outside = _own_and_outside(rows, first_column, columns)
        if like is not None:
            for name in ("indptr", "indices", "data"):
                if np.array_equal(theirs := getattr(like.own, name), getattr(self.own, name)):
                    setattr(self.own, name, theirs)
        # PETSc renumbers the columns of the second part in place.
        csr = [(part.indptr, part.indices, part.data) for part in (self.own, self.outside.copy())]
        size = (rows.shape[0], None), (columns, rows.shape[1])
        self.petsc = PETSc.Mat().createAIJWithArrays(size, csr, comm=comm)
        self._right, self._left = self.petsc.createVecs()
        # By their number of vectors, the dense source and target of `apply_to_each`.
        self._blocks: dict[int, tuple[PETSc.Mat, PETSc.Mat]] = {}

    def rows(self, mask: NDArray) -> sparse.csr_array:
        """This rank's rows of diag(mask) K diag(mask), with global columns."""
        masked = self.petsc.copy()
        self._left.array_w[:] = mask
        masked.diagonalScale(self._left, self._left)
        rows = rows_of(masked)
        masked.destroy()
        return rows.real.copy() if IS_COMPLEX and self.is_real else rows

    def apply(self, x: NDArray, transposed: bool = False) -> NDArray:
        """The product with a vector, real or complex in any build."""
        if np.iscomplexobj(x) and not IS_COMPLEX:
            return self.apply(x.real, transposed) + 1j * self.apply(x.imag, transposed)
        source, target = (self._left, self._right) if transposed else (self._right, self._left)
        source.array_w[:] = x
        (self.petsc.multTranspose if transposed else self.petsc.mult)(source, target)
        product = target.array_r
        return (product.real if self.is_real and np.isrealobj(x) else product).copy()

    def __matmul__(self, x: NDArray) -> NDArray:
        return self.apply(x)

    def apply_to_each(self, vectors: NDArray, transposed: bool = False) -> NDArray:
        """The product with each row of an array. One reading of the matrix serves several."""
        is_split = np.iscomplexobj(vectors) and not IS_COMPLEX
        if len(vectors) < 2 or is_split or (transposed and not self.is_symmetric):
            return np.array([self.apply(vector, transposed) for vector in vectors])
        if len(vectors) not in self._blocks:
            sizes = self._right.getSizes(), (None, len(vectors))
            source = PETSc.Mat().createDense(sizes, comm=self.comm)
            source.setUp().assemble()
            self._blocks[len(vectors)] = source, self.petsc.matMult(source)
        source, target = self._blocks[len(vectors)]
        source.getDenseArray()[:] = vectors.T
        self.petsc.matMult(source, target)
        products = target.getDenseArray().T
        products = (products.real if self.is_real and np.isrealobj(vectors) else products).copy()
        if len(vectors) > 2:  # too large to keep
            for block in self._blocks.pop(len(vectors)):
                block.destroy()
        return products

    def scaled(self, factor: float, plus: LinearMap | None = None) -> Any:
        """The operator factor · K + plus. A `plus` of None stands for zero."""
        if plus is None and factor == 1:
            return self
        if isinstance(plus, Assemblable):  # which then need not be assembled
            return plus.scaled(1.0, plus=self.scaled(factor))
        rows = factor * rows_of(self.petsc)
        if plus is not None:
            rows = rows + rows_of(entries_of(plus).petsc)
        result = Matrix(rows, self.comm, block_size=self.block_size)
        result.is_symmetric = self.is_symmetric and (plus is None or plus.is_symmetric)
        return result

    def times(self, other: "Matrix", transposed: bool = False) -> sparse.csr_array:
        """Multiply this matrix, or its transpose, by another one, and return the owned rows."""
        product = (self.petsc.transposeMatMult if transposed else self.petsc.matMult)(other.petsc)
        rows = rows_of(product)
        product.destroy()
        return rows

    def empty_rows(self) -> NDArray[np.bool_]:
        """Which owned rows are zero."""
        return self.row_sums == 0

    def empty_columns(self) -> NDArray[np.bool_]:
        """Which owned columns are zero."""
        return empty_columns_of(self, len(self.row_sums))

    def columns(self, chosen: NDArray[np.integer], square: bool = False) -> "Matrix":
        """The columns that each rank chooses among its own; if `square`, only on those rows."""
        first = self.petsc.getOwnershipRangeColumn()[0]
        columns = PETSc.IS().createGeneral((first + chosen).astype(PETSc.IntType), self.comm)
        rows = PETSc.IS().createStride(len(self.row_sums), self.petsc.owner_range[0], 1, self.comm)
        part = self.petsc.createSubMatrix(columns if square else rows, columns)
        local = rows_of(part)
        for temporary in (part, rows, columns):
            temporary.destroy()
        matrix = Matrix(local, self.comm, len(chosen), like=self)
        matrix.is_symmetric = square and self.is_symmetric
        return matrix

    @cached_property
    def nonzeros(self) -> int:
        """The number of stored entries on all ranks together."""
        return int(reduce(self.comm, self.own.nnz + self.outside.nnz))

    @cached_property
    def diagonal(self) -> NDArray:
        """The owned diagonal entries."""
        self.petsc.getDiagonal(self._left)
        return self._left.array_r.copy()

    @property
    def transpose(self) -> "Matrix":
        """The transpose Kᵀ, which is made once."""
        return self if self.is_symmetric else self._transpose

    @cached_property
    def _transpose(self) -> "Matrix":
        transposed = self.petsc.transpose(PETSc.Mat())
        rows = rows_of(transposed)
        transposed.destroy()
        return Matrix(rows, self.comm, len(self.row_sums))

    def equals(self, other: object) -> bool:
        """Whether two matrices on one communicator have the very same entries."""
        if other is self:
            return True
        return isinstance(other, Matrix) and not differ(self.comm, _arrays(self), _arrays(other))


def diagonal_matrix(values: NDArray, comm: MPI.Comm, block_size: int = 1) -> Matrix:
    """The matrix with these owned entries on its diagonal. Collective."""
    bounds = rank_bounds(comm, len(values))
    csr = values, np.arange(*bounds[comm.rank : comm.rank + 2]), np.arange(len(values) + 1)
    matrix = Matrix(sparse.csr_array(csr, (len(values), bounds[-1])), comm, block_size=block_size)
    matrix.is_symmetric = True
    return matrix


@runtime_checkable
class Assemblable(Protocol):
    """An operator without entries, which can make them."""

    def assembled(self) -> Matrix:
        """The operator's matrix. Collective."""


def entries_of(operator: LinearMap) -> Matrix:
    """The matrix of an operator, for a method that cannot do with its products alone."""
    if isinstance(operator, Assemblable):
        return operator.assembled()
    if not isinstance(operator, Matrix):
        raise TypeError(f"This method needs entries, which a {type(operator).__name__} lacks.")
    return operator


def _arrays(matrix: Matrix) -> list[NDArray]:
    """All arrays that hold this rank's rows."""
    return [
        x for part in (matrix.own, matrix.outside) for x in (part.indptr, part.indices, part.data)
    ]
