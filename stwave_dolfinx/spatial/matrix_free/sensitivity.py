"""The gradient of the misfit through an integral over hexahedra, without the cells' matrices."""

import math
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.matrix_free.tensors import SLOTS, Rule
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spatial.derivatives.gradient import Gradient, array_of
from stwave_dolfinx.spatial.matrix_free.integrals import CellIntegral

_VALUES_AT_ONCE = 2**16  # whose work arrays stay in the cache


class PointSensitivity:
    """The gradient of Re Σ testᴴ K trial over many pairs of vectors, by a Function or a Constant.

    The integrand of K is Σ factor · (a slot of the test function) · (a slot of the trial one). So
    it is enough to sum those products of slots at the points, with one sum for each factor.

    Args:
        nodes: The array (owned cells, nodes³) of each cell's local nodes, with z the fastest axis.
    """

    def __init__(
        self, compiler: Compiler, integral: CellIntegral, nodes: NDArray, variable: Any
    ) -> None:
        self._compiler = compiler
        self._integral = integral
        self._variable = variable
        self._cells = integral.cells()
        self._nodes = nodes[self._cells]
        self._slots: dict[Any, list[tuple[int, int]]] = {}  # those of each factor
        for slots, factor in integral.factors.items():
            if contains(factor, variable):
                self._slots.setdefault(factor, []).append(slots)
        self._sums = np.zeros((len(self._slots), len(self._cells), len(integral.points)), SCALAR)

    def add(self, tests: NDArray, trials: NDArray) -> None:
        """Add pairs of a test and a trial vector, from two arrays of shape (local dofs, ...)."""
        if not self._sums.size:
            return
        rule = self._integral.rule
        shape = -1, rule.components, math.prod(tests.shape[1:])
        tests, trials = tests.conj().reshape(shape), trials.reshape(shape)
        has_gradients = any(a % SLOTS or b % SLOTS for own in self._slots.values() for a, b in own)
        step = 1 + _VALUES_AT_ONCE // (self._sums.shape[2] * tests[0].size)
        for first in range(0, len(self._cells), step):
            piece = slice(first, first + step)
            inverses = (
                self._integral.inverse_jacobians(self._cells[piece]) if has_gradients else None
            )
            test, trial = (_slots(rule, x[self._nodes[piece]], inverses) for x in (tests, trials))
            for sums, own in zip(self._sums, self._slots.values(), strict=True):
                for a, b in own:
                    sums[piece] += np.einsum("cpv,cpv->cp", test[a], trial[b])

    def local_weights(self, factor: float) -> NDArray:
        """This rank's part of the gradient of Re Σ testᴴ K trial, times `factor`. Collective.

        Returns:
            A flat array with one weight for each number of the variable, ghosts included.
        """
        integral = self._integral
        if self._slots:
            element = basix.ufl.quadrature_element(
                "hexahedron", points=integral.points, weights=integral.weights
            )
            space = fem.functionspace(self._compiler.mesh, element)
            integrand = ufl.zero()
            for coefficient, sums in zip(self._slots, self._sums, strict=True):
                function = fem.Function(space)
                function.x.array[space.dofmap.list[self._cells]] = sums
                integrand += coefficient * function
            form = ufl.Form([integral.symbolic.reconstruct(integrand)])
            gradient = Gradient(self._compiler, integral.name, form, self._variable)
            if gradient.form:
                return gradient.local_weights(factor)
        return np.zeros(array_of(self._variable).size, SCALAR)


def _slots(rule: Rule, nodal: NDArray, inverses: NDArray | None) -> dict[int, NDArray]:
    """The value of each physical slot, as an array (cells, points³, vectors).

    Args:
        nodal: The array (cells, nodes³, components, vectors).
        inverses: J⁻¹, as the array (cells, points³, reference axis, physical axis). With None, the
            slots of the gradients are left out.
    """
    cells, _, components, vectors = nodal.shape
    points, nodes = rule.basis.shape
    values = nodal
    if not rule.is_collocated:
        for axis in range(3):
            values = rule.basis @ values.reshape(cells * points**axis, nodes, -1)
    values = values.reshape(cells, points**3, components, vectors)
    slots = {SLOTS * c: values[:, :, c] for c in range(components)}
    if inverses is not None:
        slopes = [rule.slopes @ values.reshape(cells * points**k, points, -1) for k in range(3)]
        reference = np.stack([x.reshape(cells, points**3, -1) for x in slopes], axis=2)
        physical = inverses.swapaxes(2, 3) @ reference
        physical = physical.reshape(cells, points**3, 3, components, vectors)
        for axis, c in np.ndindex(3, components):
            slots[SLOTS * c + 1 + axis] = physical[:, :, axis, c]
    return slots
