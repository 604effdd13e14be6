"""The quantity whose gradient is wanted."""

import numpy as np
from numpy.typing import ArrayLike

from stwave_dolfinx._core import arguments
from stwave_dolfinx.problem.checks.forms import scalars


class TraceMisfit:
    """Half the sum of the squares of u − data, over all points and times.

    Args:
        points: One row per point, the same on all ranks.
        times: The times of the samples.
        data: Of shape `(times, points, *value_shape)`, like `Receivers.traces`. The masked
            samples of a masked array are left out.

    Raises:
        TypeError, ValueError: The arrays are not finite numbers, or their shapes do not fit.

    Example:
        >>> points, times = [0.3, 0.6], np.linspace(0, 1, 11)
        >>> misfit = stw.TraceMisfit(points, times, stw.solve(problem, time).sample(points, times))
        >>> stw.gradient(problem, time, misfit, [])[0] < 1e-20
        True
    """

    def __init__(self, points: ArrayLike, times: ArrayLike, data: ArrayLike) -> None:
        points = arguments.real_array("points", points)
        times = arguments.time_array("times", times)
        given = arguments.with_mask(data)
        data = scalars("data", given.filled(0))
        if data.ndim < 2 or len(data) != len(times):
            raise ValueError(
                f"data must have the shape (times, points, ...) with {len(times)} times, "
                f"not {data.shape}."
            )
        self.points, self.times, self.data = points, times, data
        self.is_counted = ~np.ma.getmaskarray(given)

    def __repr__(self) -> str:
        return f"TraceMisfit({self.data.shape[1]} points, {len(self.times)} times)"
