from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import coupled
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from petsc4py import PETSc
from problems import WORLD, distance, gap, oscillator, probe, rich, square, symbols, unit_mesh, wave
from scipy import sparse
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.linalg.direct import petsc_factor
from stwave_dolfinx.linalg.direct.groups import GroupOperator
from stwave_dolfinx.linalg.direct.petsc_factor import PetscFactorisation
from stwave_dolfinx.linalg.methods.failures import out_of_memory
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.scaling import Scaling
from stwave_dolfinx.linalg.systems.cache import SystemCache

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(0.4, 4, 2)
MUMPS = {"pc_factor_mat_solver_type": "mumps"}


@pytest.fixture(scope="module")
def problem():
    return rich(square(12))


@pytest.fixture
def relaxations(monkeypatch):
    """MUMPS's ICNTL(14), which is its extra workspace, in each solve from now on."""
    seen = []

    class Watched(PETSc.KSP):
        def solve(self, *vectors):
            super().solve(*vectors)
            seen.append(self.getPC().getFactorMatrix().getMumpsIcntl(14))

    monkeypatch.setattr(petsc_factor, "PETSc", SimpleNamespace(**vars(PETSc) | {"KSP": Watched}))
    return seen


def test_options_reach_mumps_and_stay_with_their_solver(problem, relaxations):
    before = PETSc.Options().getAll()
    solvers = [stw.DirectSolver(petsc_options={"mat_mumps_icntl_14": n}) for n in (77, 88)]
    for slabs in zip(*(stw.march(problem, TIME, solver=s) for s in solvers), strict=True):
        assert distance(*(slab(slab.end) for slab in slabs)) < 1e-12
    assert relaxations[-4:] == [77, 88, 77, 88]
    assert PETSc.Options().getAll() == before


def test_global_options_under_the_prefix_are_read_and_kept(problem, relaxations):
    database = PETSc.Options()
    database["mine_mat_mumps_icntl_14"] = 66
    for options, expected in ((None, 66), ({"mat_mumps_icntl_14": 55}, 55)):
        with stw.DirectSolver(petsc_options=options, petsc_options_prefix="mine_") as solver:
            stw.solve(problem, TIME, solver=solver)
            assert relaxations[-1] == expected
    assert database.getInt("mine_mat_mumps_icntl_14") == 66
    del database["mine_mat_mumps_icntl_14"]


@pytest.mark.parametrize("kind", [stw.DirectSolver, stw.IterativeSolver, stw.KroneckerSolver])
def test_misspelt_and_impossible_options(problem, kind):
    solver = kind(petsc_options={"mat_mups_icntl_14": 50, "ksp_initial_guess_nonzero": False})
    with pytest.warns(UserWarning, match="did not read the petsc_options mat_mups_icntl_14\\."):
        stw.solve(problem, TIME, solver=solver)
    with pytest.raises(stw.SolverError, match="petsc_options"):
        stw.solve(problem, TIME, solver=kind(petsc_options={"pc_type": "nonsense"}))
    assert not [name for name in PETSc.Options().getAll() if name.startswith("stwave")]


def test_an_inexact_solver_is_not_taken_for_a_factorisation(problem):
    with pytest.raises(stw.SolverError, match="name an exact solver"):
        stw.solve(problem, TIME, solver=stw.DirectSolver(petsc_options={"pc_type": "jacobi"}))


def test_a_diverged_iteration(problem):
    with pytest.raises(stw.SolverError, match=r"DIVERGED_(MAX_IT|ITS) after 2 steps.*DirectSolver"):
        stw.solve(problem, TIME, solver=stw.IterativeSolver(petsc_options={"ksp_max_it": 2}))


@pytest.mark.parametrize("cells", [3, 32])
@pytest.mark.parametrize("options", [None, MUMPS])
def test_a_field_that_no_form_determines(cells, options):
    s = symbols(unit_mesh("triangle", cells), mixed_element([element("P", "triangle", 1)] * 2))
    only_first = inner(s.u[0], s.w[0]) * dx
    for stiffness in (only_first, inner(ufl.grad(s.u), ufl.grad(s.w)) * dx):
        problem = wave(s, mass=only_first, stiffness=stiffness, bcs=[])
        with pytest.raises(stw.SolverError, match="singular"):
            stw.solve(problem, TIME, solver=stw.DirectSolver(petsc_options=options))


