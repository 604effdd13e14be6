"""The Butcher tableau of a slab. The letters are those of docs/method.md."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import legint
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx.temporal.polynomials import (
    differentiation,
    gauss,
    inverse_norms,
    legendre,
    lobatto,
    to_legendre,
)


class GaussTableau:
    """The Gauss tableau of degree p, for the stage derivatives d_j = u′(c_j).

    ℓ_j is the Lagrange polynomial of the node c_j, and L_k the Legendre polynomial of degree k.
    With B = diag(b) and the matrix J that reverses the stages, aᵀ = (B J) a (B J)⁻¹. The linear
    solvers rely on that.

    Attributes:
        a: The Butcher matrix, (p, p). If `rho_inf` is below 1, it has the dissipation of
            formula (25).
        b, c: The Gauss weights and nodes on [0, 1], each (p,).
        row_sums: The sum of each row of a, (p,). Without dissipation it equals c.
        derivative_modes: Column j holds the Legendre coefficients of ℓ_j, (p, p).
        value_modes: Column j holds the Legendre coefficients of ∫₀ ℓ_j, (p + 1, p).
        load_weights: The matrix from the moments ∫ F L_k dt to the loads (1 / b_i) ∫ F w_i dt of
            the stages, where w_i = b_i − ∫₀ ℓ_i, (p, p + 1).
        nodal_modes: Column m holds the Legendre coefficients of the Lobatto basis function φ_m,
            (p + 1, p + 1).
    """

    def __init__(self, degree: int, rho_inf: float) -> None:
        self.degree = degree
        self.rho_inf = rho_inf
        self.dissipation = (1 - rho_inf) / (2 * (1 + rho_inf))
        self.c, self.b = gauss(degree)
        self.derivative_modes = to_legendre(degree)
        self.value_modes = legint(self.derivative_modes, lbnd=-1, scl=0.5)
        self.a = self.stage_integrals(self.c)
        self.row_sums = self.a.sum(axis=1) if self.dissipation else self.c
        self.load_weights = np.eye(1, degree + 1) - self.value_modes.T / self.b[:, None]
        if self.dissipation:  # the load enters as h a (ΠF)(c)
            projection = legendre(self.c, degree) * np.append(inverse_norms(degree - 1), 0)
            self.load_weights = self.a @ projection
        self.nodal_modes = np.linalg.inv(legendre(lobatto(degree), degree))

    def lagrange(self, tau: ArrayLike) -> NDArray:
        """The Lagrange polynomials ℓ_j(τ), of shape (*tau.shape, p)."""
        return legendre(tau, self.degree - 1) @ self.derivative_modes

    def integrals(self, tau: ArrayLike) -> NDArray:
        """The integral of each ℓ_j from 0 to τ, of shape (*tau.shape, p)."""
        return legendre(tau, self.degree) @ self.value_modes

    def stage_integrals(self, tau: ArrayLike) -> NDArray:
        """The weight of each d_j in the u(τ) that the stage equations use, (*tau.shape, p).

        It is the integral of ℓ_j from 0 to τ, plus the term of the dissipation.
        """
        highest_mode = legendre(tau, self.degree - 1)[..., -1:]
        at_nodes = legendre(self.c, self.degree - 1)[:, -1]
        return self.integrals(tau) + self.dissipation * highest_mode * (self.b * at_nodes)

    def nodal(self, tau: ArrayLike, derivative: int = 0) -> NDArray:
        """The Lobatto basis functions at τ, or a derivative of them, (*tau.shape, p + 1)."""
        derive = np.linalg.matrix_power(differentiation(self.degree), derivative)
        return legendre(tau, self.degree) @ derive @ self.nodal_modes


_tableau = cache(GaussTableau)


def gauss_tableau(degree: int, rho_inf: float = 1.0) -> GaussTableau:
    """The Gauss tableau of a degree.

    Equal arguments give the same object, since systems and decompositions are cached by it.
    """
    return _tableau(degree, rho_inf)
