"""The solvers agree with each other, on any number of ranks, and with the paper's matrix."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import exterior_facet_indices
from problems import (
    WORLD,
    complex_only,
    constant,
    distance,
    gap,
    line,
    oscillator,
    probe,
    rich,
    square,
    symbols,
    trace,
    unit_mesh,
    wave,
)
from scipy import sparse
from ufl import dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.linalg.methods import choice

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the slabs do not resolve")]
MUMPS = {"pc_factor_mat_solver_type": "mumps"}
TIME = stw.TimeSpace([0, 0.2, 0.4, 0.5, 1.0], 3)


def largest(solution):
    """The largest velocity of a dof at the end."""
    return distance(solution.state.v, fem.Function(solution.function_space))


def assert_all_agree(problem, time=TIME, has_energy=True):
    expected = stw.solve(problem, time, solver=stw.KroneckerSolver())
    for solver, bound in [
        (stw.DirectSolver(), 1e-9),
        (stw.DirectSolver(petsc_options=MUMPS), 1e-9),
        (stw.IterativeSolver(), 1e-8),
    ]:
        with solver:
            solution = stw.solve(problem, time, solver=solver)
        assert gap(probe(solution), probe(expected)) < bound
        if has_energy:
            assert gap(solution.energy(), expected.energy()) < 10 * bound
        else:
            assert distance(solution.state.v, expected.state.v) < 10 * bound * largest(expected)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.accuracy
def test_random_degrees_and_vertices(seed):
    rng = np.random.default_rng(seed)
    vertices = rng.uniform(-1, 1) + np.cumsum(10 ** rng.uniform(-2, 0, rng.integers(2, 6)))
    degree = [8, 9, 16, 24, *rng.integers(1, 17, 6)][seed]
    assert_all_agree(rich(line(5)), stw.TimeSpace(vertices, degree))


def test_a_mesh_large_enough_for_nested_dissection():
    problem, time = rich(square(24)), stw.TimeSpace.uniform(1.0, 2, 3)
    expected = stw.solve(problem, time, solver=stw.DirectSolver(petsc_options=MUMPS))
    assert gap(probe(stw.solve(problem, time)), probe(expected)) < 1e-11


def test_forms_that_are_not_symmetric():
    s = square()
    drift = inner(s.u.dx(0), s.w) * dx
    source = stw.PointSource((0.3, 0.6), np.sin)
    problem = wave(s, damping=drift, stiffness=s.stiffness + drift, load=source)
    assert_all_agree(problem, has_energy=False)


@complex_only
@pytest.mark.parametrize("degree", [3, 10])
@pytest.mark.parametrize("omega", [3.0, 3.0 + 0.4j])
def test_complex_data_and_coefficients(omega, degree):
    problem = oscillator(omega, u0=1j, v0=-omega).problem
    time, times = stw.TimeSpace.uniform(1.0, 20, degree), np.linspace(0, 1, 5)
    solution = stw.solve(problem, time)
    assert gap(trace(solution, times), 1j * np.exp(1j * omega * times)) < 1e-8
    assert solution.info.factorisations == (degree if omega.imag else (degree + 1) // 2)
    s = square()
    source = stw.PointSource((0.3, 0.6), lambda t: np.exp(2j * t))
    stiffness = constant(s.mesh, omega) * inner(grad(s.u), grad(s.w)) * dx
    assert_all_agree(wave(s, stiffness=stiffness, load=source), stw.TimeSpace([0, 0.3, 1], degree))


@pytest.mark.parametrize("kind", [stw.DirectSolver, stw.IterativeSolver, stw.KroneckerSolver])
@pytest.mark.parametrize("degree", [2, 6])
def test_one_two_and_all_ranks_agree(kind, degree):
    def run(comm):
        return probe(
            stw.solve(rich(square(comm=comm)), stw.TimeSpace([0, 0.4, 1], degree), solver=kind())
        )

    pairs = WORLD.Split(WORLD.rank // 2)
    alone = run(MPI.COMM_SELF)
    for comm in (pairs, WORLD):
        assert gap(run(comm), alone) < (1e-8 if kind is stw.IterativeSolver else 1e-11)
    pairs.Free()


@pytest.mark.parametrize(("cells", "degree"), [(1, 2), (2, 1), (1, 1)])
def test_ranks_without_cells_or_free_dofs(cells, degree):
    problem = rich(line(cells, degree))
    assert_all_agree(problem)
    expected = stw.solve(rich(line(cells, degree, MPI.COMM_SELF)), TIME)
    assert gap(probe(stw.solve(problem, TIME)), probe(expected)) < 1e-11


def whole(part):
    """A distributed PETSc matrix as a dense array, on every rank."""
    part.assemble()
    offsets, columns, values = part.getValuesCSR()
    rows = sparse.csr_array((values, columns, offsets), (len(offsets) - 1, part.size[1]))
    return sparse.vstack(WORLD.allgather(rows)).toarray()


def test_formula_2_of_the_manual_with_dirichlet_dofs():
    s = square(3)
    s.V.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(s.V, 1, exterior_facet_indices(s.V.mesh.topology))
    K = whole(stw.kronecker_matrix(wave(s, bcs=[stw.Dirichlet(s.V, dofs=dofs)]), TIME))

    M, A = (whole(assemble_matrix(fem.form(form))) for form in (s.mass, s.stiffness))
    A_t, M_t = TIME.stiffness_matrix(), TIME.mass_matrix()
    formula = (-sparse.kron(M, A_t) + sparse.kron(A, M_t)).toarray()
    held = np.concatenate(WORLD.allgather(s.V.dofmap.index_map.local_to_global(dofs)))
    is_free = np.repeat(~np.isin(np.arange(len(M)), held), A_t.shape[0])
    assert is_free.any() and not is_free.all()
    expected = np.where(np.outer(is_free, is_free), formula, np.eye(len(formula)))
    assert gap(K, expected) < 1e-14

    # The paper has the temporal factors first, and no rows for the boundary.
    papers = (-sparse.kron(A_t, M) + sparse.kron(M_t, A)).toarray()
    by_time = np.arange(len(K)).reshape(len(M), -1).T.ravel()
    free = np.ix_(is_free[by_time], is_free[by_time])
    assert gap(K[np.ix_(by_time, by_time)][free], papers[free]) < 1e-14


@pytest.mark.parametrize("stabilised", [True, False])
def test_kronecker_matrix_is_the_papers(stabilised):
    s = square(2)
    matrix = stw.kronecker_matrix(wave(s, bcs=[]), TIME, stabilised=stabilised)
    mass, stiffness = (assemble_matrix(fem.form(form)) for form in (s.mass, s.stiffness))
    expected = np.kron(whole(stiffness), TIME.mass_matrix(stabilised=stabilised).toarray())
    expected -= np.kron(whole(mass), TIME.stiffness_matrix().toarray())
    assert gap(whole(matrix), expected) < 1e-14
    assert matrix.getInfo()["nz_unneeded"] == matrix.getInfo()["mallocs"] == 0


def test_elasticity_by_multigrid_on_long_slabs():
    s = symbols(unit_mesh("hexahedron", 4), ("Lagrange", 1, (3,)))
    strain = ufl.sym(grad(s.u))
    stiffness = inner(2 * strain + ufl.tr(strain) * ufl.Identity(3), grad(s.w)) * dx
    source = stw.PointSource((0.3, 0.6, 0.4), np.sin, (1, 2, 3))
    problem, time = wave(s, stiffness=stiffness, bcs=[], load=source), stw.TimeSpace([0, 5, 10], 4)
    # An option that only multigrid reads would draw a warning if another method ran.
    with stw.IterativeSolver(petsc_options={"pc_gamg_agg_nsmooths": 1}) as solver:
        solution = stw.solve(problem, time, solver=solver)
    assert gap(probe(solution), probe(stw.solve(problem, time))) < 1e-8
    assert 0 < solution.info.iterations < 4 * 60 and solution.info.factorisations == 0


def test_the_iterative_solver_is_chosen_when_memory_is_short(monkeypatch):
    s = symbols(unit_mesh("hexahedron", 14), ("Lagrange", 1))
    problem = wave(s, load=stw.PointSource((0.3, 0.6, 0.4), np.sin))
    time = stw.TimeSpace([0, 0.1], 4)
    direct = stw.solve(problem, time)
    monkeypatch.setattr(choice, "free_memory", lambda comm: 1e6)
    iterative = stw.solve(problem, time)
    assert (direct.info.solver, iterative.info.solver) == ("DirectSolver", "IterativeSolver")
    assert gap(iterative.energy(), direct.energy()) < 1e-8
