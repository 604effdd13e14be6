"""The motion of each field, against which its error is measured.

An offset or a rigid motion can be 10⁵ times the wave, so the size of u is no measure. A field has
two others, formulas (26) and (30) of docs/method.md. Its *motion* is u less its mean over time. Its
*deformation* is the part of the motion that the stiffness resists. An array (2, fields) has a row
for each of the two, and holds squared L² norms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import IterationFailed, Singular, logger
from stwave_dolfinx._core.rounding import random_signs, rounding_of
from stwave_dolfinx.drivers.error_control.field_rounding import FieldRounding
from stwave_dolfinx.drivers.error_control.quotients import quotient_or_zero
from stwave_dolfinx.linalg.methods.choice import ITERATIVE
from stwave_dolfinx.linalg.solvers import DEFAULT_RTOL
from stwave_dolfinx.linalg.systems.kernel_filter import KernelFilter
from stwave_dolfinx.results.norms import L2Norm
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.temporal.polynomials import inverse_norms

# The random combinations of a run's motion that tell how much of it is deformation.
_SAMPLES = 4
# A finished run is filtered if a field's deformation is below this fraction of its size.
HIDDEN = 0.25
# What iterations may leave in a run, relative to what they solve for.
_ITERATION_NOISE = 10 * DEFAULT_RTOL
# The effect of rounding is found over this fraction of the run, which the longest slabs have too.
_RESPONSE_TIME = 1 / 8
# The fraction of the most that rounding leaves in a row which all rows may have in common.
_COMMON = 1 / 64


@dataclass(frozen=True, eq=False)
class Motion:
    """How each field has moved on the slabs so far. `MotionMeter` makes and extends it.

    Attributes:
        slabs, duration: The number of those slabs, and the sum of their lengths.
        mean: The mean of u over that time, (owned dofs,).
        squares: The integrals over that time of the squared motion and deformation, (2, fields).
        sizes: The integral of the square of u itself, (fields,).
        samples: Random combinations of the motion, (samples, owned dofs). In any norm, the
            expected square of each is the integral of the squared motion.
    """

    slabs: int
    duration: float
    mean: NDArray
    squares: NDArray
    sizes: NDArray
    samples: NDArray


class MotionMeter:
    """Measures motions and errors on the dofs of one run. All of it is collective.

    It needs the solvers of the discretisation, so use it inside that `with` block.

    Args:
        duration: The length of the run.

    Attributes:
        norm: The plain L² norm of each field.
        is_filtering: Whether deformations are measured, which costs a solve for each Legendre mode.
            Until `look_for_hidden_wave` finds that they must be, their rows are zero.
    """

    def __init__(self, discretisation: Discretisation, duration: float) -> None:
        self._discretisation = discretisation
        self._operators = discretisation.operators
        self._duration = duration
        self.norm = L2Norm(self._operators)
        self.is_filtering = False
        self._has_failed = False
        # The mean squares that rounding causes, (2, fields), for fields of these mean squares.
        fields = len(self._operators.pencil.fields)
        self._response = np.zeros((2, fields))
        self._response_sizes = np.zeros(fields)

    def at_start(self) -> Motion:
        """The motion of a run that has no slab yet."""
        fields, dofs = self._operators.pencil.fields.shape
        squares = np.zeros((2, fields))
        return Motion(0, 0.0, np.zeros(dofs), squares, np.zeros(fields), np.zeros((_SAMPLES, dofs)))

    def extended(self, motion: Motion, modes: NDArray, length: float) -> Motion:
        """Add a slab to a motion. This is Welford's update, in which no offset has to cancel.

        Args:
            modes: The slab's Legendre coefficients, (degree + 1, owned dofs). The first row is
                overwritten.
            length: The slab's length.
        """
        sizes = motion.sizes + length * self.norm.mean_squares(modes)
        duration = motion.duration + length
        change = modes[0] - motion.mean
        mean = motion.mean + length / duration * change
        modes[0] = np.sqrt(motion.duration / duration) * change
        squares = motion.squares + length * self.mean_squares(modes)
        signs = np.random.default_rng(motion.slabs).choice([-1.0, 1.0], (_SAMPLES, len(modes)))
        weights = signs * np.sqrt(length / inverse_norms(len(modes) - 1))
        samples = motion.samples + weights @ modes
        return Motion(motion.slabs + 1, duration, mean, squares, sizes, samples)

    def of_run(
        self,
        slabs: Sequence[SlabPolynomial],
        modes_of: Callable[[SlabPolynomial], NDArray] = SlabPolynomial.modes,
    ) -> Motion:
        """The motion of a finished run, with its deformation if that is much smaller.

        Args:
            modes_of: Gives a slab's Legendre coefficients on the dofs of this meter.
        """
        motion = self.at_start()
        for slab in slabs:
            motion = self.extended(motion, modes_of(slab), slab.length)
        if not self.is_filtering and self.look_for_hidden_wave(motion, HIDDEN):
            return self.of_run(slabs, modes_of)
        return motion

    def mean_squares(self, modes: NDArray, first: int = 0) -> NDArray:
        """The mean over a slab of the squared norms of a polynomial and of its filtered part.

        Args:
            modes: Legendre coefficients, (modes, owned dofs).
            first: The degree of the first of them.

        Returns:
            The array (2, fields).
        """
        plain = self.norm.mean_squares(modes, first)
        if not self.is_filtering:
            return np.array([plain, np.zeros_like(plain)])
        return np.array([plain, self.norm.mean_squares(self._filter.apply_to_each(modes), first)])

    def look_for_hidden_wave(self, motion: Motion, fraction: float) -> bool:
        """Begin to filter if some field's deformation is below a fraction of its size.

        While filtering, this also renews the estimate of the rounding.

        Returns:
            Whether filtering begins now, so that earlier measurements lack their deformation.
        """
        if self._has_failed or not motion.sizes.any():
            return False
        was_filtering = self.is_filtering
        try:
            if was_filtering or self._hides_wave(motion, fraction):
                self._response = self._rounding_response(motion)
                self._response_sizes = motion.sizes / motion.duration
                self.is_filtering = True
        except (Singular, IterationFailed) as error:
            logger.info("Errors are measured against u itself. %s", error)
            self._has_failed = True
        return self.is_filtering and not was_filtering

    def noise(self, motion: Motion) -> NDArray:
        """The squared errors that rounding and iterations may leave in a run, (2, fields).

        They are integrals over time, like those of the motion.
        """
        sizes = motion.sizes
        if self._has_failed:
            return np.array([sizes, sizes])
        weights = np.maximum(motion.duration, quotient_or_zero(sizes, self._response_sizes))
        noise = weights * self._response + rounding_of(1.0) ** 2 * sizes
        if self._operators.nonlinear:  # its residual is relative to all forces, a preload too
            return noise + _ITERATION_NOISE**2 * sizes
        if self._discretisation.info.solver == ITERATIVE:
            return noise + _ITERATION_NOISE**2 * motion.squares[0]
        return noise

    def scales(self, motion: Motion) -> NDArray:
        """What the squared errors of a finished run are divided by, (2, fields).

        These are the squares of the motion and the deformation. Where one is only rounding, the
        square of u itself takes its place. A field that is zero, or is only the rounding of the
        others, gets infinity.
        """
        mean_length = motion.duration / motion.slabs
        rounding = FieldRounding(self._operators.pencil, self.norm, mean_length)
        scales = np.where(motion.squares > self.noise(motion), motion.squares, motion.sizes)
        is_zero = motion.sizes <= rounding.squares(motion.sizes, mean_length)
        return np.where(is_zero, np.inf, scales)

    def _hides_wave(self, motion: Motion, fraction: float) -> bool:
        """Whether the samples show a field whose deformation is below a fraction of its size."""
        # The few samples are no reason to make the matrices that the slabs do without.
        is_matrix_free = self._operators.pencil.is_matrix_free
        kernel_filter = self._filter_without_matrices if is_matrix_free else self._filter
        kept = self._summed_squares(kernel_filter.apply_to_each(motion.samples))
        whole = self._summed_squares(motion.samples)
        deformation = quotient_or_zero(motion.squares[0] * kept, whole)
        return bool((deformation < fraction**2 * motion.sizes).any())

    def _rounding_response(self, motion: Motion) -> NDArray:
        """The mean squares of the motion and deformation that the rounding of A u causes.

        They are large in a slender body, and where a stiff part is carried by a soft one.
        """
        operators, discretisation = self._operators, self._discretisation
        typical = abs(motion.mean) + abs(motion.samples) / np.sqrt(motion.duration)
        signs = random_signs(operators.comm, (2, *typical.shape))
        # With random signs a product is as large as its terms, and keeps the units of each row.
        terms = operators.linearised["stiffness"].apply_to_each(signs[0] * typical)
        solver = discretisation.solvers.for_single_shifts(
            "rounding", operators.pencil, discretisation.info
        )
        time = _RESPONSE_TIME * self._duration
        forces = rounding_of(1.0) * np.vstack([signs[1] * terms, _COMMON * abs(terms[:1])])
        responses = solver.solve_each(time**2 * forces, shift=time)
        # A free body drifts with the square of the time, also by a force that all rows share.
        drift = self._summed_squares(responses) / _RESPONSE_TIME**4
        deformation = self._summed_squares(self._filter.apply_to_each(responses[:-1]))
        return np.array([drift, deformation]) / _SAMPLES

    def _summed_squares(self, vectors: NDArray) -> NDArray:
        """The sum of the squared norms of the rows of an array (vectors, owned dofs), (fields,)."""
        return np.sum([self.norm.mean_squares(vector[None]) for vector in vectors], axis=0)

    @cached_property
    def _filter(self) -> KernelFilter:
        """The filter that leaves the deformation of a motion."""
        return self._new_filter(spares_matrices=False)

    @cached_property
    def _filter_without_matrices(self) -> KernelFilter:
        """A filter that assembles no matrix, and so takes longer for each vector."""
        return self._new_filter(spares_matrices=True)

    def _new_filter(self, spares_matrices: bool) -> KernelFilter:
        """Make a filter that leaves the deformation of a motion."""
        solvers, info = self._discretisation.solvers, self._discretisation.info
        return KernelFilter(
            self._operators.pencil,
            self._operators.linearised["stiffness"],
            self._duration,
            lambda operator: solvers.for_single_shifts(
                "motion", operator, info, spares_matrices=spares_matrices
            ),
        )
