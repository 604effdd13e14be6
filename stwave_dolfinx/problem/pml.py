"""The perfectly matched layer, as the user states it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments


class PML:
    """A perfectly matched layer: the cells outside a box absorb all waves.

    Where the mesh ends at the box there is no layer. The planes of the box must be planes of the
    mesh, through the layer too. Three cells of degree 4 are a good thickness.

    Each run finds the settings that are None from the forms, the box and its data.

    Args:
        lower, upper: The corners of the box. A coordinate may be infinite.
        speed: The speed of the fastest wave in the layer. A run refuses less than half of it.
        reflection: What would return of a wave that meets the layer head-on, on a fine mesh. By
            default it is 1e-6, or 1e-4 for a thin layer through slow and fast media, and less on
            the long sides of a narrow box.
        sponge: A true loss in the layer, relative to its stretching. About 0.2 stops the growth
            of guided waves, as in soft soil on rock. It reflects more. None gives no sponge, and
            ends a run at the first sign of growth in the layer. With 0, that sign is ignored.
        lowest_frequency: The lowest one that is to be absorbed. By default the layer suits waves
            up to a few times as long as the box, and longer ones if the data send them out.
        radial_axis: The axis whose coordinate is a radius, as in axisymmetric forms. It is then
            stretched too. By default it is the one whose coordinate is a factor of the mass.

    Raises:
        TypeError, ValueError: The corners form no box, or a number is out of range.

    Example:
        >>> pml = stw.PML(lower=(0.25, 0.25), upper=(0.75, 1.0))
    """

    # The attributes that must be the same on all ranks.
    _compared = (
        "lower",
        "upper",
        "speed",
        "reflection",
        "sponge",
        "lowest_frequency",
        "radial_axis",
    )

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        speed: float | None = None,
        *,
        reflection: float | None = None,
        sponge: float | None = None,
        lowest_frequency: float | None = None,
        radial_axis: int | None = None,
    ) -> None:
        lower, upper = _corner("lower", lower), _corner("upper", upper)
        if lower.shape != upper.shape or lower.ndim != 1 or not (lower <= upper).all():
            raise ValueError(
                "lower and upper must be the opposite corners of a box, with lower below upper on "
                f"each axis, not {lower.tolist()} and {upper.tolist()}."
            )
        self.lower, self.upper = lower, upper
        self.reflection = (
            None if reflection is None else arguments.fraction("reflection", reflection)
        )
        self.sponge = None if sponge is None else arguments.finite("sponge", sponge)
        if self.sponge is not None and self.sponge < 0:
            raise ValueError(f"sponge must not be negative, and is {sponge}.")
        self.lowest_frequency: float | None = None
        if lowest_frequency is not None:
            self.lowest_frequency = arguments.positive("lowest_frequency", lowest_frequency)
        dim = len(lower)
        if radial_axis is not None and arguments.integer("radial_axis", radial_axis, 0) >= dim:
            raise ValueError(f"radial_axis must be below {dim}, not {radial_axis}.")
        self.radial_axis = radial_axis
        self.speed = None if speed is None else arguments.positive("speed", speed)

    def __repr__(self) -> str:
        lower, upper = tuple(self.lower.tolist()), tuple(self.upper.tolist())
        speed = "" if self.speed is None else f", speed={self.speed:g}"
        return f"PML({lower}, {upper}{speed})"


def settings_of(pml: PML | None) -> NDArray:
    """All arguments of a layer as one flat array, for comparisons. It is empty without a layer."""
    if pml is None:
        return np.empty(0)
    axis = -1 if pml.radial_axis is None else pml.radial_axis
    numbers = [
        pml.speed or 0,
        pml.reflection or 0,
        pml.sponge or 0,
        pml.lowest_frequency or np.inf,
        axis,
    ]
    return np.hstack([pml.lower, pml.upper, numbers])


def _corner(name: str, values: ArrayLike) -> NDArray:
    """Return a corner of the box as an array of real numbers, which may be infinite, or raise."""
    array = np.atleast_1d(arguments.unmasked(name, values))
    has_infinity = array.dtype.kind == "f" and np.isinf(array).any()
    arguments.real_array(name, array[~np.isinf(array)] if has_infinity else array)
    return array.astype(float)
