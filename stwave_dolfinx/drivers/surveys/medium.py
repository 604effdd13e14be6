"""What the shots of a survey share, for one set of coefficients."""

from functools import cache
from typing import NamedTuple

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.drivers.backend import Backend
from stwave_dolfinx.linalg.kernels.lanes import MOST_SHOTS
from stwave_dolfinx.linalg.methods.choice import DIRECT
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.results.probes.probe import Probe
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.data import Start
from stwave_dolfinx.scheme.initial import first_state, initial_point
from stwave_dolfinx.temporal.schedule import FixedSteps
from stwave_dolfinx.temporal.time_space import TimeSpace


class Shot(NamedTuple):
    """A load, and what is recorded of its field."""

    load: LoadForms
    probes: tuple[Probe, ...]


class Medium:
    """A problem with the coefficients as they are now. Making one and its methods are collective.

    Attributes:
        data, first: The problem's own data, and the state from which each shot starts.
        most_shots: How many can be solved side by side.
    """

    def __init__(
        self, problem: CompiledProblem, time: TimeSpace, shots: list[Shot], backend: Backend
    ) -> None:
        self.problem, self.time, self.backend, self.info = problem, time, backend, Info()
        fixed = FixedSteps(time.vertices, time.degree, time.rho_inf)
        # A tolerance that follows the solution would make the traces a rough function of it.
        rtol = DEFAULT_RTOL if backend.solvers.is_automatic else 1.0
        self.steps = [
            step._replace(is_last_use=False, rtol=rtol) for step in fixed.after(time.vertices[0])
        ]
        point = initial_point(problem, float(time.vertices[0]))
        start = Start(point, time.degree, abs(time.vertices).max())
        self.operators, self.data = operators, data = backend.discretise(problem, start, self.info)
        self.first = first_state(problem, operators, data, self.steps[-1].end)
        self.batch_operators = cache(operators.for_batch)
        items = [
            item for shot in shots for item in shot.load.stated.forms() + shot.load.stated.fields()
        ]
        self._snapshots = data.coefficients, snapshot_of(problem.statement, items)

        workload = fixed.workload._replace(shots=len(shots))
        self.solver = backend.solvers.for_slabs(operators.pencil, workload, self.info)
        has_one_system = backend.takes_any_steps and not operators.nonlinear
        if has_one_system:  # so that the free memory allows for it
            self.solver.prepare(operators.pencil, self.steps[0])
        takes_batches = has_one_system and self.solver.name == DIRECT
        self.most_shots = min(len(shots), MOST_SHOTS) if takes_batches else 1

    def has_changed(self) -> bool:
        """Whether a coefficient or an initial value has."""
        before = self.data.start.point
        now = initial_point(self.problem, before.t)
        is_other = differ(self.operators.comm, before[1:], now[1:])
        return is_other or any(snapshot.has_changed() for snapshot in self._snapshots)

    def require_unchanged(self) -> None:
        """Raise if a user's callable has changed a coefficient meanwhile."""
        for snapshot in self._snapshots:
            snapshot.require_unchanged("while the shots were marched.")
