"""The entry to this package: the modes nearest to a frequency, with normalised shapes."""

import numpy as np

from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.machine import require_memory
from stwave_dolfinx.linalg.eigen.general import GeneralSearch
from stwave_dolfinx.linalg.eigen.hermitian import HermitianSearch, is_hermitian
from stwave_dolfinx.linalg.eigen.problem import (
    Artefacts,
    Eigenpairs,
    Eigenproblem,
    too_few,
)
from stwave_dolfinx.linalg.eigen.relaxations import modes_beside_relaxations
from stwave_dolfinx.linalg.eigen.sizes import Sizes

# Rounding that may move a λ by more than this fraction is worth a warning.
_DOUBTFUL = 1e-2
# A problem with at most so many modes is searched even for more, to tell which ones it has.
_SOON_SEARCHED = 1000
# For each dof, about what the basis and the products of a search take.
_BYTES_PER_MODE = 64
# With so few dofs, a search soon has the whole space.
_FEW_DOFS = 20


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
        modes = HermitianSearch(problem, sizes, count, omega).run().in_order()
    elif poles and artefacts is None and sizes.count > _FEW_DOFS:
        modes = modes_beside_relaxations(problem, sizes, count, omega)
    else:
        modes = GeneralSearch(problem, sizes, count, omega, artefacts).run()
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
