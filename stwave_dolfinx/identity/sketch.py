"""Weights that look random, but depend only on positions. Sums with them are fingerprints.

Such a sum is the same on any partition, and for any numbering of cells, vertices and dofs.
"""

import math
from functools import partial
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, largest, reduce
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.identity.fingerprint import Fingerprint
from stwave_dolfinx.identity.inputs import geometry_checksum
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.interpolation import Interpolant

# Fingerprints agree to this fraction of their terms, on a mesh near the origin.
TOLERANCE = 1e-8
# A checkpoint allows nodes to differ by 2e-12 of their coordinates. A sum feels that some ten
# times over, divided by the size of a cell.
_NODE_ROUNDING, _LOOSEST = 2e-11, 1e-3
# Four waves, in units of the number of cells along the mesh. They are part of the stored formats.
_WAVES = np.sqrt([[2, 11, 29, 7], [23, 3, 13, 37], [17, 31, 5, 19]]) * [[1], [-1], [1]]


class CellNoise:
    """Two numbers for each cell of a mesh, which differ from cell to cell. Collective.

    Attributes:
        midpoints, sizes: The centres (cells, 3) and diagonals of the owned cells' bounding boxes.
        values: The array (2, owned cells).
        tolerance: The relative rounding of sums over this mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        comm, x, dim = mesh.comm, mesh.geometry.x, mesh.topology.dim
        self._lower = reduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        upper = reduce(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)
        self._extent = float(np.linalg.norm(upper - self._lower)) or 1.0
        self.count = mesh.topology.index_map(dim).size_global
        self._cells_along = self.count ** (1 / max(dim, 1))

        nodes = x[geometry_dofmap(mesh)[: dofs.owned_cells(mesh)].T]
        lows, highs = nodes.min(axis=0), nodes.max(axis=0)
        self.midpoints = (lows + highs) / 2
        self.sizes = np.linalg.norm(highs - lows, axis=1)
        self.values = self.at(self.midpoints)
        sizes = np.where(self.sizes > 0, self.sizes, np.inf).clip(
            max=self._extent / self._cells_along
        )
        magnification = largest(comm, self.midpoints / sizes[:, None])
        self.tolerance = min(TOLERANCE + _NODE_ROUNDING * magnification, _LOOSEST)

    def relative(self, points: NDArray) -> NDArray:
        """Points (n, 3) as fractions of the mesh's diagonal, from its lowest corner."""
        return (points - self._lower) / self._extent

    def at(self, points: NDArray) -> NDArray:
        """The two numbers of any points (n, 3), as the array (2, n)."""
        waves = np.sin(self._cells_along * self.relative(points) @ _WAVES + np.arange(1, 5)).T
        return waves[:2] + waves[2:]


class DofNoise:
    """Two numbers for each owned dof of a layout: the sums of those of its cells. Collective.

    All dofs of one vertex, edge or face get the same numbers. So it does not matter how DOLFINx
    orients that entity, which depends on the partition.

    Attributes:
        meshes: The `CellNoise` of each block's mesh.
        values: The array (2, owned dofs).
        is_comparable: On which dofs the product of two fields is the same for any orientation.
        is_point_value: Which dofs are values at points, and so keep their sign.
        keeps_magnitude: Which dofs only change their sign or their order with the orientation.
    """

    def __init__(self, layout: Layout) -> None:
        self.meshes = [CellNoise(space.mesh) for space in layout.spaces]
        self.tolerance = max(noise.tolerance for noise in self.meshes)
        self.values = np.zeros((2, layout.size))
        self.is_comparable, self.is_point_value, self.keeps_magnitude = np.zeros(
            (3, layout.size), bool
        )
        for space, noise in zip(layout.spaces, self.meshes, strict=True):
            for member in dofs.members(space):
                columns, is_point_value, keeps_magnitude = _comparable_dofs(member)
                is_kept = layout.marked(layout.cell_dofs(member)[:, columns])
                self.values += [layout.around(member, row) for row in noise.values]
                self.is_comparable |= is_kept
                self.is_point_value |= is_kept & is_point_value
                self.keeps_magnitude |= is_kept & keeps_magnitude


