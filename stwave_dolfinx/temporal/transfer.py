"""Rational transfer functions H = N / D, and their action on a slab. See docs/method.md."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.temporal.tableau import GaussTableau

# Rounding moves a double pole on the imaginary axis by less than this fraction of its modulus.
_ON_AXIS = 1e-6


@dataclass(frozen=True)
class Transfer:
    """The transfer function H = N(x) / D(x), with D(x) = Π (x − poles) and x = σ / rate.

    For n poles, the history of u is ξ = u / D(x) and its derivatives up to the n-th. No sum of
    these cancels, however fast or slow a pole is.

    Attributes:
        numerator: The coefficients of N, from the constant one on.
        poles: The roots of D, as values of x.
        rate: The unit of the Laplace variable σ, so that x has no units.
    """

    # The attributes that must be the same on all ranks.
    _compared = ("numerator", "poles", "rate")

    numerator: tuple[float, ...]
    poles: tuple[complex, ...] = ()
    rate: float = 1.0

    @classmethod
    def of(cls, numerator: ArrayLike, poles: ArrayLike, rate: float = 1.0) -> "Transfer":
        """Make a Transfer, and change its unit from `rate` to the geometric mean of its poles."""
        numerator = np.asarray(numerator, float)
        poles = np.asarray(poles, complex) * rate
        new_rate = typical_modulus(poles)
        numerator = numerator * (new_rate / rate) ** (np.arange(len(numerator)) - float(len(poles)))
        return cls(tuple(numerator.tolist()), tuple((poles / new_rate).tolist()), new_rate)

    @cached_property
    def denominator(self) -> NDArray:
        """The coefficients of D, from the constant one on."""
        return polynomial.polyfromroots(self.poles).real

    def with_poles(self, poles: list[float]) -> "Transfer":
        """The transfer function H / Π (σ − poles), for further poles that are values of σ."""
        numerator = np.divide(self.numerator, self.rate ** len(poles))
        return Transfer.of(numerator, [*self.poles, *np.divide(poles, self.rate)], self.rate)

    def polynomial_part(self) -> NDArray:
        """The factors of σ², σ and 1 in H at infinity, which are those of M, C and A."""
        quotient = np.append(polynomial.polydiv(self.numerator, self.denominator)[0], [0, 0])[:3]
        return (quotient / self.rate ** np.arange(3))[::-1]

    def at(self, sigmas: ArrayLike) -> NDArray[np.complex128]:
        """The values H(σ), in the shape of `sigmas`. On a pole they are not finite."""
        x = np.asarray(sigmas, complex) / self.rate
        with np.errstate(divide="ignore", invalid="ignore"):
            return polynomial.polyval(x, self.numerator) / np.prod(x[..., None] - self.poles, -1)

    def series(self, sigma: complex, step: complex, count: int) -> NDArray[np.complex128]:
        """The first coefficients of the Taylor series of H(σ + step · z) in z, (count,)."""
        x, dx = sigma / self.rate, step / self.rate
        shifted = Polynomial(self.numerator)(Polynomial([x, dx])).coef
        series = np.append(shifted, np.zeros(count))[:count].astype(complex)
        for pole in self.poles:
            geometric = (dx / (pole - x)) ** np.arange(count) / (x - pole)
            series = np.convolve(series, geometric)[:count]
        return series

    def at_rest(self) -> float:
        """The static value H(0), or zero if σ = 0 is a pole."""
        return self.numerator[0] / self.denominator[0] if self.denominator[0] else 0.0

    def stiffness_of_energy(self) -> float:
        """The factor with which the term counts as a stiffness in the energy.

        That is H(∞) if H is bounded. Otherwise the constant part of H may be negative, so H(0) is
        taken where it is larger.
        """
        *unbounded, constant = self.polynomial_part()
        return max(constant, self.at_rest()) if any(unbounded) else constant

    def largest_stiffness(self) -> float:
        """Roughly the largest |H| on the real axis, without its parts of M and C."""
        mass, damping, constant = self.polynomial_part()
        sigmas = [self.rate * abs(pole) for pole in self.poles if pole]
        remainders = [
            (self(np.array([[1 / sigma]])).item() - mass) * sigma**2 - damping * sigma
            for sigma in sigmas
        ]
        return float(np.abs([constant, self.at_rest(), *remainders]).max())

    def without_mass(self) -> "Transfer":
        """The transfer function that is left when the multiple of σ² is taken from H."""
        numerator = np.zeros(len(self.poles) + 3)
        numerator[: len(self.numerator)] = self.numerator
        numerator[2:] -= numerator[-1] * self.denominator
        return replace(self, numerator=tuple(numerator[:-1].tolist()))

    def __call__(self, shift: NDArray) -> NDArray:
        """Evaluate g(s) = s² H(1 / s), the term's factor in formula (8), for a square matrix s."""
        fractions = self._fractions(shift * self.rate)[::-1]
        return np.tensordot(self.numerator, fractions[: len(self.numerator)], 1) / self.rate**2

    def responses(self, shift: NDArray, start: NDArray) -> NDArray:
        """The values of ξ and its n + 1 derivatives at the stages, as linear maps of the inputs.

        The inputs are the n + 1 values of the history, and then the stage derivatives of u.

        Args:
            shift: The matrix h a of the slab, of shape (stages, stages).
            start: The stage values of the constant 1, of shape (stages,).

        Returns:
            An array of shape (n + 2, stages, inputs).
        """
        n = len(self.poles)
        fractions = self._fractions(shift * self.rate)
        of_constant = fractions @ start
        D = np.append(0, self.denominator)  # the coefficients of x D(x)
        result = np.zeros((n + 2, len(start), n + 1 + len(start)))
        for k in range(n + 2):
            for j in range(n + 1):
                orders = np.arange(j + 1, n + 2) if j >= k else np.arange(1, j + 1)
                total = D[orders] @ of_constant[n + 1 + j - k - orders]
                result[k, :, j] = total if j >= k else -total
            result[k, :, n + 1 :] = fractions[n + 1 - k] / self.rate
        return result

    def output(self, shift: NDArray, start: NDArray) -> NDArray:
        """The matrix (stages, inputs) that gives H u at the stages. H must have no part in σ².

        The arguments and the inputs are those of `responses`.
        """
        return np.tensordot(self.numerator, self.responses(shift, start), 1)

    def _fractions(self, s: NDArray) -> NDArray:
        """The matrices s^m / Π (1 − pole s) for m = 0 … n + 2, of shape (n + 3, *s.shape).

        Each factor s is paired with the fastest pole that is left, which keeps the products stable.
        """
        identity = np.eye(len(s))
        poles = sorted(self.poles, key=abs)
        inverses = [np.linalg.inv(identity - pole * s) for pole in poles]
        plain = [identity]  # item k is the product of the inverses of the k slowest poles
        for inverse in inverses:
            plain.append(plain[-1] @ inverse)
        fractions = [plain.pop()]
        paired = identity
        for _ in range(len(poles) + 2):
            paired = paired @ (s @ inverses.pop() if inverses else s)
            fractions.append(paired @ plain.pop() if plain else paired)
        return np.array(fractions) if np.iscomplexobj(s) else np.real(fractions)


