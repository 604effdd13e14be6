"""A wave that comes in from afar."""

from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx.problem.callables import takes_time
from stwave_dolfinx.problem.checks.forms import checked_value
from stwave_dolfinx.problem.dirichlet import checked_indices
from stwave_dolfinx.spaces.blocks import single_space


class Incident:
    """A load that sends a known wave into some cells. Collective.

    The solution is the total field on those cells, and the scattered field outside. In the shell,
    the cells that touch them from outside, it is neither.

    Args:
        V: The problem's space, or a member of it.
        field: A solution of the equation near the boundary of the cells: a UFL expression in x and
            the problem's `t`, or a callable of x and t. As a drive of `harmonic`, it is a callable
            of x and the frequency, which may give complex values in any build.
        cells: This rank's cells, as from `cell_tags.find` or `mesh.locate_entities`.

    Raises:
        TypeError, ValueError: The field does not fit the space, or there are no cells.

    Example:
        A pulse enters the right half of a string, and nothing goes left:

        >>> right = mesh.locate_entities(domain, 1, lambda x: x[0] > 0.49)
        >>> wave = stw.Incident(V, lambda x, t: stw.ricker(2.0, 0.2)(t - x[0]), right)
        >>> solution = stw.solve(stw.WaveProblem(mass, stiffness, load=wave), time)
        >>> abs(solution.sample([0.25, 0.625], [0.825])).round(1)
        array([[0., 1.]])
    """

    @collective(local=["cells"])
    def __init__(self, V: fem.FunctionSpace, field: Any, cells: ArrayLike) -> None:
        comm = single_space(V).mesh.comm
        with on_all_ranks(comm):
            field = checked_value("the field of Incident", field, V)
            is_symbolic = isinstance(field, ufl.core.expr.Expr)
            if not (is_symbolic or (callable(field) and takes_time(field))):
                raise TypeError(
                    "the field of Incident must be a UFL expression, or a callable of x and t."
                )
            self.cells = checked_indices(
                "cells", cells, len(V.dofmap.list), " For a tag pass cell_tags.find(tag)."
            )
        if not any_rank(comm, self.cells.size):
            raise ValueError("Incident selects no cell on any rank.")
        self.space = V
        self.field = field

    def __repr__(self) -> str:
        return f"Incident({self.field!s:.60} on {len(self.cells)} cells of this rank)"
