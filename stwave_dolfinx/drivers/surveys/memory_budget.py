"""How many shots are marched at once, and what is kept of them, in the memory that there is."""

import math

from mpi4py import MPI

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.machine import free_memory
from stwave_dolfinx.drivers.surveys.medium import Medium
from stwave_dolfinx.results.storage import slab_bytes

# A shot's arrays take as much as so many of its slabs, while it is marched or differentiated.
_MARCH, _DERIVATIVE = 5, 12
# A batch of fewer shots loses more than a second march costs.
_GOOD_BATCH = 8


class MemoryBudget:
    """Half of the free memory, counted in slabs of one shot. Making one is collective."""

    def __init__(self, medium: Medium) -> None:
        comm, self._count, self._most = (
            medium.request.problem.layout.comm,
            len(medium.steps),
            medium.most_shots,
        )
        size = slab_bytes(medium.request.problem.statement, medium.request.time.degree)
        self._slabs = int(reduce(comm, free_memory(comm) / 2 / size, MPI.MIN))
        # With the states after each `stride` slabs, the fewest are held at once.
        self._stride = max(math.ceil(self._count**0.5), 2)

    def batch_size(self, is_differentiated: bool) -> int:
        """The most shots that fit."""
        size = self._slabs // _MARCH
        if is_differentiated:
            with_states = min(self._slabs // (_DERIVATIVE + 2 * self._stride), _GOOD_BATCH)
            size = max(self._slabs // (_DERIVATIVE + self._count), with_states)
        return max(min(size, self._most), 1)

    def strides(self, sizes: list[int]) -> list[int | None]:
        """For batches of these sizes, what `Batch.forward` is to keep."""
        spare = self._slabs - _DERIVATIVE * max(sizes)
        if spare >= self._count * sum(sizes):
            return [1] * len(sizes)
        spare -= self._stride * max(sizes)  # for the slabs that are marched again
        states, strides = (self._count - 1) // self._stride, list[int | None]()
        for index, size in enumerate(sizes):
            if spare >= size * self._count + states * sum(sizes[index + 1 :]):
                strides.append(1)
                spare -= size * self._count
            else:
                strides.append(self._stride if spare >= size * states else None)
                spare -= size * states
        return strides

    def for_backward(self, size: int) -> int:
        """The slabs that a batch of this size may store while it is differentiated."""
        return self._slabs // size - _DERIVATIVE

    def holds(self, size: int) -> bool:
        """Whether all the free memory lets a batch of this size be differentiated."""
        return 2 * self._slabs >= size * _DERIVATIVE
