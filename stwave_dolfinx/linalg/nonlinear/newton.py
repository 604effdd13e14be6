"""The last resort for a hard slab: damped Newton, with all stages in one factorisation."""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.linalg.direct.petsc_factor import PetscFactorisation
from stwave_dolfinx.linalg.entries import kronecker_rows
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest, Outcome, correction, relative
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling

_MOST_ITERATIONS = 30
_SMALLEST_DAMPING = 1 / 256


class ExactJacobian:
    """The factorised Jacobian of all stages of a slab together. All methods are collective.

    Args:
        rows: This rank's rows. That of a dof and a stage has the number dof * stages + stage.
        scaling: The scaling of the dofs, which serves each stage.
    """

    def __init__(
        self, operator: Operator, rows: sparse.csr_array, stages: int, scaling: Scaling
    ) -> None:
        self._lu = PetscFactorisation(
            petsc_matrix(rows, operator.comm),
            Scaling(*np.repeat(scaling, stages, axis=1)),
            Options(prefix=INNER_PREFIXES["newton"]),
            symmetric=False,
        )

    def solve(self, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The solution for a right-hand side. Both are arrays (stages, owned dofs)."""
        return self._lu.solve(rhs.T.ravel(), transposed).reshape(-1, len(rhs)).T

    def close(self) -> None:
        """Release the memory."""
        self._lu.close()


def factorise_exact(
    operator: Operator,
    terms: Iterable[tuple[LinearMap, NDArray]],
    stages: int,
    scaling: Scaling,
    info: Info,
) -> ExactJacobian | None:
    """Factorise the Jacobian Σ K ⊗ T. Returns None if it is too large, or not finite. Collective.

    Args:
        operator: Gives the free dofs, and the size of a factorisation in space.
        terms: Each matrix K, with the array T (stages, stages) by which it couples the stages.
    """
    comm = operator.comm
    size = 4 * stages**2 * costs.estimate(operator).factorisation_bytes / comm.size
    if any_rank(comm, size > free_memory(comm)):
        return None
    with timed(info, "factorisation"):
        rows = kronecker_rows(operator, terms, stages)
        if not all_finite(comm, rows.data):
            return None
        jacobian = ExactJacobian(operator, rows, stages, scaling)
    info.factorisations += 1
    return jacobian


def newton(
    residual: Callable[[NDArray], NDArray],
    factorise: Callable[[NDArray], ExactJacobian | None],
    outcome: Outcome,
    test: FieldTest,
) -> Outcome:
    """Go on from the outcome of a simpler iteration, by Newton's method with damping. Collective.

    Args:
        residual: What the equations miss at an iterate.
        factorise: Gives the Jacobian at an iterate, or None to give up.
    """
    x = outcome.x
    for _ in range(_MOST_ITERATIONS):
        if (jacobian := factorise(x)) is None:
            break
        correct = partial(_newton_step, residual, jacobian, test)
        with closing(jacobian):
            step = correct(x)
            errors, sizes = test.sizes(step), test.sizes(x + step)
            missed = ~(errors <= test.rtol * sizes)
            if not missed.any() or test.is_noise(correct, x, step, missed):
                return Outcome(x + step)
            outcome = Outcome(x, relative(errors, sizes))
            # Deuflhard's test compares corrections, so it does not depend on the equations' scale.
            damping = 1.0
            while True:
                left = test.sizes(correct(x + damping * step))[missed].max()
                if left < (1 - damping / 4) * errors[missed].max():
                    break
                damping /= 2
                if damping < _SMALLEST_DAMPING:
                    return outcome
        x = x + damping * step
    return outcome


def _newton_step(
    residual: Callable[[NDArray], NDArray], jacobian: ExactJacobian, test: FieldTest, x: NDArray
) -> NDArray:
    """The correction of x by a Jacobian that may be that of another iterate."""
    return correction(test.comm, jacobian.solve, residual(x))
