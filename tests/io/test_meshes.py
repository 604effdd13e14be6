"""Gmsh files. Sizes are assembled by DOLFINx and compared with those of the geometry."""

import signal
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import written

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.errors import WaveWarning
from stwave_dolfinx.io.meshes.reading import read_mesh

gmsh = pytest.importorskip("gmsh")

WORLD = MPI.COMM_WORLD
PUBLIC = Path(__file__).parents[3] / "shared" / "meshes"

# The unit square in two triangles, on one geometric entity. Node 9 belongs to no cell.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 7 "entrée"
2 1 "béton armé"
2 2 "空気"
$EndPhysicalNames
$Nodes
5
9 5 5 5
10 0 0 0
20 1 0 0
40 0 1 0
30 1 1 0
$EndNodes
$Elements
3
1 1 2 7 1 10 40
2 2 2 1 1 10 20 30
3 2 2 2 1 10 30 40
$EndElements
"""


@contextmanager
def running_gmsh():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def generated(path, build, **options):
    if WORLD.rank == 0:
        with running_gmsh():
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            build()
            gmsh.write(str(path))
    WORLD.barrier()
    return path


def strip(groups=((2, [1], 1, "rock"), (2, [2], 2, "water")), scale=1.0, parts=0):
    """[0, 1] × [0, 1] and [1, 3] × [0, 1], with the interface as 5 and the left side as 6."""
    occ = gmsh.model.occ
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.addRectangle(1, 0, 0, 2, 1)
    occ.removeAllDuplicates()
    occ.synchronize()
    for tag, x, name in ((5, 1, "interface"), (6, 0, "côté")):
        (curve,) = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [curve[1]], tag, name)
    for group in groups:
        gmsh.model.addPhysicalGroup(*group)
    gmsh.model.mesh.generate(2)
    gmsh.option.setNumber("Mesh.ScalingFactor", scale)
    if parts:
        gmsh.model.mesh.partition(parts)


def integral(domain, measure):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure(domain=domain)))).real


def tagged_midpoints(data, tags, value):
    """The midpoints of the owned entities with a tag, from all ranks."""
    entities = tags.find(value)
    entities = entities[entities < data.mesh.topology.index_map(tags.dim).size_local]
    data.mesh.topology.create_connectivity(tags.dim, data.mesh.topology.dim)
    return np.vstack(
        data.mesh.comm.allgather(mesh.compute_midpoints(data.mesh, tags.dim, entities))
    )


def assert_is_square(data):
    assert data.mesh.geometry.dim == 2
    assert data.names == {"entrée": 7, "béton armé": 1, "空気": 2}
    np.testing.assert_allclose(tagged_midpoints(data, data.cell_tags, 1), [[2 / 3, 1 / 3, 0]])
    np.testing.assert_allclose(tagged_midpoints(data, data.cell_tags, 2), [[1 / 3, 2 / 3, 0]])
    np.testing.assert_allclose(tagged_midpoints(data, data.facet_tags, 7), [[0, 0.5, 0]])


@pytest.mark.parametrize(
    ("version", "binary", "scale", "parts"),
    [(2.2, 0, 1e-9, 0), (2.2, 1, 1e3, 3), (4.1, 0, 1, 3), (4.1, 1, 1e-6, 0)],
)
def test_formats_and_units(folder, version, binary, scale, parts):
    path = folder / "pièce n° 1.msh"
    generated(path, lambda: strip(scale=scale, parts=parts), MshFileVersion=version, Binary=binary)
    if not binary:
        written(path, path.read_bytes().replace(b"\n", b"\r\n"))
    data = read_mesh(str(path))
    assert data.mesh.geometry.dim == 2
    assert data.names == {"rock": 1, "water": 2, "interface": 5, "côté": 6}
    dx = ufl.dx(subdomain_data=data.cell_tags)
    ds, dS = ufl.ds(subdomain_data=data.facet_tags), ufl.dS(subdomain_data=data.facet_tags)
    sizes = [integral(data.mesh, measure) for measure in (dx(2), ds(6), dS(5))]
    np.testing.assert_allclose(sizes, [2 * scale**2, scale, scale])
    # Every inner facet has both its cells on the rank that owns it.
    topology = data.mesh.topology
    offsets = topology.connectivity(1, 2).offsets[: topology.index_map(1).size_local + 1]
    outer = mesh.exterior_facet_indices(topology)
    assert np.array_equal(np.flatnonzero(np.diff(offsets) == 1), outer)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-8"])
@pytest.mark.ranks
def test_tags_by_element_on_a_sub_communicator(folder, encoding):
    path = written(folder / "square.MSH", SQUARE.replace("\n", "\r", 9).encode(encoding))
    comm = WORLD if encoding == "utf-8" else WORLD.Split(WORLD.rank % 2)
    data = read_mesh(path, comm)
    assert data.mesh.comm.size == comm.size
    assert_is_square(data)


@pytest.mark.parametrize(("hexahedra", "order"), [(False, 5), (True, 4)])
def test_nodes_of_high_order_are_in_the_right_order(folder, hexahedra, order):
    def build():
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 1)
        gmsh.model.addPhysicalGroup(2, [1], 4)
        if hexahedra:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)

    data = read_mesh(generated(folder / "box.msh", build, MeshSizeMin=1.5))
    geometry = data.mesh.ufl_domain().ufl_coordinate_element().basix_element
    assert (geometry.degree, geometry.cell_type.name == "hexahedron") == (order, hexahedra)
    linear = basix.ufl.element("P", geometry.cell_type, 1).tabulate(0, geometry.points)[0]
    nodes = data.mesh.geometry.x[geometry_dofmap(data.mesh)]
    np.testing.assert_allclose(nodes, linear @ nodes[:, : linear.shape[1]], atol=1e-8)
    np.testing.assert_allclose(tagged_midpoints(data, data.facet_tags, 4)[:, 0], 0, atol=1e-12)


@pytest.mark.skipif(not hasattr(gmsh.model, "getEntityType"), reason="needs Gmsh 4.15")
def test_a_gmsh_without_its_deprecated_function(folder, monkeypatch):
    written(folder / "sitecustomize.py", "import gmsh; del gmsh.model.getType")
    monkeypatch.syspath_prepend(folder)
    assert_is_square(read_mesh(written(folder / "a.msh", SQUARE)))


@pytest.mark.ranks
def test_a_line_with_tagged_ends(folder):
    start = SQUARE[: SQUARE.index("$Elements")]
    path = written(
        folder / "a.msh", start + "$Elements\n2\n1 15 2 3 1 20\n2 1 2 7 1 10 20\n$EndElements"
    )
    data = read_mesh(path)
    assert (data.mesh.geometry.dim, data.names) == (1, {"entrée": 7})
    np.testing.assert_allclose(tagged_midpoints(data, data.facet_tags, 3), [[1, 0, 0]])


@pytest.mark.ranks
def test_cells_in_no_group_stay_in_the_mesh(folder):
    path = generated(folder / "a.msh", lambda: strip([(2, [1], 1, "rock")]), SaveAll=1)
    with pytest.warns(WaveWarning, match="cells in .* have no tag"):
        data = read_mesh(path)
    assert integral(data.mesh, ufl.dx) == pytest.approx(3)
    assert tagged_midpoints(data, data.cell_tags, 1)[:, 0].max() < 1


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_cells_in_two_groups_count_once(folder, version):
    groups = [(2, [1, 2], 1, "all"), (2, [2], 2, "water")]
    path = generated(folder / "a.msh", lambda: strip(groups), MshFileVersion=version)
    data = read_mesh(path)
    dx = ufl.dx(subdomain_data=data.cell_tags)
    assert integral(data.mesh, ufl.dx) == pytest.approx(3)
    assert integral(data.mesh, dx(2)) == pytest.approx(2)
    assert integral(data.mesh, dx(data.names["all"])) == pytest.approx(3)


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "version"), [(1, 4.1), (2, 2.2), (2, 4.1), (3, 2.2)])
def test_facets_in_several_groups_stay_in_each(folder, dim, version):
    """Each side of the unit interval, square or cube has the size 1."""
    sides = list(range(1, 2 * dim + 1))
    groups = {"walls": sides, "floor": [1], "ground": [1], "": sides[:2], "rest": sides[1:]}

    def build():
        occ = gmsh.model.occ
        if dim == 1:
            occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
        else:
            (occ.addRectangle if dim == 2 else occ.addBox)(0, 0, 0, *[1] * dim)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], 6, "air")
        for number, (name, members) in enumerate(groups.items(), start=1):
            gmsh.model.addPhysicalGroup(dim - 1, members, number, name)
        gmsh.model.mesh.generate(dim)

    data = read_mesh(generated(folder / "a.msh", build, MshFileVersion=version, MeshSizeMin=0.4))
    assert (data.names["air"], data.names["floor"], data.names["ground"]) == (6, 2, 2)
    assert 6 not in data.names["walls"]
    for name, members in groups.items():
        tags = data.names[name or "facets 4"]
        found = mesh.meshtags(data.mesh, dim - 1, data.facet_tags.find(tags), 1)
        for ds in ufl.ds(tags, subdomain_data=data.facet_tags), ufl.ds(1, subdomain_data=found):
            assert integral(data.mesh, ds) == pytest.approx(len(members))
    for number, name in (1, "walls"), (3, "ground"), (4, "facets 4"):
        assert number not in data.facet_tags.values
        with pytest.raises(ValueError, match=rf"overlaps another.*names\['{name}'\]"):
            data.facet_tags.find(number)


@pytest.mark.ranks
def test_a_solve_on_groups_that_overlap(folder):
    """The mode sin(πx/3) sin(πy) has the frequency π √10 / 3."""

    def build():
        strip([(2, [1, 2], 1, "all"), (2, [2], 2, "water")])
        outline = gmsh.model.getBoundary([(2, 1), (2, 2)], oriented=False)
        gmsh.model.addPhysicalGroup(1, [curve for _, curve in outline], 3, "walls")

    data = read_mesh(generated(folder / "a.msh", build))
    V = fem.functionspace(data.mesh, ("Lagrange", 3))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(data.names["all"], subdomain_data=data.cell_tags)
    problem = stw.WaveProblem(
        ufl.inner(u, w) * dx,
        ufl.inner(ufl.grad(u), ufl.grad(w)) * dx,
        bcs=[stw.Dirichlet(V, facets=data.facet_tags.find(data.names["walls"]))],
        u0=lambda x: np.sin(np.pi * x[0] / 3) * np.sin(np.pi * x[1]),
    )
    found = stw.solve(problem, stw.TimeSpace.uniform(1.0, 4, 4)).sample([(0.5, 0.5)], [1.0])
    assert found.item() == pytest.approx(np.cos(np.pi * 10**0.5 / 3) / 2, rel=1e-3)


def shapes(*calls, dim=2, order=1, scale=1.0, fragment=False):
    """Mesh some of Gmsh's shapes. Each call is a name, such as "Box", and its arguments."""
    occ = gmsh.model.occ
    for name, *values in calls:
        getattr(occ, f"add{name}")(*values)
    if fragment:
        occ.removeAllDuplicates()
    occ.synchronize()
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    gmsh.option.setNumber("Mesh.ScalingFactor", scale)


