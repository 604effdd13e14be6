"""Checks of the data and the terms in the layer, where the equation is not the user's."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, on_all_ranks, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.diagnostics.echo import LongWaves
from stwave_dolfinx.loads.load import Load, LoadValues
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.spatial.layer.terms import Layer
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.nonlinear import PARTS, PhasePoint
from stwave_dolfinx.temporal.polynomials import gauss

# The tail of a pulse may reach into the layer with this fraction of its peak.
_TAIL = 1e-3
# A term that is below this fraction of the linear ones reflects less than the layer itself.
_NEGLIGIBLE = 1e-6
# Warn if long waves return with this fraction of the field, and ten times what `reflection` says.
_ECHO = 0.02
# The matrices tell the speed of the waves to well within this factor.
_SPEED_FACTOR = 10


def check_layer(
    discretisation: Discretisation, first: VertexState, end: float, has_past: bool
) -> None:
    """Look at a run's data and terms in its layer, if it has one. Collective.

    Args:
        has_past: Whether the run goes on from a state that has the layer's history.
    """
    operators, data = discretisation.operators, discretisation.data
    if (layer := operators.forms.layer) is None:
        return
    is_resumed = first.kinematic_velocity is not None
    initial = {} if is_resumed else {"u0": first.u, "v0": data.start.point.v}
    steady = LoadValues(data.load_forms)(first.t) if has_past else None
    # A load of its own, since the run's keeps count of how well it was integrated.
    load = Load(data.load_forms, None)
    warn_of_data_in_layer(operators, replace(data, load=load), end, initial, steady)
    require_linear_layer(operators, first.t, end)
    warn_of_wrong_layer(operators)
    if not is_resumed:  # a signal that is cut off in its middle would seem to have a step
        warn_of_long_waves(layer, load, first.t, end)


def warn_of_data_in_layer(
    operators: Operators,
    data: Data,
    end: float,
    initial: dict[str, NDArray],
    steady: NDArray | None,
) -> None:
    """Warn if the start, the load or the boundary values reach into the layer. Collective.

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
    # The user's own values on the outer side are meant.
    is_deep = operators.forms.layer.deep_dofs & ~operators.forms.layer.outer_dofs
    if any_rank(operators.comm, is_deep[operators.constrained].any()):
        held = 0 if steady is None else data.boundary.at(start)
        for t in data.boundary.sample_times(start, end):
            sizes["bcs"][operators.constrained] += abs(data.boundary.at(t) - held)
    for name, values in sizes.items():
        for field in operators.pencil.fields:
            part = largest(operators.comm, values[field & is_deep])
            whole = largest(operators.comm, values[field])
            if part > _TAIL * whole:
                warn(
                    f"{name} reaches {part / whole:.2g} of its peak in the layer of pml, where it "
                    "does not act as it would in an open domain. Move it into the box, or make "
                    "the box larger. A force that shakes the whole ground does not suit a layer."
                )
                break


def warn_of_long_waves(layer: Layer, load: Load, start: float, end: float) -> None:
    """Warn if a signal sends out waves that are too long for the layer. Collective.

    The echo is estimated as that of a plane wave that spreads out.
    """
    pml = layer.pml
    alpha = layer.profile.alpha
    dim = layer.profile.dim
    delay = 2 * min(side.thickness for side in layer.profile.sides) / pml.speed
    # To a long wave, the layer is about ln(1 / reflection) boxes thick.
    spreading = max(np.log(1 / pml.reflection), 1) ** ((1 - dim) / 2)
    bound = max(_ECHO, 10 * pml.reflection) / spreading
    message = ""
    signals = load.signals if end - start > delay else []  # no echo returns in a shorter run
    with on_all_ranks(load.comm):
        for signal in signals:
            order = (dim - 3) / 2
            if signal in load.dipoles:
                order += 1
            waves = LongWaves(signal, start, end, alpha, order)
            if not message and (echo := waves.echo(alpha, pml.reflection, delay)) > bound:
                lower = (alpha * 0.5**k for k in range(1, 60))
                enough = next(
                    (a for a in lower if waves.echo(a, pml.reflection, delay) < bound / 20), 0
                )
                message = (
                    f"{signal.name} sends out waves that are too long for the layer of pml: about "
                    f"{echo * spreading:.0%} of its field comes back. Use a signal without such "
                    f"frequencies, or lowest_frequency={enough / (2 * np.pi):.1g}, in the PML."
                )
    if any_rank(load.comm, message):
        warn(next(filter(None, load.comm.allgather(message))))


