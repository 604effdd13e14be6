"""The drive of a tone as the user states it, and its checks."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx.problem.callables import names_time
from stwave_dolfinx.problem.checks.on_space import listed
from stwave_dolfinx.problem.dirichlet import Dirichlet, checked_bc
from stwave_dolfinx.problem.loads import Loads
from stwave_dolfinx.problem.sources import PointSource, is_in_time
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.temporal.instants import within
from stwave_dolfinx.temporal.records import valid_interval

_REMEDY = (
    "In a drive the frequency takes the place of the time: a signal is a complex number or a "
    "callable of f, and a field is a callable of x and f."
)


class StatedDrive(NamedTuple):
    """The checked items of a drive.

    Attributes:
        loads: The forms, the sources and the incident waves.
        bcs: The boundary values, by names like "drive[0]".
    """

    loads: Loads
    bcs: dict[str, Dirichlet | fem.DirichletBC]


def checked_drive(statement: Statement, drive: Any, frequencies: NDArray) -> StatedDrive:
    """Check the argument `drive` of a problem at some frequencies. Collective."""
    comm = statement.mesh.comm
    with on_all_ranks(comm):
        items = listed(drive)
        if not items:
            raise ValueError(
                "drive is empty. Give a load, a Dirichlet or a list of them: the problem's own "
                "load is not used."
            )
        bcs = {}
        for index, item in enumerate(items):
            if isinstance(item, Dirichlet | fem.DirichletBC):
                bcs[f"drive[{index}]"] = checked_bc(f"drive[{index}]", item, statement.on_space)
                items[index] = ufl.Form([])  # so that the loads keep their numbers in messages
    loads = statement.checked_load("drive", items)
    with on_all_ranks(comm):
        values = [(name, bc.value) for name, bc in bcs.items() if isinstance(bc, Dirichlet)]
        signals = [("a signal of drive", signal) for signal in loads.signals()]
        forms = [("a form of drive", form) for _, form in loads.forms()]
        for name, item in [*forms, *loads.fields(), *values, *signals]:
            _refuse_time(name, item, statement.t)
        for name, signal in signals:
            _require_to_cover(name, signal, frequencies)
        if any(isinstance(item, PointSource) and callable(item.point) for item in loads.items):
            raise ValueError("drive has a PointSource that moves, and so sends out no single tone.")
    statement.look_for_time(values)
    return StatedDrive(loads, {name: statement.on_boundary(name, bc) for name, bc in bcs.items()})


def _refuse_time(name: str, item: Any, t: fem.Constant | None) -> None:
    """Raise if a form, a field or a signal is written as a function of the time."""
    if isinstance(item, ufl.Form | ufl.core.expr.Expr):
        if contains(item, t):
            raise ValueError(f"{name} depends on the time constant t. {_REMEDY}")
    elif is_in_time(item):
        raise ValueError(f"{name} is a signal in time, from ricker or sampled. {_REMEDY}")
    elif callable(item) and names_time(item):
        raise ValueError(f"{name} has an argument that is named like the time. {_REMEDY}")


def _require_to_cover(name: str, signal: Any, frequencies: NDArray) -> None:
    """Raise if a signal is a spline, and a frequency lies beyond its knots."""
    first, last = valid_interval(signal)
    if np.isfinite([first, last]).all() and not within(frequencies, first, last).all():
        raise ValueError(
            f"{name} is a {type(signal).__name__} with data from {first:.15g} to {last:.15g}, and "
            "SciPy would extrapolate it. Give it knots over all frequencies."
        )
