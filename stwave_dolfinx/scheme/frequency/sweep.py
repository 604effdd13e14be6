"""The answers to a drive at many frequencies, from few factorisations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import Singular, logger
from stwave_dolfinx.linalg.basis import Basis
from stwave_dolfinx.scheme.frequency.drive import Drive, KnownField
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator
from stwave_dolfinx.scheme.frequency.reduced import ReducedModel
from stwave_dolfinx.scheme.frequency.single import solve_tone

# An anchor costs about as much as so many frequencies that are solved one by one.
_ANCHOR_COST = 4
# One anchor may add so many corrections for the drive. In 3D a new factorisation costs more.
_CORRECTIONS = 1
_CORRECTIONS_IN_3D = 10
# One anchor may add so many corrections for the random load.
_RANDOM_CORRECTIONS = 24
# The first anchor lies this fraction of all frequencies ahead.
_FIRST_REACH = 0.2
# A later anchor lies ahead by this fraction of the frequencies that the one before has solved, and
# by no more than this fraction of those that are left.
_REACH = 0.6
# The real part of an anchor is this fraction of its distance from the next frequency.
_DAMPING = 0.2
# That real part is at least this fraction of the anchor's frequency, so it lies on no resonance.
_LEAST_DAMPING = 1e-3
# A basis with more vectors is replaced by a new one, since its work grows with their cube.
_MOST_VECTORS = 300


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


class Progress:
    """Counts the frequencies that are done, over one sweep or several.

    Args:
        show: Takes the fraction of the frequencies that is done, and a text.
    """

    def __init__(self, show: Callable[[float, str], None], total: int) -> None:
        self._show = show
        self._total = total
        self._done = 0

    def count(self, frequency: float) -> None:
        """Show that one more frequency is done."""
        self._done += 1
        self._show(self._done / self._total, f"f = {frequency:.4g}")


class Sweep:
    """Goes through rising frequencies with a reduced model. All methods are collective.

    A frequency for which the model does not pay, or cannot vouch, gets its own factorisation.

    Args:
        frequencies: Distinct frequencies in rising order.
        count: Is called with each frequency that is done.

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
        count: Callable[[float], None],
    ) -> None:
        self._T = T
        self._drive = drive
        self._frequencies = frequencies
        self._rtol = rtol
        self._count = count
        self._pending = np.flatnonzero(frequencies).tolist()
        self._weights = T.weights(2j * np.pi * frequencies)
        self._reach = int(_FIRST_REACH * len(frequencies))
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
        pending = self._pending
        typical = self._frequencies[pending[len(pending) // 2]]
        model = ReducedModel(self._T, self._drive, self._rtol, typical)
        found: dict[int, NDArray] = {}
        skipped = 1
        while len(pending) >= _ANCHOR_COST and len(model.basis) < _MOST_VECTORS:
            reach = min(self._reach, int(_REACH * len(pending)))
            before = len(found)
            self._use_one_anchor(model, reach, found)
            gain = len(found) - before
            logger.debug("Solved %d frequencies with a basis of %d.", gain, len(model.basis))
            # If the anchor was not reached, the next one lies in the middle of the gap.
            self._reach = int(_REACH * gain) if gain > reach else (reach - gain) // 2
            if gain >= _ANCHOR_COST:
                skipped = 1
            elif reach < _ANCHOR_COST:  # the frequencies are far apart here
                skipped *= 2
                self._left_over += pending[:skipped]
                del pending[:skipped]
        if found:
            self.answers.append(_on_basis(model.basis, found))

    def _use_one_anchor(self, model: ReducedModel, reach: int, found: dict[int, NDArray]) -> None:
        """Solve the next frequencies with one factorisation.

        Args:
            reach: How many frequencies the anchor lies ahead of the next one.
            found: Receives the coordinates of each answer, by the number of its frequency.
        """
        pending = self._pending
        window = self._frequencies[pending[: 2 * reach + 1]]
        middle = window[reach]
        damping = max(_DAMPING * (middle - window[0]), _LEAST_DAMPING * abs(middle))
        try:
            model.move_anchor(2 * np.pi * complex(damping, middle), window)
        except Singular:
            return
        for_drive = _CORRECTIONS_IN_3D if self._T.pencil.dimension == 3 else _CORRECTIONS
        for_modes = _RANDOM_CORRECTIONS
        while pending:
            index = pending[0]
            trial = model.trial(self._frequencies[index], self._weights[index])
            if trial.is_accurate:
                found[pending.pop(0)] = trial.coordinates[0].copy()
                self._count(trial.frequency)
            elif not (trial.lacks_answer or trial.lacks_modes):  # rounding is in the way
                self._left_over.append(pending.pop(0))
            else:
                if trial.lacks_answer:
                    for_drive -= 1
                if trial.lacks_modes:
                    for_modes -= 1
                if min(for_drive, for_modes) < 0:
                    return
                model.improve(trial)

    def _solve_alone(self, index: int) -> None:
        """Solve at one frequency with a factorisation of its own."""
        frequency = float(self._frequencies[index])
        field, error = solve_tone(self._T, frequency, self._drive.load(frequency), self._rtol)
        if error > self._rtol:
            self.rounding[frequency] = error
        self.answers.append(_one_each(np.array([index]), field[None]))
        self._count(frequency)

    def _boundary_values(self, boundary: KnownField) -> Answers:
        """The boundary values at all frequencies, on a basis of their own."""
        T = self._T
        basis = Basis(T.comm, T.pencil.fields[:, boundary.support], float)
        found = {}
        for index, frequency in enumerate(self._frequencies):
            self._drive.require_joined_values_to_fit(frequency)
            values = boundary.values(frequency)[None]
            basis.extend(values)
            found[index] = basis.coordinates(values)[0]
        answers = _on_basis(basis, found)
        vectors = np.zeros((len(answers.vectors), T.layout.size))
        vectors[:, boundary.support] = answers.vectors
        return answers._replace(vectors=vectors)


def _on_basis(basis: Basis, found: dict[int, NDArray]) -> Answers:
    """Turn coordinates in a basis into answers, in the form that takes less memory.

    Args:
        found: By the number of its frequency, the coordinates of each answer. They lack the
            vectors that the basis has gained since.
    """
    indices = np.array([*found])
    coordinates = np.zeros((len(found), len(basis)), complex)
    for row, y in zip(coordinates, found.values(), strict=True):
        row[: len(y)] = y
    if 2 * len(found) < len(basis):
        return _one_each(indices, basis.combined(coordinates))
    return Answers(indices, coordinates, basis.vectors())


def _one_each(indices: NDArray, fields: NDArray) -> Answers:
    """The answers that keep each of some fields (frequencies, owned dofs), as two real vectors."""
    coefficients = np.kron([1, 1j], np.eye(len(fields)))
    return Answers(indices, coefficients, np.concatenate([fields.real, fields.imag]))
