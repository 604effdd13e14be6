"""The direct and the iterative solver, and the choice between them."""

from functools import partial

import numpy as np

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx.linalg import costs
from stwave_dolfinx.linalg.cache import SystemCache
from stwave_dolfinx.linalg.direct.method import DirectMethod
from stwave_dolfinx.linalg.iterative.method import IterativeMethod, suits_kernels
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.options import Options
from stwave_dolfinx.linalg.scaling import mean_modulus
from stwave_dolfinx.temporal.decoupling import MAX_DIAGONAL_DEGREE
from stwave_dolfinx.temporal.schedule import Workload
from stwave_dolfinx.temporal.tableau import gauss_tableau

DEFAULT_RTOL = 1e-10
# The direct solver is exact, so it is kept for runs below these seconds, and for small gains.
_SHORT_RUN, _LEAST_GAIN = 1.0, 1.15


def direct_cache(options: Options) -> SystemCache:
    """An empty cache of factorisations."""
    return SystemCache("DirectSolver", partial(DirectMethod, options=options))


def iterative_cache(options: Options, rtol: float) -> SystemCache:
    """An empty cache of preconditioned iterations."""
    return SystemCache("IterativeSolver", partial(IterativeMethod, options=options, tolerance=rtol))


def choose_solvers(operator: Operator, workload: Workload) -> list[SystemCache]:
    """The solvers to try in turn. Collective.

    That is the direct one, unless its factorisations would be too large or too slow.
    """
    degree, ranks = workload.degree, operator.comm.size
    cost, systems = costs.estimate(operator), costs.system_count(operator, degree)
    # MUMPS's real form of a complex matrix doubles its size, and each factorisation that is
    # under way needs about twice as much as workspace.
    size = max(2 * systems, systems + 2 * min(systems, ranks)) * cost.factorisation_bytes
    free = float(reduce(operator.comm, free_memory(operator.comm)))
    direct, iterative = direct_cache(Options()), iterative_cache(Options(), DEFAULT_RTOL)
    if size > 0.8 * free and size > cost.iterative_bytes:
        solvers = [iterative]
        reason = f"the factorisations would take about {size / 1e9:.2g} of {free / 1e9:.2g} GB"
    elif (gain := _gain_by_iterating(operator, workload, cost)) > _LEAST_GAIN:
        solvers = [iterative, direct]  # on a slender body, rounding can stall the iteration
        reason = f"factorising would take about {gain:.1f} times as long"
    else:
        solvers, reason = [direct], f"the factorisations take about {size / 1e9:.2g} GB"
    logger.info("Using %s: %s.", solvers[0].name, reason)
    return solvers


def _gain_by_iterating(operator: Operator, workload: Workload, cost: costs.Costs) -> float:
    """The direct solver's time over the iterative one's; zero if iterating is no option."""
    degree, slabs, lengths, duration = workload
    systems, ranks = costs.system_count(operator, degree), operator.comm.size
    direct = systems * (lengths * cost.factorisation_seconds + slabs * cost.direct_seconds)
    if direct < _SHORT_RUN or not suits_kernels(operator):
        return 0.0
    modulus = duration / slabs * mean_modulus(np.linalg.eigvals(gauss_tableau(degree).a).tolist())
    if operator.linear_interpolation is None and costs.is_long(operator, modulus):
        return 0.0
    # Ranks beyond one for each system help the direct solver little.
    groups = min(ranks, systems) if degree <= MAX_DIAGONAL_DEGREE else 1
    direct /= (groups * ranks) ** 0.5
    return direct / (slabs * costs.iterative_seconds(operator, degree, modulus) / ranks)
