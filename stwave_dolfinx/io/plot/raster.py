"""Sampling a field at pixels, which resolves high degrees and gathers no field on one rank."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.spaces.dofs import owned_size
from stwave_dolfinx.spaces.points import PointEvaluator

AXES = "xyz"
_PIXELS_PER_NODE = 4  # in each direction
_PIXEL_RANGE = {1: (800, 4_000), 2: (40_000, 250_000)}  # totals, for a line and a plane
_MIN_SIDE = 32  # pixels


class Raster:
    """Pixels over a 1D or 2D mesh, or over a slice of a 3D one. Collective.

    Attributes:
        axes: The coordinate along each direction of the picture, as 0, 1 or 2.
        centres: The coordinates of the pixels along each direction.
        extent: The two ends of each direction, in one flat tuple.
        caption: Where the slice of a 3D mesh lies, or else the empty string.
    """

    def __init__(
        self, V: fem.FunctionSpace, component: int | None, plane: tuple[str, float] | None = None
    ) -> None:
        mesh = V.mesh
        dimension = mesh.topology.dim
        self._components = math.prod(V.value_shape)
        self._component = _checked_component(component, self._components)
        self._owned = owned_size(V)
        low = reduce(mesh.comm, mesh.geometry.x.min(axis=0, initial=np.inf), MPI.MIN)
        high = reduce(mesh.comm, mesh.geometry.x.max(axis=0, initial=-np.inf), MPI.MAX)
        sides, middle = high - low, (low + high) / 2

        self.axes = np.flatnonzero(sides > 1e-12 * sides.max()).tolist()
        self.caption = ""
        if len(self.axes) != dimension:
            raise ValueError(
                f"cannot draw a {dimension}D mesh that is curved or tilted in {len(self.axes)}D. "
                "Use a Writer and ParaView."
            )
        spacing = (sides[self.axes].prod() / V.dofmap.index_map.size_global) ** (1 / dimension)
        if dimension == 3:
            normal, offset = (2, middle[2]) if plane is None else _checked_plane(plane)
            middle[normal] = offset
            self.axes.remove(normal)
            self.caption = f"{AXES[normal]} = {offset:g}"
        elif plane is not None:
            raise ValueError(f"plane cuts a 3D mesh, but this one is {dimension}D.")

        counts = _pixel_counts(sides[self.axes], spacing)
        self.extent = tuple(float(end[axis]) for axis in self.axes for end in (low, high))
        self.centres = [
            low[axis] + sides[axis] * (np.arange(count) + 0.5) / count
            for axis, count in zip(self.axes, counts, strict=True)
        ]
        points = np.tile(middle.astype(float), (math.prod(counts), 1))
        points[:, self.axes] = np.stack([grid.ravel() for grid in np.meshgrid(*self.centres)], 1)
        self._shape = tuple(reversed(counts))
        self._evaluator = PointEvaluator(V, points, allow_outside=True)
        if not self._evaluator.found.any():
            of_plane = f"of the plane {self.caption} " if self.caption else ""
            raise ValueError(
                f"the picture {of_plane}misses the mesh, "
                f"which reaches from {low.tolist()} to {high.tolist()}."
            )

    @property
    def signed(self) -> bool:
        """Whether the pixels have a sign. The magnitude of a vector has none."""
        return self._component is not None

    def label(self, name: str, is_complex: bool = IS_COMPLEX) -> str:
        """The label for what the picture shows of a field, such as "|u|" or "Re u[0]"."""
        if not self.signed:
            return f"|{name}|"
        label = name if self._components == 1 else f"{name}[{self._component}]"
        return f"Re {label}" if is_complex else label

    def sample(
        self, function: fem.Function, imag: fem.Function | None = None
    ) -> NDArray[np.float64]:
        """Sample a function at the pixels, with NaN outside the mesh. Collective.

        Args:
            imag: The imaginary part, if the function is only the real one.

        Returns:
            The same array on all ranks, of shape (rows, columns), or (columns,) in 1D.
        """
        dofs = function.x.array if imag is None else function.x.array + 1j * imag.x.array
        values = self._evaluator.values(dofs[: self._owned])
        values = values.reshape(-1, self._components)
        shown = values[:, self._component].real if self.signed else np.linalg.norm(values, axis=1)
        return np.where(self._evaluator.found, shown, np.nan).reshape(self._shape)


def _checked_component(component: int | None, count: int) -> int | None:
    """The index of the component to draw, or None for the magnitude of a vector."""
    if component is None:
        return 0 if count == 1 else None
    if arguments.integer("component", component, minimum=0) >= count:
        raise ValueError(f"component must be below {count} for this field, not {component}.")
    return int(component)


def _checked_plane(plane: tuple[str, float]) -> tuple[int, float]:
    """Convert the user's plane, such as ("z", 0.5), to an axis's index and a position."""
    if not isinstance(plane, tuple | list) or len(plane) != 2:
        raise TypeError(f"plane must be an axis and a position, such as ('z', 0.5), not {plane!r}.")
    axis = arguments.one_of("the axis of plane", plane[0], *AXES)
    return AXES.index(axis), arguments.finite("the position of plane", plane[1])


def _pixel_counts(sides: NDArray, spacing: float) -> list[int]:
    """The number of pixels along each side: nearly square ones, several between two nodes."""
    fewest, most = _PIXEL_RANGE[len(sides)]
    total = np.clip(np.prod(_PIXELS_PER_NODE * sides / spacing), fewest, most)
    pixel = (sides.prod() / total) ** (1 / len(sides))
    return np.clip(np.ceil(sides / pixel), _MIN_SIDE, _PIXEL_RANGE[1][1]).astype(int).tolist()
