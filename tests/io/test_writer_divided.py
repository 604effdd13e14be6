"""XDMF frames hold the whole field, on cells that are divided at its dofs."""

import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from frame_readers import read_xdmf
from scipy.spatial import KDTree
from writer_cases import COMM, COMPLEX, check, drift, linear, rotation, square, write

import stwave_dolfinx as stw
from stwave_dolfinx.io.formats.divided_mesh import VARIANT, subcells

pytestmark = pytest.mark.ranks
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]
REAL = "_real" if COMPLEX else ""


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] * x[2] + x[1] ** 2


def box(cell):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(COMM, 3)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, 3, 2, kind)
    return mesh.create_unit_cube(COMM, 3, 2, 1, kind)


def one_cell(cell, degree, shape):
    """A mesh of one cell, which is the image of the reference cell under `shape`."""
    element = basix.ufl.element("Lagrange", cell, degree)
    x = shape(element.basix_element.points)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=x.shape[1:]))
    cells = np.arange(len(x))[None]
    if COMM.rank > 0:
        cells, x = cells[:0], x[:0]
    # ParMETIS fails on a single cell, so it is put on rank 0 without asking.
    ranks = cpp.graph.AdjacencyList_int32(np.zeros(len(cells), np.int32))
    return mesh.create_mesh(COMM, cells=cells, x=x, e=domain, partitioner=lambda *_: ranks)


def last_grid(path):
    """The nodes and the cells of the last frame."""
    h5py = pytest.importorskip("h5py")
    tables = []
    for tag in ("Geometry", "Topology"):
        name, dataset = list(ET.parse(path).iter(tag))[-1][0].text.split(":")
        with h5py.File(path.parent / name, locking=False) as file:
            tables.append(file[dataset][:])
    return tables


def volumes(cell, corners):
    """The signed volumes of straight cells, from their vertices in the order of Basix."""
    kind = basix.CellType[cell]
    points, weights = basix.make_quadrature(kind, 3)
    slopes = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(1, points)[1:, :, :, 0]
    return np.linalg.det(np.einsum("dqv,cvx->cqxd", slopes, corners)) @ weights


def total_volume(cell, x, cells):
    from_vtk = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
    corners = x[cells[:, from_vtk.get(cell, slice(None))], : 1 if cell == "interval" else None]
    return np.abs(volumes(cell, corners)).sum()


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 8])
def test_subcells_fill_the_reference_cell_and_none_is_inverted(cell, degree):
    kind = basix.CellType[cell]
    points = basix.create_element(basix.ElementFamily.P, kind, degree, VARIANT).points
    pattern = subcells(kind, degree)
    sizes = volumes(cell, points[pattern])
    assert len(sizes) == degree ** points.shape[1] and (sizes > 0).all()
    assert sizes.sum() == pytest.approx(basix.cell.volume(kind))
    assert set(pattern.flat) == set(range(len(points)))


@pytest.mark.parametrize(
    ("cell", "family"),
    [(cell, "DG") for cell in CELLS] + [(cell, "Lagrange") for cell in CELLS if cell != "prism"],
)
def test_each_dof_is_a_node(folder, cell, family):
    path, domain = folder / "wave.xdmf", box(cell)
    V = fem.functionspace(domain, (family, 3))
    write(path, drift(V, cubic), [0.1, 0.6])

    def padded(x):
        return cubic(np.vstack([x, np.zeros((3 - len(x), x.shape[1]))]))

    check(path, [0.1, 0.6], {"u": padded})
    x, cells = last_grid(path)
    tdim = domain.topology.dim
    assert len(x) == len(np.unique(cells)) == V.dofmap.index_map.size_global
    assert len(cells) == 3**tdim * domain.topology.index_map(tdim).size_global
    assert total_volume(cell, x, cells) == pytest.approx(1)
    assert (KDTree(x).query(V.tabulate_dof_coordinates()[:, : x.shape[1]])[0] < 1e-12).all()


