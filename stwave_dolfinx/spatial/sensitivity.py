"""The gradient of the misfit through a matrix, summed over all slabs."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.compat import packed_coefficients
from stwave_dolfinx.spatial.derivatives import Derivative

# Pairs of vectors to gather before they are summed, so that the sum is a matrix product.
_PENDING = 32


def _by_entity(packed: dict[Any, NDArray]) -> dict[Any, NDArray]:
    """Views with one row per cell or facet. DOLFINx spreads an interior facet over two rows."""
    return {
        (kind, label): array.reshape(len(array) // 2, 2 * array.shape[1])
        if kind == fem.IntegralType.interior_facet
        else array
        for (kind, label), array in packed.items()
    }


class MatrixSensitivity:
    """The gradient of Re Σ testᵀ K trial over many pairs of vectors. All methods are collective.

    Assembling the derivative for each pair would cost several marches. But on each cell it is
    bilinear in the cell's dofs, so the sum of their outer products is all that it needs; that is
    assembled at the end, column by column, through DOLFINx's packed coefficients.
    """

    def __init__(self, derivative: Derivative) -> None:
        self._derivative = derivative
        self._pending: list[dict] = []
        self._columns: list[dict[Any, NDArray]] = []
        # Each operand's columns in the packed arrays are those that change with it.
        for operand in derivative.operands:
            operand.x.array[:] = 0
        before = _by_entity(self._packed())
        for operand in derivative.operands:
            operand.x.array[:] = np.nan
            after = _by_entity(self._packed())
            marks = {key: np.isnan(after[key]) & ~np.isnan(before[key]) for key in after}
            self._columns.append({key: np.flatnonzero(m.any(axis=0)) for key, m in marks.items()})
            operand.x.array[:] = 0
        self._sums: dict[Any, Any] = dict.fromkeys(before, 0)

    def _packed(self) -> dict[Any, NDArray]:
        return {} if self._derivative.form is None else packed_coefficients(self._derivative.form)

    def add(self, tests: NDArray, trials: NDArray) -> None:
        """Add the pairs of rows."""
        for test, trial in zip(tests, trials, strict=True):
            self._derivative.set(test, trial)
            self._pending.append(_by_entity(self._packed()))
        if len(self._pending) >= _PENDING:
            self._sum_pending()

    def _sum_pending(self) -> None:
        tests, trials = self._columns
        for key in self._sums if self._pending else ():
            stack = np.array([packed[key] for packed in self._pending]).transpose(1, 0, 2)
            # The form conjugates its test function, so that takes the conjugate of the trial.
            left = np.ascontiguousarray(stack[:, :, trials[key]].conj().transpose(0, 2, 1))
            self._sums[key] += left @ np.ascontiguousarray(stack[:, :, tests[key]])
        self._pending.clear()

    def local_gradient(self) -> NDArray:
        """This rank's contribution to the gradient."""
        self._sum_pending()
        (tests, trials), packed = self._columns, self._packed()
        gradient = 0 * self._derivative.local_gradient(packed)
        for column in range(max(map(len, trials.values()), default=0)):
            for key, array in _by_entity(packed).items():
                array[:, trials[key]] = np.arange(len(trials[key])) == column
                if column < len(trials[key]):
                    array[:, tests[key]] = self._sums[key][:, column]
            gradient += self._derivative.local_gradient(packed)
        return gradient
