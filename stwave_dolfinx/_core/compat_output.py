"""The differences between DOLFINx releases that only output meets."""

from typing import Any

import dolfinx
from dolfinx.mesh import Mesh

# Older releases know no VTK type for them, and raise in the middle of a step.
VTX_HOLDS_PRISMS = tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 11)


def coordinate_element(mesh: Mesh) -> Any:
    """The element that maps the reference cell to the cells of the mesh."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
