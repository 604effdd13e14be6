"""Anderson's acceleration of the iteration x ← x + correct(x), with a test for each field."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.linalg.nonlinear.convergence import LARGEST_NOISE, FieldTest, Outcome, relative

# How many earlier steps the acceleration combines.
_DEPTH = 10
# The iteration has stalled, or has failed, if so many steps do not halve the correction.
_STALLED = 2
_FAILED = 8
# It has also failed if the correction grows by this factor.
_DIVERGED = 1e4
# A rough correction serves down to this relative size.
_ROUGH = 1e-2
# The rate of convergence is judged after so many steps.
_STEPS_TO_JUDGE = 4
# The rate tends to improve, by about this factor in its logarithm.
_IMPROVEMENT = 1.3


def anderson(
    correct: Callable[[NDArray], NDArray],
    x: NDArray,
    test: FieldTest,
    most: int,
    rough: Callable[[NDArray], NDArray] | None = None,
    gives_up_early: bool = False,
) -> Outcome:
    """Iterate from x, at most `most` times. Collective.

    Args:
        correct: Gives the correction of an iterate, which is zero at the solution.
        rough: A cheaper correction, which serves while the error is large.
        gives_up_early: Whether to stop as soon as the rate shows that `most` steps will not do.
    """
    best = test.untested(x)
    acceleration = _Acceleration(test, x.dtype)
    lowest = np.inf  # the error when it was last halved
    since = 0  # the steps since then
    history: list[float] = []
    for _ in range(most):
        is_rough = rough is not None
        step = (rough or correct)(x)
        plain = x + step
        errors, sizes = test.sizes(step), test.sizes(plain)
        if not np.isfinite(errors).all():
            break
        missed = errors > test.rtol * sizes
        error = errors[missed].max(initial=0.0)
        relative_errors = relative(errors, sizes)
        history.append(relative_errors.max())
        if gives_up_early and since == 0 and _is_too_slow(history, most, test.rtol):
            return Outcome(x, relative_errors)
        if error < lowest:
            best = Outcome(x, relative_errors)
        if error < lowest / 2:
            lowest = error
            since = 0
        else:
            since += 1
        may_be_noise = since in (_STALLED, _FAILED) and not is_rough and missed.any()
        if may_be_noise and test.is_noise(correct, x, step, missed):
            return Outcome(plain)
        if since == _FAILED or error > _DIVERGED * lowest:
            break

        accelerated = acceleration.next_iterate(step, plain, missed)
        if not (missed.any() or is_rough):
            if since > _STALLED:
                return Outcome(plain)
            # Where the corrections shrink slowly, the accelerated step is the better estimate.
            if (test.sizes(accelerated - x) <= 4 * test.rtol * sizes).all():
                return Outcome(accelerated)
        x = accelerated
        if is_rough and (history[-1] < _ROUGH or since >= _STALLED or not missed.any()):
            rough = None
            acceleration.change_equations()
            lowest = np.inf
            since = 0
    return best


def _is_too_slow(errors: list[float], most: int, rtol: float) -> bool:
    """Whether relative errors that go on falling as they have will miss rtol after `most` steps."""
    count = len(errors) - 1
    if count < _STEPS_TO_JUDGE or errors[-1] <= max(rtol, LARGEST_NOISE):
        return False
    rate = (errors[-1] / errors[1]) ** (1 / (count - 1))
    return errors[-1] * rate ** (_IMPROVEMENT * (most - count)) > rtol


class _Acceleration:
    """Combines the latest iterates so that their corrections cancel as far as they can."""

    def __init__(self, test: FieldTest, dtype: np.dtype) -> None:
        self._test = test
        self._previous: tuple[NDArray, NDArray] | None = None
        # From step to step, the scaled changes in the correction, and those in x + correction.
        self._slopes: list[NDArray] = []
        self._moves: list[NDArray] = []
        # The inner products of the slopes, as the array (fields, slopes, slopes).
        self._gram = np.zeros((len(test.fields), 0, 0), dtype)

    def next_iterate(self, step: NDArray, plain: NDArray, missed: NDArray) -> NDArray:
        """The accelerated iterate. Collective.

        Args:
            step, plain: The correction of the latest iterate, and their sum.
            missed: Which fields have not converged.
        """
        previous = self._previous
        self._previous = (step, plain)
        new = plain.copy()
        if previous is None:
            return new
        columns = self._test.columns
        kept = slice(1 - _DEPTH, None)
        self._slopes = [*self._slopes[kept], (step - previous[0]) / columns]
        self._moves = [*self._moves[kept], plain - previous[1]]
        column, rhs = self._products_with_slopes([self._slopes[-1], step / columns])
        self._gram = np.pad(self._gram[:, kept, kept], ((0, 0), (0, 1), (0, 1)))
        self._gram[:, :, -1] = column
        self._gram[:, -1] = column.conj()
        # The rounding of a field that has converged would hide the other fields.
        fields = missed if missed.any() else np.ones_like(missed)
        weights = _least_squares(self._gram[fields].sum(axis=0), rhs[fields].sum(axis=0))
        for weight, move in zip(weights, self._moves, strict=True):
            new -= weight * move
        return new

    def change_equations(self) -> None:
        """Take no slope from the last correction to the next. The earlier slopes still hold."""
        self._previous = None

    def _products_with_slopes(self, vectors: list[NDArray]) -> NDArray:
        """The inner products in each field, as the array (vectors, fields, slopes). Collective."""
        fields = self._test.fields
        parts = vectors if len(fields) == 1 else [x * field for x in vectors for field in fields]
        local = [[np.vdot(slope, part) for slope in self._slopes] for part in parts]
        return reduce(self._test.comm, local).reshape(len(vectors), len(fields), -1)


def _least_squares(gram: NDArray, rhs: NDArray) -> NDArray:
    """The solution of normal equations that may be singular. It is zero if they are not finite."""
    if not np.isfinite(gram).all():
        return np.zeros(len(rhs))
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    scaled = gram / np.outer(lengths, lengths)
    return np.linalg.lstsq(scaled, rhs / lengths, rcond=1e-13)[0] / lengths
