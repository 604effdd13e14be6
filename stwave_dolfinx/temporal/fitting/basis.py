"""The partial fractions of which a fit is a real combination."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray


@dataclass(frozen=True)
class Basis:
    """Functions of σ whose combinations are all H with some poles.

    They are, in this order: some powers of σ; σ² / D and ω σ / D for each pair of poles, where
    D = σ² + 2 ζ ω σ + ω²; and σ / (σ + p) if one pole is left over. A pair with ζ > 1 is two real
    poles, so an optimiser passes smoothly between a resonance and two relaxations.

    Attributes:
        parameters: log ω and log ζ of each pair, and then log p. Its shape is (poles,).
        powers: The exponents of σ that occur: 0 for a stiffness, 1 for a damping, 2 for a mass.
    """

    parameters: NDArray
    powers: tuple[int, ...]

    def with_poles(self, poles: NDArray) -> "Basis":
        """The basis with the same powers and other poles. Unstable ones are mirrored."""
        tiny = np.finfo(float).eps
        upper = poles[poles.imag > 0]
        rates = np.sort(np.maximum(abs(poles[poles.imag == 0]), tiny))
        pairs = [(abs(pole), max(abs(pole.real) / abs(pole), tiny)) for pole in upper]
        for slow, fast in zip(rates[::2], rates[1::2], strict=False):
            omega = np.sqrt(slow * fast)
            pairs.append((omega, (slow + fast) / (2 * omega)))
        left_over = rates[-1:] if len(rates) % 2 else []
        return replace(self, parameters=np.log(np.append(pairs, left_over)))

    @cached_property
    def omegas(self) -> NDArray:
        """The ω of each pair, of shape (pairs,)."""
        return np.exp(self.parameters[:-1:2])

    @cached_property
    def zetas(self) -> NDArray:
        """The damping ratio ζ of each pair, of shape (pairs,)."""
        return np.exp(self.parameters[1::2])

    @cached_property
    def rates(self) -> NDArray:
        """The p of the pole that is left over, of shape (1,), or else an empty array."""
        return np.exp(self.parameters[2 * len(self.zetas) :])

    @cached_property
    def poles(self) -> NDArray:
        """All poles, of shape (poles,). Complex ones come in exact conjugate pairs."""
        first = -self.omegas * (self.zetas + np.sqrt(self.zetas**2 - 1 + 0j))
        second = np.where(self.zetas < 1, first.conj(), self.omegas**2 / first)
        return np.concatenate([first, second, -self.rates])

    def __call__(self, omega: NDArray) -> NDArray:
        """The functions at σ = iω, of shape (frequencies, functions)."""
        sigma = 1j * omega[:, None]
        return np.hstack([sigma ** np.array(self.powers), sigma * self.fractions(omega)])

    def fractions(self, omega: NDArray) -> NDArray:
        """The functions that have poles, divided by σ = iω. The shape is (frequencies, poles)."""
        sigma = 1j * omega[:, None]
        inverses = 1 / self._denominators(sigma)
        paired = 2 * len(self.zetas)
        result = np.empty((len(omega), len(self.parameters)), complex)
        result[:, :paired:2] = sigma * inverses
        result[:, 1:paired:2] = self.omegas * inverses
        result[:, paired:] = 1 / (sigma + self.rates)
        return result

    def derivatives(self, omega: NDArray, weights: NDArray) -> NDArray:
        """The derivatives of a combination by the parameters, of shape (frequencies, poles).

        Its numerators are held fixed.
        """
        sigma = 1j * omega[:, None]
        terms = sigma * self.fractions(omega) * weights[len(self.powers) :]
        paired = 2 * len(self.zetas)
        by_denominator = -(terms[:, :paired:2] + terms[:, 1:paired:2]) / self._denominators(sigma)
        friction = 2 * self.zetas * self.omegas * sigma
        result = np.empty_like(terms)
        result[:, :paired:2] = by_denominator * (friction + 2 * self.omegas**2)
        result[:, 1:paired:2] = by_denominator * friction
        result[:, paired:] = -terms[:, paired:] * self.rates / (sigma + self.rates)
        return result

    def state_space(self) -> tuple[NDArray, NDArray]:
        """The matrix A and the vector b for which (σ − A)⁻¹ b are the `fractions`."""
        count = len(self.parameters)
        first = 2 * np.arange(len(self.zetas))
        A = np.zeros((count, count))
        A[first, first] = -2 * self.zetas * self.omegas
        A[first, first + 1] = -self.omegas
        A[first + 1, first] = self.omegas
        if self.rates.size:
            A[-1, -1] = -self.rates[0]
        return A, np.where(np.arange(count) % 2, 0.0, 1.0)

    def lossy_terms(self) -> NDArray:
        """The weights of combinations that absorb at all frequencies, as (functions, terms).

        There is one for the damping, one for each pair, and one for the pole that is left over.
        """
        offset = len(self.powers)
        terms = np.eye(offset + len(self.parameters))
        first = np.arange(offset, len(terms), 2)
        paired = first[: len(self.zetas)]
        terms[paired + 1, paired] = self.zetas
        damping = np.flatnonzero(np.equal(self.powers, 1))
        return terms[:, np.append(damping, first)]

    def numerator(self, weights: NDArray) -> NDArray:
        """The coefficients of a combination times Π (σ − pole), from the constant one on."""
        numerator = np.zeros(3)
        numerator[list(self.powers)] = weights[: len(self.powers)]
        weights = weights[len(self.powers) :]
        terms = [
            ([0, omega * weights[2 * k + 1], weights[2 * k]], [omega**2, 2 * zeta * omega, 1])
            for k, (omega, zeta) in enumerate(zip(self.omegas, self.zetas, strict=True))
        ]
        terms += [([0, weights[-1]], [rate, 1]) for rate in self.rates]
        denominator = np.ones(1)
        for above, below in terms:
            numerator = polynomial.polyadd(
                polynomial.polymul(numerator, below), polynomial.polymul(denominator, above)
            )
            denominator = polynomial.polymul(denominator, below)
        return polynomial.polytrim(numerator)

    def grid(self) -> NDArray:
        """Angular frequencies that resolve all functions, from far below the poles to far above."""
        if not self.parameters.size:
            return np.ones(1)
        lowest, highest = np.log(abs(self.poles).min()), np.log(abs(self.poles).max())
        overall = np.linspace(lowest - 3, highest + 3, 100)
        beyond = np.array([4, 6, 18])
        widths = np.minimum(self.zetas, 1)
        # These steps are a fraction of the distance from the pole.
        offsets = widths * np.sinh(np.outer(np.linspace(-1, 1, 31), np.arcsinh(1 / widths)))
        near = np.log(self.omegas) + offsets
        return np.exp(np.concatenate([lowest - beyond, overall, highest + beyond, near.ravel()]))

    def _denominators(self, sigma: NDArray) -> NDArray:
        """The D of each pair at σ of shape (frequencies, 1), as (frequencies, pairs)."""
        return sigma**2 + 2 * self.zetas * self.omegas * sigma + self.omegas**2
