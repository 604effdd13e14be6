"""The last resort for a hard slab: damped Newton, with all stages in one factorisation."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.linalg.direct.petsc_factor import PetscFactorisation
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.nonlinear.anderson import FieldTest, Outcome, relative
from stwave_dolfinx.linalg.scaling import Scaling
from stwave_dolfinx.scheme.nonlinear.equations import NonlinearEquations

_MOST_ITERATIONS = 30
_SMALLEST_DAMPING = 1 / 256


def newton(
    equations: NonlinearEquations,
    residual: Callable[[NDArray], NDArray],
    outcome: Outcome,
    test: FieldTest,
    scaling: Scaling,
    info: Info,
) -> Outcome:
    """Go on from the outcome of a simpler iteration, if the memory allows it. Collective."""
    operator, d, p = equations.operators.pencil, outcome.x, len(outcome.x)
    for _ in range(_MOST_ITERATIONS):
        if (lu := factorised_jacobian(equations, d, scaling, info)) is None:
            break

        def correct(d: NDArray, lu: PetscFactorisation = lu) -> NDArray:
            missing = residual(d)
            if not all_finite(operator.comm, missing):
                return np.full_like(d, np.nan)
            return lu.solve(missing.T.ravel()).reshape(-1, p).T

        with closing(lu):
            step = correct(d)
            errors, sizes = test.sizes(step), test.sizes(d + step)
            outcome, missed = Outcome(d, relative(errors, sizes)), ~(errors <= test.rtol * sizes)
            if not missed.any() or test.is_noise(correct, d, step, missed):
                return Outcome(d + step)
            # Deuflhard's test compares corrections, so it does not depend on the equations' scale.
            damping, error = 1.0, errors[missed].max()
            while True:
                left = test.sizes(correct(d + damping * step))[missed].max()
                if left < (1 - damping / 4) * error:
                    break
                if (damping := damping / 2) < _SMALLEST_DAMPING:
                    return outcome
        d = d + damping * step
    return outcome


def factorised_jacobian(
    equations: NonlinearEquations, d: NDArray, scaling: Scaling, info: Info
) -> PetscFactorisation | None:
    """For the unknowns `d.T.ravel()`. None if it is too large, or not finite. Collective."""
    operator, p = equations.operators.pencil, len(d)
    size = 4 * p**2 * costs.estimate(operator).factorisation_bytes / operator.comm.size
    if any_rank(operator.comm, size > free_memory(operator.comm)):
        return None
    with timed(info, "factorisation"):
        rows = equations.jacobian(d)
        if not all_finite(operator.comm, rows.data):
            return None
        lu = PetscFactorisation(
            petsc_matrix(rows, operator.comm),
            Scaling(*np.repeat(scaling, p, axis=1)),
            Options(prefix=INNER_PREFIXES["newton"]),
            symmetric=False,
        )
    info.factorisations += 1
    return lu
