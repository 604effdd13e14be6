"""A time interval whose slabs the solver chooses."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.polynomials import checked_degree
from stwave_dolfinx.temporal.time_space import checked_interval, checked_rho_inf


class AdaptiveTime:
    """Slabs of one degree from `start` to `end`, with lengths chosen to meet a tolerance.

    Args:
        end: The last time.
        degree: The degree in time.
        rtol: The L² error over the whole run that the slabs may cause in each field, relative to
            that field's own motion. An offset or a rigid motion does not count as the wave.
        start: The first time.
        max_length: The longest slab. By default an eighth of the interval.
        breakpoints: Times at which something happens. Each becomes a vertex.
        rho_inf: As for `TimeSpace`.

    Raises:
        TypeError, ValueError: A number is out of range.

    Example:
        >>> solution = stw.solve(problem, stw.AdaptiveTime(end=1.0, degree=3, rtol=1e-4))
        >>> stw.error_estimate(solution, relative=True) < 2e-4
        True
    """

    # The attributes that must be the same on all ranks.
    _compared = (
        "start",
        "end",
        "degree",
        "rtol",
        "max_length",
        "breakpoints",
        "rho_inf",
    )

    def __init__(
        self,
        end: float,
        degree: int,
        *,
        rtol: float,
        start: float = 0.0,
        max_length: float | None = None,
        breakpoints: ArrayLike = (),
        rho_inf: float = 1.0,
    ) -> None:
        self._start, self._end = checked_interval(start, end)
        self._degree = checked_degree(degree)
        self._rho_inf = checked_rho_inf(rho_inf)
        self._rtol = arguments.fraction("rtol", rtol)
        if max_length is None:
            max_length = (self._end - self._start) / 8
        self._max_length = arguments.positive("max_length", max_length)
        if self._max_length <= instants.overshoot(self._start, self._end):
            raise ValueError(f"max_length = {max_length} is lost in the rounding of the times.")
        self._breakpoints = arguments.time_array("breakpoints", breakpoints)

    @property
    def start(self) -> float:
        """The first time."""
        return self._start

    @property
    def end(self) -> float:
        """The last time."""
        return self._end

    @property
    def degree(self) -> int:
        """The degree in time."""
        return self._degree

    @property
    def rtol(self) -> float:
        """The relative tolerance."""
        return self._rtol

    @property
    def max_length(self) -> float:
        """The longest slab."""
        return self._max_length

    @property
    def breakpoints(self) -> NDArray[np.float64]:
        """The times that must be vertices. Those outside the interval are ignored."""
        return self._breakpoints

    @property
    def rho_inf(self) -> float:
        """The factor by which each slab damps the modes that it does not resolve."""
        return self._rho_inf

    def __repr__(self) -> str:
        return (
            f"AdaptiveTime(degree {self._degree} from {self._start:g} to {self._end:g}, "
            f"rtol={self._rtol:g})"
        )
