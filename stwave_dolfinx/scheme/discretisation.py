"""The one owner of a run: its operators, its data and its linear solvers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.errors import SolverError
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.stage_solver import StageSolver
from stwave_dolfinx.loads.copies import with_own_signals
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Data, read_data
from stwave_dolfinx.scheme.kronecker import KroneckerStepper
from stwave_dolfinx.scheme.massless.stepper import consistent
from stwave_dolfinx.scheme.nonlinear.stepper import NonlinearStepper
from stwave_dolfinx.scheme.operators import Operators, assemble_operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.scheme.slabs.stepper import LinearStepper, Stepper, march_steps
from stwave_dolfinx.scheme.solver_cache import SolverCache
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.spatial.layer.profile import Tuning
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.polynomials import gauss_of_degree
from stwave_dolfinx.temporal.schedule import Step, Workload


class KroneckerSettings(NamedTuple):
    """How to solve the system of all slabs at once."""

    options: Options
    stabilised: bool


class SolverChoice(Protocol):
    """What a discretisation needs of the user's solver.

    Attributes:
        cache: Its factorisations and operators, which may be left from an earlier run.
        kronecker: None if it solves slab by slab.
    """

    cache: SolverCache
    kronecker: KroneckerSettings | None


class Discretisation:
    """A problem with its coefficients as they are now, ready to be solved from one start.

    Every driver makes one, and solves inside a `with` block. The end of the block releases the
    factorisations, unless the user's solver keeps them. Making one and its methods are collective.

    Args:
        quadrature_degree: The degree of the user's rule in time for the load, if there is one.
        load: The forms and signals of the load, if they are not the problem's present ones.
        further_forms: Named forms and fields of other loads that the run will read.
        tuning: The settings of the layer, which a problem with a layer needs.

    Attributes:
        data: The load, the boundary values, the start, and a copy of all coefficients.
        solvers: The linear solvers for the slabs and for the dofs without mass.
        matrix_free: Whether the run does without matrices over cells. None leaves that open.
        info: The work that has been done so far.
    """

    def __init__(
        self,
        problem: CompiledProblem,
        start: Start,
        solver: SolverChoice,
        *,
        quadrature_degree: int | None = None,
        load: LoadForms | None = None,
        further_forms: Sequence[tuple[str, Any]] = (),
        tuning: Tuning | None = None,
    ) -> None:
        problem.statement.require_coefficients_inside()
        self.problem = problem
        self.tuning = tuning
        self.info = Info()
        self.solvers = solver.cache.solvers
        self.matrix_free = self.solvers.matrix_free
        self._kronecker = solver.kronecker
        PETSc.garbage_cleanup(problem.layout.comm)
        with timed(self.info, "assembly"), fair_threads():
            operators = solver.cache.operators(problem, start.point, self.info, tuning)
            rule = None if quadrature_degree is None else gauss_of_degree(quadrature_degree)
            load = load or with_own_signals(problem.loads)
            self.data = read_data(problem, load, operators, start, rule, further_forms)
        self._operators: Operators | None = operators

    @property
    def operators(self) -> Operators:
        """The run's operators. Once they are released, each reading assembles them again."""
        if self._operators is not None:
            return self._operators
        return self.reassembly()

    @property
    def reassembly(self) -> Callable[[], Operators]:
        """A function that assembles the run's operators anew. It keeps no matrix and no load."""
        data = self.data
        settings = data.start.point, self.matrix_free, self.tuning
        return partial(_reassembled, self.problem, data.coefficients, *settings)

    def release_operators(self) -> None:
        """Let go of the matrices, which a finished run seldom needs."""
        self._operators = None

    @property
    def may_grow(self) -> bool:
        """Whether the scheme has a CFL limit."""
        return self._kronecker is not None and not self._kronecker.stabilised

    @property
    def solves_slab_by_slab(self) -> bool:
        """Whether each slab is a system of its own, in contrast to the Kronecker system."""
        return self._kronecker is None

    def for_batch(self, operators: Operators, data: Data) -> "Discretisation":
        """A view for several shots side by side. It shares the solvers, and does not own them."""
        return replaced(self, _operators=operators, data=data)

    def stage_solver(self, workload: Workload) -> StageSolver:
        """Choose the solver of the stage equations for slabs like these."""
        return self.solvers.for_slabs(self.operators.pencil, workload, self.info)

    def stepper(self, solver: StageSolver) -> Stepper:
        """A stepper that takes any steps, one at a time."""
        kind = NonlinearStepper if self.operators.nonlinear else LinearStepper
        return self._consistent(kind(self.operators, self.data, solver, self.info))

    def march(
        self, state: VertexState, steps: Iterable[Step], solver: StageSolver
    ) -> Iterator[StepResult]:
        """Solve the slabs of steps that are known in advance, each when it is asked for."""
        if self._kronecker is None:
            return march_steps(self.stepper(solver), state, steps)
        self.info.solver = "KroneckerSolver"
        steps = list(steps)
        options, stabilised = self._kronecker
        stepper = KroneckerStepper(self.operators, self.data, steps, stabilised, options, self.info)
        return march_steps(self._consistent(stepper), state, steps)

    def _consistent(self, stepper: Stepper) -> Stepper:
        """Add the correction of the dofs without mass to a stepper, if it needs one."""
        return consistent(stepper, self.operators, self.data, self.solvers, self.info)

    def __enter__(self) -> "Discretisation":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        # Any other exception may be one rank's alone, as may the end of an abandoned march.
        is_on_all_ranks = error is None or isinstance(error, SolverError)
        if self.solvers.name is None:
            self.solvers.close(collective=is_on_all_ranks)
        # Stored slabs keep this object alive, and must not keep the user's factorisations.
        self.solvers = LinearSolvers()


def _reassembled(
    problem: CompiledProblem,
    coefficients: Snapshot,
    start: PhasePoint,
    matrix_free: bool | None,
    tuning: Tuning | None,
) -> Operators:
    """Assemble the operators of an earlier run, with the coefficients that it had. Collective."""
    with coefficients.restored(), fair_threads():
        solvers = LinearSolvers(matrix_free=matrix_free)
        operators = assemble_operators(problem, start, solvers, Info(), tuning)
        solvers.finish()
    return operators
