"""Tells the modes of the absorbing layer from those of the open problem that it stands for."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.linalg.eigen.problem import Artefacts
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.spatial.layer.terms import Layer

# A mode is the layer's if a relative change of the layer's strength moves its σ by more than both
# these fractions of that change: the first of its decay rate, and the second of |σ|.
_OF_DECAY = 0.1
_OF_MODULUS = 1e-3
# The relative step of a difference in σ.
_STEP = 1e-6
# The relative distance from a mode's σ of the solve for its left vector.
_OFFSET = 1e-4


def layer_artefacts(T: FrequencyOperator) -> Artefacts | None:
    """How to tell the modes of a problem's layer, or None if it has no layer."""
    layer = T.operators.forms.layer
    return Artefacts(layer.deep_dofs, partial(_moves_with_layer, T, layer)) if layer else None


def _moves_with_layer(T: FrequencyOperator, layer: Layer, sigma: complex, shape: NDArray) -> bool:
    """Whether a mode depends on the strength of the layer, which no true mode does. Collective.

    The layer stretches by 1 + σ_k / (σ + α). So a change of α changes its strength, and that moves
    only the poles of its terms. The mode then moves by −wᵀ (∂T/∂α) u / wᵀ (∂T/∂σ) u.
    """
    left = _left_vector(T, sigma, shape)
    forms = reduce(T.comm, [left @ (K @ shape) for K in T.pencil.matrices])
    before, weights, after = T.weights(sigma * (1 + _STEP * np.arange(-1, 2)))
    by_sigma = (after - before) @ forms / (2 * _STEP * sigma)
    alpha = layer.profile.alpha
    own_poles = -(alpha + np.array(layer.profile.levels))
    by_alpha = 0.0
    for transfer, term in zip(T.transfers, weights * forms, strict=True):
        poles = transfer.rate * np.array(transfer.poles, complex)
        is_layers = np.isclose(poles[:, None], own_poles, rtol=1e-12, atol=0).any(axis=1)
        by_alpha -= term * np.sum(1 / (sigma - poles[is_layers]))
    least = max(_OF_DECAY * abs(sigma.real), _OF_MODULUS * abs(sigma))
    return bool(abs(by_alpha * (sigma + alpha)) > least * abs(by_sigma))


def _left_vector(T: FrequencyOperator, sigma: complex, shape: NDArray) -> NDArray:
    """The w with T(σ)ᵀ w = 0 that belongs to a mode. Collective."""
    if T.pencil.is_symmetric:
        return shape
    # One step of inverse iteration. The search's own factorisation is kept meanwhile.
    solver = T.solver_of(T.pencil, purpose="left vector")
    momentum = T.pencil.matrices[0].apply(shape.conj(), transposed=True)
    return solver.solve(momentum, transposed=True, shift=1 / (sigma + _OFFSET * abs(sigma)))
