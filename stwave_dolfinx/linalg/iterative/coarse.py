"""A small space of smooth functions, on which the shifted systems are solved exactly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.csr import rows_where
from stwave_dolfinx._core.matrix import Matrix, rows_of
from stwave_dolfinx.linalg.direct.method import DirectMethod
from stwave_dolfinx.linalg.iterative.preconditioners import Multigrid
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.operator import Operator, Term
from stwave_dolfinx.linalg.scaling import scaling_of

_OPTIONS_PREFIX = INNER_PREFIXES["coarse"]


class CoarseSpace:
    """The span of the columns of a matrix Z, on the free dofs. Making one is collective.

    Args:
        rows, columns: This rank's rows of Z, and how many of its columns this rank owns.
        free: Which of the owned columns are used. By default, all that are not zero.
        block_size: The number of components at each coarse node.

    Attributes:
        interpolation: Z.
        operator, method: Zᵀ K Z, and the method that factorises it.
        couplings: For each term, this rank's free rows of K Z.
    """

    def __init__(
        self,
        fine: Operator,
        rows: sparse.csr_array,
        columns: int,
        free: NDArray[np.bool_] | None = None,
        block_size: int = 1,
    ) -> None:
        comm = fine.comm
        rows = rows_where(rows, fine.free)
        self.interpolation = Z = Matrix(rows, comm, columns)
        self.couplings = []
        terms = []
        for K, term in zip(fine.entries, fine.terms, strict=True):
            KZ = K.times(Z)
            self.couplings.append(rows_where(KZ.real, fine.free))
            matrix = Matrix(Z.times(Matrix(KZ, comm, columns), True), comm, columns, block_size)
            matrix.is_symmetric = True  # whatever the rounding of the products
            terms.append(Term(matrix, term.function))

        weights, positions = column_positions(fine, rows, columns)
        free = weights > 0 if free is None else free
        fields = np.ones((1, columns), bool)
        self.operator = Operator(tuple(terms), free, fields, positions, fine.dimension)
        self.method = DirectMethod(self.operator, Options(prefix=_OPTIONS_PREFIX))


def column_positions(
    fine: Operator, rows: sparse.csr_array, columns: int
) -> tuple[NDArray, NDArray]:
    """The sum of the squares in each owned column of a matrix, and that column's centre in space.

    Collective.

    Args:
        fine: Gives the positions of the matrix's rows.
        rows, columns: This rank's rows of the matrix, and how many of its columns this rank owns.
    """
    comm = fine.comm
    squares = Matrix(rows.power(2), comm, columns)
    weights = squares.apply(np.ones(len(fine.free)), transposed=True)
    moments = np.column_stack([squares.apply(x, transposed=True) for x in fine.positions.T])
    centre = reduce(comm, moments.sum(axis=0)) / (reduce(comm, weights.sum()) or 1)
    positions = np.tile(centre, (columns, 1))
    np.divide(moments, weights[:, None], out=positions, where=weights[:, None] > 0)
    return weights, positions


def coarse_space(fine: Operator, modulus: float) -> CoarseSpace | None:
    """The largest coarse space whose solves are cheap enough, if there is any. Collective."""
    for space in _candidates(fine, modulus):
        if 0 < space.operator.size < fine.size and costs.is_coarse_enough(space.operator, fine):
            return space
    return None


def _candidates(fine: Operator, modulus: float) -> Iterator[CoarseSpace]:
    """Yield ever smaller spaces: the elements of degree 1, and the levels of multigrid on those."""
    if fine.linear_interpolation is None or fine.near_nullspace is None:
        return
    comm = fine.comm
    rows, columns = fine.linear_interpolation()
    # The row of a dof at a vertex has a single entry.
    vertices = Matrix(rows_where(rows, np.diff(rows.indptr) == 1), comm, columns)
    free = vertices.apply(1.0 * fine.free, transposed=True) != 0
    space = CoarseSpace(fine, rows, columns, free, fine.entries[0].block_size)
    yield space

    if not space.operator.size:
        return
    modes = np.array([vertices.apply(mode, transposed=True) for mode in fine.near_nullspace()])
    linear = replace(space.operator, near_nullspace=lambda: modes)
    multigrid = Multigrid(
        linear, modulus, scaling_of(linear, modulus), Options(None, _OPTIONS_PREFIX)
    )
    steps = map(multigrid.pc.getMGInterpolation, range(multigrid.pc.getMGLevels() - 1, 0, -1))
    levels = [(rows_of(step).real, step.getLocalSize()[1]) for step in steps]
    multigrid.close()
    for rows, columns in levels:
        step = Matrix(rows_where(rows, space.operator.free), comm, columns)
        space = CoarseSpace(fine, space.interpolation.times(step).real, columns)
        yield space