UNIT_SQUARE = "Rectangle", 0, 0, 0, 1, 1
UNIT_CUBE = "Box", 0, 0, 0, 1, 1, 1
CONTACTS = {
    "matching nodes": ([UNIT_SQUARE, ("Rectangle", 1, 0, 0, 1, 1)], {"scale": 1e-9}),
    "other nodes": ([UNIT_SQUARE, ("Rectangle", 1, 0.317, 0, 1, 0.29)], {"scale": 1e6}),
    "inclusion": ([UNIT_SQUARE, ("Disk", 0.5, 0.5, 0, 0.2, 0.2)], {"order": 2}),
    "boxes": ([UNIT_CUBE, ("Box", 0.21, 0.33, 1, 0.4, 0.4, 0.4)], {"dim": 3}),
    "closed shells": ([UNIT_CUBE, ("Box", 1, 0, 0, 1, 1, 1)], {}),
    "lines": (
        [*[("Point", x, 0, 0) for x in (0, 1, 1, 2)], ("Line", 1, 2), ("Line", 3, 4)],
        {"dim": 1},
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("case", CONTACTS)
def test_parts_that_touch_must_be_joined(folder, monkeypatch, case):
    monkeypatch.setattr("stwave_dolfinx.io.meshes.cracks.BATCH", 50)
    calls, options = CONTACTS[case]
    path = generated(folder / "a.msh", lambda: shapes(*calls, **options))
    with pytest.raises(ValueError, match=r"not joined.* fragment .* cracks=True"):
        read_mesh(path)
    cracked = read_mesh(path, cracks=True).mesh
    path = generated(folder / "b.msh", lambda: shapes(*calls, **options, fragment=True))
    assert read_mesh(path).mesh.topology.dim == cracked.topology.dim


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("second", "options"),
    [
        (("Rectangle", 1 + 1e-6, 0, 0, 1, 1), {"scale": 1e-9}),
        (("Rectangle", 1, 1, 0, 1, 1), {}),
        (("Disk", 1.5, 0.5, 0, 0.5, 0.5), {"order": 2}),
    ],
    ids=["thin gap", "corner", "tangent"],
)
def test_parts_with_no_common_side_are_read(folder, second, options):
    path = generated(folder / "a.msh", lambda: shapes(UNIT_SQUARE, second, **options))
    assert integral(read_mesh(path).mesh, ufl.dx) > 1.7 * options.get("scale", 1) ** 2


@pytest.mark.ranks
def test_curved_cells_that_fold_are_no_crack(folder):
    def build():
        occ = gmsh.model.occ
        occ.cut(
            [(3, occ.addBox(0, 0, 0, 2, 2, 2))],
            [(3, occ.addCylinder(0.25, 0.25, -1, 0, 0, 4, 0.15))],
        )
        shapes(dim=3, order=2)

    with pytest.warns(WaveWarning, match="folded over themselves"):
        domain = read_mesh(generated(folder / "a.msh", build, MeshSizeMax=0.5)).mesh
    assert integral(domain, ufl.dx) == pytest.approx(8 - 2 * np.pi * 0.15**2, rel=1e-2)


@pytest.mark.ranks
def test_a_slit_gives_a_warning(folder):
    def build():
        occ = gmsh.model.occ
        occ.addRectangle(0, 0, 0, 1, 1)
        line = occ.addLine(occ.addPoint(0.2, 0.5, 0), occ.addPoint(0.8, 0.5, 0))
        _, (_, [(_, slit)]) = occ.fragment([(2, 1)], [(1, line)])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 1)
        gmsh.model.addPhysicalGroup(1, [slit], 2)
        gmsh.model.mesh.generate(2)
        gmsh.plugin.setNumber("Crack", "PhysicalGroup", 2)
        gmsh.plugin.run("Crack")

    path = generated(folder / "a.msh", build)
    with pytest.warns(WaveWarning, match=r"at \(0\.\d+, 0\.5\) .* cracks=True"):
        read_mesh(path)
    assert integral(read_mesh(path, cracks=True).mesh, ufl.ds) == pytest.approx(4 + 2 * 0.6)


