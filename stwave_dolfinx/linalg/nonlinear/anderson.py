"""Anderson's acceleration of the iteration x ← x + correct(x), with a test for each field."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank, reduce
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular, SolverError
from stwave_dolfinx.linalg.nonlinear.convergence import LARGEST_NOISE, FieldTest, Outcome, relative

_DEPTH = 10
# The iteration stalls if this many steps do not halve the correction, and has failed after more.
_STALLED, _FAILED = 2, 8
# It has also failed if the correction grows by this factor.
_DIVERGED = 1e4
# A rough correction serves down to this relative size.
_ROUGH = 1e-2
# The rate is judged after so many steps. It tends to improve, by about this factor.
_TO_JUDGE, _HOPE = 4, 1.3
_MOST_LINEAR = 40  # iterations with one preconditioner
SMOOTH_FORMS = "Keep roots and norms away from zero, as in sqrt(inner(v, v) + 1e-20)."


def anderson(
    correct: Callable[[NDArray], NDArray],
    x: NDArray,
    test: FieldTest,
    most: int,
    rough: Callable[[NDArray], NDArray] | None = None,
    gives_up_early: bool = False,
) -> Outcome:
    """Iterate at most `most` times. Collective.

    Args:
        rough: A cheaper correction, which serves while the error is large.
        gives_up_early: Whether to stop as soon as the rate shows that `most` will not do.
    """
    best, lowest, since, previous = Outcome(x, np.full(len(test.fields), np.inf)), np.inf, 0, None
    # The latest changes in the correction, scaled, and in x + correction.
    slopes: list[NDArray] = []
    moves: list[NDArray] = []
    gram, history = np.zeros((len(test.fields), 0, 0), x.dtype), list[float]()
    for _ in range(most):
        step = (rough or correct)(x)
        errors, sizes = test.sizes(step), test.sizes(x + step)
        if not np.isfinite(errors).all():
            break
        missed, worst = errors > test.rtol * sizes, relative(errors, sizes).max()
        error, is_rough = errors[missed].max(initial=0.0), rough is not None
        history.append(worst)
        if gives_up_early and not since and _is_too_slow(history, most, test.rtol):
            return Outcome(x, relative(errors, sizes))
        if error < lowest:
            best = Outcome(x, relative(errors, sizes))
        lowest, since = (error, 0) if error < lowest / 2 else (lowest, since + 1)
        may_be_noise = since in (_STALLED, _FAILED) and not is_rough and missed.any()
        if may_be_noise and test.is_noise(correct, x, step, missed):
            return Outcome(x + step)
        if since == _FAILED or error > _DIVERGED * lowest:
            break

        plain, new = x + step, x + step
        if previous is not None:
            slopes = [*slopes[1 - _DEPTH :], (step - previous[0]) / test.columns]
            moves = [*moves[1 - _DEPTH :], plain - previous[1]]
            column, rhs = _products(test, slopes, [slopes[-1], step / test.columns])
            gram = np.pad(gram[:, 1 - _DEPTH :, 1 - _DEPTH :], ((0, 0), (0, 1), (0, 1)))
            gram[:, :, -1], gram[:, -1] = column, column.conj()
            # The rounding of a field that has converged would hide the others.
            fields = missed if missed.any() else ~missed
            weights = _least_squares(gram[fields].sum(0), rhs[fields].sum(0))
            for weight, move in zip(weights, moves, strict=True):
                new -= weight * move
        # Where the corrections shrink slowly, the accelerated step is the better estimate.
        if not (missed.any() or is_rough) and (
            since > _STALLED or (test.sizes(new - x) <= 4 * test.rtol * sizes).all()
        ):
            return Outcome(new if since <= _STALLED else plain)
        previous, x = (step, plain), new
        if is_rough and (worst < _ROUGH or since >= _STALLED or not missed.any()):
            # The slopes still hold, but the next correction is of other equations.
            rough, previous, lowest, since = None, None, np.inf, 0
    return best


def _is_too_slow(errors: list[float], most: int, rtol: float) -> bool:
    if (count := len(errors) - 1) < _TO_JUDGE or errors[-1] <= max(rtol, LARGEST_NOISE):
        return False
    rate = (errors[-1] / errors[1]) ** (1 / (count - 1))
    return errors[-1] * rate ** (_HOPE * (most - count)) > rtol


def solve_linear(
    product: Callable[[NDArray, bool], NDArray],
    rhs: NDArray,
    transposed: bool,
    preconditioners: Iterable[Callable[[NDArray, bool], NDArray]],
    test: FieldTest,
    t: float,
) -> NDArray:
    """The x with product(x, transposed) = rhs. Each preconditioner goes on from the last one."""
    if not all_finite(test.comm, rhs):
        raise SolverError(f"The derivative is not finite at t = {t:.9g}. {SMOOTH_FORMS}")
    x = np.zeros_like(rhs)
    for solve in preconditioners:

        def correct(x: NDArray, solve: Callable = solve) -> NDArray:
            missing = rhs - product(x, transposed) if any_rank(test.comm, x.any()) else rhs
            is_lost = not all_finite(test.comm, missing)
            return np.full_like(x, np.nan) if is_lost else solve(missing, transposed)

        with suppress(Singular, IterationFailed), np.errstate(all="ignore"):
            x, errors = anderson(correct, x, test, _MOST_LINEAR)
            if errors is None:
                return x
    raise NotConverged(
        f"The linearised equations could not be solved at t = {t:.9g}. Use shorter slabs. "
        + SMOOTH_FORMS
    )


def _products(test: FieldTest, slopes: list[NDArray], vectors: list[NDArray]) -> NDArray:
    """The inner products in each field, as the array (vector, field, slope)."""
    parts = (
        vectors
        if len(test.fields) == 1
        else [vector * field for vector in vectors for field in test.fields]
    )
    local = [[np.vdot(slope, part) for slope in slopes] for part in parts]
    return reduce(test.comm, local).reshape(len(vectors), len(test.fields), -1)


def _least_squares(gram: NDArray, rhs: NDArray) -> NDArray:
    if not np.isfinite(gram).all():
        return np.zeros(len(rhs))
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    scaled = gram / np.outer(lengths, lengths)
    return np.linalg.lstsq(scaled, rhs / lengths, rcond=1e-13)[0] / lengths
