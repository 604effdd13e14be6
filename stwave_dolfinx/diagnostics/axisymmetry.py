"""Finds plane waves that are given to an axisymmetric problem, which they do not solve.

At a small angle to the axis such a wave misses the equation by little, but the result by much. So
it is known by its shape: a tone is a sinusoid in the radius, where the right wave is a Bessel
function, and a pulse moves along the radius without a change.
"""

from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.scheme.incident.shell import Region, Shell
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.interpolation import values_at
from stwave_dolfinx.spatial.layer.medium import radial_axis_of

# A wave is read at so many points of each line, on so many lines of each rank.
_POINTS, _LINES = 9, 3
# A wave that varies along the radius by less than this fraction runs along the axis.
_VARIES = 1e-3
# A sinusoid has the second differences c g, up to this fraction. A Bessel function that varies as
# little as allowed misses by 1e-4.
_SINUSOID = 1e-6
# Second differences below this fraction of the wave are rounding, as in r exp(−ikz) of torsion.
_STRAIGHT = 1e-9
# A pulse is read at so many times. Its slopes are differences over this fraction of each spacing.
_TIMES, _STEP = 200, 1e-4
# A plane pulse has ∂g/∂r = s ∂g/∂t, up to the first fraction. It must reach each radius with the
# second fraction of its peak, since any wave looks plane in its foot.
_UNCHANGED, _REACHED = 1e-4, 0.3


class PlaneWaveCheck:
    """Reads waves along radial lines in a region. Making one and its methods are collective.

    It passes all waves if the mass has no radius.

    Attributes:
        is_thin_ring: Whether the region lies so far from the axis that its waves are nearly plane.
    """

    def __init__(self, region: Region, shell: Shell, operators: Operators) -> None:
        self._comm = operators.comm
        self._shape = tuple(region.space.value_shape)
        self._points: NDArray | None = None
        self.is_thin_ring = False
        mesh = region.space.mesh
        mass = operators.forms.compiler.statement.matrices["mass"]
        axis = radial_axis_of(mass, range(mesh.geometry.dim))
        if axis is None:
            return
        nodes = mesh.geometry.x[geometry_dofmap(mesh)[np.union1d(region.cells, shell.cells)]]
        radii = abs(nodes[..., axis])
        ends = [radii.max(initial=0), -radii.min(initial=np.inf)]
        outer, minus_inner = reduce(self._comm, ends, MPI.MAX)
        self.is_thin_ring = bool(-minus_inner > outer / 2)
        self._spacing = np.eye(3)[:, [axis]] * outer / 2 / (_POINTS - 1)
        chosen = np.linspace(0, len(nodes) - 1, min(_LINES, len(nodes))).astype(int)
        lines = np.repeat(nodes[chosen].mean(axis=1).T[:, :, None], _POINTS, axis=2)
        lines[axis] = np.linspace(outer / 2, outer, _POINTS)
        self._points = lines.reshape(3, -1)

    def refuse_tone(self, name: str, wave: Callable, frequency: float) -> None:
        """Raise if a callable of x and f is a plane wave at an angle to the axis."""
        if self._points is None:
            return
        is_plane = False
        with suppress(Exception), np.errstate(all="ignore"):  # it need exist only in the shell
            values = values_at(name, wave, self._shape, self._points.copy(), frequency)
            is_plane = _is_sinusoid(values.reshape(-1, _POINTS))
        if any_rank(self._comm, is_plane):
            raise ValueError(
                f"at the frequency {frequency:.6g}, {name} is a sine, a cosine or an exponential "
                "in the radius r. That does not solve the equation, since the forms are "
                "axisymmetric. For a scalar wave at the angle θ to the axis z, give "
                "J0(k r sin θ) exp(−i k z cos θ), with scipy.special.j0. A radial or an azimuthal "
                "component has J1."
            )

    def refuse_pulse(self, name: str, wave: Callable, start: float, end: float) -> None:
        """Raise if a callable of x and t is a plane wave at an angle to the axis in some span."""
        if self._points is None:
            return
        points, step = self._points, _STEP * self._spacing
        delay = _STEP * (end - start) / _TIMES

        def read(x: NDArray, shift: float) -> NDArray:
            times = start + (end - start) * (np.arange(_TIMES) + 0.5) / _TIMES + shift
            values = [values_at(name, wave, self._shape, x.copy(), t) for t in times.tolist()]
            return np.reshape(values, (-1, _POINTS))

        is_plane = False
        with suppress(Exception), np.errstate(all="ignore"):  # it need exist only in the shell
            outer, inner = read(points + step, 0), read(points - step, 0)
            in_time = read(points, delay) - read(points, -delay)
            varies = abs(outer - outer[:, :1]).max() > _VARIES * abs(outer).max()
            is_plane = varies and _is_shift(outer - inner, in_time)
        if any_rank(self._comm, is_plane):
            raise ValueError(
                f"{name} is a plane wave at an angle to the axis. That does not solve the equation"
                ", since the forms are axisymmetric. Let it run along the axis, or solve in 3D. "
                "The axisymmetric part of a tone is J0(k r sin θ) exp(−i k z cos θ)."
            )


def _is_shift(in_radius: NDArray, in_time: NDArray) -> bool:
    """Whether the slopes of a pulse along the radius and in time, (lines, points), are in ratio."""
    peaks = abs(in_time).max(axis=0)
    if not peaks.min() > _REACHED * peaks.max():
        return False
    factor = np.vdot(in_time, in_radius) / np.vdot(in_time, in_time)
    return bool(abs(in_radius - factor * in_time).max() < _UNCHANGED * abs(in_radius).max())


def _is_sinusoid(values: NDArray) -> bool:
    """Whether all rows of evenly spaced values (lines, points) solve g″ = c g with one real c."""
    size = abs(values).max()
    middle, second = values[:, 1:-1], np.diff(values, 2)
    bend = abs(second).max()
    if not (abs(values - values[:, :1]).max() > _VARIES * size and bend > _STRAIGHT * size):
        return False
    factor = np.vdot(middle, second).real / np.vdot(middle, middle).real
    return bool(abs(second - factor * middle).max() < _SINUSOID * bend)
