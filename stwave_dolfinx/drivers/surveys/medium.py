"""What the shots of a survey share, for one set of coefficients."""

from functools import cache
from typing import NamedTuple

from stwave_dolfinx.drivers.runs import Request, discretise
from stwave_dolfinx.linalg.kernels.lanes import MOST_SHOTS
from stwave_dolfinx.linalg.methods.choice import DIRECT
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.results.probes.probe import Probe
from stwave_dolfinx.temporal.schedule import FixedSteps
from stwave_dolfinx.temporal.time_space import TimeSpace


class Shot(NamedTuple):
    """A load, and what is recorded of its field."""

    load: LoadForms
    probes: tuple[Probe, ...]


class Medium:
    """A survey's discretisation, with the steps and the solver of all shots. Collective.

    Attributes:
        first: The state from which each shot starts.
        largest_step: The first step of the highest degree, which needs the most memory.
        batch_operators: A function that gives the operators for a number of shots side by side.
        most_shots: How many shots can be solved side by side.
    """

    def __init__(self, request: Request, shots: list[Shot]) -> None:
        time = request.time
        assert isinstance(time, TimeSpace)
        self.request = request
        discretisation, first = discretise(request, [shot.load for shot in shots])
        self.discretisation = discretisation
        self.first = first
        operators = discretisation.operators
        self.batch_operators = cache(operators.for_batch)

        fixed = FixedSteps(time.vertices, time.degree, time.rho_inf)
        # A tolerance that follows the solution would make the traces a rough function of it.
        rtol = DEFAULT_RTOL if discretisation.solvers.is_automatic else 1.0
        self.steps = [step._replace(is_last_use=False, rtol=rtol) for step in fixed.after(first.t)]
        self.largest_step = max(self.steps, key=lambda step: step.degree)
        self.solver = discretisation.stage_solver(fixed.workload._replace(shots=len(shots)))
        has_one_system = discretisation.solves_slab_by_slab and not operators.nonlinear
        if has_one_system:  # so that the free memory allows for it
            self.solver.prepare(operators.pencil, self.largest_step)
        takes_batches = has_one_system and self.solver.name == DIRECT
        self.most_shots = min(len(shots), MOST_SHOTS) if takes_batches else 1
