"""The dofs without mass, and what determines them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.solvers import LinearSolvers


class MasslessDofs(NamedTuple):
    """The kinds of dofs without mass.

    Attributes:
        dofs: Which owned dofs have a zero row or column of M.
        algebraic: The free ones that have no damping either.
        has_constraints: Whether some dofs are not determined by their own rows, like a multiplier.
        block: A on the algebraic dofs, if there are some and no constraints.
        may_become_algebraic: Whether some have a damping that changes, and so may vanish.
    """

    dofs: NDArray[np.bool_]
    algebraic: NDArray[np.bool_]
    has_constraints: bool = False
    block: Operator | None = None
    may_become_algebraic: bool = False

    @property
    def can_jump(self) -> bool:
        """Whether a jump in the load can make u jump."""
        return self.has_constraints or self.block is not None or self.may_become_algebraic


def sort_massless(
    operator: Operator,
    dofs: NDArray[np.bool_],
    matrix_of: Callable[[str], LinearMap | None],
    changing_damping: NDArray[np.bool_] | bool,
    solvers: LinearSolvers,
    info: Info,
) -> MasslessDofs:
    """Find what determines these dofs. Collective."""
    comm, mass, massless = operator.comm, operator.matrices[0], dofs & operator.free
    if not any_rank(comm, massless.any()):
        return MasslessDofs(dofs, massless)
    damping, stiffness = matrix_of("damping"), matrix_of("stiffness")
    assert stiffness is not None
    # A massless dof with a diagonal entry has a rounded zero there.
    is_absent = _is_absent(mass) | (mass.diagonal != 0)
    algebraic = massless & is_absent & (damping is None or _is_absent(damping))
    first_order = massless & ~algebraic

    def is_regular(purpose: str, block: Operator) -> bool:
        # A zero on the diagonal is not tried, since the treatment of constraints suits any block.
        return (
            not block.lacks_pivots and solvers.for_single_shifts(purpose, block, info).is_regular()
        )

    has_constraints, block = any_rank(comm, (massless & ~is_absent).any()), None
    if not has_constraints and damping is not None and any_rank(comm, first_order.any()):
        has_constraints = not is_regular("damping", operator.of_matrix(damping, first_order))
        solvers.finish()
    if not has_constraints and any_rank(comm, algebraic.any()):
        block = operator.of_matrix(stiffness, algebraic)
        if has_constraints := not is_regular("algebraic", block):
            block = None
    changes = any_rank(comm, (first_order & changing_damping).any())
    return MasslessDofs(dofs, algebraic, has_constraints, block, changes)


def _is_absent(matrix: LinearMap) -> NDArray[np.bool_]:
    return matrix.empty_rows() & matrix.empty_columns()
