"""The history of convolution terms, and its part in the equations of a slab."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.temporal.transfer import Transfer

Values = tuple[NDArray, ...]  # for each term, the rows of its history on its dofs


class HistoryTerm:
    """K H(∂t) u, for an H that has poles and no mass. Making one is collective.

    Attributes:
        dofs: The owned dofs of the cells that K is integrated over, whatever its coefficients.
        block: K on those dofs.
    """

    def __init__(self, name: str, matrix: LinearMap, transfer: Transfer, touched: NDArray) -> None:
        self.name, self.matrix, self.transfer, self.touched = name, matrix, transfer, touched
        self.dofs: NDArray | slice = slice(None)
        self.block, self.depth = matrix, len(transfer.poles) + 1
        if any_rank(matrix.comm, not touched.all()):
            self.dofs = np.flatnonzero(touched)
            self.block = matrix.columns(self.dofs, square=True)

    def inputs(self, history: NDArray, d: NDArray) -> NDArray:
        """What a slab's responses act on: the history, and the stage derivatives on its dofs."""
        return np.vstack([history, *(row[self.dofs] for row in d)])

    def spread(self, values: NDArray) -> NDArray:
        """Rows on the term's dofs as rows on all owned dofs."""
        result = np.zeros((len(values), len(self.touched)), SCALAR)
        result[:, self.dofs] = values
        return result

    def restricted(self, change: Variation) -> Variation:
        """From all owned dofs to the term's."""
        return change.on(self.dofs, len(self.touched))

    def force(self, change: Variation) -> Variation:
        """K times a change on the term's dofs, on all owned dofs."""
        return change.through(self.block).spread(self.dofs, len(self.touched))


class StoredTerm(NamedTuple):
    """The history of one term, with all that says which terms it fits."""

    denominator: NDArray
    rate: float
    touched: NDArray
    values: NDArray


class StoredHistory(NamedTuple):
    """The history of all terms, and the owned dofs of the u that it leads up to."""

    terms: list[StoredTerm]
    u: NDArray

    def leading_to(self, u: NDArray) -> list[StoredTerm]:
        """The history after a jump to another u."""
        return [
            term._replace(values=_jumped(term.values, (u - self.u)[term.touched]))
            for term in self.terms
        ]


class HistoryTerms:
    """All terms that have one. Methods are collective.

    A *response* maps the history of a term to its H u at some stages.
    """

    def __init__(self, terms: list[HistoryTerm]) -> None:
        self.terms = terms

    def zeros(self) -> Values:
        """The history of a u that has always been zero."""
        return tuple(np.zeros((t.depth, np.count_nonzero(t.touched)), SCALAR) for t in self.terms)

    def jumped(self, values: Values, jump: NDArray) -> Values:
        """The history after u has jumped."""
        return tuple(_jumped(x, jump[t.dofs]) for t, x in zip(self.terms, values, strict=True))

    def jumped_variation(self, changes: Sequence[Variation], jump: Variation) -> tuple:
        """The change of that."""
        return tuple(
            x + np.eye(t.depth)[:, -1:] @ t.restricted(jump)
            for t, x in zip(self.terms, changes, strict=True)
        )

    def subtract_forces(self, rhs: NDArray, responses: Sequence[NDArray], values: Values) -> None:
        """rhs −= Σ K response history."""
        for term, response, x in zip(self.terms, responses, values, strict=True):
            if len(response) < len(x):
                forces = term.block.apply_to_each(response @ x)
            else:
                forces = response @ term.block.apply_to_each(x)
            for row, force in zip(rhs, forces, strict=True):  # NumPy indexes single rows faster
                row[term.dofs] -= force

    def force_variation(
        self, responses: Sequence[NDArray], changes: Sequence[Variation]
    ) -> Variation:
        """Σ K response δmemory."""
        terms = zip(self.terms, responses, changes, strict=True)
        return total(term.force(response @ x) for term, response, x in terms)

    def blank(self) -> list[StoredTerm]:
        """What says which terms a history fits, without their matrices or any values."""
        return [
            StoredTerm(t.transfer.denominator, t.transfer.rate, t.touched, np.empty(0))
            for t in self.terms
        ]

    def restored(self, history: StoredHistory | None, u: NDArray, layout: Layout) -> Values:
        """The history that leads up to u. Without a history, u has jumped from zero."""
        if history is None:
            return self.jumped(self.zeros(), u)
        stored, comm = history.leading_to(layout.values(u)), layout.comm
        fits = np.array([[_fits(comm, old, new) for old in stored] for new in self.terms])
        if not self.terms or not (fits.any(axis=0).all() and fits.any(axis=1).all()):
            raise ValueError(
                "state holds the history of convolutions or a pml with other poles or on other "
                "cells than those of this problem. Keep their poles, cells and box as they were, "
                "or drop the history with State(state.t, state.u, state.v)."
            )
        is_independent = layout.vector(np.ones(layout.size, bool))
        chosen = (stored[index] for index in fits.argmax(axis=1))
        return tuple(term.values * is_independent[term.touched] for term in chosen)


def _jumped(values: NDArray, jump: NDArray) -> NDArray:
    """Only the highest derivative of ξ follows a jump in u."""
    return np.vstack([values[:-1], values[-1] + jump])


def _fits(comm: MPI.Comm, old: StoredTerm, new: HistoryTerm) -> bool:
    D = new.transfer.denominator
    if len(D) != len(old.denominator) or not np.isclose(old.rate, new.transfer.rate, 1e-8, 0):
        return False
    # Each coefficient against its size if none of its terms cancelled.
    sizes = np.poly(-np.abs(new.transfer.poles))[::-1]
    is_same = (abs(D - old.denominator) <= 1e-8 * sizes).all()
    return is_same and not any_rank(comm, (old.touched != new.touched).any())
