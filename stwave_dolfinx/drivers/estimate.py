"""The error in time, as the distance from the solution of a higher degree on the same slabs."""

import math

from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.facade import internal
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.drivers.kronecker import slab_backend
from stwave_dolfinx.drivers.resolution import estimating_degree
from stwave_dolfinx.drivers.solvers import Solver
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.results.norms import L2Norm
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.scheme.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.stepper import march_steps
from stwave_dolfinx.temporal.schedule import FixedSteps


def error_estimate(solution: Solution, *, solver: Solver | None = None) -> float:
    """The L² error over space and time that the slabs cause, without that of the mesh. Collective.

    It includes the error that accumulates over the slabs, and costs one march of a higher degree.

    Args:
        solution: As `solve` returned it.
        solver: As for `solve`.

    Returns:
        The absolute error, as one number for all fields.

    Raises:
        ValueError: A Function or Constant of the problem has changed since the solve.
        SolverError: The second march failed.

    Example:
        >>> solution = stw.solve(problem, time)
        >>> f"{stw.error_estimate(solution) / solution.errors(0).l2:.0e}"
        '2e-07'
    """
    checksums, time = internal(arguments.instance("solution", solution, Solution)), solution.time
    backend, run, info = slab_backend(solver), internal(solution[0])[1], Info()
    remedy = "Estimate the error before changing the problem."
    run.coefficients.require_unchanged(f"since the solve. {remedy}")
    now = run.callables.checksums(time.vertices)
    for name, *sums in zip(run.callables.names, checksums, now, strict=True):
        if differ(run.layout.comm, sums[:1], sums[1:]):
            warn(f"{name} has changed since the solve, and the estimate includes that. {remedy}")
    # The user's rule for the load is part of the error, so this run does without it.
    operators, data = backend.discretise(run.problem, run.start, info)
    # With dissipation, both runs would lose the same modes, and the distance would not show it.
    steps = FixedSteps(time.vertices, estimating_degree(operators, data, time), rho_inf=1.0)
    stepper, norm = backend.stepper(operators, data, steps.workload, info), L2Norm(operators)
    slabs = [internal(slab)[0] for slab in solution]
    # The solve's own tolerances are part of the error too.
    tight = (step._replace(rtol=DEFAULT_RTOL) for step in steps.after(time.vertices[0]))
    pairs = zip(slabs, march_steps(stepper, slabs[0].first, tight), strict=True)
    square = sum(low.length * norm.mean_squares(difference(high, low)).sum() for low, high in pairs)
    backend.solvers.finish()
    return math.sqrt(square)


def difference(high: SlabPolynomial, low: SlabPolynomial) -> NDArray:
    """The Legendre coefficients of high − low."""
    modes = high.modes()
    modes[: low.degree + 1] -= low.modes()
    return modes
