"""The iteration in the kernels, against SciPy and against the direct solver."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from petsc4py import PETSc
from problems import WORLD, discretised, gap, probe, rich, square, symbols, unit_mesh, wave
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import largest
from stwave_dolfinx._core.compat_petsc import option_was_read
from stwave_dolfinx._core.errors import IterationFailed
from stwave_dolfinx._core.matrix import Matrix
from stwave_dolfinx.linalg.direct.petsc_factor import PetscFactorisation
from stwave_dolfinx.linalg.iterative import interleaved, method, progress
from stwave_dolfinx.linalg.iterative.krylov import KrylovSystems
from stwave_dolfinx.linalg.iterative.method import IterativeMethod, KernelSystems
from stwave_dolfinx.linalg.iterative.triangle import Part, Triangle
from stwave_dolfinx.linalg.kernels.lanes import aligned
from stwave_dolfinx.linalg.methods import costs
from stwave_dolfinx.linalg.methods.options import Options
from stwave_dolfinx.linalg.operator import Operator, Power, Term
from stwave_dolfinx.linalg.products import side_by_side as products
from stwave_dolfinx.linalg.scaling import scaling_of
from stwave_dolfinx.linalg.systems.refinement import Refinement

SHIFTS = [0.3 + 0.6j, 0.5, 0.6 + 0.2j, 0.4 + 0.4j, 0.1 + 0.1j]


@pytest.fixture(autouse=True)
def no_fallback(request, made):
    fallbacks = made(KrylovSystems)
    yield
    assert bool(fallbacks) == ("breakdown" in request.node.name)


def first_way(operator, shifts, modulus):
    method = IterativeMethod(operator, Options(), 0)
    return method.ways(shifts, scaling_of(operator, modulus), True)[0].set_up()


def solved(problem, time, **arguments):
    """The solution, after a check against the direct solver."""
    solution = stw.solve(problem, time, solver=stw.IterativeSolver(**arguments))
    assert gap(probe(solution), probe(stw.solve(problem, time, solver=stw.DirectSolver()))) < 1e-7
    return solution


@pytest.mark.parametrize("terms", [1, 2, 3, 6])
@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("spread", [True, False], ids=["all ranks", "empty ranks"])
@pytest.mark.ranks
def test_random_matrices_against_scipy(terms, count, spread):
    rng, n = np.random.default_rng(terms), 60
    factors = [
        sparse.random(n, n, density=0.03 / (1 + k % 4), random_state=k) for k in range(terms)
    ]
    matrices = [sparse.csr_array(factor @ factor.T) for factor in factors]  # with empty rows
    matrices[0] = sparse.csr_array(matrices[0] + sparse.diags(rng.uniform(0.5, 2, n)))
    free, shifts = rng.uniform(size=n) < 0.9, SHIFTS[:count]
    bounds = np.linspace(0, n, WORLD.size + 1).astype(int) if spread else [0] * WORLD.size + [n]
    own = slice(*bounds[WORLD.rank : WORLD.rank + 2])
    operator = Operator(
        tuple(Term(Matrix(K[own], WORLD), Power(min(k, 2))) for k, K in enumerate(matrices)),
        free[own],
        np.ones((1, n), bool)[:, own],
        rng.uniform(size=(n, 2))[own],
        dimension=2,
    )
    for matrix in operator.matrices:
        matrix.is_symmetric = True
    systems = first_way(operator, shifts, 0.5)
    sides = [free * (rng.normal(size=(n, 2)) @ [1, shift.imag * 1j]) for shift in shifts]
    found = systems.solve({k: side[own] for k, side in enumerate(sides)}, tolerance=1e-12)
    assert isinstance(systems, KernelSystems) and systems.iterations > 0
    for k, (shift, side) in enumerate(zip(shifts, sides, strict=True)):
        whole = sum(shift ** min(j, 2) * K for j, K in enumerate(matrices)).astype(complex)
        expected = np.zeros(n, complex)
        expected[free] = spsolve(whole[free][:, free].tocsc(), side[free])
        assert gap(np.concatenate(WORLD.allgather(found[k])), expected) < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 8, 9, 16])
@pytest.mark.parametrize("length", [0.1, 30])
@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_all_degrees_with_all_data(degree, length, made):
    triangles = made(Triangle)
    solved(rich(square(6)), stw.TimeSpace.uniform(2 * length, 2, degree))
    assert (triangles[0].coarse is not None) == (length > 1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_the_tolerance_holds_for_the_whole_slab(rtol):
    s, time = square(8), stw.TimeSpace([0, 0.5], 8)
    problem = wave(s, bcs=[], v0=lambda x: np.sin(40 * x[0] * x[1]))
    found = stw.solve(problem, time, solver=stw.IterativeSolver(rtol=rtol))
    assert 1e-4 * rtol < gap(probe(found), probe(stw.solve(problem, time))) < 10 * rtol


@pytest.mark.two_ranks
def test_a_second_rank_adds_no_iterations():
    """Without the entries between ranks in the sweeps, two ranks take half as many again."""

    def iterations(comm):
        s = symbols(unit_mesh("tetrahedron", 4, comm), ("Lagrange", 3))
        problem = wave(s, bcs=[], v0=lambda x: np.sin(40 * x[0] * x[1] + 9 * x[2]))
        solver = stw.IterativeSolver(rtol=1e-8)
        return stw.solve(problem, stw.TimeSpace([0, 0.1], 4), solver=solver).info.iterations

    assert iterations(WORLD) < 1.12 * iterations(MPI.COMM_SELF)


def elastic(cell, cells, degree):
    domain = unit_mesh(cell, cells)
    s = symbols(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    s.stiffness = (
        inner(2 * ufl.sym(grad(s.u)) + ufl.div(s.u) * ufl.Identity(len(s.x)), grad(s.w)) * dx
    )
    return s


def struck(s):
    return wave(
        s,
        load=stw.PointSource(
            [0.37] * len(s.x), np.cos, np.ones(s.V.value_shape) if s.V.value_shape else None
        ),
    )


@pytest.mark.parametrize("space", [lambda n: square(n, 3), lambda n: elastic("triangle", n, 2)])
@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_iterations_stay_level_on_long_slabs(space, grading):
    counts = []
    for cells, length in ((8, 5), (32, 5), (32, 500)):
        s = space(cells)
        x = s.mesh.geometry.x
        x *= abs(x).max(axis=1, keepdims=True) ** (grading - 1)
        counts.append(solved(struck(s), stw.TimeSpace([0, length], 4)).info.iterations)
    assert max(counts) < 1.5 * counts[0]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_a_coarse_space_of_aggregates(degree, monkeypatch, made):
    triangles, vertices = made(Triangle), 3 * (12 // degree - 1) ** 3
    monkeypatch.setattr(costs, "is_coarse_enough", lambda coarse, _: coarse.size < vertices)
    s = elastic("hexahedron", 12 // degree, degree)
    solved(struck(s), stw.TimeSpace([0, 20], 4))
    assert 0 < triangles[0].coarse.operator.size < vertices


@pytest.mark.ranks
def test_more_ranks_than_cells():
    solved(
        wave(symbols(unit_mesh("interval", 1), ("Lagrange", 4)), bcs=[], v0=lambda x: x[0]),
        stw.TimeSpace([0, 9], 4),
    )


@pytest.fixture
def single(monkeypatch, made):
    """Small systems start in single precision too. Gives the types that the sweeps have taken."""
    monkeypatch.setattr(method, "LEAST_FOR_SINGLE", 0)
    monkeypatch.setattr(products, "_LEAST_ENTRIES", 0)
    triangles = made(Triangle)
    return lambda: [triangle.real for triangle in triangles]


@pytest.mark.parametrize(
    ("length", "rho", "contrast"), [(1, 1, 1), (1e-7, 1e-11, 1e8), (1e5, 3e3, 1e-8)]
)
@pytest.mark.ranks
def test_single_precision_meets_the_default_tolerance(length, rho, contrast, single):
    """In any units, and with one half of the body far heavier than the other."""
    domain = unit_mesh("triangle", 6)
    domain.geometry.x[:] *= length
    s = symbols(domain)
    density = rho * ufl.conditional(s.x[0] < length / 2, contrast, 1)
    forms = inner(density * s.u, s.w) * dx, inner(9 * density * grad(s.u), grad(s.w)) * dx
    problem = stw.WaveProblem(*forms, v0=lambda x: np.sin(9 * x[0] * x[1] / length**2))
    found, expected = (
        stw.solve(problem, stw.TimeSpace.uniform(0.1 * length, 3, 8), solver=solver())
        for solver in (stw.IterativeSolver, stw.DirectSolver)
    )
    assert single() == [np.float32]
    assert (
        found.errors(expected).l2
        < 1e-10 * max(contrast, 1 / contrast) ** 0.5 * 10 * expected.errors(0).l2
    )


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_double_precision_takes_over_where_single_gains_nothing(single):
    """A rigid motion is lost in the rounding of so stiff a body, which has no coarse space."""
    s = symbols(
        mesh.create_unit_interval(WORLD, 6, ghost_mode=mesh.GhostMode.shared_facet), ("DG", 1)
    )
    s.stiffness = 1e7 * (
        inner(s.u.dx(0), s.w.dx(0)) * dx + inner(ufl.jump(s.u), ufl.jump(s.w)) * ufl.dS
    )
    problem = wave(s, bcs=[], load=inner(1 + s.x[0], s.w) * dx)
    solution = stw.solve(problem, stw.TimeSpace([0, 1], 4), solver=stw.IterativeSolver())
    assert single() == [np.float32, np.float64]
    assert solution.sample([0.3], [1.0]) == pytest.approx(0.75, rel=1e-5)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:point .* lies in the layer")
def test_the_rows_of_a_layer_are_summed(single, made):
    s, parts = square(6), made(Part)
    solved(
        wave(
            s,
            bcs=[],
            load=stw.PointSource((0.5, 0.5), stw.ricker(4.0, 0.4)),
            pml=stw.PML([1 / 6] * 2, [5 / 6] * 2, 1.0),
        ),
        stw.TimeSpace.uniform(0.8, 6, 8),
    )
    assert any(not part.weighted for part in parts) and single() == [np.float32]


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [("triangle", "N1curl", 2), ("triangle", "N2curl", 1), ("hexahedron", "N1curl", 1)],
)
@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_gradients_save_iterations_on_edge_elements(cell, family, degree, single, monkeypatch):
    s = symbols(unit_mesh(cell, 5), (family, degree))
    s.stiffness, time = inner(ufl.curl(s.u), ufl.curl(s.w)) * dx, stw.TimeSpace([0, 4], 4)
    ours = solved(struck(s), time).info.iterations
    monkeypatch.setattr("stwave_dolfinx.scheme.operators.has_edge_elements", lambda _: False)
    assert ours < 0.6 * solved(struck(s), time).info.iterations


def test_the_slab_before_gives_a_first_guess(monkeypatch):
    problem, time = struck(square(8, 3)), stw.TimeSpace.uniform(0.5, 20, 4)
    ours = solved(problem, time, rtol=1e-9).info.iterations
    monkeypatch.setattr(Refinement, "_first_guess", lambda *_: None)
    assert ours < 0.9 * solved(problem, time, rtol=1e-9).info.iterations


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (progress, "MOST_ITERATIONS", 3),
        (interleaved, "aligned", lambda x, dtype: aligned(np.nan * x, dtype)),
    ],
)
@pytest.mark.ranks
def test_a_breakdown_falls_back(module, name, value, monkeypatch):
    monkeypatch.setattr(module, name, value)
    solved(rich(square(6)), stw.TimeSpace.uniform(1.0, 2, 8))


@pytest.mark.ranks
def test_each_breakdown_goes_on_from_the_passes_before_it(single, monkeypatch, caplog):
    """Single precision fails in its second pass, and double precision in its first."""
    problem = wave(square(6), bcs=[], v0=lambda x: np.sin(9 * x[0] * x[1]))
    right_hand_sides, solve = [], KernelSystems.solve_columns

    def failing(self, columns, *options):
        right_hand_sides.append(largest(WORLD, columns[:, 0]))
        if len(right_hand_sides) > 1:
            raise IterationFailed("It broke down.")
        solve(self, columns, *options)

    monkeypatch.setattr(KernelSystems, "solve_columns", failing)
    with caplog.at_level("INFO", "stwave_dolfinx"):
        solved(problem, stw.TimeSpace([0, 0.1], 4))
    assert [message for message in caplog.messages if "broke down" in message] == [
        f"Going on with {way}. It broke down." for way in ("damped sweeps", "GMRES")
    ]
    first, second, third = right_hand_sides
    assert third == second < 1e-2 * first


@pytest.mark.ranks
@pytest.mark.parametrize("stalls_in_double", [False, True])
def test_a_stall_goes_on_in_double_precision_and_no_further(stalls_in_double, single, monkeypatch):
    problem = wave(square(6), bcs=[], v0=lambda x: np.sin(9 * x[0] * x[1]))
    time, solve = stw.TimeSpace([0, 0.1], 4), KernelSystems.solve_columns

    def halved(self, columns, *options):
        solve(self, columns, *options)
        columns *= 0.5 if stalls_in_double or single()[-1] is np.float32 else 1

    monkeypatch.setattr(KernelSystems, "solve_columns", halved)
    if stalls_in_double:
        with pytest.raises(stw.SolverError, match=r"true relative residual.*Use DirectSolver"):
            solved(problem, time)
    else:
        solved(problem, time)
    assert single() == [np.float32, np.float64]


def test_a_deflated_iteration_stops_at_the_rounding():
    operator = discretised(struck(square(8, 3)))[0].pencil
    shifts = [10 * shift for shift in SHIFTS[2:]]
    systems = first_way(operator, shifts, 5)
    rhs = operator.free * (1 + 0j)
    for k, x in systems.solve(dict.fromkeys(range(3), rhs)).items():
        assert abs(operator.apply(operator.weights(shifts[k]), x) - rhs).max(initial=0) < 1e-9


@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_an_option_for_the_coarse_solver_leaves_the_kernels_on(made):
    database, name = PETSc.Options(), "stwave_dolfinx_coarse_mat_mumps_icntl_14"
    database[name], factorisations = 60, made(PetscFactorisation)
    try:
        stw.solve(struck(square(8, 3)), stw.TimeSpace([0, 20], 4), solver=stw.IterativeSolver())
        assert WORLD.allreduce(len(factorisations)) and WORLD.allreduce(option_was_read(name))
    finally:
        del database[name]
