"""The start of an iteration, from the stages of the slab before."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx.linalg.operator import Operator

# Directions in which those stages have less of their square are left out.
_DEPENDENT = 1e-13


def first_guess(
    operator: Operator,
    shift: NDArray,
    units: NDArray,
    earlier: NDArray,
    rhs: NDArray,
    transposed: bool,
) -> NDArray | None:
    """Galerkin's solution of a slab's system in the span of some rows, if there is one. Collective.

    Args:
        shift, units: The slab's h a, and the scaling of the columns.
    """
    comm = operator.comm
    if not 0 < (size := largest(comm, scaled := earlier * (operator.free / units))) < np.inf:
        return None
    scaled /= size
    squares, directions = np.linalg.eigh(reduce(comm, scaled @ scaled.conj().T))
    is_kept = squares > _DEPENDENT * squares[-1]
    basis = (directions[:, is_kept] / squares[is_kept] ** 0.5).conj().T @ scaled
    basis *= units
    del scaled
    blocks = (basis.conj() @ product.T for product in operator.products(basis, transposed))
    system = sum(
        np.kron(g(shift), block) for (_, g), block in zip(operator.terms, blocks, strict=True)
    )
    system, load = reduce(comm, system), reduce(comm, rhs @ basis.conj().T)
    if not (np.isfinite(system).all() and np.isfinite(load).all()):
        return None
    return np.linalg.lstsq(system, load.ravel(), rcond=None)[0].reshape(load.shape) @ basis
