"""The entry to this package: all linear solves of one of the user's solvers."""

from functools import partial
from typing import NamedTuple

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.linalg.direct.method import DirectMethod
from stwave_dolfinx.linalg.iterative.method import IterativeMethod, suits_kernels
from stwave_dolfinx.linalg.matrix_free.method import MatrixFreeMethod
from stwave_dolfinx.linalg.methods import choice, costs
from stwave_dolfinx.linalg.methods.choice import DIRECT, ITERATIVE, MATRIX_FREE, Choice
from stwave_dolfinx.linalg.methods.failures import matrix_free_refusal
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.methods.protocols import Method
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.cache import MOST_SYSTEMS, SystemCache
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.linalg.systems.solver import SystemSolver
from stwave_dolfinx.linalg.systems.stage_solver import SlabRun, StageSolver
from stwave_dolfinx.temporal.schedule import Workload

DEFAULT_RTOL = 1e-10
# The series of the projection has four rows, and so the factorisations of a slab of that degree.
_SERIES_ROWS = 4


class _Purpose(NamedTuple):
    """How the systems of one purpose are solved.

    Attributes:
        rtol: The relative residual that an iteration must reach. None takes the user's.
        most_seconds: Where we choose, a single shift is factorised if that takes less time.
        always_chooses: Whether we choose even if the user has asked for an iteration.
    """

    rtol: float | None = None
    most_seconds: float = 60
    always_chooses: bool = False


# Those that are not listed, such as the slabs, take the defaults.
_PURPOSES = {
    "projection": _Purpose(0.0),  # it magnifies all errors
    "algebraic": _Purpose(1e-13),
    "damping": _Purpose(1e-13),
    "mass": _Purpose(1e-13, most_seconds=2),  # it takes few iterations
    "static": _Purpose(1e-13, most_seconds=600),
    "kernel": _Purpose(1e-13, most_seconds=6000, always_chooses=True),  # about a hundred solves
    "motion": _Purpose(1e-7),
    "rounding": _Purpose(1e-5),
}


