"""Noticing data and terms in the layer, where the equation is not the user's."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.nonlinear import PARTS, Point
from stwave_dolfinx.temporal.polynomials import gauss

# The tail of a pulse may reach into the layer with this fraction of its peak.
_TAIL = 1e-3
# A term that is below this fraction of the linear ones reflects less than the layer itself.
_NEGLIGIBLE = 1e-6
# The matrices tell the speed of the waves to well within this factor.
_SPEED_FACTOR = 10


def warn_of_data_in_layer(
    operators: Operators, data: Data, end: float, initial: dict[str, NDArray]
) -> None:
    """Sample the data over the run, and look at the dofs that only the layer has. Collective."""
    assert operators.forms.layer is not None
    sizes = {name: abs(values) for name, values in initial.items()}
    sizes["load"], sizes["bcs"] = np.zeros((2, len(operators.massless.dofs)))
    load, start = data.load, data.start.point.t
    for first, last in pairwise(np.linspace(start, end, 9)):
        if (moments := load.moments(first, last, 4)) is not None:
            sizes["load"][load.support] += abs(moments).sum(axis=0)
    sizes["load"] *= operators.free
    for t in start + (end - start) * gauss(16 if data.boundary.depends_on_time else 1)[0]:
        sizes["bcs"][operators.constrained] += abs(data.boundary.at(t))
    # The user's own values on the outer side are meant.
    is_deep = operators.forms.layer.deep_dofs & ~operators.forms.layer.outer_dofs
    for name, values in sizes.items():
        for field in operators.operator.fields:
            part, whole = (
                largest(operators.comm, values[dofs]) for dofs in (field & is_deep, field)
            )
            if part > _TAIL * whole:
                warn(
                    f"{name} reaches {part / whole:.2g} of its peak in the layer of pml, where it "
                    "does not act as it would in an open domain. Move it into the box, or make "
                    "the box larger."
                )
                break


def warn_of_wrong_speed(operators: Operators) -> None:
    """Compare the layer's speed with the frequencies of its single dofs. Collective."""
    layer, box = operators.forms.layer, operators.forms.compiler.statement.box
    assert layer is not None and box is not None
    stiffness = operators.instantaneous_stiffness
    moves = (
        layer.deep_dofs & operators.free & ~operators.massless.dofs & (operators.mass.diagonal != 0)
    )
    squares = abs(stiffness.diagonal[moves] / operators.mass.diagonal[moves])
    fields = operators.operator.fields[:, moves]
    totals, counts = reduce(operators.comm, [fields @ squares, fields.sum(axis=1)])
    speed = (totals / np.maximum(counts, 1)).max() ** 0.5 / layer.resolved_wavenumber()
    if speed and not speed / _SPEED_FACTOR < box.speed < speed * _SPEED_FACTOR:
        warn(
            f"the speed of pml is {box.speed:g}, but mass and stiffness give waves of roughly "
            f"{speed:.1g} in the layer, which would then reflect. Give the speed of the fastest "
            "wave there, in the units of the mesh and the time."
        )


def require_linear_layer(operators: Operators, start: float, end: float) -> None:
    """Raise if a term that the layer does not stretch acts on small waves in it. Collective."""
    if operators.nonlinear is None or operators.forms.layer is None:
        return
    assembler = Assembler(operators.forms.layout)
    zero = np.zeros(len(operators.massless.dofs), SCALAR)
    stiffness = operators.instantaneous_stiffness
    sizes = {"mass": operators.mass.row_sums, "stiffness": stiffness.row_sums}
    sizes["damping"] = np.sqrt(sizes["mass"]) * np.sqrt(sizes["stiffness"])
    for t in start + (end - start) * gauss(32 if operators.nonlinear.varies else 1)[0]:
        operators.nonlinear.move_to(Point(t, zero, zero))
        for name, parts in PARTS.items():
            if (rows := operators.nonlinear.jacobian_rows(parts, assembler)) is None:
                continue
            acts = ~(abs(rows).sum(axis=1) <= _NEGLIGIBLE * sizes[name])
            if any_rank(operators.comm, (acts & operators.forms.layer.deep_dofs).any()):
                raise ValueError(
                    f"pml stretches no nonlinear or time-dependent term, but one acts as a {name} "
                    f"on small waves in the layer at t = {t:.6g}, and would reflect them. Give the "
                    f"part that is linear and constant as an integral of its own in {name}, and "
                    "let the rest vanish for small waves or outside the box."
                )
