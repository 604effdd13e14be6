"""Finding cells that are folded over themselves, as a mesher's curving may leave them."""

from pathlib import Path

import basix
import numpy as np
from dolfinx.mesh import Mesh

from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.spaces.dofs import owned_cells

_CELLS_AT_ONCE = 20_000
# A Jacobian below this fraction of its cell's largest one is zero, as at the tip of a crack.
_ZERO = 1e-3


def warn_of_folded_cells(path: Path, mesh: Mesh) -> None:
    """Warn if the Jacobian of some cell has both signs at that cell's nodes. Collective."""
    dim = mesh.topology.dim
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    is_affine = element.dim == dim + 1
    if is_affine or dim != mesh.geometry.dim or mesh.basix_cell() == basix.CellType.pyramid:
        return
    slopes = element.tabulate(1, element.points)[1:, ..., 0]  # (axes, points, nodes)
    cells = geometry_dofmap(mesh)[: owned_cells(mesh)]
    centres = []
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        nodes = mesh.geometry.x[cells[first : first + _CELLS_AT_ONCE], :dim]
        jacobians = np.linalg.det(np.einsum("apn,cnx->cpxa", slopes, nodes, optimize=True))
        zero = _ZERO * abs(jacobians).max(axis=1)
        is_folded = (jacobians.min(axis=1) < -zero) & (jacobians.max(axis=1) > zero)
        centres += nodes[is_folded].mean(axis=1).tolist()
    found = mesh.comm.allgather((len(centres), centres[:1]))
    if count := sum(own for own, _ in found):
        centre = ", ".join(f"{x:.4g}" for x in min(x for _, first in found for x in first))
        warn(
            f"{path} has cells that are folded over themselves: {count:,} in all, and one near "
            f"({centre}). Fields are wrong in them. In Gmsh, set Mesh.HighOrderOptimize = 2, or "
            "use smaller cells."
        )
