"""The modes of any T(σ): with loss, with histories, or with forms that are not symmetric."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx.linalg.eigen.arnoldi import Arnoldi, RitzPairs
from stwave_dolfinx.linalg.eigen.linearisation import Linearisation
from stwave_dolfinx.linalg.eigen.problem import (
    NO_MORE,
    NOT_CONVERGED,
    Artefacts,
    Eigenpairs,
    Eigenproblem,
    singular_at_all_shifts,
    too_few,
)
from stwave_dolfinx.linalg.eigen.sizes import Sizes
from stwave_dolfinx.linalg.eigen.tidying import tidied

_RTOL = 1e-11
# The residuals of Ritz pairs are not known below this.
_LEAST_RESIDUAL = 1e-14
# A problem whose states are no longer than this is solved in full.
_SMALL = 200
# Two converged values of σ that differ by less than this fraction are the same.
_SAME_VALUE = 100 * _RTOL
_MOST_CYCLES = 24
# After each so many cycles the basis grows by a half, up to this multiple of its first size.
_CYCLES_PER_SIZE = 5
_MOST_GROWTH = 5
# Each cycle adds at least so many vectors to those that it has kept.
_LEAST_NEW_VECTORS = 20
_MOST_MOVES = 6
# Where no mode shows at one guess of their frequency, these multiples of it are tried in turn.
_GUESSES = 1, 30**-1, 30, 30**-2, 30**-3
# The shift is moved if it misses the wanted modes by more than this factor.
_FAR = 5
# The real part of a shift among the modes, over its imaginary part. So it is no eigenvalue.
_DETUNING = 1e-3
# A λ below this fraction of the shift's square cannot be told from zero.
_LEAST_VALUE = 1e-10
# A shape with more than this share of its kinetic energy in a layer is the layer's own.
_IN_LAYER = 0.9
# The pool is wider by this factor than it must be, so that it holds all copies of a mode.
_SAME_DISTANCE = 1.01
# The terms of uᴴ T u cancel to less than this fraction in a true mode.
_BALANCED = 0.1


class _Choice(NamedTuple):
    """The Ritz pairs of one cycle, sorted.

    Attributes:
        sigmas: The σ of each pair.
        has_converged: Whether each pair has converged.
        pool: The indices of the pairs near the target that may be true modes.
        wanted: The indices of those that are nearest in frequency.
    """

    pairs: RitzPairs
    sigmas: NDArray
    has_converged: NDArray[np.bool_]
    pool: NDArray
    wanted: NDArray

    @property
    def found(self) -> NDArray:
        """The indices of the wanted pairs that have converged."""
        return self.wanted[self.has_converged[self.wanted]]


class GeneralSearch:
    """Finds the `count` modes nearest to the angular frequency `omega`. It is collective.

    A relaxation and a layer have clusters of eigenvalues, in which no Krylov method converges. So
    the Ritz pairs are sorted first, and only the wanted ones must converge.

    Args:
        is_floor: Whether only the modes above `omega` count.
        hint: An angular frequency among the wanted modes, if one is known.
    """

    _linearisation: Linearisation  # at the latest shift

    def __init__(
        self,
        problem: Eigenproblem,
        sizes: Sizes,
        count: int,
        omega: float,
        artefacts: Artefacts | None = None,
        is_floor: bool = False,
        hint: float = 0.0,
    ) -> None:
        self._problem = problem
        self._sizes = sizes
        self._count = count
        self._omega = omega
        self._floor = omega if is_floor else 0.0
        self._hint = hint or omega
        self._artefacts = artefacts
        self._comm = problem.pencil.comm
        self._pool_size = 2 * count + 10
        self._basis_size = self._pool_size + count + 30
        # The σ of each converged pair that has been judged, and whether it is a true mode.
        self._verdicts: list[tuple[complex, bool]] = []

    def run(self) -> Eigenpairs:
        """The modes from the lowest up, with normalised shapes."""
        arnoldi, choice = self._place_shift()
        size = self._basis_size
        # At the latest start from a random vector: the count of steps, and the sum of the distances
        # of the modes from the target.
        first_step = 0
        reach = np.inf
        least_steps = 0
        for cycle in range(1, _MOST_CYCLES):
            is_whole = len(arnoldi) == arnoldi.dimension
            is_complete = len(choice.found) == self._count
            if is_whole and not is_complete:
                raise too_few(choice.sigmas[choice.found], self._count, NO_MORE)
            if is_complete and (is_whole or arnoldi.steps - first_step >= least_steps):
                distances = abs(choice.sigmas[choice.found].imag - self._omega)
                margin = _SAME_VALUE * abs(choice.sigmas[choice.found]).sum()
                if is_whole or distances.sum() >= reach - margin:
                    return self._eigenpairs(arnoldi, choice, choice.found)
                # One start sees one mode of each multiple eigenvalue. So start anew, until that
                # brings no nearer mode within half the steps that the first ones took.
                least_steps = least_steps or arnoldi.steps // 2
                first_step = arnoldi.steps
                reach = distances.sum()
                is_kept = np.isin(np.arange(len(arnoldi)), choice.pool) & choice.has_converged
                arnoldi.keep(is_kept)
                arnoldi.start_anew()
            else:
                arnoldi.keep(self._worth_keeping(choice))
                if cycle % _CYCLES_PER_SIZE == 0:
                    size = min(3 * size // 2, _MOST_GROWTH * self._basis_size)
            arnoldi.extend(max(size, len(arnoldi) + _LEAST_NEW_VECTORS))
            choice = self._choose(arnoldi)
        raise too_few(choice.sigmas[choice.found], self._count, NOT_CONVERGED)

    def _place_shift(self) -> tuple[Arnoldi, _Choice]:
        """Make a first cycle at one shift after another, until one lies among the wanted modes."""
        guesses = self._guesses()
        shift: complex | None = next(guesses)
        moves = 0
        latest = None
        while shift is not None:
            try:
                linearisation = Linearisation(self._problem, self._sizes, shift)
                arnoldi = Arnoldi(self._comm, linearisation.apply, linearisation.size)
            except Singular:
                shift = next(guesses, None)
                continue
            self._linearisation = linearisation
            self._verdicts.clear()
            arnoldi.extend(_SMALL if arnoldi.dimension <= _SMALL else self._basis_size)
            latest = arnoldi, self._choose(arnoldi)
            better = self._better_shift(latest[1])
            if better is None:
                shift = next(guesses, None)
            elif 1 / _FAR < abs(better / shift) < _FAR or moves == _MOST_MOVES:
                return latest
            else:
                shift = better
                moves += 1
        if latest is None:
            raise singular_at_all_shifts()
        raise too_few(np.empty(0), self._count, "It has looked at frequencies of all sizes.")

    def _guesses(self) -> Iterator[complex]:
        """Yield the shifts to try while no mode has been seen."""
        if self._hint:
            yield self._hint * (_DETUNING + 1j)
        for factor in _GUESSES:
            yield factor * self._sizes.guess(self._count) ** 0.5 * (1 + 1j) / 2

    def _better_shift(self, choice: _Choice) -> complex | None:
        """The shift that suits the modes that a cycle shows, or None if it shows none."""
        pool = choice.pool
        # The double eigenvalue σ = 0 of a rigid motion is split by the root of the residual.
        ratios = abs(choice.sigmas[pool] / self._linearisation.shift)
        is_clear = np.minimum(ratios, 1) ** 2 > 10 * choice.pairs.residuals[pool]
        if not is_clear.any():
            return None
        omegas = choice.sigmas[self._nearest(choice.sigmas, pool[is_clear])].imag
        if omegas.max() < self._omega:
            return omegas.max() * (_DETUNING + 1j)
        # From here, the lowest modes are as near as those of the mean frequency.
        return np.exp(np.log(omegas).mean()) * (1 + 1j) / 2

    def _choose(self, arnoldi: Arnoldi) -> _Choice:
        """Find out which Ritz pairs of a basis have converged, and which ones are wanted."""
        shift = self._linearisation.shift
        pairs = arnoldi.ritz_pairs()
        with np.errstate(divide="ignore", invalid="ignore"):
            sigmas = shift + 1 / pairs.values
        tolerances = _RTOL * np.minimum(abs(sigmas / shift), 1) ** 2
        has_converged = pairs.residuals <= np.maximum(tolerances, _LEAST_RESIDUAL)
        candidates = self._candidates(arnoldi, pairs, sigmas, has_converged)
        # The pool is a disc around the target. It also reaches any wanted pair that has converged.
        distances = abs(sigmas - 1j * self._omega)
        inner = candidates[: self._pool_size]
        final = self._nearest(sigmas, np.union1d(inner, candidates[has_converged[candidates]]))
        radius = _SAME_DISTANCE * distances[np.union1d(inner, final)].max(initial=0.0)
        pool = candidates[distances[candidates] <= radius]
        return _Choice(pairs, sigmas, has_converged, pool, self._nearest(sigmas, pool))

    def _candidates(
        self, arnoldi: Arnoldi, pairs: RitzPairs, sigmas: NDArray, has_converged: NDArray[np.bool_]
    ) -> NDArray:
        """The indices of the Ritz pairs that may be true modes, from the nearest to the target on.

        Such a pair has Q ≥ 1, does not lie in the layer alone, and is no rigid motion.
        """
        least = np.maximum(2 * abs(sigmas.real), self._floor)
        ringing = np.flatnonzero(np.isfinite(sigmas) & (sigmas.imag >= least))
        ringing = ringing[np.argsort(abs(sigmas[ringing] - 1j * self._omega))]
        shapes = self._linearisation.shapes(arnoldi.basis, pairs.combinations[ringing])
        is_outside = np.zeros(len(ringing), bool)
        if self._artefacts:
            sizes = self._artefacts.dofs * self._sizes.mass
            is_outside = self._sizes.shares(shapes, sizes) > _IN_LAYER
        ringing, shapes = ringing[~is_outside], shapes[~is_outside]
        is_candidate = np.ones(len(ringing), bool)
        for place, (index, shape) in enumerate(zip(ringing, shapes, strict=True)):
            if has_converged[index]:
                is_candidate[place] = self._is_mode(sigmas[index], shape)
            elif abs(sigmas[index]) < abs(self._linearisation.shift) / _FAR:
                is_candidate[place] = not self._is_rigid(sigmas[index], shape)
        return ringing[is_candidate]

    def _nearest(self, sigmas: NDArray, indices: NDArray) -> NDArray:
        """Choose among some Ritz pairs the `count` that are nearest to the target in frequency."""
        return indices[np.argsort(abs(sigmas[indices].imag - self._omega))[: self._count]]

    def _worth_keeping(self, choice: _Choice) -> NDArray[np.bool_]:
        """Which Ritz pairs outlive a restart: the pool, and the nearest third of the others."""
        is_kept = np.zeros(len(choice.sigmas), bool)
        is_kept[choice.pool[: self._pool_size]] = True
        is_kept[choice.wanted] = True
        others = np.flatnonzero(~is_kept)
        is_kept[others[np.argsort(-abs(choice.pairs.values[others]))[: len(others) // 3]]] = True
        return is_kept

    def _is_mode(self, sigma: complex, shape: NDArray) -> bool:
        """Whether a converged pair is a true mode.

        The linearisation also has eigenvalues at infinity, and at the poles of the histories. Their
        shapes are rounding, and do not balance the terms of T.
        """
        for earlier, verdict in self._verdicts:
            if abs(sigma - earlier) <= _SAME_VALUE * abs(sigma):
                return verdict
        terms = self._terms(sigma, shape)
        verdict = bool(
            abs(terms.sum()) < _BALANCED * abs(terms).max()
            and not self._is_rigid(sigma, shape, terms)
            and not (self._artefacts and self._artefacts.is_artefact(sigma, shape))
        )
        self._verdicts.append((sigma, verdict))
        return verdict

    def _is_rigid(self, sigma: complex, shape: NDArray, terms: NDArray | None = None) -> bool:
        """Whether no force restores a shape, as none restores a rigid motion or a gradient.

        Args:
            terms: The `_terms` of the shape, if they are known.
        """
        terms = self._terms(sigma, shape) if terms is None else terms
        shape = self._linearisation.field_weights**0.5 * shape
        mass = reduce(self._comm, self._sizes.mass @ abs(shape) ** 2)
        least = _LEAST_VALUE * abs(self._linearisation.shift) ** 2
        least += self._sizes.rounding(np.array([sigma]), shape[None])[0]
        return bool(not mass or abs(sigma) ** 2 <= least or abs(terms[1:].sum()) <= least * mass)

    def _terms(self, sigma: complex, shape: NDArray) -> NDArray:
        """The terms H_k(σ) uᴴ K_k u, with the fields weighed alike, as an array (terms,)."""
        left = self._linearisation.field_weights * shape
        forms = [np.vdot(left, K @ shape) for K in self._problem.pencil.matrices]
        return self._problem.weights(sigma) * reduce(self._comm, forms)

    def _eigenpairs(self, arnoldi: Arnoldi, choice: _Choice, indices: NDArray) -> Eigenpairs:
        """The modes of some Ritz pairs."""
        shapes = self._linearisation.shapes(arnoldi.basis, choice.pairs.combinations[indices])
        modes = Eigenpairs(choice.sigmas[indices], shapes).in_order()
        return tidied(self._problem, self._sizes, modes, self._linearisation.shift, _RTOL)
