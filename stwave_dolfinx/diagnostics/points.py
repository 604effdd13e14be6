"""Whether the values at some points have a physical meaning."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.spaces.points import PointEvaluator
from stwave_dolfinx.spatial.layer.profile import Profile


class PointWarnings(NamedTuple):
    """Warns of points that lie in a layer or in the shell of an incident wave.

    Attributes:
        layer: The profile of the layer, if there is one.
        shells: The shell of each incident wave, by the wave's name.
        block: The owned dofs, in the state vector, of the space that is read.
    """

    layer: Profile | None
    shells: dict[str, Shell]
    block: slice

    def __call__(
        self,
        name: str,
        points: NDArray,
        evaluator: PointEvaluator,
        unless_on_outer_side: bool = False,
    ) -> None:
        """Warn of the first point in the layer, and of the first in each shell. Collective.

        Args:
            name: What messages call a point.
            points: The coordinates, (points, 3).
            evaluator: The evaluator of the space at these points.
            unless_on_outer_side: Whether to accept points in the layer if one of them lies on its
                outer side or beyond it.
        """
        if self.layer:
            _warn_of_layer(self.layer, name, points, unless_on_outer_side)
        for wave, shell in self.shells.items():
            if (is_mixed := self._reads_both_fields(evaluator, shell)).any():
                warn(
                    f"{name} {is_mixed.argmax()} lies in the shell of {wave}, where the values are "
                    "neither the total nor the scattered field. Move it into the cells, or one "
                    "cell further out."
                )

    def _reads_both_fields(self, evaluator: PointEvaluator, shell: Shell) -> NDArray[np.bool_]:
        """Which points read dofs of the total field, and also of the scattered one."""
        sides = np.column_stack([shell.total[self.block], shell.scattered[self.block]])
        weights = reduce(evaluator.comm, abs(evaluator.matrix) @ sides.astype(float))
        count = evaluator.shape[0]
        components = math.prod(evaluator.shape[1:])
        weights = weights.reshape(count, components, 2).sum(axis=1)
        return weights.min(axis=1) > 1e-6 * weights.max(axis=1)


def _warn_of_layer(layer: Profile, name: str, points: NDArray, unless_on_outer_side: bool) -> None:
    """Warn of the first point that lies in the layer."""
    depths = np.max(
        [s.sign * (points[:, s.axis] - s.bound) / s.thickness for s in layer.sides], axis=0
    )
    is_inside = depths > 1e-6
    if is_inside.any() and not (unless_on_outer_side and depths.max() > 1 - 1e-6):
        index = is_inside.argmax()
        warn(
            f"{name} {index} at {tuple(points[index, : layer.dim].tolist())} lies in the layer of "
            "pml, where the values have no physical meaning. Move it into the box, or make the "
            "box larger."
        )
