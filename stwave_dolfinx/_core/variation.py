"""First-order changes of arrays, as chains of linear maps that can be run forwards or transposed.

The scheme states only its tangent, in terms of `Variation`. `values` then gives the change of the
results, and `transpose` the adjoint. The weights w of an array x stand for Re Σ w x, without
conjugation. A map need only be linear over the real numbers.

All ranks build the same chain, and run it in the same order. So a map may be collective.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from operator import neg
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.linear_map import LinearMap

Map = Callable[[NDArray], NDArray]
Dofs = NDArray | slice
_ages = count()


class _Term(NamedTuple):
    """A map of another variation. With `dofs`, it reads only these of so many entries."""

    source: "Variation"
    forward: Map
    transposed: Map
    dofs: tuple[Dofs, int] | None = None


class Variation:
    """The change of an array (rows, entries). It is false if it is zero for all changes.

    `table @ x` combines its rows, and `factors * x` scales it. No map may change its argument.
    """

    __array_ufunc__ = None  # so that NumPy leaves those products to this class

    def __init__(self, *terms: _Term) -> None:
        self.terms, self.age = [term for term in terms if term.source], next(_ages)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def mapped(self, forward: Map, transposed: Map) -> "Variation":
        """Its image under any linear map."""
        return Variation(_Term(self, forward, transposed))

    def __add__(self, other: "Variation") -> "Variation":
        if not (self and other):
            return self or other
        return Variation(_Term(self, _same, _same), _Term(other, _same, _same))

    def __neg__(self) -> "Variation":
        return self.mapped(neg, neg)

    def __sub__(self, other: "Variation") -> "Variation":
        return self + -other

    def __rmul__(self, factors: Any) -> "Variation":
        return self.mapped(lambda x: factors * x, lambda w: factors * w)

    def __rmatmul__(self, table: Any) -> "Variation":
        table = np.atleast_2d(table)
        return self.mapped(lambda x: table @ x, lambda w: table.T @ w)

    def __matmul__(self, matrix: Any) -> "Variation":
        """Each row times a dense or sparse matrix of this rank's."""
        return self.mapped(lambda x: x @ matrix, lambda w: w @ matrix.T)

    def through(self, matrix: LinearMap) -> "Variation":
        """The product of a distributed matrix with each row."""
        return self.mapped(matrix.apply_to_each, lambda w: matrix.apply_to_each(w, True))

    def passed(self, function: Callable[[NDArray, bool], NDArray]) -> "Variation":
        """Its image under `function(x, transposed)`, such as a solve."""
        return self.mapped(lambda x: function(x, False), lambda w: function(w, True))

    def row(self, index: int, count: int) -> "Variation":
        """One of its `count` rows."""
        return self.mapped(lambda x: x[index : index + 1], lambda w: np.eye(count, 1, -index) * w)

    def on(self, dofs: Dofs, size: int) -> "Variation":
        """Some distinct ones of its `size` entries."""
        return Variation(_Term(self, lambda x: x[:, dofs], _same, (dofs, size)))

    def spread(self, dofs: Dofs, size: int) -> "Variation":
        """The transpose of `on`: these of `size` entries, and zeros for the others."""
        return self.mapped(lambda x: _sum([(x, (dofs, size))]), lambda w: w[:, dofs])


ZERO = Variation()


class Leaf(Variation):
    """Where a chain starts.

    Args:
        value: Gives the change itself.
        collect: Takes its weights. By default they are added to `weights`.
    """

    def __init__(
        self,
        value: Callable[[], NDArray] | None = None,
        collect: Callable[[NDArray], None] | None = None,
    ) -> None:
        super().__init__()
        self.value, self._collect = value, collect
        self.weights: NDArray | None = None

    def __bool__(self) -> bool:
        return True

    def collect(self, weights: NDArray) -> None:
        """Take weights."""
        if self._collect:
            self._collect(weights)
        else:
            self.weights = weights if self.weights is None else self.weights + weights


def known(change: NDArray | None) -> Variation:
    """A change that `values` has given."""
    return ZERO if change is None else Leaf(lambda: change)


def total(variations: Iterable[Variation]) -> Variation:
    """Their sum."""
    return Variation(*(_Term(variation, _same, _same) for variation in variations))


def stacked(variations: Sequence[Variation], rows: Sequence[int]) -> Variation:
    """The rows of one after another, given how many each has."""
    places = np.split(np.eye(sum(rows)), np.cumsum(rows)[:-1], axis=1)
    return total(place @ variation for place, variation in zip(places, variations, strict=True))


def values(results: Sequence[Variation]) -> list[NDArray | None]:
    """The changes, of which None is zero."""
    chain = _chain(results)
    uses = Counter([*results, *(term.source for link in chain for term in link.terms)])
    found: dict[Variation, NDArray] = {}
    for link in chain:
        if isinstance(link, Leaf):
            assert link.value is not None
            found[link] = link.value()
            continue
        found[link] = _sum([(term.forward(found[term.source]), None) for term in link.terms])
        for term in link.terms:
            uses[term.source] -= 1
            if not uses[term.source]:
                del found[term.source]
    return [found.get(result) for result in results]


def transpose(weighted: Iterable[tuple[Variation, NDArray | None]]) -> None:
    """Hand the leaves their weights, given those of some results."""
    parts: dict[Variation, list] = {}
    for result, weights in weighted:
        if result and weights is not None:
            parts.setdefault(result, []).append((weights, None))
    for link in reversed(_chain(parts)):
        weights = _sum(parts.pop(link))
        if isinstance(link, Leaf):
            link.collect(weights)
        for term in link.terms:
            parts.setdefault(term.source, []).append((term.transposed(weights), term.dofs))


def as_map(function: Callable[[Variation], Variation]) -> Callable[[NDArray, bool], NDArray]:
    """A linear function that is not zero, as `apply(x, transposed)` for arrays."""

    def apply(x: NDArray, transposed: bool) -> NDArray:
        result = function(argument := Leaf(lambda: x))
        if transposed:
            transpose([(result, x)])
        image = argument.weights if transposed else values([result])[0]
        assert image is not None
        return image

    return apply


def _same(x: NDArray) -> NDArray:
    return x


def _chain(results: Iterable[Variation]) -> list[Variation]:
    """All that they depend on, sources first."""
    pending, seen = list(filter(None, results)), set()
    while pending:
        if (link := pending.pop()) not in seen:
            seen.add(link)
            pending += [term.source for term in link.terms]
    return sorted(seen, key=lambda link: link.age)


def _sum(parts: list[tuple[NDArray, tuple[Dofs, int] | None]]) -> NDArray:
    """Of whole arrays, and of arrays on some of the entries."""
    whole = [array for array, dofs in parts if dofs is None]
    if len(parts) == len(whole) == 1:
        return whole[0]
    dtype = np.result_type(*(array for array, _ in parts))
    if len(whole) > 1:
        result = np.add(*whole[:2], dtype=dtype)
    elif whole:
        result = whole[0].astype(dtype)
    else:
        result = np.zeros((len(parts[0][0]), parts[0][1][1]), dtype)  # type: ignore[index]
    for array in whole[2:]:
        result += array
    for array, dofs in parts:
        if dofs is not None:
            result[:, dofs[0]] += array
    return result
