"""The dofs around some cells, such as those of an `Incident`, and what may not act on them."""

from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import compute_incident_entities, exterior_facet_indices
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces.dofs import unrolled
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.nonlinear import PhasePoint

# Elements of degree 1 have dofs inside the shell only at its corners. Fewer than this fraction of
# the shell's dofs are too few for a check.
_FEWEST_INNER = 0.1


class Cells(NamedTuple):
    """This rank's indices of some cells, and the space whose dofs they divide."""

    space: fem.FunctionSpace
    cells: NDArray[np.int32]


Region: TypeAlias = Cells | Incident


class Shell(NamedTuple):
    """Where the field of an incident wave enters. The masks of dofs have the shape (owned dofs,).

    Attributes:
        total: The dofs of the user's cells, which hold the total field.
        scattered: The other dofs of the wave's space, which hold the scattered field.
        loaded: The dofs on which the load needs the incident field.
        sampled: The dofs on which the load or its check needs the incident field.
        on_walls: The dofs of the scattered field where the shell ends on the mesh's boundary.
        held: The dofs of the scattered field that a condition holds, where the wave must vanish.
        tested: One or two masks of free dofs, whose equations have no dof outside `sampled`.
            A right field solves the equations of at least one mask.
        cells: The indices of cells of this rank that together have all dofs of `sampled`.
        mixed: Which cells of this rank have dofs of both fields, (cells,).
    """

    total: NDArray[np.bool_]
    scattered: NDArray[np.bool_]
    loaded: NDArray[np.bool_]
    sampled: NDArray[np.bool_]
    on_walls: NDArray[np.bool_]
    held: NDArray[np.bool_]
    tested: list[NDArray[np.bool_]]
    cells: NDArray[np.int32]
    mixed: NDArray[np.bool_]


def shell_of(
    name: str, region: Region, operators: Operators, t: float, with_convolutions: bool = False
) -> Shell:
    """Find the shell of a region. Collective.

    Raises if it has none, or if a term acts there that the shell cannot take.

    Args:
        t: The first time at which terms that depend on time are tried.
        with_convolutions: Whether convolutions may act there, as they may at one frequency.
    """
    layout = operators.forms.layout
    allowed = operators.convolutions if with_convolutions else []
    matrices = [*operators.linear.values(), *(term.matrix for term in allowed)]
    on_cells = layout.cell_dofs(region.space)
    in_space = layout.marked(on_cells)
    total = in_space & layout.joined(layout.marked(on_cells[region.cells]))
    scattered = in_space & ~total
    is_total = layout.with_ghosts(total)[on_cells] != 0
    mixed = is_total.any(axis=1) & ~is_total.all(axis=1)
    cells = mixed.copy()
    # Discontinuous elements are joined by the matrices alone.
    crossing = _crossing(matrices, total, scattered)
    if not any_rank(layout.comm, crossing.any()):
        raise ValueError(
            f"{name} has no shell, so no wave can enter or leave. Leave some cells outside its "
            "own, between them and any layer."
        )
    for term in operators.history.terms:
        if term in allowed:
            continue
        if any_rank(layout.comm, _crossing([term.matrix], total, scattered).any()):
            raise _acting(name, term.name if term in operators.convolutions else "the layer of pml")
    with_others = coupled(operators.pencil.matrices, ~in_space)
    if any_rank(layout.comm, (crossing & scattered & with_others).any()):
        raise _acting(name, "a coupling to another field")
    if operators.nonlinear:
        _require_linear(name, operators, total, scattered, t)

    loaded = in_space & layout.joined(layout.marked(on_cells[cells]) | crossing)
    is_beside, is_behind = scattered & _boundary_dofs(region, mixed, layout)
    may_move = in_space | operators.free
    is_testable = operators.free & ~is_behind
    sampled = loaded
    tested = [loaded & is_testable & ~coupled(matrices, ~loaded & may_move)]
    inner_count, count = reduce(layout.comm, [tested[0].sum(), crossing.sum()])
    if inner_count < _FEWEST_INNER * count:
        # These equations reach beyond the shell, where a body may begin on either side.
        sampled = loaded | (in_space & coupled(matrices, crossing))
        whole = crossing & is_testable & ~coupled(matrices, ~sampled & may_move)
        tested = [whole & total, whole & scattered]
    missing = np.setdiff1d(np.flatnonzero(sampled), on_cells[cells])
    holder = np.zeros(layout.local_size, int)
    holder[on_cells] = np.arange(len(on_cells))[:, None]
    cells[holder[missing]] = True
    on_walls = is_beside & ~is_behind
    held = scattered & ~operators.free & ~is_behind
    indices = np.flatnonzero(cells).astype(np.int32)
    return Shell(total, scattered, loaded, sampled, on_walls, held, tested, indices, mixed)


