"""The solver of the stage equations of one run's slabs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.methods.choice import solver_name
from stwave_dolfinx.linalg.methods.costs import system_count
from stwave_dolfinx.linalg.methods.protocols import Pace
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.cache import SystemCache
from stwave_dolfinx.linalg.systems.refinement import Precedent, Series, Tolerance
from stwave_dolfinx.linalg.systems.shifts import slab_shifts
from stwave_dolfinx.linalg.systems.solver import SystemSolver
from stwave_dolfinx.temporal.schedule import Step


class SlabRun(NamedTuple):
    """What the solver of a run's slabs knows of the run.

    Attributes:
        slabs, shots: How many of each the run has.
        is_automatic: Whether the tolerance follows the error in time.
        most_steps: By the name of a method, the steps for the rest of the run beyond which the
            next method is faster.
        releases: Whether a system is released after its last use.
    """

    slabs: int
    shots: int
    is_automatic: bool
    most_steps: dict[str, float]
    releases: bool


class StageSolver(SystemSolver):
    """A `SystemSolver` for the slabs of one run. All methods are collective.

    Each iteration starts from the slab before, and `info` names the method in use.
    """

    def __init__(self, caches: list[SystemCache], info: Info, run: SlabRun) -> None:
        super().__init__(caches, info)
        self._run = run
        self._precedents: dict[Series, Precedent] = {}
        self._remaining_slabs = run.slabs * run.shots

    def prepare(self, operator: Operator, step: Step) -> None:
        """Set up the system of a step before it is needed."""
        self.solve_slab(operator, step, np.zeros((step.degree, len(operator.free)), SCALAR))

    def solve_slab(
        self,
        operator: Operator,
        step: Step,
        rhs: NDArray,
        transposed: bool = False,
        shots: int = 1,
        overwrite: bool = False,
    ) -> NDArray:
        """The stage derivatives of a slab, to the run's tolerance.

        Args:
            rhs: The array (stages, owned dofs × shots). Only its free dofs count.
            overwrite: Whether `rhs` may be overwritten.
        """
        if not self._run.is_automatic:
            tolerance = Tolerance(loosest=step.rtol)
        elif step.rtol < 1:  # the driver knows what it needs
            tolerance = Tolerance(tightest=step.rtol, loosest=step.rtol)
        else:
            tolerance = Tolerance(loosest=step.rtol, automatic_slabs=self._run.slabs)
        tolerance.precedents = self._precedents
        d = self._solve_step(operator, step, rhs, transposed, shots, tolerance, overwrite)
        self._remaining_slabs -= shots
        return d

    def solve_correction(
        self, operator: Operator, step: Step, rhs: NDArray, transposed: bool, rtol: float
    ) -> NDArray:
        """A correction of a slab's stage derivatives, which need not be better than `rtol`.

        Args:
            rhs: The array (stages, owned dofs). Only its free dofs count.
        """
        tolerance = Tolerance(tightest=rtol, loosest=step.rtol)
        return self._solve_step(operator, step, rhs, transposed, shots=1, tolerance=tolerance)

    def _solve_step(
        self,
        operator: Operator,
        step: Step,
        rhs: NDArray,
        transposed: bool,
        shots: int,
        tolerance: Tolerance,
        overwrite: bool = False,
    ) -> NDArray:
        """Solve a step's system, and then release it or the method if they will not serve again."""
        name = self.name
        self._info.solver = solver_name(name)
        before = self._info.iterations
        x = self.solve(operator, slab_shifts(step), rhs, transposed, shots, tolerance, overwrite)
        if step.is_last_use and self._run.releases:
            self._cache.release(self._cache.systems[-1])
        # The pace allows a few steps more on each slab, which add up in a long run.
        steps = (self._info.iterations - before) / system_count(operator, step.degree)
        if steps * (self._remaining_slabs - 1) > self._most_steps() and self.name == name:
            self._take_next_method("The iteration is slower than was expected.")
        return x

    def _most_steps(self) -> float:
        """The steps for the rest of the run beyond which the next method is faster."""
        return self._run.most_steps.get(self.name, math.inf) if self._later_caches else math.inf

    def _pace(self) -> Pace:
        """The pace that the method in use must keep."""
        return Pace.within(self._most_steps() / max(self._remaining_slabs, 1))

    def _take_next_method(self, reason: str) -> None:
        super()._take_next_method(reason)
        self._info.solver = solver_name(self.name)
