"""What is looked at in each slab of a run."""

from collections.abc import Callable

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.diagnostics.growth import GrowthCheck
from stwave_dolfinx.diagnostics.instability import instability_in
from stwave_dolfinx.diagnostics.projection import warn_of_large_projection
from stwave_dolfinx.diagnostics.resolution import ResolutionWarnings
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.time_space import TimeSpace

_ALL_ZERO = (
    "the solution is zero, since the initial values, the load and the Dirichlet values are zero "
    "wherever they were sampled. Check that the time is passed to WaveProblem as t=, and that the "
    "load acts on free dofs. A narrow pulse needs shorter slabs, or smaller cells."
)


class SlabChecks:
    """Warns of unresolved data, of a wrong incident wave, of growth and of zero. All is collective.

    Args:
        may_grow: Whether growth is meant.
        report: Takes a finding of growth.
    """

    def __init__(
        self,
        operators: Operators,
        data: Data,
        first: VertexState,
        time: TimeSpace | AdaptiveTime,
        may_grow: bool,
        report: Callable[[str], None] = warn,
    ) -> None:
        self._comm, self._incident, self._report = operators.comm, data.incident, report
        self._end = time.vertices[-1] if isinstance(time, TimeSpace) else time.end
        self._resolution = isinstance(time, TimeSpace) and ResolutionWarnings(operators, data, time)
        self._growth, self._is_zero = not may_grow and GrowthCheck(operators, data), True
        self._is_stable, self._operators, self._first = True, operators, first

    def see(self, result: StepResult) -> None:
        """Take the next slab."""
        slab = result.slab
        if slab.first.t == self._first.t and self._operators.massless.has_constraints:
            warn_of_large_projection(self._operators, self._first, slab)
        is_last = slab.last.t == self._end
        if self._resolution:
            self._resolution.report(slab.last.t)
        for wave in self._incident:
            wave.check(slab.first.t, slab.last.t, slab.degree, is_last)
        if self._growth and (finding := self._growth.see(result, is_last)):
            self._report(finding)
        if self._is_stable and (finding := instability_in(self._operators, result)):
            self._is_stable = False
            self._report(finding)
        if self._is_zero:
            arrays = slab.first.u, slab.last.u, slab.stage_derivatives
            self._is_zero = not any_rank(self._comm, any(array.any() for array in arrays))
        if self._is_zero and is_last:
            warn(_ALL_ZERO)
