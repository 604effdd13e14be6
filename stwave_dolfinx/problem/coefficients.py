"""The arrays that forms and boundary values read."""

from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.expressions import coefficients
from stwave_dolfinx.problem.statement import Statement

MESH = "the mesh"  # the name of the nodes of the problem's spaces


def snapshot_of(
    statement: Statement, items: Iterable[tuple[str, Any]], ignored: Iterable = ()
) -> Snapshot:
    """Copy the meshes, Functions and Constants of some named parts of a problem.

    Args:
        items: Pairs of a name for messages, and a form, an expression or a boundary condition.
        ignored: Further Functions that are symbols, like the problem's time, and have no values.
    """
    symbols = statement.t, *statement.symbols, *ignored
    arrays = {id(s.ufl_domain()): (MESH, s.mesh.geometry.x) for s in statement.spaces}
    for place, item in items:
        if isinstance(item, fem.DirichletBC):
            arrays[id(item)] = f"the value of {place}", _array(item.g)
        elif isinstance(item, ufl.Form):
            for domain in item.ufl_domains():
                nodes = domain.ufl_cargo().geometry.x
                arrays.setdefault(id(domain), (f"the mesh of {place}", nodes))
        for coefficient in coefficients(item):
            if all(coefficient is not symbol for symbol in symbols):
                is_function = isinstance(coefficient, fem.Function)
                kind = f"the Function {coefficient.name!r}" if is_function else "a Constant"
                arrays.setdefault(id(coefficient), (f"{kind} in {place}", _array(coefficient)))
    return Snapshot(statement.mesh.comm, list(arrays.values()))


def _array(coefficient: Any) -> NDArray:
    """A view of the values of a Function or a Constant."""
    return coefficient.x.array if hasattr(coefficient, "x") else coefficient.value
