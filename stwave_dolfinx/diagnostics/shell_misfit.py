"""How far a known wave misses the equation, on its whole shell and on each part of it."""

import math
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.scheme.incident.shell import Region, Shell
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces.constraints.equations import shown

# A residual of this fraction of the inertia is a miss. The false waves are then about as large.
_RESIDUAL = 0.15
# Only a field with this fraction of the largest inertia of any field misses grossly.
_STRONG = 0.1
# The shell is divided into boxes, so many along each axis.
_BOXES = 4, 16
# A box counts if it has this fraction of the mean inertia of a box, and so many dofs.
_LEAST_INERTIA, _LEAST_DOFS = 0.2, 8
# On an uneven mesh single rows miss by much, at random. So many standard errors are no misfit.
_SCATTER = 3.0
# A row counts for the standard error with at most this multiple of its box's mean deviation. A few
# rows that miss by far more, as on a wall, are no scatter.
_OUTLIER = 3.0


class Misfit(NamedTuple):
    """The residual over the inertia, less what the scatter of the rows explains.

    Attributes:
        whole: The mean over the shell. The misfits of its parts do not cancel in it.
        part, place: The largest misfit of any part, and that part's centre, (gdim,).
    """

    whole: float
    part: float
    place: NDArray


class Miss(NamedTuple):
    """How far one field of a wave misses the equation on a shell.

    Attributes:
        misfit: The residual of its equations.
        wall: How far it misses the boundary conditions in the shell, relative to its size.
        frequency: Its frequency over that of a single dof, which is about half its phase from one
            dof to the next.
        share: The size of the part that has most of the inertia, as a fraction of the whole wave.
        harm: The error that a misfit of 1 causes. That is 1, unless the wave is much longer than
            the region is wide.
        is_strong: Whether it is one of the strong fields, whose residual a faint one also has.
    """

    misfit: Misfit
    wall: float
    frequency: float
    share: float
    harm: float
    is_strong: bool

    def fault(self, tolerance: float = _RESIDUAL, weight_of_parts: float = 1.0) -> str:
        """Say where the field misses, or return the empty string.

        Args:
            tolerance: The largest misfit of the whole shell. Walls and parts may always have 15%.
            weight_of_parts: The factor with which the misfit of a part counts.
        """
        whole, part, place = self.misfit
        if whole > max(tolerance, self.wall):
            return f"in the shell: {_missing(whole)}"
        if self.wall > max(tolerance, _RESIDUAL):
            return "where the shell meets a boundary: it misses the condition there"
        if weight_of_parts * part > max(tolerance, _RESIDUAL):
            return f"in the shell near {shown(place)}: {_missing(part)}"
        return ""

    def is_gross(self, tolerance: float = _RESIDUAL) -> bool:
        """Whether the error that the miss causes is certainly above the tolerance."""
        return self.is_strong and self.harm * max(self.misfit.whole, self.wall) > tolerance


