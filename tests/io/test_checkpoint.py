"""A loaded state is compared with interpolation on the new mesh, or with values at points."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from scipy.spatial import KDTree

from stwave_dolfinx import State
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.compat_meshes import create_ghosted_mesh
from stwave_dolfinx.io.checkpoints.states import load_state, save_state

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD
PHASE = 1 + 2j if np.issubdtype(default_scalar_type, np.complexfloating) else 1


def box(comm, shape, n=2, **options):
    if shape == "interval":
        return mesh.create_unit_interval(comm, 4 * n, **options)
    if shape in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n + 1, n, mesh.CellType[shape], **options)
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[shape], **options)


def shuffled(comm, shape, seed, *, turn=False, degree=1, bend=None):
    """The same cells for every seed, with other numbers for the cells and the nodes.

    With `turn`, each cell also lists its vertices in another order.
    """
    rng, plain = np.random.default_rng(seed), box(MPI.COMM_SELF, shape)
    tdim, corners = plain.topology.dim, basix.geometry(plain.basix_cell())
    points = element("P", shape, degree, basix.LagrangeVariant.equispaced).basix_element.points
    nodes = []
    for vertices in plain.geometry.x[geometry_dofmap(plain)]:
        if turn and len(corners) == tdim + 1:
            vertices = rng.permutation(vertices)
        elif turn:
            turned = np.abs(corners[:, rng.permutation(tdim)] - rng.integers(2, size=tdim))
            vertices = vertices[(turned @ 2 ** np.arange(tdim)).astype(int)]
        nodes.append(element("P", shape, 1).tabulate(0, points)[0] @ vertices)
    x, cells = np.unique(np.vstack(nodes).round(14), axis=0, return_inverse=True)
    x = x[:, :tdim] if bend is None else np.column_stack(bend(*x.T))
    numbers = rng.permutation(len(x))
    cells, x = rng.permutation(numbers[cells.reshape(len(nodes), -1)]), x[np.argsort(numbers)]
    geometry = element("P", shape, degree, basix.LagrangeVariant.equispaced, shape=x.shape[1:])
    rows = slice(None if comm.rank == 0 else 0)
    return create_ghosted_mesh(comm, cells[rows], x[rows], ufl.Mesh(geometry))


def fill(function, seed, polynomial):
    """Interpolate a field that differs from component to component."""
    space = function.function_space
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            fill(function.sub(i), seed + 10 * i + 10, polynomial)
        return
    size = int(np.prod(space.value_shape, dtype=int))
    k = np.random.default_rng(seed).uniform(-2, 2, (size, 3))
    if space.ufl_element().is_symmetric:
        k = k[[0, 1, 1, 3]]
    function.interpolate(lambda x: PHASE * ((1 + k @ x) ** 2 if polynomial else np.sin(1 + k @ x)))


def state_on(space, t=0.1, polynomial=False):
    u, v = fem.Function(space), fem.Function(space)
    fill(u, 1, polynomial)
    fill(v, 2, polynomial)
    return State(t, u, v)


def assert_same(loaded, expected):
    assert loaded.t == expected.t
    for a, b in ((loaded.u, expected.u), (loaded.v, expected.v)):
        assert a.x.array.dtype == b.x.array.dtype
        comm = a.function_space.mesh.comm
        error = comm.allreduce(np.abs(a.x.array - b.x.array).max(initial=0), MPI.MAX)
        assert error < 1e-11 * comm.allreduce(np.abs(b.x.array).max(initial=0), MPI.MAX)


def save_on(comm, path, make_state):
    """Save from the first rank alone, or from all."""
    if comm is WORLD or WORLD.rank == 0:
        save_state(path, make_state(comm))
    WORLD.barrier()


def nested(shape):
    inner = mixed_element([element("P", shape, 3, shape=(3,)), element("DG", shape, 2)])
    return mixed_element([element("N1curl", shape, 3), inner, element("P", shape, 4)])


ELEMENTS = {
    "P5 interval": element("P", "interval", 5),
    "P4 tetrahedron": element("P", "tetrahedron", 4),
    "Q3 vector hexahedron": element("P", "hexahedron", 3, shape=(3,)),
    "P3 symmetric triangle": element("P", "triangle", 3, shape=(2, 2), symmetry=True),
    "DG2 quadrilateral": element("DG", "quadrilateral", 2),
    "Nedelec 3 tetrahedron": element("N1curl", "tetrahedron", 3),
    "Nedelec 3 hexahedron": element("N1curl", "hexahedron", 3),
    "BDM 2 tetrahedron": element("BDM", "tetrahedron", 2),
    "RT 3 triangle": element("RT", "triangle", 3),
    "nested tetrahedron": nested("tetrahedron"),
}


@pytest.mark.parametrize("name", ELEMENTS)
@pytest.mark.parametrize("turn", [False, True])
def test_spaces_on_another_numbering_and_partition(folder, name, turn):
    def make(comm, seed):
        domain = shuffled(comm, name.split()[-1], seed, turn=turn)
        return state_on(fem.functionspace(domain, ELEMENTS[name]), polynomial=True)

    for saver, loader in ((WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD))[: WORLD.size]:
        save_on(saver, folder / "state", lambda comm: make(comm, seed=1))
        expected = make(loader, seed=2)
        assert_same(load_state(folder / "state", expected.u.function_space), expected)
        WORLD.barrier()


@pytest.mark.parametrize(
    "bend",
    [lambda x, y, z: (x + y * y / 4, y), lambda x, y, z: (x, y, x * x + y * y)],
    ids=["curved", "surface"],
)
@pytest.mark.parametrize("family", ["P", "N1curl"])
def test_curved_cells_and_surfaces(folder, bend, family):
    def space(comm, seed):
        domain = shuffled(comm, "triangle", seed, turn=True, degree=4, bend=bend)
        return fem.functionspace(domain, (family, 3))

    def at_inner_nodes(function):
        domain = function.function_space.mesh
        nodes = geometry_dofmap(domain)[:, -3:]
        x, cells = domain.geometry.x[nodes.ravel()], np.arange(nodes.size, dtype=np.int32) // 3
        return x, function.eval(x, cells)

    u = fem.Function(space(MPI.COMM_SELF, seed=1))
    u.x.array[:] = PHASE * np.random.default_rng(0).normal(size=len(u.x.array))
    save_on(MPI.COMM_SELF, folder / "state", lambda comm: State(0, u, u))
    loaded = load_state(folder / "state", space(WORLD, seed=2))
    (old_x, old), (new_x, new) = at_inner_nodes(u), at_inner_nodes(loaded.v)
    np.testing.assert_allclose(new, old[KDTree(old_x).query(new_x)[1]], atol=1e-6)


def refined(comm):
    coarse = box(comm, "triangle")
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0]


def boundary(comm):
    solid = box(comm, "tetrahedron")
    solid.topology.create_connectivity(2, 3)
    return mesh.create_submesh(solid, 2, mesh.exterior_facet_indices(solid.topology))[0]


def one_cell(comm):
    line = mesh.create_unit_interval(comm, 12)
    cells = mesh.locate_entities(line, 1, lambda x: x[0] < 0.1)
    return mesh.create_submesh(line, 1, cells)[0]


@pytest.mark.parametrize("make_mesh", [refined, boundary, one_cell])
def test_meshes_whose_numbering_depends_on_the_ranks(folder, make_mesh):
    def make(comm):
        return state_on(fem.functionspace(make_mesh(comm), ("P", 4)))

    for saver, loader in ((WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD)):
        save_on(saver, folder / "state", make)
        expected = make(loader)
        assert_same(load_state(folder / "state", expected.u.function_space), expected)
        WORLD.barrier()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_rounding_of_the_mesh_is_allowed_and_a_moved_node_is_not(folder, scale, shift):
    state = state_on(fem.functionspace(box(WORLD, "triangle", 12), ("P", 2)), t=1e6 + 1 / 3)
    space, x = state.u.function_space, state.u.function_space.mesh.geometry.x
    corner = (x == 0).all(axis=1)
    x[:, :2] = scale * (x[:, :2] + shift)
    save_state(folder / "state", state)
    x *= 1 + 5e-13
    assert_same(load_state(folder / "state", space), state)
    x[corner, 0] += 1e-4 * scale
    with pytest.raises(ValueError, match="another mesh: it lacks the cell"):
        load_state(folder / "state", space)


def test_single_precision(folder):
    space = fem.functionspace(box(WORLD, "tetrahedron", dtype=np.float32), ("N1curl", 2))
    u = fem.Function(space, dtype=np.float32)
    u.interpolate(np.cos)
    save_state(folder / "state", State(0, u, u))
    np.testing.assert_allclose(load_state(folder / "state", space).v.x.array, u.x.array, atol=1e-6)


def test_a_lagrange_state_returns_bit_for_bit_on_a_sub_communicator(folder):
    comm = WORLD.Split(WORLD.rank % 2)
    state = state_on(fem.functionspace(box(comm, "quadrilateral"), ("P", 3)))
    path = folder / "new földer: 12:30" / f"état {WORLD.rank % 2}: 波.chk"
    save_state(str(path), state)
    loaded = load_state(str(path), state.u.function_space)
    assert np.array_equal(loaded.u.x.array, state.u.x.array)
    assert np.array_equal(loaded.v.x.array, state.v.x.array)
    comm.Free()


@pytest.mark.parametrize(
    ("shape", "n", "other", "reason"),
    [
        ("triangle", 3, ("P", 3), "another mesh: it has 12 triangle"),
        ("quadrilateral", 2, ("P", 3), "another mesh"),
        ("triangle", 2, ("P", 2), "another space.*degree 3.*degree 2"),
        ("triangle", 2, ("DG", 3), "another space.*discontinuous"),
        ("triangle", 2, ("P", 3, (2,)), "another space"),
        ("triangle", 2, element("P", "triangle", 3, basix.LagrangeVariant.equispaced), "variant"),
    ],
)
def test_another_mesh_or_space_is_refused(folder, shape, n, other, reason):
    save_state(folder / "state", state_on(fem.functionspace(box(WORLD, "triangle"), ("P", 3))))
    with pytest.raises(ValueError, match=reason):
        load_state(folder / "state", fem.functionspace(box(WORLD, shape, n), other))


def line(x, cells):
    rows = slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(element("P", "interval", 1, shape=(1,)))
    x = np.array(x, dtype=float)[rows, None]
    return fem.functionspace(create_ghosted_mesh(WORLD, np.array(cells)[rows], x, domain), ("P", 1))


def test_a_crack_in_another_place_is_refused(folder):
    cracked = line([0, 1, 1, 2, 3], [[0, 1], [2, 3], [3, 4]])
    u = fem.Function(cracked)
    u.x.array[:] = np.array(cracked.mesh.geometry.input_global_indices)
    save_state(folder / "state", State(0, u, u))
    with pytest.raises(ValueError, match="joined in another way"):
        load_state(folder / "state", line([0, 1, 2, 2, 3], [[0, 1], [1, 2], [3, 4]]))


def test_coincident_cells_are_refused(folder):
    space = line([0, 1, 2, 0, 1, 2], [[0, 1], [1, 2], [3, 4], [4, 5]])
    save_state(folder / "state", state_on(space))
    with pytest.raises(ValueError, match="coincide"):
        load_state(folder / "state", space)


def test_bad_arguments(folder):
    domain = box(WORLD, "triangle")
    state = state_on(fem.functionspace(domain, ("P", 1, (2,))))
    with pytest.raises(TypeError, match="state must be a State"):
        save_state(folder / "state", state.u)
    with pytest.raises(TypeError, match="V must be a FunctionSpace"):
        load_state(folder / "state", domain)
    with pytest.raises(ValueError, match="collapse"):
        load_state(folder / "state", state.u.function_space.sub(0))
    with pytest.raises(FileNotFoundError):
        load_state(folder / "state", state.u.function_space)
    at_points = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    with pytest.raises(ValueError, match="cannot hold the element"):
        load_state(folder / "state", at_points)
