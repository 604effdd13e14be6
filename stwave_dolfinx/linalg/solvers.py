"""All linear solves of one solver: those of the slabs, and those of the dofs without mass."""

from functools import partial

from stwave_dolfinx._core.info import Info
from stwave_dolfinx.linalg.direct.method import DirectMethod
from stwave_dolfinx.linalg.iterative.method import IterativeMethod
from stwave_dolfinx.linalg.methods import choice, costs
from stwave_dolfinx.linalg.methods.choice import DIRECT, ITERATIVE, Choice
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.methods.protocols import Method
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.block_solver import BlockSolver
from stwave_dolfinx.linalg.systems.cache import SystemCache
from stwave_dolfinx.linalg.systems.stage_solver import SlabRun, StageSolver
from stwave_dolfinx.temporal.schedule import Workload

DEFAULT_RTOL = 1e-10
# By purpose, what an iteration must reach. The projection magnifies all errors.
_TOLERANCES = {
    "projection": 0.0,
    "algebraic": 1e-13,
    "damping": 1e-13,
    "mass": 1e-13,
    "static": 1e-13,
}
# Where we choose, a block is factorised if that takes fewer seconds. A mass takes few iterations.
_SECONDS = {"algebraic": 60, "damping": 60, "mass": 2, "static": 600}


class LinearSolvers:
    """Holds one cache of systems for each purpose and method. All methods are collective.

    Args:
        name: The method that the user asked for. With None we choose, and keep nothing.
        rtol: That of the iterations on the slabs. With None it follows their error in time.
    """

    def __init__(
        self,
        name: str | None = None,
        options: Options | None = None,
        rtol: float | None = DEFAULT_RTOL,
    ) -> None:
        self.name, self.options, self.rtol = name, options or Options(), rtol or DEFAULT_RTOL
        self.is_automatic = rtol is None
        self.caches: dict[tuple[str, str], SystemCache] = {}

    def for_slabs(self, operator: Operator, workload: Workload, info: Info) -> StageSolver:
        """The solver of the stage equations, which `info` names."""
        chosen = Choice([self.name]) if self.name else choice.choose_solvers(operator, workload)
        caches = [self._cache("slabs", name) for name in chosen.names]
        run = SlabRun(
            workload.slabs,
            workload.shots,
            self.is_automatic,
            chosen.most_iterations,
            self.name is None,
        )
        return StageSolver(caches, info, run)

    def for_projection(self, operator: Operator, has_multipliers: bool, info: Info) -> StageSolver:
        """The solver of formula (17) of docs/method.md.

        Multipliers get an iteration's error 10⁸ times over, so for them it is the last resort.
        """
        name = None if has_multipliers and self.name == ITERATIVE else self.name
        name = name or (DIRECT if choice.factorisations_fit(operator, 4) else ITERATIVE)
        return self._with_fallback("projection", name, operator, info)

    def for_block(self, purpose: str, block: Operator, info: Info) -> BlockSolver:
        """The solver of an operator with a single matrix."""
        if (name := self.name) is None:
            is_quick = costs.estimate(block).factorisation_seconds < _SECONDS[purpose]
            name = DIRECT if is_quick and choice.factorisations_fit(block, 1) else ITERATIVE
        return BlockSolver(block, self._with_fallback(purpose, name, block, info))

    def finish(self) -> None:
        """End a run: release what no later one will use."""
        if self.name is None:
            self.close()

    def close(self, collective: bool = True) -> None:
        """Release all systems. Unless `collective`, petsc4py destroys its objects later."""
        for key in sorted(self.caches):
            (self.caches[key].close if collective else self.caches[key].drop)()

    def _with_fallback(
        self, purpose: str, name: str, operator: Operator, info: Info
    ) -> StageSolver:
        """These systems lack the mass that makes a slab easy, so an iteration may fail on them."""
        direct = self._cache(purpose, DIRECT)
        if name == DIRECT or direct.holds(operator):
            return StageSolver([direct], info)
        fallbacks = [direct] if choice.factorisations_fit(operator, 4) else []
        return StageSolver([self._cache(purpose, ITERATIVE), *fallbacks], info)

    def _cache(self, purpose: str, name: str) -> SystemCache:
        # The user's options are meant for the user's method.
        is_users = name == self.name or (self.name is None and purpose == "slabs")
        options = self.options if is_users else Options(prefix=INNER_PREFIXES["block"])
        new_method = partial(_method, name, options, self.rtol, purpose)
        return self.caches.setdefault((purpose, name), SystemCache(name, new_method))


def _method(name: str, options: Options, rtol: float, purpose: str, operator: Operator) -> Method:
    if name == DIRECT:
        return DirectMethod(operator, options)
    rtol = float(options.given().get("ksp_rtol", rtol))
    return IterativeMethod(operator, options, _TOLERANCES.get(purpose, rtol))
