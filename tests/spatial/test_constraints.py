"""The prolongation of each kind of constraint, and what is refused. No form is compiled."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import IS_COMPLEX, WORLD, gap, line, square, symbols, unit_mesh, wave

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx.spaces.points import PointEvaluator

pytestmark = pytest.mark.ranks


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def shuffled(cell, counts, size=1.0):
    """A box whose vertices are numbered at random, and whose cells are turned at random."""
    corners, kind, rng = (
        [[0] * len(counts), [size] * len(counts)],
        mesh.CellType[cell],
        np.random.default_rng(0),
    )
    if cell == "interval":
        box = mesh.create_interval(MPI.COMM_SELF, counts[0], [0, size])
    else:
        make = mesh.create_rectangle if len(counts) == 2 else mesh.create_box
        box = make(MPI.COMM_SELF, corners, counts, kind)
    order = rng.permutation(len(box.geometry.x))
    cells, x = np.argsort(order)[geometry_dofmap(box)], box.geometry.x[order, : len(counts)]
    for row in cells:
        if len(row) == len(counts) + 1:
            rng.shuffle(row)
        else:
            cube = row.reshape([2] * len(counts)).transpose(rng.permutation(len(counts)))
            row[:] = np.flip(cube, rng.integers(len(counts))).ravel()
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(len(counts),)))
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, cells[mine].astype(np.int64), x=x[mine], e=element)


def constrained(s, bcs):
    """A random function that obeys them, and the number of its unknowns."""
    layout = wave(s, bcs=bcs, stiffness=None).layout
    state = np.random.default_rng(WORLD.rank).normal(size=layout.size).astype(default_scalar_type)
    values = layout.values(layout.vector(state))
    return lambda points: PointEvaluator(s.V, points).values(values), WORLD.allreduce(
        layout.size - len(layout.dependent)
    )


# With the dofs that a cell of the grid has on a torus.
ELEMENTS = [
    ("interval", "Lagrange", 3, 3),
    ("triangle", "Lagrange", 4, 16),
    ("triangle", "N1curl", 3, 21),
    ("triangle", "BDM", 2, 15),
    ("quadrilateral", "Lagrange", 4, 16),
    ("quadrilateral", "RTCF", 3, 18),
    ("quadrilateral", "S", 4, 8),
    ("tetrahedron", "Lagrange", 4, 64),
    ("tetrahedron", "N1curl", 3, 111),
    ("tetrahedron", "RT", 2, 54),
    ("hexahedron", "Lagrange", 3, 27),
    ("hexahedron", "NCE", 3, 81),
    ("hexahedron", "NCF", 2, 24),
]


@pytest.mark.parametrize(("cell", "family", "degree", "dofs"), ELEMENTS)
@pytest.mark.parametrize(("first", "size"), [(1, 1.0), (3, 1e-9)])
def test_traces_agree_in_all_directions(cell, family, degree, dofs, first, size):
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    counts, phases = [first, 2, 2][:dim], [-1, np.exp(0.7j) if IS_COMPLEX else 1, 1]
    s = symbols(shuffled(cell, counts, size), (family, degree))
    shifts = size * np.eye(dim)
    at, unknowns = constrained(
        s, [stw.Periodic(s.V, d, phase=p) for d, p in zip(shifts, phases, strict=False)]
    )
    assert unknowns == dofs * np.prod(counts)
    for axis, shift in enumerate(shifts):
        points = size * np.random.default_rng(1).uniform(size=(20, dim)) * (shift == 0)
        near, far = at(points), at(points + shift)
        if family in ("N1curl", "NCE"):
            near, far = (np.delete(values, axis, 1) for values in (near, far))
        elif near.ndim == 2:
            near, far = near[:, axis], far[:, axis]
        assert gap(far, phases[axis] * near) < 1e-10


@pytest.mark.parametrize("kind", ["vector", "mixed", "Nédélec"])
def test_a_rotation_of_two_fields(kind):
    one = basix.ufl.element("N1curl" if kind == "Nédélec" else "Lagrange", "triangle", 3)
    both = (
        basix.ufl.blocked_element(one, (2,))
        if kind == "vector"
        else basix.ufl.mixed_element([one, one])
    )
    s, each = symbols(shuffled("triangle", [2, 3]), both), np.eye(one.reference_value_size)
    bcs = [
        stw.Periodic(s.V, d, phase=np.kron(rotation(a), each))
        for d, a in (((1, 0), 0.4), ((0, -1), 2))
    ]
    near, far = constrained(s, bcs)[0]([(0, 0.3), (1, 0.3)]).reshape(2, 2, -1)[..., -1]
    assert far == pytest.approx(rotation(0.4) @ near)


def test_a_subspace_and_a_constraint_that_is_given_twice():
    s = symbols(unit_mesh("triangle", 3), ("Lagrange", 2, (2,)))
    at, unknowns = constrained(s, [stw.Periodic(s.V.sub(1), (x, 0)) for x in (1, -1, 1)])
    near, far = at([(0, 0.3), (1, 0.3)])
    assert (unknowns, far[1]) == (91, pytest.approx(near[1]))


def side(s, axis, value):
    return mesh.locate_entities_boundary(s.mesh, 1, lambda x: np.isclose(x[axis], value))


def test_ties_that_meet_each_other_and_a_periodic_side():
    s = square()
    bcs = [stw.Tied(s.V, side(s, 1, 1)), stw.Periodic(s.V, (1, 0)), stw.Tied(s.V, side(s, 0, 1))]
    at, unknowns = constrained(s, bcs)
    assert unknowns == 7 * 8 + 1
    assert np.ptp(at([(0, 0.3), (0.4, 1), (1, 0), (1, 0.77)]).real) < 1e-13


def test_what_is_refused():
    s, pair = square(), symbols(square().mesh, ("Lagrange", 1, (2,)))
    edges, jumps = (fem.functionspace(s.mesh, (family, 1)) for family in ("N1curl", "DG"))
    skewed = square()
    skewed.mesh.geometry.x[:, 1] **= 1 + 0.1 * skewed.mesh.geometry.x[:, 0]
    turned = [
        stw.Periodic(pair.V, (1, 0), phase=rotation(1)),
        stw.Periodic(pair.V, (0, 1), phase=np.diag([1, -1])),
    ]
    for message, make in {
        r"do not match near \(1, .*setPeriodic": lambda: stw.Periodic(skewed.V, (1, 0)),
        r"pairs no facets.*spans \(1, 1\)": lambda: stw.Periodic(s.V, (0.5, 0)),
        "pairs no facets": lambda: stw.Periodic(s.V, (0, 0)),
        "must have 2 coordinates": lambda: stw.Periodic(s.V, 1),
        "discontinuous": lambda: stw.Periodic(jumps, (1, 0)),
        "unitary": lambda: stw.Periodic(s.V, (1, 0), phase=0.9),
        "cannot turn the vector": lambda: stw.Periodic(edges, (1, 0), phase=rotation(1)),
        "continuous Lagrange": lambda: stw.Tied(edges, side(s, 0, 0)),
        "no facet": lambda: stw.Tied(s.V, []),
        "another space": lambda: wave(s, bcs=[stw.Periodic(edges, (1, 0))]),
        r"bcs\[1\] contradicts": lambda: wave(pair, bcs=turned),
        r"contradicts.*no Tied": lambda: wave(
            s, bcs=[stw.Periodic(s.V, (1, 0), phase=-1), stw.Tied(s.V, side(s, 1, 0))]
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.skipif(IS_COMPLEX, reason="needs a real PETSc build")
def test_a_complex_phase_in_a_real_build():
    stw.Periodic(line().V, 1, phase=np.exp(1j * np.pi))
    with pytest.raises(TypeError, match="rotation"):
        stw.Periodic(line().V, 1, phase=1j)
