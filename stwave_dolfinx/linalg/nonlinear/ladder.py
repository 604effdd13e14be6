"""The ladder of Jacobians: the one that is kept, then a fresh one, and at last the exact one.

A factorised Jacobian serves many iterations, although it is frozen at an earlier state. Each rung
costs more than the one before it, and so is tried only if that has failed.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular, SolverError, logger
from stwave_dolfinx.linalg.nonlinear.anderson import anderson
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest, Outcome, correction
from stwave_dolfinx.linalg.nonlinear.newton import ExactJacobian

SMOOTH_FORMS = "Keep roots and norms away from zero, as in sqrt(inner(v, v) + 1e-20)."
_MOST_LINEAR_ITERATIONS = 40  # on each rung

# An iteration, which goes on from an outcome.
Rung = Callable[[Outcome], Outcome]
# A product or a solve with a matrix or, if the second argument is true, with its transpose.
Transposable = Callable[[NDArray, bool], NDArray]


def climb(
    outcome: Outcome,
    kept: Rung,
    renew: Callable[[NDArray], bool],
    fresh: Rung,
    exact: Rung | None = None,
    most_renewals: int = 1,
) -> Outcome:
    """Try one rung after another, until one converges. Collective.

    Args:
        outcome: Holds the first guess.
        kept: Iterates with the frozen Jacobian as it is.
        renew: Freezes the Jacobian anew, given the best iterate. Returns whether it is finite.
        fresh: Iterates after a renewal.
        exact: Iterates with the exact Jacobian, if that differs from a fresh one.
    """
    outcome = attempt(kept, outcome)
    for _ in range(most_renewals):
        if outcome.has_converged or not renew(outcome.x):
            break
        outcome = attempt(fresh, outcome)
    if outcome.has_converged or exact is None:
        return outcome
    return attempt(exact, outcome)


def attempt(rung: Rung, outcome: Outcome) -> Outcome:
    """Run an iteration. If a solve with its Jacobian fails, the outcome stays as it was."""
    try:
        with np.errstate(all="ignore"):
            return rung(outcome)
    except (Singular, IterationFailed) as error:
        logger.info("A linear solve of the nonlinear iteration failed. %s", error)
        return outcome


def solve_linearised(
    product: Transposable,
    rhs: NDArray,
    transposed: bool,
    test: FieldTest,
    t: float,
    *,
    solve_frozen: Transposable,
    renew: Callable[[], bool],
    factorise_exact: Callable[[], ExactJacobian | None] | None = None,
) -> NDArray:
    """The x with product(x, transposed) = rhs, with the ladder as its preconditioners. Collective.

    Args:
        product: Applies the derivative of some nonlinear equations at their solution.
        t: The time that an error names.
        solve_frozen: Solves with the frozen Jacobian.
        renew: Freezes the Jacobian at that solution. Returns whether it is finite.
        factorise_exact: Gives the exact Jacobian there, unless it cannot be had.
    """
    if not all_finite(test.comm, rhs):
        raise SolverError(f"The derivative is not finite at t = {t:.9g}. {SMOOTH_FORMS}")

    def iterate(solve: Transposable, outcome: Outcome) -> Outcome:
        def correct(x: NDArray) -> NDArray:
            residual = rhs - product(x, transposed) if any_rank(test.comm, x.any()) else rhs
            return correction(test.comm, lambda b: solve(b, transposed), residual)

        return anderson(correct, outcome.x, test, _MOST_LINEAR_ITERATIONS)

    def frozen(outcome: Outcome) -> Outcome:
        return iterate(solve_frozen, outcome)

    def exact(outcome: Outcome) -> Outcome:
        if factorise_exact is None or (jacobian := factorise_exact()) is None:
            return outcome
        with closing(jacobian):
            return iterate(jacobian.solve, outcome)

    outcome = climb(test.untested(np.zeros_like(rhs)), frozen, lambda _: renew(), frozen, exact)
    if not outcome.has_converged:
        raise NotConverged(
            f"The linearised equations could not be solved at t = {t:.9g}. Use shorter slabs. "
            + SMOOTH_FORMS
        )
    return outcome.x
