"""Reading a mesh and its tags from a file."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx.io.meshes.cracks import check_joined
from stwave_dolfinx.io.meshes.data import MeshData
from stwave_dolfinx.io.meshes.folds import warn_of_folded_cells
from stwave_dolfinx.io.meshes.from_gmsh import read_gmsh
from stwave_dolfinx.io.meshes.from_xdmf import read_xdmf

_GMSH = (".msh", ".msh2", ".msh4")
_XDMF = (".xdmf", ".xmf")
# Never hand these to Gmsh: it runs a file that it does not know as a script.
FOREIGN_FORMATS = {".inp": "Abaqus", ".bdf": "Nastran", ".nas": "Nastran", ".dat": "Nastran"}
FOREIGN_FORMATS |= {".fem": "Nastran", ".med": "MED", ".mmed": "MED", ".rmed": "MED"}


@collective(unchecked=["path"])
def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cracks: bool = False,
    tags: str | Sequence[str] = (),
) -> MeshData:
    """Read a Gmsh (`.msh`) or XDMF (`.xdmf`) mesh and distribute it over `comm`. Collective.

    Trailing coordinates that are zero everywhere are dropped, so a mesh in the plane z = 0 is
    two-dimensional. The mesh has ghost cells, as forms with `dS` need.

    Args:
        path: The file.
        comm: The ranks that share the mesh.
        cracks: Whether to allow parts that touch or overlap and are not joined. Each side of such
            a crack is a boundary, and no wave passes it. Tagged elements that are not joined to
            the cells are then left out, with a warning.
        tags: For an XDMF file with several sets of cell tags or of facet tags, the name of the set
            to read, or the names of one of each.

    Returns:
        The `mesh`, its `cell_tags` and `facet_tags` (None where the file has none), and `names`,
        which maps the names of Gmsh's physical groups to their tags. A group that lies partly
        in another has a tuple of tags, which `dx`, `ds`, `dS` and the tags' `find` take.

    Raises:
        OSError: The file is missing or cannot be opened.
        ValueError: The file is cut off or damaged, or its cells are of an unsupported kind.
            Or it has parts that touch and are not joined, and `cracks` is False.
            Or it has several sets of tags of one dimension, and `tags` names none of them.
            For an Abaqus, Nastran or MED mesh, the message has the command that converts it.
        ImportError: It is a Gmsh file, and the `gmsh` package is not installed.

    Example:
        >>> with dolfinx.io.XDMFFile(domain.comm, "string.xdmf", "w") as file:
        ...     file.write_mesh(domain)
        >>> data = stw.read_mesh("string.xdmf")
        >>> data.mesh.topology.dim, data.cell_tags
        (1, None)
    """
    arguments.instance("comm", comm, MPI.Comm)
    with on_all_ranks(comm):
        arguments.instance("cracks", cracks, bool)
        wanted: list[Any] = list(tags) if isinstance(tags, list | tuple) else [tags]
        for name in wanted:
            arguments.instance("tags", name, str)
        path = Path(path)
        if comm.rank == 0:
            path.open("rb").close()  # to raise the system's own error, if there is one
        if kind := FOREIGN_FORMATS.get(path.suffix.lower()):
            files = map(str, (path.absolute(), path.absolute().with_suffix(".msh")))
            command = shlex.join([sys.executable, "-m", f"{__package__}.convert", *files])
            raise ValueError(
                f"{path} has the suffix of the {kind} format. Convert it with its groups to a Gmsh "
                f"mesh (.msh), and read that. After `pip install meshio`, run:\n{command}"
            )
        if path.suffix.lower() not in _GMSH + _XDMF:
            raise ValueError(f"{path} must be a Gmsh mesh (.msh) or an XDMF file (.xdmf).")
        if wanted and path.suffix.lower() in _GMSH:
            raise ValueError(f"tags chooses among the sets of an XDMF file, and {path} is none.")
    path = comm.bcast(path)
    if path.suffix.lower() in _GMSH:
        data = read_gmsh(path, comm, cracks)
    else:
        data = read_xdmf(path, comm, cracks, wanted)
    if not cracks:
        check_joined(path, data.mesh)
    warn_of_folded_cells(path, data.mesh)
    return data
