"""Whether kinks in the boundary values make the acceleration meaningless."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.polynomials import legendre

# A jump in the acceleration itself stays below this multiple of its size.
_ROUGHNESS = 2.0
# The size of the acceleration is taken from this many intervals on each side of a rough slab, and
# from as many over the whole run.
_WINDOWS = 64


class KinkCheck:
    """Warns once, when the acceleration of a rough slab is read. Its methods are collective.

    Args:
        has_mass: Which owned dofs have mass. A kink on another dof, as in a voltage, acts like one
            in a load.
        span: The first and the last time of the run.
    """

    def __init__(
        self, comm: MPI.Comm, boundary: Boundary, has_mass: NDArray, span: tuple[float, float]
    ) -> None:
        self._comm = comm
        self._boundary = boundary
        self._span = span
        # Conditions may differ in their units.
        self._conditions = boundary.moving_conditions() & has_mass[boundary.dofs]
        self._sizes = np.zeros(len(self._conditions))
        self._seen = np.nan  # the start of the latest slab that was checked
        self._is_done = not boundary.depends_on_time

    def is_due(self, slab: SlabPolynomial) -> bool:
        """Whether a slab still has to be checked."""
        return not self._is_done and slab.first.t != self._seen

    def see(self, slab: SlabPolynomial, first_velocity: NDArray) -> None:
        """Look at a slab, given the velocity at its start."""
        start, degree = slab.first.t, slab.degree
        self._seen = start
        rates, noise = self._rates(start, slab.last.t, degree)
        # A kink on the vertex shows in no mode, but in the velocity of the slab before.
        jump = first_velocity[self._boundary.dofs] - (legendre([0.0], degree + 3) @ rates)[0]
        rough = abs(np.vstack([rates[-2:], jump])).max(axis=0) - noise
        # L_k has the slope k (k + 1) at its ends.
        rough = self._largest(rough * (degree + 1) * (degree + 2) / slab.length)
        if (rough > _ROUGHNESS * self._sizes).any():
            self._look_around(start, slab.length, degree)
        if (rough > _ROUGHNESS * self._sizes).any():
            self._is_done = True
            warn(
                f"the acceleration is meaningless from t = {start:.6g}: a Dirichlet value has "
                "kinks there, as a record has that is joined by straight lines. Use "
                "sampled(times, values), or another value with a continuous velocity."
            )

    def _rates(self, start: float, end: float, degree: int) -> tuple[NDArray, NDArray]:
        """The Legendre modes of the boundary's velocity on an interval, and their rounding.

        The mean acceleration on the interval also counts towards the size of each condition.

        Returns:
            Arrays of the shapes (degree + 4, constrained dofs) and (constrained dofs,).
        """
        first = self._boundary.at(start)
        rates = self._boundary.derivative(first, start, end, degree) / (end - start)
        self._sizes = np.maximum(self._sizes, self._largest(2 * abs(rates[1]) / (end - start)))
        terms = abs(first) + abs(rates[0]) * max(abs(start), abs(end))
        return rates, rounding_of(terms) * (degree + 4) ** 3 / (end - start)

    def _look_around(self, start: float, length: float, degree: int) -> None:
        """Take the size of the acceleration from other times of the run too.

        The foot of a pulse looks rough until its peak has been seen.
        """
        first, last = self._span
        near = start + length * np.arange(-_WINDOWS, _WINDOWS)
        for t in np.append(near, np.linspace(first, last - length, _WINDOWS)):
            if first <= t <= last - length:
                with suppress(ValueError):  # the run itself will report that
                    self._rates(t, t + length, degree)

    def _largest(self, values: NDArray) -> NDArray:
        """The largest of some values on the constrained dofs, for each moving condition."""
        return reduce(self._comm, (self._conditions * values).max(axis=1, initial=0.0), MPI.MAX)
