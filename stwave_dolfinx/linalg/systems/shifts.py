"""The small matrices S at which the systems Σ g_k(S) ⊗ K_k are solved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from stwave_dolfinx.temporal.decoupling import (
    MAX_DIAGONAL_DEGREE,
    Decoupling,
    diagonal_form,
    schur_form,
)
from stwave_dolfinx.temporal.schedule import Step


class ShiftMatrix(NamedTuple):
    """A matrix S = scale · unit, whose eigenvalues are the shifts of one system.

    Attributes:
        scale: A number. It may be complex only if S is 1 × 1.
        unit: A real array (rows, rows).
        reversal_weights: The diagonal of a B with Sᵀ = (B J) S (B J)⁻¹, where J reverses the rows.
            By it, the factorisations of a system also solve the transposed one.
        decouple: Gives a block triangular form of `unit`. Its argument says whether a block
            diagonal one is preferred, although that may magnify errors.
        uncertainty: A system that was set up for a scale this close may be used.
    """

    scale: complex
    unit: NDArray
    reversal_weights: NDArray
    decouple: Callable[[bool], Decoupling]
    uncertainty: float = 0.0

    @property
    def array(self) -> NDArray:
        """The matrix S as an array (rows, rows)."""
        return self.scale * self.unit

    def is_served_by(self, other: "ShiftMatrix") -> bool:
        """Whether a system that was set up for the other matrix may be used for this one."""
        is_close = abs(self.scale - other.scale) <= self.uncertainty
        return is_close and (self.unit is other.unit or np.array_equal(self.unit, other.unit))


def slab_shifts(step: Step) -> ShiftMatrix:
    """The matrix h a of a slab's stage equations, formula (4) of docs/method.md."""
    tableau = step.tableau

    def decouple(prefers_diagonal: bool) -> Decoupling:
        is_diagonal = prefers_diagonal and step.degree <= MAX_DIAGONAL_DEGREE
        return diagonal_form(tableau) if is_diagonal else schur_form(tableau)

    return ShiftMatrix(step.length, tableau.a, tableau.b, decouple, step.uncertainty)


def single_shift(shift: complex) -> ShiftMatrix:
    """The 1 × 1 matrix of one real or complex shift."""
    # A shift of the type float is solved in real arithmetic.
    scale = complex(shift) if shift.imag else float(shift.real)
    one = np.ones((1, 1))
    return ShiftMatrix(
        scale, one, one[0], lambda _: Decoupling(one, one, one, (slice(0, 1),), True)
    )


def series_shifts(radius: float) -> ShiftMatrix:
    """The matrix that multiplies a power series in s by s, modulo s⁴ + radius⁴.

    Row k of a vector holds the coefficient of s^k, times radius^k.
    """
    unit = np.eye(4, k=-1) - np.eye(4, k=3)
    return ShiftMatrix(radius, unit, np.ones(4), lambda _: _series_form())


def _series_form() -> Decoupling:
    """The diagonal form of the unit in `series_shifts`. Being orthogonal, it suits any method."""
    columns, blocks = [], []
    for root in np.array([1 + 1j, -1 + 1j]) / 2**0.5:  # those of λ⁴ = −1 in the upper half plane
        vector = root ** -np.arange(4) / 2**0.5
        columns += [vector.real, -vector.imag]
        blocks.append([[root.real, -root.imag], [root.imag, root.real]])
    basis = np.column_stack(columns)
    pairs = slice(0, 2), slice(2, 4)
    return Decoupling(basis, np.linalg.inv(basis), block_diag(*blocks), pairs, True)
