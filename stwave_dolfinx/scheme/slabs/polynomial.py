"""The solution at a vertex and on a slab, as arrays of owned dofs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.temporal.schedule import Step


@dataclass(frozen=True, eq=False)
class VertexState:
    """u and the momentum M u′ at a time, the velocity on the `kinematic_dofs`, and the history."""

    t: float
    u: NDArray
    momentum: NDArray
    kinematic_velocity: NDArray | None = None
    history: tuple[NDArray, ...] = ()

    def mapped(self, function: Callable[[NDArray], NDArray]) -> "VertexState":
        """With a function applied to each array."""
        given = None if self.kinematic_velocity is None else function(self.kinematic_velocity)
        history = tuple(map(function, self.history))
        return VertexState(self.t, function(self.u), function(self.momentum), given, history)

    def of_shot(self, shot: int, shots: int) -> "VertexState":
        """A view of one shot of a batch."""
        return self.mapped(lambda array: array[..., shot::shots])


class SlabPolynomial:
    """u(τ) of formula (3) in docs/method.md, with the stage derivatives as rows.

    Attributes:
        moments, force_work: Those of the load, and this rank's part of the work of f, for the check
            of the energy. It drops the moments.
        is_outrun: Whether an instability is too fast for it.
    """

    moments: NDArray | None = None
    force_work, is_outrun = 0.0, False

    def __init__(
        self, first: VertexState, stage_derivatives: NDArray, last: VertexState, step: Step
    ) -> None:
        self.first, self.stage_derivatives, self.last = first, stage_derivatives, last
        self.length, self.degree = step.length, step.degree
        self.tableau, self._step = step.tableau, step

    def of_shot(self, shot: int, shots: int) -> "SlabPolynomial":
        """A view of one shot of a batch, without its moments."""
        first, last = self.first.of_shot(shot, shots), self.last.of_shot(shot, shots)
        return SlabPolynomial(first, self.stage_derivatives[:, shot::shots], last, self._step)

    def local_time(self, times: ArrayLike) -> NDArray:
        """Times as points τ of [0, 1]."""
        return np.clip((np.asarray(times) - self.first.t) / (self.last.t - self.first.t), 0, 1)

    @fair_threads()
    def value(self, tau: ArrayLike) -> NDArray:
        """u at points of [0, 1]."""
        return self.first.u + self.length * self.tableau.integrals(tau) @ self.stage_derivatives

    @fair_threads()
    def derivative(self, tau: ArrayLike) -> NDArray:
        """∂u/∂t at points of [0, 1]."""
        return self.tableau.lagrange(tau) @ self.stage_derivatives

    @fair_threads()
    def modes(self, dofs: NDArray | slice = slice(None)) -> NDArray:
        """The Legendre coefficients of u on some dofs, one row each."""
        modes = self.length * self.tableau.value_modes @ self.stage_derivatives[:, dofs]
        modes[0] += self.first.u[dofs]
        return modes
