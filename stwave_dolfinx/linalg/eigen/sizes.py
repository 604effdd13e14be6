"""The sizes that guide a search for modes: where they may lie, and what rounding does to them."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.linalg.eigen.problem import Eigenproblem


class Sizes:
    """Estimates of the eigenvalues λ = ω², from the diagonals. Its methods are collective.

    Attributes:
        mass: The size of M's diagonal on the free dofs, (owned dofs,).
        diagonals: The size of the diagonal of each K_k on the free dofs, (terms, owned dofs).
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
