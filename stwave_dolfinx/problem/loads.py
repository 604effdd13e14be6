"""The load of a problem or of a shot, once it is checked."""

from typing import Any, NamedTuple

import ufl

from stwave_dolfinx.problem.blocks import Space, member_index, spaces_of
from stwave_dolfinx.problem.incident import IncidentField
from stwave_dolfinx.problem.sources import FormSignal, PointSignal
from stwave_dolfinx.temporal.signals import Signal


class Loads(NamedTuple):
    """The checked items of a load. The incident waves stand apart, by their names."""

    items: list[ufl.Form | FormSignal | PointSignal]
    incident: dict[str, IncidentField]

    def forms(self) -> list[tuple[str, ufl.Form]]:
        """All its forms, with the name that messages call them."""
        forms = [item.form if isinstance(item, FormSignal) else item for item in self.items]
        return [("load", form) for form in forms if isinstance(form, ufl.Form)]

    def fields(self) -> list[tuple[str, Any]]:
        """The same for the fields of the incident waves."""
        return [(name, wave.field) for name, wave in self.incident.items()]

    def signals(self) -> list[Signal]:
        """Those of the sources."""
        return [item.signal for item in self.items if not isinstance(item, ufl.Form)]


def checked_point(source: PointSignal, whole: Space) -> PointSignal:
    """A point source on its member of the problem's space, if its weights fit that."""
    space = spaces_of(whole)[member_index(f"space= of {source}", source.space, whole)]
    source = source._replace(space=space)
    for order, weight in source.singles()[0].weights():
        shape = (*space.value_shape, *[space.mesh.geometry.dim] * order)
        if weight.shape != shape:
            name, owner = ("moment", "gradient") if order else ("direction", "space")
            rows = f"or {(source.size, *shape)}, " if source.size else ""
            raise ValueError(
                f"the {name} of {source} must have the {owner}'s shape {shape}, {rows}"
                f"not {weight.shape}."
            )
    return source
