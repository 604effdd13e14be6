"""Error control. Each slab is solved at the user's degree and at the next one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import NotConverged, SolverError, logger
from stwave_dolfinx._core.info import timed
from stwave_dolfinx.drivers.error_control.data_resolution import DataResolution, signal_jumps
from stwave_dolfinx.drivers.error_control.drift import DriftControl
from stwave_dolfinx.drivers.error_control.estimate import difference
from stwave_dolfinx.drivers.error_control.field_rounding import FieldRounding
from stwave_dolfinx.drivers.error_control.motion import HIDDEN, Motion, MotionMeter
from stwave_dolfinx.drivers.error_control.quotients import quotient_or_zero
from stwave_dolfinx.drivers.error_control.step_size import SAFETY, SHORTEST_SLAB, StepSizeController
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.schedule import Step, Workload

# Splitting a slab costs digits, so the estimate is rounding below this.
_SMALLEST_RTOL = 1e-13
# The coarse slabs that are marched to find the size of the solution.
_PILOT_SLABS = 64
_SHORTEST_PILOT = 1 / 64  # of the longest slab
# Coarse slabs may overrate the deformation, so they start the filter sooner than a finished run.
_HIDDEN_IN_PILOT = 0.4
# They may also overrate a damped motion, so a march trusts only this fraction of their size.
_TRUSTED = 1 / 30
# A march looks at its error, and for a hidden wave, after each such fraction of the run.
_LOOK_AGAIN = 1 / 8
# A march fails if its error is this multiple of rtol at the end.
_MISSED = 2.0
# Before its end, a march fails if its error is this multiple of rtol.
_HOPELESS = 20.0
# A slab is taken back if the next one must be this many times shorter.
_STEEPEST_FALL = 20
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


class _Pass:
    """One march at two degrees, as far as it has come. Its arrays have the shape (2, fields).

    Attributes:
        low, high: The state at each degree. The higher one keeps its own, so that the difference
            holds the error of all earlier slabs.
        motion: The motion at the higher degree.
        error, noise: The mean squares over the whole run of the error so far, and of the rounding
            that the fields cause in each other.
        largest_ratio: The largest error ratio of a slab.
        drift: Tightens the tolerance of `march`. A pass of `solve` has None.
    """

    def __init__(self, first: VertexState, motion: Motion, drift: DriftControl | None) -> None:
        self.drift = drift
        self.low = self.high = first
        self.motion = motion
        self.error = np.zeros_like(motion.squares)
        self.noise = np.zeros_like(motion.squares)
        self.largest_ratio = np.zeros_like(motion.squares)

    def saved(self) -> "_Pass":
        """A copy to go back to. It shares the arrays, which are never changed in place."""
        other = copy(self)
        other.drift = copy(self.drift)
        return other

    def go_back_to(self, saved: "_Pass") -> None:
        """Forget the slabs since a copy was saved."""
        vars(self).update(vars(saved))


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
        self._meter = MotionMeter(discretisation, self._duration)
        self._controller = StepSizeController(state.t, time.end, time.max_length, time.degree + 1)
        with timed(info, "load"):
            self._data_resolution = DataResolution(
                operators, data, state.t, time.end, self._stops[:-1], time.rtol
            )
        self._rounding = FieldRounding(operators.pencil, self._meter.norm, self._controller.length)
        # From the coarse march: each field's mean square, and the least fraction of a field that is
        # deformation. Iterations are relative to the whole field, so that fraction tightens them.
        self._pilot_sizes = np.zeros(len(operators.pencil.fields))
        self._share = 1.0
        # The end and the length of the latest slab that was taken back.
        self._halved = -np.inf, np.inf
        # By formula (28): the order of the local errors over that of the accumulated error.
        order = 2 * time.degree - 1 if time.rho_inf < 1 else 2 * time.degree
        self._exponent = (time.degree + 1) / order

    def march(self) -> Iterator[StepResult]:
        """Yield the slabs of one pass, whose tolerance follows the error that has accumulated.

        Raises:
            SolverError: The whole error misses `rtol` all the same.
        """
        rtol = self._time.rtol
        pilot = self._pilot()
        drift = DriftControl(self._duration, self._time.degree + 1, self._exponent)

        def expected(motion: Motion) -> NDArray:
            """The scales that the whole run will have at least, unless its motion dies down."""
            so_far = self._scales(motion) * (self._duration / motion.duration) ** 0.5
            return np.maximum(so_far, _TRUSTED**2 * pilot)

        run = self._begin(drift)
        next_look = _LOOK_AGAIN * self._duration
        for result in self._slabs(run, rtol, expected):
            if result.slab.last.t == self._time.end:
                self._require_met(run, expected(run.motion), _MISSED)
            elif next_look <= run.motion.duration and run.low.t < self._time.end:
                # Not after each slab, so that a blow-up ends with the error that names it.
                self._require_met(run, np.maximum(expected(run.motion), pilot), _HOPELESS)
                next_look = run.motion.duration + _LOOK_AGAIN * self._duration
                self._meter.look_for_hidden_wave(run.motion, HIDDEN)
            yield result

    def passes(self) -> Iterator[Iterator[StepResult]]:
        """Yield marches with ever tighter tolerances, until the whole error meets `rtol`.

        Each march must be run to its end before the next one is asked for.
        """
        rtol = self._time.rtol
        tolerance = rtol
        expected = self._pilot()
        errors: list[float] = []
        while len(errors) < _MOST_PASSES:
            run = self._begin()
            yield self._pass(run, tolerance, expected)
            if self._meter.look_for_hidden_wave(run.motion, HIDDEN):
                expected = self._pilot()
                continue
            scales = self._scales(run.motion)
            errors.append(self._relative_error(run, scales))
            logger.info("The slabs have a relative error of about %.1e.", errors[-1])
            if errors[-1] <= _SLACK * rtol or _has_stalled(errors):
                break
            shrink = (SAFETY * rtol / errors[-1]) ** self._exponent
            used = run.largest_ratio * _ratios(expected, scales, run.noise / rtol**2).clip(1)
            tolerance = tolerance * used.max() * shrink
            expected = scales
        if errors[-1] > _SLACK * rtol:
            raise SolverError(
                f"rtol = {rtol:g} is out of reach: shorter slabs brought the error no lower than "
                f"{min(errors):.1e}. Raise rtol, or lower that of the IterativeSolver."
            )

    def _pass(self, run: _Pass, tolerance: float, expected: NDArray) -> Iterator[StepResult]:
        """Yield all slabs of a pass with one tolerance, whose scales are at least as expected."""
        return self._slabs(run, tolerance, lambda m: np.maximum(expected, self._scales(m)))

    def _slabs(
        self, run: _Pass, tolerance: float, scales_of: Callable[[Motion], NDArray]
    ) -> Iterator[StepResult]:
        """Yield each slab of a pass once the next one is known, so `run` is one slab ahead.

        A long slab can leave a wrong velocity in the modes that it does not resolve, and the same
        at both degrees. Only the next slab shows that, since it must be far shorter to follow the
        ringing. The long slab is then taken back, and halved.

        Args:
            tolerance: The bound on each slab's relative local error.
            scales_of: Gives the mean squares (2, fields) that this error is relative to, from the
                motion up to a slab's end.
        """
        held: StepResult | None = None
        before_held = run
        while run.low.t < self._time.end:
            before = run.saved()
            try:
                result = self._take_slab(run, tolerance, scales_of)
            except SolverError:
                if held:
                    yield held
                raise
            if held and self._falls_steeply(held.slab, result.slab):
                run.go_back_to(before_held)
                self._controller.reject(run.low.t, held.slab.length)
                self._halved = held.slab.last.t, held.slab.length
                held = None
                continue
            if held:
                yield held
            held = result
            before_held = before
        assert held is not None
        yield held

    def _falls_steeply(self, first: SlabPolynomial, second: SlabPolynomial) -> bool:
        """Whether a slab is far shorter than the one before it, and no breakpoint explains that."""
        if _STEEPEST_FALL * second.length >= first.length:
            return False
        return not np.isin([second.first.t, second.last.t], self._stops).any()

    def _relative_error(self, run: _Pass, scales: NDArray) -> float:
        """The largest error of a pass over its scale, where rounding counts as `rtol`."""
        rtol = self._time.rtol
        return rtol * float(_ratios(run.error, rtol**2 * scales, run.noise).max())

    def _require_met(self, run: _Pass, scales: NDArray, factor: float) -> None:
        """Raise if the error of a march is more than a factor above `rtol`."""
        error = self._relative_error(run, scales)
        if error > factor * self._time.rtol:
            raise SolverError(
                f"march has missed rtol = {self._time.rtol:g}: by t = {run.low.t:.9g} the relative "
                f"error of the run is about {error:.1e}, and march cannot repeat its slabs. Either "
                "early errors have grown, as in an unstable or chaotic motion: then use solve, or "
                "a max_length well below the slabs of this run. Or it is the rounding of a very "
                "slender or stiff body: then raise rtol."
            )

    def _scales(self, motion: Motion) -> NDArray:
        """What `rtol` is relative to, as mean squares over the whole run, (2, fields).

        They are those of the motion and the deformation. Where rounding would miss `rtol` of
        these, they are raised, but never above the mean square of u itself.
        """
        floor = np.minimum(self._meter.noise(motion) / self._time.rtol**2, motion.sizes)
        return np.maximum(motion.squares, floor) / self._duration

    def _pilot(self) -> NDArray:
        """Estimate the scales by a coarse march, (2, fields). A start from rest has none yet."""
        motion = self._coarse_motion()
        if self._meter.look_for_hidden_wave(motion, _HIDDEN_IN_PILOT):
            motion = self._coarse_motion()
        scales = self._scales(motion)
        self._pilot_sizes = motion.sizes / self._duration
        if self._meter.is_filtering:
            is_deformed = scales[1] > 0
            shares = scales[1, is_deformed] / self._pilot_sizes[is_deformed]
            self._share = float(shares.min(initial=1.0)) ** 0.5
        return scales

    def _coarse_motion(self) -> Motion:
        """The motion on the first of the longest slabs that resolve the data."""
        motion = self._meter.at_start()
        state = self._first
        self._controller.restart(state.t)
        while state.t < self._time.end and motion.slabs < _PILOT_SLABS:
            end, length = self._next_slab(state.t)
            try:
                slab = self._advance(state, end, length, self._time.degree + 1, _LOW_RTOL).slab
            except NotConverged:
                # Shorter slabs would follow a blow-up, whose size would loosen the tolerance.
                if length < _SHORTEST_PILOT * self._time.max_length:
                    break
                self._controller.reject(state.t, length)
                continue
            self._controller.accept(end, length, 0.0)
            state = slab.last
            motion = self._meter.extended(motion, slab.modes(), length)
        return motion

    def _begin(self, drift: DriftControl | None = None) -> _Pass:
        """Begin a pass at the start of the run."""
        self._controller.restart(self._first.t)
        self._halved = -np.inf, np.inf
        return _Pass(self._first, self._meter.at_start(), drift)

    def _take_slab(
        self, run: _Pass, tolerance: float, scales_of: Callable[[Motion], NDArray]
    ) -> StepResult:
        """Find the next slab whose relative local error meets a tolerance, and add it to a pass."""
        drift = run.drift
        degree, controller, meter = self._time.degree, self._controller, self._meter
        # The accumulated error is smooth, so the two top modes are local. Its slope is not small.
        first_top = max(degree, 2)
        t = run.low.t
        rtol = tolerance * self._share * (drift.factor if drift else 1.0)
        while True:
            end, length = self._next_slab(t)
            try:
                result = self._advance(run.low, end, length, degree, _LOW_RTOL * rtol)
                high = self._advance(run.high, end, length, degree + 1, _HIGH_RTOL * rtol).slab
            except NotConverged as failure:
                try:
                    controller.reject(t, length)
                except SolverError:
                    raise failure from None
                continue
            with timed(self._info, "update"):
                error = difference(high, result.slab)
                top = meter.mean_squares(error[first_top:], first_top)
                motion = meter.extended(run.motion, high.modes(), length)
                scales = scales_of(motion)
                sizes = np.maximum(self._pilot_sizes, motion.sizes / self._duration)
                noise = self._rounding.squares(sizes, length)
                ratios = _ratios(_LOCAL_PER_TOP_MODE * top, tolerance**2 * scales, noise)
            plain_ratio = float(ratios.max())
            ratio = drift.tightened(plain_ratio, length) if drift else plain_ratio
            with self._naming_blow_up(ratio):
                if ratio <= 1:
                    controller.accept(end, length, ratio)
                    break
                controller.reject(t, length, ratio)
        with timed(self._info, "update"):
            slab_error = top + meter.mean_squares(error[:first_top])
        if drift:
            drift.see(length, plain_ratio, slab_error, np.maximum(tolerance**2 * scales, noise))
        run.error = run.error + length / self._duration * slab_error
        run.noise = run.noise + length / self._duration * noise
        run.largest_ratio = np.maximum(run.largest_ratio, ratios)
        run.low = result.slab.last
        run.high = high.last
        run.motion = motion
        return result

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
        halved_end, halved_length = self._halved
        while True:
            end, length = self._controller.propose(t, stop)
            is_too_long = t < halved_end - self._resolution and length > 0.75 * halved_length
            if not is_too_long and self._data_resolution.resolves(t, end, self._time.degree + 1):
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
    return np.sqrt(quotient_or_zero(squares, np.maximum(allowed, noise)))


def _has_stalled(errors: list[float]) -> bool:
    """Whether the error is below one per cent, and the last three passes have not halved it."""
    return len(errors) > 3 and errors[-4] / 2 < errors[-1] < 0.01


def _stops(operators: Operators, data: Data, time: AdaptiveTime, start: float) -> NDArray:
    """The breakpoints inside the run, less those that rounding cannot tell apart, and its end."""
    margin = SHORTEST_SLAB * instants.resolution(start, time.end)
    stops = np.union1d(time.breakpoints, signal_jumps(operators, data, start, time.end))
    stops = stops[(stops > start + margin) & (stops < time.end - margin)]
    return np.append(stops[np.diff(stops, prepend=-np.inf) > margin], time.end)
