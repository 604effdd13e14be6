"""Whether a field still moves at the end of the record of a `Spectrum`."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.temporal.polynomials import inverse_norms

# A field still moves while it changes at more than this fraction of its greatest rate.
_MOVING = 1e-2
# A change within a slab below this fraction of the field is the error of a solve.
_NOISE = 1e-9


class RingingCheck:
    """Compares how fast each member of a space changes in the last slab and in the fastest one.

    The rate of a slab is the root mean square of the field's distance from its mean in time,
    divided by the slab's length. So an offset does not count. The methods are collective.

    Args:
        layout: The layout of the recorded space.
        arrays: The arrays of the observer's `Record`. With its first slab the check adds
            `greatest_rates` and `last_rates`, both (quantities, members), and `has_all_rates`.
            A checkpoint of version 3 lacks them.
    """

    def __init__(self, layout: Layout, arrays: dict[str, NDArray]) -> None:
        self._comm = layout.comm
        self._members = [layout.marked(layout.cell_dofs(member)) for member in layout.members]
        self._arrays = arrays

    def see(self, quantities: list[NDArray], length: float, is_first: bool, is_last: bool) -> None:
        """Measure the rates of one slab.

        Args:
            quantities: The Legendre coefficients (modes, owned dofs) of u, and then those of the
                recorded quantity if that is another one.
            length: The length of the slab.
            is_first: Whether the record was empty before.
            is_last: Whether the record ends with this slab.
        """
        squares = reduce(self._comm, np.array([self._squares(modes) for modes in quantities]))
        means = np.sqrt(squares[:, 0])
        changes = np.sqrt(squares[:, 1])
        rates = changes / length
        arrays = self._arrays
        arrays.setdefault("has_all_rates", np.array([is_first]))
        arrays["greatest_rates"] = np.maximum(arrays.get("greatest_rates", 0.0), rates)
        if is_last:
            arrays["last_rates"] = np.where(changes > _NOISE * means, rates, 0.0)

    def require_rest(self, end: float) -> None:
        """Raise if a member still moves at the time `end` of the record."""
        if "last_rates" not in self._arrays:
            return
        last = self._arrays["last_rates"]
        greatest = self._arrays["greatest_rates"]
        # A steady drift of u does not spoil the spectrum of its velocity. Nor do modes that are
        # too small to show in u, although they grow with each derivative.
        fractions = np.divide(last, greatest, out=np.zeros_like(last), where=last > 0)
        fraction = fractions.min(axis=0).max()
        if fraction <= _MOVING:
            return
        finding = f"the field still moves at t = {end:.9g}, at {fraction:.1%} of its greatest rate"
        remedy = (
            f"March until that is below {_MOVING:.0%}, or give the Spectrum window=(start, end) "
            "for the integral over just those times."
        )
        if self._arrays["has_all_rates"].all():
            raise ValueError(f"{finding}, so its spectrum is cut off. {remedy}")
        warn(
            f"{finding} since the checkpoint, which is too old to hold the earlier rates. So its "
            f"spectrum may be cut off. {remedy}"
        )

    def _squares(self, modes: NDArray) -> NDArray:
        """Sum the squares of a field on one slab over this rank's dofs of each member.

        Returns:
            The array (2, members): for the field's mean in time, and for its distance from that.
        """
        squares = abs(modes) ** 2
        rest = (1 / inverse_norms(len(modes) - 1)[1:]) @ squares[1:]
        return np.array([[part @ dofs for dofs in self._members] for part in (squares[0], rest)])
