"""The gradient of the misfit through a matrix, summed over all slabs and shots."""

import math
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.compat import packed_coefficients
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.gradient import Gradient

# The values of so many bytes are gathered at once, so that they stay in the cache.
_GATHERED = 2**18


def _by_entity(packed: dict[Any, NDArray]) -> dict[Any, NDArray]:
    """Views with one row per cell or facet. DOLFINx spreads an interior facet over two rows."""
    return {
        (kind, label): array.reshape(len(array) // 2, 2 * array.shape[1])
        if kind == fem.IntegralType.interior_facet
        else array
        for (kind, label), array in packed.items()
    }


def _flat(array: NDArray, axis: int) -> NDArray:
    """With all axes from this one on as one."""
    return array.reshape(*array.shape[:axis], math.prod(array.shape[axis:]))


class _Operand:
    """Where a Function stands among a form's packed coefficients.

    Attributes:
        columns: Its columns in the packed array of each integral.
    """

    def __init__(self, form: fem.Form, function: fem.Function, layout: Layout) -> None:
        self._form, self._array, space = form, function.x.array, function.function_space
        self._places = layout.local_dofs(space, np.arange(len(self._array)))
        before, after = self._packed(0), self._packed(np.nan)
        self.columns = {
            key: np.flatnonzero((np.isnan(after[key]) & ~np.isnan(before[key])).any(axis=0))
            for key in after
        }
        # Unless DOLFINx mixes the dofs of a cell, it only copies them.
        self._dofs = None
        if not space.element.needs_dof_transformations:
            self._dofs = {k: x.real.astype(int) for k, x in self._own(self._places).items()}
        self._array[:] = 0

    def tables(self, table: NDArray) -> dict[Any, tuple[NDArray, NDArray]]:
        """For each integral, rows of values and each entity's rows among them.

        Args:
            table: Some local arrays, along its first axis.
        """
        if self._dofs is not None:
            return {key: (table, dofs) for key, dofs in self._dofs.items()}
        each = [self._own(column[self._places]) for column in _flat(table, 1).T]
        return {
            key: (
                np.column_stack([packed[key].ravel() for packed in each]),
                np.arange(first.size).reshape(first.shape),
            )
            for key, first in each[0].items()
        }

    def _packed(self, values: Any) -> dict[Any, NDArray]:
        self._array[:] = values
        return _by_entity(packed_coefficients(self._form))

    def _own(self, values: Any) -> dict[Any, NDArray]:
        return {key: array[:, self.columns[key]] for key, array in self._packed(values).items()}


class MatrixSensitivity:
    """The gradient of Re Σ testᴴ K trial over many pairs of vectors.

    Assembling the derivative for each pair would cost several marches. But on each cell it is
    bilinear in the cell's dofs, so the sum of their outer products is all that it needs; that is
    assembled at the end, column by column, through DOLFINx's packed coefficients.
    """

    def __init__(self, gradient: Gradient, layout: Layout) -> None:
        self._gradient = gradient
        self._test, self._trial = (_Operand(gradient.form, f, layout) for f in gradient.operands)
        self._sums = {
            key: np.zeros(
                (len(x), len(self._trial.columns[key]), len(self._test.columns[key])), SCALAR
            )
            for key, x in _by_entity(packed_coefficients(gradient.form)).items()
        }

    def add(self, tests: NDArray, trials: NDArray) -> None:
        """Add the pairs of columns of two arrays (local dofs, ...)."""
        # The form conjugates its test function, so that takes the conjugate of the trial.
        left, right = self._trial.tables(trials.conj()), self._test.tables(tests)
        for key, sums in self._sums.items():
            (a, a_dofs), (b, b_dofs) = left[key], right[key]
            count = _GATHERED // (max(*sums.shape[1:], 1) * math.prod(a.shape[1:]) * a.itemsize) + 1
            for first in range(0, len(sums), count):
                part = slice(first, first + count)
                sums[part] += _flat(a[a_dofs[part]], 2) @ _flat(b[b_dofs[part]], 2).swapaxes(1, 2)

    def local_weights(self, factor: float) -> NDArray:
        """See `Gradient`."""
        packed = packed_coefficients(self._gradient.form)
        tests, trials = self._test.columns, self._trial.columns
        weights = self._gradient.local_weights(0, packed)
        for column in range(max(map(len, trials.values()), default=0)):
            for key, array in _by_entity(packed).items():
                array[:, trials[key]] = np.arange(len(trials[key])) == column
                if column < len(trials[key]):
                    array[:, tests[key]] = self._sums[key][:, column]
            weights += self._gradient.local_weights(factor, packed)
        return weights
