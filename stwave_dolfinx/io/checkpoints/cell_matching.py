"""Finding the record of each cell by its position, when both are spread over the ranks.

Cell numbers cannot be used: in refined meshes and submeshes they depend on the partition.
"""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

# Space is cut into thin slices, assigned to the ranks in turn. No grid is aligned with the slices.
_NORMAL = np.array([0.5376, 0.7213, 0.4367]) + np.sqrt([2, 3, 5]) / 1000
_SLICE_WIDTH = 1000  # in tolerances


def records_at(
    comm: MPI.Comm, points: NDArray, records: NDArray, positions: NDArray, tolerance: float
) -> tuple[NDArray, NDArray]:
    """Fetch the record that lies at each of this rank's points. Collective.

    Args:
        points: Where this rank wants records, `(points, gdim)`.
        records: This rank's part of all records.
        positions: Where those records lie, `(records, gdim)`.
        tolerance: The distance within which a record lies at a point.

    Returns:
        For each point, the nearest record, and the number of records there: 0, 1, or 2 for more.
        A point without any gets a record of zeros.
    """

    def rank_of(x: NDArray, shift: float = 0.0) -> NDArray:
        """The rank whose slice holds each point, after a shift by so many tolerances."""
        height = x @ _NORMAL[: x.shape[1]] / tolerance + shift
        return (height // _SLICE_WIDTH % comm.size).astype(int)

    # A record near the face of a slice goes to the ranks on both sides.
    below, above = rank_of(positions, -2.0), rank_of(positions, 2.0)
    rows = np.append(np.arange(len(records)), np.flatnonzero(below != above))
    ranks = np.append(below, above[below != above])
    positions = _send(comm, positions[rows], ranks)[0]
    records = _send(comm, records[rows], ranks)[0]

    # Each point goes to the rank of its slice, which looks it up.
    destinations = rank_of(points)
    queries, senders = _send(comm, points, destinations)
    distances, nearest = KDTree(positions).query(queries, k=2, distance_upper_bound=tolerance)
    found = np.isfinite(distances).sum(axis=1)
    answers = np.zeros(len(queries), dtype=records.dtype)
    answers[found > 0] = records[nearest[found > 0, 0]]

    # The answers return in the order in which the points were sent.
    place = np.argsort(np.argsort(destinations, kind="stable"))
    return _send(comm, answers, senders)[0][place], _send(comm, found, senders)[0][place]


def _send(comm: MPI.Comm, rows: NDArray, ranks: NDArray) -> tuple[NDArray, NDArray]:
    """Send each row to its rank. Returns the received rows, sorted by sender, and the senders."""
    sent = np.bincount(ranks, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    outgoing = np.ascontiguousarray(rows[np.argsort(ranks, kind="stable")])
    incoming = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    # Counts of rows stay small where counts of bytes would overflow.
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    comm.Alltoallv([outgoing.view(np.uint8), sent, row], [incoming.view(np.uint8), received, row])
    row.Free()
    return incoming, np.repeat(np.arange(comm.size), received)