def test_a_domain_that_gmsh_did_not_save(folder):
    with pytest.warns(WaveWarning, match="check that the domain is in one"):
        read_mesh(generated(folder / "a.msh", lambda: strip([])))


@pytest.mark.ranks
def test_tagged_lines_that_are_no_facets(folder):
    text = SQUARE.replace("$Elements\n3", "$Elements\n5\n4 1 2 7 1 20 40\n5 1 2 7 1 9 10")
    path = written(folder / "a.msh", text)
    with pytest.raises(ValueError, match=r"2 of the 3 tagged facets.* embed .* cracks=True"):
        read_mesh(path)
    with pytest.warns(WaveWarning, match="2 of the 3 tagged facets"):
        assert_is_square(read_mesh(path, cracks=True))


def test_a_name_that_cells_and_facets_share(folder):
    with pytest.warns(WaveWarning, match=r"other group is names\['facets 7'\]"):
        data = read_mesh(written(folder / "a.msh", SQUARE.replace("entrée", "空気")))
    assert data.names == {"béton armé": 1, "空気": 2, "facets 7": 7}


def test_the_callers_gmsh_and_side_files_are_left_alone(folder):
    path, trace = written(folder / "a.msh", SQUARE), folder / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    written(folder / "a.msh.opt", script)
    with running_gmsh():
        for name in ("a", "mine", "last"):
            gmsh.model.add(name)
        gmsh.model.setCurrent("mine")
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
        before = gmsh.model.list(), signal.getsignal(signal.SIGINT)
        assert_is_square(read_mesh(path))
        assert (gmsh.model.list(), signal.getsignal(signal.SIGINT)) == before
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
        assert gmsh.option.getNumber("Mesh.SwitchElementTags") == 1
    with pytest.raises(ValueError, match="no Gmsh mesh"):
        read_mesh(written(folder / "script.msh", script))
    assert not trace.exists()


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 1)])
@pytest.mark.ranks
def test_cut_off_files(folder, version, binary):
    data = generated(folder / "a.msh", strip, MshFileVersion=version, Binary=binary).read_bytes()
    sizes = [*range(0, len(data), len(data) // 20), data.index(b"$Elements")]
    for size in [*sizes, *range(len(data) - 16, len(data) - 1)]:
        with pytest.raises(ValueError, match="cut off"):
            read_mesh(written(folder / "cut.msh", data[:size]))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (SQUARE.replace("10 30 40", "10 30 41"), "Gmsh cannot read .*a.msh"),
        (SQUARE.replace("空気", "air").encode("cp1252"), "not UTF-8"),
        (SQUARE.replace("2 2 2 1 10 30 40", "3 2 2 1 10 30 40 9"), "mixes .*Quad.*Triangle"),
        (SQUARE.encode("utf-16"), "not UTF-16"),
    ],
    ids=["unknown node", "code page", "mixed cells", "UTF-16"],
)
def test_unusable_files(folder, content, reason):
    with pytest.raises(ValueError, match=reason):
        read_mesh(written(folder / "a.msh", content))


