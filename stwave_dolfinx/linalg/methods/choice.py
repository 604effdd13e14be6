"""The choice between the direct and the iterative solver.

The iterative solver is taken if the factors and their workspace exceed 80% of the free memory. It
is also tried if a quick iteration would be faster. No model foresees the iterations on flat cells
or on rubber, so the first steps decide: once they gain more slowly than they must to beat the
direct solver, that takes over. The iteration without matrices gives way to the one with them in the
same manner.
"""

import math
from typing import NamedTuple

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx.linalg.iterative.method import suits_kernels
from stwave_dolfinx.linalg.methods import cell_costs, costs
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.temporal.schedule import Workload

DIRECT = "DirectSolver"
ITERATIVE = "IterativeSolver"
MATRIX_FREE = "IterativeSolver without matrices"
# The direct solver is exact, so it is kept for runs below these seconds, and for small gains.
_SHORT_RUN = 0.25
_LEAST_GAIN = 1.15
# The set-up of an iteration is lost if that proves slow. It may take this share of the direct run.
_MOST_WAGER = 0.3


def solver_name(method: str) -> str:
    """The name of the user's solver to which a method belongs."""
    return ITERATIVE if method == MATRIX_FREE else method


def factorisations_fit(operator: Operator, degree: int) -> bool:
    """Whether a slab's factorisations fit in memory, or an iteration needs as much. Collective."""
    cost = costs.estimate(operator)
    systems = costs.system_count(operator, degree)
    # MUMPS's real form of a complex matrix doubles its size, and each factorisation that is
    # under way needs about twice as much as workspace.
    copies = max(2 * systems, systems + 2 * min(systems, operator.comm.size))
    room = 0.8 * reduce(operator.comm, free_memory(operator.comm))
    return copies * cost.factorisation_bytes <= max(room, cost.iterative_bytes)


class Choice(NamedTuple):
    """The methods for the slabs of a run.

    Attributes:
        names: The names of the methods, in the order in which they are tried.
        most_steps: So many steps, each on all systems of a slab, take as long as the whole run
            with the second method.
    """

    names: list[str]
    most_steps: float = math.inf


def choose_solvers(operator: Operator, workload: Workload) -> Choice:
    """Choose the methods for a run's slabs by the cost model, and log the reason. Collective."""
    if not factorisations_fit(operator, workload.degree):
        return _logged(Choice([ITERATIVE]), "the factorisations would take too much memory")
    gain, most_steps = _gain_by_iterating(operator, workload)
    if gain > _LEAST_GAIN:
        # The first steps show whether the iteration keeps the pace that makes it the faster.
        choice = Choice([ITERATIVE, DIRECT], most_steps)
        return _logged(choice, f"factorising may take up to {gain:.1f} times as long")
    systems = costs.system_count(operator, workload.degree)
    size = systems * costs.estimate(operator).factorisation_bytes
    reason = f"the factorisations fit in {size / 1e6:,.0f} MB, and iterating would gain little"
    return _logged(Choice([DIRECT]), reason)


def _logged(choice: Choice, reason: str) -> Choice:
    logger.info("Using %s: %s.", choice.names[0], reason)
    return choice


def _gain_by_iterating(operator: Operator, workload: Workload) -> tuple[float, float]:
    """Compare the times that the two methods would take for a run. Collective.

    Returns:
        The direct method's time over the iterative one's if all goes well, and the number of steps
        that take as long as the direct method. Both are zero where iterating is not worth a trial.
    """
    parts = workload.parts()
    direct = costs.ordering_seconds(operator)
    direct += sum(costs.direct_seconds(operator, part) for part in parts)
    if direct < _SHORT_RUN or not suits_kernels(operator):
        return 0.0, 0.0
    set_up = checks = steps = stepping = 0.0
    for part in parts:
        cost = costs.sweep_costs(operator, part)
        solves = part.shots * part.slabs
        set_up = max(set_up, cost.set_up_seconds)
        checks += solves * cost.check_seconds
        steps += solves * cost.steps
        stepping += solves * cost.steps * cost.step_seconds
    if set_up > _MOST_WAGER * direct:
        return 0.0, 0.0
    return direct / (set_up + checks + stepping), steps * (direct - checks) / stepping


def steps_without_matrices(operator: Operator, workload: Workload, rival: str) -> float:
    """The steps without matrices that take as long as a run with them. Collective.

    It is zero if that iteration is expected to take more. The choice is logged.

    Args:
        rival: The method that would solve with the matrices.
    """
    size = cell_costs.matrix_bytes(operator)
    if size > 0.8 * reduce(operator.comm, free_memory(operator.comm)):
        logger.info("Using no matrices: they would take %.3g GB.", size / 1e9)
        return math.inf
    theirs = cell_costs.assembly_seconds(operator)
    set_up = checks = steps = stepping = 0.0
    for part in workload.parts():
        solves = part.shots * part.slabs
        own_steps = cell_costs.slab_steps(operator, part)
        steps += solves * own_steps
        stepping += solves * own_steps * cell_costs.step_seconds(operator, part.degree)
        checks += solves * cell_costs.check_seconds(operator, part.degree)
        if rival == DIRECT:
            set_up = costs.ordering_seconds(operator)
            theirs += costs.direct_seconds(operator, part)
            continue
        cost = costs.sweep_costs(operator, part)
        sweeps = own_steps / cell_costs.STEPS_PER_SWEEP
        if costs.is_long(operator, costs.modulus_of(part)):
            sweeps = min(sweeps, 2 * cost.steps)
        set_up = max(set_up, cost.set_up_seconds)
        theirs += solves * (sweeps * cost.step_seconds + cost.check_seconds)
    gain = (theirs + set_up) / (checks + stepping)
    if gain < _LEAST_GAIN:
        return 0.0
    logger.info("Using no matrices at first: with them it may take %.1f times as long.", gain)
    return steps * (theirs + set_up - checks) / stepping
