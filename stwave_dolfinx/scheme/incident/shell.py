"""The dofs around the cells of an `Incident`, and what may not act on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.nonlinear import PhasePoint


class Shell(NamedTuple):
    """Sets of owned dofs of the field's space.

    Attributes:
        total, scattered: Those of the user's cells, and the others.
        sampled: Those on which the field is needed.
        whole: The free ones among them whose equation holds no others.
        cells: Cells of this rank that have all of `sampled`.
        mixed: Which cells of this rank have dofs of both fields.
    """

    total: NDArray[np.bool_]
    scattered: NDArray[np.bool_]
    sampled: NDArray[np.bool_]
    whole: NDArray[np.bool_]
    cells: NDArray[np.int32]
    mixed: NDArray[np.bool_]


def shell_of(name: str, wave: Incident, operators: Operators, t: float) -> Shell:
    """Raise if a term acts there whose load we cannot form. Collective."""
    layout, matrices = operators.forms.layout, list(operators.linear.values())
    on_cells = layout.cell_dofs(wave.space)
    own = layout.marked(on_cells)
    total = own & layout.joined(layout.marked(on_cells[wave.cells]))
    scattered = own & ~total
    is_total = layout.with_ghosts(total)[on_cells] != 0
    mixed = is_total.any(axis=1) & ~is_total.all(axis=1)
    cells = mixed.copy()
    # Discontinuous elements are joined by the matrices alone.
    crossing = _crossing(matrices, total, scattered)
    if not any_rank(layout.comm, crossing.any()):
        raise ValueError(
            f"{name} has no shell, so no wave can enter. Leave some cells outside its own, between "
            "them and any layer."
        )
    for term in operators.history.terms:
        if any_rank(layout.comm, _crossing([term.matrix], total, scattered).any()):
            raise _acting(name, term.name if term in operators.convolutions else "the layer of pml")
    with_others = _coupled(operators.pencil.matrices, ~own)
    if any_rank(layout.comm, (crossing & scattered & with_others).any()):
        raise _acting(name, "a coupling to another field")
    if operators.nonlinear:
        _require_linear(name, operators, total, scattered, t)

    sampled = own & layout.joined(layout.marked(on_cells[cells]) | crossing)
    whole = sampled & operators.free & ~_coupled(matrices, ~sampled & operators.free)
    if not any_rank(layout.comm, whole.any()):  # elements of degree 1 have no dof inside the shell
        sampled |= own & _coupled(matrices, crossing & total)
        whole = sampled & operators.free & ~_coupled(matrices, ~sampled & operators.free)
    missing = np.setdiff1d(np.flatnonzero(sampled), on_cells[cells])
    holder = np.zeros(layout.local_size, int)
    holder[on_cells] = np.arange(len(on_cells))[:, None]
    cells[holder[missing]] = True
    return Shell(total, scattered, sampled, whole, np.flatnonzero(cells).astype(np.int32), mixed)


def _coupled(matrices: list[LinearMap], dofs: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The dofs that some entry joins to these."""
    probe = dofs * np.random.default_rng(matrices[0].comm.rank).uniform(1, 2, len(dofs))
    return np.any([K.apply(probe, flag) != 0 for K in matrices for flag in (False, True)], axis=0)


def _crossing(matrices: list[LinearMap], inside: NDArray, outside: NDArray) -> NDArray[np.bool_]:
    return (inside & _coupled(matrices, outside)) | (outside & _coupled(matrices, inside))


def _require_linear(
    name: str, operators: Operators, total: NDArray, scattered: NDArray, t: float
) -> None:
    terms, layout = operators.nonlinear, operators.forms.layout
    assert terms is not None
    assembler, rng = Assembler(layout), np.random.default_rng(layout.comm.rank)
    # Away from zero, so that terms of any order show. A factor in t may vanish at first.
    u, v = rng.uniform(-1, 1, (2, layout.size)).astype(SCALAR)
    for time in t + np.array([0, *np.logspace(-12, 12, 9)])[: None if terms.varies else 1]:
        terms.move_to(PhasePoint(time, u, v))
        coupling = terms.coupling(assembler)
        if coupling and any_rank(layout.comm, _crossing([coupling], total, scattered).any()):
            raise _acting(name, "a nonlinear or time-dependent term")


def _acting(name: str, term: str) -> ValueError:
    return ValueError(
        f"{term} acts in the shell of {name}, the cells that touch its own from outside. Only a "
        "constant mass, damping and stiffness may. Choose other cells, or keep that term inside."
    )
