"""Periodic sides, and Bloch waves."""

import math
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx._core.rounding import EPSILON
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import single_space
from stwave_dolfinx.spaces.constraints import sides
from stwave_dolfinx.spaces.constraints.equations import (
    Constraint,
    Equation,
    Equations,
    global_dofs,
    shown,
)
from stwave_dolfinx.spaces.constraints.traces import closure_dofs, facet_maps
from stwave_dolfinx.spaces.points import block_components

_UNITARY = 1e-8  # how far a phase may be from a unitary matrix


class Periodic(Constraint):
    """u(x + shift) = phase · u(x), on the boundary facets that the shift maps onto each other.

    It goes into `bcs`, once for each periodic direction. Collective.

    Args:
        V: The problem's space, or a subspace of it such as `V.sub(0)`.
        shift: The vector from one side to the opposite one.
        phase: A number of modulus 1, or a unitary matrix on the flattened value. A rotation of
            (Re u, Im u) gives Bloch waves in a real build.

    Raises:
        TypeError, ValueError: The sides do not match, the space is discontinuous, or the phase is
            not unitary.

    Example:
        >>> ends = stw.Periodic(V, shift=1.0)
        >>> ring = stw.WaveProblem(mass, stiffness, bcs=[ends], v0=x[0] ** 2 * (1 - x[0]))
        >>> left, right = stw.solve(ring, time).sample([0.0, 1.0], [0.3])[0]
        >>> bool(np.isclose(left, right))
        True
    """

    @collective()
    def __init__(self, V: fem.FunctionSpace, shift: ArrayLike, *, phase: ArrayLike = 1.0) -> None:
        mesh = single_space(V).mesh
        parts = dofs.scalar_subspaces(V)
        with on_all_ranks(mesh.comm):
            vector = _checked_shift(shift, mesh.geometry.dim)
            for part in parts:
                _require_boundary_dofs(part)
            mixing = _between_parts(V, _checked_phase(phase, math.prod(V.value_shape)))

        cells, numbers = sides.own_boundary(mesh)
        on_facets = [
            np.take_along_axis(part.dofmap.list[cells], closure_dofs(part)[numbers], axis=1)
            for part in parts
        ]
        facets = sides.gathered(mesh, cells, numbers, global_dofs(V, np.hstack(on_facets)))
        pairs = sides.paired(mesh, facets, vector)
        ends = np.cumsum([array.shape[1] for array in on_facets])
        dofs_of_parts = np.split(facets.dofs, ends[:-1], axis=1)
        rows = []
        for part, part_dofs, factors in zip(parts, dofs_of_parts, mixing, strict=True):
            maps = facet_maps(part, facets, pairs)
            others = np.flatnonzero(factors)  # the parts from which the phase makes this one
            # Facets share the dofs of their edges and corners.
            images, firsts = np.unique(part_dofs[pairs.images], return_index=True)
            for image, first in zip(images.tolist(), firsts.tolist(), strict=True):
                pair, row = divmod(first, part_dofs.shape[1])
                weights = maps[pair, row]
                used = np.flatnonzero(weights)
                terms: list[tuple[int, complex]] = [(image, 1.0)]
                for other in others:
                    sources = dofs_of_parts[other][pairs.sources[pair], used].tolist()
                    terms += zip(sources, (-factors[other] * weights[used]).tolist(), strict=True)
                rows.append(Equation(terms, pairs.places[pair]))
        remake = partial(Periodic, shift=vector, phase=np.array(phase))
        self.equations = Equations(V, rows, vector, remake, sides=sides.own_paired(mesh, pairs))

    def __repr__(self) -> str:
        rows, shift = self.equations.rows, self.equations.shift
        assert shift is not None
        return f"Periodic(shift={shown(shift)} on {len(rows)} dofs)"


def _checked_shift(shift: ArrayLike, dim: int) -> NDArray:
    """Return the user's shift as an array of shape (dim,), or raise."""
    vector = np.atleast_1d(arguments.real_array("shift", shift))
    if vector.shape not in ((dim,), (3,)) or vector[dim:].any():
        raise ValueError(f"shift must have {dim} coordinates, as the mesh has, not {shift!r:.60}.")
    return vector[:dim]


def _require_boundary_dofs(part: fem.FunctionSpace) -> None:
    """Raise unless a scalar subspace has dofs on its facets that `Periodic` can pair."""
    element = part.ufl_element()
    if part.mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("Periodic does not take a mesh of prisms or pyramids.")
    if element.is_quadrature or not any(element.entity_closure_dofs[-2]):
        raise ValueError(
            "Periodic needs dofs on the boundary, which a discontinuous space does not have. Of a "
            "mixed space, give it the continuous members as V.sub(i)."
        )
    if element.basix_element.interpolation_nderivs:
        raise ValueError("Periodic does not take an element whose dofs are derivatives.")


def _checked_phase(phase: Any, size: int) -> NDArray:
    """Return the user's phase as a unitary matrix of shape (size, size), or raise."""
    matrix = np.asarray(arguments.unmasked("phase", phase))
    if matrix.dtype.kind not in "iufc":
        raise TypeError(f"phase must be a number or a matrix, not {phase!r:.60}.")
    if matrix.shape not in ((), (size, size)):
        raise ValueError(f"phase must be a number or of shape {(size, size)}, not {matrix.shape}.")
    if matrix.ndim == 0:
        matrix = matrix * np.eye(size)
    matrix = np.real_if_close(1.0 * matrix)
    if not abs(matrix @ matrix.conj().T - np.eye(size)).max() <= _UNITARY:
        raise ValueError(
            "phase must be unitary: a number of modulus 1, or a matrix such as a rotation. Any "
            "other one breaks the continuity of the flux, and gives no Bloch wave."
        )
    if np.iscomplexobj(matrix) and not IS_COMPLEX:
        raise TypeError(
            "phase is complex, but PETSc is built for real numbers. Use two components "
            "(Re u, Im u), and the rotation [[cos, -sin], [sin, cos]] as the phase."
        )
    return matrix


def _between_parts(space: fem.FunctionSpace, phase: NDArray) -> NDArray:
    """Convert the phase to a matrix between the `scalar_subspaces`, of shape (parts, parts).

    Raises:
        ValueError: The phase splits a part, or mixes parts that have different elements.
    """
    embeddings = []  # for each part, the matrix from its own components to the space's
    first = 0
    for member in dofs.members(space):
        element = member.ufl_element()
        size = math.prod(member.value_shape)
        within = np.eye(len(phase))[:, first : first + size]
        feeds = block_components(element)[..., None] if element.sub_elements else [np.eye(size)]
        embeddings += [within @ feed for feed in feeds]
        first += size
    elements = [part.ufl_element() for part in dofs.scalar_subspaces(space)]
    mixing = np.zeros((len(elements), len(elements)), phase.dtype)
    for j, embedding in enumerate(embeddings):
        rest = phase @ embedding
        for i, other in enumerate(embeddings):
            if elements[i] == elements[j]:
                mixing[i, j] = np.vdot(other, rest) / np.vdot(other, other)
                rest = rest - mixing[i, j] * other
        if abs(rest).max() > _UNITARY:
            raise ValueError(
                "phase may mix only whole fields or components that have the same element. It "
                "cannot turn the vector of a Nédélec or Raviart–Thomas field."
            )
    return np.where(abs(mixing) > EPSILON * 8, mixing, 0)
