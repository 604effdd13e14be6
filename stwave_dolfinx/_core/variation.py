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
# A variation is made after its sources, so the order of making is an order of evaluation.
_serial_numbers = count()


class _Term(NamedTuple):
    """A linear map of another variation, with its transpose.

    Attributes:
        dofs: If it reads only some entries of its source: which, and how many the source has. Then
            `transposed` gives the weights of those entries only.
    """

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
        self.terms = [term for term in terms if term.source]
        self.serial_number = next(_serial_numbers)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def mapped(self, forward: Map, transposed: Map) -> "Variation":
        """The image of this change under a linear map, given the map and its transpose."""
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
        """The product of each row with a dense or sparse matrix that lies on this rank."""
        return self.mapped(lambda x: x @ matrix, lambda w: w @ matrix.T)

    def through(self, matrix: LinearMap) -> "Variation":
        """The product of a distributed matrix with each row."""
        return self.mapped(matrix.apply_to_each, lambda w: matrix.apply_to_each(w, True))

    def passed(self, function: Callable[[NDArray, bool], NDArray]) -> "Variation":
        """The image of this change under a linear `function(x, transposed)`, such as a solve."""
        return self.mapped(lambda x: function(x, False), lambda w: function(w, True))

    def row(self, index: int, count: int) -> "Variation":
        """The change of one row, of the `count` rows that the array has."""
        return self.mapped(lambda x: x[index : index + 1], lambda w: np.eye(count, 1, -index) * w)

    def on(self, dofs: Dofs, size: int) -> "Variation":
        """Restrict each row to some distinct entries, of the `size` entries that it has."""
        return Variation(_Term(self, lambda x: x[:, dofs], _same, (dofs, size)))

    def spread(self, dofs: Dofs, size: int) -> "Variation":
        """Extend each row to `size` entries: its own go to `dofs`, and the others are zero."""
        return self.mapped(lambda x: _sum([(x, (dofs, size))]), lambda w: w[:, dofs])


ZERO = Variation()


class Leaf(Variation):
    """A variation that depends on no other, and so starts a chain.

    Args:
        value: Gives the change itself, when the chain is run forwards.
        collect: Receives its weights, when the chain is transposed. By default they are added to
            the attribute `weights`.
    """

    def __init__(
        self,
        value: Callable[[], NDArray] | None = None,
        collect: Callable[[NDArray], None] | None = None,
    ) -> None:
        super().__init__()
        self.value = value
        self._collect = collect
        self.weights: NDArray | None = None

    def __bool__(self) -> bool:
        return True

    def collect(self, weights: NDArray) -> None:
        """Receive the weights that a transposed chain has found for this change."""
        if self._collect:
            self._collect(weights)
        else:
            self.weights = weights if self.weights is None else self.weights + weights


def known(change: NDArray | None) -> Variation:
    """The variation of a change that is already an array. None stands for zero."""
    return ZERO if change is None else Leaf(lambda: change)


def total(variations: Iterable[Variation]) -> Variation:
    """The sum of some variations, which is formed in one array."""
    return Variation(*(_Term(variation, _same, _same) for variation in variations))


def stacked(variations: Sequence[Variation], rows: Sequence[int]) -> Variation:
    """Stack the rows of some variations, given how many rows each has."""
    places = np.split(np.eye(sum(rows)), np.cumsum(rows)[:-1], axis=1)
    return total(place @ variation for place, variation in zip(places, variations, strict=True))


def values(results: Sequence[Variation]) -> list[NDArray | None]:
    """Run the chain forwards, and give the change of each result. None stands for zero."""
    chain = _chain(results)
    uses = Counter([*results, *(term.source for link in chain for term in link.terms)])
    found: dict[Variation, NDArray] = {}
    for link in chain:
        if isinstance(link, Leaf):
            assert link.value is not None
            found[link] = link.value()
            continue
        found[link] = _sum([(term.forward(found[term.source]), None) for term in link.terms])
        for term in link.terms:  # free each array after its last use
            uses[term.source] -= 1
            if not uses[term.source]:
                del found[term.source]
    return [found.get(result) for result in results]


def transpose(weighted: Iterable[tuple[Variation, NDArray | None]]) -> None:
    """Run the chain backwards: hand the leaves their weights, given the weights of some results."""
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
    """Turn a linear function of variations, which is not zero, into `apply(array, transposed)`."""

    def apply(x: NDArray, transposed: bool) -> NDArray:
        argument = Leaf(lambda: x)
        result = function(argument)
        if transposed:
            transpose([(result, x)])
            image = argument.weights
        else:
            (image,) = values([result])
        assert image is not None
        return image

    return apply


def _same(x: NDArray) -> NDArray:
    return x


def _chain(results: Iterable[Variation]) -> list[Variation]:
    """The results and all variations that they depend on, with each one after its sources."""
    pending = [result for result in results if result]
    seen = set()
    while pending:
        if (link := pending.pop()) not in seen:
            seen.add(link)
            pending += [term.source for term in link.terms]
    return sorted(seen, key=lambda link: link.serial_number)


def _sum(parts: list[tuple[NDArray, tuple[Dofs, int] | None]]) -> NDArray:
    """Add up arrays with few copies. Each one is whole, or comes with the `dofs` of a `_Term`."""
    whole = [array for array, dofs in parts if dofs is None]
    partial = [(array, dofs) for array, dofs in parts if dofs is not None]
    if len(whole) == 1 and not partial:
        return whole[0]
    dtype = np.result_type(*(array for array, _ in parts))
    if len(whole) > 1:
        result = np.add(*whole[:2], dtype=dtype)
    elif whole:
        result = whole[0].astype(dtype)
    else:
        first, (_, size) = partial[0]
        result = np.zeros((len(first), size), dtype)
    for array in whole[2:]:
        result += array
    for array, (chosen, _) in partial:
        result[:, chosen] += array
    return result
