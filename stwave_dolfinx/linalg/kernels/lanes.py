"""The layout in which the kernels hold one complex number for each of several systems."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

MOST_LANES = 4
MOST_SHOTS = 16  # of a batch
_CACHE_LINE = 64


def empty(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(shape)


def zeros(rows: int, lanes: int) -> NDArray:
    """An array (rows, real or imaginary, lanes) in which no row straddles two cache lines."""
    result = empty((rows, 2, lanes))
    result.fill(0)
    return result


def packed(values: ArrayLike) -> NDArray:
    """The kernels' form of a complex array (rows, lanes)."""
    values = np.atleast_2d(values)
    result = zeros(*values.shape)
    result[:, 0], result[:, 1] = values.real, values.imag
    return result


def unpacked(values: NDArray) -> NDArray:
    """The reverse of `packed`."""
    result = np.empty(values[:, 0].shape, complex)
    result.real, result.imag = values[:, 0], values[:, 1]
    return result
