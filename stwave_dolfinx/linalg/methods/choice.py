"""The choice between the direct and the iterative solver."""

import math
from typing import NamedTuple

import numpy as np

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx.linalg.iterative.method import suits_kernels
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import mean_modulus
from stwave_dolfinx.temporal.decoupling import MAX_DIAGONAL_DEGREE
from stwave_dolfinx.temporal.schedule import Workload
from stwave_dolfinx.temporal.tableau import gauss_tableau

DIRECT, ITERATIVE = "DirectSolver", "IterativeSolver"
# The direct solver is exact, so it is kept for runs below these seconds, and for small gains.
_SHORT_RUN, _LEAST_GAIN = 1.0, 1.15


def factorisations_fit(operator: Operator, degree: int) -> bool:
    """Whether there is room for those of a slab, or an iteration needs no less. Collective."""
    cost, systems = costs.estimate(operator), costs.system_count(operator, degree)
    # MUMPS's real form of a complex matrix doubles its size, and each factorisation that is
    # under way needs about twice as much as workspace.
    copies = max(2 * systems, systems + 2 * min(systems, operator.comm.size))
    room = 0.8 * reduce(operator.comm, free_memory(operator.comm))
    return copies * cost.factorisation_bytes <= max(room, cost.iterative_bytes)


class Choice(NamedTuple):
    """The names of the solvers to try in turn.

    Attributes:
        most_iterations: Those of all systems that take as long as the second solver's whole run.
    """

    names: list[str]
    most_iterations: float = math.inf


def choose_solvers(operator: Operator, workload: Workload) -> Choice:
    """By the cost model. Collective."""
    if not factorisations_fit(operator, workload.degree):
        choice, reason = Choice([ITERATIVE]), "the factorisations would take too much memory"
    elif (found := _gain_by_iterating(operator, workload))[0] > _LEAST_GAIN:
        # On a slender body rounding can stall the iteration, and thin cells can slow it down.
        choice = Choice([ITERATIVE, DIRECT], found[1])
        reason = f"factorising would take about {found[0]:.1f} times as long"
    else:
        choice, reason = Choice([DIRECT]), "the factorisations fit, and iterating would gain little"
    logger.info("Using %s: %s.", choice.names[0], reason)
    return choice


def _gain_by_iterating(operator: Operator, workload: Workload) -> tuple[float, float]:
    """The direct solver's time over the iterative one's, and in iterations. Zero for no option."""
    (degree, slabs, lengths, duration, shots), cost = workload, costs.estimate(operator)
    systems, ranks = costs.system_count(operator, degree), operator.comm.size
    solves = slabs * costs.batches_in_single_solves(shots)
    direct = systems * (lengths * cost.factorisation_seconds + solves * cost.direct_seconds)
    if direct < _SHORT_RUN or not suits_kernels(operator):
        return 0.0, 0.0
    modulus = duration / slabs * mean_modulus(np.linalg.eigvals(gauss_tableau(degree).a).tolist())
    if operator.linear_interpolation is None and costs.is_long(operator, modulus):
        return 0.0, 0.0
    # Ranks beyond one for each system help the direct solver little.
    groups = min(ranks, systems) if degree <= MAX_DIAGONAL_DEGREE else 1
    seconds = direct / (groups * ranks) ** 0.5
    affordable = seconds / (costs.iteration_seconds(operator, degree) / ranks)
    expected = shots * slabs * costs.expected_iterations(operator, degree, modulus)
    return affordable / expected, affordable * systems
