"""Groups of elements that overlap, although DOLFINx gives an element only one tag.

The elements that are in just the same groups form a piece, and each piece has one tag. A group of
several pieces has a tuple of tags. Its number in the file is then the tag of no element.

Groups with the same members all get the lowest of their numbers. In an XDMF file, groups overlap
where one set of tags lists an element several times. The first rank then holds that list for a
moment.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.compat import unwrapped

GroupTags = int | tuple[int, ...]


@dataclass(frozen=True)
class Renumbered:
    """A group whose number in the file is no tag of the mesh: its key in `names`, and its tags."""

    name: str
    tags: GroupTags


class OverlappingTags(MeshTags):
    """The tags of a mesh whose groups overlap. `find` also takes a group's tuple of tags."""

    def __init__(self, tags: MeshTags, renumbered: dict[int, Renumbered]) -> None:
        """Wrap `tags`. `renumbered` holds the groups that lost their number, by that number."""
        super().__init__(unwrapped(tags))
        self._renumbered = renumbered

    def find(self, value: ArrayLike) -> NDArray[np.int32]:
        """The sorted indices of this rank's entities that have a tag, or any of a tuple of tags.

        Raises:
            ValueError: A tag is the file's number for a group that now has other tags.
        """
        for number in np.ravel(value).tolist():
            if group := self._renumbered.get(number):
                raise ValueError(
                    f"The group {number} of the mesh file overlaps another, so nothing has the tag "
                    f"{number}. Use names[{group.name!r}], which is {group.tags}."
                )
        return self.indices[np.isin(self.values, value)]


def merge_copies(
    nodes: NDArray, groups: NDArray, new_tags: Iterator[int]
) -> tuple[NDArray, NDArray[np.int32], dict[int, GroupTags]]:
    """Keep one copy of each element of a list, and give it the tag of its piece.

    Args:
        nodes: The nodes of each copy, (copies, nodes per element). An element has one copy for
            each of its groups.
        groups: The number of each copy's group, or 0 for none, (copies,).
        new_tags: Numbers that the file does not use, for the pieces that are no whole group.

    Returns:
        The ascending rows of the copies that are kept (elements,), their tags (elements,), and
        the tags of each group that lost its number, by that number.
    """
    nodes = np.sort(nodes, axis=1)
    rows = np.lexsort((groups, *nodes.T))
    is_first = np.append(True, np.diff(nodes[rows], axis=0).any(axis=1))
    if is_first.all():
        return np.arange(len(rows)), groups.astype(np.int32), {}

    groups = groups[rows]
    is_new_group = is_first | np.append(True, np.diff(groups) != 0)
    is_member = is_new_group & (groups != 0)
    elements = (np.cumsum(is_first) - 1)[is_member]
    # Each row of the table lists the groups of one element, and is filled up with zeros.
    columns = np.arange(len(elements)) - np.searchsorted(elements, elements)
    table = np.zeros((np.count_nonzero(is_first), columns.max(initial=0) + 1), np.int64)
    table[elements, columns] = groups[is_member]
    pieces, piece_of_element = np.unique(table, axis=0, return_inverse=True)
    piece_tags, renumbered = _tag_pieces([p[p != 0].tolist() for p in pieces], new_tags)

    tags = np.array(piece_tags, np.int32)[piece_of_element.ravel()]
    kept = rows[is_first]
    in_file_order = np.argsort(kept)
    return kept[in_file_order], tags[in_file_order], renumbered


def _tag_pieces(
    pieces: list[list[int]], new_tags: Iterator[int]
) -> tuple[list[int], dict[int, GroupTags]]:
    """Choose a tag for each piece, which is given as the list of its groups.

    A piece that is a whole group keeps that group's number, since the number stays right.

    Returns:
        The tag of each piece, and the tags of each group that lost its number, by that number.
    """
    pieces_of: dict[int, list[int]] = {}
    for index, piece in enumerate(pieces):
        for group in piece:
            pieces_of.setdefault(group, []).append(index)
    tags = []
    for piece in pieces:
        whole_groups = [group for group in piece if len(pieces_of[group]) == 1]
        if whole_groups:
            tags.append(min(whole_groups))
        else:
            tags.append(next(new_tags) if piece else 0)
    renumbered: dict[int, GroupTags] = {}
    for group, indices in pieces_of.items():
        own = sorted(tags[index] for index in indices)
        if own != [group]:
            renumbered[group] = tuple(own) if len(own) > 1 else own[0]
    return tags, renumbered


def default_name(kind: str, number: int) -> str:
    """The key in `names` of a renumbered group of "cells" or "facets" with no name of its own."""
    return f"{kind} {number}"


def has_copies(comm: MPI.Comm, nodes: NDArray) -> bool:
    """Whether a list of elements that is spread over the ranks holds one twice. Collective.

    Args:
        nodes: The global nodes of this rank's elements, (elements, nodes per element).
    """
    nodes = np.sort(nodes, axis=1)
    if comm.size > 1:  # bring the copies of each element to one rank
        ranks = nodes.sum(axis=1) % comm.size
        nodes = np.vstack(comm.alltoall([nodes[ranks == rank] for rank in range(comm.size)]))
    nodes = nodes[np.lexsort(nodes.T)]
    return any_rank(comm, not np.diff(nodes, axis=0).any(axis=1).all())
