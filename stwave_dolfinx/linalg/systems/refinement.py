"""Solving a system to a tolerance: a first guess, and passes that refine it.

A pass solves the shifted systems by iteration, for the residual that the passes before it left. The
true residual of each field decides when to stop. All residuals are measured with the rows scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx._core.rounding import random_signs, rounding_of
from stwave_dolfinx.linalg.methods.protocols import ANY_PACE, Pace
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling
from stwave_dolfinx.linalg.systems.automatic import AutomaticTolerance, top_mode
from stwave_dolfinx.temporal.polynomials import to_legendre

_MOST_PASSES = 16
# A Krylov method may stall if it is asked to gain more than this in one pass.
_MOST_GAIN = 1e-11
# A pass has stalled if it leaves more than this fraction of its residual.
_LEAST_GAIN = 0.1
# A relative residual above this is taken for rounding only if it has stalled.
_FAR_FROM_ROUNDING = 1e-9
# The first guess leaves out directions in which the earlier stages have less of their square.
_DEPENDENT = 1e-13
# Without matrices, a first guess costs as much as a digit. If it gains less than that, so many
# slabs go without one.
_GUESS_PAUSE = 3

# The relative residual that the automatic tolerance's first pass aims at on the first slab.
_FIRST_AIM = 1e-5


class ResidualTooLarge(IterationFailed):
    """The passes ran to their end without reaching the tolerance. Other iterations would too."""


class Series(NamedTuple):
    """Names the solves of a run that continue each other from slab to slab."""

    is_transposed: bool
    is_imaginary_part: bool


class Precedent(NamedTuple):
    """What one slab's solve tells the next solve of its series.

    Attributes:
        solution: The stage derivatives, as the array (stages, owned dofs).
        aim: About the relative residual that the automatic tolerance will allow.
        debt: The integral over the slab of the residual that the automatic tolerance has left, as
            the array (owned dofs,). The next slab makes up for it. Otherwise a rigid motion or a
            gradient would keep the errors of all slabs.
        pause: The number of slabs that are to go without a first guess.
    """

    solution: NDArray
    aim: float
    debt: NDArray | None
    pause: int


@dataclass
class _Start:
    """What the passes start from.

    Attributes:
        guess: An approximate solution, if there is one.
        earlier_top_mode: The `top_mode` of the slab before, if that had the same degree.
        aim: The relative residual that a first pass aims at under the automatic tolerance. Each
            pass renews it.
        pause: The number of later slabs that are to go without a first guess.
    """

    guess: NDArray | None = None
    earlier_top_mode: NDArray | None = None
    aim: float = _FIRST_AIM
    pause: int = 0


@dataclass
class Tolerance:
    """What one solve asks of an iteration. A direct method ignores it.

    Attributes:
        tightest, loosest: The range into which the method's own relative tolerance is moved.
        automatic_slabs: If a slab is to be solved only as far as its error in time needs, the
            number of slabs in the run. Otherwise zero.
        precedents: What the run's earlier solves left, which this solve reads and replaces. With
            None, the iteration starts from zero and leaves nothing.
        pace: How fast the iteration must gain.
        unfinished: How far the passes had come when they failed. A new attempt starts there.
    """

    tightest: float = 0.0
    loosest: float = 1.0
    automatic_slabs: int = 0
    precedents: dict[Series, Precedent] | None = None
    pace: Pace = ANY_PACE
    unfinished: dict[Series, _Start] = field(default_factory=dict)


@dataclass
class Refinement:
    """Solves Σ g_k(S) ⊗ K_k x = rhs by passes of an inexact solver. All methods are collective.

    Vectors are arrays (stages, owned dofs).

    Attributes:
        shifts: The matrix S.
        scaling: The scaling of the K_k, or of their transposes if the series is transposed.
        series: If it is transposed, each K_k is replaced by its transpose. S is not.
        solve_roughly: From a right-hand side and the norm of the residual to aim at, to a solution.
        is_single_precision: Whether `solve_roughly` has so few digits that a stall is a failure.
        automatic_tolerance: Gives the automatic tolerance for this operator and scaling.
    """

    operator: Operator
    shifts: NDArray
    scaling: Scaling
    series: Series
    tolerance: Tolerance
    solve_roughly: Callable[[NDArray, float], NDArray]
    is_single_precision: bool
    automatic_tolerance: Callable[[], AutomaticTolerance]

    def solve(self, rhs: NDArray, rtol: float) -> NDArray:
        """The solution, given the method's own relative tolerance."""
        tolerance = self.tolerance
        rtol = min(max(rtol, tolerance.tightest), tolerance.loosest)
        length = 2 * np.trace(self.shifts)  # of a slab, since the trace of a is about 1/2
        if self.series not in tolerance.unfinished:
            tolerance.unfinished[self.series] = self._start(rhs, length)
        start = tolerance.unfinished[self.series]
        x, residual = self._refine(rhs, rtol, start)
        del tolerance.unfinished[self.series]
        if tolerance.precedents is not None:
            debt = length * to_legendre(len(x))[0] @ residual if tolerance.automatic_slabs else None
            tolerance.precedents[self.series] = Precedent(x, start.aim, debt, start.pause)
        return x

    def _start(self, rhs: NDArray, length: float) -> _Start:
        """Use up the precedent of this series, so that its memory is free during the passes.

        Its debt is added to `rhs`, as a mean over a slab of this length.
        """
        precedent = (self.tolerance.precedents or {}).pop(self.series, None)
        if precedent is None:
            return _Start()
        if precedent.debt is not None and self.tolerance.automatic_slabs:
            rhs += precedent.debt / length
        earlier = precedent.solution
        top = top_mode(earlier) if len(earlier) == len(rhs) else None
        if precedent.pause:
            return _Start(None, top, precedent.aim, precedent.pause - 1)
        return _Start(self._first_guess(earlier, rhs), top, precedent.aim)

    def _refine(self, rhs: NDArray, rtol: float, start: _Start) -> tuple[NDArray, NDArray]:
        """Make passes until no field's residual exceeds `rtol` times the least right-hand side.

        A residual that the automatic tolerance allows is accepted too, and so is mere rounding.

        Returns:
            The solution and its residual.
        """
        given = self._sizes(rhs)
        total = float(np.hypot.reduce(given))
        if not 0 < total < np.inf:
            return rhs, rhs  # the caller finds what is not finite
        x, residual, before = self._better_of_guess_and_zero(start.guess, rhs, total)
        has_poor_guess = start.guess is not None and before > _LEAST_GAIN * total
        if has_poor_guess and self.operator.is_matrix_free:
            start.pause = _GUESS_PAUSE
        start.guess = x  # the passes change it in place
        judge = self._automatic_tolerance(len(rhs))
        slabs = self.tolerance.automatic_slabs
        aim = start.aim if judge else 0.0
        target = max(rtol, aim, _MOST_GAIN) * total
        for count in range(_MOST_PASSES):
            x += self.solve_roughly(residual, target)
            del residual  # before the next one is made
            residual = self._multiply(x)
            np.subtract(rhs, residual, out=residual)
            missed = self._sizes(residual)
            automatic = judge.allowed(x, residual, start.earlier_top_mode, slabs) if judge else 0.0
            start.aim = automatic / total / 1.5
            if (missed <= automatic).all():
                return x, residual
            # The tests below cost further products, which a pass far from the end can spare.
            if max(10 * rtol, _FAR_FROM_ROUNDING) * total < missed.max() < _LEAST_GAIN * before:
                before = missed.max()
                target = max(automatic / 2, max(rtol, _MOST_GAIN) * total)
                continue
            allowed = max(rtol * self._least_side(x, missed, total), automatic)
            if (missed <= allowed).all():
                return x, residual
            bounds = np.maximum(allowed, self._rounding(x, given, total))
            is_missed = ~(missed <= bounds)
            if not is_missed.any():
                return x, residual

            worst = missed[is_missed].max()
            has_diverged = not missed.max() < total
            # The first pass may gain little, as the basis of the shifts magnifies what it leaves.
            has_stalled = count > 0 and worst > max(_LEAST_GAIN * before, 10 * target)
            if self.is_single_precision and (has_stalled or has_diverged):
                raise IterationFailed("Single precision has gained too little.")
            if has_diverged:
                break
            # The rounding of a large field would hide the residual of a small one.
            residual *= self.operator.fields[is_missed].any(axis=0)
            before = worst
            target = max(bounds.min() / 2, _MOST_GAIN * worst)
        raise ResidualTooLarge(
            f"The iteration failed: its true relative residual is {missed.max() / total:.1e}, "
            f"where {rtol:.1e} is needed in each field. In petsc_options, ksp_type must name "
            "a Krylov method: pc_type does not solve the system."
        )

    def _automatic_tolerance(self, degree: int) -> AutomaticTolerance | None:
        """The automatic tolerance, if it is asked for and the stages show their error in time.

        They do not at degree 1, or if a dof has no mass.
        """
        if not self.tolerance.automatic_slabs or degree == 1 or self.operator.lacks_pivots:
            return None
        return self.automatic_tolerance()

    def _multiply(self, x: NDArray) -> NDArray:
        return self.operator.apply_stages(self.shifts, x, self.series.is_transposed)

    def _sizes(self, residual: NDArray) -> NDArray:
        """The scaled norm of each field of a residual or a right-hand side."""
        return self.operator.field_norms(residual, self.scaling.rows)

    def _better_of_guess_and_zero(
        self, guess: NDArray | None, rhs: NDArray, total: float
    ) -> tuple[NDArray, NDArray, float]:
        """The first iterate, its residual, and that residual's size. `total` is the size of rhs."""
        if guess is not None:
            residual = self._multiply(guess)
            np.subtract(rhs, residual, out=residual)
            if (size := self._sizes(residual).max()) < total:
                return guess, residual, size
        return np.zeros(rhs.shape, rhs.dtype), rhs, total

    def _least_side(self, x: NDArray, missed: NDArray, total: float) -> float:
        """The size of the smallest right-hand side of any field.

        A field's right-hand side includes the couplings to it, so it is its diagonal block times x.
        """
        fields = self.operator.fields
        if len(fields) == 1:
            return total
        own = self._sizes(np.sum([dofs * self._multiply(dofs * x) for dofs in fields], axis=0))
        sizes = np.where(own, own, self.operator.field_norms(x / self.scaling.columns))
        sizes = np.maximum(sizes, missed)
        return sizes[sizes > 0].min(initial=total)

    def _rounding(self, x: NDArray, given: NDArray, total: float) -> NDArray:
        """The residual that rounding may leave in each field, given the sizes of the rhs."""
        terms = self._sizes(self._multiply(random_signs(self.operator.comm, x.shape) * x))
        # A field that should be zero has no terms but the rounding of the other fields.
        return rounding_of(terms + np.where(given, given, rounding_of(total)))

    def _first_guess(self, earlier: NDArray, rhs: NDArray) -> NDArray | None:
        """Galerkin's solution in the span of the rows of `earlier`, unless it is not finite."""
        operator = self.operator
        units = self.scaling.columns
        comm = operator.comm
        scaled = earlier * (operator.free / units)
        size = largest(comm, scaled)
        if not 0 < size < np.inf:
            return None
        scaled /= size
        squares, directions = np.linalg.eigh(reduce(comm, scaled @ scaled.conj().T))
        is_kept = squares > _DEPENDENT * squares[-1]
        basis = (directions[:, is_kept] / squares[is_kept] ** 0.5).conj().T @ scaled
        basis *= units
        del scaled

        products = operator.products(basis, self.series.is_transposed)
        system = sum(
            np.kron(term.function(self.shifts), basis.conj() @ product.T)
            for term, product in zip(operator.terms, products, strict=True)
        )
        system = reduce(comm, system)
        load = reduce(comm, rhs @ basis.conj().T)
        if not (np.isfinite(system).all() and np.isfinite(load).all()):
            return None
        return np.linalg.lstsq(system, load.ravel(), rcond=None)[0].reshape(load.shape) @ basis
