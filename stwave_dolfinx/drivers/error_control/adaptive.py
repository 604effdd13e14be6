"""Error control. Each slab is solved at the user's degree and at the next one."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import NotConverged, SolverError, logger
from stwave_dolfinx._core.info import timed
from stwave_dolfinx.drivers.error_control.data_resolution import DataResolution, signal_jumps
from stwave_dolfinx.drivers.error_control.estimate import difference
from stwave_dolfinx.drivers.error_control.field_rounding import FieldRounding
from stwave_dolfinx.drivers.error_control.step_size import SAFETY, SHORTEST_SLAB, StepSizeController
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.results.norms import L2Norm
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.schedule import Step, Workload

# Splitting a slab costs digits, so the estimate is rounding below this.
_SMALLEST_RTOL = 1e-13
# The coarse slabs that are marched to find the size of the solution.
_PILOT_SLABS = 64
_SHORTEST_PILOT = 1 / 64  # of the longest slab
_MOST_PASSES = 8
# The number of slabs that is assumed for a run before any is known.
TYPICAL_SLABS = 200
# The estimate is no more accurate than this, so a pass that misses by less is not repeated.
_SLACK = 1.2
# Loose iterations are tightened to these fractions of the tolerance. The higher degree gets the
# smaller one, so that the difference holds what the lower one has left.
_LOW_RTOL, _HIGH_RTOL = 1e-2, 1e-4
# A slab's local error is near a multiple of L_(p+1) − L_(p−1). Its square is this many times that
# of its top mode.
_LOCAL_PER_TOP_MODE = 2.5


class ErrorControl:
    """Chooses the slabs of an `AdaptiveTime`. All methods are collective."""

    def __init__(
        self, discretisation: Discretisation, time: AdaptiveTime, state: VertexState
    ) -> None:
        operators = discretisation.operators
        data = discretisation.data
        info = discretisation.info
        if time.rtol < _SMALLEST_RTOL:
            raise SolverError(
                f"rtol = {time.rtol:g} is out of reach: rounding allows {_SMALLEST_RTOL:g} at best."
            )
        self._operators = operators
        self._time = time
        self._first = state
        self._duration = time.end - state.t
        self._resolution = instants.resolution(state.t, time.end)
        self._stops = _stops(operators, data, time, state.t)
        # Nothing is known of the slabs yet; these counts are typical.
        workload = Workload(
            time.degree + 1, slabs=TYPICAL_SLABS, lengths=12, duration=self._duration
        )
        self._stepper = discretisation.stepper(discretisation.stage_solver(workload))
        self._info = info
        self._norm = L2Norm(operators)
        self._controller = StepSizeController(state.t, time.end, time.max_length, time.degree + 1)
        with timed(info, "load"):
            self._data_resolution = DataResolution(
                operators, data, state.t, time.end, self._stops[:-1], time.rtol
            )
        self._rounding = FieldRounding(operators.pencil, self._norm, self._controller.length)
        # For each field in the latest pass: the mean squares of u, of its error and of its
        # rounding, and the largest error ratio of a slab.
        self._size, self._error, self._noise, self._largest_ratio = self._zeros()

    def _zeros(self) -> NDArray:
        """Four rows of zeros, with one column for each field."""
        return np.zeros((4, len(self._operators.pencil.fields)))

    def march(self) -> Iterator[StepResult]:
        """Yield slabs whose local errors each meet the tolerance."""
        yield from self._pass(self._time.rtol, self._pilot(), accumulate=False)

    def passes(self) -> Iterator[Iterator[StepResult]]:
        """Yield marches with ever tighter tolerances, until the whole error meets `rtol`.

        Each march must be run to its end before the next one is asked for.
        """
        rtol, degree = self._time.rtol, self._time.degree
        tolerance = rtol
        size = self._pilot()
        errors = []
        for _ in range(_MOST_PASSES):
            yield self._pass(tolerance, size, accumulate=True)
            errors.append(rtol * _ratios(self._error, rtol**2 * self._size, self._noise).max())
            logger.info("The slabs have a relative error of about %.1e.", errors[-1])
            has_stalled = len(errors) > 3 and 0.01 > errors[-1] > errors[-4] / 2
            if errors[-1] <= _SLACK * rtol or has_stalled:
                break
            # By formula (28): the accumulated error has this order, and the local ones p + 1.
            order = 2 * degree - 1 if self._time.rho_inf < 1 else 2 * degree
            shrink = (SAFETY * rtol / errors[-1]) ** ((degree + 1) / order)
            used = self._largest_ratio * _ratios(size, self._size, self._noise / rtol**2).clip(1)
            tolerance = tolerance * used.max() * shrink
            size = self._size
        if errors[-1] > _SLACK * rtol:
            raise SolverError(
                f"rtol = {rtol:g} is out of reach: shorter slabs brought the error no lower than "
                f"{min(errors):.1e}. Raise rtol, or lower that of the IterativeSolver."
            )

    def _pilot(self) -> NDArray:
        """Estimate the mean square of each field by a coarse march, (fields,).

        Without it, a start from rest has no scale.
        """

        def squares() -> Iterator[NDArray]:
            """Yield for each slab the integral over it of each field's squared norm."""
            state = self._first
            self._controller.restart(state.t)
            while state.t < self._time.end:
                end, length = self._next_slab(state.t)
                try:
                    slab = self._advance(state, end, length, self._time.degree + 1, _LOW_RTOL).slab
                except NotConverged:
                    # Shorter slabs would follow a blow-up, whose size would loosen the tolerance.
                    if length < _SHORTEST_PILOT * self._time.max_length:
                        return
                    self._controller.reject(state.t, length)
                    continue
                self._controller.accept(end, length, 0.0)
                state = slab.last
                yield length * self._norm.mean_squares(slab.modes())

        return sum(islice(squares(), _PILOT_SLABS), self._zeros()[0]) / self._duration

    def _pass(self, tolerance: float, size: NDArray, accumulate: bool) -> Iterator[StepResult]:
        """March once from the start to the end, and yield the accepted slabs.

        Args:
            tolerance: The bound on each slab's relative local error.
            size: The expected mean square of each field, (fields,).
            accumulate: Whether the higher degree keeps its own state, and so sees the whole error.
        """
        degree, controller = self._time.degree, self._controller
        self._size, self._error, self._noise, self._largest_ratio = self._zeros()
        low_state = high_state = self._first
        controller.restart(low_state.t)
        while low_state.t < self._time.end:
            end, length = self._next_slab(low_state.t)
            try:
                result = self._advance(low_state, end, length, degree, _LOW_RTOL * tolerance)
                high_rtol = _HIGH_RTOL * tolerance
                high = self._advance(high_state, end, length, degree + 1, high_rtol).slab
                low = result.slab
            except NotConverged as failure:
                try:
                    controller.reject(low_state.t, length)
                except SolverError:
                    raise failure from None
                continue
            with timed(self._info, "update"):
                error = difference(high, low)
                weight = length / self._duration
                if accumulate:  # the accumulated error is smooth, and has no top modes
                    local = _LOCAL_PER_TOP_MODE * self._norm.mean_squares(error[-2:], degree)
                else:
                    local = self._norm.mean_squares(error)
                size_so_far = self._size + weight * self._norm.mean_squares(high.modes())
                noise = self._rounding.squares(np.maximum(size, size_so_far), length)
                ratios = _ratios(local, tolerance**2 * np.maximum(size, size_so_far), noise)
                if (ratio := float(ratios.max())) > 1:
                    with self._naming_blow_up(ratio):
                        controller.reject(low_state.t, length, ratio)
                    continue
                if accumulate:
                    self._error += weight * self._norm.mean_squares(error)
                    self._noise += weight * noise
            with self._naming_blow_up(ratio):
                controller.accept(end, length, ratio)
            self._size = size_so_far
            self._largest_ratio = np.maximum(self._largest_ratio, ratios)
            low_state, high_state = low.last, (high if accumulate else low).last
            yield result

    @contextmanager
    def _naming_blow_up(self, ratio: float) -> Iterator[None]:
        """Where the slabs get too short, add the usual cause in a nonlinear run."""
        try:
            yield
        except SolverError as error:
            if not self._operators.nonlinear:
                raise
            raise SolverError(
                f"{error} The last slab left a residual of {ratio:.2g} times the tolerance. With "
                "nonlinear terms, the usual cause is that the solution blows up there."
            ) from None

    def _next_slab(self, t: float) -> tuple[float, float]:
        """The end and length of the longest proposed slab that resolves the data."""
        stop = float(self._stops[np.searchsorted(self._stops, t, side="right")])
        while True:
            end, length = self._controller.propose(t, stop)
            if self._data_resolution.resolves(t, end, self._time.degree + 1):
                return end, length
            self._controller.reject(t, length)

    def _advance(
        self, state: VertexState, end: float, length: float, degree: int, rtol: float
    ) -> StepResult:
        """Solve one slab from a state, with iterations that reach `rtol` at least."""
        # A level's length recurs exactly; one that was cut short by a stop has the times' rounding.
        is_whole = length == self._controller.length
        uncertainty = 0.0 if is_whole else min(self._resolution, 1e-3 * length)
        step = Step(end, degree, length, uncertainty, rho_inf=self._time.rho_inf)
        return self._stepper.step(state, step._replace(rtol=max(rtol, DEFAULT_RTOL)))


def _ratios(squares: NDArray, allowed: NDArray, noise: NDArray) -> NDArray:
    """Each field's norm over what is allowed or is rounding, from the squares of all three."""
    allowed = np.maximum(allowed, noise)
    return np.sqrt(squares / np.where(allowed, allowed, np.inf))


def _stops(operators: Operators, data: Data, time: AdaptiveTime, start: float) -> NDArray:
    """The breakpoints inside the run, less those that rounding cannot tell apart, and its end."""
    margin = SHORTEST_SLAB * instants.resolution(start, time.end)
    stops = np.union1d(time.breakpoints, signal_jumps(operators, data, start, time.end))
    stops = stops[(stops > start + margin) & (stops < time.end - margin)]
    return np.append(stops[np.diff(stops, prepend=-np.inf) > margin], time.end)