class LinearSolvers:
    """Holds one cache of systems for each purpose and method. All methods are collective.

    Args:
        name: The method that the user asked for. With None we choose, and keep nothing.
        options: The user's PETSc options.
        rtol: The tolerance of the iterations on the slabs. With None it follows their error in
            time, and `is_automatic` is true.
        matrix_free: Whether operators must do without matrices over cells, may (None), or may not.
    """

    def __init__(
        self,
        name: str | None = None,
        options: Options | None = None,
        rtol: float | None = DEFAULT_RTOL,
        matrix_free: bool | None = None,
    ) -> None:
        self.name = name
        self.matrix_free = matrix_free
        self.options = options or Options()
        self.rtol = rtol or DEFAULT_RTOL
        self.is_automatic = rtol is None
        self.caches: dict[tuple[str, str], SystemCache] = {}

    def for_slabs(self, operator: Operator, workload: Workload, info: Info) -> StageSolver:
        """The solver of a run's stage equations. It writes its method's name into `info`."""
        most_steps = {}
        if self._must_do_without_matrices(operator):
            names = [MATRIX_FREE]
        else:
            chosen = Choice([self.name]) if self.name else choice.choose_solvers(operator, workload)
            names = chosen.names
            most_steps[ITERATIVE] = chosen.most_steps
            if self._may_do_without_matrices(operator):
                most_steps[MATRIX_FREE] = choice.steps_without_matrices(
                    operator, workload, names[0]
                )
                names = [MATRIX_FREE, *names] if most_steps[MATRIX_FREE] else names
        caches = [self._cache("slabs", name) for name in names]
        run = SlabRun(
            workload.slabs,
            workload.shots,
            self.is_automatic,
            most_steps,
            releases=self.name is None,
        )
        return StageSolver(caches, info, run)

    def for_projection(self, operator: Operator, has_multipliers: bool, info: Info) -> SystemSolver:
        """The solver of formula (17) of docs/method.md.

        Multipliers get an iteration's error 10⁸ times over, so for them it is the last resort.
        """
        name = None if has_multipliers and self.name == ITERATIVE else self.name
        name = name or (DIRECT if choice.factorisations_fit(operator, _SERIES_ROWS) else ITERATIVE)
        return self._with_fallback("projection", name, operator, info)

    def for_single_shifts(
        self,
        purpose: str,
        operator: Operator,
        info: Info,
        like: ShiftSolver | None = None,
        spares_matrices: bool = False,
    ) -> ShiftSolver:
        """The solver of an operator at one shift at a time, or of a single matrix.

        Args:
            purpose: Names the cache, which holds the systems of one operator at a time.
            like: The solver of a similar operator. A method that has failed there is not tried.
            spares_matrices: Whether a stiffness too is solved without matrices, if it has none yet.
                That pays for a few solves only.
        """
        if self._must_do_without_matrices(operator):
            return ShiftSolver(operator, SystemSolver([self._cache(purpose, MATRIX_FREE)], info))
        # A diagonal preconditions a mass well, and a stiffness badly.
        if self._may_do_without_matrices(operator) and (
            spares_matrices or not costs.is_long(operator, 1.0)
        ):
            caches = [self._cache(purpose, name) for name in (MATRIX_FREE, ITERATIVE)]
            return ShiftSolver(operator, SystemSolver(caches, info))
        name = like.method_name if like else self.name
        settings = _PURPOSES.get(purpose, _Purpose())
        if name is None or (name == ITERATIVE and settings.always_chooses):
            is_quick = costs.estimate(operator).factorisation_seconds < settings.most_seconds
            name = DIRECT if is_quick and choice.factorisations_fit(operator, 1) else ITERATIVE
        return ShiftSolver(operator, self._with_fallback(purpose, name, operator, info))

    def for_frequencies(self, purpose: str, operator: Operator, info: Info) -> ShiftSolver:
        """The solver at shifts near the imaginary axis, where only a factorisation serves.

        It holds one factorisation at a time, and keeps the analysis that all shifts share.
        """
        cache = self._cache(purpose, DIRECT, most_systems=1)
        return ShiftSolver(operator, SystemSolver([cache], info))

    def release(self, purpose: str) -> None:
        """Release the systems of one purpose."""
        for key in sorted(self.caches):
            if key[0] == purpose:
                self.caches[key].close()

    def finish(self) -> None:
        """End a run: release what no later one will use."""
        if self.name is None:
            self.close()

    def close(self, collective: bool = True) -> None:
        """Release all systems. Unless `collective`, petsc4py destroys its objects later."""
        for key in sorted(self.caches):
            if collective:
                self.caches[key].close()
            else:
                self.caches[key].drop()

    def _may_do_without_matrices(self, operator: Operator) -> bool:
        """Whether an operator has no matrices yet, and an iteration on it needs none."""
        if not operator.is_matrix_free or any_rank(operator.comm, self.options.given()):
            return False
        return suits_kernels(operator)

    def _must_do_without_matrices(self, operator: Operator) -> bool:
        """Whether the user has ruled out an operator's matrices. Raises if it needs them."""
        if not (self.matrix_free and operator.is_matrix_free):
            return False
        if not self._may_do_without_matrices(operator):
            raise matrix_free_refusal(
                "PETSc's options, dofs without mass, or a term that is complex or not symmetric"
            )
        return True

    def _with_fallback(
        self, purpose: str, name: str, operator: Operator, info: Info
    ) -> SystemSolver:
        """A solver that factorises if its iteration fails, as it may without a slab's mass."""
        direct = self._cache(purpose, DIRECT)
        if name == DIRECT or direct.holds(operator):
            return SystemSolver([direct], info)
        fallbacks = [direct] if choice.factorisations_fit(operator, _SERIES_ROWS) else []
        return SystemSolver([self._cache(purpose, ITERATIVE), *fallbacks], info)

    def _cache(self, purpose: str, name: str, most_systems: int = MOST_SYSTEMS) -> SystemCache:
        """The cache of one purpose and one method, which is made when it is first asked for."""
        # The user's options are meant for the user's method.
        is_users = name == self.name or (self.name is None and purpose == "slabs")
        options = self.options if is_users else Options(prefix=INNER_PREFIXES["block"])
        new_method = partial(_method, name, options, self.rtol, purpose)
        return self.caches.setdefault((purpose, name), SystemCache(name, new_method, most_systems))


def _method(name: str, options: Options, rtol: float, purpose: str, operator: Operator) -> Method:
    """Make the method of this name for an operator."""
    if name == DIRECT:
        return DirectMethod(operator, options)
    own = _PURPOSES.get(purpose, _Purpose()).rtol
    rtol = float(options.given().get("ksp_rtol", rtol)) if own is None else own
    if name == MATRIX_FREE:
        return MatrixFreeMethod(operator, rtol)
    return IterativeMethod(operator, options, rtol)
