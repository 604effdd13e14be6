"""Calling the user's functions, in the ways in which people write them."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.temporal.records import pieces_of, valid_interval
from stwave_dolfinx.temporal.signals import Signal

_NAMES_OF_TIME = ("t", "time")
_OF_TIME_ALONE = "the Dirichlet value is a function of t alone. Write it as lambda x, t: signal(t)."


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Add to an error of the user's code the argument that it came from. Its class stays."""
    try:
        yield
    except Exception as error:
        origin = f"This error came from {name}."
        if error.args == (str(error),):
            error.args = (f"{error}\n{origin}",)
        if origin not in str(error):
            vars(error).setdefault("__notes__", []).append(origin)  # add_note needs Python 3.11
        raise


class UserSignal:
    """A signal that takes arrays of times, also if the user wrote it for a single time."""

    def __init__(self, signal: Signal, name: str) -> None:
        knots = pieces[0] if (pieces := pieces_of(signal)) else ()
        self.breakpoints = getattr(signal, "breakpoints", knots)
        self._signal: Callable = signal
        self._name = name
        self._takes_arrays = True
        # Such a spline is NaN beyond its knots, which a run may leave by rounding.
        is_bounded = pieces is not None and not getattr(signal, "extrapolate", True)
        self._limits = valid_interval(signal) if is_bounded else None

    def __call__(self, times: NDArray) -> ArrayLike:
        if self._limits:
            times = times.clip(*self._limits)
        with naming_errors(self._name):
            if not self._takes_arrays:
                return self._one_by_one(times)
            try:
                values = self._signal(times.copy())
            except Exception as error:
                return self._retry(times, error)
            # One value for all times is a constant, or else a sum or a maximum over them.
            if np.ndim(values) == 0 and any(
                self._signal(times[[end]]) != values for end in (0, -1)
            ):
                return self._one_by_one(times)
            return values

    def _one_by_one(self, times: NDArray) -> ArrayLike:
        """Call the signal for each time alone. If that works, all later calls do so too."""
        values = [self._signal(t) for t in times.tolist()]
        self._takes_arrays = False
        return values

    def _retry(self, times: NDArray, error: Exception) -> ArrayLike:
        """Call the signal for single times, after it has raised `error` for an array."""
        try:
            return self._one_by_one(times)
        except Exception as second:
            # NumPy complains about `if` and `math.sin` with these classes. Such a complaint would
            # hide the real fault, so it is only shown as the cause.
            if isinstance(error, TypeError | ValueError):
                raise second from error
            raise error from None


def takes_time(value: Callable) -> bool:
    """Whether a boundary value is a function of x and t, and not of x alone."""
    if isinstance(value, np.ufunc) and value.nin == 1:
        raise TypeError(_OF_TIME_ALONE)
    try:
        signature = inspect.signature(value)
    except ValueError:  # a built-in function may have no signature
        return True
    parameters = list(signature.parameters.values())
    if not takes_two_arguments(value):
        _check_function_of_x(value, parameters)
        return False
    if len(parameters) > 1:
        _check_argument_for_time(parameters[1])
    return True


def names_time(value: Callable) -> bool:
    """Whether a function has an argument with a name such as t."""
    try:
        return bool({*_NAMES_OF_TIME, "times"} & set(inspect.signature(value).parameters))
    except ValueError:  # a built-in function may have no signature
        return False


def _check_argument_for_time(second: inspect.Parameter) -> None:
    """Refuse a second argument of a boundary value that is a parameter, and not the time.

    Its default tells, as in `lambda x, k=2`. A default of zero or None may be that of a time, and
    so draws only a warning.
    """
    default = second.default
    if default is second.empty or second.name in _NAMES_OF_TIME:
        return
    message = (
        f"the function of x gets the time as its argument {second.name!r}, in place of "
        f"the default. If that is a parameter, write the arguments as (x, *, {second.name}=...), "
        "or put t before it. If it is the time, name it t."
    )
    may_be_time = default is None or (isinstance(default, Number) and default == 0)
    if not may_be_time:
        raise TypeError(message)
    warn(message)


def takes_two_arguments(function: Callable) -> bool:
    """Whether a function can be called with two positional arguments, as far as is known."""
    try:
        inspect.signature(function).bind("x", "t")
    except TypeError:
        return False
    except ValueError:  # a built-in function may have no signature
        pass
    return True


def _check_function_of_x(value: Callable, parameters: list[inspect.Parameter]) -> None:
    """Raise if a boundary value with one argument seems meant to depend on time."""
    if parameters and parameters[0].name in (*_NAMES_OF_TIME, "times"):
        raise TypeError(_OF_TIME_ALONE)
    if any(hasattr(getattr(value, "__self__", value), name) for name in _NAMES_OF_TIME):
        raise ValueError(
            "the Dirichlet value is a function of x alone, and nothing updates its attribute for "
            "the time. Give the function the arguments x and t. If it is meant to be constant in "
            "time, write it as lambda x: value(x)."
        )