class SlabResponse(NamedTuple):
    """What a transfer function with n poles does on a slab, as matrices on its inputs.

    The inputs are the n + 1 values of the history, and then the stage derivatives of u.

    Attributes:
        output: Gives H u at the stages. Its shape is (stages, inputs).
        history: Gives the history at the end of the slab. Its shape is (n + 1, inputs).
    """

    output: NDArray
    history: NDArray


@lru_cache(maxsize=4096)
def slab_response(transfer: Transfer, tableau: GaussTableau, length: float) -> SlabResponse:
    """The `SlabResponse` of a transfer function with no part in σ², on a slab of some length."""
    responses = transfer.responses(length * tableau.a, np.ones(len(tableau.b)))
    changes = length * transfer.rate * tableau.b @ responses[1:]
    return SlabResponse(
        np.tensordot(transfer.numerator, responses, 1), np.eye(*changes.shape) + changes
    )


def typical_modulus(roots: NDArray) -> float:
    """The geometric mean of the moduli of the roots that are not zero, or 1 if all are."""
    moduli = abs(roots[roots != 0])
    return float(np.exp(np.log(moduli).mean())) if moduli.size else 1.0


def checked_transfer(transfer: Any) -> Transfer:
    """Convert the user's transfer function. Raise if it is complex, unstable or grows too fast.

    SciPy's conversions are avoided, since they drop small coefficients.
    """
    parts, unit = _as_tuple(transfer)
    if len(parts) == 2:
        numerator, denominator = (
            np.trim_zeros(_coefficients(name, values), "f")
            for name, values in zip(("numerator", "denominator"), parts, strict=True)
        )
        if not denominator.size:
            raise ValueError("the denominator of transfer is zero.")
        last = np.flatnonzero(denominator)[-1]
        rate = abs(denominator[last] / denominator[0]) ** (1 / max(last, 1))
        poles = np.roots(denominator / denominator[0] / rate ** np.arange(len(denominator)))
        powers = np.arange(len(numerator)) - float(len(poles))
        numerator = numerator[::-1] / denominator[0] * rate**powers
        rate = rate * unit
    else:
        zeros, poles = _roots("zeros", parts[0]), _roots("poles", parts[1])
        rate = typical_modulus(poles if poles.any() else zeros)
        gain = _coefficients("gain", parts[2]).item() * rate ** float(len(zeros) - len(poles))
        numerator = gain * polynomial.polyfromroots(zeros / rate).real
        poles = poles / rate
    if (growth := len(numerator) - 1 - len(poles)) > 2:
        raise ValueError(f"transfer grows like σ^{growth}, and may grow like σ² at most.")
    if (is_unstable := poles.real > _ON_AXIS * abs(poles)).any():
        raise ValueError(
            f"transfer has the pole {poles[is_unstable][0] * rate:.6g} in the right half-plane, so "
            "its history would grow without bound. A relaxation of time τ has the pole −1/τ."
        )
    return Transfer.of(numerator if len(numerator) else [0.0], poles, rate)


