import ctypes

from mpi4py import MPI

import numpy as np
import pytest
from coupled import gel, problem
from problems import gap, probe
from scipy import sparse
from scipy.linalg import cython_blas
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from threadpoolctl import threadpool_info
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx.linalg.direct.frontal import FrontalFactorisation, load_kernels
from stwave_dolfinx.linalg.direct.fronts import Fronts, by_planes
from stwave_dolfinx.linalg.direct.groups import group_count
from stwave_dolfinx.linalg.direct.superlu import SuperLUFactorisation

pytestmark = pytest.mark.serial


def graph_matrix(points, rng, units):
    """A symmetric matrix that couples near points, in several unconnected parts."""
    pairs = KDTree(points).query(points, 5)[1]
    rows = np.repeat(np.arange(len(points)), 5)
    edges = sparse.csr_array((rng.normal(size=(pairs.size, 2)) @ units, (rows, pairs.ravel())))
    return sparse.csr_array(edges + edges.T + 30 * sparse.identity(len(points)))


def analysed(matrix, positions):
    kernels = load_kernels(MPI.COMM_SELF).analysis
    return Fronts(kernels, matrix, by_planes(kernels, matrix, positions))


def factorised(matrix, positions):
    return FrontalFactorisation(
        load_kernels(MPI.COMM_SELF), analysed(matrix, positions), matrix.data
    )


@pytest.mark.parametrize("kind", ["complex", "positive", "negative"])
@pytest.mark.parametrize("seed", range(12))
def test_any_positions_give_the_right_solution(seed, kind):
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(rng.integers(6, 900), 1 + seed % 3)) ** rng.integers(1, 6)
    matrix = graph_matrix(points, rng, [1, 1j if kind == "complex" else 0])
    matrix *= -1 if kind == "negative" else 1
    positions = [points, points.round(1), rng.permutation(points), 0 * points][seed % 4]
    rhs = rng.normal(size=len(points))
    solution = factorised(matrix, positions.T).solve(rhs)
    assert solution.dtype == matrix.dtype
    assert gap(solution, spsolve(matrix.tocsc(), rhs.astype(matrix.dtype))) < 1e-12


def test_a_blas_with_64_bit_integers(monkeypatch):
    """NumPy's wheel has one. Its routines stand in SciPy's place, as in such a build of SciPy."""
    libraries = [pool["filepath"] for pool in threadpool_info() if "blas64" in pool["filepath"]]
    if not libraries or not hasattr(library := ctypes.CDLL(libraries[0]), "scipy_dgemm_64_"):
        pytest.skip("NumPy has another BLAS")
    kinds = ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
    capsule = ctypes.PYFUNCTYPE(*kinds)(("PyCapsule_New", ctypes.pythonapi))
    for name in ("dgemm", "dsyrk", "zgemm", "zsyrk"):
        routine = getattr(library, f"scipy_{name}_64_")
        wide = capsule(routine, b"void (char *, char *, int64_t *, int64_t *)", None)
        monkeypatch.setitem(cython_blas.__pyx_capi__, name, wide)
    for kind in ("complex", "positive"):
        test_any_positions_give_the_right_solution(2, kind)


def test_empty_rows_are_a_zero_pivot():
    matrix = sparse.csr_array(np.diag([1.0, 0.0, 2.0]))
    with pytest.raises(np.linalg.LinAlgError):
        factorised(matrix, np.zeros((1, 3)))


def test_the_fill_on_a_grid_is_that_of_nested_dissection():
    def entries(k):
        path = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (k, k))
        grid = sparse.csr_array(sparse.kron(path, path, format="csr"))
        return analysed(grid, np.mgrid[:k, :k].reshape(2, -1)).entries

    # n log n grows 4.7-fold from the one to the other, and a band 8-fold.
    assert entries(127) < 5.2 * entries(63) and entries(127) < 127**3 / 2


def test_multipliers_need_no_pivoting(made):
    s, time = gel(16), stw.TimeSpace.uniform(0.5, 2, 3)
    pushed = problem(s, load=inner(s.t * s.x[0], s.w[1]) * dx)
    with_pivoting = made(SuperLUFactorisation)
    found = stw.solve(pushed, time)
    assert not with_pivoting
    mumps = stw.DirectSolver(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    assert gap(probe(found), probe(stw.solve(pushed, time, solver=mumps))) < 1e-8


@pytest.mark.parametrize(
    ("ranks", "systems", "groups"), [(1, 4, 1), (2, 1, 1), (2, 3, 2), (3, 4, 2), (64, 3, 3)]
)
def test_group_count(ranks, systems, groups):
    assert group_count(ranks, systems) == groups
