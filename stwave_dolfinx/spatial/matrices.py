"""Assembling bilinear forms into matrices."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from stwave_dolfinx._core.collective import all_finite
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.machine import return_freed_memory
from stwave_dolfinx._core.matrix import Matrix, rows_of
from stwave_dolfinx.problem.compiling.compiler import Piece
from stwave_dolfinx.spaces.dofs import global_size, owned_size
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.forms import Form

# With this fraction of nonzeros a matrix keeps its whole pattern, which others can then share.
_DENSE = 0.98
# With more dofs than this on one rank, it pays to hand freed memory back to the system.
LARGE = 30_000
# The most components at a node that DOLFINx assembles into its own matrix.
_LARGEST_BLOCK = 9


class Assembler:
    """Assembles bilinear forms, without boundary conditions. All methods are collective.

    The rows that it returns are valid until its next call.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        # Finding a sparsity pattern takes half as long as assembly, so forms share theirs.
        self._storage: dict[tuple, la.MatrixCSR] = {}

    def matrix(self, forms: Sequence[Form]) -> Matrix:
        """The matrix of a sum of forms."""
        return self.wrap(self.rows(forms)[0])

    def matrix_and_support(
        self, forms: Sequence[Form], like: LinearMap | None = None
    ) -> tuple[Matrix, NDArray[np.bool_]]:
        """The matrix of a sum of forms, and which owned dofs lie in the cells of those forms.

        Args:
            like: A matrix whose arrays it shares where they are equal.
        """
        rows, touched = self.rows(forms)
        return self.wrap(rows, like if isinstance(like, Matrix) else None), touched

    def wrap(self, rows: sparse.csr_array, like: Matrix | None = None) -> Matrix:
        """The matrix with these rows, which may share its pattern with another."""
        return Matrix(rows, self._layout.comm, block_size=self._layout.block_size, like=like)

    def rows(self, forms: Sequence[Form], finite: bool = True) -> tuple[sparse.csr_array, NDArray]:
        """This rank's rows of a sum of forms, and which owned dofs lie in their cells.

        The columns of each row are sorted.

        Args:
            finite: Whether an entry that is not finite raises ValueError.
        """
        layout = self._layout
        rows = sparse.csr_array((layout.size, layout.global_size))
        touched = np.zeros(layout.size, bool)
        pieces = [piece for form in forms for piece in form.compiled]
        for piece in pieces:
            part = layout.global_rows(self._rows(piece), *piece.block)
            touched |= np.diff(part.indptr) > 0
            if piece.block[0] != piece.block[1]:
                touched[layout.owned_among(part.indices)] = True
            if np.count_nonzero(part.data) < _DENSE * part.nnz:
                part.eliminate_zeros()
            part.sort_indices()  # or else a sum takes memory for the columns of all ranks
            rows = part if len(pieces) == 1 else rows + part
        if finite and not all_finite(layout.comm, rows.data):
            raise ValueError(
                f"{forms[0].name} is not finite. Look for NaN or inf in its coefficients."
            )
        if layout.prolongation:
            rows = layout.prolongation.matrix(rows)
        return rows, touched

    def _rows(self, piece: Piece) -> sparse.csr_array:
        """This rank's rows of one piece, numbered within its blocks, with its pattern's zeros."""
        test, trial = (self._layout.spaces[block] for block in piece.block)
        shape = owned_size(test), global_size(trial)
        size = test.dofmap.index_map_bs
        if size == trial.dofmap.index_map_bs and size <= _LARGEST_BLOCK:
            return _owned_rows(self._assembled(piece), size, shape)
        # Only PETSc's assembler takes larger blocks, and those between a vector and a scalar.
        matrix = petsc.assemble_matrix(piece.compiled)
        matrix.assemble()
        rows = rows_of(matrix)
        matrix.destroy()
        return rows

    def _assembled(self, piece: Piece) -> la.MatrixCSR:
        """Assemble one piece, into the storage of an earlier one on the same region if it may."""
        # DOLFINx's own matrix assembles faster than PETSc's, and needs no communicator of ours.
        compiled = piece.compiled
        regions = {
            (
                i.integral_type(),
                i.subdomain_id(),
                id(i.subdomain_data()),
                i.ufl_domain(),
                piece.block,
            )
            for i in piece.symbolic.integrals()
        }
        # The compiler drops integrals that vanish, which would leave a region out of the pattern.
        if len(regions) > 1 or not compiled.integral_types:
            return fem.assemble_matrix(compiled)
        if (region := regions.pop()) not in self._storage:
            self._storage[region] = fem.create_matrix(compiled)
            if self._layout.size > LARGE:
                return_freed_memory()  # the sparsity pattern has left a matrix's worth
        self._storage[region].set_value(0)
        return fem.assemble_matrix(self._storage[region], compiled)


def _owned_rows(matrix: la.MatrixCSR, size: int, shape: tuple[int, int]) -> sparse.csr_array:
    """The owned rows of a matrix of blocks (size, size), with global columns. Collective."""
    matrix.scatter_reverse()
    index_map = matrix.index_map(1)
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    offsets = matrix.indptr[: shape[0] // size + 1]
    fits = max(offsets[-1] * size**2, shape[1]) <= np.iinfo(PETSc.IntType).max
    index_type = PETSc.IntType if fits else np.int64
    offsets = offsets.astype(index_type)
    columns = numbers.astype(index_type)[matrix.indices[: offsets[-1]]]
    values = matrix.data[: offsets[-1] * size**2]
    if size == 1 or not shape[0]:
        return sparse.csr_array((values, columns, offsets), shape)
    return sparse.bsr_array((values.reshape(-1, size, size), columns, offsets), shape).tocsr()
