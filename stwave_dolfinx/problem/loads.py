"""The load of a problem or of a shot, and its checks."""

from typing import Any, NamedTuple

import ufl

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx.problem.checks.forms import checked_form, scalars
from stwave_dolfinx.problem.checks.on_space import SpaceChecks, listed
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.problem.sources import (
    PointSource,
    Source,
    point_count,
    single_points,
    weights_of,
)
from stwave_dolfinx.spaces.blocks import Space, member_index, spaces_of
from stwave_dolfinx.temporal.signals import Signal


class Loads(NamedTuple):
    """The checked items of a load.

    Attributes:
        items: The linear forms and the sources.
        incident: The incident waves, by the names that messages call them.
    """

    items: list[ufl.Form | Source | PointSource]
    incident: dict[str, Incident]

    def forms(self) -> list[tuple[str, ufl.Form]]:
        """The linear forms, also those of Sources, each with the name that messages call it."""
        forms = [item.form if isinstance(item, Source) else item for item in self.items]
        return [("load", form) for form in forms if isinstance(form, ufl.Form)]

    def fields(self) -> list[tuple[str, Any]]:
        """The field of each incident wave, with the name that messages call the wave."""
        return [(name, wave.field) for name, wave in self.incident.items()]

    def signals(self) -> list[Signal]:
        """The signals of all Sources and PointSources."""
        return [item.signal for item in self.items if not isinstance(item, ufl.Form)]


def checked_loads(place: str, load: Any, on_space: SpaceChecks) -> Loads:
    """Check the load that the user gave as the argument named `place`. Zero forms are left out.

    These checks hold in time and for a tone alike.
    """
    loads = Loads([], {})
    for index, item in enumerate(listed(load)):
        if isinstance(item, Incident):
            name = f"the Incident at {place}[{index}]"
            loads.incident[name] = _checked_incident(name, item, on_space)
        elif isinstance(item, PointSource):
            loads.items.append(_checked_point(item, on_space.space))
        elif isinstance(item, Source):
            if item.form is None:
                continue
            if contains(item.form, on_space.t):
                raise ValueError(
                    "the form of a Source depends on the time constant t. Move that factor into "
                    "its signal, or give the form itself as the load."
                )
            on_space.check_form("load", item.form)
            loads.items.append(item)
        elif (form := checked_form("load", item, rank=1)) is not None:
            on_space.check_form("load", form)
            loads.items.append(form)
    return loads


def require_in_time(loads: Loads, t: Any) -> None:
    """Raise if a load has a part that only a tone can take. `t` is the problem's time constant."""
    for name, field in loads.fields():
        if isinstance(field, ufl.core.expr.Expr) and not contains(field, t):
            raise ValueError(
                f"the field of {name} does not hold the time. Pass that to WaveProblem as t=."
            )
    if not all(map(callable, loads.signals())):
        raise TypeError(
            "signal must be a callable from times to their values in a load. A source whose "
            "signal is a number is a drive: pass it to harmonic."
        )
    for source in loads.items:
        if isinstance(source, PointSource):
            for weight in weights_of(source).values():
                scalars(f"the direction or the moment of {source}", weight)


def _checked_incident(name: str, wave: Incident, on_space: SpaceChecks) -> Incident:
    """Check that an incident wave fits the problem. Returns a copy with the field on its mesh."""
    on_space.require_subspace(name, wave.space)
    field = on_space.on_member(f"the field of {name}", wave.field, wave.space)
    return replaced(wave, field=field)


def _checked_point(source: PointSource, whole: Space) -> PointSource:
    """Check that a point source fits its block. Returns a copy that has that block's space."""
    space = spaces_of(whole)[member_index(f"space= of {source}", source.space, whole)]
    source = replaced(source, space=space)
    for order, weight in weights_of(single_points(source)[0]).items():
        shape = (*space.value_shape, *[space.mesh.geometry.dim] * order)
        if weight.shape != shape:
            name, owner = ("moment", "gradient") if order else ("direction", "space")
            count = point_count(source)
            rows = f"or {(count, *shape)}, " if count else ""
            raise ValueError(
                f"the {name} of {source} must have the {owner}'s shape {shape}, {rows}"
                f"not {weight.shape}."
            )
    return source
