"""The solver of the systems Σ g_k(S) ⊗ K_k, which goes on in another way when one fails."""

from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed, OutOfMemory, SolverError, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx.linalg.iterative.progress import TooSlow
from stwave_dolfinx.linalg.methods.failures import add_advice
from stwave_dolfinx.linalg.methods.protocols import ANY_PACE, Pace
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.cache import SystemCache
from stwave_dolfinx.linalg.systems.refinement import ResidualTooLarge, Tolerance
from stwave_dolfinx.linalg.systems.shifts import ShiftMatrix
from stwave_dolfinx.linalg.systems.stage_system import StageSystem


class SystemSolver:
    """Solves the systems of any operators and shifts. All methods are collective.

    This is the one place that falls back. After a failure it tries the method's next way for that
    system, such as double precision or GMRES. When none is left, it takes the next method.

    Args:
        caches: The cache of each method, in the order in which the methods are tried.
        info: Receives the counts and the times of the work.
    """

    def __init__(self, caches: list[SystemCache], info: Info) -> None:
        self._cache, *self._later_caches = caches
        self._info = info

    @property
    def name(self) -> str:
        """The name of the method in use."""
        return self._cache.name

    def solve(
        self,
        operator: Operator,
        shifts: ShiftMatrix,
        rhs: NDArray,
        transposed: bool = False,
        shots: int = 1,
        tolerance: Tolerance | None = None,
        overwrite: bool = False,
    ) -> NDArray:
        """The x with Σ g_k(S) ⊗ K_k x = rhs on the free dofs, and with zeros on the others.

        Args:
            shifts: The matrix S.
            rhs: The array (rows of S, owned dofs × shots). Only its free dofs count.
            transposed: Whether to solve with the transpose of the whole sum.
            shots: How many right-hand sides lie side by side in `rhs`.
            tolerance: What an iteration must reach, if not just the method's own tolerance.
            overwrite: Whether `rhs` may be overwritten.
        """
        tolerance = tolerance or Tolerance()
        with timed(self._info, "solve"):
            while True:
                system = None
                tolerance.pace = self._pace()
                try:
                    system = self._cache.get(operator, shifts)
                    with system.in_use(self._info):
                        return system.solve(rhs, transposed, shots, tolerance, overwrite)
                except SolverError as error:
                    if not self._fall_back(system, error):
                        if isinstance(error, OutOfMemory | IterationFailed):
                            add_advice(error, operator)
                        raise

    def _pace(self) -> Pace:
        """The pace that the method in use must keep, which here is any."""
        return ANY_PACE

    def _fall_back(self, system: StageSystem | None, error: SolverError) -> bool:
        """Go on with the next way or method after a failure. Returns whether there is one."""
        ways = [] if system is None else system.ways[1:]
        if self._later_caches:
            ways = [way for way in ways if not way.is_slow]
        if system is not None and ways and not isinstance(error, ResidualTooLarge | TooSlow):
            system.take_next_way()
            logger.info("Going on with %s. %s", system.ways[0].name, error)
        elif self._later_caches:
            self._take_next_method(str(error))
        else:
            return False
        return True

    def _take_next_method(self, reason: str) -> None:
        """Release the systems of the method in use, and leave that method for good."""
        self._cache.close()
        self._cache = self._later_caches.pop(0)
        logger.info("Going on with %s. %s", self.name, reason)
