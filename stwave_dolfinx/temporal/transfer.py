"""Rational transfer functions H = N / D, and their action on a slab. See docs/method.md."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.temporal.tableau import Tableau

# Rounding moves a double pole on the imaginary axis by less than this fraction of its modulus.
_ON_AXIS = 1e-6


@dataclass(frozen=True)
class Transfer:
    """N(x) / Π (x − poles), in the variable x = σ / rate, which has no units.

    Its history of u is ξ = u / Π (x − poles) and its derivatives up to the n-th, for n poles. No
    sum of these cancels, however fast or slow a pole is.

    Attributes:
        numerator: The coefficients of N, from the constant one on.
    """

    numerator: tuple[float, ...]
    poles: tuple[complex, ...] = ()
    rate: float = 1.0

    @classmethod
    def of(cls, numerator: ArrayLike, poles: ArrayLike, rate: float = 1.0) -> "Transfer":
        """The same in the rate that the poles alone determine: their geometric mean."""
        numerator, poles = np.asarray(numerator, float), np.asarray(poles, complex) * rate
        own = typical_modulus(poles)
        numerator = numerator * (own / rate) ** (np.arange(len(numerator)) - float(len(poles)))
        return cls(tuple(numerator.tolist()), tuple((poles / own).tolist()), own)

    @cached_property
    def denominator(self) -> NDArray:
        """The coefficients of D, from the constant one on."""
        return polynomial.polyfromroots(self.poles).real

    def with_poles(self, poles: list[float]) -> "Transfer":
        """H / Π (σ − poles)."""
        numerator = np.divide(self.numerator, self.rate ** len(poles))
        return Transfer.of(numerator, [*self.poles, *np.divide(poles, self.rate)], self.rate)

    def polynomial_part(self) -> NDArray:
        """The factors of σ², σ and 1 in H at infinity, which are those of M, C and A."""
        quotient = np.append(polynomial.polydiv(self.numerator, self.denominator)[0], [0, 0])[:3]
        return (quotient / self.rate ** np.arange(3))[::-1]

    def at_rest(self) -> float:
        """H(0), or zero if that is a pole."""
        return self.numerator[0] / self.denominator[0] if self.denominator[0] else 0.0

    def stiffness_of_energy(self) -> float:
        """H(∞) if H is bounded. If not, its constant part may be negative, and H(0) bounds it."""
        *unbounded, constant = self.polynomial_part()
        return max(constant, self.at_rest()) if any(unbounded) else constant

    def largest_stiffness(self) -> float:
        """Roughly the largest |H| on the real axis, without its parts of M and C."""
        mass, damping, constant = self.polynomial_part()
        sigmas = [self.rate * abs(pole) for pole in self.poles if pole]
        rests = [(self(np.array([[1 / s]])).item() - mass) * s**2 - damping * s for s in sigmas]
        return float(np.abs([constant, self.at_rest(), *rests]).max())

    def without_mass(self) -> "Transfer":
        """H less its multiple of σ²."""
        numerator = np.zeros(len(self.poles) + 3)
        numerator[: len(self.numerator)] = self.numerator
        numerator[2:] -= numerator[-1] * self.denominator
        return replace(self, numerator=tuple(numerator[:-1].tolist()))

    def __call__(self, shift: NDArray) -> NDArray:
        """s² H(1 / s) for a square matrix s. This makes H the function of an operator's term."""
        fractions = self._fractions(shift * self.rate)[::-1]
        return np.tensordot(self.numerator, fractions[: len(self.numerator)], 1) / self.rate**2

    def responses(self, shift: NDArray, start: NDArray) -> NDArray:
        """ξ and its n + 1 derivatives at the stages, as the array (derivative, stage, input).

        The inputs are the n + 1 values of the history, and then the stage derivatives of u.

        Args:
            start: The stage values of a constant 1.
        """
        n, fractions = len(self.poles), self._fractions(shift * self.rate)
        moved, D = fractions @ start, np.append(0, self.denominator)
        result = np.zeros((n + 2, len(start), n + 1 + len(start)))
        for k in range(n + 2):
            for j in range(n + 1):
                orders = np.arange(j + 1, n + 2) if j >= k else np.arange(1, j + 1)
                total = D[orders] @ moved[n + 1 + j - k - orders]
                result[k, :, j] = total if j >= k else -total
            result[k, :, n + 1 :] = fractions[n + 1 - k] / self.rate
        return result

    def output(self, shift: NDArray, start: NDArray) -> NDArray:
        """H u at the stages, from the inputs of `responses`. H must be without mass."""
        return np.tensordot(self.numerator, self.responses(shift, start), 1)

    def _fractions(self, s: NDArray) -> NDArray:
        """s^m / Π (1 − pole s) for m = 0 … n + 2. Pairing s with the fastest poles is stable."""
        identity, poles = np.eye(len(s)), sorted(self.poles, key=abs)
        inverses = [np.linalg.inv(identity - pole * s) for pole in poles]
        plain = [identity]
        for inverse in inverses:
            plain.append(plain[-1] @ inverse)
        fractions, paired = [plain.pop()], identity
        for _ in range(len(poles) + 2):
            paired = paired @ (s @ inverses.pop() if inverses else s)
            fractions.append(paired @ plain.pop() if plain else paired)
        return np.array(fractions) if np.iscomplexobj(s) else np.real(fractions)


