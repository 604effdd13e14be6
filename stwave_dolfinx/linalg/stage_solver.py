"""The linear solver of one run."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed, OutOfMemory, SolverError, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.cache import SystemCache
from stwave_dolfinx.linalg.failures import add_advice
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.temporal.schedule import Step
from stwave_dolfinx.temporal.tableau import Tableau


class StageSolver:
    """Solves the systems of any steps, and counts the work. All methods are collective.

    Args:
        caches: Each later one is used if the one before it fails.
        releases: Whether a system is released after its last use.
        is_named: Whether `info` is to name the method in use.
    """

    def __init__(
        self, caches: list[SystemCache], info: Info, releases: bool = False, is_named: bool = False
    ) -> None:
        self._info, self._releases, self._is_named = info, releases, is_named
        self._cache, *self._fallbacks = caches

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
        """See `StageSystem.solve`."""
        if self._is_named:
            self._info.solver = self._cache.name
        try:
            stages = self._cache.get(operator, tableau, step, self._info)
            before = stages.systems.iterations
            try:
                with timed(self._info, "solve"):
                    solution = stages.solve(
                        rhs, transposed, (rtol, step.rtol), shots, overwrite and not self._fallbacks
                    )
            finally:
                self._info.iterations += stages.systems.iterations - before
        except SolverError as error:
            if not self._fallbacks:
                if isinstance(error, OutOfMemory | IterationFailed):
                    add_advice(error, operator)
                raise
            self._cache.close()
            self._cache = self._fallbacks.pop(0)
            logger.info("Going on with %s. %s", self._cache.name, error)
            return self.solve(operator, tableau, step, rhs, transposed, rtol, shots, overwrite)
        if step.is_last_use and self._releases:
            self._cache.release(stages)
        return solution
