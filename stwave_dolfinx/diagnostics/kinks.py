"""Whether the acceleration is meaningless, from kinks in boundary values or from large times."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.polynomials import legendre

# A jump in the acceleration itself stays below this multiple of its size.
_ROUGHNESS = 2.0
# The size of the acceleration is taken from this many intervals on each side of a rough slab, and
# from as many over the whole run.
_WINDOWS = 64
# The search for a kink divides an interval into so many steps, and narrows it so many times.
_STEPS = 16
_LEVELS = 5
# The rounding of time may spoil this fraction of the acceleration.
_SPOILED = 1e-2
# Times are large if they exceed this multiple of the run's duration. Only then can a shift help.
_LARGE_TIME = 10


class KinkCheck:
    """Finds the slabs whose acceleration has no meaning. Its methods are collective.

    Args:
        has_mass: Which owned dofs have mass. A kink on another dof, as in a voltage, acts like one
            in a load.
        span: The first and the last time of the run.
        is_resumed: Whether the run goes on from a state, whose velocity may not suit the boundary.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        boundary: Boundary,
        has_mass: NDArray,
        span: tuple[float, float],
        is_resumed: bool,
    ) -> None:
        self._comm = comm
        self._boundary = boundary
        self._span = span
        self._is_resumed = is_resumed
        # Conditions may differ in their units.
        self._conditions = boundary.moving_conditions() & has_mass[boundary.dofs]
        self._sizes = np.zeros(len(self._conditions))
        self._passed = np.nan  # the start of the latest slab that has passed

    def is_due(self, slab: SlabPolynomial) -> bool:
        """Whether a slab still has to be checked."""
        return self._boundary.depends_on_time and slab.first.t != self._passed

    def fault(self, slab: SlabPolynomial, first_velocity: NDArray) -> str:
        """Say why a slab's acceleration is meaningless, or return "" if it is not.

        Args:
            first_velocity: The velocity at the slab's start, (owned dofs,).
        """
        start, degree = slab.first.t, slab.degree
        rates, noise = self._rates(start, slab.last.t, degree)
        # A kink on the vertex shows in no mode, but in the velocity of the slab before.
        jump = first_velocity[self._boundary.dofs] - (legendre([0.0], degree + 3) @ rates)[0]
        rough = abs(np.vstack([rates[-2:], jump])).max(axis=0)
        # L_k has the slope k (k + 1) at its ends.
        slope = (degree + 1) * (degree + 2) / slab.length
        if self._has_kink(slab, first_velocity, self._largest(rough - noise) * slope, slope):
            return (
                f"the acceleration is meaningless from t = {start:.9g}: a Dirichlet value has "
                "kinks there, as a record has that is joined by straight lines. Use "
                "sampled(times, values), or another value with a continuous velocity."
            )
        if self._is_spoiled_by_time(slab, rates, rough, slope):
            return (
                f"the acceleration is meaningless at t = {start:.15g}: such large times are "
                f"rounded to {np.spacing(abs(start)):.1g}, which is too coarse for the derivatives "
                "of a Dirichlet value. Count the time from the start of the run."
            )
        self._passed = start
        return ""

    def _has_kink(
        self, slab: SlabPolynomial, first_velocity: NDArray, errors: NDArray, slope: float
    ) -> bool:
        """Whether a jump in the boundary's velocity outweighs the acceleration on a slab.

        Args:
            first_velocity: The velocity at the slab's start, (owned dofs,).
            errors: The error of the acceleration that the roughness suggests, (conditions,).
            slope: The factor from a jump of the velocity to the error that it causes.
        """
        # A smooth value looks rough too, on a slab that is too long for it.
        rough = np.flatnonzero(errors > _ROUGHNESS * self._sizes).tolist()
        jumps = np.zeros(len(errors))
        for condition in rough:
            with suppress(ValueError):  # the run itself reports a value that is not defined
                jumps[condition] = self._velocity_jump(slab, condition)
        if rough and self._is_resumed and slab.first.t == self._span[0]:
            jumps = np.maximum(jumps, self._jumps_from_state(slab, first_velocity))
        return self._outweighs(np.minimum(errors / _ROUGHNESS, jumps * slope), slab)

    def _jumps_from_state(self, slab: SlabPolynomial, first_velocity: NDArray) -> NDArray:
        """How far each condition's velocity is from that of the state before a slab.

        The values before the run's start are not asked for, since they may not be defined.
        """
        start = slab.first.t
        step = slab.length / _STEPS**2
        rates, noise = self._rates(start, start + step, slab.degree)
        own = (legendre([0.0], slab.degree + 3) @ rates)[0]
        return self._largest(abs(first_velocity[self._boundary.dofs] - own) - noise)

    def _velocity_jump(self, slab: SlabPolynomial, condition: int) -> float:
        """The jump of one condition's velocity on a slab or at its start, or 0 if there is none.

        It follows the sharpest bend into ever shorter intervals. The change of slope in one step
        falls with the step where the value is smooth, and stays where it has a kink.
        """
        step = slab.length / _STEPS
        centre = slab.first.t + slab.length / 2 - step  # a kink at the end is the next slab's
        reach = _STEPS // 2
        bend = 0.0
        for _ in range(_LEVELS):
            times = centre + step * np.arange(-reach, reach + 2)
            times = times[(self._span[0] <= times) & (times <= self._span[1])]
            values = self._boundary.values.at(times)[:, self._conditions[condition]]
            slopes = np.diff(values, axis=0) / np.diff(times)[:, None]
            terms = abs(values).max(axis=0) + abs(slopes).max(axis=0) * abs(times).max()
            bends = abs(np.diff(slopes, axis=0)) - rounding_of(terms) / step
            bends = reduce(self._comm, bends.max(axis=1, initial=0.0), MPI.MAX)
            before = bend
            bend = float(bends.max())
            if bend == 0:
                return 0.0
            centre = times[1 + bends.argmax()]
            step /= _STEPS / 2
            reach = _STEPS // 2 + 1
        return bend if bend > before / 3 else 0.0

    def _is_spoiled_by_time(
        self, slab: SlabPolynomial, rates: NDArray, rough: NDArray, slope: float
    ) -> bool:
        """Whether the rounding of large times makes up too much of a slab's acceleration.

        Args:
            rates: The modes of the boundary's velocity, (modes, constrained dofs).
            rough: The part of that velocity which is not smooth, (constrained dofs,).
            slope: The factor from such a part to the error of the acceleration.
        """
        duration = self._span[1] - self._span[0]
        if abs(slab.first.t) < _LARGE_TIME * duration:
            return False
        speeds = abs(rates[0])
        rounding = speeds * np.spacing(abs(slab.first.t)) * slope
        errors = self._largest(np.minimum(rough, rounding)) * slope
        # A steady motion has no acceleration of its own to compare with.
        errors[errors < _SPOILED * self._largest(speeds) / duration] = 0
        return self._outweighs(errors / _SPOILED, slab)

    def _outweighs(self, errors: NDArray, slab: SlabPolynomial) -> bool:
        """Whether any of the errors (conditions,) exceeds its condition's acceleration."""
        if (errors > self._sizes).any():
            self._look_around(slab.first.t, slab.length, slab.degree)
        return bool((errors > self._sizes).any())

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