def require_apart(name: str, shell: Shell, wave: str, of_wave: Shell, operators: Operators) -> None:
    """Raise if a region's shell joins the total field of a wave to its scattered one. Collective.

    Args:
        name, wave: What messages call the region, and the incident wave.
    """
    matrices = list(operators.linear.values())
    sides = shell.loaded & of_wave.total, shell.loaded & of_wave.scattered
    if any_rank(operators.comm, _crossing(matrices, *sides).any()):
        raise ValueError(
            f"the shell of {name} cuts that of {wave}, where the values are neither the total nor "
            "the scattered field. Let the cells end at least one cell inside those of the "
            "Incident, or one cell outside them."
        )


def _boundary_dofs(region: Region, mixed: NDArray, layout: Layout) -> NDArray[np.bool_]:
    """The owned dofs of a region's shell that lie on the boundary of the mesh. Collective.

    Args:
        mixed: Which cells of this rank belong to the shell, (cells,).

    Returns:
        Two masks, (2, owned dofs). The first has the facets that touch the region. The second has
        those behind the shell, whose condition holds for the scattered field alone.
    """
    space = region.space
    topology = space.mesh.topology
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim - 1, 0)
    of_region = la.vector(topology.index_map(0))
    of_region.array[compute_incident_entities(topology, region.cells.astype(np.int32), dim, 0)] = 1
    of_region.scatter_reverse(la.InsertMode.add)
    of_region.scatter_forward()
    cells, vertices = topology.connectivity(dim - 1, dim), topology.connectivity(dim - 1, 0)
    facets = exterior_facet_indices(topology)
    facets = facets[mixed[cells.array[cells.offsets[facets]]]]
    is_beside = np.array([of_region.array[vertices.links(facet)].any() for facet in facets], bool)
    masks = []
    for chosen in facets[is_beside], facets[~is_beside]:
        blocks = fem.locate_dofs_topological(space, dim - 1, chosen)
        masks.append(layout.marked(layout.local_dofs(space, unrolled(blocks, space.dofmap.bs))))
    return np.array(masks)


def coupled(matrices: list[LinearMap], dofs: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The dofs that some entry of the matrices, or of their transposes, joins to `dofs`."""
    probe = dofs * np.random.default_rng(matrices[0].comm.rank).uniform(1, 2, len(dofs))
    return np.any(
        [K.apply(probe, transposed) != 0 for K in matrices for transposed in (False, True)], axis=0
    )


def _crossing(matrices: list[LinearMap], inside: NDArray, outside: NDArray) -> NDArray[np.bool_]:
    """The dofs of each of two sets that the matrices join to the other set."""
    return (inside & coupled(matrices, outside)) | (outside & coupled(matrices, inside))


def _require_linear(
    name: str, operators: Operators, total: NDArray, scattered: NDArray, t: float
) -> None:
    """Raise if a nonlinear or time-dependent term joins the total to the scattered field."""
    terms, layout = operators.nonlinear, operators.forms.layout
    assert terms is not None
    assembler = Assembler(layout)
    rng = np.random.default_rng(layout.comm.rank)
    # Away from zero, so that terms of any order show. A factor in t may vanish at first.
    u, v = rng.uniform(-1, 1, (2, layout.size)).astype(SCALAR)
    delays = [0.0, *np.logspace(-12, 12, 9)] if terms.varies else [0.0]
    for time in t + np.array(delays):
        terms.move_to(PhasePoint(time, u, v))
        coupling = terms.coupling(assembler)
        if coupling and any_rank(layout.comm, _crossing([coupling], total, scattered).any()):
            raise _acting(name, "a nonlinear or time-dependent term")


def _acting(name: str, term: str) -> ValueError:
    """The error for a term that acts in the shell of the region with this name."""
    return ValueError(
        f"{term} acts in the shell of {name}, the cells that touch its own from outside. Choose "
        "cells whose shell is free of it, or keep that term inside."
    )