def warn_of_wrong_layer(operators: Operators) -> None:
    """Warn if the PML lacks its `radial_axis`, or has a wrong speed. Collective.

    The speed of the waves is estimated from the frequencies of single dofs.
    """
    layer = operators.forms.layer
    assert layer is not None
    mass_form = operators.forms.compiler.statement.matrices["mass"]
    if (axis := _undeclared_radius(layer, mass_form)) is not None:
        warn(
            f"mass has the factor x[{axis}], and pml has a layer on that axis. If that coordinate "
            f"is a radius, give the PML radial_axis={axis}, or some per cent of the waves return."
        )
    mass = operators.mass.diagonal
    moves = layer.deep_dofs & operators.free & ~operators.massless.dofs & (mass != 0)
    # A convolution may stiffen the medium, or only hold it in place, as a conductor does.
    slowest = fastest = abs(operators.stiffness.diagonal)
    for term in operators.convolutions:
        fastest = fastest + abs(term.transfer.stiffness_of_energy() * term.matrix.diagonal)
    fields = operators.pencil.fields[:, moves]
    sums = [fields @ abs(diagonal[moves] / mass[moves]) for diagonal in (slowest, fastest)]
    *totals, counts = reduce(operators.comm, [*sums, fields.sum(axis=1)])
    frequencies = (totals / np.maximum(counts, 1)).max(axis=1) ** 0.5
    low, high = frequencies / _resolved_wavenumber(operators, layer)
    if high and not low / _SPEED_FACTOR < layer.pml.speed < high * _SPEED_FACTOR:
        warn(
            f"the speed of pml is {layer.pml.speed:g}, but mass and stiffness give waves of "
            f"roughly {low or high:.1g} in the layer, which would then reflect. Give the speed "
            "of the fastest wave there, in the units of the mesh and the time."
        )


def _undeclared_radius(layer: Layer, mass: ufl.Form) -> int | None:
    """A stretched axis other than the radial one, whose coordinate is a factor of the mass."""
    integrals = mass.integrals_by_type("cell")
    for axis in sorted({side.axis for side in layer.profile.sides} - {layer.pml.radial_axis}):
        with suppress(ValueError, ZeroDivisionError):  # it divides by the coordinate
            on_axis = [
                ufl.replace(i.integrand(), {ufl.SpatialCoordinate(i.ufl_domain())[axis]: 0})
                for i in integrals
            ]
            if on_axis and all(isinstance(part, ufl.classes.Zero) for part in on_axis):
                return axis
    return None


def _resolved_wavenumber(operators: Operators, layer: Layer) -> float:
    """An estimate of the wavenumber of one basis function in the layer. Collective."""
    widths, spaces = layer.profile.widths, operators.forms.layout.spaces
    total, count = reduce(operators.comm, [(widths**-2).sum(), len(widths)])
    degree = max(1, *(space.ufl_element().embedded_superdegree for space in spaces))
    return 1.5 * degree**1.5 * float(total / count) ** 0.5


def require_linear_layer(operators: Operators, start: float, end: float) -> None:
    """Raise if a term that the layer does not stretch acts on small waves in it. Collective."""
    if operators.nonlinear is None or operators.forms.layer is None:
        return
    assembler = Assembler(operators.forms.layout)
    zero = np.zeros(len(operators.massless.dofs), SCALAR)
    sizes = {"mass": operators.mass.row_sums, "stiffness": operators.stiffness.row_sums}
    for term in operators.convolutions:
        stiffening = abs(term.transfer.stiffness_of_energy()) * term.matrix.row_sums
        sizes["stiffness"] = sizes["stiffness"] + stiffening
    sizes["damping"] = np.sqrt(sizes["mass"]) * np.sqrt(sizes["stiffness"])
    nodes, _ = gauss(32 if operators.nonlinear.varies else 1)
    for t in start + (end - start) * nodes:
        operators.nonlinear.move_to(PhasePoint(t, zero, zero))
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
