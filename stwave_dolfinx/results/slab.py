"""The solution on one slab."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spaces.blocks import Functions
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.polynomials import legendre


class Slab:
    """The solution between two vertices, a polynomial in time. `march` yields these.

    Calls that return a Function or an energy are collective.

    Raises:
        ValueError: A method is given a time outside the slab.

    Example:
        >>> slab = next(stw.march(problem, time))
        >>> slab
        Slab(degree 4 from 0 to 0.125)
        >>> u_h, v_h = slab(0.1), slab.velocity(0.1)
    """

    # The attributes that must be the same on all ranks.
    _compared = ("start", "end", "degree", "run")

    def __init__(self, polynomial: SlabPolynomial, run: Run) -> None:
        self.polynomial = polynomial
        self.run = run

    @property
    def start(self) -> float:
        """The slab's first time."""
        return self.polynomial.first.t

    @property
    def end(self) -> float:
        """The slab's last time."""
        return self.polynomial.last.t

    @property
    def degree(self) -> int:
        """The degree in time."""
        return self.polynomial.degree

    @property
    def function_space(self) -> Any:
        """The space of the solution."""
        return self.run.layout.space

    @property
    def state(self) -> State:
        """The state at the slab's end, in new Functions."""
        return self.run.state(self.polynomial.last)

    @collective()
    def __call__(self, t: float, out: Functions | None = None) -> Any:
        """u at a time of the slab, in `out` or in a new Function."""
        return self.run.layout.function(self.polynomial.value(self._local_time(t)), out)

    @collective()
    def velocity(self, t: float, out: Functions | None = None) -> Any:
        """The velocity at a time of the slab. Unlike ∂u/∂t it is continuous between slabs."""
        return self._derivative("velocity", t, out)

    @collective()
    def acceleration(self, t: float, out: Functions | None = None) -> Any:
        """The derivative of `velocity` at a time of the slab. It may jump between slabs.

        Raises:
            ValueError: Kinks in a Dirichlet value, or the rounding of large times, spoil it.
        """
        return self._derivative("acceleration", t, out)

    def energy(self) -> float:
        """½ (vᴴ M v + uᴴ A u), plus any potential, at the slab's end.

        Raises:
            ValueError: The mass or the stiffness is not symmetric. Use `Integrals` then.
        """
        return self.run.energy(self.polynomial.last)

    def _derivative(self, quantity: str, t: float, out: Functions | None) -> Any:
        """The "velocity" or the "acceleration" at a time, in `out` or in a new Function."""
        tau = self._local_time(t)
        modes = self.run.modes(self.polynomial, quantity)
        return self.run.layout.function(legendre(tau, len(modes) - 1) @ modes, out, quantity[0])

    def _local_time(self, t: float) -> NDArray:
        """Check the user's time, and give it as a fraction of the slab."""
        t = arguments.finite("t", t)
        instants.require_within(np.array([t]), self.start, self.end, "the slab")
        return self.polynomial.local_time(t)

    def __repr__(self) -> str:
        return f"Slab(degree {self.degree} from {self.start:g} to {self.end:g})"
