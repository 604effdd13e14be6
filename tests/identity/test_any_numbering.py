"""The identity of a run is the same on any ranks, and for any numbering of the mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant, unit_mesh
from ufl import dS, ds, dx, grad, inner, jump

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.compat_meshes import create_ghosted_mesh

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::stwave_dolfinx.WaveWarning")]
HALF, TIME = stw.TimeSpace([0, 0.5], 2), stw.TimeSpace([0, 0.5, 1], 2)
ROTATION = [[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]


def shuffled(cell, seed, comm):
    """The same mesh with other numbers for its nodes and cells, and its simplices turned."""
    plain, rng = (
        unit_mesh(cell, 2 if "hedron" in cell else 4, MPI.COMM_SELF),
        np.random.default_rng(seed),
    )
    dim, order = plain.topology.dim, rng.permutation(len(plain.geometry.x))
    cells = rng.permutation(np.argsort(order)[geometry_dofmap(plain)])
    if cell in ("triangle", "tetrahedron"):
        cells = rng.permuted(cells, axis=1)
    x, count = plain.geometry.x[order, :dim], None if comm.rank == 0 else 0
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    return create_ghosted_mesh(comm, cells[:count].astype(np.int64), x[:count], domain)


def problem_on(domain, element, constraint, k, force=1.0):
    if element == "mixed":
        parts = [basix.ufl.element(name, domain.basix_cell(), 2) for name in ("RT", "Lagrange")]
        element = basix.ufl.mixed_element(parts)
    V, dim = fem.functionspace(domain, element), domain.topology.dim
    u, w, t = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 0.0)
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)))
    modulus.interpolate(lambda p: k + np.sin(3 * p[0] + p[1]) ** 2)
    stiffness = modulus * inner(grad(u), grad(w)) * dx
    if "DG" in str(element):
        stiffness = (
            inner(grad(u), grad(w)) * dx + constant(domain, k) * inner(jump(u), jump(w)) * dS
        )
    size = int(np.prod(V.value_shape))

    def field(p):
        return np.outer(np.arange(1, size + 1), 1 + p[0] - (constraint != "tied") * p[1] / 3)

    shape = constant(domain, force * np.arange(1.0, size + 1).reshape(V.value_shape))
    bcs = []
    if constraint in ("periodic", "Bloch"):
        phase = ROTATION if constraint == "Bloch" else 1.0
        bcs = [stw.Periodic(V, shift, phase=phase) for shift in np.eye(dim)[:2]]
    elif constraint:
        facets = mesh.locate_entities_boundary(domain, dim - 1, lambda p: np.isclose(p[0], 0))
        moving = stw.Dirichlet(V, lambda p, time: time * field(p), facets)
        bcs = [stw.Tied(V, facets) if constraint == "tied" else moving]
    load = [ufl.sin(t) * inner(shape, w) * dx]
    top = mesh.locate_entities_boundary(domain, dim - 1, lambda p: np.isclose(p[dim - 1], 1))
    damping = inner(u, w) * ds(1, subdomain_data=mesh.meshtags(domain, dim - 1, np.sort(top), 1))
    return stw.WaveProblem(
        inner(u, w) * dx, stiffness, damping=damping, load=load, t=t, bcs=bcs, v0=field
    )


@pytest.mark.parametrize(
    ("cell", "element", "constraint"),
    [
        ("tetrahedron", ("N1curl", 2), "periodic"),
        ("tetrahedron", ("N1curl", 2), "moving"),
        ("tetrahedron", ("RT", 2), ""),
        ("tetrahedron", ("Lagrange", 1, (2,)), "Bloch"),
        ("triangle", ("Lagrange", 4), "tied"),
        ("triangle", ("DG", 2), ""),
        ("triangle", "mixed", ""),
        ("quadrilateral", ("Lagrange", 3, (2,)), "moving"),
    ],
)
def test_a_checkpoint_fits_any_numbering_and_any_ranks(cell, element, constraint, folder):
    path = folder / "wave.chk"
    if WORLD.rank == 0:
        alone = problem_on(shuffled(cell, 0, MPI.COMM_SELF), element, constraint, 1.0)
        stw.save_state(path, stw.solve(alone, HALF).state)
    WORLD.barrier()
    for seed in 1, 2:
        domain = shuffled(cell, seed, WORLD)
        same, other = (problem_on(domain, element, constraint, k) for k in (1.0, 1.0001))
        assert len(stw.solve(same, TIME, state=stw.load_state(path, same.function_space))) == 1
        with pytest.raises(ValueError, match="stiffness"):
            stw.solve(other, TIME, state=stw.load_state(path, other.function_space))
    pushed = problem_on(domain, element, constraint, 1.0, force=1.0001)
    with pytest.raises(ValueError, match="load"):
        stw.solve(pushed, TIME, state=stw.load_state(path, pushed.function_space))


@pytest.mark.parametrize(
    ("offset", "stretch"), [(5e6, 100.0), (0.0, (1.0, 1e-4))], ids=["map", "slender"]
)
def test_meshes_in_si_units_whose_nodes_differ_by_rounding(offset, stretch, folder):
    def problem(seed, k):
        domain = shuffled("triangle", seed, WORLD)
        domain.geometry.x[:, :2] = (offset + np.array(stretch) * domain.geometry.x[:, :2]) * (
            1 + seed * 1e-13
        )
        V = fem.functionspace(domain, ("Lagrange", 2))
        u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        stiffness = constant(domain, 2e11 * k) * inner(grad(u), grad(w)) * dx
        return stw.WaveProblem(7800 * inner(u, w) * dx, stiffness, v0=1.0)

    time = stw.TimeSpace.uniform(1e-5, 2, 2)
    stw.save_state(path := folder / "wave.chk", stw.solve(problem(0, 1.0), time)[0].state)
    same, other = problem(1, 1.0), problem(1, 1.001)
    assert len(stw.solve(same, time, state=stw.load_state(path, same.function_space))) == 1
    with pytest.raises(ValueError, match="stiffness"):
        stw.solve(other, time, state=stw.load_state(path, other.function_space))


@pytest.mark.skipif(IS_COMPLEX, reason="Nonlinear needs a real build")
def test_nonlinear_terms_and_forms_fit_any_numbering(folder):
    def made(seed, comm, k=1.0, edge=0.5):
        domain = shuffled("triangle", seed, comm)
        V = fem.functionspace(domain, ("Lagrange", 2))
        u, w, u_h = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        numbers = [constant(domain, value) for value in (2.0, 3.0)[:: (-1) ** seed]][
            :: (-1) ** seed
        ]
        drift = fem.Function(fem.functionspace(domain, ("N1curl", 2)))
        drift.interpolate(lambda x: [k + x[1], x[0] ** 2])
        cells = mesh.locate_entities(domain, 2, lambda x: x[0] < edge + 0.01)
        part = dx(1 + seed, subdomain_data=mesh.meshtags(domain, 2, cells, 1 + seed))
        force = (numbers[0] * u_h**3 + numbers[1] * ufl.dot(drift, grad(u_h)) * u_h) * w * part
        forms = u * w * dx, inner(grad(u), grad(w)) * dx
        problem = stw.WaveProblem(*forms, v0=0.1, nonlinear=stw.Nonlinear(u_h, force=force))
        return problem, V

    path = folder / "wave.chk"
    if WORLD.rank == 0:
        stw.save_state(path, stw.solve(made(0, MPI.COMM_SELF)[0], HALF).state)
    WORLD.barrier()
    problem, V = made(1, WORLD)
    assert len(stw.solve(problem, TIME, state=stw.load_state(path, V))) == 1
    for change in {"k": 1.0001}, {"edge": 0.75}:
        problem, V = made(1, WORLD, **change)
        with pytest.raises(ValueError, match="nonlinear"):
            stw.solve(problem, TIME, state=stw.load_state(path, V))
