"""What a search for modes is given and what it returns, and the sizes that guide it."""

from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.collective import any_rank, largest, on_first_rank, reduce
from stwave_dolfinx._core.errors import Singular, SolverError
from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.temporal.transfer import Transfer

# The reasons that `too_few` gives.
NO_MORE = "The problem has no more."
NOT_CONVERGED = "Either the problem has no more, or the next ones lie too close together."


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


class Sizes:
    """Estimates of the eigenvalues λ = ω², from the diagonals. Its methods are collective.

    Attributes:
        mass: The size of M's diagonal on the free dofs, (owned dofs,).
        diagonals: That of each K_k, (terms, owned dofs).
        is_present: Whether each K_k has an entry on some rank, (terms,).
        count: The number of free dofs with mass, on all ranks.
        typical, highest: A mean and the largest of the λ that single dofs would have. Both are
            zero if no dof has both a mass and a stiffness.
    """

    def __init__(self, problem: Eigenproblem) -> None:
        self._problem = problem
        pencil = problem.pencil
        self._comm = comm = pencil.comm
        self.diagonals = pencil.free * np.abs([K.diagonal for K in pencil.matrices])
        self.mass = self.diagonals[0]
        self.is_present = np.array([any_rank(comm, K.row_sums.any()) for K in pencil.matrices])
        self.count = int(reduce(comm, np.count_nonzero(self.mass)))
        stiffness = self._stiffness()
        swings = (self.mass > 0) & (stiffness > 0)
        masses = self.mass[swings]
        ratios = stiffness[swings] / masses
        # A geometric mean is not spoiled by a penalty on a few dofs.
        logarithms, total = reduce(comm, [masses @ np.log(ratios), masses.sum()])
        self.typical = float(np.exp(logarithms / total)) if total else 0.0
        self.highest = largest(comm, ratios)

    def guess(self, count: int) -> float:
        """The λ of the mode of this number by Weyl's law. A slender body has a far lower one."""
        return self.typical * min(count / self.count, 1) ** (2 / self._problem.pencil.dimension)

    def shares(self, shapes: NDArray, sizes: NDArray) -> NDArray:
        """For each row u of `shapes`, Σ sizes_i |u_i|² / Σ |M_ii| |u_i|², or inf if u has no mass.

        `sizes` is an array (owned dofs,) or (terms, owned dofs). The result is an array (shapes,)
        or (terms, shapes).
        """
        squares = abs(shapes.T) ** 2
        above, below = (reduce(self._comm, x @ squares) for x in (sizes, self.mass))
        return np.divide(above, below, out=np.full(above.shape, np.inf), where=below > 0)

    def rounding(self, sigmas: NDArray, shapes: NDArray) -> NDArray:
        """About the most by which the rounding of the matrices moves the λ of each mode."""
        weights = abs(self._problem.weights(sigmas)).T
        return EPSILON * (weights * np.nan_to_num(self.shares(shapes, self.diagonals))).sum(axis=0)

    def _stiffness(self) -> NDArray:
        """The size of the stiffness of each owned dof, with that of the terms with a history.

        A dof that has none of its own, as in a mixed method, gets it through those without mass.
        """
        pencil = self._problem.pencil
        factors = [transfer.largest_stiffness() for transfer in self._problem.transfers]
        own = factors @ self.diagonals
        if not pencil.lacks_pivots:
            return own
        is_mediator = pencil.without_pivot & (own > 0)
        probe = np.random.default_rng(self._comm.rank).normal(size=len(own))
        probe = np.divide(probe, np.sqrt(own), out=np.zeros_like(probe), where=is_mediator)
        mediated = abs(pencil.apply(factors, probe) * pencil.apply(factors, probe, transposed=True))
        return np.where(own > 0, own, mediated)


def products(comm: MPI.Comm, left: NDArray, right: NDArray) -> NDArray:
    """The matrix of the products leftᴴ right, for the rows of two arrays (vectors, owned dofs).

    Collective.
    """
    return reduce(comm, left.conj() @ right.T)


def shared_eigh(comm: MPI.Comm, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The rising eigenvalues and the eigenvectors of a small Hermitian matrix. Collective.

    All ranks get the very same result, even if their processors round differently.
    """
    return on_first_rank(comm, lambda: np.linalg.eigh(matrix))


def too_few(sigmas: NDArray, count: int, reason: str) -> SolverError:
    """The error of a search that has found only the modes with these σ."""
    frequencies = np.sort(np.imag(sigmas)) / (2 * np.pi)
    listed = ", ".join(f"{frequency:.7g}" for frequency in frequencies)
    found = f"{len(sigmas)} of the {count} modes, at the frequencies {listed}"
    return SolverError(
        f"modes has found {found if len(sigmas) else 'no mode'}. {reason} Motions of frequency "
        "zero, those with Q < 1 and those of a layer do not count. Ask for fewer modes, or move "
        "near."
    )


def singular_at_all_shifts() -> Singular:
    """The error for a problem with a motion that meets neither mass nor stiffness."""
    return Singular(
        "The problem is singular at every frequency. Give each field a mass, damping or stiffness "
        "that determines it."
    )