def _as_tuple(transfer: Any) -> tuple[tuple, float]:
    """The user's H as (numerator, denominator) or (zeros, poles, gain), and the unit of its σ."""
    if not isinstance(transfer, tuple | list):
        from scipy import signal  # which takes long to import

        if isinstance(transfer, signal.lti):
            if isinstance(transfer, signal.ZerosPolesGain):
                return (transfer.zeros, transfer.poles, transfer.gain), 1.0
            if isinstance(transfer, signal.StateSpace):
                if (transfer.inputs, transfer.outputs) != (1, 1):
                    raise ValueError("transfer must have one input and one output.")
                return _of_state_space(transfer)
            return (transfer.num, transfer.den), 1.0
    if not isinstance(transfer, tuple | list) or len(transfer) not in (2, 3):
        raise TypeError(
            "transfer must be a continuous scipy.signal.lti, (numerator, denominator) or "
            f"(zeros, poles, gain), not {transfer!r:.80}. For a table or a formula that is "
            "not rational, use passive_fit."
        )
    return tuple(arguments.unmasked("transfer", transfer)), 1.0


def _of_state_space(system: Any) -> tuple[tuple, float]:
    """The (numerator, denominator) of C (σ − A)⁻¹ B + D, and the unit of their σ.

    It uses the recursion of Faddeev and LeVerrier, in exact arithmetic, since its sums cancel.
    """
    exact = np.vectorize(Fraction, [object])
    A, B, C, D = (exact(_coefficients(name, np.ravel(getattr(system, name)))) for name in "ABCD")
    A = A.reshape(len(B), len(B))
    identity = np.identity(len(B), object)
    # A unit near the poles keeps the coefficients in the range of a float.
    unit = 2.0 ** round(np.log2(abs(np.linalg.eigvals(system.A)).max(initial=0.0) or 1.0))
    A, B = A / Fraction(unit), B / Fraction(unit)
    numerator, denominator = [D[0]], [Fraction(1)]
    adjugate = identity
    for k in range(1, len(B) + 1):
        product = A @ adjugate
        denominator.append(-np.trace(product) / k)
        numerator.append(C @ adjugate @ B + D[0] * denominator[-1])
        adjugate = product + denominator[-1] * identity
    return (np.array(numerator, float), np.array(denominator, float)), unit


def _coefficients(name: str, values: Any) -> NDArray:
    """Return a part of the user's transfer function as a flat real array, or raise."""
    if np.iscomplexobj(values) and not np.imag(values).any():
        values = np.real(values)
    array = np.atleast_1d(arguments.real_array(f"the {name} of transfer", values).squeeze())
    if array.ndim != 1 or (name == "gain" and array.size != 1):
        raise ValueError(f"transfer must have one input and one output, but its {name} has more.")
    return array


def _roots(name: str, values: Any) -> NDArray:
    """Return the user's zeros or poles as a flat array. Raise if one lacks its conjugate."""
    roots = _coefficients(name, np.real(values)) + 1j * _coefficients(name, np.imag(values))
    tolerances = 1e-10 * abs(roots)
    multiplicities = (abs(roots[:, None] - roots) <= tolerances).sum(axis=1)
    conjugates = (abs(roots[:, None] - roots.conj()) <= tolerances).sum(axis=1)
    if (multiplicities != conjugates).any():
        raise ValueError(f"transfer must be real: give each of its complex {name} its conjugate.")
    return roots
