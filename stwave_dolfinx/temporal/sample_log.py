"""Some of the values that a function of time has given, which show later whether it has changed."""

import numpy as np
from numpy.typing import NDArray

# A full log keeps one of so many samples. A prime does not fall into step with a rule's points.
_THINNING = 5


class SampleLog:
    """Keeps evenly spread samples of all that it is given, and never many more than `most`."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._stride = 1
        self._seen = self._kept = 0
        self._times: list[NDArray] = []
        self._values: list[NDArray] = []

    def places(self, count: int) -> slice | None:
        """Count so many new samples. Returns those among them to `add`, or None for none."""
        first = -self._seen % self._stride
        self._seen += count
        return slice(first, None, self._stride) if first < count else None

    def add(self, times: NDArray, values: NDArray) -> None:
        """Keep copies of some samples."""
        self._times.append(times.copy())
        self._values.append(values.copy())
        self._kept += len(times)
        if self._kept > self._most:
            self._times = [np.concatenate(self._times)[::_THINNING].copy()]
            self._values = [np.concatenate(self._values)[::_THINNING].copy()]
            self._kept = len(self._times[0])
            self._stride *= _THINNING

    def between(self, start: float, end: float) -> tuple[NDArray, NDArray]:
        """The times and the values of the kept samples in an interval."""
        times, values = (
            np.concatenate(x) if x else np.empty(0) for x in (self._times, self._values)
        )
        is_inside = (start <= times) & (times <= end)
        return times[is_inside], values[is_inside]
