"""Loads that are a signal in time multiplied by something fixed in space."""

from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.memory_limits import require_room
from stwave_dolfinx.problem.checks.forms import checked_form, scalars
from stwave_dolfinx.temporal.instants import within
from stwave_dolfinx.temporal.records import pieces_of, sampling_of, valid_interval
from stwave_dolfinx.temporal.signals import Signal

Path = Callable[[NDArray], ArrayLike]  # from times to a moving point's (times, coordinates)
_POINT_BYTES = 2000  # about what a run needs for each point of a source


def _checked_signal(signal: Any, count: int | None = None) -> Any:
    """Return the user's signal: a callable that is not of UFL, or a tone's amplitudes as an array.

    Args:
        count: The number of points, if each may have an amplitude of its own.
    """
    if callable(signal) and not isinstance(signal, ufl.core.expr.Expr | ufl.Form):
        return signal
    is_array = isinstance(signal, Number | list | tuple | np.ndarray)
    if not is_array or np.shape(signal) not in ((), (count,)):
        raise TypeError(
            f"signal must be a callable from times to their values, not {type(signal).__name__}. "
            "For harmonic it is a callable of the frequency, a number, or one for each point."
        )
    return scalars("signal", signal, may_be_complex=True)


def is_in_time(signal: Any) -> bool:
    """Whether `ricker` or `sampled` has made a signal, so that it is a function of the time."""
    return isinstance(signal, _Ricker) or sampling_of(signal) is not None


def _short(signal: Signal) -> str:
    """A short text for a signal. For a spline it is only the name of its class."""
    if isinstance(signal, np.ndarray):
        return f"{signal.size} amplitudes" if signal.ndim else f"{signal:g}"
    return f"a {type(signal).__name__}" if pieces_of(signal) else repr(signal)


class Source:
    """The load `signal(t) * form`, for signals that UFL cannot express.

    Args:
        form: A linear form that does not depend on time.
        signal: A callable from an array of times, or from one time, to the values. Its optional
            attribute `breakpoints` lists times at which something happens. As a drive of
            `harmonic`, it is a complex number or a callable of the frequency.

    Raises:
        TypeError, ValueError: The form is not linear, or the signal is of another kind.

    Example:
        A measured signal, spread over the domain:

        >>> source = stw.Source(inner(1, w) * dx, stw.sampled([0, 0.1, 0.3], [0, 1, 0], degree=1))
    """

    # The attributes that must be the same on all ranks.
    _compared = ("form", "signal")

    def __init__(self, form: ufl.Form, signal: Signal | complex) -> None:
        self.form = checked_form("the form of a Source", form, rank=1)  # None if it is zero
        self.signal = _checked_signal(signal)

    def __repr__(self) -> str:
        return f"Source(signal={self.signal!r})"