class ShellJudge:
    """Measures the `Miss` of waves on a shell. Making one and its methods are collective.

    Its arrays have the shell's `sampled` dofs.

    Attributes:
        tested: For each field, the dofs whose equations are tested, (fields, dofs).
    """

    def __init__(self, region: Region, shell: Shell, operators: Operators) -> None:
        self._region = region
        self._shell = shell
        self._layout = operators.forms.layout
        self._comm = operators.comm
        self._support = support = np.flatnonzero(shell.sampled)
        self._fields = operators.pencil.fields[:, support]
        self._sides = [self._fields & mask[support] for mask in shell.tested]
        self.tested = np.any(self._sides, axis=0)
        self._mass = abs(operators.mass.diagonal[support])
        self._stiffness = abs(operators.stiffness.diagonal[support])

    def of_field(self, field: int, terms: NDArray, squares: NDArray) -> Miss:
        """The miss of one field that the wave g moves.

        Args:
            terms: The integrals over time of g″ · residual, g″ · M g″, g′ · residual and g′ · M g′,
                (4, dofs).
            squares: Those of the squares of g, g′, g″, g‴ and the residual, (5, dofs).
        """
        comm = self._comm
        frequency, share = self._inertial_part(field, squares)
        sides = [side[field] for side in self._sides if any_rank(comm, side[field].any())]
        misfits = [_misfit_of(comm, terms[:, dofs], self._points[dofs]) for dofs in sides]
        whole = min(misfit.whole for misfit in misfits)
        misfit = min(misfits, key=lambda misfit: misfit.part)._replace(whole=whole)
        wall = self._wall_misfit(field, squares, frequency)
        inertias = abs(reduce(comm, self.tested @ terms[1]))
        is_strong = bool(inertias[field] > _STRONG * inertias.max())
        # The error falls with the square of half the phase across the region, once that is below 1.
        harm = min(frequency * self._dofs_across, 1) ** 2
        return Miss(misfit, wall, frequency, share, harm, is_strong)

    def of_tone(
        self, omega: float, wave: NDArray, residual: NDArray, inertia: NDArray
    ) -> list[Miss]:
        """The miss of each field that a wave g exp(iωt) moves.

        Args:
            wave, residual, inertia: The complex vectors g, T g and −ω² M g, each (dofs,).
        """
        # The complex product with g″ holds both phases of the residual, so that with g′ is zero.
        acceleration = -(omega**2) * wave.conj()
        kinetic = -wave.conj() * inertia
        terms = np.array([acceleration * residual, acceleration * inertia, 0 * wave, kinetic])
        sizes = [abs(omega**order * wave) for order in range(4)]
        squares = np.array([*sizes, abs(residual)]) ** 2
        moved = np.flatnonzero(reduce(self._comm, self.tested @ terms[1]))
        return [self.of_field(field, terms, squares) for field in moved.tolist()]

    def _inertial_part(self, field: int, squares: NDArray) -> tuple[float, float]:
        """The `frequency` and the `share` of a field's `Miss`."""
        dofs = self.tested[field]
        mass = self._mass[dofs]
        weighted = mass * squares[:4, dofs]
        with np.errstate(all="ignore"):  # a dof without stiffness resolves nothing
            local = [*weighted.sum(axis=1), weighted[3] @ (mass / self._stiffness[dofs])]
            values, _, accelerations, jerks, scaled_jerks = reduce(self._comm, local)
            share = accelerations / jerks * np.sqrt(accelerations / values)
            return float(np.sqrt(scaled_jerks / accelerations)), float(share)

    def _wall_misfit(self, field: int, squares: NDArray, frequency: float) -> float:
        """How far a field misses the boundary conditions in the shell, relative to its size.

        Args:
            frequency: The wave's frequency over that of a dof. The mesh causes a misfit like it.
        """
        shell, support = self._shell, self._support
        dofs = self._fields[field] & shell.loaded[support]
        values, rates, _, _, residuals = squares
        peak, fastest = (largest(self._comm, sizes[dofs]) for sizes in (values, rates))
        on_held = largest(self._comm, values[dofs & shell.held[support]])
        # On a free wall, the force that is left is compared with that of a dashpot.
        impedances = np.sqrt(self._mass) * np.sqrt(self._stiffness)
        wall = self.tested[field] & shell.on_walls[support] & (impedances > 0)
        local = [residuals[wall] @ (1 / impedances[wall]), impedances[wall].sum()]
        force, impedance = reduce(self._comm, local)
        on_free = np.sqrt(force / (impedance * fastest)) - frequency if impedance else 0.0
        return float(max(np.sqrt(on_held / peak), on_free))

    @cached_property
    def _dofs_across(self) -> float:
        """About how many of the shell's distances between dofs span the region."""
        space = self._region.space
        mesh = space.mesh
        nodes = geometry_dofmap(mesh)
        x = mesh.geometry.x[nodes[self._region.cells].ravel()]
        ends = [side.max(axis=0, initial=-np.inf) for side in (x, -x)]
        extent = reduce(self._comm, ends, MPI.MAX).sum(axis=0).max()
        widths = np.ptp(mesh.geometry.x[nodes[self._shell.cells]], axis=1)
        per_cell = space.dofmap.list.shape[1] ** (1 / mesh.topology.dim)
        return float(per_cell * extent / largest(self._comm, widths.ravel()))

    @cached_property
    def _points(self) -> NDArray:
        """For each dof, the midpoint of a cell that has it, (dofs, gdim)."""
        space = self._region.space
        cells = self._shell.cells
        mesh = space.mesh
        middles = mesh.geometry.x[geometry_dofmap(mesh)[cells], : mesh.geometry.dim].mean(axis=1)
        holders = np.zeros(self._layout.local_size, int)
        holders[self._layout.cell_dofs(space)[cells]] = np.arange(len(cells))[:, None]
        return middles[holders[self._support]]


