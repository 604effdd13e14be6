"""Making complex modes fit to be read: exact zeros for no decay, and normalised shapes."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.linalg.eigen.problem import (
    Eigenpairs,
    Eigenproblem,
)
from stwave_dolfinx.linalg.eigen.sizes import Sizes
from stwave_dolfinx.linalg.products.dense import inner_products
from stwave_dolfinx.linalg.projected import shared_eigh

# Shapes whose Gram matrix has a wider range of eigenvalues than this are not independent.
_DEPENDENT = 1e-8


def tidied(
    problem: Eigenproblem, sizes: Sizes, modes: Eigenpairs, shift: complex, rtol: float
) -> Eigenpairs:
    """Drop the decay rates that are mere error, and normalise the shapes. Collective.

    Args:
        shift: Where the modes were searched from. Their errors grow with the distance from it.
        rtol: The tolerance of that search.
    """
    sigmas, shapes = modes
    moduli = abs(sigmas)
    errors = (10 * rtol * abs(sigmas - shift) * np.maximum(moduli, abs(shift))) / moduli
    errors += sizes.rounding(sigmas, shapes) / moduli
    weights = problem.weights(1j * sigmas.imag)[:, sizes.is_present]
    has_real_weights = (abs(weights.imag) <= rounding_of(abs(weights))).all(axis=1)
    has_real_operator = problem.pencil.is_real & has_real_weights
    # A real operator without symmetry may magnify errors, and has no slight loss to confuse.
    errors *= np.where(has_real_operator, 100, 1)
    sigmas = np.where(abs(sigmas.real) <= errors, 1j * sigmas.imag, sigmas)
    is_real = has_real_operator & (sigmas.real == 0)
    is_pending = np.ones(len(sigmas), bool)
    for index, sigma in enumerate(sigmas):
        copies = is_pending & (abs(sigmas - sigma) <= 10 * errors[index])
        if copies.any():
            shapes[copies] = _normalised(problem, sizes, shapes[copies], is_real[copies].all())
        is_pending &= ~copies
    return Eigenpairs(sigmas, shapes.real if is_real.all() else shapes)


def _normalised(problem: Eigenproblem, sizes: Sizes, shapes: NDArray, is_real: bool) -> NDArray:
    """The shapes of one eigenvalue, M-orthonormal and as nearly real as a phase makes them.

    Collective.

    Args:
        is_real: Whether their span has a real basis, which is then taken.
    """
    comm = problem.pencil.comm
    mass = problem.pencil.matrices[0]
    if is_real:
        parts = np.vstack([shapes.real, shapes.imag])
        gram = inner_products(comm, parts, sizes.mass * parts)
        directions = shared_eigh(comm, gram)[1]
        shapes = directions[:, len(shapes) :].T @ parts
    gram = inner_products(comm, shapes, mass.apply_to_each(shapes))
    squares, directions = shared_eigh(comm, gram + gram.conj().T)
    if squares[0] > _DEPENDENT * squares[-1]:
        shapes = (directions / squares**0.5 @ directions.conj().T).T @ shapes
    if not is_real:
        shapes = shapes * np.exp(-0.5j * np.angle(reduce(comm, shapes**2 @ sizes.mass)))[:, None]
    lengths = abs(inner_products(comm, shapes, mass.apply_to_each(shapes)).diagonal()) ** 0.5
    return shapes / lengths[:, None]
