"""The answers to a drive at many frequencies, from few factorisations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import Singular, logger
from stwave_dolfinx.scheme.frequency.basis import Basis
from stwave_dolfinx.scheme.frequency.drive import Drive, KnownField
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.frequency.reduced import ReducedModel
from stwave_dolfinx.scheme.frequency.single import solve_tone

# An anchor costs about as much as so many frequencies that are solved one by one.
_ANCHOR_COST = 4
# The basis grows so many times at one anchor, and up to twice as often until that is reached.
_STEPS = 12
# The first anchor lies this fraction of the frequencies ahead.
_FIRST_REACH = 0.1
# The real part of an anchor, as a fraction of its distance from the next frequency, and the
# least one as a fraction of its modulus. So no anchor lies on a resonance.
_DAMPING, _LEAST_DAMPING = 0.2, 1e-3
# A basis with more vectors is replaced by a new one, since its work grows with their cube.
_MOST_VECTORS = 300
# Compressing the answers changes them by at most this fraction of the tolerance.
_COMPRESSION = 0.1


class Answers(NamedTuple):
    """A part of the fields at some frequencies of a sweep, as coefficients · vectors.

    Attributes:
        indices: The numbers of those frequencies, (frequencies,).
        coefficients: The array (frequencies, vectors).
        vectors: State vectors, (vectors, owned dofs).
    """

    indices: NDArray
    coefficients: NDArray
    vectors: NDArray


class Sweep:
    """Goes through rising frequencies with a reduced model. All methods are collective.

    A frequency for which the model does not pay, or cannot vouch, gets its own factorisation.

    Args:
        frequencies: Distinct frequencies in rising order.
        show: Takes the fraction of the frequencies that is done, and a text.

    Attributes:
        answers: The parts whose sum is the fields, once `run` has returned.
        rounding: By frequency, the estimate of each error that rounding has kept above `rtol`.
    """

    def __init__(
        self,
        T: FrequencyOperator,
        drive: Drive,
        frequencies: NDArray,
        rtol: float,
        show: Callable[[float, str], None],
    ) -> None:
        self._T = T
        self._drive = drive
        self._frequencies = frequencies
        self._rtol = rtol
        self._show = show
        self._done = 0
        self._pending = np.flatnonzero(frequencies).tolist()
        self._left_over: list[int] = []
        self.answers: list[Answers] = []
        self.rounding: dict[float, float] = {}

    def run(self) -> None:
        """Find the answers at all frequencies."""
        if self._drive.boundary:
            self.answers.append(self._boundary_values(self._drive.boundary))
        for index in np.flatnonzero(self._frequencies == 0).tolist():  # first, since it often fails
            self._solve_alone(index)
        while len(self._pending) > _ANCHOR_COST:
            self._use_one_basis()
        for index in self._left_over + self._pending:
            self._solve_alone(index)

    def _use_one_basis(self) -> None:
        """Go on with a new reduced model, until its basis is full or few frequencies are left."""
        model = ReducedModel(self._T, self._drive, (1 - _COMPRESSION) * self._rtol)
        found: dict[int, NDArray] = {}
        reach = int(_FIRST_REACH * len(self._pending))
        skipped = 1
        while self._pending and len(model.basis) < _MOST_VECTORS:
            before = len(found)
            self._use_one_anchor(model, min(reach, len(self._pending) // 2), found)
            gain = len(found) - before
            logger.debug("%d frequencies with a basis of %d.", gain, len(model.basis))
            if gain >= _ANCHOR_COST:
                skipped = 1
            elif reach < _ANCHOR_COST:  # the frequencies are far apart here
                skipped *= 2
                self._left_over += self._pending[:skipped]
                del self._pending[:skipped]
            reach = max(gain // 2, reach // 4)
            if len(self._pending) < _ANCHOR_COST:
                break
        if found:
            self.answers.append(self._compressed(model.basis, found))

    def _use_one_anchor(self, model: ReducedModel, reach: int, found: dict[int, NDArray]) -> None:
        """Solve the next frequencies with one factorisation.

        Args:
            reach: How many frequencies the anchor lies ahead of the next one.
            found: Receives the coordinates of each answer, by the number of its frequency.
        """
        pending = self._pending
        first, middle = self._frequencies[[pending[0], pending[reach]]]
        damping = max(_DAMPING * (middle - first), _LEAST_DAMPING * abs(middle))
        try:
            model.move_anchor(2 * np.pi * complex(damping, middle))
        except Singular:
            return
        steps = 0
        while pending:
            frequency = self._frequencies[pending[0]]
            trial = model.trial(frequency)
            if trial.is_accurate:
                found[pending.pop(0)] = trial.coordinates[0].copy()
                self._count(frequency)
            elif not trial.needs.any():
                self._left_over.append(pending.pop(0))
            elif steps < (2 * _STEPS if frequency <= middle or len(pending) < reach else _STEPS):
                model.improve(trial)
                steps += 1
            else:
                return

    def _compressed(self, basis: Basis, found: dict[int, NDArray]) -> Answers:
        """Some answers on a basis, with only as many vectors as their tolerance needs."""
        coordinates = np.array([np.pad(y, (0, len(basis) - len(y))) for y in found.values()])
        coordinates = coordinates if coordinates.imag.any() else coordinates.real
        # Each field gets a unit, and each frequency the size of its weakest field in those.
        sizes = basis.field_norms(coordinates)
        units = sizes.max(axis=0)
        units[units == 0] = 1
        weakest = np.min(sizes / units, axis=1, keepdims=True, where=sizes > 0, initial=1.0)
        scaled = coordinates / weakest
        left, values, _ = np.linalg.svd(scaled / units[basis.field_of], full_matrices=False)
        least = _COMPRESSION * self._rtol
        if np.finfo(float).eps * values.max(initial=0) > least:  # the SVD would lose a weak field
            left = np.eye(len(found))
        else:
            left = left[:, : np.count_nonzero(values > least)]
        left = self._T.comm.bcast(left)  # the SVD is not unique
        return Answers(np.array([*found]), weakest * left, basis.combined(left.conj().T @ scaled))

    def _solve_alone(self, index: int) -> None:
        """Solve at one frequency with a factorisation of its own."""
        frequency = float(self._frequencies[index])
        field, error = solve_tone(self._T, frequency, self._drive.load(frequency), self._rtol)
        if error > self._rtol:
            self.rounding[frequency] = error
        self.answers.append(Answers(np.array([index]), np.ones((1, 1)), field[None]))
        self._count(frequency)

    def _boundary_values(self, boundary: KnownField) -> Answers:
        """The boundary values at all frequencies, on a basis of their own."""
        T = self._T
        basis = Basis(T.comm, T.pencil.fields[:, boundary.support], float)
        rows = []
        for frequency in self._frequencies:
            self._drive.require_joined_values_to_fit(frequency)
            values = boundary.values(frequency)[None]
            basis.extend(values)
            rows.append(basis.coordinates(values)[0])
        vectors = np.zeros((len(basis), T.layout.size))
        vectors[:, boundary.support] = basis.combined(np.eye(len(basis)))
        coefficients = np.array([np.pad(y, (0, len(basis) - len(y))) for y in rows])
        return Answers(np.arange(len(rows)), coefficients, vectors)

    def _count(self, frequency: float) -> None:
        """Show that one more frequency is done."""
        self._done += 1
        self._show(self._done / len(self._frequencies), f"f = {frequency:.4g}")
