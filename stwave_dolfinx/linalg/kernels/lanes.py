"""The arrays of the kernels, whose rows hold several systems or shots side by side."""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

MOST_LANES = 4  # the shifts that one sweep takes at once
MOST_SHOTS = 16  # the shots of a batch
_CACHE_LINE = 64


def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """An array of zeros that starts on a cache line."""
    result = empty(shape, dtype)
    result.fill(0)
    return result


def aligned(values: NDArray, dtype: DTypeLike) -> NDArray:
    """A copy of an array that starts on a cache line."""
    result = empty(values.shape, dtype)
    result[...] = values
    return result
