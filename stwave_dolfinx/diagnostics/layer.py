"""Checks of the data and the terms in the layer, where the equation is not the user's."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.load import Load, LoadValues
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.nonlinear import PARTS, PhasePoint
from stwave_dolfinx.temporal.polynomials import gauss

# The tail of a pulse may reach into the layer with this fraction of its peak.
_TAIL = 1e-3
# Data that have these fractions there are refused. The result would be off by 1% or more.
# A boundary value may be right at any size, as on a wall that runs straight outwards.
_REFUSED = {"load": 1e-2, "drive": 1e-2, "u0": 0.1, "v0": 0.1, "bcs": np.inf}
# A term that is below this fraction of the linear ones reflects less than the layer itself.
_NEGLIGIBLE = 1e-6


def check_layer(
    discretisation: Discretisation, first: VertexState, end: float, has_past: bool
) -> None:
    """Look at a run's data and terms in its layer, if it has one. Collective.

    Args:
        has_past: Whether the run goes on from a state that has the layer's history.
    """
    operators, data = discretisation.operators, discretisation.data
    if operators.forms.layer is None:
        return
    is_resumed = first.kinematic_velocity is not None
    initial = {} if is_resumed else {"u0": first.u, "v0": data.start.point.v}
    steady = LoadValues(data.load_forms)(first.t) if has_past else None
    # A load of its own, since the run's keeps count of how well it was integrated.
    load = Load(data.load_forms, None)
    check_data_in_layer(operators, replace(data, load=load), end, initial, steady)
    require_linear_layer(operators, first.t, end)


def check_data_in_layer(
    operators: Operators,
    data: Data,
    end: float,
    initial: dict[str, NDArray],
    steady: NDArray | None,
) -> None:
    """Refuse a load or an initial value in the layer, and warn of other data there. Collective.

    Args:
        initial: The initial values on the owned dofs, by their names.
        steady: The load at the start, if the layer has a history. Only changes from then on count.
    """
    assert operators.forms.layer is not None
    sizes = {name: abs(values) for name, values in initial.items()}
    sizes["load"], sizes["bcs"] = np.zeros((2, len(operators.massless.dofs)))
    load, start = data.load, data.start.point.t
    for first, last in pairwise(np.linspace(start, end, 9)):
        if (moments := load.moments(first, last, 4)) is not None:
            held = 0 if steady is None else (last - first) * steady[load.support]
            moments[0] -= held
            change = abs(moments).sum(axis=0) - _NEGLIGIBLE * abs(held)
            sizes["load"][load.support] += change.clip(0)
    sizes["load"] *= operators.free
    if any_rank(operators.comm, _deep_dofs(operators)[operators.constrained].any()):
        held = 0 if steady is None else data.boundary.at(start)
        for t in data.boundary.sample_times(start, end):
            sizes["bcs"][operators.constrained] += abs(data.boundary.at(t) - held)
    check_sizes_in_layer(operators, sizes)


def check_sizes_in_layer(operators: Operators, sizes: dict[str, NDArray]) -> None:
    """Refuse data that lie in the layer, or warn of them. Collective.

    Args:
        sizes: The magnitudes of data on the owned dofs, by the names in `_REFUSED`.
    """
    is_deep = _deep_dofs(operators)
    for name, values in sizes.items():
        for field in operators.pencil.fields:
            part = largest(operators.comm, values[field & is_deep])
            whole = largest(operators.comm, values[field])
            measure = "peak"
            # The peak of a point source would hide a load that is spread out.
            if name in ("load", "drive"):
                sums = reduce(operators.comm, [values[field & is_deep].sum(), values[field].sum()])
                if part and sums[0] / sums[1] > part / whole:
                    part, whole = sums
                    measure = "sum"
            if part <= _TAIL * whole:
                continue
            message = (
                f"{name} reaches {part / whole:.2g} of its {measure} in the layer of pml, where it "
                "does not act as it would in an open domain. Move it into the box, or make "
                "the box larger. A motion of the whole ground does not suit a layer."
            )
            if part > _REFUSED[name] * whole:
                raise ValueError(message)
            warn(message)
            break


def _deep_dofs(operators: Operators) -> NDArray[np.bool_]:
    """The owned dofs within the layer. The user's own values on its outer side are meant."""
    assert operators.forms.layer is not None
    return operators.forms.layer.deep_dofs & ~operators.forms.layer.outer_dofs


def require_linear_layer(
    operators: Operators, start: float, end: float, around: PhasePoint | None = None
) -> None:
    """Raise if a term that the layer does not stretch acts on small waves in it. Collective.

    Args:
        around: The u and v on which the waves ride. By default these are zero.
    """
    if operators.nonlinear is None or operators.forms.layer is None:
        return
    assembler = Assembler(operators.forms.layout)
    zero = np.zeros(len(operators.massless.dofs), SCALAR)
    around = around or PhasePoint(start, zero, zero)
    sizes = {"mass": operators.mass.row_sums, "stiffness": operators.stiffness.row_sums}
    for term in operators.convolutions:
        stiffening = abs(term.transfer.stiffness_of_energy()) * term.matrix.row_sums
        sizes["stiffness"] = sizes["stiffness"] + stiffening
    sizes["damping"] = np.sqrt(sizes["mass"]) * np.sqrt(sizes["stiffness"])
    nodes, _ = gauss(32 if operators.nonlinear.varies else 1)
    for t in start + (end - start) * nodes:
        operators.nonlinear.move_to(around._replace(t=t))
        for name, parts in PARTS.items():
            if (sums := operators.nonlinear.jacobian_row_sums(parts, assembler)) is None:
                continue
            acts = ~(sums <= _NEGLIGIBLE * sizes[name])
            if any_rank(operators.comm, (acts & operators.forms.layer.deep_dofs).any()):
                raise ValueError(
                    f"pml stretches no nonlinear or time-dependent term, but one acts as a {name} "
                    f"on small waves in the layer at t = {t:.6g}, and would reflect them. Give the "
                    f"part that is linear and constant as an integral of its own in {name}, and "
                    "let the rest vanish for small waves or outside the box."
                )
