"""The solution at a vertex and on a slab, as arrays of owned dofs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.temporal.schedule import Step
from stwave_dolfinx.temporal.tableau import GaussTableau


@dataclass(frozen=True, eq=False)
class VertexState:
    """All that a slab starts from.

    Attributes:
        u, momentum: u and M u′ at the time t, as arrays (owned dofs,).
        kinematic_velocity: The velocity on the operators' `kinematic_dofs`, where the momentum does
            not determine it. It is None in an initial state, since the first slab gives it.
        history: For each term with a history, the array (its depth, its dofs).
    """

    t: float
    u: NDArray
    momentum: NDArray
    kinematic_velocity: NDArray | None = None
    history: tuple[NDArray, ...] = ()

    def mapped(self, function: Callable[[NDArray], NDArray]) -> "VertexState":
        """The state with a function applied to each of its arrays."""
        velocity = None if self.kinematic_velocity is None else function(self.kinematic_velocity)
        history = tuple(map(function, self.history))
        return VertexState(self.t, function(self.u), function(self.momentum), velocity, history)

    def of_shot(self, shot: int, shots: int) -> "VertexState":
        """A view of one shot of a batch."""
        return self.mapped(lambda array: array[..., shot::shots])


@dataclass(frozen=True, eq=False)
class SlabPolynomial:
    """u(τ) on one slab, by formula (3) of docs/method.md. It does not change once it is made.

    Attributes:
        first, last: The states at its two vertices.
        stage_derivatives: ∂u/∂t at the stages, as the array (degree, owned dofs).
        step: The step that it was solved for.
    """

    first: VertexState
    stage_derivatives: NDArray
    last: VertexState
    step: Step

    @property
    def length(self) -> float:
        """The slab's nominal length."""
        return self.step.length

    @property
    def degree(self) -> int:
        """The degree in time."""
        return self.step.degree

    @property
    def tableau(self) -> GaussTableau:
        """The tableau of the slab's equations."""
        return self.step.tableau

    def of_shot(self, shot: int, shots: int) -> "SlabPolynomial":
        """A view of one shot of a batch."""
        first, last = self.first.of_shot(shot, shots), self.last.of_shot(shot, shots)
        return SlabPolynomial(first, self.stage_derivatives[:, shot::shots], last, self.step)

    def local_time(self, times: ArrayLike) -> NDArray:
        """Convert times to points τ of [0, 1]."""
        return np.clip((np.asarray(times) - self.first.t) / (self.last.t - self.first.t), 0, 1)

    @fair_threads()
    def value(self, tau: ArrayLike) -> NDArray:
        """u at points τ of [0, 1], with the owned dofs along a new last axis."""
        return self.first.u + self.length * self.tableau.integrals(tau) @ self.stage_derivatives

    @fair_threads()
    def derivative(self, tau: ArrayLike) -> NDArray:
        """∂u/∂t at points τ of [0, 1], with the owned dofs along a new last axis."""
        return self.tableau.lagrange(tau) @ self.stage_derivatives

    @fair_threads()
    def modes(self, dofs: NDArray | slice = slice(None)) -> NDArray:
        """The Legendre coefficients of u on some dofs, as the array (degree + 1, dofs)."""
        modes = self.length * self.tableau.value_modes @ self.stage_derivatives[:, dofs]
        modes[0] += self.first.u[dofs]
        return modes
