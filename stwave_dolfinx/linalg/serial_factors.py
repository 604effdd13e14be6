"""Factorisations on one rank, in true complex arithmetic also where PETSc is real."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from stwave_dolfinx.linalg.dissection import Batch, Dissection


def equilibration(diagonal: NDArray, row_sums: NDArray) -> NDArray:
    """The symmetric scaling that frees pivoting and our checks from the user's units."""
    size = np.where(abs(diagonal) > 1e-12 * row_sums, abs(diagonal), row_sums)
    return 1 / np.sqrt(np.where(size > 0, size, 1))


class FrontalFactor:
    """A symmetric matrix, eliminated front by front. It pivots within fronts only.

    Of a front [[P, Q], [Qᵀ, R]] it keeps P⁻¹ [I, Q], and hands R − Qᵀ P⁻¹ Q to its parent.
    """

    def __init__(self, plan: Dissection, values: NDArray) -> None:
        self._plan, self._dtype = plan, values.dtype
        self._steps: list[tuple[Batch, NDArray]] = []
        updates: list[tuple[Batch, NDArray]] = []
        for level in plan.levels:
            buffer = np.zeros(level.batches[-1].storage.stop, values.dtype)
            buffer[level.places] = values[level.entries]
            buffer[level.padding] = 1
            while updates:
                child, update = updates.pop()
                places = child.parent_rows[:, :, None] + child.parent_columns[:, None, :]
                np.add.at(buffer, places.ravel(), update.ravel())
            for batch in level.batches:
                i, width = batch.inner, batch.inner + batch.outer
                fronts = buffer[batch.storage].reshape(batch.count, width, width)
                coupling = fronts[:, :i, i:]
                kept = np.empty((batch.count, i, width), values.dtype)
                kept[:, :, :i] = np.linalg.inv(fronts[:, :i, :i])
                np.matmul(kept[:, :, :i], coupling, out=kept[:, :, i:])
                if batch.outer:
                    update = coupling.transpose(0, 2, 1) @ kept[:, :, i:]
                    updates.append((batch, np.subtract(fronts[:, i:, i:], update, out=update)))
                if i:
                    self._steps.append((batch, kept))

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for one right-hand side."""
        x = np.zeros(self._plan.work_size + 1, self._dtype)
        x[self._plan.slots] = rhs
        for batch, kept in self._steps:
            inner = x[batch.slots].reshape(batch.count, 1, batch.inner)
            product = inner @ kept
            inner[:] = product[:, :, : batch.inner]
            np.subtract.at(x, batch.neighbours.ravel(), product[:, :, batch.inner :].ravel())
        for batch, kept in reversed(self._steps):
            x[batch.slots] -= (kept[:, :, batch.inner :] @ x[batch.neighbours][:, :, None]).ravel()
        return x[self._plan.slots]

    def close(self) -> None:
        """Release the memory."""
        self._steps.clear()


class SuperLUFactor:
    """Any matrix, by SciPy's SuperLU, which has the least overhead on small systems."""

    def __init__(self, matrix: sparse.csr_array, scale: NDArray) -> None:
        self._scale = scale
        values = matrix.data * scale[matrix.indices] * np.repeat(scale, np.diff(matrix.indptr))
        # Read as columns, the rows are those of the transpose.
        self._factor = splu(
            sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for one right-hand side."""
        return self._scale * self._factor.solve(self._scale * rhs, "N" if transposed else "T")

    def close(self) -> None:
        """Release the memory."""
        del self._factor