class SlabResponse(NamedTuple):
    """H u at the stages, and the history at the slab's end, from the inputs of `responses`."""

    output: NDArray
    history: NDArray


@lru_cache(maxsize=4096)
def slab_response(transfer: Transfer, tableau: Tableau, length: float) -> SlabResponse:
    """What a transfer function without mass does on a slab."""
    responses = transfer.responses(length * tableau.a, np.ones(len(tableau.b)))
    changes = length * transfer.rate * tableau.b @ responses[1:]
    return SlabResponse(
        np.tensordot(transfer.numerator, responses, 1), np.eye(*changes.shape) + changes
    )


def typical_modulus(roots: NDArray) -> float:
    """The geometric mean of the moduli that are not zero, or 1."""
    moduli = abs(roots[roots != 0])
    return float(np.exp(np.log(moduli).mean())) if moduli.size else 1.0


def checked_transfer(given: Any) -> Transfer:
    """A user's transfer function. SciPy's conversions are avoided: they drop small coefficients."""
    given, unit = _as_tuple(given)
    if len(given) == 2:
        numerator, denominator = (
            np.trim_zeros(_coefficients(name, values), "f")
            for name, values in zip(("numerator", "denominator"), given, strict=True)
        )
        if not denominator.size:
            raise ValueError("the denominator of transfer is zero.")
        last = np.flatnonzero(denominator)[-1]
        rate = abs(denominator[last] / denominator[0]) ** (1 / max(last, 1))
        poles = np.roots(denominator / denominator[0] / rate ** np.arange(len(denominator)))
        powers = np.arange(len(numerator)) - float(len(poles))
        numerator, rate = numerator[::-1] / denominator[0] * rate**powers, rate * unit
    else:
        zeros, poles = _roots("zeros", given[0]), _roots("poles", given[1])
        rate = typical_modulus(poles if poles.any() else zeros)
        gain = _coefficients("gain", given[2]).item() * rate ** float(len(zeros) - len(poles))
        numerator, poles = gain * polynomial.polyfromroots(zeros / rate).real, poles / rate
    if (growth := len(numerator) - 1 - len(poles)) > 2:
        raise ValueError(f"transfer grows like σ^{growth}, and may grow like σ² at most.")
    if (is_unstable := poles.real > _ON_AXIS * abs(poles)).any():
        raise ValueError(
            f"transfer has the pole {poles[is_unstable][0] * rate:.6g} in the right half-plane, so "
            "its history would grow without bound. A relaxation of time τ has the pole −1/τ."
        )
    return Transfer.of(numerator if len(numerator) else [0.0], poles, rate)


def _as_tuple(given: Any) -> tuple[tuple, float]:
    """H as a tuple, and the unit of its σ."""
    if not isinstance(given, tuple | list):
        from scipy import signal  # which takes long to import

        if isinstance(given, signal.lti):
            if isinstance(given, signal.ZerosPolesGain):
                return (given.zeros, given.poles, given.gain), 1.0
            if isinstance(given, signal.StateSpace):
                if (given.inputs, given.outputs) != (1, 1):
                    raise ValueError("transfer must have one input and one output.")
                return _of_state_space(given)
            return (given.num, given.den), 1.0
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise TypeError(
            "transfer must be a continuous scipy.signal.lti, (numerator, denominator) or "
            f"(zeros, poles, gain), not {given!r:.80}. Fit such a function to a table or a formula "
            "first, as the manual shows."
        )
    return tuple(arguments.unmasked("transfer", given)), 1.0


def _of_state_space(system: Any) -> tuple[tuple, float]:
    """C (σ − A)⁻¹ B + D by Faddeev and LeVerrier, in exact arithmetic, since its sums cancel."""
    exact = np.vectorize(Fraction, [object])
    A, B, C, D = (exact(_coefficients(name, np.ravel(getattr(system, name)))) for name in "ABCD")
    A, identity = A.reshape(len(B), len(B)), np.identity(len(B), object)
    # A unit near the poles keeps the coefficients in the range of a float.
    unit = 2.0 ** round(np.log2(abs(np.linalg.eigvals(system.A)).max(initial=0.0) or 1.0))
    A, B = A / Fraction(unit), B / Fraction(unit)
    numerator, denominator, adjugate = [D[0]], [Fraction(1)], identity
    for k in range(1, len(B) + 1):
        product = A @ adjugate
        denominator.append(-np.trace(product) / k)
        numerator.append(C @ adjugate @ B + D[0] * denominator[-1])
        adjugate = product + denominator[-1] * identity
    return (np.array(numerator, float), np.array(denominator, float)), unit


def _coefficients(name: str, values: Any) -> NDArray:
    if np.iscomplexobj(values) and not np.imag(values).any():
        values = np.real(values)
    array = np.atleast_1d(arguments.real_array(f"the {name} of transfer", values).squeeze())
    if array.ndim != 1 or (name == "gain" and array.size != 1):
        raise ValueError(f"transfer must have one input and one output, but its {name} has more.")
    return array


def _roots(name: str, values: Any) -> NDArray:
    roots = _coefficients(name, np.real(values)) + 1j * _coefficients(name, np.imag(values))
    is_near = abs(roots[:, None] - np.array([roots, roots.conj()])[:, None]) <= 1e-10 * abs(roots)
    if (np.subtract(*is_near.sum(axis=2)) != 0).any():
        raise ValueError(f"transfer must be real: give each of its complex {name} its conjugate.")
    return roots
