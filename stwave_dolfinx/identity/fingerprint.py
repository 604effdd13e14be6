"""A few numbers that stand for something large, and how far rounding may move them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_LARGEST = 1e300  # stands for infinity, which JSON lacks


class Fingerprint(NamedTuple):
    """Real numbers, each with its own tolerance. A NaN is unknown, and agrees with anything."""

    values: NDArray
    tolerances: NDArray

    @staticmethod
    def of(values: ArrayLike, tolerances: ArrayLike) -> "Fingerprint":
        """The fingerprint of real or complex numbers. Each becomes two along a new last axis."""
        parts, allowed = np.empty((2, *np.shape(values), 2))
        parts[..., 0], parts[..., 1] = np.real(values), np.imag(values)
        allowed[...] = np.minimum(tolerances, _LARGEST)[..., None]
        return Fingerprint(np.maximum(np.minimum(parts, _LARGEST), -_LARGEST), allowed)

    @staticmethod
    def of_sums(sums: NDArray, squares: NDArray, tolerance: float) -> "Fingerprint":
        """The fingerprint of sums, given the sum of the squared terms of each."""
        return Fingerprint.of(sums, tolerance * (np.sqrt(squares.real) + abs(sums)))

    @staticmethod
    def joined(parts: list["Fingerprint"]) -> "Fingerprint":
        """One flat fingerprint with the numbers of several."""
        values = np.concatenate([part.values.ravel() for part in parts])
        return Fingerprint(values, np.concatenate([part.tolerances.ravel() for part in parts]))

    def loosened(self, tolerances: NDArray) -> "Fingerprint":
        """A copy of the fingerprint whose tolerances are at least the given ones."""
        return Fingerprint(self.values, np.maximum(self.tolerances, tolerances))

    def row(self, index: int) -> "Fingerprint":
        """The numbers at an index of the first axis."""
        return Fingerprint(self.values[index], self.tolerances[index])

    def to_json(self) -> dict[str, Any]:
        """The two arrays as nested lists, with None for NaN."""
        return {
            k: np.where(np.isnan(x), np.array(None), x).tolist() for k, x in self._asdict().items()
        }

    @staticmethod
    def from_json(entry: dict[str, Any]) -> "Fingerprint":
        """Read what `to_json` gave."""
        return Fingerprint(np.array(entry["values"], float), np.array(entry["tolerances"], float))


def agree(first: Fingerprint | None, second: Fingerprint | None) -> bool:
    """Whether two fingerprints differ by rounding only. None stands for zeros."""
    if first is None or second is None:
        given = first or second
        return given is None or not (abs(given.values) > 0).any()
    if first.values.shape != second.values.shape:
        return False
    allowed = np.maximum(first.tolerances, second.tolerances)
    return not (abs(first.values - second.values) > allowed).any()


def first_difference(first: dict[str, Fingerprint], second: dict[str, Fingerprint]) -> str:
    """The name of the first part in which two sets of fingerprints differ. It is empty if none."""
    return next(
        (name for name in first | second if not agree(first.get(name), second.get(name))), ""
    )
