"""Whether the field of an `Incident` solves the equation on its shell, and arrives in time."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.diagnostics.axisymmetry import PlaneWaveCheck
from stwave_dolfinx.diagnostics.resolution import SLABS_BEYOND
from stwave_dolfinx.diagnostics.shell_misfit import ShellJudge
from stwave_dolfinx.scheme.incident.load import ORDERS, IncidentLoad
from stwave_dolfinx.scheme.incident.shell import Cells
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.slabs.stages import highest_moment
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.polynomials import differentiation, gauss, inverse_norms, legendre

# A wave has arrived at the start if it has the first fraction of its peak there. A pulse that has
# the second one is refused.
_ARRIVED, _CUT_OFF = 0.01, 0.1
# The cells resolve a wave whose frequency is below this fraction of the one of a single dof.
RESOLVED = 0.3
# If the inertia comes from less than this fraction of g, it is that of noise or of a kink.
_RIPPLE = 0.2
# A wave still rises while its peak grows by the first factor. It still spreads while it reaches
# further dofs with the second fraction of that peak.
_RISING, _REACHED = 1.1, 0.1
# It is followed for this multiple of the slabs after which it last rose or spread.
_FOLLOWED = 1.5
# A run that sees less than this fraction of a wave's peak has only its foot or its tail.
_FOOT = 0.1
# A plane wave in an axisymmetric problem is looked for over the time of so many first slabs.
_PLANE_WAVE_SLABS = 100


class _Finding(NamedTuple):
    """What is amiss with a wave, and whether the result is certainly wrong for it."""

    message: str
    is_certain: bool


class IncidentCheck:
    """Follows one incident wave until it has covered its shell. All methods are collective.

    Args:
        end: The run's last time.
        is_resumed: Whether the run goes on from a state, so that the peak may lie before it.
    """

    def __init__(
        self,
        wave: IncidentLoad,
        operators: Operators,
        start: PhasePoint,
        end: float,
        is_resumed: bool,
    ) -> None:
        support = np.asarray(wave.support)
        self._wave = wave
        self._comm = operators.comm
        self._start = start
        self._end = end
        self._is_resumed = is_resumed
        self._moves = ~wave.shell.held[support]
        self._operators = operators
        self._judge = ShellJudge(Cells(wave.space, wave.cells), wave.shell, operators)
        fields = operators.pencil.fields[:, support]
        self._fields = fields
        self._total_dofs = fields & wave.shell.total[support]
        # For each field, the integrals of g″ · residual, g″ · M g″, g′ · residual and g′ · M g′.
        self._integrals = np.zeros((4, len(fields)), complex)
        # The terms of those integrals on each dof.
        self._on_dofs: NDArray = np.zeros((4, len(support)), complex)
        # On each dof, the integrals of the squares of g, g′, g″, g‴ and the residual, all smoothed.
        self._squares: NDArray = np.zeros((5, len(support)))
        # For each field, the sizes of g and g′: the largest so far, and those at the start.
        self._peaks, self._at_start = np.zeros((2, 2, len(fields)))
        self._unseen_peak = np.zeros(len(fields))  # of g, at times beyond the slabs so far
        self._is_reached: NDArray = np.zeros(len(support), bool)
        self._marked_peak = np.zeros(len(fields))  # of g, when it last rose
        self._slabs = self._slabs_until_change = 0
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
            self._refuse_plane_wave(slab.length)
            value = legendre(0.0, modes.shape[1] - 1) @ modes[0]
            rate = self._wave.first_rate(modes, slab.length)
            self._at_start = self._sizes(np.array([value, rate]))
        self._peaks = np.maximum(self._peaks, self._sizes(abs(modes[:2]).max(axis=1)))
        smooth = _smooth_derivatives(modes[0], degree, slab.length)
        kept = smooth.shape[1]
        bubble = _bubble_integrals(kept - 1)
        tests = (inverse_norms(kept + 2)[:, None] * bubble) @ (smooth[1:3] * self._moves)
        count = tests.shape[1]
        modes = modes[:, :count] * self._moves
        forces = {name: K.apply_to_each(modes[ORDERS[name]]) for name, K in blocks.items()}
        residual = sum(forces.values())
        smooth_residual = (inverse_norms(kept - 1) * bubble).T @ residual
        smooth_residual[-1] = 0  # its test function does not vanish at the slab's ends
        squares = np.abs([*smooth, smooth_residual]) ** 2
        self._squares += slab.length / inverse_norms(kept - 1) @ squares
        momentum = blocks["mass"].apply_to_each(modes[1])
        # Along the acceleration and the velocity, so that the errors of single rows cancel.
        products = tests[[1, 1, 0, 0]].conj() * [residual, forces["mass"], residual, momentum]
        on_dofs = (end - start) / inverse_norms(count - 1) @ products
        self._on_dofs += on_dofs
        self._integrals += reduce(self._comm, on_dofs @ self._judge.tested.T)
        has_wave = self._integrals[1] != 0
        has_settled = self._has_settled(abs(smooth[0]).max(axis=0))
        is_due = is_last or (has_settled and (self._seen() > _FOOT)[has_wave].all())
        if not (has_wave.any() and is_due):
            return
        # It may be a pulse's foot or tail, or the noise before it. That counts only for a finding.
        if not self._findings(has_wave, self._peaks):
            self._is_done = True
            return
        self._unseen_peak = self._peak_outside(slab)
        seen = self._seen()
        if is_last or (seen > _FOOT)[has_wave].all():
            self._is_done = True
            for finding in self._findings(has_wave & (seen > _FOOT), self._peaks / seen):
                if finding.is_certain:
                    raise ValueError(finding.message)
                warn(finding.message)

    def _refuse_plane_wave(self, slab_length: float) -> None:
        """Raise if a callable is a plane wave that does not solve an axisymmetric problem."""
        wave, start = self._wave, self._start.t
        check = PlaneWaveCheck(Cells(wave.space, wave.cells), wave.shell, self._operators)
        if wave.is_callable and not check.is_thin_ring:
            end = min(self._end, start + _PLANE_WAVE_SLABS * slab_length)
            check.refuse_pulse(f"the field of {wave.name}", wave.given, start, end)

    def _has_settled(self, sizes: NDArray) -> bool:
        """Whether the wave has long ceased to rise and to spread, given |g| on the next slab."""
        self._slabs += 1
        peaks = self._peaks[0]
        is_reached = sizes > _REACHED * (peaks @ self._fields)
        spreads = any_rank(self._comm, (is_reached & ~self._is_reached).any())
        self._is_reached |= is_reached
        if rises := (peaks > _RISING * self._marked_peak).any():
            self._marked_peak = peaks
            self._is_reached = is_reached
        if rises or spreads:
            self._slabs_until_change = self._slabs
        return self._slabs > _FOLLOWED * self._slabs_until_change

    def _seen(self) -> NDArray:
        """For each field, the largest g so far as a fraction of the largest that is known."""
        peak = np.maximum(self._peaks[0], self._unseen_peak)
        return np.divide(self._peaks[0], peak, out=np.ones_like(peak), where=self._peaks[0] > 0)

    def _peak_outside(self, slab: SlabPolynomial) -> NDArray:
        """The largest size of g on some slabs after this one, and before a resumed start."""
        steps = slab.length * np.arange(0.5, SLABS_BEYOND, 0.5)
        times = [*(slab.last.t + steps), *(self._start.t - steps if self._is_resumed else ())]
        return self._peak_at(times)

    def _peak_at(self, times: Iterable[float]) -> NDArray:
        """For each field, the largest size of g at some times."""
        peak = np.zeros(len(self._total_dofs))
        for t in times:
            with suppress(Exception), np.errstate(all="ignore"):  # it may be undefined there
                peak = np.maximum(peak, self._sizes(self._wave.fields[0].at([t]))[0])
        return peak

    def _sizes(self, rows: NDArray) -> NDArray:
        """The largest magnitude of each row on the total field's dofs, (rows, fields)."""
        return np.array([[largest(self._comm, row[d]) for d in self._total_dofs] for row in rows])

    def _findings(self, has_wave: NDArray, peaks: NDArray) -> list[_Finding]:
        """The findings that the wave was there at the start, or that it misses the equation.

        Args:
            has_wave: Which fields the wave moves, (fields,).
            peaks: The largest sizes of g and g′, (2, fields).
        """
        findings = [self._early_arrival(peaks), *map(self._miss, np.flatnonzero(has_wave).tolist())]
        return [finding for finding in findings if finding]

    def _early_arrival(self, peaks: NDArray) -> _Finding | None:
        """The finding that the initial values lack a wave which is there at the start."""
        initial = self._sizes(np.array([self._start.u, self._start.v])[:, self._wave.support])
        is_absent = initial <= 0.1 * self._at_start
        if not (is_absent & (self._at_start > _ARRIVED * peaks)).any():
            return None
        # The slope does not count here, since the noise of a record can be steep.
        is_cut_off = is_absent.all(axis=0) & (self._at_start[0] > _CUT_OFF * peaks[0])
        # A tone that is switched on becomes right once the false waves have left. A pulse does not.
        fractions = 0.75 + 0.25 * gauss(16)[0]
        late = self._peak_at(self._start.t + (self._end - self._start.t) * fractions)
        return _Finding(
            f"the field of {self._wave.name} has already arrived at the start, "
            f"t = {self._start.t:.6g}, and so sends out false waves. Delay it.",
            bool((is_cut_off & (late < _ARRIVED * peaks[0])).any()),
        )

    def _miss(self, field: int) -> _Finding | None:
        """The finding that one field misses the equation on the shell, or a wall's condition.

        The result may still be right if only a part of the shell misses, if the cells are too
        coarse to tell, or if the wave is much longer than they are wide.
        """
        miss = self._judge.of_field(field, self._on_dofs, self._squares)
        is_resolved = miss.frequency < RESOLVED
        fault = miss.fault()
        if not fault or (not is_resolved and miss.share < _RIPPLE):
            return None
        return _Finding(false_waves(self._wave.name, fault), is_resolved and miss.is_gross())


