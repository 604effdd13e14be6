"""A run's own copies of the signals that users can change in place: SciPy's splines."""

import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import BPoly, BSpline, PPoly

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.problem.sources import PointSource, Source

_originals: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def with_own_signals(forms: LoadForms) -> LoadForms:
    """Copy a load, with a copy in place of each spline. It shares the compiled forms."""
    copies: dict[int, Any] = {}

    def copied(signal: Any) -> Any:
        if not is_spline(signal):
            return signal
        if id(signal) not in copies:
            copies[id(signal)] = copy.deepcopy(signal)
            _originals[copies[id(signal)]] = signal
        return copies[id(signal)]

    def copied_item(item: Any) -> Any:
        if isinstance(item, PointSource):
            return replaced(item, signal=copied(item.signal), point=copied(item.point))
        return replaced(item, signal=copied(item.signal)) if isinstance(item, Source) else item

    return replaced(
        forms,
        stated=forms.stated._replace(items=list(map(copied_item, forms.stated.items))),
        factors=list(map(copied, forms.factors)),
        points=list(map(copied_item, forms.points)),
        moving=list(map(copied_item, forms.moving)),
    )


def is_spline(signal: Any) -> bool:
    """Whether a signal is one of SciPy's piecewise polynomials, and no subclass of the user's."""
    return type(signal).__module__.startswith("scipy.") and isinstance(
        signal, PPoly | BPoly | BSpline
    )


def original_of(signal: Any) -> Any:
    """The user's own object, of which a run's signal may be a copy."""
    return _originals.get(signal, signal) if is_spline(signal) else signal


def differs_from_original(signal: Any) -> bool:
    """Whether the user has changed a spline since a run copied it."""
    if (original := original_of(signal)) is signal:
        return False
    knots = "t" if isinstance(signal, BSpline) else "x"
    return not all(np.array_equal(getattr(signal, n), getattr(original, n)) for n in ("c", knots))
