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
        algebraic: Which of those are free, and have no damping either.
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
    changing_damping: NDArray[np.bool_],
    solvers: LinearSolvers,
    info: Info,
) -> MasslessDofs:
    """Sort the dofs without mass by what determines them. Collective.

    Args:
        operator: The pencil, whose first term is the mass.
        dofs: Which owned dofs have no mass.
        matrix_of: Gives the instantaneous "damping" or "stiffness", if there is one.
        changing_damping: Which owned dofs have a damping that depends on the time or the state.
    """
    comm = operator.comm
    mass = operator.matrices[0]
    massless = dofs & operator.free
    if not any_rank(comm, massless.any()):
        return MasslessDofs(dofs, massless)
    damping, stiffness = matrix_of("damping"), matrix_of("stiffness")
    assert stiffness is not None
    # A massless dof with a diagonal entry has a rounded zero there.
    is_absent = _is_absent(mass) | (mass.diagonal != 0)
    algebraic = massless & is_absent
    if damping is not None:
        algebraic &= _is_absent(damping)
    first_order = massless & ~algebraic

    def is_regular(purpose: str, block: Operator) -> bool:
        # A zero on the diagonal is not tried, since the treatment of constraints suits any block.
        if block.lacks_pivots:
            return False
        return solvers.for_single_shifts(purpose, block, info).is_regular()

    # A dof that has only a row or only a column of M is part of a constraint.
    has_constraints = any_rank(comm, (massless & ~is_absent).any())
    if not has_constraints and damping is not None and any_rank(comm, first_order.any()):
        has_constraints = not is_regular("damping", operator.of_matrix(damping, first_order))
        solvers.finish()
    block = None
    if not has_constraints and any_rank(comm, algebraic.any()):
        candidate = operator.of_matrix(stiffness, algebraic)
        if is_regular("algebraic", candidate):
            block = candidate
        else:
            has_constraints = True
    may_become_algebraic = any_rank(comm, (first_order & changing_damping).any())
    return MasslessDofs(dofs, algebraic, has_constraints, block, may_become_algebraic)


def _is_absent(matrix: LinearMap) -> NDArray[np.bool_]:
    """Which owned dofs have a zero row and a zero column. Collective."""
    return matrix.empty_rows() & matrix.empty_columns()