def false_waves(name: str, fault: str) -> str:
    """The message for the named incident wave, given the `fault` of its `Miss`."""
    return (
        f"the field of {name} does not solve the equation {fault}, and so sends out false waves. "
        "Check its speed and its polarisation, add the waves that the boundaries and the layers "
        "of the medium reflect, or refine the mesh."
    )


def _smooth_derivatives(modes: NDArray, degree: int, length: float) -> NDArray:
    """The Legendre modes of g, g′, g″ and g‴ on a slab, as the array (4, modes, dofs).

    They leave out g's highest modes. So they see little of the noise of a record, which its
    derivatives magnify.
    """
    kept = max(degree - 1, 3)
    derivatives = [modes[: kept + 1]]
    for _ in range(3):
        derivatives.append(differentiation(kept) @ derivatives[-1] / length)
    return np.array(derivatives)


def _bubble_integrals(degree: int) -> NDArray:
    """∫ b L_j L_k dτ for j up to degree + 3 and k up to degree, as the array (j, k).

    The bubble b has the mean square 1. It vanishes with its slope at the slab's ends, where the
    derivatives of a noisy record are worst.
    """
    nodes, weights = gauss(degree + 4)
    bubble = math.sqrt(630) * (nodes * (1 - nodes)) ** 2
    return (weights * bubble * legendre(nodes, degree + 3).T) @ legendre(nodes, degree)
