"""What a search for modes is given and what it returns, and the errors that it raises."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.errors import Singular, SolverError
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.temporal.transfer import Transfer

# The reasons that `too_few` gives.
NO_MORE = "The problem has no more."
NOT_CONVERGED = "Either the problem has no more, or the search for the next ones does not converge."


class Eigenproblem(Protocol):
    """The operator T(σ) = Σ H_k(σ) K_k on the free dofs. All methods are collective.

    Attributes:
        pencil: Holds the matrices K_k, of which the first is the mass M, and the free dofs.
        transfers: The function H_k of each matrix.
    """

    pencil: Operator
    transfers: list[Transfer]

    def weights(self, sigmas: ArrayLike) -> NDArray[np.complex128]:
        """The values H_k(σ), as an array (*sigmas.shape, terms)."""

    def solve(self, sigma: complex, rhs: NDArray, transposed: bool = False) -> NDArray:
        """The x with T(σ) x = rhs, or T(σ)ᵀ x = rhs. It factorises when σ is a new one.

        `rhs` and x are arrays (owned dofs,) or (vectors, owned dofs). If T(σ) has no inverse, it
        raises Singular.
        """

    def without_losses(self) -> "Eigenproblem":
        """The problem with only the mass, and the stiffness that all terms have at rest."""


class Artefacts(Protocol):
    """Tells the modes of an artificial part of the domain, such as an absorbing layer.

    Attributes:
        dofs: Which owned dofs lie in that part. A shape that lies there alone is no true mode.
    """

    dofs: NDArray[np.bool_]

    def is_artefact(self, sigma: complex, shape: NDArray) -> bool:
        """Whether the mode with this σ and this shape (owned dofs,) is no true one. Collective."""


class Eigenpairs(NamedTuple):
    """Some modes u exp(σ t).

    Attributes:
        sigmas: The complex array (modes,), the same on all ranks.
        shapes: The array (modes, owned dofs).
    """

    sigmas: NDArray[np.complex128]
    shapes: NDArray

    def in_order(self) -> "Eigenpairs":
        """Sort the modes by their frequencies."""
        order = np.argsort(self.sigmas.imag)
        return Eigenpairs(self.sigmas[order], self.shapes[order])


def too_few(sigmas: NDArray, count: int, reason: str) -> SolverError:
    """The error of a search that has found only the modes with these σ."""
    frequencies = np.sort(np.imag(sigmas)) / (2 * np.pi)
    listed = ", ".join(f"{frequency:.7g}" for frequency in frequencies)
    found = f"{len(sigmas)} of the {count} modes, at the frequencies {listed}"
    return SolverError(
        f"modes has found {found if len(sigmas) else 'no mode'}. {reason} Motions of frequency "
        "zero, those with Q < 1 and those of a layer do not count. Ask for fewer modes, or give "
        "near= a frequency beside those that you want."
    )


def singular_at_all_shifts() -> Singular:
    """The error for a problem with a motion that meets neither mass nor stiffness."""
    return Singular(
        "The problem is singular at every frequency. Give each field a mass, damping or stiffness "
        "that determines it."
    )