class PointSource:
    """The load `signal(t) * (inner(direction, w) + inner(moment, grad(w)))` at a point.

    Args:
        point: Its coordinates, as many as the mesh has or three. The same on all ranks. For a point
            that moves, a callable from an array of times to an array (times, coordinates). For n
            points at rest, an array (n, coordinates). `direction` and `moment` may have n rows too.
        signal: As for `Source`. For n points it gives (times, n), or (times,) for all. As a
            drive of `harmonic`, it may be or give n numbers.
        direction: Of the space's value shape. On a scalar space it is 1, unless `moment` is given.
        moment: A dipole or a moment tensor, of the shape of grad(w). On a facet or a vertex the
            gradient is the mean of the cells that meet there.
        space: For blocked forms, the member that it acts on.

    Raises:
        TypeError, ValueError: An argument is not numbers, or the signal is of another kind.

    Example:
        >>> shot = stw.PointSource([0.3], stw.ricker(4.0, 0.4))
        >>> moving_dipole = stw.PointSource(lambda t: 0.2 + 0.5 * t, np.sin, moment=[1.0])
    """

    # The attributes that must be the same on all ranks.
    _compared = ("point", "signal", "direction", "moment", "space")

    def __init__(
        self,
        point: ArrayLike | Path,
        signal: Signal | ArrayLike,
        direction: ArrayLike | None = None,
        *,
        moment: ArrayLike | None = None,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        if isinstance(point, ufl.core.expr.Expr) or not callable(point):
            point = np.atleast_1d(arguments.real_array("point", cast(ArrayLike, point)))
            if point.ndim > 2 or not point.size:
                raise ValueError(
                    f"point must be one point or rows of points, not of shape {point.shape}."
                )
            what = f"A PointSource of {len(point):,} points"
            require_room(_POINT_BYTES * len(point), what, "Take fewer, or use a Source.")
        if direction is not None or moment is None:
            direction = 1.0 if direction is None else direction
            direction = scalars("direction", direction, may_be_complex=True)
        if moment is not None:
            moment = np.atleast_1d(scalars("moment", moment, may_be_complex=True))
        self.point = point
        self.signal = _checked_signal(signal, point_count(self))
        self.space: Any = space  # a problem's own copy of the source always has one
        self.direction, self.moment = direction, moment  # None if they do not act

    def __repr__(self) -> str:
        place: Any = self.point
        if not callable(place):
            count = point_count(self)
            place = f"{count} points" if count else tuple(place.tolist())
        return f"PointSource({place}, {_short(self.signal)})"


def point_count(source: PointSource) -> int | None:
    """The number of points of a source that was given rows of points, and else None."""
    point = source.point
    return len(point) if isinstance(point, np.ndarray) and point.ndim == 2 else None


def weights_of(source: PointSource) -> dict[int, NDArray]:
    """The direction and the moment of a source, by the order of the gradient that each acts on."""
    by_order = enumerate([source.direction, source.moment])
    return {order: weight for order, weight in by_order if weight is not None}


def single_points(source: PointSource) -> list[PointSource]:
    """Split a source with rows of points into one source for each point."""
    count = point_count(source)
    if count is None or callable(source.point):
        return [source]
    rank = len(source.space.value_shape)

    def for_each_point(weight: Any, order: int) -> Any:
        """The rows of a direction or a moment, or the same one repeated if it has no rows."""
        has_rows = weight is not None and weight.ndim > rank + order and len(weight) == count
        return weight if has_rows else [weight] * count

    directions, moments = for_each_point(source.direction, 0), for_each_point(source.moment, 1)
    return [
        replaced(source, point=point, direction=direction, moment=moment)
        for point, direction, moment in zip(source.point, directions, moments, strict=True)
    ]


def require_splines_to_cover(items: Iterable[Any], start: float, end: float) -> None:
    """Raise if a run leaves the knots of a spline that is the signal or the path of a source.

    Args:
        items: The items of a load. Forms among them are passed over.
        start, end: The first and the last time of the run.
    """
    for item in items:
        if isinstance(item, Source):
            _require_to_cover("the signal of a Source", item.signal, start, end)
        elif isinstance(item, PointSource):
            _require_to_cover("the signal of a PointSource", item.signal, start, end)
            _require_to_cover("the path of a PointSource", item.point, start, end)


def _require_to_cover(name: str, spline: Any, start: float, end: float) -> None:
    """Raise if a run goes beyond the valid interval of a spline by more than rounding."""
    first, last = valid_interval(spline)
    # An end without a limit must not widen what counts as rounding.
    lower = first if np.isfinite(first) else min(start, last)
    upper = last if np.isfinite(last) else max(end, lower)
    if not within(np.array([start, end]), lower, upper).all():
        raise ValueError(
            f"{name} is a {type(spline).__name__} with data from {first:.15g} to {last:.15g}, but "
            f"the run goes from {start:.15g} to {end:.15g}, and SciPy would extrapolate. Give it "
            "knots over the whole run, or use sampled(times, values), which is zero outside them."
        )


class _Ricker:
    """The signal that `ricker` returns. Unlike a closure, it can be pickled and has a repr."""

    def __init__(self, frequency: float, delay: float) -> None:
        self._frequency = frequency
        self._delay = delay
        # Beyond 2.25 periods from its peak the wavelet is below rounding.
        self.breakpoints = delay + np.linspace(-2.25, 2.25, 7) / frequency

    def __call__(self, times: ArrayLike) -> NDArray:
        a = (np.pi * self._frequency * (np.asarray(times) - self._delay)) ** 2
        return (1 - 2 * a) * np.exp(-a)

    def __repr__(self) -> str:
        return f"ricker({self._frequency:g}, {self._delay:g})"


def ricker(frequency: float, delay: float) -> Signal:
    """The Ricker wavelet (1 − 2a) exp(−a), with a = (π frequency (t − delay))².

    Returns:
        A signal: a callable of an array of times, with the attribute `breakpoints`.

    Raises:
        TypeError, ValueError: The frequency is not positive, or the delay is not finite.

    Example:
        >>> stw.ricker(frequency=10.0, delay=0.15)([0.0, 0.15]).round(6) + 0
        array([0., 1.])
    """
    return _Ricker(arguments.positive("frequency", frequency), arguments.finite("delay", delay))
