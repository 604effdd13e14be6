"""Where to search for the modes of a problem whose terms have poles."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import SolverError
from stwave_dolfinx.linalg.eigen.general import GeneralSearch
from stwave_dolfinx.linalg.eigen.hermitian import HermitianSearch, is_hermitian
from stwave_dolfinx.linalg.eigen.problem import (
    NO_MORE,
    Eigenpairs,
    Eigenproblem,
    too_few,
)
from stwave_dolfinx.linalg.eigen.sizes import Sizes

# One shift finds the modes whose frequencies lie within this factor.
_WIDEST_BAND = 8
# Modes whose frequencies differ by less than this fraction stay in one band.
_SAME_FREQUENCY = 1e-4


def modes_beside_relaxations(
    problem: Eigenproblem, sizes: Sizes, count: int, omega: float
) -> Eigenpairs:
    """The nearest modes of a problem whose terms have poles. Collective.

    Each pole has a cluster of eigenvalues, which hides the modes that are far from the shift. So
    the modes without losses tell where to put it, and whether one shift is enough.
    """
    hint = omega
    with suppress(SolverError):  # the last search says what there is
        hints = _without_losses(problem, count, omega)
        if hints[-1] > _WIDEST_BAND * hints[0]:
            return _band_by_band(problem, sizes, hints, omega)
        hint = omega or _middle(hints)
    return GeneralSearch(problem, sizes, count, omega, hint=hint).run()


def _without_losses(problem: Eigenproblem, count: int, omega: float) -> NDArray:
    """The angular frequencies of the nearest modes without losses, in rising order. Collective."""
    lossless = problem.without_losses()
    sizes = Sizes(lossless)
    if not sizes.typical:
        raise too_few(np.empty(0), count, NO_MORE)
    kind = HermitianSearch if is_hermitian(lossless, sizes) else GeneralSearch
    return np.sort(kind(lossless, sizes, count, omega).run().sigmas.imag)


def _band_by_band(problem: Eigenproblem, sizes: Sizes, hints: NDArray, omega: float) -> Eigenpairs:
    """Find the modes from the lowest up, with a shift for each band. Collective.

    Args:
        hints: About the angular frequency of each wanted mode, in rising order.
    """
    count = len(hints)
    known = Eigenpairs(np.empty(0, complex), np.empty((0, len(sizes.mass))))
    floor = 0.0
    spare = 1
    while True:
        ahead = hints[min(len(known.sigmas), count - 1) :].clip(floor)
        band = ahead[ahead <= _WIDEST_BAND * ahead[0]]
        wanted = len(band) + spare
        if not omega:
            wanted = min(wanted, count - len(known.sigmas))
        search = GeneralSearch(problem, sizes, wanted, floor, is_floor=True, hint=_middle(band))
        sigmas, shapes = (np.concatenate(pair) for pair in zip(known, search.run(), strict=True))
        distances = abs(sigmas.imag - omega)
        nearest = np.sort(np.argsort(distances)[:count])
        top = sigmas[-1].imag
        if len(nearest) == count and distances[nearest].max() <= top - omega:
            return Eigenpairs(sigmas[nearest], shapes[nearest])
        # The highest mode may have further copies, so the next band finds it again.
        is_kept = sigmas.imag < (1 - _SAME_FREQUENCY) * top
        if np.count_nonzero(is_kept) == len(known.sigmas):
            spare *= 2
            continue
        known = Eigenpairs(sigmas[is_kept], shapes[is_kept])
        floor = (known.sigmas[-1].imag + sigmas[~is_kept][0].imag) / 2


def _middle(omegas: NDArray) -> float:
    """The geometric mean of some frequencies."""
    return float(np.exp(np.log(omegas).mean()))
