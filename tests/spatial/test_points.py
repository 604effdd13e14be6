import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, gap, line, square, unit_mesh, wave

import stwave_dolfinx as stw
from stwave_dolfinx.spaces.dofs import owned_size
from stwave_dolfinx.spaces.points import PointEvaluator

pytestmark = pytest.mark.ranks


def mixed(cell):
    parts = [("N1curl", cell, 2), ("Lagrange", cell, 3)]
    vector = basix.ufl.element("Lagrange", cell, 1, shape=(2,))
    return basix.ufl.mixed_element([*(basix.ufl.element(*part) for part in parts), vector])


def single_cell(cell, degree, nodes):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(len(nodes[0]),))
    cells = np.arange(len(nodes))[None][: WORLD.rank == 0]
    x = np.array(nodes, float)[: len(nodes) * (WORLD.rank == 0)]
    return mesh.create_mesh(WORLD, cells=cells, x=x, e=ufl.Mesh(element))


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("Lagrange", 5)),
        ("quadrilateral", ("Lagrange", 3, (2,))),
        ("triangle", ("DG", 1, (2, 2), True)),
        ("triangle", ("RT", 2)),
        ("triangle", mixed("triangle")),
        ("tetrahedron", ("N1curl", 2)),
        ("hexahedron", ("N1curl", 2)),
    ],
)
def test_values_match_compiled_evaluation(cell, element):
    domain = unit_mesh(cell, 2)
    domain.geometry.x[:] += 0.2 * domain.geometry.x * domain.geometry.x[:, [1, 0, 0]]
    f = fem.Function(V := fem.functionspace(domain, element))
    f.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=f.x.array.size)
    f.x.scatter_forward()
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    reference = np.array([[0.2, 0.3, 0.15][: domain.topology.dim]])

    def at_reference(expression):
        values = fem.Expression(expression, reference, comm=WORLD).eval(domain, cells)
        return np.concatenate(WORLD.allgather(values.reshape(len(cells), *expression.ufl_shape)))

    evaluator = PointEvaluator(V, at_reference(ufl.SpatialCoordinate(domain)).real)
    assert gap(evaluator.values(f.x.array[: owned_size(V)]), at_reference(f)) < 1e-11


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_every_vertex_and_facet_counts_once(scale):
    domain = unit_mesh("triangle", 4)
    domain.geometry.x[:] *= scale
    V = fem.functionspace(domain, ("Lagrange", 2))
    grid = scale * np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
    assert np.allclose(PointEvaluator(V, grid).values(np.ones(owned_size(V))), 1, atol=1e-12)
    with pytest.raises(ValueError, match="outside the mesh"):
        PointEvaluator(V, [[scale * 1.00001, 0]])


def test_a_point_source_on_a_vertex_gives_its_momentum_once():
    s = square()
    for point in [(0.5, 0.5), (0.125, 0.25), (1, 1), (0.3, 0, 0)]:
        problem = wave(s, bcs=[], load=stw.PointSource(point, np.ones_like))
        v = stw.solve(problem, stw.TimeSpace([0, 2], 2)).state.v
        assert WORLD.allreduce(fem.assemble_scalar(fem.form(v * ufl.dx))) == pytest.approx(2)


def test_inside_the_bounding_box_but_outside_the_cell():
    V = fem.functionspace(single_cell("triangle", 1, [(0, 0), (1, 0), (0, 1)]), ("Lagrange", 1))
    with pytest.raises(ValueError, match=r"receiver 1 at \(0.8, 0.8\).* 0.424 away"):
        stw.Receivers(V, [(0.1, 0.1), (0.8, 0.8)], [0.0])
    with pytest.raises(ValueError, match=r"\(0.1, 0.1, 2\) is outside the mesh.* 2 away"):
        stw.Receivers(V, [(0.1, 0.1, 2)], [0.0])


def test_a_curved_cell_is_not_its_convex_hull():
    nodes = [(0, 0), (1, 0), (0, 1), (0.4, 0.4), (0, 0.5), (0.5, -0.2)]
    V = fem.functionspace(single_cell("triangle", 2, nodes), ("Lagrange", 1))
    points = [(0.25, -0.14), (0.25, -0.16), (0.39, 0.39), (0.45, 0.45)]
    assert PointEvaluator(V, points, allow_outside=True).found.tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_a_jump_is_read_from_the_same_side_on_any_partition():
    def read(comm):
        f = fem.Function(V := fem.functionspace(unit_mesh("triangle", 4, comm), ("DG", 0)))
        f.interpolate(lambda x: x[0] + np.pi * x[1])
        grid = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1).T
        return PointEvaluator(V, grid).values(f.x.array[: owned_size(V)])

    alone = WORLD.Split(WORLD.rank)
    assert gap(read(WORLD), read(alone)) < 1e-14
    alone.Free()


def test_points_on_a_submesh():
    whole = unit_mesh("triangle", 4)
    left = mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51)
    V = fem.functionspace(mesh.create_submesh(whole, 2, left)[0], ("Lagrange", 1))
    evaluator = PointEvaluator(V, [(0.25, 0.5), (0.6, 0.5)], allow_outside=True)
    assert evaluator.values(np.ones(owned_size(V))) == pytest.approx([1, 0])


def test_points_of_the_wrong_shape():
    with pytest.raises(ValueError, match="one row per point, with 1 or 3"):
        stw.Receivers(line().V, [(0.1, 0.2)], [0.0])
