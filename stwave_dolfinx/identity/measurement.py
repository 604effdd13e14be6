"""What an observer or a writer measures, in a form that can be stored with its record."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.expressions import coefficients
from stwave_dolfinx.identity.expressions import summary_of
from stwave_dolfinx.identity.fingerprint import Fingerprint, agree
from stwave_dolfinx.identity.sketch import CellNoise
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import Space, block_containing, spaces_of
from stwave_dolfinx.spaces.layout import Layout


class Measurement(NamedTuple):
    """The spaces that are read, and what is made of them. Its methods are collective.

    Attributes:
        items, symbols: Forms or expressions, and the Functions that stand for the field in them.
        dofs: This rank's dofs of a Dirichlet condition, in the numbering of their block.
        takes_moduli: Whether only the moduli of the values count.
    """

    spaces: Sequence[fem.FunctionSpace]
    items: Sequence[Any] = ()
    symbols: Sequence[fem.Function] = ()
    dofs: NDArray | None = None
    takes_moduli: bool = False

    def to_json(self, whole: Space, t: fem.Constant | None) -> dict[str, Any]:
        """Describe it, given the problem's space and the Constant that stands for time."""
        blocks = [block_containing(space, whole) for space in self.spaces]
        entry: dict[str, Any] = {"members": blocks, "moduli": self.takes_moduli}
        if self.items:
            summary = summary_of(self.items, self.symbols, t)
            entry |= {"shape": summary.shape, "numbers": summary.numbers.to_json()}
        if self.dofs is not None and blocks[0] is not None:
            entry["dofs"] = _of_dofs(spaces_of(whole)[blocks[0]], self.dofs).to_json()
        return entry

    def time_constants(self) -> list[fem.Constant | None]:
        """None, and then each Constant that may turn out to be the problem's time."""
        found = {id(c): c for item in self.items for c in coefficients(item)}.values()
        scalars = [c for c in found if isinstance(c, fem.Constant) and not c.ufl_shape]
        return [None, *sorted(scalars, key=lambda constant: constant.count())]


def measured_difference(saved: dict[str, Any], own: dict[str, Any], numbers: bool) -> str:
    """The name of what two descriptions differ in, or "".

    Args:
        numbers: Whether the values of the coefficients count.
    """

    def differs(key: str) -> bool:
        pair = [Fingerprint.from_json(e[key]) if key in e else None for e in (saved, own)]
        return not agree(*pair)

    if saved["members"] != own["members"]:
        return "member of the space"
    if saved["moduli"] != own["moduli"]:
        return "build: a complex one takes moduli"
    if differs("dofs"):
        return "Dirichlet"
    if saved.get("shape") != own.get("shape"):
        return "expression or form"
    return "coefficients or regions" if numbers and differs("numbers") else ""


def _of_dofs(space: fem.FunctionSpace, chosen: NDArray) -> Fingerprint:
    """For each component, a sum over the cells of how many of the chosen dofs they have."""
    layout, noise = Layout(space), CellNoise(space.mesh)
    is_chosen = layout.with_ghosts(layout.marked(chosen)) != 0
    owned = slice(dofs.owned_cells(space.mesh))
    counts = [
        is_chosen[dofs.cell_dofs(part, owned)].sum(axis=1) for part in dofs.scalar_subspaces(space)
    ]
    terms = np.array(counts) * (3 + noise.values[0])
    sums, squares = reduce(layout.comm, [terms.sum(axis=1), (terms**2).sum(axis=1)])
    return Fingerprint.of_sums(sums, squares, noise.tolerance)
