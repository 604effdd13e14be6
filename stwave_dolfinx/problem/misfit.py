"""The quantity whose gradient is wanted."""

import numpy as np
from numpy.typing import ArrayLike

from stwave_dolfinx._core import arguments
from stwave_dolfinx.problem.checks import scalars


class TraceMisfit:
    """½ Σ |u(point, time) − data|², over all points and times.

    Args:
        points: One row per point, the same on all ranks.
        times: The times of the samples.
        data: Of shape (times, points, *value_shape), like `Receivers.traces`.
    """

    def __init__(self, points: ArrayLike, times: ArrayLike, data: ArrayLike) -> None:
        self._points = arguments.real_array("points", points)
        self._times = arguments.time_array("times", times)
        self._data = scalars("data", np.asarray(data))
        if self._data.ndim < 2 or len(self._data) != len(self._times):
            raise ValueError(
                f"data must have the shape (times, points, ...) with {len(self._times)} times, "
                f"not {self._data.shape}."
            )

    def __repr__(self) -> str:
        return f"TraceMisfit({self._data.shape[1]} points, {len(self._times)} times)"
