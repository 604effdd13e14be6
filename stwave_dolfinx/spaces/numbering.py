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
    """Each rank has its owned dofs block by block. Making one is collective.

    A *local* array goes on with the ghosts, block by block. *Global* numbers run rank by rank. With
    one block, all of this is DOLFINx's own numbering.

    Attributes:
        space, spaces: The user's space, and that of each block.
        size, local_size: The entries of a state vector and of a local array, on this rank.
        owned: Each block's part of a state vector.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.spaces = space, spaces_of(space)
        self.comm = lasting_communicator(self.spaces[0].mesh.comm)
        sizes = [dofs.owned_size(own) for own in self.spaces]
        ghosts = [dofs.local_size(own) - dofs.owned_size(own) for own in self.spaces]
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes, *ghosts]).tolist())]
        self.owned, self.ghosts = parts[: len(sizes)], parts[len(sizes) :]
        self.size, self.local_size = sum(sizes), sum(sizes) + sum(ghosts)
        self.global_size = sum(map(dofs.global_size, self.spaces))
        self.block_size = self.spaces[0].dofmap.index_map_bs if len(sizes) == 1 else 1
        self._sizes = np.array(self.comm.allgather(sizes))

    def block_of(self, subspace: fem.FunctionSpace) -> int:
        """The block that has a space or a view of it."""
        block = block_containing(subspace, self.space)
        assert block is not None
        return block

    def block_for(self, owner: str, space: fem.FunctionSpace) -> int:
        """The block of the space that the user gave to an observer or a writer."""
        if space not in self.spaces:
            raise ValueError(f"the problem is on another space than the V of the {owner}.")
        return self.spaces.index(space)

    def owned_dofs(self, block: int) -> NDArray:
        """The places of a block in a state vector."""
        return np.arange(self.owned[block].start, self.owned[block].stop)

    def local_dofs(self, subspace: fem.FunctionSpace, own: NDArray) -> NDArray:
        """The places in a local array of some dofs, in the numbering of their block."""
        return own if len(self.spaces) == 1 else self._places[self.block_of(subspace)][own]

    def cell_dofs(
        self, subspace: fem.FunctionSpace, cells: NDArray | slice = slice(None)
    ) -> NDArray:
        """The same for the dofs of each cell."""
        return self.local_dofs(subspace, dofs.cell_dofs(subspace, cells))

    def global_dofs(self, block: int, own: NDArray) -> NDArray:
        """The global numbers of dofs, from their global numbers in their block."""
        if len(self.spaces) == 1:
            return own
        ends = np.cumsum(self._sizes[:, block])
        shifts = np.cumsum(self._sizes).reshape(self._sizes.shape)[:, block] - ends
        return (own + shifts[np.searchsorted(ends, own, "right")]).astype(own.dtype)

    def global_rows(self, rows: sparse.csr_array, test: int, trial: int) -> sparse.csr_array:
        """This rank's rows of a block of a matrix, as rows of the whole."""
        if len(self.spaces) == 1:
            return rows
        own = self.owned[test]
        offsets = np.pad(rows.indptr, (own.start, self.size - own.stop), "edge")
        arrays = rows.data, self.global_dofs(trial, rows.indices), offsets
        return sparse.csr_array(arrays, (self.size, self.global_size))

    def owned_among(self, numbers: NDArray) -> NDArray:
        """This rank's dofs among the global ones that any rank lists. Collective."""
        ends, numbers = np.cumsum(self._sizes.sum(axis=1)), np.unique(numbers)
        received = self.comm.alltoall(np.split(numbers, np.searchsorted(numbers, ends[:-1])))
        return np.concatenate(received) - (ends[self.comm.rank] - self.size)

    @cached_property
    def _places(self) -> list[NDArray]:
        return [
            np.r_[own, ghosts].astype(np.int32)
            for own, ghosts in zip(self.owned, self.ghosts, strict=True)
        ]
