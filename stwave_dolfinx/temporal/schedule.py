"""The steps that a driver asks for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal import instants
from stwave_dolfinx.temporal.tableau import GaussTableau, gauss_tableau


class Step(NamedTuple):
    """One slab to be solved.

    Attributes:
        length: The nominal length, which is end − start up to rounding.
        uncertainty: A system that was made for a length this close may be used.
        is_last_use: Whether no later step has this degree and length.
        rtol: Iterations must reach this, also if the user's tolerances are looser.
    """

    end: float
    degree: int
    length: float
    uncertainty: float
    is_last_use: bool = False
    rho_inf: float = 1.0
    rtol: float = 1.0

    @property
    def tableau(self) -> GaussTableau:
        """The tableau of the step's equations."""
        return gauss_tableau(self.degree, self.rho_inf)


class Workload(NamedTuple):
    """How many slabs and distinct lengths a run has, for the choice of its solver."""

    degree: int
    slabs: int
    lengths: int
    duration: float
    shots: int = 1


class FixedSteps:
    """The steps between given vertices. There may be millions, so each is made when it is due."""

    def __init__(self, vertices: NDArray[np.float64], degree: int, rho_inf: float) -> None:
        self._ends = vertices[1:]
        self._degree = degree
        self._rho_inf = rho_inf
        self._lengths, self._uncertainties = nominal_lengths(vertices)
        distinct, from_last = np.unique(self._lengths[::-1], return_index=True)
        self._last_uses = set((len(self._ends) - 1 - from_last).tolist())
        self.workload = Workload(degree, len(self._ends), len(distinct), vertices[-1] - vertices[0])

    def after(self, t: float) -> Iterator[Step]:
        """Yield the steps from the vertex at the time `t` on."""
        for k in range(np.searchsorted(self._ends, t, side="right"), len(self._ends)):
            length = self._lengths.item(k)
            uncertainty = self._uncertainties.item(k)
            is_last_use = k in self._last_uses
            yield Step(
                self._ends.item(k), self._degree, length, uncertainty, is_last_use, self._rho_inf
            )


def nominal_lengths(vertices: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    """Each slab's length, and its uncertainty. Lengths that differ only by rounding become equal.

    They are replaced by their mean, so that the slabs still add up to the whole.
    """
    lengths = np.diff(vertices)
    noise = instants.resolution(vertices[0], vertices[-1])
    shortest: list[float] = []
    for length in np.unique(lengths).tolist():
        if not shortest or length - shortest[-1] > min(noise, 1e-3 * length):
            shortest.append(length)
    kind = np.searchsorted(shortest, lengths, side="right") - 1
    base = np.array(shortest)[kind]
    count = np.bincount(kind)[kind]
    mean = base + np.bincount(kind, lengths - base)[kind] / count
    return mean, np.minimum(noise / count, 1e-3 * mean) + 4 * instants.EPSILON * mean