@pytest.mark.ranks
def test_missing_things(folder, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"none\.msh"):
        read_mesh(folder / "none.msh")
    with pytest.raises(ValueError, match=r"must be a Gmsh mesh \(.msh\)"):
        read_mesh(written(folder / "a.geo", ""))
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        read_mesh(written(folder / "a.msh", SQUARE))


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not in ../shared/meshes")
@pytest.mark.parametrize(
    ("name", "gdim", "size", "rtol"),
    [
        ("libparanumal/studio_250hz_p4_5ppw_combined.msh", 3, 42.374, 2e-5),
        ("libparanumal/bedroom_pdegree4_1000hz.msh", 3, 32.4, 1e-9),
        ("libparanumal/cavityHexH05.msh", 3, 8, 1e-9),
        ("libparanumal/cavitywInterfacePmlH02.msh", 2, 5.76, 1e-9),
        ("libparanumal/cubeTetH05.msh", 3, 8, 1e-9),
        ("libparanumal/squareQuadH02.msh", 2, 4, 1e-9),
        ("libparanumal/sphereQuadH01.msh", 3, 4 * np.pi, 1e-2),
        ("palace/cavity2d.msh", 2, 0.5, 1e-9),
        ("palace/cylinder_tet.msh", 3, 129.23, 5e-5),
        ("palace/cylinder_hex.msh", 3, 129.15, 5e-5),
        ("fenicsx-fus/mesh.xdmf", 2, 0.0084, 1e-9),
    ],
)
def test_public_meshes(name, gdim, size, rtol):
    domain = read_mesh(PUBLIC / name).mesh
    assert domain.geometry.dim == gdim
    assert integral(domain, ufl.dx) == pytest.approx(size, rel=rtol)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not in ../shared/meshes")
def test_prisms_are_refused():
    with pytest.raises(ValueError, match="prism cells, whose facets are of two shapes"):
        read_mesh(PUBLIC / "palace/cylinder_prism.msh")
