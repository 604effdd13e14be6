"""How assembled forms change with their coefficients."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import SCALAR, Matrix
from stwave_dolfinx._core.variation import ZERO, Leaf, Variation, total, transpose, values
from stwave_dolfinx.linalg.products.batch import for_shots
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.controls import Controls
from stwave_dolfinx.spatial.derivatives.gradient import array_of
from stwave_dolfinx.spatial.derivatives.sensitivity import MatrixSensitivity
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.matrices import Assembler

# Pairs of vectors to gather before they are summed, so that the sum is a matrix product.
_PENDING = 32


class FormRows:
    """A sum of linear forms, or of scalar ones, assembled once for each row. All is collective.

    Args:
        visit: Sets the time and the other coefficients of each row in turn.
    """

    def __init__(
        self, forms: Sequence[Form], layout: Layout, visit: Callable[[], Iterator[Any]]
    ) -> None:
        self._forms, self._layout, self._visit = forms, layout, visit

    def by_controls(self, controls: Controls) -> Variation:
        """Their change through the controls."""
        return total(
            controls.of(c).mapped(partial(self._along_control, c), partial(self._to_control, c))
            for c in controls
            if any(form.holds(c) for form in self._forms)
        )

    def by_state(self, functions: tuple, change: Variation) -> Variation:
        """Their change if the Functions on the layout's blocks change by one row each time."""
        if not any(form.holds(f) for form in self._forms for f in functions):
            return ZERO
        return change.mapped(
            partial(self._along_state, functions), partial(self._to_state, functions)
        )

    @cached_property
    def _is_scalar(self) -> bool:
        return not self._forms[0].symbolic.arguments()

    def _along_control(self, control: Any, change: NDArray) -> NDArray:
        array_of(self._forms[0].compiler.direction(control))[:] = change[0]
        return np.array([self._tangent([control]) for _ in self._visit()])

    def _along_state(self, functions: tuple, changes: NDArray) -> NDArray:
        directions, rows = tuple(map(self._forms[0].compiler.direction, functions)), []
        for _, change in zip(self._visit(), changes, strict=True):
            self._layout.fill(directions, change)
            rows.append(self._tangent(functions))
        return np.array(rows)

    def _tangent(self, variables: Sequence) -> NDArray:
        forms, layout = [f.tangent(v) for f in self._forms for v in variables], self._layout
        if self._is_scalar:
            return reduce(layout.comm, np.array([sum(f.local_value() for f in forms)], SCALAR))
        return layout.load(layout.local(piece for form in forms for piece in form.compiled))

    def _to_control(self, control: Any, weights: NDArray) -> NDArray:
        return sum(self._weights(control, factor) for factor in self._tested(weights))[None]  # type: ignore[index]

    def _to_state(self, functions: tuple, weights: NDArray) -> NDArray:
        layout, rows = self._layout, []
        for factor in self._tested(weights):
            local = np.zeros(layout.local_size, SCALAR)
            for f in functions:
                local[layout.local_dofs(f.function_space, np.arange(f.x.array.size))] = (
                    self._weights(f, factor)
                )
            rows.append(layout.values_transposed(layout.summed(local)))
        return np.array(rows)

    def _tested(self, weights: NDArray) -> Iterator[complex]:
        """Visit the rows with their weights as the test function, or else as a factor."""
        for _, row in zip(self._visit(), weights, strict=True):
            if not self._is_scalar:
                self._layout.fill(self._forms[0].compiler.operands(0), row.conj())
            yield row[0] if self._is_scalar else 1

    def _weights(self, variable: Any, factor: complex) -> NDArray:
        parts = (g.local_weights(factor) for f in self._forms for g in f.gradients(variable))
        return sum(parts, np.zeros(array_of(variable).size, SCALAR))


class MatrixChange:
    """δK, for a K that is a sum of forms with factors. All is collective."""

    def __init__(self, parts: list[tuple[Form, float]], layout: Layout, controls: Controls) -> None:
        self._layout, self._controls = layout, controls
        self._parts = [(*part, c) for part in parts for c in controls if part[0].holds(c)]
        self._pending: list[list[NDArray]] = []

    def times(self, trials: Callable[[], NDArray], shots: int) -> Variation:
        """Its product with some rows, which are only computed if they are needed."""
        if not self._parts:
            return ZERO
        return Leaf(
            lambda: for_shots(self._matrix, shots).apply_to_each(trials()),
            lambda tests: self._add(tests, trials(), shots),
        )

    def settle(self) -> None:
        """Hand the weights that all products have got to the controls."""
        self._sum_pending()
        for sensitivity, factor, control in vars(self).pop("_sensitivities", ()):
            transpose([(self._controls.of(control), sensitivity.local_weights(factor)[None])])

    @cached_property
    def _matrix(self) -> Matrix:
        assembler, rows = Assembler(self._layout), 0
        for form, factor, control in self._parts:
            array_of(form.compiler.direction(control))[:] = values([self._controls.of(control)])[0]
            rows = rows + factor * assembler.rows([form.tangent(control)])[0]
        return assembler.wrap(rows)

    @cached_property
    def _sensitivities(self) -> list[tuple[MatrixSensitivity, float, Any]]:
        return [
            (MatrixSensitivity(gradient, self._layout), factor, control)
            for form, factor, control in self._parts
            for gradient in form.gradients(control)
        ]

    def _add(self, tests: NDArray, trials: NDArray, shots: int) -> None:
        tables = [self._layout.local_table(rows, shots) for rows in (tests.conj(), trials)]
        if (count := len(tests) * shots) >= _PENDING:
            self._sum(*tables)
            return
        self._pending.append([table.reshape(len(table), count) for table in tables])
        if sum(own.shape[1] for own, _ in self._pending) >= _PENDING:
            self._sum_pending()

    def _sum_pending(self) -> None:
        if self._pending:
            self._sum(*map(np.hstack, zip(*self._pending, strict=True)))
            self._pending.clear()

    def _sum(self, tests: NDArray, trials: NDArray) -> None:
        for sensitivity, *_ in self._sensitivities:
            sensitivity.add(tests, trials)


class Perturbation:
    """The controls, and the changes of the named matrices that they cause. All is collective."""

    def __init__(
        self, controls: Controls, parts: dict[str, list[tuple[Form, float]]], layout: Layout
    ) -> None:
        self.controls = controls
        self.matrices = {name: MatrixChange(own, layout, controls) for name, own in parts.items()}

    def gradients(self) -> list:
        """See `Controls`, once all slabs are transposed."""
        self.controls.settle()
        for matrix in self.matrices.values():
            matrix.settle()
        return self.controls.gradients()
