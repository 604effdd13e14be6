"""The few dofs of tiny cells, which a diagonal preconditions badly, and which are factorised."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import any_rank, rank_bounds, reduce
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.direct.method import DirectMethod, FactorisedSystems
from stwave_dolfinx.linalg.matrix_free.operator import ROW, CellOperator
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import INNER_PREFIXES, Options
from stwave_dolfinx.linalg.operator import Operator, Term
from stwave_dolfinx.linalg.scaling import mean_modulus, scaling_of

# A dof is stiff if its ratio of stiffness to mass is so many times the usual one. In the same
# cells, those with the second factor join it in the block.
_STIFF = 30.0
_NEARLY_STIFF = 2.5
# The factors of n dofs in a cube have about 13 n^(4/3) entries. A solve with them should take no
# longer than the rest of a step. That allows so many entries for each dof of the whole operator.
_FILL = 13.0
_MOST_ENTRIES = 4.0


class StiffBlock:
    """An operator on some of its dofs, as matrices. Making one and its methods are collective.

    Attributes:
        dofs: The owned dofs of the block, in rising order.
    """

    def __init__(self, operator: Operator, dofs: NDArray) -> None:
        self.dofs = dofs
        terms = tuple(
            Term(_block_of(K, dofs), term.function)
            for K, term in zip(operator.stored, operator.terms, strict=True)
        )
        free = np.ones(len(dofs), bool)
        block = Operator(terms, free, free[None], operator.positions[dofs], operator.dimension)
        self._method = DirectMethod(block, Options(prefix=INNER_PREFIXES["coarse"]))

    def factorised(self, shifts: Sequence[complex]) -> FactorisedSystems:
        """Factorise the block at some shifts."""
        scaling = scaling_of(self._method.operator, mean_modulus(shifts))
        return self._method.systems(shifts, scaling, independent=True)


def stiff_block(operator: Operator, modulus: float) -> StiffBlock | None:
    """The block of the stiff dofs at such shifts, unless there are none or too many. Collective."""
    comm = operator.comm
    ratios = np.ones(len(operator.free))
    ratios[operator.free] = costs.stiffness_ratios(operator, modulus).clip(min=1)
    usual = np.exp(reduce(comm, np.log(ratios).sum()) / max(operator.size, 1))
    is_stiff = ratios > _STIFF * usual
    if not any_rank(comm, is_stiff.any()):
        return None
    cell_dofs = next(K.dofs for K in operator.stored if isinstance(K, CellOperator))
    cells = np.flatnonzero(cell_dofs.cells_at(np.flatnonzero(is_stiff), operator.block_size))
    _, is_near = cell_dofs.part(cells, operator.block_size)
    most = (_MOST_ENTRIES * operator.size / _FILL) ** (3 / 4)
    for is_chosen in (is_stiff | is_near & (ratios > _NEARLY_STIFF * usual), is_stiff):
        if reduce(comm, np.count_nonzero(is_chosen)) <= most:
            return StiffBlock(operator, np.flatnonzero(is_chosen))
    return None


def _block_of(K: Matrix | CellOperator, dofs: NDArray) -> Matrix:
    """The rows and columns of some owned dofs of a symmetric operator. Collective.

    Off its diagonal, it lacks what reaches those dofs through a constraint.
    """
    if isinstance(K, Matrix):
        return K.columns(dofs, square=True)
    first = rank_bounds(K.comm, len(dofs))[K.comm.rank]
    own = first + np.arange(len(dofs))
    numbers = np.full(K.dofs.size, -1)
    numbers[dofs] = own
    near, is_near = K.around(dofs)
    entries = [(own, own, K.own_diagonal[dofs]), *_off_diagonal(near, numbers[is_near])]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    block = Matrix(_summed(K.comm, len(dofs), rows, columns, values), K.comm)
    if K.rest is not None:
        block = block.scaled(1.0, K.rest.columns(dofs, square=True))
    block.is_symmetric = True
    return block


def _off_diagonal(K: CellOperator, numbers: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Yield the rows, columns and values of entries of the cells' matrices. Collective.

    Args:
        numbers: The row of each owned dof, or −1 to leave it out.
    """
    nodes = K.dofs.nodes
    size = nodes.shape[1] * K.block_size
    rows = K.dofs.with_ghosts(numbers).reshape(-1, K.block_size)[nodes].reshape(-1, size, 1)
    # If cells share no nodes, products with unit vectors give the columns of each cell's matrix.
    apart = np.arange(nodes.size).reshape(nodes.shape)
    groups = K.groups_on(apart)
    for first in range(0, size, ROW):
        units = np.tile(np.eye(size, ROW, -first), (len(nodes), 1, 1))
        products = np.zeros_like(units)
        for group in groups:
            group.add_product(units, products)
        i, j = np.broadcast_arrays(rows, rows[:, first : first + ROW].transpose(0, 2, 1))
        values = products[:, :, : j.shape[2]]
        is_kept = (i >= 0) & (j >= 0) & (i != j) & (values != 0)
        yield i[is_kept], j[is_kept], values[is_kept]


def _summed(
    comm: MPI.Comm, size: int, rows: NDArray, columns: NDArray, values: NDArray
) -> sparse.csr_array:
    """This rank's `size` rows of the square matrix that sums the entries of all ranks."""
    bounds = rank_bounds(comm, size)
    is_theirs = [(first <= rows) & (rows < stop) for first, stop in pairwise(bounds)]
    received = comm.alltoall([(rows[own], columns[own], values[own]) for own in is_theirs])
    rows, columns, values = map(np.concatenate, zip(*received, strict=True))
    return sparse.csr_array((values, (rows - bounds[comm.rank], columns)), (size, bounds[-1]))
