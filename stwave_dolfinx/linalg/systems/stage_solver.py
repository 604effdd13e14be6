"""The linear solver of one run."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed, OutOfMemory, SolverError, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.methods.failures import add_advice
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.cache import SystemCache
from stwave_dolfinx.linalg.systems.refinement import Tolerance
from stwave_dolfinx.temporal.schedule import Step
from stwave_dolfinx.temporal.tableau import Tableau


class SlabRun(NamedTuple):
    """What the solver of a run's slabs knows of it.

    Attributes:
        is_automatic: Whether the tolerance follows the error in time.
        most_iterations: If the rest of the run would take more, the next method is faster.
        releases: Whether a system is released after its last use.
    """

    slabs: int
    shots: int
    is_automatic: bool
    most_iterations: float
    releases: bool


class StageSolver:
    """Solves the systems of any steps, and counts the work. All methods are collective.

    Args:
        caches: Each later one is used if the one before it fails.
        run: Given if these are the slabs. Then `info` names the method in use, and each iteration
            starts from the solution before.
    """

    def __init__(self, caches: list[SystemCache], info: Info, run: SlabRun | None = None) -> None:
        self._info, self._run = info, run
        self._cache, *self._fallbacks = caches
        self._earlier: dict[Any, Any] = {}
        self._remaining = run.slabs * run.shots if run else 0

    @property
    def name(self) -> str:
        """That of the method in use."""
        return self._cache.name

    def prepare(self, operator: Operator, step: Step) -> None:
        """Set up the system of a step before it is needed."""
        self.solve(
            operator, step.tableau, step, np.zeros((step.degree, len(operator.free)), SCALAR)
        )

    def solve(
        self,
        operator: Operator,
        tableau: Tableau,
        step: Step,
        rhs: NDArray,
        transposed: bool = False,
        rtol: float = 0.0,
        shots: int = 1,
        overwrite: bool = False,
    ) -> NDArray:
        """See `StageSystem.solve`. An `rtol` marks a correction, which need not be better."""
        if self._run:
            self._info.solver = self._cache.name
        try:
            stages = self._cache.get(operator, tableau, step, self._info)
            before = stages.systems.iterations
            try:
                with timed(self._info, "solve"):
                    solution = stages.solve(
                        rhs,
                        transposed,
                        self._iteration(step, rtol),
                        shots,
                        overwrite and not self._fallbacks,
                    )
            finally:
                self._info.iterations += (spent := stages.systems.iterations - before)
        except SolverError as error:
            if not self._fallbacks:
                if isinstance(error, OutOfMemory | IterationFailed):
                    add_advice(error, operator)
                raise
            self._fall_back(error)
            return self.solve(operator, tableau, step, rhs, transposed, rtol, shots, overwrite)
        if self._run:
            if step.is_last_use and self._run.releases:
                self._cache.release(stages)
            self._remaining -= not rtol
            if self._fallbacks and spent * self._remaining > self._run.most_iterations:
                self._fall_back("The iteration is slower than was expected.")
        return solution

    def _fall_back(self, reason: object) -> None:
        self._cache.close()
        self._cache = self._fallbacks.pop(0)
        logger.info("Going on with %s. %s", self._cache.name, reason)

    def _iteration(self, step: Step, rtol: float) -> Tolerance:
        if self._run is None or rtol:
            return Tolerance(rtol, step.rtol)
        if self._run.is_automatic and step.rtol < 1:  # the driver knows what it needs
            return Tolerance(step.rtol, step.rtol, 0, self._earlier)
        slabs = self._run.slabs if self._run.is_automatic else 0
        return Tolerance(0.0, step.rtol, slabs, self._earlier)
