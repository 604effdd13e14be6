"""What one run asks of the iterations on its slabs, and what they learn from slab to slab."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.systems.auto_tolerance import allowed_residual, top_mode
from stwave_dolfinx.linalg.systems.first_guess import first_guess
from stwave_dolfinx.linalg.systems.refinement import Goal, Refinement

# Where nothing is known yet, a pass with the automatic tolerance aims at this relative residual.
_FIRST_AIM = 1e-5


@dataclass
class Iteration:
    """All methods are collective.

    Attributes:
        bounds: The range into which a method's own tolerance is moved.
        slabs: Those of the run, if the tolerance is automatic.
        earlier: The latest solution of each series, or None if none is to be kept.
    """

    bounds: tuple[float, float] = (0.0, 1.0)
    slabs: int = 0
    earlier: dict[Any, tuple[NDArray, float]] | None = None

    def solution(
        self,
        refinement: Refinement,
        shift: NDArray,
        rhs: NDArray,
        rtol: float,
        series: tuple[bool, int],
    ) -> NDArray:
        """`series` says whether the system is transposed, and which part of a complex one it is."""
        operator, scaling = refinement.operator, refinement.scaling
        goal, guess = Goal(min(max(rtol, self.bounds[0]), self.bounds[1])), None
        last, aim = (self.earlier or {}).pop(series, (None, _FIRST_AIM))
        before = None if last is None or len(last) != len(rhs) else top_mode(last)
        if last is not None:
            guess = first_guess(operator, shift, scaling.columns, last, rhs, series[0])
            del last
        if self.slabs:
            goal = Goal(
                goal.rtol, partial(allowed_residual, operator, scaling, self.slabs, before), aim
            )
        x = refinement.solution(rhs, goal, guess)
        if self.earlier is not None:
            total = self.slabs and np.hypot.reduce(operator.field_norms(scaling.rows * rhs))
            self.earlier[series] = x, (goal.allowed(x) / total / 1.5 if total else aim)
        return x
