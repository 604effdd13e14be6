"""Solves at one shift, against SciPy."""

import numpy as np
import pytest
from problems import IS_COMPLEX, WORLD, gap
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.methods.choice import DIRECT, ITERATIVE
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.operator import Operator, Power, Term
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shifts import series_shifts

pytestmark = pytest.mark.ranks
KINDS = ["symmetric", "not symmetric", *(["complex"] if IS_COMPLEX else [])]
METHODS = {
    "direct": (DIRECT, None),
    "mumps": (DIRECT, {"pc_factor_mat_solver_type": "mumps"}),
    "iterative": (ITERATIVE, None),
    "gmres": (ITERATIVE, {"ksp_type": "gmres"}),
}


def relaxation(s):
    return np.linalg.solve(np.eye(len(s)) + 3 * s, s @ s)


class Grid:
    """A mass, a damping, a stiffness and a relaxation on a square grid, with some dofs held."""

    def __init__(self, kind, side=7, spread=True):
        rng, n = np.random.default_rng(0), side**2
        second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
        stiffness = sparse.kronsum(second, second)
        damping = sparse.diags(rng.uniform(0, 1, n) * (1 + 0.5j if kind == "complex" else 1))
        if kind != "symmetric":
            damping = damping + 0.3 * sparse.eye(n, k=1)
        matrices = sparse.diags(rng.uniform(1, 2, n)), damping, stiffness, 0.2 * stiffness
        self.matrices = [sparse.csr_array(K) for K in matrices]
        self.free = rng.uniform(size=n) < 0.9
        cuts = np.linspace(0, n, WORLD.size + 1).astype(int) if spread else [0] * WORLD.size + [n]
        self.own = own = slice(*cuts[WORLD.rank : WORLD.rank + 2])
        functions = Power(0), Power(1), Power(2), relaxation
        terms = [
            Term(Matrix(K[own], WORLD), g) for K, g in zip(self.matrices, functions, strict=True)
        ]
        for term in terms:
            term.matrix.is_symmetric = kind == "symmetric"
        positions = np.column_stack(np.divmod(np.arange(n), side)).astype(float)
        fields = np.ones((1, n), bool)
        self.operator = Operator(tuple(terms), self.free[own], fields[:, own], positions[own], 2)

    def error(self, solver, s, transposed=False, shots=1, unit=1):
        """How far a solve for a random right-hand side is from SciPy's."""
        rhs = np.random.default_rng(1).normal(size=(len(self.free), shots, 2)) @ [1, unit]
        weights = 1, s, s**2, s**2 / (1 + 3 * s)
        whole = sum(w * K for w, K in zip(weights, self.matrices, strict=True)).astype(complex)
        whole = (whole.T if transposed else whole).tocsr()[self.free][:, self.free].tocsc()
        expected = np.zeros(rhs.shape, complex)
        expected[self.free] = spsolve(whole, rhs[self.free]).reshape(-1, shots)
        given = rhs[self.own].flatten()
        found = solver.solve(given, transposed, shift=s, shots=shots)
        assert np.array_equal(given, rhs[self.own].ravel())
        assert np.iscomplexobj(found) == bool(
            np.imag(s) or np.imag(unit) or not self.operator.is_real
        )
        return gap(np.concatenate(WORLD.allgather(found)), expected.ravel())


def solver_of(grid, method, info):
    name, options = METHODS[method]
    solvers = LinearSolvers(name, Options(options), 1e-12)
    return solvers.for_single_shifts("test", grid.operator, info)


@pytest.mark.parametrize("shift", [0, 0.7, 0.3 + 0.6j, 0.2 - 0.5j, 0.4j, np.complex128(0.5)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_real_and_complex_shifts_against_scipy(method, kind, shift):
    grid, info = Grid(kind), Info()
    solver = solver_of(grid, method, info)
    for transposed in (False, True):
        for shots in (1, 3):
            for unit in (1, 1j):
                assert grid.error(solver, shift, transposed, shots, unit) < 1e-10
    is_direct = METHODS[method][0] == DIRECT
    assert (info.factorisations, info.iterations > 0) == ((1, False) if is_direct else (0, True))


@pytest.mark.parametrize("shift", [0.7, 0.3 + 0.6j, 3j])
def test_our_own_factorisation_of_a_large_system(shift):
    grid = Grid("symmetric", side=50)
    solver = solver_of(grid, "direct", Info())
    for shots in (1, 5):
        assert grid.error(solver, shift, shots=shots, unit=1j) < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_ranks_without_dofs(method):
    grid = Grid("symmetric", spread=False)
    assert grid.error(solver_of(grid, method, Info()), 0.3 + 0.6j, shots=2) < 1e-10


def test_each_shift_is_factorised_once_while_the_matrices_are_equal():
    solvers, info = LinearSolvers(DIRECT), Info()
    for grid in (Grid("symmetric"), Grid("symmetric")):
        solver = solvers.for_single_shifts("test", grid.operator, info)
        for shift in (0.5, 0.5j, -0.5j, 0.5 + 0j, 0.5j):
            assert grid.error(solver, shift) < 1e-12
    assert info.factorisations == 3


def test_the_matrix_of_a_series_is_what_its_parts_say():
    shifts = series_shifts(0.3)
    form, reversal = shifts.decouple(True), np.diag(shifts.reversal_weights)[:, ::-1]
    assert gap(np.linalg.matrix_power(shifts.array, 4), -(0.3**4) * np.eye(4)) < 1e-15
    assert gap(form.basis @ form.triangular @ form.inverse, shifts.unit) < 1e-15
    assert gap(form.basis.T @ form.basis, np.eye(4)) < 1e-15
    assert gap(reversal @ shifts.unit @ np.linalg.inv(reversal), shifts.unit.T) < 1e-15


@pytest.mark.parametrize("shift", [0.3, 0.2 + 0.4j])
def test_fronts_take_more_right_hand_sides_than_a_batch_has(shift):
    grid = Grid("symmetric", side=50)
    solver = LinearSolvers(DIRECT).for_single_shifts("test", grid.operator, Info())
    assert grid.error(solver, shift, shots=35) < 1e-9