def _comparable_dofs(member: fem.FunctionSpace) -> tuple[NDArray | slice, bool, bool]:
    """The dofs of a cell whose products survive a change of orientation.

    Returns:
        Their indices in the cell, whether they are point values, and whether each keeps its
        magnitude. Of other elements, only the lowest entities transform orthogonally.
    """
    element = member.ufl_element()
    if dofs.is_real(member) or element.is_quadrature or member.element.interpolation_ident:
        return slice(None), True, True
    dim, entities = next(
        (dim, entities)
        for dim, entities in enumerate(element.basix_element.entity_dofs)
        if any(entities)
    )
    nodes = np.array([dof for entity in entities for dof in entity])
    return dofs.unrolled(nodes, element.block_size), False, dim < 2 or max(map(len, entities)) == 1


class Sketch:
    """Two rough fields on a problem's space, with which its vectors are summed. Collective.

    Attributes:
        noise: The numbers of the dofs, which multiply the interpolant of an affine function.
        vectors: The two fields as state vectors, (2, owned dofs).
        has_own_diagonal: Which dofs have a diagonal entry that is the same on any partition.
    """

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        self._layout = layout
        self.noise = DofNoise(layout)
        self.tolerance = self.noise.tolerance
        self._geometry = [geometry_checksum(space.mesh) for space in layout.spaces]
        # Every element interpolates an affine function exactly, from whichever cell.
        affine = layout.gathered(
            Interpolant(compiler, "a sketch", partial(_affine, noise, space.value_shape), space)(
                0.0
            )
            for space, noise in zip(layout.spaces, self.noise.meshes, strict=True)
        ).real
        for member in filter(dofs.is_real, layout.members):
            for index, component in enumerate(layout.components(member), start=1):
                affine[component] = math.sqrt(index)
        rough = (self.noise.values * affine).astype(SCALAR)
        # Which tied dof is the independent one depends on the partition. Their sum does not.
        summed = layout.values_transposed(rough * self.noise.is_point_value).conj()
        self.vectors = summed + [layout.vector(x) for x in rough * ~self.noise.is_point_value]
        is_dependent = ~layout.vector(np.ones(layout.size, bool))
        self.has_own_diagonal = self.noise.keeps_magnitude & ~layout.joined(is_dependent)

    def is_outdated(self) -> bool:
        """Whether a mesh has moved since the sketch was made."""
        now = [geometry_checksum(space.mesh) for space in self._layout.spaces]
        return any_rank(self._layout.comm, now != self._geometry)

    def terms_of(self, vector: NDArray, fields: NDArray[np.bool_]) -> NDArray:
        """Weight this rank's dofs of a vector by the sketch, and sum them in each field.

        Returns:
            The array (2, sketch vectors, fields): the sums, and then the sums of the squared terms.
        """
        terms = self.vectors.conj() * vector
        return np.array([terms @ fields.T, abs(terms) ** 2 @ fields.T])

    def of_values(self, vector: NDArray, fields: NDArray[np.bool_]) -> Fingerprint:
        """The fingerprint of a state vector of values, with two numbers for each field."""
        local = self.terms_of(vector, fields & self.noise.is_comparable)
        sums, squares = reduce(self._layout.comm, local)
        return Fingerprint.of_sums(sums, squares, self.tolerance)


def _affine(noise: CellNoise, shape: tuple[int, ...], x: NDArray) -> NDArray:
    """A function with another offset and slope in each component, as (components, points)."""
    numbers = np.arange(1, math.prod(shape) + 1)[:, None]
    slopes = np.cos(numbers * np.sqrt([2, 3, 5]))
    return 3 + np.sin(numbers) + slopes @ noise.relative(x.T).T


_sketches: WeakKeyDictionary[CompiledProblem, Sketch] = WeakKeyDictionary()


def sketch_of(problem: CompiledProblem) -> Sketch:
    """The sketch of a problem with its meshes as they are now. It is made once. Collective."""
    if problem not in _sketches or _sketches[problem].is_outdated():
        _sketches[problem] = Sketch(problem.compiler, problem.layout)
    return _sketches[problem]
