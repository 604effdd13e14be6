"""A model of what the two ways of solving cost. docs/performance.md states it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES, MOST_SHOTS
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.temporal.decoupling import MAX_DIAGONAL_DEGREE

# One core's rates. Only their ratio matters, except when a run is too short to matter.
_FLOPS_PER_SECOND = 4e10
_BYTES_PER_SECOND, _SWEEP_BYTES_PER_SECOND = 1e10, 7e9
# A direct solve for a batch takes as long as so many for one shot.
_BATCH_COST = 4.0
# The constants of nested dissection, fitted to our own fronts.
_FILL, _WORK = 8.0, 30.0
# Edge elements take so many times the iterations, each with so many times the entries.
_EDGE_ITERATIONS, _WITH_GRADIENTS = 2.5, 1.7
# From this `stiffness_ratio` on, a coarse space saves more than it costs.
_LONG_SLAB = 50.0
# Its solves may read this many times the bytes of the rest of an iteration.
_MOST_COARSE_WORK = 4.0


@dataclass(frozen=True)
class Costs:
    """The costs of one complex shifted system, summed over all ranks."""

    factorisation_bytes: float
    factorisation_seconds: float
    direct_seconds: float
    iterative_bytes: float


def system_count(operator: Operator, degree: int) -> int:
    """The shifted systems of a slab. Real matrices need one for each conjugate pair."""
    return (degree + 1) // 2 if operator.is_real else degree


def batches_in_single_solves(shots: int) -> float:
    """What the direct solves of so many shots cost."""
    batches, rest = divmod(shots, MOST_SHOTS)
    return _BATCH_COST * batches + min(rest, _BATCH_COST)


def estimate(operator: Operator) -> Costs:
    """The costs by the counts of nested dissection on a box of the mesh's shape. Collective."""
    comm, n = operator.comm, max(operator.size, 1)
    stored = nonzeros(operator)
    high = reduce(comm, operator.positions.max(axis=0, initial=-np.inf), MPI.MAX)
    low = reduce(comm, operator.positions.min(axis=0, initial=np.inf), MPI.MIN)
    extents = np.sort(high - low)[::-1][: operator.dimension]
    extents = extents[extents > 1e-9 * extents[0]] / (extents[0] or 1)
    # The unknowns along each side, the longest first.
    sides = extents * (n / extents.prod()) ** (1 / max(len(extents), 1))
    _, width, depth = np.append(sides, [1, 1, 1])[:3].clip(1)
    # Vector fields, periodic sides and high degrees have thicker separators than that.
    thickness = max(operator.separator / (width * depth), 0.5)
    entries = stored / 2 + thickness**2 * n * depth * (_FILL + 3 * np.log2(width / depth))
    flops, size = thickness**3 * _WORK * n * width * depth**2, 16 * entries
    if not operator.is_symmetric:  # L and U, and in 3D MUMPS's real form of a complex matrix
        factor = 4 if operator.dimension == 3 and not IS_COMPLEX else 2
        flops, size = factor * flops, factor * size
    return Costs(
        factorisation_bytes=float(size),
        factorisation_seconds=float(flops / _FLOPS_PER_SECOND + 16 * size / _BYTES_PER_SECOND),
        direct_seconds=float(2 * size / _BYTES_PER_SECOND),
        iterative_bytes=float(_sweep_bytes(operator) + 70 * 8 * n),
    )


def expected_iterations(operator: Operator, degree: int, modulus: float) -> float:
    """Those of a slab's slowest system, to the default tolerance. Collective."""
    # With a coarse space the iterations stay level, and each costs about twice as much.
    ratio = min(stiffness_ratio(operator, modulus), _LONG_SLAB)
    iterations = 12 + 1.2 * min(degree, MAX_DIAGONAL_DEGREE) + 6.5 * ratio**0.5
    return iterations * (_EDGE_ITERATIONS if operator.gradient else 1)


def iteration_seconds(operator: Operator, degree: int) -> float:
    """What the kernels take for one iteration on all systems of a slab, on one core. Collective."""
    systems = system_count(operator, degree)
    lanes, turns = (systems, 1) if degree <= MAX_DIAGONAL_DEGREE else (1, systems)
    return turns * _iteration_bytes(operator, lanes) / _SWEEP_BYTES_PER_SECOND


def stiffness_ratio(operator: Operator, modulus: float) -> float:
    """The mean ratio of the other terms to the mass, on the diagonal. Collective."""
    mass, whole = operator.matrices[0].diagonal[operator.free], operator.diagonal(modulus)
    ratios = abs(whole[operator.free] - mass) / np.maximum(abs(mass), 1e-300)
    ratios = ratios.clip(max=10 * _LONG_SLAB)  # a few tiny cells do not make a slab long
    return float(reduce(operator.comm, ratios.sum())) / max(operator.size, 1)


def is_long(operator: Operator, modulus: float) -> bool:
    """Whether a slab with such shifts is solved sooner with coarse spaces. Collective."""
    return stiffness_ratio(operator, modulus) > _LONG_SLAB


def is_coarse_enough(coarse: Operator, fine: Operator) -> bool:
    """Whether solves on a coarse space are cheap enough to follow each sweep. Collective."""
    read = 2 * MOST_LANES * estimate(coarse).factorisation_bytes
    in_double = 2 * _iteration_bytes(fine, MOST_LANES)  # as sweeps with a coarse space are
    return read <= _MOST_COARSE_WORK * in_double


def nonzeros(operator: Operator) -> float:
    """Those of the largest matrix. Collective."""
    return max(matrix.nonzeros for matrix in operator.entries)


def _iteration_bytes(operator: Operator, lanes: int) -> float:
    """There are two sweeps, and the vectors are read or written some 20 times."""
    return 2 * _sweep_bytes(operator) + 20 * 8 * lanes * operator.size


def _sweep_bytes(operator: Operator) -> float:
    """Half of each matrix in single precision, or of their sum for each shift if that is less."""
    entries = sum(matrix.nonzeros for matrix in operator.entries)
    return min(3 * entries, 18 * nonzeros(operator)) * (_WITH_GRADIENTS if operator.gradient else 1)