def test_both_sides_of_a_jump_in_a_nedelec_field(folder):
    path, V = folder / "wave.xdmf", square(("N1curl", 2), cells=2)

    def field(x):  # its tangential part is continuous
        return np.array([np.where(x[0] < 0.5, 1.0, 5.0), x[0]])

    write(path, drift(V, field), [0.0])
    [(_, fields)] = read_xdmf(path)
    x, cells = last_grid(path)
    values = fields["u" + REAL][1][cells]
    np.testing.assert_allclose(values[..., 1], x[cells, 0], atol=1e-9)
    assert np.abs(values[..., 0] - field(x[cells].mean(axis=1).T)[0][:, None]).max() < 1e-9


def test_cell_data_beside_a_field_of_high_degree(folder):
    def step(x):
        return np.array([np.floor(3 * x[0]), np.floor(3 * x[1])])

    members = [
        basix.ufl.element("Lagrange", "triangle", 3, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0, shape=(2,)),
    ]
    path = folder / "wave.xdmf"
    write(path, drift(square(basix.ufl.mixed_element(members)), rotation, step), [0.2, 0.4])
    fields = check(path, [0.2, 0.4], {"u_0": rotation, "u_1": step})
    assert len(fields["u_0" + REAL][0]) == 10**2
    assert len(fields["u_1" + REAL][0]) == 18 * 9


@pytest.mark.parametrize(
    ("geometry", "degree", "shape"),
    [(2, 1, (1, 6)), (2, 2, (1, 6)), (2, 4, (16, 3)), (3, 1, (9, 3)), (3, 0, (9, 3))],
)
def test_nodes_follow_a_curved_surface_and_ranks_may_have_no_cells(folder, geometry, degree, shape):
    domain = one_cell("triangle", geometry, lambda x: np.column_stack([x, x[:, 0] ** 2]))
    path, V = folder / "wave.xdmf", fem.functionspace(domain, ("P" if degree else "DG", degree))
    field = linear if degree else lambda x: 2 + 0 * x[0]
    write(path, drift(V, field), [0.5])
    check(path, [0.5], {"u": field})
    x, cells = last_grid(path)
    assert cells.shape == shape
    np.testing.assert_allclose(x[:, 2], x[:, 0] ** 2, atol=1e-12)


def test_a_submesh_with_ghosts(folder):
    domain = mesh.create_unit_square(COMM, 8, 8)
    cells = mesh.locate_entities(domain, 2, lambda x: np.abs(x[0] - x[1] - 0.1) < 0.3)
    V = fem.functionspace(mesh.create_submesh(domain, 2, cells)[0], ("Lagrange", 3))
    write(folder / "wave.xdmf", drift(V, linear), [0.5])
    check(folder / "wave.xdmf", [0.5], {"u": linear})


def test_the_divided_mesh_moves_with_its_parent(folder):
    path, V = folder / "wave.xdmf", square(("Lagrange", 3))
    with stw.Writer(path, V, [0.5]) as writer:
        V.mesh.geometry.x[:] *= 1e-6
        for slab in drift(V, lambda x: linear(1e6 * x)):
            writer.write(slab)
    COMM.barrier()
    check(path, [0.5], {"u": lambda x: linear(1e6 * x)})
    assert last_grid(path)[0].max() == pytest.approx(1e-6)


@pytest.mark.skipif(COMPLEX, reason="the sample is from a real build")
def test_a_series_on_the_nodes_of_the_mesh_goes_on_with_divided_cells(folder):
    path, times = folder / "wave.xdmf", [0.0, 0.25, 0.5, 0.75, 1.0]
    if COMM.rank == 0:
        shutil.copytree(Path(__file__).parent / "data/series_0.1", folder, dirs_exist_ok=True)
    write(path, drift(square(("Lagrange", 3)), linear), times[2:], mode="a")
    check(path, times, {"u": linear})
    assert [len(fields["u"][0]) for _, fields in read_xdmf(path)] == [16, 16, 100, 100, 100]


def test_pyramids_are_refused_at_once(folder):
    V = fem.functionspace(one_cell("pyramid", 1, np.array), ("Lagrange", 1))
    with pytest.raises(ValueError, match="no pyramid cells"):
        stw.Writer(folder / "wave.xdmf", V, [0.5])
