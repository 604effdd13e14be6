"""The damping σ_k of each cell on each axis, from the slices of cells outside the box."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, on_all_ranks, reduce, require_same
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.problem.pml import PML, settings_of

# Each value of σ is one more matrix, so a thick layer has its slices grouped.
_MOST_LEVELS = 6
# Values of σ that differ by less than this fraction are made equal. Close poles would cancel.
_SAME_LEVEL = 0.05
# A node within this fraction of its cell's width lies on a plane.
_ON_PLANE = 1e-6
# A near field is resolved best if the layer takes it to vary over this fraction of the distance L.
_NEAR_FIELD = 0.6


class Tuning(NamedTuple):
    """The settings of a layer in one run, whether the user gave them or they were found.

    Attributes:
        speed, radial_axis: As in `PML`.
        reflections: The `reflection` of each axis.
        alpha: The frequency shift α.
        phase: For tones of long waves, their phase k L from the middle of the box to the layer.
            None gives the profile of all other waves.
    """

    speed: float
    reflections: tuple[float, ...]
    alpha: float
    radial_axis: int | None
    phase: float | None = None


class Side(NamedTuple):
    """One side of the box that has a layer behind it.

    Attributes:
        axis, bound: The side lies on the plane x[axis] = bound.
        sign: −1 for the lower side, and +1 for the upper one.
        thickness: The depth of the layer.
        slices: The number of steps in which its damping rises.
    """

    axis: int
    sign: int
    bound: float
    thickness: float
    slices: int


class Cells(NamedTuple):
    """The profile on one mesh, with a row for each cell of this rank, ghosts included.

    Attributes:
        sigmas: The damping σ on each axis, (cells, gdim).
        offsets: In a cell, ∫ σ dx from the box on is offset + σ x. Its shape is (cells, gdim).
        is_inside: Whether each cell lies inside the box, (cells,).
        depths: How far behind the box each cell begins, as a fraction of the layer's thickness,
            (cells,). In a corner, the largest fraction counts.
    """

    sigmas: NDArray
    offsets: NDArray
    is_inside: NDArray
    depths: NDArray


class Profile:
    """The stretching S_k = 1 + σ_k / (∂t + α), on some meshes. Making one is collective.

    Attributes:
        alpha: The frequency shift α.
        cells: The profile on each of the meshes.
        lengths: The extent of the cells inside the box along each axis, (gdim,).
        levels: The values that σ takes on any rank. The first is zero.
        peaks: The largest σ of each axis on any rank, (gdim,).
        sides: The sides of the box that have a layer.
    """

    def __init__(self, meshes: list[Mesh], pml: PML, tuning: Tuning) -> None:
        comm = meshes[0].comm
        self.dim = dim = meshes[0].geometry.dim
        require_same(comm, "pml", settings_of(pml))
        if all(dim != mesh.topology.dim for mesh in meshes):
            raise ValueError("pml needs a mesh that fills its space, not a surface or a curve.")
        if len(pml.lower) not in (dim, 3):
            raise ValueError(f"the corners of pml must have {dim} coordinates, as the mesh has.")
        if (pml.radial_axis or 0) >= dim:
            raise ValueError(f"radial_axis of pml must be below {dim}, the mesh's dimension.")
        nodes = [mesh.geometry.x[geometry_dofmap(mesh), :dim] for mesh in meshes]
        # The bounding box of each cell of all meshes, as two arrays (cells, gdim).
        low = np.vstack([of_mesh.min(axis=1) for of_mesh in nodes])
        high = np.vstack([of_mesh.max(axis=1) for of_mesh in nodes])
        longest = (high - low).max(axis=1, keepdims=True)
        is_flat = high - low <= rounding_of(longest + abs(high))
        margins = _ON_PLANE * np.where(is_flat, longest, high - low)
        sigmas_of, offsets_of = np.zeros(low.shape), np.zeros(low.shape)
        depths_of = np.zeros(len(low))
        self.levels = [0.0]
        self.peaks = np.zeros(dim)
        self.sides: list[Side] = []
        for axis in range(dim):
            for sign, bound in ((-1, pml.lower[axis]), (1, pml.upper[axis])):
                if np.isinf(bound) and sign * bound > 0:
                    continue
                # How far behind this side each cell begins and ends, (2, cells).
                depths = np.sort(sign * (np.array([low[:, axis], high[:, axis]]) - bound), axis=0)
                margin = margins[:, axis]
                outside = depths[1] > margin
                with on_all_ranks(comm):
                    if (straddles := outside & (depths[0] < -margin)).any():
                        raise _straddling(np.array([low, high])[:, straddles.argmax()], axis, bound)
                thick = outside & ~is_flat[:, axis]
                if any_rank(comm, thick.any()):
                    planes = _planes(comm, depths[0, thick] + margin[thick], depths[1, thick])
                    slices = np.searchsorted(planes[:-1], depths[:, outside].mean(axis=0))
                    sigmas = self._graded(planes, tuning, axis)
                    sigmas_of[outside, axis] = sigmas[slices]
                    integrals = sign * np.cumsum(sigmas * np.diff(planes, prepend=0))
                    offsets = integrals - sigmas * (bound + sign * planes)
                    offsets_of[outside, axis] = offsets[slices]
                    depths_of = np.maximum(depths_of, depths[0] / planes[-1])
                    self.peaks[axis] = max(self.peaks[axis], sigmas.max())
                    self.sides.append(Side(axis, sign, bound, planes[-1], len(planes)))
        if any(s.axis == tuning.radial_axis and s.sign * s.bound <= 0 for s in self.sides):
            raise ValueError(
                "pml has a layer towards the axis, where the stretched radius "
                f"x[{tuning.radial_axis}] would vanish and the waves would grow. Let the box reach "
                "the inner end of the mesh."
            )
        is_inside = ~sigmas_of.any(axis=1)
        bounds = np.cumsum([len(of_mesh) for of_mesh in nodes])[:-1]
        columns = sigmas_of, offsets_of, is_inside, depths_of
        parts = (np.split(array, bounds) for array in columns)
        self.cells = [Cells(*arrays) for arrays in zip(*parts, strict=True)]
        if not self.sides:
            raise ValueError(
                "no cell lies outside the box of pml. The box is the region of interest: extend "
                "the mesh beyond it by about three cells, or make the box smaller."
            )
        if not any_rank(comm, is_inside.any()):
            raise ValueError(
                "no cell lies inside the box of pml. Check lower, upper and their units."
            )
        ends = reduce(
            comm, [x[is_inside].max(axis=0, initial=-np.inf) for x in (-low, high)], MPI.MAX
        )
        self.lengths = ends.sum(axis=0)
        self.alpha = tuning.alpha

    def _graded(self, planes: NDArray, tuning: Tuning, axis: int) -> NDArray:
        """The σ of the slices that end at these depths, which grows in proportion to the depth.

        A long wave has a near field, which varies over its distance from the box's middle. The
        slices are stretched to the lengths ∫ σ dx / ω, so for such a wave that distance grows by
        the same factor in each of them.

        A value near one of `levels` is replaced by that. Any other is added to them.
        """
        strength = tuning.speed * np.log(1 / tuning.reflections[axis]) / 2
        widths = np.diff(planes, prepend=0)
        sigmas = planes * strength / (planes @ widths)
        if tuning.phase is not None:
            start = _NEAR_FIELD * tuning.phase * tuning.speed
            sigmas = np.diff(np.geomspace(start, start + strength, len(planes) + 1)) / widths
        for index, sigma in enumerate(sigmas):
            near = [old for old in self.levels if abs(old - sigma) < _SAME_LEVEL * sigma]
            if near:
                sigmas[index] = near[0]
            else:
                self.levels.append(float(sigma))
        return sigmas


def _planes(comm: MPI.Comm, starts: NDArray, ends: NDArray) -> NDArray:
    """The depths that divide a layer into slices, without cutting any rank's cell. Collective.

    The last one is the outer side. There are at most `_MOST_LEVELS`.

    Args:
        starts, ends: The depths at which this rank's cells begin and end, each (cells,).
    """
    all_starts, all_ends = zip(*comm.allgather(_merged(starts, ends)), strict=True)
    _, ends = _merged(np.concatenate(all_starts), np.concatenate(all_ends))
    count = min(len(ends), _MOST_LEVELS)
    return ends[np.arange(1, count + 1) * len(ends) // count - 1]


def _merged(starts: NDArray, ends: NDArray) -> tuple[NDArray, NDArray]:
    """The starts and ends of the union of some intervals, as intervals that do not overlap."""
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate(ends[order])
    is_first = starts > np.append(-np.inf, ends[:-1])[: len(starts)]
    return starts[is_first], ends[np.roll(is_first, -1)]


def _straddling(nodes: NDArray, axis: int, bound: float) -> ValueError:
    """The error for a cell that a side of the box cuts. `nodes` has the corners of its bounds."""
    centre = ", ".join(f"{x:.4g}" for x in nodes.mean(axis=0))
    return ValueError(
        f"the cell near ({centre}) straddles the plane {'xyz'[axis]} = {bound:.9g} of the box of "
        f"pml: it reaches from {nodes[:, axis].min():.9g} to {nodes[:, axis].max():.9g}. Move the "
        "box onto a plane of the mesh, or build the mesh with the box's planes, drawn on through "
        "the corners of the layer."
    )
