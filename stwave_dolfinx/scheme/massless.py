"""The dofs without mass, and what determines them."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.block_solver import BlockSolver
from stwave_dolfinx.linalg.operator import Operator

# Iterate on a block whose factorisation would take longer than this.
_SECONDS = 60


class MasslessDofs:
    """Sorts the free dofs without mass. Making one is collective.

    Attributes:
        algebraic: The owned dofs that have no damping either.
        has_constraints: Whether some dofs are not determined by their own rows, like a multiplier.
        solver: For A on the algebraic dofs, if there are some and no constraints.
        may_become_algebraic: Whether some have a damping that changes, and so may vanish.
    """

    def __init__(
        self,
        operator: Operator,
        massless: NDArray[np.bool_],
        matrix_of: Callable[[str], Matrix | None],
        nonlinear_damping: Callable[[], NDArray[np.bool_]],
    ) -> None:
        comm, mass = operator.comm, operator.matrices[0]
        self.algebraic = massless = massless & operator.free
        self.has_constraints = self.may_become_algebraic = False
        self.solver: BlockSolver | None = None
        if not any_rank(comm, massless.any()):
            return
        damping, stiffness = matrix_of("damping"), matrix_of("stiffness")
        assert stiffness is not None
        # A massless dof with a diagonal entry has a rounded zero there.
        is_absent = _is_absent(mass) | (mass.diagonal != 0)
        self.algebraic = massless & is_absent & (damping is None or _is_absent(damping))
        first_order = massless & ~self.algebraic
        self.may_become_algebraic = any_rank(comm, (first_order & nonlinear_damping()).any())
        self.has_constraints = any_rank(comm, (massless & ~is_absent).any())
        if not self.has_constraints and damping is not None and any_rank(comm, first_order.any()):
            self.has_constraints = _regular_block(operator, damping, first_order) is None
        if not self.has_constraints and any_rank(comm, self.algebraic.any()):
            self.solver = _regular_block(operator, stiffness, self.algebraic)
            self.has_constraints = self.solver is None

    @property
    def can_jump(self) -> bool:
        """Whether a jump in the load can make u jump."""
        return self.has_constraints or self.solver is not None or self.may_become_algebraic


def _is_absent(matrix: Matrix) -> NDArray[np.bool_]:
    return matrix.empty_rows() & matrix.empty_columns()


def _regular_block(
    operator: Operator, matrix: Matrix, dofs: NDArray[np.bool_]
) -> BlockSolver | None:
    """None also for a zero on the diagonal, since the treatment of constraints suits any block."""
    if not any_rank(operator.comm, (matrix.diagonal[dofs] == 0).any()):
        with suppress(Singular):
            return BlockSolver(operator, matrix, dofs, _SECONDS)
    return None
