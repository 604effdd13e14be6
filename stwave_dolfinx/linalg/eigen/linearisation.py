"""T(σ) u = 0 as a linear eigenproblem, in u, its velocity and the histories of the terms."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy.linalg import matrix_balance

from stwave_dolfinx._core.collective import norm, reduce
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx.linalg.eigen.problem import Eigenproblem
from stwave_dolfinx.linalg.eigen.sizes import Sizes
from stwave_dolfinx.linalg.operator import Power
from stwave_dolfinx.linalg.scaling import pivot_sizes
from stwave_dolfinx.temporal.transfer import Transfer


class _Block(NamedTuple):
    """What one term K H(σ) adds to the state: some rows z, on the dofs that K acts on.

    Attributes:
        dofs: The indices of those owned dofs.
        of_u, of_z: The term's force, H[σ, shift] u, is of_u u + of_z @ z. That is the divided
            difference of H. `of_z` is an array (rows,).
        update: The array (rows, 2 + rows) that gives the new z from u, the new u, and z.
    """

    matrix: LinearMap
    dofs: NDArray
    of_u: complex
    of_z: NDArray
    update: NDArray


class Linearisation:
    """The operator with the eigenvalues θ = 1 / (σ − shift). Its methods are collective.

    It is a step of the implicit Euler method, of the complex length 1 / shift. A state is a flat
    complex array. It is scaled so that its Euclidean norm measures all its parts alike.

    Attributes:
        size: The length of this rank's part of a state.
        field_weights: For each owned dof, the factor that makes the energies of the fields alike.
    """

    def __init__(self, problem: Eigenproblem, sizes: Sizes, shift: complex) -> None:
        self._problem = problem
        self.shift = shift
        pencil = problem.pencil
        self._comm = pencil.comm
        self._free = np.flatnonzero(pencil.free)
        self._blocks = []
        is_inertial = np.array([function != Power(2) for _, function in pencil.terms])
        for k in np.flatnonzero(sizes.is_present & is_inertial):
            matrix = pencil.matrices[k]
            dofs = np.flatnonzero(pencil.free & ~matrix.empty_columns())
            self._blocks.append(_Block(matrix, dofs, *_realisation(problem.transfers[k], shift)))
        parts = [self._free, *(np.tile(block.dofs, len(block.of_z)) for block in self._blocks)]
        self._bounds = np.cumsum([len(part) for part in parts])[:-1]
        dofs = np.concatenate(parts)
        self.size = len(dofs)
        self._scale = self._dof_scale(sizes)[dofs]
        self.field_weights = np.ones(len(pencil.free))
        if len(pencil.fields) > 1:
            factors = self._balance(pencil.fields[:, dofs]) @ pencil.fields
            self._scale *= factors[dofs]
            self.field_weights = factors**2

    def apply(self, state: NDArray) -> NDArray:
        """The operator's product with a state. It takes one solve with T(shift)."""
        first, *histories = np.split(state / self._scale, self._bounds)
        u = np.zeros(len(self.field_weights), complex)
        u[self._free] = first
        force = np.zeros_like(u)
        rows = []
        for block, flat in zip(self._blocks, histories, strict=True):
            rows.append(flat.reshape(len(block.of_z), len(block.dofs)))
            argument = np.zeros_like(u)
            argument[block.dofs] = block.of_u * u[block.dofs] + block.of_z @ rows[-1]
            force -= block.matrix @ argument
        new = self._problem.solve(self.shift, force)
        parts = [
            (block.update @ np.vstack([u[block.dofs], new[block.dofs], z])).ravel()
            for block, z in zip(self._blocks, rows, strict=True)
        ]
        return self._scale * np.concatenate([new[self._free], *parts])

    def shapes(self, states: NDArray, combinations: NDArray) -> NDArray:
        """The u of the states `combinations @ states`, as an array (combinations, owned dofs)."""
        count = len(self._free)
        shapes = np.zeros((len(combinations), len(self.field_weights)), complex)
        shapes[:, self._free] = combinations @ states[:, :count] / self._scale[:count]
        return shapes

    def _dof_scale(self, sizes: Sizes) -> NDArray:
        """The root of each owned dof's mass. A dof without mass gets one that fits its pivot."""
        pencil = self._problem.pencil
        if not pencil.lacks_pivots:
            return sizes.mass**0.5
        pivots = pivot_sizes(pencil, 1 / abs(self.shift))
        has_mass = sizes.mass > 0
        logarithms = reduce(self._comm, np.log(sizes.mass[has_mass] / pivots[has_mass]).sum())
        return np.where(has_mass, sizes.mass, np.exp(logarithms / sizes.count) * pivots) ** 0.5

    def _balance(self, fields: NDArray[np.bool_]) -> NDArray:
        """Factors for the fields, with which each drives the others as much as they drive it.

        Each field's equation may carry any factor, so the masses alone do not tell that.

        Args:
            fields: The mask (fields, entries of a state).
        """
        probe = np.random.default_rng(self._comm.rank).normal(size=self.size)
        couplings = np.zeros((len(fields), len(fields)))
        for column, source in enumerate(fields):
            product = self.apply(source * probe)
            couplings[:, column] = [norm(self._comm, product[field]) for field in fields]
        # A coupling that is weaker than the fields' own action is left alone.
        own = couplings.diagonal().max()
        couplings = np.maximum(couplings, np.diag(np.full(len(fields), own)))
        return 1 / matrix_balance(couplings, permute=False, separate=True)[1][0]


def _realisation(transfer: Transfer, shift: complex) -> tuple[complex, NDArray, NDArray]:
    """The `of_u`, `of_z` and `update` of a term's `_Block`.

    The mass has the row σ u / |shift|. A term with poles p_j has the rows z_j = w_j z_{j−1} /
    (σ − p_j) with z_0 = u, where w_j = |shift − p_j| keeps them as large as u.
    """
    mass, damping, _ = transfer.polynomial_part()
    if mass:
        return shift, np.array([abs(shift)]), np.array([[1, shift, 0]]) / abs(shift)
    # Unless the fastest pole comes first, the terms of H in these rows cancel.
    poles = np.array(sorted(transfer.poles, key=abs, reverse=True), complex)
    gaps = abs(shift / transfer.rate - poles)
    # Dividing by one pole after another leaves the factors of the z_j in H.
    outputs = np.zeros(len(poles), complex)
    quotient = np.array(transfer.numerator, complex)
    for j in reversed(range(len(poles))):
        quotient, (outputs[j],) = polynomial.polydiv(quotient, [-poles[j], 1])
    outputs /= np.cumprod(gaps)
    # σ z = chain @ (u, z)
    chain = np.eye(len(poles), len(poles) + 1) * gaps[:, None] + 0j
    chain[:, 1:] += np.diag(poles)
    chain *= transfer.rate
    resolvent = np.linalg.inv(shift * np.eye(len(poles)) - chain[:, 1:])
    update = np.column_stack([np.zeros(len(poles)), resolvent @ chain[:, 0], -resolvent])
    return damping, -outputs @ resolvent, update
