"""Tells the modes of the absorbing layer from those of the open problem that it stands for."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.spatial.layer.terms import Layer

# A relative change of the layer's strength moves the σ of one of its modes by about that fraction
# of the decay rate. It must move it by more than both these fractions of the rate and of |σ|.
_OF_DECAY = 0.3
_OF_MODULUS = 3e-4
# A trapped mode hardly decays, and its tail may touch the layer. So a mode whose mean square there
# is below this fraction of that in the whole domain may move by a larger fraction of |σ|.
_TRAPPED = 0.3
_OF_TRAPPED_MODULUS = 5e-3
# The relative step of a difference in σ.
_STEP = 1e-6
# The relative distance from a mode's σ of the solve for its left vector.
_OFFSET = 1e-4


class LayerModes:
    """The `Artefacts` of a problem with a layer. All methods are collective.

    Attributes:
        dofs: Which owned dofs lie in the layer alone.
    """

    def __init__(self, T: FrequencyOperator, layer: Layer) -> None:
        self._T = T
        self.dofs = layer.deep_dofs
        # The σ of the trapped modes that were left out.
        self._doubtful: list[complex] = []

    def is_artefact(self, sigma: complex, shape: NDArray) -> bool:
        """Whether a mode depends on the strength of the layer, which no true mode does."""
        is_trapped = self._is_trapped(shape)
        of_modulus = _OF_TRAPPED_MODULUS if is_trapped else _OF_MODULUS
        least = max(_OF_DECAY * abs(sigma.real), of_modulus * abs(sigma))
        moves = self._sensitivity(sigma, shape) > least
        if moves and is_trapped:
            self._doubtful.append(sigma)
        return moves

    def warn_of_doubts(self, sigmas: NDArray, omega: float) -> None:
        """Warn if a trapped mode was left out that is nearer to `omega` than one of the result."""
        reach = abs(sigmas.imag - omega).max()
        if nearer := [sigma.imag for sigma in self._doubtful if abs(sigma.imag - omega) < reach]:
            warn(
                f"A mode at {min(nearer) / (2 * np.pi):.4g} is left out, since it depends on the "
                "layer. But it lies mostly inside the box, and may be a true one. To find out, "
                "make the box of pml larger or the layer thicker."
            )

    def _sensitivity(self, sigma: complex, shape: NDArray) -> float:
        """How far a mode's σ moves, per relative change of the layer's strength.

        A change δT of the operator moves it by −wᵀ δT u / wᵀ (∂T/∂σ) u.
        """
        T = self._T
        left = self._left_vector(sigma, shape)
        forms = reduce(T.comm, [left @ (K @ shape) for K in T.pencil.matrices])
        before, after = T.weights(sigma * (1 + _STEP * np.array([-1, 1])))
        by_sigma = (after - before) @ forms / (2 * _STEP * sigma)
        return float(abs(T.weights_of_weakening(sigma) @ forms / by_sigma))

    def _is_trapped(self, shape: NDArray) -> bool:
        """Whether a shape is much weaker in the layer than in the whole domain."""
        pencil = self._T.pencil
        masses = pencil.free * abs(pencil.matrices[0].diagonal)
        regions = np.array([masses * self.dofs, masses])[:, None] * pencil.fields
        # These are (2, fields): in the layer, and everywhere. Each field has its own units.
        energies = reduce(pencil.comm, regions @ abs(shape) ** 2)
        totals = reduce(pencil.comm, regions.sum(axis=2))
        has_mass = totals[1] > 0
        if_uniform = energies[1, has_mass] @ (totals[0, has_mass] / totals[1, has_mass])
        return bool(energies[0].sum() < _TRAPPED * if_uniform)

    def _left_vector(self, sigma: complex, shape: NDArray) -> NDArray:
        """The w with T(σ)ᵀ w = 0 that belongs to a mode."""
        pencil = self._T.pencil
        if pencil.is_symmetric:
            return shape
        # One step of inverse iteration. The search's own factorisation is kept meanwhile.
        solver = self._T.solver_of(pencil, purpose="left vector")
        momentum = pencil.matrices[0].apply(shape.conj(), transposed=True)
        return solver.solve(momentum, transposed=True, shift=1 / (sigma + _OFFSET * abs(sigma)))
