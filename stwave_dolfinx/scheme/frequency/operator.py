"""The operator T(σ) = σ² Σ g_k(1 / σ) K_k of a problem, for motions u exp(σ t)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx.linalg.operator import Operator, Power, Term
from stwave_dolfinx.linalg.scaling import Scaling, scaling_of
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.temporal.transfer import Transfer


class FrequencyOperator:
    """T(σ) = σ² M + σ C + A + Σ H_k(σ) K_k. A tone has σ = 2πi f. All methods are collective.

    Vectors hold all owned dofs, and may be complex in a real build too. It can solve only within
    the `with` block of its discretisation.

    Args:
        pencil: Takes the place of the discretisation's own.

    Attributes:
        operators: The matrices and the constraints. Nonlinear terms are linearised.
        pencil: T(σ) / σ² as an `Operator` of the shift s = 1 / σ. Its first term is the mass.
        transfers: The factor of each of the pencil's matrices in T, as a function of σ.
        layout: Converts between state vectors and Functions.
        info: The work that has been done so far.
    """

    def __init__(self, discretisation: Discretisation, pencil: Operator | None = None) -> None:
        self.discretisation = discretisation
        self.operators = discretisation.operators
        self.pencil = pencil or self.operators.pencil
        self.transfers = [_as_transfer(term) for term in self.pencil.terms]
        self.layout = discretisation.problem.layout
        self.comm = self.layout.comm
        self.info = discretisation.info

    def weights(self, sigmas: ArrayLike) -> NDArray[np.complex128]:
        """The factor of each of the pencil's matrices in T, as an array (*sigmas.shape, terms).

        It is not finite on a pole.
        """
        return np.stack([transfer.at(sigmas) for transfer in self.transfers], axis=-1)

    def weights_of_weakening(self, sigma: complex) -> NDArray[np.complex128]:
        """The change of the `weights` at σ per relative loss of the layer's strength, (terms,).

        The layer stretches by 1 + σ_k / (σ + α). So a change of α changes its strength, and that
        moves only the poles of its terms.
        """
        layer = self.operators.forms.layer
        assert layer is not None
        alpha = layer.profile.alpha
        own_poles = -(alpha + np.array(layer.profile.levels))
        by_alpha = []
        for transfer in self.transfers:
            poles = transfer.rate * np.array(transfer.poles, complex)
            is_own = np.isclose(poles[:, None], own_poles, rtol=1e-12, atol=0).any(axis=1)
            by_alpha.append(-np.sum(1 / (sigma - poles[is_own])))
        return (sigma + alpha) * self.weights(sigma) * by_alpha

    def apply(self, sigma: complex, x: NDArray, transposed: bool = False) -> NDArray:
        """The product T(σ) x, or T(σ)ᵀ x, on the free rows. All columns count."""
        return self.pencil.apply(self.weights(sigma).tolist(), x, transposed)

    def solve(self, sigma: complex, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The x with T(σ) x = rhs on the free dofs, and with zeros on the others.

        The factorisation is kept until another σ is asked for. A σ of zero is allowed.

        Args:
            rhs: An array (owned dofs,) or (vectors, owned dofs). The result has its shape.
            transposed: Whether to solve with the transpose, without conjugation.

        Raises:
            Singular: T(σ) has no inverse.
        """
        operator, shift, factor = self._as_shifted(complex(sigma))
        shots = len(np.atleast_2d(rhs))
        solution = self.solver_of(operator).solve(
            rhs.T.ravel(), transposed, shift=shift, shots=shots
        )
        return np.divide(solution.reshape(rhs.T.shape).T, factor, order="C")

    def without_losses(self) -> "FrequencyOperator":
        """The operator σ² M + T(0), without the terms that are infinite at rest."""
        mass, *others = self.pencil.matrices
        stiffness = mass.scaled(0.0)
        for transfer, matrix in zip(self.transfers[1:], others, strict=True):
            stiffness = matrix.scaled(transfer.at_rest(), plus=stiffness)
        terms = Term(mass, Power(0)), Term(stiffness, Power(2))
        return FrequencyOperator(self.discretisation, replace(self.pencil, terms=terms))

    def scaling(self, sigma: complex) -> Scaling:
        """Factors of the rows and the columns that free T(σ) from the units of its fields."""
        return scaling_of(self.pencil, 1 / abs(sigma)) if sigma else scaling_of(self._at_rest, 0)

    def solver_of(self, operator: Operator, purpose: str = "tone") -> ShiftSolver:
        """A direct solver for any operator on these dofs. Each purpose holds one factorisation."""
        return self.discretisation.solvers.for_frequencies(purpose, operator, self.info)

    def _as_shifted(self, sigma: complex) -> tuple[Operator, complex, complex]:
        """An operator, a shift of it and a factor, whose product is T(σ)."""
        if sigma == 0:
            return self._at_rest, 0.0, 1.0
        square = sigma**2 if (sigma**2).imag else (sigma**2).real
        if self._in_squares:  # which is solved in real arithmetic at a tone
            return self._in_squares, 1 / square, square
        return self.pencil, 1 / sigma, square

    @cached_property
    def _in_squares(self) -> Operator | None:
        """The pencil M + s² A as an operator of s², or None if the pencil has further terms."""
        if [term.function for term in self.pencil.terms] != [Power(0), Power(2)]:
            return None
        mass, stiffness = self.pencil.matrices
        return replace(self.pencil, terms=(Term(mass, Power(0)), Term(stiffness, Power(1))))

    @cached_property
    def _at_rest(self) -> Operator:
        """The operator of the single matrix T(0)."""
        total: LinearMap | None = None
        for weight, matrix in zip(self.weights(0.0).real, self.pencil.matrices, strict=True):
            if weight:
                total = matrix.scaled(weight, plus=total)
        assert total is not None
        return self.pencil.of_matrix(total, self.pencil.free)


def _as_transfer(term: Term) -> Transfer:
    """The H with g(s) = s² H(1 / s), for the function g of a term of the pencil."""
    if isinstance(term.function, Power):
        return Transfer((0.0,) * (2 - term.function.exponent) + (1.0,))
    assert isinstance(term.function, Transfer)
    return term.function
