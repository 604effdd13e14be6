"""The search for a passive function with few poles that is within a tolerance of a whole table."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stwave_dolfinx.temporal.fitting.basis import Basis
from stwave_dolfinx.temporal.fitting.least_squares import Fit, Target, optimised, relocated
from stwave_dolfinx.temporal.fitting.proof import active_frequencies
from stwave_dolfinx.temporal.transfer import checked_transfer, typical_modulus

MOST_POLES = 32
# The search ends when so many more poles have left this share of the mean error.
_PATIENCE = 6
_STALLED = 0.9
# Of a long table, a fit looks at so many rows at first, and adds so many of the worst at a time.
_FIRST_ROWS = 200
_ADDED_ROWS = 12
# One error counts as much smaller than another if it is so by this factor.
_EVIDENCE = 3
# The steps of the optimiser for a new fit, and in each round of Lawson's iteration.
_STEPS = 30
_LAWSON_STEPS = 5
_LAWSON_ROUNDS = 30
_PROOF_ROUNDS = 25


class Result(NamedTuple):
    """A function that is proved to be passive, in the units of the table.

    Attributes:
        transfer: Its zeros, poles and gain.
        errors: Its relative error in each row, of shape (rows,).
        is_spoilt: Whether its partial fractions met the tolerance, and rounding has undone that.
    """

    transfer: tuple[NDArray, NDArray, float]
    errors: NDArray
    is_spoilt: bool = False

    @property
    def error(self) -> float:
        """The largest of the errors."""
        return self.errors.max()


class Search:
    """Fits to one table, with more and more poles.

    Args:
        omega: The angular frequencies, sorted, of shape (rows,).
        values: The values of H, none of them zero, of shape (rows,).
        rtol: The largest relative error that is wanted.
        powers: The powers of σ that H may have besides its fractions.
    """

    def __init__(
        self, omega: NDArray, values: NDArray, rtol: float, powers: tuple[int, ...]
    ) -> None:
        self._rate = typical_modulus(omega)
        self._size = typical_modulus(values)
        self._omega = omega / self._rate
        self._values = values / self._size
        self._rtol = rtol
        self._no_poles = Basis(np.empty(0), powers)
        positive = self._omega[omega > 0]
        self._knots = np.unique(np.log(positive)) if positive.size else np.zeros(1)
        # More poles than this leave too few rows to tell a narrow resonance from noise.
        self._most_with_evidence = int(0.8 * len(self._knots)) - 2
        # The first rows are spread evenly by their index, and some more by the logarithm of ω.
        by_index = np.linspace(0, len(omega) - 1, min(len(omega), _FIRST_ROWS)).round()
        spread = np.exp(np.linspace(self._knots[0], self._knots[-1], _FIRST_ROWS // 4))
        by_frequency = np.searchsorted(self._omega[:-1], spread)
        self._rows = np.union1d(by_index.astype(int), by_frequency)

    def run(self, most_poles: int) -> Result:
        """The first function that is within the tolerance, or else the nearest one found."""
        best: list[Fit] = []  # item n has n poles
        means: list[float] = []
        misses: list[Fit] = []
        spoilt = 0
        for count in range(min(most_poles, len(self._knots)) + 1):
            fits = self._fits(count, best)
            for fit in fits:
                if fit.rms > self._rtol:
                    break
                fit, result = self._levelled(fit, hopeless=self._rtol)
                if result is None:
                    misses.append(fit)
                elif result.is_spoilt:
                    spoilt += 1
                else:
                    return result
            best.append(fits[0])
            errors = self._errors(fits[0])
            self._add_worst_rows(errors)
            means.append(np.sqrt(np.mean(errors**2)))
            has_stalled = min(means) > _STALLED * min(means[:-_PATIENCE], default=np.inf)
            # A table with many resonances may gain little until the fit has nearly all of them.
            if has_stalled and _EVIDENCE * self._outlook(most_poles) > fits[0].rms:
                break
            if spoilt > _PATIENCE:
                break
        return self._nearest([*best, *misses])._replace(is_spoilt=spoilt > 0)

    def _nearest(self, fits: list[Fit]) -> Result:
        """The result with the smallest largest error that some fits lead to.

        Rounding may spoil those with many poles, so their own errors are only lower bounds.
        """
        nearest = self._proved(fits[0])[1]
        for fit in sorted(fits, key=lambda fit: self._errors(fit).max()):
            bound = self._errors(fit).max()
            if bound > nearest.error:
                break
            result = self._proved(fit)[1]
            if result.error < 2 * bound:
                levelled, _ = self._levelled(fit, hopeless=np.inf)
                result = min(result, self._proved(levelled)[1], key=attrgetter("error"))
            nearest = min(nearest, result, key=attrgetter("error"))
        return nearest

    def _target(self, emphasis: NDArray | None = None) -> Target:
        """The rows that are in use. `emphasis` has an entry for each row of the whole table."""
        shares = np.ones(len(self._rows)) if emphasis is None else emphasis[self._rows]
        return Target(
            self._omega[self._rows],
            self._values[self._rows],
            shares / shares.sum(),
            self._knots,
            ridge=min(1e-6, 1e-3 * self._rtol),
        )

    def _errors(self, fit: Fit) -> NDArray:
        """The relative error of a fit in each row of the whole table."""
        return abs(fit.basis(self._omega) @ fit.weights / self._values - 1)

    def _add_worst_rows(self, errors: NDArray) -> NDArray:
        """Use some more rows, whose errors exceed those of all rows in use, and return them."""
        worst = np.argsort(errors, kind="stable")[-_ADDED_ROWS:]
        added = worst[errors[worst] > errors[self._rows].max()]
        self._rows = np.union1d(self._rows, added)
        return added

    def _fits(self, count: int, best: list[Fit]) -> list[Fit]:
        """Least-squares fits with `count` poles from several starts, the nearest first.

        Args:
            count: The number of poles.
            best: The nearest fit for each smaller number.
        """
        target = self._target()
        if count == 0:
            return [Fit(self._no_poles, target)]
        by_vector_fitting = self._vector_fitting(count)
        starts = [by_vector_fitting]
        for fewer in best[-2:]:
            bases = map(target.admitted, self._with_more_poles(fewer, count))
            extended = (Fit(basis, target) for basis in bases)
            starts.append(min(extended, key=attrgetter("rms")).basis)
        fits = [optimised(start, target, _STEPS) for start in starts]
        fits.sort(key=attrgetter("rms"))

        # A narrow resonance can follow the noise of two rows, and be far off between them. So it
        # needs evidence: rows to spare, and a much smaller error.
        is_narrow = by_vector_fitting.zetas < target.resolved_zetas(by_vector_fitting.omegas)
        if is_narrow.any() and count <= self._most_with_evidence:
            sharp = optimised(by_vector_fitting, replace(target, is_smooth=False), _STEPS)
            if _EVIDENCE * sharp.rms < fits[0].rms:
                fits.insert(0, sharp)
        return fits

    def _vector_fitting(self, count: int) -> Basis:
        """The `count` poles that vector fitting finds, from pairs that are spread like the rows."""
        pairs = count // 2
        parameters = np.zeros(count)
        parameters[:-1:2] = np.quantile(self._knots, np.linspace(0, 1, 2 * pairs + 1)[1::2])
        parameters[1::2] = np.log(0.05)
        return relocated(replace(self._no_poles, parameters=parameters), self._target())

    def _outlook(self, most_poles: int) -> float:
        """A quick estimate of the mean error that the largest number of poles would leave."""
        count = min(most_poles, self._most_with_evidence)
        return Fit(self._vector_fitting(count), self._target()).rms

    def _with_more_poles(self, fit: Fit, count: int) -> Iterator[Basis]:
        """Bases with the poles of a fit, and with one or two more, so that they have `count`."""
        poles = fit.basis.poles
        omegas = np.exp(np.linspace(self._knots[0] - 1.5, self._knots[-1] + 1.5, 9))
        if count == len(poles) + 1:
            for omega in omegas:
                yield fit.basis.with_poles(np.append(poles, -omega))
            return
        worst = max(self._omega[self._errors(fit).argmax()], omegas[0])
        pairs = [(omega, 0.3) for omega in omegas]
        pairs += [(worst, zeta) for zeta in (0.3, 0.1, 0.03, 0.01, 1e-3)]
        # A table may end just short of a resonance.
        pairs += [(np.exp(self._knots[0] - 0.2), 0.01), (np.exp(self._knots[-1] + 0.2), 0.01)]
        for omega, zeta in pairs:
            pole = omega * (-zeta + 1j * np.sqrt(1 - zeta**2))
            yield fit.basis.with_poles(np.append(poles, [pole, pole.conjugate()]))

    def _levelled(self, fit: Fit, hopeless: float) -> tuple[Fit, Result | None]:
        """Lower the largest error of a fit by Lawson's iteration, until it meets the tolerance.

        Each round shifts the emphasis to the rows with large errors. The weighted mean error is a
        lower bound of the largest one, so the iteration gives up once it exceeds `hopeless`.

        Returns:
            The nearest fit, and its result if that meets the tolerance or is spoilt.
        """
        emphasis = np.ones(len(self._omega))
        nearest, least = fit, np.inf
        for _ in range(_LAWSON_ROUNDS):
            errors = self._errors(fit)
            if errors.max() <= self._rtol:
                fit, result = self._proved(fit)
                if result.error <= self._rtol:
                    return fit, result
                errors = self._errors(fit)
                if result.error > 2 * max(errors.max(), self._rtol):
                    return fit, result._replace(is_spoilt=True)
                errors = result.errors
            if errors.max() < least:
                nearest, least = fit, errors.max()
            if fit.rms > hopeless or fit.rms > 0.99 * least:
                break
            emphasis *= np.maximum(errors / errors.max(), 0.01)
            emphasis = np.maximum(emphasis / emphasis[self._rows].max(), 1e-6)
            emphasis[self._add_worst_rows(errors)] = emphasis[self._rows].mean()
            target = self._target(emphasis)
            target = replace(target, is_smooth=fit.target.is_smooth, watched=fit.target.watched)
            fit = optimised(fit.basis, target, _LAWSON_STEPS)
        return nearest, None

    def _proved(self, fit: Fit) -> tuple[Fit, Result]:
        """Make a fit passive between the points of its grid too.

        Each round adds the frequencies at which the proof fails to the grid, and a little more
        loss, which must outweigh the rounding of the zeros.

        Returns:
            The fit on the larger grid, and its result. If no proof succeeds, that is H = 0.
        """
        fit = self._without_idle_powers(fit)
        lossy = fit.basis.lossy_terms()
        sizes = abs(fit.basis(self._omega) @ lossy / self._values[:, None]).max(axis=0)
        loss = lossy @ (1 / np.where(sizes > 0, sizes, np.inf))
        for margin in min(self._rtol, 0.01) * np.geomspace(1e-5, 1e-1, _PROOF_ROUNDS):
            weights = fit.weights + margin * loss if fit.basis.parameters.size else fit.weights
            result = self._result(fit.basis, weights)
            active = np.array(active_frequencies(*result.transfer)) / self._rate
            if not active.size:
                return fit, result
            watched = (*fit.target.watched, *active[(active > 0) & np.isfinite(active)])
            fit = Fit(fit.basis, replace(fit.target, watched=watched))
        return fit, Result((np.empty(0), np.empty(0), 0.0), np.ones(len(self._omega)))

    def _without_idle_powers(self, fit: Fit) -> Fit:
        """The fit without those powers of σ that it can spare, so that a spring has no mass."""
        for power in (2, 0, 1):
            powers = tuple(other for other in fit.basis.powers if other != power)
            if powers != fit.basis.powers and (powers or fit.basis.parameters.size):
                fewer = Fit(replace(fit.basis, powers=powers), fit.target)
                slack = 1e-3 * min(self._rtol, 0.01)
                if self._errors(fewer).max() <= self._errors(fit).max() + slack:
                    fit = fewer
        return fit

    def _result(self, basis: Basis, weights: NDArray) -> Result:
        """A combination in the user's units. Its errors are those of what a Convolution keeps."""
        numerator = basis.numerator(weights)
        zeros = np.roots(numerator[::-1])
        gain = numerator[-1] * self._size * self._rate ** float(len(basis.poles) - len(zeros))
        transfer = self._rate * zeros.astype(complex), self._rate * basis.poles, float(gain)
        kept = checked_transfer(transfer)
        x = 1j * self._omega * (self._rate / kept.rate)
        above = polynomial.polyval(x, np.divide(kept.numerator, self._size))
        below = polynomial.polyval(x, kept.denominator) * self._values
        errors = np.full(len(x), np.inf)
        np.divide(abs(above - below), abs(below), out=errors, where=below != 0)
        return Result(transfer, errors)
