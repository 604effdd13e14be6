"""Where the dofs of each block stand in the state vector."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import lasting_communicator
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import Space, block_containing, spaces_of


class Numbering:
    """The numbering of the dofs of all blocks together. Making one is collective.

    A state vector has a rank's *owned* dofs, block by block. A *local* array goes on with the
    ghosts, block by block. *Global* numbers run rank by rank. With one block, all of this is
    DOLFINx's own numbering.

    Attributes:
        space, spaces: The user's space, and the space of each block.
        size, local_size: The lengths of a state vector and of a local array, on this rank.
        global_size: The number of dofs on all ranks.
        owned, ghosts: For each block, the slices of a local array with its owned dofs and ghosts.
        block_size: DOLFINx's number of dofs at each node, or 1 if there are several blocks.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.spaces = spaces_of(space)
        self.comm = lasting_communicator(self.spaces[0].mesh.comm)
        sizes = [dofs.owned_size(member) for member in self.spaces]
        ghosts = [dofs.local_size(member) - dofs.owned_size(member) for member in self.spaces]
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes, *ghosts]).tolist())]
        self.owned = parts[: len(sizes)]
        self.ghosts = parts[len(sizes) :]
        self.size = sum(sizes)
        self.local_size = sum(sizes) + sum(ghosts)
        self.global_size = sum(map(dofs.global_size, self.spaces))
        self.block_size = self.spaces[0].dofmap.index_map_bs if len(sizes) == 1 else 1
        self._sizes = np.array(self.comm.allgather(sizes))  # (ranks, blocks)

    def block_of(self, subspace: fem.FunctionSpace) -> int:
        """The index of the block whose space is `subspace`, or has it as a `.sub(i)`."""
        block = block_containing(subspace, self.space)
        assert block is not None
        return block

    def block_for(self, owner: str, space: fem.FunctionSpace) -> int:
        """The index of the block whose space the user gave to an observer or a writer.

        Args:
            owner: What the message calls that observer or writer, if no block has the space.
        """
        if space not in self.spaces:
            raise ValueError(f"the problem is on another space than the V of the {owner}.")
        return self.spaces.index(space)

    def owned_dofs(self, block: int) -> NDArray:
        """The indices in a state vector of a block's dofs."""
        return np.arange(self.owned[block].start, self.owned[block].stop)

    def local_dofs(self, subspace: fem.FunctionSpace, numbers: NDArray) -> NDArray:
        """Convert dofs from the local numbering of their block to indices in a local array."""
        return numbers if len(self.spaces) == 1 else self._places[self.block_of(subspace)][numbers]

    def cell_dofs(
        self, subspace: fem.FunctionSpace, cells: NDArray | slice = slice(None)
    ) -> NDArray:
        """The indices in a local array of the dofs of some cells, (cells, dofs per cell)."""
        return self.local_dofs(subspace, dofs.cell_dofs(subspace, cells))

    def global_dofs(self, block: int, numbers: NDArray) -> NDArray:
        """Convert dofs from the global numbering of their block to the global one of all."""
        if len(self.spaces) == 1:
            return numbers
        ends = np.cumsum(self._sizes[:, block])
        shifts = np.cumsum(self._sizes).reshape(self._sizes.shape)[:, block] - ends
        return (numbers + shifts[np.searchsorted(ends, numbers, "right")]).astype(numbers.dtype)

    def global_rows(self, rows: sparse.csr_array, test: int, trial: int) -> sparse.csr_array:
        """Place this rank's rows of the block (test, trial) in a matrix (size, global_size)."""
        if len(self.spaces) == 1:
            return rows
        owned = self.owned[test]
        offsets = np.pad(rows.indptr, (owned.start, self.size - owned.stop), "edge")
        arrays = rows.data, self.global_dofs(trial, rows.indices), offsets
        return sparse.csr_array(arrays, (self.size, self.global_size))

    def owned_among(self, numbers: NDArray) -> NDArray:
        """Send global dofs to their owners. Returns this rank's, as owned indices. Collective."""
        ends = np.cumsum(self._sizes.sum(axis=1))
        numbers = np.unique(numbers)
        received = self.comm.alltoall(np.split(numbers, np.searchsorted(numbers, ends[:-1])))
        return np.concatenate(received) - (ends[self.comm.rank] - self.size)

    @cached_property
    def _places(self) -> list[NDArray]:
        """For each block, the indices in a local array of its owned dofs and then its ghosts."""
        return [
            np.r_[owned, ghosts].astype(np.int32)
            for owned, ghosts in zip(self.owned, self.ghosts, strict=True)
        ]