def _missing(misfit: float) -> str:
    """Say in words how large a residual is, given its ratio to the inertia."""
    return f"the terms of the equation should cancel, but leave {misfit:.0%} of the mass term"


def _misfit_of(comm: MPI.Comm, terms: NDArray, points: NDArray) -> Misfit:
    """Sum the residuals of some dofs in boxes of several sizes. Collective.

    Args:
        terms: The integrals over time of g″ · residual, g″ · M g″, g′ · residual and g′ · M g′ on
            this rank's dofs, (4, dofs).
        points: A point near each dof, (dofs, gdim).
    """
    lower = reduce(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    upper = reduce(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    fractions = (points - lower) / np.where(upper > lower, upper - lower, 1)
    whole = _Boxes(comm, fractions, 1).misfits(terms)[0]
    part, place = 0.0, lower
    for count in _BOXES:
        boxes = _Boxes(comm, fractions, count)
        inertia = abs(boxes.sums(terms[1:2])[0])
        is_large = inertia > _LEAST_INERTIA * inertia[boxes.sizes > 0].mean()
        misfits = np.where(is_large & (boxes.sizes >= _LEAST_DOFS), boxes.misfits(terms), 0)
        if inertia.any():
            whole = max(whole, misfits @ inertia / inertia.sum())
        worst = misfits.argmax()
        if misfits[worst] > part:
            part = misfits[worst]
            place = boxes.sums(points.T)[:, worst] / boxes.sizes[worst]
    return Misfit(float(whole), float(part), place)


class _Boxes:
    """Some dofs, sorted into equal boxes. Making one and its methods are collective.

    Args:
        fractions: The place of each dof in the unit cube, (dofs, gdim).
        count: The number of boxes along each axis.

    Attributes:
        sizes: The number of dofs in each box, on all ranks together.
    """

    def __init__(self, comm: MPI.Comm, fractions: NDArray, count: int) -> None:
        self._comm = comm
        self._shape = (count,) * fractions.shape[1]
        self._box = np.ravel_multi_index((count * fractions).astype(int).T, self._shape, "clip")
        self.sizes = self.sums(np.ones((1, len(fractions))))[0]

    def sums(self, terms: NDArray) -> NDArray:
        """The sums of some terms (rows, dofs) in each box, over all ranks, (rows, boxes)."""
        sums = np.zeros((math.prod(self._shape), len(terms)), terms.dtype)
        np.add.at(sums, self._box, terms.T)
        return reduce(self._comm, sums).T

    def misfits(self, terms: NDArray) -> NDArray:
        """The misfit of each box, for the `terms` of `_misfit_of`. It is zero without a wave."""
        sums = self.sums(terms)
        with np.errstate(all="ignore"):  # most boxes are empty
            # What each row adds beyond its share of the box's residual.
            rest = abs(terms[::2] - (sums[::2] / sums[1::2])[:, self._box] * terms[1::2])
            bounds = _OUTLIER * self.sums(rest) / self.sizes
            errors = np.sqrt(self.sums(np.minimum(rest, bounds[:, self._box]) ** 2))
            misfits = _relative(sums[::2], sums[1::2]) - _SCATTER * _relative(errors, sums[1::2])
        return np.where(np.isfinite(misfits), misfits, 0).clip(0)


def _relative(residuals: NDArray, energies: NDArray) -> NDArray:
    """The size of the residuals along g″ and g′, given g″ · M g″ and g′ · M g′, each (2, boxes)."""
    along, across = abs(residuals)
    inertia, kinetic = abs(energies)
    return np.hypot(along / inertia, across / np.sqrt(inertia * kinetic))