def test_mumps_gets_more_workspace_when_it_lacks_some(relaxations):
    # A tiny diagonal makes MUMPS delay pivots, which its analysis has left no room for.
    k, rng = 50, np.random.default_rng(0)
    path = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (k, k))
    whole = sparse.csr_array(sparse.kron(path, path))
    whole.data[:] = rng.normal(size=whole.nnz)
    whole.setdiag(1e-9)
    mine = np.array_split(np.arange(k * k), WORLD.size)[WORLD.rank]
    options = Options({"mat_mumps_icntl_14": 1, "mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.9})
    matrix = petsc_matrix(whole[mine], WORLD)
    factor = PetscFactorisation(matrix, Scaling(*np.ones((2, len(mine)))), options, symmetric=False)
    assert relaxations[0] == 1 < relaxations[-1]
    assert gap(factor.solve(whole[mine] @ np.ones(k * k)), 1) < 1e-8
    factor.close()


def test_growth_without_bound_is_an_error():
    with pytest.raises(stw.SolverError, match="not finite at t = "):
        # It overflows before the energy is first checked.
        stw.solve(oscillator(0, -10.0, v0=1e290).problem, stw.TimeSpace.uniform(100, 500, 3))


def test_a_solver_serves_again_after_a_failure(problem):
    solver = stw.DirectSolver()
    with pytest.raises(stw.SolverError), solver:
        stw.solve(
            oscillator(0, -10.0, v0=1).problem, stw.TimeSpace.uniform(100, 500, 3), solver=solver
        )
    assert (
        gap(probe(stw.solve(problem, TIME, solver=solver)), probe(stw.solve(problem, TIME))) < 1e-12
    )


def test_a_factorisation_that_cannot_fit(monkeypatch):
    monkeypatch.setattr("stwave_dolfinx.linalg.direct.method.free_memory", lambda comm: 1e5)
    problem = wave(square(24, comm=MPI.COMM_SELF))
    with pytest.raises(stw.SolverError, match=r"does not fit in memory. Use IterativeSolver"):
        stw.solve(problem, TIME, solver=stw.DirectSolver())


@pytest.mark.parametrize("place", ["matrix", "trial", "solve"])
def test_memory_that_runs_out_on_one_rank_of_a_group(problem, place, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    class Unusable:
        __mul__ = fail

    solver = stw.DirectSolver(petsc_options=MUMPS)
    slabs = stw.march(problem, TIME, solver=solver)
    if place == "solve":
        next(slabs)
    if WORLD.rank == WORLD.size - 1:
        if place == "matrix":
            monkeypatch.setattr(GroupOperator, "shifted", fail)
        elif place == "trial":
            monkeypatch.setattr(np, "nan_to_num", fail)
        else:
            monkeypatch.setattr(Scaling, "transposed", lambda *_: Scaling(Unusable(), None))
    with pytest.raises(stw.SolverError, match="does not fit in memory"):
        next(slabs)


@pytest.mark.parametrize("code", [-11, -12, -14])
def test_mumps_gets_more_workspace_when_its_solve_lacks_some(problem, code, relaxations):
    expected, failed = probe(stw.solve(problem, TIME)), []

    class FailingOnce(petsc_factor.PETSc.KSP):
        def solve(self, *vectors):
            failed.append(False)
            super().solve(*vectors)
            failed[-1] = len(failed) == 1
            if failed[-1]:
                raise PETSc.Error(76)

        def getPC(self):
            if failed[-1:] != [True]:
                return super().getPC()
            relaxation = relaxations[-1]
            factor = mock.Mock(getMumpsInfog=lambda _: code, getMumpsIcntl=lambda _: relaxation)
            names = {"getType": lambda: "lu", "getFactorSolverType": lambda: "mumps"}
            return mock.Mock(getFactorMatrix=lambda: factor, **names)

    petsc_factor.PETSc.KSP = FailingOnce
    solver = stw.DirectSolver(petsc_options={"mat_mumps_icntl_14": 40})
    assert gap(probe(stw.solve(problem, TIME, solver=solver)), expected) < 1e-12
    assert (relaxations[0], relaxations[-1]) == (40, 80)


def test_the_advice_for_a_constraint_is_the_direct_solver(monkeypatch):
    s = coupled.gel(12)
    gel = coupled.problem(s, load=ufl.inner(s.x[0], s.w[1]) * ufl.dx)
    with pytest.raises(stw.SolverError, match=r"Use DirectSolver.*incompressibility"):
        stw.solve(gel, TIME, solver=stw.IterativeSolver(petsc_options={"ksp_max_it": 20}))

    def too_large(*_):
        raise out_of_memory()

    monkeypatch.setattr(SystemCache, "get", too_large)
    with pytest.raises(stw.SolverError, match="does not fit in memory") as caught:
        stw.solve(gel, TIME, solver=stw.DirectSolver())
    assert "IterativeSolver" not in str(caught.value)
