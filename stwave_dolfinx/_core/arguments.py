"""Checks of plain arguments. Each takes the argument's name, for its error messages."""

import copy
import math
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.memory_limits import require_room

T = TypeVar("T")
# A Gauss rule costs the cube of its points to make, and a form's code holds them all.
_MOST_DEGREE = 10_000
_MOST_POINTS = 100_000


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. Raise unless it is an integer of at least `minimum`."""
    wanted = "a positive integer" if minimum == 1 else f"an integer of at least {minimum}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return int(value)


def quadrature_degree(value: Any, dimension: int = 1, name: str = "quadrature_degree") -> int:
    """Return `value` as an int. Raise if a rule of that degree and dimension would be too large."""
    most = min(_MOST_DEGREE, 2 * int(_MOST_POINTS ** (1 / max(dimension, 1))))
    if integer(name, value, minimum=0) > most:
        raise ValueError(
            f"{name} must be at most {most}, not {value}: its rule would be too large."
        )
    return int(value)


def finite(name: str, value: Any) -> float:
    """Return `value` as a float. Raise unless it is a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = unmasked(name, value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float. Raise unless it is finite and above zero."""
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float. Raise unless 0 < value < 1, as for a relative tolerance."""
    if positive(name, value) >= 1:
        raise ValueError(f"{name} is a relative size and must be below 1, not {value}.")
    return float(value)


def unmasked(name: str, values: T) -> T:
    """Return `values`. Raise if an entry is masked, since NumPy would read the number under it."""
    if _is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, or leave them out.")
    return values


def with_mask(values: Any) -> np.ma.MaskedArray:
    """Convert `values` to a masked array, keeping the masks in nested lists of any depth."""
    if isinstance(values, list | tuple) and _is_masked(values):
        return np.ma.stack([with_mask(part) for part in values])
    return np.ma.asarray(values)


def _is_masked(values: Any) -> bool:
    """Whether an array, or any array in nested lists, has a masked entry."""
    if isinstance(values, list | tuple):
        return any(_is_masked(part) for part in values if not isinstance(part, float))
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def real_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Return a copy of `values`, of any shape. Raise unless all are finite real numbers."""
    if isinstance(values, np.ndarray | range):  # which may be far smaller than a copy
        count = values.size if isinstance(values, np.ndarray) else len(values)
        require_room(16 * count, f"{name}, with {count:,} numbers,", "Take fewer.")
    unmasked(name, values)
    try:
        array = np.array(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, not {values!r:.80}.") from error
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        raise ValueError(
            f"{name} must be finite, but entry {index[0]} holds {np.atleast_1d(array)[index]}."
        )
    return array


def complex_array(name: str, values: ArrayLike) -> NDArray[np.complex128]:
    """Return a copy of `values`, of any shape. Raise unless all are finite numbers."""
    unmasked(name, values)
    try:
        array = np.asarray(values).astype(np.complex128, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, not {values!r:.80}.") from error
    return real_array(name, array.real) + 1j * real_array(name, array.imag)


def time_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """Return a read-only copy of `values`, of shape (times,). Raise unless all are finite."""
    array = np.atleast_1d(real_array(name, values))
    # They will be sorted, and compared with each other.
    require_room(3 * array.nbytes, f"{name}, with {array.size:,} numbers,", "Take fewer.")
    if array.ndim != 1:
        raise ValueError(f"{name} must be a flat sequence of times, not of shape {array.shape}.")
    array.flags.writeable = False
    return array


def instance(name: str, value: Any, kind: type[T]) -> T:
    """Return `value`. Raise unless it is an instance of the class `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
    return value


def one_of(name: str, value: str, *choices: str) -> str:
    """Return `value`. Raise unless it is among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def replaced(item: T, **attributes: Any) -> T:
    """A shallow copy of an object in which some attributes have new values. Nothing is checked."""
    duplicate = copy.copy(item)
    vars(duplicate).update(attributes)
    return duplicate
