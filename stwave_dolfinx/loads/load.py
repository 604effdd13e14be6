"""The load on a slab, as its moments ∫ F L_k dt against Legendre polynomials."""

import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.general import GeneralLoad
from stwave_dolfinx.loads.moving import MovingLoad
from stwave_dolfinx.loads.separable import SeparableLoad
from stwave_dolfinx.loads.term import LoadKind, LoadTerm
from stwave_dolfinx.temporal.signals import Rule

KINDS: tuple[type[LoadKind], ...] = (SeparableLoad, MovingLoad, GeneralLoad)


class Load:
    """The sum of all terms, with the coefficients as they are now. All methods are collective.

    Args:
        rule: The Gauss rule that the user asked for, if any.
        further: Terms that are not made from the forms.

    Attributes:
        highest_mode: The highest Legendre mode of a smooth load that the rule finds.
        support, signals, dipoles, fields: Those of all terms together.
    """

    def __init__(
        self, forms: LoadForms, rule: Rule | None, further: Sequence[LoadTerm] = ()
    ) -> None:
        self.rule = rule
        self.highest_mode = sys.maxsize if self.rule is None else len(self.rule[0]) - 1
        self.terms: list[LoadTerm] = [kind(forms, rule) for kind in KINDS if kind.occurs(forms)]
        self.terms += further
        self.signals = list(dict.fromkeys(s for term in self.terms for s in term.signals))
        self.comm, self.dipoles = (
            forms.layout.comm,
            {s for term in self.terms for s in term.dipoles},
        )
        self.fields = [field for term in self.terms for field in term.fields]
        touched = np.zeros(forms.layout.size, bool)
        for term in self.terms:
            touched[term.support] = True
        self.support: NDArray | slice = slice(None) if touched.all() else np.flatnonzero(touched)
        self._size, numbers = np.count_nonzero(touched), np.cumsum(touched) - 1
        self._places = [t.support if touched.all() else numbers[t.support] for t in self.terms]

    def moments(self, start: float, end: float, degree: int) -> NDArray | None:
        """∫ F L_k dt over a slab for k = 0 … degree, on the support. None without a load."""
        if len(self.terms) < 2:
            return self.terms[0].moments(start, end, degree) if self.terms else None
        total = np.zeros((degree + 1, self._size), SCALAR)
        for term, places in zip(self.terms, self._places, strict=True):
            total[:, places] += term.moments(start, end, degree)
        return total


class LoadValues:
    """F at single times, on all owned dofs. Making one and calling it are collective."""

    def __init__(self, forms: LoadForms) -> None:
        self._load, self._size = Load(forms, (np.zeros(1), np.ones(1))), forms.layout.size

    def __call__(self, t: float) -> NDArray:
        values, end = np.zeros(self._size, SCALAR), t + max(abs(t), 1)  # the only node is the start
        if (moments := self._load.moments(t, end, 0)) is not None:
            values[self._load.support] = moments[0] / (end - t)
        return values
