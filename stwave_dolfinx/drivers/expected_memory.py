"""The memory that a run will take, estimated from its spaces before anything is assembled."""

from typing import NamedTuple

import basix

from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.spaces.dofs import global_size

# An iteration holds so many vectors for each stage, for each pole of a convolution, and others.
_VECTORS_PER_STAGE = 5
_VECTORS_PER_POLE = 3
_OTHER_VECTORS = 55
# An entry of a matrix takes this much, with its index and its copy for the sweeps.
_BYTES_PER_ENTRY = 20
# Without a matrix, each number of a tensor is held in double and in single precision.
_BYTES_PER_NUMBER = 12
# A layer on a quarter of the cells multiplies the memory by about this.
_LAYER_FACTOR = 1.4


class Memory(NamedTuple):
    """Bytes on all ranks together, on top of Python and the mesh.

    Attributes:
        with_matrices: What a march takes by iteration. Factorisations come on top.
        without_matrices: What it takes without matrices, or None on other cells than hexahedra.
        slab: What each slab takes that is kept.
    """

    with_matrices: float
    without_matrices: float | None
    slab: float


def expected_memory(problem: CompiledProblem, degree: int) -> Memory:
    """Estimate the memory of a run of this degree in time, to about a factor of two."""
    statement = problem.statement
    vector = SCALAR.itemsize * problem.layout.global_size
    poles = sum(len(transfer.poles) for _, transfer in statement.terms().values())
    vectors = vector * (_VECTORS_PER_STAGE * degree + _OTHER_VECTORS + _VECTORS_PER_POLE * poles)
    entries = numbers = 0.0
    for space in statement.spaces:
        topology = space.mesh.topology
        cell_dofs = space.element.space_dimension
        places = cell_dofs * topology.index_map(topology.dim).size_global
        # The matrices of the cells overlap, the more so the more cells share a dof.
        entries += cell_dofs * places * (global_size(space) / places) ** 0.4
        # At each node of a cell, a symmetric tensor joins the derivatives of all components.
        derivatives = 3 * space.dofmap.bs
        numbers += places / space.dofmap.bs * derivatives * (derivatives + 1) / 2
    stiffnesses = 1 + len(statement.convolutions)
    factor = _LAYER_FACTOR if statement.pml else 1
    with_matrices = factor * (vectors + _BYTES_PER_ENTRY * (1 + stiffnesses) * entries)
    without_matrices = None
    if statement.mesh.basix_cell() == basix.CellType.hexahedron:
        without_matrices = factor * (vectors + _BYTES_PER_NUMBER * stiffnesses * numbers)
    return Memory(with_matrices, without_matrices, vector * (degree + 2 + poles))


def log_expected_memory(problem: CompiledProblem, degree: int) -> None:
    """Tell the log what a run of this degree in time will take."""
    memory = expected_memory(problem, degree)
    text = f"{memory.with_matrices / 1e6:,.0f} MB"
    if memory.without_matrices is not None:
        text += f" with matrices, or {memory.without_matrices / 1e6:,.0f} MB without"
    logger.info(
        "Expect about %s. Any factorisations come on top, and %.3g MB for each slab that is kept.",
        text,
        memory.slab / 1e6,
    )
