"""What counts as rounding: a small fraction of the terms that a number is the sum of."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

EPSILON = float(np.finfo(float).eps)
_FRACTION = 64 * EPSILON


def rounding_of(terms: NDArray | float) -> NDArray:
    """The most that rounding leaves of a sum whose terms have this size."""
    return np.multiply(_FRACTION, terms)


def random_signs(comm: MPI.Comm, shape: int | tuple[int, ...]) -> NDArray:
    """An array of +1 and −1 at random, which is the same at each call on one rank.

    A sum with these signs does not cancel, and so shows the size of its terms.
    """
    return np.random.default_rng(comm.rank).choice([-1.0, 1.0], shape)
