"""The entry to this package: the modes nearest to a frequency, with normalised shapes."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.machine import require_memory
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.linalg.eigen.general import RTOL, GeneralSearch
from stwave_dolfinx.linalg.eigen.hermitian import HermitianSearch, is_hermitian
from stwave_dolfinx.linalg.eigen.problem import (
    Artefacts,
    Eigenpairs,
    Eigenproblem,
    too_few,
)
from stwave_dolfinx.linalg.eigen.sizes import Sizes
from stwave_dolfinx.linalg.products.dense import inner_products
from stwave_dolfinx.linalg.projected import shared_eigh

# Rounding that may move a λ by more than this fraction is worth a warning.
_DOUBTFUL = 1e-2
# A problem with at most so many modes is searched even for more, to tell which ones it has.
_SOON_SEARCHED = 1000
# For each dof, about what the basis and the products of a search take.
_BYTES_PER_MODE = 64
# Shapes whose Gram matrix has a wider range of eigenvalues than this are not independent.
_DEPENDENT = 1e-8


def nearest_modes(
    problem: Eigenproblem, count: int, omega: float, artefacts: Artefacts | None = None
) -> Eigenpairs:
    """The `count` modes nearest to the angular frequency `omega`, from the lowest up. Collective.

    Left out are those of frequency zero, those with |Q| < 1, and the artefacts. The shapes have
    |uᴴ M u| = 1, and those of a multiple eigenvalue are M-orthogonal.

    Raises:
        SolverError: Fewer were found.
    """
    _require_room(problem, count)
    sizes = Sizes(problem)
    if not sizes.typical:
        raise too_few(np.empty(0), count, "No free dof has both a mass and a stiffness.")
    # Far above all modes, a higher target would only cost digits.
    poles = [transfer.rate * abs(pole) for transfer in problem.transfers for pole in transfer.poles]
    omega = min(omega, 1e3 * max([sizes.highest**0.5, *poles]))
    if is_hermitian(problem, sizes):
        modes = _in_order(HermitianSearch(problem, sizes, count, omega).run())
    else:
        search = GeneralSearch(problem, sizes, count, omega, artefacts)
        modes = _in_order(search.run())
        modes = _tidied(problem, sizes, modes, search.linearisation.shift)
    doubts = sizes.rounding(*modes) / abs(modes.sigmas) ** 2
    if doubts.max() > _DOUBTFUL:
        frequency = modes.sigmas[doubts.argmax()].imag / (2 * np.pi)
        warn(
            f"Rounding may move the mode at {frequency:.4g} by {doubts.max() / 2:.1%}, and a lower "
            "one would be taken for a rigid motion. The stiffest cells are too stiff for so slow "
            "a motion: use larger cells, or less contrast."
        )
    return modes


def _require_room(problem: Eigenproblem, count: int) -> None:
    """Raise at once if a large problem cannot have, or cannot hold, so many modes. Collective."""
    pencil = problem.pencil
    most = pencil.size * (1 + sum(len(transfer.poles) for transfer in problem.transfers))
    if count > most > _SOON_SEARCHED:
        raise ValueError(f"count is {count:,}, but the problem has at most {most:,} modes.")
    size = _BYTES_PER_MODE * min(count, most) * len(pencil.free)
    require_memory(pencil.comm, size, f"The search for {count:,} modes", "Ask for fewer at a time.")


def _in_order(modes: Eigenpairs) -> Eigenpairs:
    """Sort modes by their frequencies."""
    order = np.argsort(modes.sigmas.imag)
    return Eigenpairs(modes.sigmas[order], modes.shapes[order])


def _tidied(problem: Eigenproblem, sizes: Sizes, modes: Eigenpairs, shift: complex) -> Eigenpairs:
    """Drop the decay rates that are mere error, and normalise the shapes. Collective.

    Args:
        shift: Where the modes were searched from. Their errors grow with the distance from it.
    """
    sigmas, shapes = modes
    moduli = abs(sigmas)
    errors = (10 * RTOL * abs(sigmas - shift) * np.maximum(moduli, abs(shift))) / moduli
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
