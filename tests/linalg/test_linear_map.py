"""The scheme and the packages above it use an operator only as a `LinearMap`."""

import ast
import inspect
from pathlib import Path

from mpi4py import MPI

import coupled
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import IS_COMPLEX, WORLD, bump, constant, gap, line, rich, square, wave
from scipy import sparse
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import Matrix, entries_of
from stwave_dolfinx.linalg.nonlinear.anderson import anderson
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.products.batch import for_shots, of_all_shots
from stwave_dolfinx.scheme.nonlinear import stepper

pytestmark = pytest.mark.filterwarnings("ignore:the slabs do not resolve")
TIME = stw.TimeSpace.uniform(1.0, 4, 4)
ROOT = Path(stw.__file__).parent
PACKAGES = "loads", "scheme", "results", "diagnostics", "drivers", "io"
FILES = {path for name in PACKAGES for path in (ROOT / name).rglob("*.py")}
FILES.remove(ROOT / "scheme" / "kronecker.py")
PROTOCOL = {name for name in (*vars(LinearMap), *LinearMap.__annotations__) if name[0] != "_"}


@pytest.fixture
def asked(monkeypatch):
    """Hide all but the protocol from those packages. Gives the names that they have asked for."""
    names = set()

    def guard(kind, is_offered):
        def get(self, name):
            caller = Path(inspect.currentframe().f_back.f_code.co_filename)
            if caller in FILES and not name.startswith("__"):
                assert is_offered(name), f"{caller} asks a {kind.__name__} for {name}"
                names.add(name)
            return object.__getattribute__(self, name)

        monkeypatch.setattr(kind, "__getattribute__", get)

    guard(Matrix, PROTOCOL.__contains__)
    guard(Operator, lambda name: name != "entries")
    return names


def test_those_packages_import_nothing_that_gives_entries():
    forbidden = {"Matrix", "entries", "entries_of", "petsc_matrix", "rows_of"}
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                names = {node.module.rpartition(".")[2], *(alias.name for alias in node.names)}
                assert not names & forbidden, path


def test_the_guard_notices_a_use_of_the_entries(asked):
    matrix = Matrix(sparse.csr_array(np.eye(2)), MPI.COMM_SELF)
    with pytest.raises(AssertionError, match="asks a Matrix for petsc"):
        eval(compile("matrix.petsc", min(FILES), "eval"), {"matrix": matrix})


@pytest.mark.parametrize("solver", [stw.DirectSolver, stw.IterativeSolver])
def test_damping_a_convolution_moving_boundary_values_velocity_and_energy(solver, asked):
    s = square()
    edge = stw.Dirichlet(s.V, ufl.sin(3 * s.t) * s.x[0])
    lossy = [stw.Convolution(s.stiffness, ([0.1, 0], [1, 2]))]
    problem = wave(s, damping=s.mass, convolutions=lossy, bcs=[edge])
    reactions = stw.Reactions(edge, [0.5])
    for slab in stw.march(problem, TIME, solver=solver()):
        reactions.record(slab)
    solution = stw.solve(problem, TIME, solver=solver())
    assert solution.energy()[-1] > 0 and solution.state.v is not None
    assert {"apply", "apply_to_each", "columns", "diagonal", "scaled"} <= asked


def test_a_layer_adaptive_slabs_and_a_state_at_rest(asked):
    s = square(6)
    source = stw.PointSource((0.5, 0.5), stw.ricker(4.0, 0.4))
    stw.solve(wave(s, bcs=[], load=source, pml=stw.PML([1 / 6] * 2, [5 / 6] * 2, 1.0)), TIME)
    stw.solve(rich(line()), stw.AdaptiveTime(1.0, 4, rtol=1e-4))
    stw.static(wave(s, load=inner(1, s.w) * dx))
    assert "row_sums" in asked


@pytest.mark.parametrize("body", [coupled.bar, coupled.gel])
def test_dofs_without_mass_in_a_batch_with_derivatives(body, asked):
    s = body()
    test = s.q if body is coupled.bar else s.w[1]
    shots = [inner(s.x[0] * ufl.sin(k * s.t), test) * dx for k in (1, 2)]
    receivers = stw.Receivers(s.V, [[0.3] * len(s.x)], [0.5, 1.0])
    survey = stw.Survey(coupled.problem(s), TIME, shots, receivers)
    survey.vjp(survey.forward(keep=True), [s.rho])
    assert "empty_columns" in asked


@pytest.mark.skipif(IS_COMPLEX, reason="Nonlinear needs a real PETSc build")
def test_newtons_method(asked, monkeypatch):
    monkeypatch.setattr(stepper, "anderson", lambda *given, **_: anderson(*given[:3], 1))
    s = line()
    u = fem.Function(s.V)
    terms = stw.Nonlinear(u, potential=constant(s.mesh, 30) * u**4 / 4 * dx)
    assert stw.solve(wave(s, nonlinear=terms, u0=bump), TIME).info.factorisations > 2 * len(
        TIME.vertices
    )


@pytest.mark.ranks
@pytest.mark.parametrize("shots", [1, 3])
def test_a_matrix_and_its_batch_keep_the_protocol(shots):
    rng, n = np.random.default_rng(0), 12
    first, second = rng.normal(size=(2, n, n))
    first[2] = first[:, 5] = 0
    cuts = np.linspace(0, n, WORLD.size + 1).astype(int)[WORLD.rank : WORLD.rank + 2]
    own = slice(*(shots * cuts))
    K, other = (
        for_shots(Matrix(sparse.csr_array(rows[slice(*cuts)]), WORLD), shots)
        for rows in (first, second)
    )
    dense, other_dense = np.kron(first, np.eye(shots)), np.kron(second, np.eye(shots))
    x = rng.normal(size=(2, n * shots, 2)) @ [1, 1j]
    assert all(hasattr(K, name) for name in PROTOCOL)
    assert gap(K @ x[0, own], (dense @ x[0])[own]) < 1e-14
    assert gap(K.apply_to_each(x[:, own], transposed=True), (x @ dense)[:, own]) < 1e-14
    assert gap(K.diagonal, dense.diagonal()[own]) == 0
    assert gap(K.row_sums, abs(dense).sum(axis=1)[own]) < 1e-14
    assert np.array_equal(K.empty_rows(), ~dense.any(axis=1)[own])
    assert np.array_equal(K.empty_columns(), ~dense.any(axis=0)[own])
    assert gap(K.scaled(3, plus=other) @ x[0, own], ((3 * dense + other_dense) @ x[0])[own]) < 1e-14

    chosen = of_all_shots(np.arange(0, cuts[1] - cuts[0], 2), shots)
    columns = np.concatenate(WORLD.allgather(own.start + chosen))
    expected = (dense[:, columns] @ x[0, columns])[own]
    assert gap(K.columns(chosen) @ x[0, own][chosen], expected) < 1e-14
    assert gap(K.columns(chosen, square=True) @ x[0, own][chosen], expected[chosen]) < 1e-14
    if shots > 1:
        with pytest.raises(TypeError, match="needs entries"):
            entries_of(K)
