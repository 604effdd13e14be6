"""Whether the field of an `Incident` solves the equation on its shell, and arrives in time."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.diagnostics.resolution import SLABS_BEYOND
from stwave_dolfinx.scheme.incident.load import ORDERS, IncidentLoad
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.slabs.stages import highest_moment
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.polynomials import inverse_norms, legendre

# Warn if the residual is this fraction of the inertia, or the start this fraction of the peak.
_RESIDUAL, _ARRIVED = 0.15, 0.01
# A wave has passed its peak once a slab adds less than this fraction to its integral.
_PAST_PEAK = 0.1
# A run that sees less than this fraction of a wave's peak has only its foot or its tail.
_FOOT = 0.1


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
        # For each field, the sizes of g and g′: the largest so far, and those at the start.
        self._peaks, self._at_start = np.zeros((2, 2, len(fields)))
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
            self._at_start = self._sizes(legendre(0.0, modes.shape[1] - 1) @ modes[:2])
        self._peaks = np.maximum(self._peaks, self._sizes(abs(modes[:2]).max(axis=1)))
        modes = modes[:, : degree + 1] * self._free
        forces = {name: K.apply_to_each(modes[ORDERS[name]]) for name, K in blocks.items()}
        residual = sum(forces.values())
        momentum = blocks["mass"].apply_to_each(modes[1])
        # Along the acceleration and the velocity, so that the errors of single rows cancel.
        products = modes[[2, 2, 1, 1]].conj() * [residual, forces["mass"], residual, momentum]
        weights = (end - start) / inverse_norms(degree)
        added = reduce(self._comm, weights @ products @ self._whole_dofs.T)
        self._integrals += added
        has_wave = self._integrals[1] != 0
        is_past_peak = abs(added[1]) < _PAST_PEAK * abs(self._integrals[1])
        if has_wave.any() and (is_last or is_past_peak[has_wave].all()):
            self._is_done = True
            # The peak may lie outside the run. That is looked for only if a warning is due.
            if self._findings(has_wave, self._peaks):
                peak = np.maximum(self._peaks[0], self._peak_outside(slab, is_last))
                seen = np.divide(
                    self._peaks[0], peak, out=np.ones_like(peak), where=self._peaks[0] > 0
                )
                for finding in self._findings(has_wave & (seen > _FOOT), self._peaks / seen):
                    warn(finding)

    def _peak_outside(self, slab: SlabPolynomial, is_last: bool) -> NDArray:
        """The largest size of g on some slabs after the run's end, and before a resumed start."""
        steps = slab.length * np.arange(0.5, SLABS_BEYOND, 0.5)
        times = [
            *(slab.last.t + steps if is_last else ()),
            *(self._start.t - steps if self._is_resumed else ()),
        ]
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
        along, inertia, across, kinetic = abs(self._integrals[:, has_wave])
        misfit = np.hypot(along / inertia, across / np.sqrt(inertia * kinetic)).max(initial=0)
        if misfit > _RESIDUAL:
            findings.append(
                f"the field of {name} does not solve the equation in the shell: it misses by "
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
