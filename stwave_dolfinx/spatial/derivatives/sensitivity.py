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
    """View packed coefficients with one row for each cell or facet.

    DOLFINx spreads an interior facet over two rows.
    """
    return {
        (kind, label): array.reshape(len(array) // 2, 2 * array.shape[1])
        if kind == fem.IntegralType.interior_facet
        else array
        for (kind, label), array in packed.items()
    }


def _flat(array: NDArray, axis: int) -> NDArray:
    """Reshape an array so that all its axes from `axis` on become one."""
    return array.reshape(*array.shape[:axis], math.prod(array.shape[axis:]))


class _Operand:
    """Where a Function stands among a form's packed coefficients.

    Attributes:
        columns: The Function's columns in the packed array of each integral.
    """

    def __init__(self, form: fem.Form, function: fem.Function, layout: Layout) -> None:
        space = function.function_space
        self._form = form
        self._array = function.x.array
        self._places = layout.local_dofs(space, np.arange(len(self._array)))
        # The Function's columns are those that turn to NaN when it does.
        before, after = self._packed(0), self._packed(np.nan)
        self.columns = {
            key: np.flatnonzero((np.isnan(after[key]) & ~np.isnan(before[key])).any(axis=0))
            for key in after
        }
        # Unless DOLFINx mixes the dofs of a cell, it only copies them.
        self._dofs = None
        if not space.element.needs_dof_transformations:
            packed = self._own_columns(self._places)
            self._dofs = {key: places.real.astype(int) for key, places in packed.items()}
        self._array[:] = 0

    def tables(self, table: NDArray) -> dict[Any, tuple[NDArray, NDArray]]:
        """The values of many vectors on each cell or facet, as the form's kernel would read them.

        Args:
            table: The vectors, as local arrays along the first axis: (local dofs, ...).

        Returns:
            For each integral, two arrays `values` and `rows`. Then `values[rows]` has the shape
            (entities, dofs per entity, ...).
        """
        if self._dofs is not None:
            return {key: (table, dofs) for key, dofs in self._dofs.items()}
        by_vector = [self._own_columns(column[self._places]) for column in _flat(table, 1).T]
        return {
            key: (
                np.column_stack([packed[key].ravel() for packed in by_vector]),
                np.arange(first.size).reshape(first.shape),
            )
            for key, first in by_vector[0].items()
        }

    def _packed(self, values: Any) -> dict[Any, NDArray]:
        """Give the Function these values, and pack all coefficients of the form."""
        self._array[:] = values
        return _by_entity(packed_coefficients(self._form))

    def _own_columns(self, values: Any) -> dict[Any, NDArray]:
        """Give the Function these values, and return its columns of the packed coefficients."""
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
        # For each integral, the summed outer products: (entities, trial dofs, test dofs).
        self._sums = {
            key: np.zeros(
                (len(x), len(self._trial.columns[key]), len(self._test.columns[key])), SCALAR
            )
            for key, x in _by_entity(packed_coefficients(gradient.form)).items()
        }

    def add(self, tests: NDArray, trials: NDArray) -> None:
        """Add pairs of a test and a trial vector, from two arrays of shape (local dofs, ...)."""
        # The form conjugates its test function, so that takes the conjugate of the trial.
        trial_tables, test_tables = self._trial.tables(trials.conj()), self._test.tables(tests)
        for key, sums in self._sums.items():
            trial, trial_rows = trial_tables[key]
            test, test_rows = test_tables[key]
            entity_bytes = max(*sums.shape[1:], 1) * math.prod(trial.shape[1:]) * trial.itemsize
            count = _GATHERED // entity_bytes + 1
            for first in range(0, len(sums), count):
                part = slice(first, first + count)
                left, right = _flat(trial[trial_rows[part]], 2), _flat(test[test_rows[part]], 2)
                sums[part] += left @ right.swapaxes(1, 2)

    def local_weights(self, factor: float) -> NDArray:
        """This rank's part of the gradient of Re Σ testᴴ K trial, times `factor`.

        Returns:
            A flat array with one weight for each number of the variable, ghosts included.
        """
        packed = packed_coefficients(self._gradient.form)
        tests, trials = self._test.columns, self._trial.columns
        weights = self._gradient.local_weights(0, packed)  # zeros of the right shape
        # On all entities at once, the trial is one basis function and the test is its sum.
        for column in range(max(map(len, trials.values()), default=0)):
            for key, array in _by_entity(packed).items():
                array[:, trials[key]] = np.arange(len(trials[key])) == column
                if column < len(trials[key]):
                    array[:, tests[key]] = self._sums[key][:, column]
            weights += self._gradient.local_weights(factor, packed)
        return weights
