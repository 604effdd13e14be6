"""Iterative refinement, which holds each field's true residual to the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx._core.rounding import random_signs, rounding_of
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling

_MOST_PASSES = 16
# A Krylov method may stall if it is asked to gain more than this in one pass.
_MOST_GAIN = 1e-11
# A pass that leaves more of its residual has stalled.
_LEAST_GAIN = 0.1
# A relative residual above this is taken for rounding only if it has stalled.
_FAR = 1e-9


class Goal(NamedTuple):
    """In scaled units, no field's residual may exceed `rtol` times the least right-hand side.

    Attributes:
        allowed: From a solution to a larger residual that it may have.
        expected: About that residual, over the right-hand side.
    """

    rtol: float
    allowed: Callable[[NDArray], float] = lambda x: 0.0
    expected: float = 0.0


@dataclass
class Refinement:
    """Solves multiply(x) = rhs. All is collective.

    Attributes:
        solve: Tries to reach a given norm of the scaled residual.
        use_more_digits: Makes that more accurate, and tells whether it could.
    """

    operator: Operator
    scaling: Scaling
    multiply: Callable[[NDArray], NDArray]
    solve: Callable[[NDArray, float], NDArray]
    use_more_digits: Callable[[], bool]

    def solution(self, rhs: NDArray, goal: Goal, guess: NDArray | None = None) -> NDArray:
        """A residual that is only rounding meets any goal."""
        fields, given = self.operator.fields, self._sizes(rhs)
        if not 0 < (total := float(np.hypot.reduce(given))) < np.inf:
            return rhs  # the caller finds what is not finite
        x, residual, before = np.zeros_like(rhs), rhs, total
        if guess is not None:
            rest = rhs - self.multiply(guess)
            if (left := self._sizes(rest).max()) < total:
                x, residual, before = guess, rest, left
            del guess, rest  # to free them
        tolerance = max(goal.rtol, goal.expected, _MOST_GAIN) * total
        for count in range(_MOST_PASSES):
            x += self.solve(residual, tolerance)
            residual = self.multiply(x)
            missed = self._sizes(np.subtract(rhs, residual, out=residual))
            if (missed <= (loose := goal.allowed(x))).all():
                return x
            # What follows costs further products, which a pass that is far from the end can spare.
            if max(10 * goal.rtol, _FAR) * total < missed.max() < _LEAST_GAIN * before:
                before, tolerance = missed.max(), max(loose / 2, max(goal.rtol, _MOST_GAIN) * total)
                continue
            allowed = max(goal.rtol * self._least_side(x, missed, total), loose)
            if (missed <= allowed).all():
                return x
            terms = self._sizes(self.multiply(random_signs(self.operator.comm, x.shape) * x))
            # A field that should be zero has no terms but the rounding of the others.
            bounds = np.maximum(
                allowed, rounding_of(terms + np.where(given, given, rounding_of(total)))
            )
            if not (is_missed := ~(missed <= bounds)).any():
                return x
            worst, has_diverged = missed[is_missed].max(), not missed.max() < total
            # The first pass may gain little, as the basis of the shifts magnifies what it leaves.
            has_stalled = has_diverged or (
                count and worst > max(_LEAST_GAIN * before, 10 * tolerance)
            )
            if not (has_stalled and self.use_more_digits()) and has_diverged:
                break
            if has_diverged:
                x, residual, before = np.zeros_like(rhs), rhs, total
                continue
            # The rounding of a large field would hide the residual of a small one.
            residual *= fields[is_missed].any(axis=0)
            before, tolerance = worst, max(bounds.min() / 2, _MOST_GAIN * worst)
        raise IterationFailed(
            f"The iteration failed: its true relative residual is {missed.max() / total:.1e}, "
            f"where {goal.rtol:.1e} is needed in each field. In petsc_options, ksp_type must name "
            "a Krylov method: pc_type does not solve the system."
        )

    def _sizes(self, rows: NDArray) -> NDArray:
        return self.operator.field_norms(self.scaling.rows * rows)

    def _least_side(self, x: NDArray, missed: NDArray, total: float) -> float:
        """A field's own right-hand side is what its diagonal block makes of it."""
        if len(fields := self.operator.fields) == 1:
            return total
        own = self._sizes(np.sum([field * self.multiply(field * x) for field in fields], axis=0))
        sizes = np.where(own, own, self.operator.field_norms(x / self.scaling.columns))
        sizes = np.maximum(sizes, missed)
        return sizes[sizes > 0].min(initial=total)
