"""The load on a slab, as its moments ∫ F L_k dt against Legendre polynomials."""

import sys
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core import variation
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.products.batch import repeated
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.general import GeneralLoad
from stwave_dolfinx.loads.moving import MovingLoad
from stwave_dolfinx.loads.separable import SeparableLoad
from stwave_dolfinx.loads.term import LoadKind, LoadTerm, LoadVariation
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.temporal.signals import Rule

KINDS: tuple[type[LoadKind], ...] = (SeparableLoad, MovingLoad, GeneralLoad)


class Load:
    """The sum of all terms, with the coefficients as they are now. All methods are collective.

    Args:
        rule: The Gauss rule that the user asked for, if any.
        further: Terms that are not made from the forms.

    Attributes:
        highest_mode: The highest Legendre mode of a smooth load that the rule finds.
        support, signals, dipoles, paths, fields: The attributes of `LoadTerm`, joined over all
            terms.
    """

    def __init__(
        self, forms: LoadForms, rule: Rule | None, further: Sequence[LoadTerm] = ()
    ) -> None:
        terms = [kind(forms, rule) for kind in KINDS if kind.occurs(forms)]
        self.rule = rule
        self.highest_mode = sys.maxsize if rule is None else len(rule[0]) - 1
        self._join([*terms, *further], forms.layout.comm, forms.layout.size)

    def _join(self, terms: list[Any], comm: MPI.Comm, size: int) -> None:
        """Take these terms, and join their attributes. The vectors have `size` owned dofs."""
        self.terms = terms
        self.comm = comm
        self.signals = list(dict.fromkeys(s for term in terms for s in term.signals))
        self.dipoles = {s for term in terms for s in term.dipoles}
        self.paths = [function for term in terms for function in term.paths]
        self.fields = [field for term in terms for field in term.fields]
        touched = np.zeros(size, bool)
        for term in terms:
            touched[term.support] = True
        dofs = np.flatnonzero(touched)
        self.support: NDArray | slice = slice(None) if len(dofs) == size else dofs
        self._size = len(dofs)
        self._places = [self.places(term.support, size) for term in terms]

    def places(self, dofs: NDArray | slice, size: int) -> NDArray | slice:
        """Where some of the `size` dofs lie in the support."""
        if isinstance(self.support, slice):
            return dofs
        indices = np.arange(size)[dofs] if isinstance(dofs, slice) else dofs
        return np.searchsorted(self.support, indices)

    def moments(self, start: float, end: float, degree: int) -> NDArray | None:
        """∫ F L_k dt over a slab, (degree + 1, support). None if there is no load."""
        if len(self.terms) < 2:
            return self.terms[0].moments(start, end, degree) if self.terms else None
        total = np.zeros((degree + 1, self._size), SCALAR)
        for term, places in zip(self.terms, self._places, strict=True):
            total[:, places] += term.moments(start, end, degree)
        return total

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments of the whole load change with the controls."""
        parts = [term.variation(perturbation) for term in self.terms]
        return lambda *slab: variation.total(part(*slab) for part in parts)


class BatchLoad(Load):
    """The load on the vectors of a batch.

    Args:
        shared: The load that acts in all shots.
        shot_loads: The further load of each shot.
        size: The number of owned dofs of one shot.
    """

    def __init__(self, shared: Load, shot_loads: list[Load], size: int) -> None:
        shots = len(shot_loads)
        self.rule = shared.rule
        self.highest_mode = shared.highest_mode
        parts = [(shared, range(shots)), *((load, [k]) for k, load in enumerate(shot_loads))]
        terms = [_ForShots(*part, shots, size) for part in parts if part[0].terms]
        self._join(terms, shared.comm, size * shots)


class _ForShots:
    """A load that acts in some shots of a batch, as a `LoadTerm`.

    Args:
        chosen: The indices of these shots: either one or all.
        shots, size: The number of shots in the batch, and of owned dofs in each.
    """

    def __init__(self, load: Load, chosen: Sequence[int], shots: int, size: int) -> None:
        self._load = load
        self._count = len(chosen)
        self._size = size * shots
        self.signals = load.signals
        self.dipoles = load.dipoles
        self.fields = load.fields
        self.paths = load.paths
        self.support = (shots * np.arange(size)[load.support, None] + chosen).ravel()
        self._whole = slice(None) if len(chosen) == shots else slice(chosen[0], None, shots)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        moments = self._load.moments(start, end, degree)
        assert moments is not None
        return moments if self._count == 1 else np.repeat(moments, self._count, axis=1)

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        change = self._load.variation(perturbation)
        return lambda *slab: repeated(change(*slab), self._count).spread(self._whole, self._size)


class LoadValues:
    """F at single times, on all owned dofs. Making one and calling it are collective."""

    def __init__(self, forms: LoadForms) -> None:
        at_start = np.zeros(1), np.ones(1)  # a rule whose only node is the start of the interval
        self._load = Load(forms, at_start)
        self._size = forms.layout.size

    def __call__(self, t: float) -> NDArray:
        values = np.zeros(self._size, SCALAR)
        end = t + max(abs(t), 1)  # any later time serves, if rounding tells it from t
        if (moments := self._load.moments(t, end, 0)) is not None:
            values[self._load.support] = moments[0] / (end - t)
        return values
