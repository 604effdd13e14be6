"""Noticing that a problem's data changed after they were read."""

from typing import Any

from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx.problem.dirichlet import PrescribedValue
from stwave_dolfinx.problem.expressions import coefficients
from stwave_dolfinx.problem.statement import Statement

_REMEDY = (
    "Write what depends on time in terms of the problem's t, or start a new march from "
    "state=slab.state after the change."
)


class CoefficientGuard:
    """A copy of the Functions and Constants of a problem, to compare them with later."""

    def __init__(self, statement: Statement) -> None:
        mesh = statement.space.mesh
        self._comm = mesh.comm
        items = statement.named_forms()
        arrays = {id(mesh): ("the mesh", mesh.geometry.x)}
        for index, bc in enumerate(statement.bcs):
            if isinstance(bc, PrescribedValue):
                items.append((f"bcs[{index}]", bc.value))
            else:
                arrays[id(bc)] = f"the value of bcs[{index}]", _array(bc.g)
        symbols = statement.t, *statement.nonlinear.symbols
        for place, item in items:
            for found in coefficients(item):
                if all(found is not symbol for symbol in symbols):
                    is_function = isinstance(found, fem.Function)
                    kind = f"the Function {found.name!r}" if is_function else "a Constant"
                    arrays.setdefault(id(found), (f"{kind} in {place}", _array(found)))
        self._entries = [(name, array, array.tobytes()) for name, array in arrays.values()]

    def check(self, when: str = "in the middle of a march", remedy: str = _REMEDY) -> None:
        """Raise if anything has changed. Collective."""
        with on_all_ranks(self._comm):
            for name, array, content in self._entries:
                if array.tobytes() != content:
                    raise ValueError(f"{name} changed {when}. {remedy}")


def _array(coefficient: Any) -> NDArray:
    """A view of the values of a Function or a Constant."""
    return coefficient.x.array if hasattr(coefficient, "x") else coefficient.value
