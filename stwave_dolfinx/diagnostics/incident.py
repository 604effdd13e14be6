"""Whether the field of an `Incident` solves the equation on its shell, and arrives in time."""

import math
from contextlib import suppress
from itertools import product

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.diagnostics.resolution import SLABS_BEYOND
from stwave_dolfinx.scheme.incident.load import ORDERS, IncidentLoad
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.slabs.stages import highest_moment
from stwave_dolfinx.spaces.constraints.equations import shown
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.polynomials import differentiation, gauss, inverse_norms, legendre

# Warn if the residual is this fraction of the inertia, or the start this fraction of the peak.
_RESIDUAL, _ARRIVED = 0.15, 0.01
# A wave has passed its peak once a slab adds less than this fraction to its integral.
_PAST_PEAK = 0.1
# A run that sees less than this fraction of a wave's peak has only its foot or its tail.
_FOOT = 0.1
# The shell is also checked in boxes, so many along each axis. A box counts if it has this fraction
# of the mean inertia of a box, and so many dofs.
_BOXES, _LEAST_INERTIA, _LEAST_DOFS = (4, 16), 0.2, 8
# On an uneven mesh single rows miss by much, at random. A box may miss by so many standard errors.
_SCATTER = 3.0


class IncidentCheck:
    """Follows one incident wave until it has passed its peak. All methods are collective.

    Args:
        is_resumed: Whether the run goes on from a state, so that the peak may lie before it.
    """

    def __init__(
        self, wave: IncidentLoad, operators: Operators, start: PhasePoint, is_resumed: bool
    ) -> None:
        support = wave.support
        self._wave = wave
        self._comm = operators.comm
        self._start = start
        self._is_resumed = is_resumed
        self._free = operators.free[support]
        self._operators = operators
        fields = operators.pencil.fields[:, support]
        self._total_dofs = fields & wave.shell.total[support]
        self._whole_dofs = fields & wave.shell.whole[support]
        # For each field, the integrals of g″ · residual, g″ · M g″, g′ · residual and g′ · M g′.
        self._integrals = np.zeros((4, len(fields)), complex)
        self._on_dofs: NDArray = np.zeros(
            (4, len(self._free)), complex
        )  # the terms of those integrals
        # For each field, the sizes of g and g′: the largest so far, and those at the start.
        self._peaks, self._at_start = np.zeros((2, 2, len(fields)))
        self._unseen_peak = np.zeros(len(fields))  # of g, at times beyond the slabs so far
        self._is_done = False

    def see(self, slab: SlabPolynomial, is_last: bool) -> None:
        """Look at the wave on the next slab."""
        if self._is_done:
            return
        start = slab.first.t
        end = slab.last.t
        degree = slab.degree
        blocks = self._wave.blocks
        modes = self._wave.derivatives(start, end, highest_moment(self._operators, degree))
        if start == self._start.t:
            value = legendre(0.0, modes.shape[1] - 1) @ modes[0]
            rate = self._wave.first_rate(modes, slab.length)
            self._at_start = self._sizes(np.array([value, rate]))
        self._peaks = np.maximum(self._peaks, self._sizes(abs(modes[:2]).max(axis=1)))
        tests = _test_functions(modes[0] * self._free, degree, end - start)
        count = tests.shape[1]
        modes = modes[:, :count] * self._free
        forces = {name: K.apply_to_each(modes[ORDERS[name]]) for name, K in blocks.items()}
        residual = sum(forces.values())
        momentum = blocks["mass"].apply_to_each(modes[1])
        # Along the acceleration and the velocity, so that the errors of single rows cancel.
        products = tests[[1, 1, 0, 0]].conj() * [residual, forces["mass"], residual, momentum]
        on_dofs = (end - start) / inverse_norms(count - 1) @ products
        self._on_dofs += on_dofs
        added = reduce(self._comm, on_dofs @ self._whole_dofs.T)
        self._integrals += added
        has_wave = self._integrals[1] != 0
        is_past_peak = abs(added[1]) < _PAST_PEAK * abs(self._integrals[1])
        is_due = is_last or (is_past_peak & (self._seen() > _FOOT))[has_wave].all()
        if not (has_wave.any() and is_due):
            return
        # It may be a pulse's foot or tail, or the noise before it. That counts only for a warning.
        if not self._findings(has_wave, self._peaks):
            self._is_done = True
            return
        self._unseen_peak = self._peak_outside(slab)
        seen = self._seen()
        if is_last or (seen > _FOOT)[has_wave].all():
            self._is_done = True
            for finding in self._findings(has_wave & (seen > _FOOT), self._peaks / seen):
                warn(finding)

    def _seen(self) -> NDArray:
        """For each field, the largest g so far as a fraction of the largest that is known."""
        peak = np.maximum(self._peaks[0], self._unseen_peak)
        return np.divide(self._peaks[0], peak, out=np.ones_like(peak), where=self._peaks[0] > 0)

    def _peak_outside(self, slab: SlabPolynomial) -> NDArray:
        """The largest size of g on some slabs after this one, and before a resumed start."""
        steps = slab.length * np.arange(0.5, SLABS_BEYOND, 0.5)
        times = [*(slab.last.t + steps), *(self._start.t - steps if self._is_resumed else ())]
        peak = np.zeros(len(self._total_dofs))
        for t in times:
            with suppress(Exception), np.errstate(all="ignore"):  # it may be undefined there
                peak = np.maximum(peak, self._sizes(self._wave.fields[0].at([t]))[0])
        return peak

    def _sizes(self, rows: NDArray) -> NDArray:
        """The largest magnitude of each row on the total field's dofs, (rows, fields)."""
        return np.array([[largest(self._comm, row[d]) for d in self._total_dofs] for row in rows])

    def _findings(self, has_wave: NDArray, peaks: NDArray) -> list[str]:
        """The warnings that the wave misses the equation, or was there at the start.

        Args:
            has_wave: Which fields the wave moves, (fields,).
            peaks: The largest sizes of g and g′, (2, fields).
        """
        name, findings = self._wave.name, []
        misfit = _misfit(self._integrals[:, has_wave]).max(initial=0)
        where = "in the shell"
        if misfit <= _RESIDUAL:
            misfit, place = self._worst_part(has_wave)
            where = f"in the shell near {shown(place)}"
        if misfit > _RESIDUAL:
            findings.append(
                f"the field of {name} does not solve the equation {where}: it misses by "
                f"{misfit:.0%} of its inertia, and so sends out false waves. Check its speed, its "
                "polarisation, and the boundary conditions, or refine the mesh."
            )
        initial = np.array([self._start.u, self._start.v])[:, self._wave.support]
        is_absent = self._sizes(initial) < 0.1 * self._at_start
        if (is_absent & (self._at_start > _ARRIVED * peaks)).any():
            findings.append(
                f"the field of {name} has already arrived at the start, "
                f"t = {self._start.t:.6g}, and so sends out false waves. Delay it."
            )
        return findings

    def _worst_part(self, has_wave: NDArray) -> tuple[float, NDArray]:
        """The largest misfit in any box of the shell that is too large, or 0, and its place."""
        points = self._points()
        lower = reduce(self._comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        upper = reduce(self._comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        fractions = (points - lower) / np.where(upper > lower, upper - lower, 1)
        worst = 0.0, lower
        for count, dofs in product(_BOXES, self._whole_dofs[has_wave]):
            shape = (count,) * points.shape[1]
            boxes = np.ravel_multi_index((count * fractions[dofs]).astype(int).T, shape, "clip")
            terms = self._on_dofs[:, dofs]
            dof_counts = self._summed(boxes, np.ones((1, len(boxes))), shape)[0]
            with np.errstate(all="ignore"):  # most boxes are empty
                sums = self._summed(boxes, terms, shape)
                misfits = _misfit(sums)
                # What each row adds beyond its share of the box's residual.
                rest = terms[::2] - (sums[::2] / sums[1::2])[:, boxes] * terms[1::2]
                errors = np.sqrt(self._summed(boxes, abs(rest) ** 2, shape))
                scatter = _misfit(np.array([errors[0], sums[1], errors[1], sums[3]]))
                middles = self._summed(boxes, points[dofs].T, shape) / dof_counts
            inertia = abs(sums[1])
            counts = (dof_counts >= _LEAST_DOFS) & (
                inertia > _LEAST_INERTIA * inertia[dof_counts > 0].mean()
            )
            misfits = np.where(counts & (misfits > _RESIDUAL + _SCATTER * scatter), misfits, 0)
            if misfits.max() > worst[0]:
                worst = misfits.max(), middles[:, misfits.argmax()]
        return worst

    def _summed(self, boxes: NDArray, terms: NDArray, shape: tuple[int, ...]) -> NDArray:
        """The sums of some terms (rows, dofs) in each box, over all ranks, (rows, boxes)."""
        sums = np.zeros((math.prod(shape), len(terms)), terms.dtype)
        np.add.at(sums, boxes, terms.T)
        return reduce(self._comm, sums).T

    def _points(self) -> NDArray:
        """For each dof of the wave's support, the midpoint of a cell that has it, (dofs, gdim)."""
        layout, space, cells = (
            self._operators.forms.layout,
            self._wave.space,
            self._wave.shell.cells,
        )
        mesh = space.mesh
        middles = mesh.geometry.x[geometry_dofmap(mesh)[cells], : mesh.geometry.dim].mean(axis=1)
        holders = np.zeros(layout.local_size, int)
        holders[layout.cell_dofs(space)[cells]] = np.arange(len(cells))[:, None]
        return middles[holders[self._wave.support]]


def _misfit(integrals: NDArray) -> NDArray:
    """The residual over the inertia, from the four integrals along the first axis."""
    along, inertia, across, kinetic = abs(integrals)
    return np.hypot(along / inertia, across / np.sqrt(inertia * kinetic))


def _test_functions(modes: NDArray, degree: int, length: float) -> NDArray:
    """Smoothed g′ and g″ on a slab, from g's Legendre modes, as the array (2, modes, dofs).

    They leave out the highest modes, and vanish with their slopes at the slab's ends. So they see
    little of the noise of a record, which its second derivative magnifies.
    """
    kept = max(degree - 1, 3)
    nodes, weights = gauss(kept + 4)
    bubble = (nodes * (1 - nodes)) ** 2
    projection = (weights * bubble * legendre(nodes, kept + 3).T) @ legendre(nodes, kept)
    projection *= inverse_norms(kept + 3)[:, None]
    rates = differentiation(kept) @ modes[: kept + 1] / length
    return projection @ np.array([rates, differentiation(kept) @ rates / length])
