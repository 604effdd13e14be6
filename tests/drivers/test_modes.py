"""`modes` against exact frequencies, and against dense eigenvalues."""

import sys
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from coupled import bar, facets, gel, piston, problem
from dense_modes import assert_nearest, dense_sigmas, sigmas_of
from dolfinx import fem, mesh
from problems import (
    IS_COMPLEX,
    WORLD,
    complex_only,
    constant,
    line,
    square,
    symbols,
    unit_mesh,
    wave,
)
from scipy import optimize, signal
from ufl import curl, dx, grad, inner, sym

import stwave_dolfinx as stw

LOSSES = {
    "none": None,
    "damping": None,
    "creep": ([0.3, 0], [2.0, 1]),
    "relaxation": ([0.5, 0, 0], [0.1, 1]),
    "resonance": ([2, 0], [1, 4, 400]),
}


def cellwise(domain, function):
    values = fem.Function(fem.functionspace(domain, ("DG", 0)))
    values.interpolate(function)
    return values


def random_medium(seed, comm, copies):
    """Some equal strings of random material, which are free at both ends."""
    s = symbols(mesh.create_unit_interval(comm, 32), ("Lagrange", 2, (2,)))
    tables = 10 ** np.random.default_rng(seed).uniform(-1, 1, (3, 32))
    tables[2] *= tables[2] > 2
    rho, modulus, loss = (
        cellwise(s.mesh, lambda x, a=a: a[(32 * x[0]).astype(int)]) for a in tables
    )
    second = constant(s.mesh, np.diag([1, 1 if copies == 2 else 1.7]))
    s.mass = inner(rho * second * s.u, s.w) * dx
    s.stiffness = inner(modulus * grad(s.u), grad(s.w)) * dx
    s.loss = inner(loss * s.u, s.w) * dx
    return s


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.ranks
def test_random_media_against_dense_eigenvalues(loss, request):
    seeds = request.config.getoption("--seeds") or "0:2"
    for seed in range(*map(int, seeds.split(":"))):
        s, alone = (random_medium(seed, comm, 1 + seed % 2) for comm in (WORLD, MPI.COMM_SELF))
        form = "stiffness" if loss == "creep" else "loss"
        M, A, K = (
            fem.assemble_matrix(fem.form(getattr(alone, name))).to_dense().real
            for name in ("mass", "stiffness", form)
        )
        terms, C, memory = {}, 0 * K, None
        if loss == "damping":
            terms, C = {"damping": s.loss}, K
        elif transfer := LOSSES[loss]:
            terms = {"convolutions": [stw.Convolution(getattr(s, form), transfer)]}
            quotient, rest = np.polydiv(*transfer)
            C, A = quotient[:-1].sum() * K, A + quotient[-1] * K
            memory = K, *signal.tf2ss(rest, transfer[1])[:3]
        expected = dense_sigmas(M, C, A, memory)
        rng = np.random.default_rng(seed)
        on_a_mode = np.sort(expected.imag)[rng.integers(40)] / (2 * np.pi)
        for near in 0.0, on_a_mode, rng.uniform(0, 8):
            found = stw.modes(wave(s, bcs=[], **terms), int(rng.integers(1, 9)), near=near)
            assert_nearest(sigmas_of(found), expected, near)


@cache
def torus():
    """A periodic square, whose waves along the axes are fourfold."""
    s = symbols(mesh.create_unit_square(WORLD, 6, 6, mesh.CellType.quadrilateral), ("Lagrange", 3))
    s.bcs = [stw.Periodic(s.V, (1, 0)), stw.Periodic(s.V, (0, 1))]
    s.pair = fem.Function(s.V), fem.Function(s.V)
    s.product = fem.form(inner(*s.pair) * dx)
    return s


def gram(s, found):
    """The products uᴴ M u of all pairs of shapes."""
    parts = [part.x.array for pair in found for part in pair]
    products = np.zeros((len(parts), len(parts)))
    for i, j in np.ndindex(products.shape):
        s.pair[0].x.array[:], s.pair[1].x.array[:] = parts[i], parts[j]
        products[i, j] = WORLD.allreduce(fem.assemble_scalar(s.product)).real
    joined = np.kron(np.eye(len(found)), [1, 1j])
    return joined.conj() @ products @ joined.T


@pytest.mark.parametrize("rate", [0.0, 0.3])
@pytest.mark.parametrize("near", [0.0, 5**0.5])
@pytest.mark.ranks
def test_multiple_modes_are_repeated_and_orthonormal(rate, near):
    s = torus()
    damping = constant(s.mesh, 2 * rate) * s.mass
    found = stw.modes(wave(s, bcs=s.bcs, damping=damping), 12, near=near)
    squares = np.repeat([4, 5, 5] if near else [1, 2, 4], 4)
    expected = np.sqrt(squares - (rate / (2 * np.pi)) ** 2)
    assert found.frequencies == pytest.approx(expected, rel=1e-3)
    assert found.decay_rates == pytest.approx(rate, rel=1e-8, abs=0)
    assert found.quality == pytest.approx(np.pi * expected / rate if rate else np.inf, rel=1e-3)
    assert abs(gram(s, found) - np.eye(12)).max() < 1e-7
    assert rate or not found.sample([(0.3, 0.4)]).imag.any()


@pytest.mark.parametrize("conducts", [False, True])
@pytest.mark.parametrize("near", [0.0, 1e3, 4.1e9, 1.5e10])
@pytest.mark.ranks
def test_a_cavity_in_si_units_has_no_gradient(near, conducts):
    sides, eps, mu = np.array([0.05, 0.03]), 8.8541878e-12, 4e-7 * np.pi
    s = symbols(mesh.create_rectangle(WORLD, [(0, 0), sides], (10, 6)), ("N1curl", 3))
    mass = inner(constant(s.mesh, eps) * s.u, s.w) * dx
    stiffness = inner(constant(s.mesh, 1 / mu) * curl(s.u), curl(s.w)) * dx
    # Most gradients do not feel the conductor, and the others creep.
    patch = cellwise(s.mesh, lambda x: 1e-5 * conducts * (x[0] < 0.01))
    cavity = stw.WaveProblem(
        mass, stiffness, damping=inner(patch * s.u, s.w) * dx, bcs=[stw.Dirichlet(s.V)]
    )
    found = stw.modes(cavity, 5, near=near)
    numbers = np.array(list(np.ndindex(12, 12))[1:])
    expected = np.pi * np.linalg.norm(numbers / sides, axis=1) / (eps * mu) ** 0.5
    assert_nearest(2j * np.pi * found.frequencies, 1j * expected, near, rtol=2e-4)
    assert np.isfinite(found.quality).tolist() == [conducts] * 5


def steel_strip(slenderness):
    height = 1 / slenderness
    domain = mesh.create_rectangle(
        WORLD, [(0, 0), (1, height)], (60, 1), mesh.CellType.quadrilateral
    )
    s = symbols(domain, ("Lagrange", 3, (2,)))
    s.modulus = constant(domain, 2.1e11)
    s.mass = inner(constant(domain, 7850.0) * s.u, s.w) * dx
    s.stiffness = inner(s.modulus * sym(grad(s.u)), sym(grad(s.w))) * dx
    s.root = stw.Dirichlet(s.V, 0.0, facets(domain, lambda x: x[0] == 0))
    s.unit = height * (2.1e11 / 7850 / 12) ** 0.5 / (2 * np.pi)
    return s


@pytest.mark.parametrize("beta", [0.0, 1e-3])
@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.ranks
def test_the_modes_of_a_slender_beam_are_not_taken_for_rigid(is_free, beta):
    s = steel_strip(300)
    damping = constant(s.mesh, beta) * s.stiffness
    found = stw.modes(wave(s, bcs=[] if is_free else [s.root], damping=damping), 3)
    roots = np.array([4.730041, 7.853205, 10.995608] if is_free else [1.875104, 4.694091, 7.854757])
    omegas = 2 * np.pi * s.unit * roots**2
    assert abs(sigmas_of(found)) == pytest.approx(omegas, rel=1e-3)
    assert found.decay_rates == pytest.approx(beta * omegas**2 / 2, rel=5e-3)


def test_a_beam_too_slender_for_double_precision_warns():
    s = steel_strip(1500)
    with pytest.warns(stw.WaveWarning, match="Rounding may move the mode"):
        stw.modes(wave(s, bcs=[s.root]), 3)


@pytest.mark.parametrize("rate", [0.0, 1e-3])
@pytest.mark.parametrize("contrast", [1e-8, 1e8])
def test_high_contrast(contrast, rate):
    """Half of a string is so stiff that it is a wall, or so soft that it sees one."""
    s = line(60, 3)
    modulus = cellwise(s.mesh, lambda x: np.where(x[0] < 0.5, 1, contrast))
    speed = min(contrast, 1) ** 0.5
    stiffness = inner(modulus * grad(s.u), grad(s.w)) * dx
    damping = constant(s.mesh, 2 * rate * speed) * s.mass
    found = stw.modes(wave(s, stiffness=stiffness, damping=damping), 4)
    assert found.frequencies == pytest.approx(speed * np.arange(1, 5), rel=1e-6)


@pytest.mark.ranks
def test_a_piezoelectric_bar_in_si_units():
    rho, c, e, eps, length = 7500.0, 1.2e11, 15.0, 7e-9, 2e-3
    found = stw.modes(problem(bar(60, rho, c, e, eps, length)), 4)
    speed = ((c + e**2 / eps) / rho) ** 0.5
    assert found.frequencies == pytest.approx(speed / length * np.arange(1, 8, 2) / 4, rel=1e-5)
    values = found.sample([length])[:, 0]
    assert values[:, 1] == pytest.approx(e / eps * values[:, 0], rel=1e-8)
    assert abs(values[:, 0]) == pytest.approx((2 / rho / length) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_a_constraint_adds_no_mode(rate):
    """Each of the 9 pressures takes one motion from the 12 free nodes."""
    s = gel(2)
    damped = problem(s, damping=constant(s.mesh, rate) * s.mass)
    count = 2 * 12 - 9
    assert len(stw.modes(damped, count)) == count
    with pytest.raises(stw.SolverError, match=f"found {count} of the {count + 1} modes, at the"):
        stw.modes(damped, count + 1)


@pytest.mark.parametrize("cells", [4, 60])
@pytest.mark.ranks
def test_steel_against_water_has_real_modes_though_no_symmetry(cells):
    rho_s, modulus, rho_f, speed = 7850.0, 2.1e11, 1000.0, 1480.0
    found = stw.modes(problem(piston(cells, rho_s, modulus, rho_f, 1 / speed)), 2)

    def determinant(f):
        solid, fluid = np.pi * f * (rho_s / modulus) ** 0.5, np.pi * f / speed
        ratio = rho_f * speed / (rho_s * modulus) ** 0.5
        return np.cos(solid) * np.cos(fluid) - ratio * np.sin(solid) * np.sin(fluid)

    expected = [optimize.brentq(determinant, *ends) for ends in ((1, 1400), (1400, 2400))]
    assert found.frequencies == pytest.approx(expected, rel=2e-3 if cells == 4 else 1e-8)
    assert np.isinf(found.quality).all()
    assert not found.sample([0.25, 0.75]).imag.any()


@pytest.mark.parametrize("near", [0.0, 2.0])
@pytest.mark.ranks
def test_a_slab_leaks_and_the_layer_has_no_mode(near):
    """A slab of index 4 on a wall. Its modes all lose the same at each reflection."""
    s = symbols(mesh.create_interval(WORLD, 60, [0, 3]), ("Lagrange", 4))
    index = cellwise(s.mesh, lambda x: np.where(x[0] < 1, 4, 1))
    wall = stw.Dirichlet(s.V, 0.0, facets(s.mesh, lambda x: x[0] == 0))
    leaky = wave(s, mass=inner(index**2 * s.u, s.w) * dx, bcs=[wall], pml=stw.PML((0,), (2,)))
    expected = (1j * np.pi * (np.arange(40) + 0.5) - np.log(5 / 3) / 2) / 4
    assert_nearest(sigmas_of(stw.modes(leaky, 6, near=near)), expected, near, rtol=1e-3)


def test_a_bound_mode_is_kept_unless_the_layer_spoils_it():
    """A string on springs, which leave out a well. The second mode's tail is the longer one."""

    def well(length):
        s = symbols(mesh.create_interval(WORLD, int(32 * length), [0, length]), ("Lagrange", 4))
        springs = inner(cellwise(s.mesh, lambda x: 300.0 * (x[0] > 0.25)) * s.u, s.w) * dx
        layer = stw.PML((0,), (length - 1 / 16,))
        return wave(s, stiffness=s.stiffness + springs, bcs=[], pml=layer)

    omega = optimize.brentq(lambda w: w * np.tan(w / 4) - (300 - w**2) ** 0.5, 13, 17)
    assert sigmas_of(stw.modes(well(0.625), 1, near=2.4)) == pytest.approx(1j * omega, rel=1e-3)
    with pytest.warns(stw.WaveWarning, match=r"A mode at 2\.\d* is left out"):
        assert abs(stw.modes(well(0.375), 1, near=2.4).frequencies - 2.4) > 1


def test_open_space_has_no_mode():
    s = symbols(mesh.create_interval(WORLD, 12, [0, 3]), ("Lagrange", 4))
    with pytest.raises(stw.SolverError, match="modes has found no mode"):
        stw.modes(wave(s, bcs=[], pml=stw.PML((1,), (2,))), 1, near=0.5)


@pytest.mark.parametrize("near", [0.0, 6.0])
@pytest.mark.ranks
def test_twenty_modes_of_a_membrane_that_is_factorised_by_fronts(near):
    s = square(30, 3)
    numbers = 1 + np.array(list(np.ndindex(20, 20)))
    expected = 1j * np.pi * np.linalg.norm(numbers, axis=1)
    assert_nearest(sigmas_of(stw.modes(wave(s), 20, near=near)), expected, near, rtol=1e-4)


@complex_only
@pytest.mark.parametrize("eta", [0.0, 0.02])
@pytest.mark.parametrize("near", [0.0, 5.0])
@pytest.mark.ranks
def test_complex_bloch_waves_and_a_complex_modulus(near, eta):
    s = line(60, 3)
    stiffness = constant(s.mesh, 1 + 1j * eta) * s.stiffness
    found = stw.modes(
        wave(s, stiffness=stiffness, bcs=[stw.Periodic(s.V, (1,), phase=np.exp(1j))]), 5, near=near
    )
    expected = 1j * abs(1 + 2 * np.pi * np.arange(-9, 9)) * (1 + 1j * eta) ** 0.5
    assert_nearest(sigmas_of(found), expected, near, rtol=1e-5)
    ends = found.sample([0.0, 1.0])
    assert ends[:, 1] == pytest.approx(np.exp(1j) * ends[:, 0]) and abs(ends) == pytest.approx(
        1, 1e-3
    )


def test_a_growing_mode_has_a_negative_rate():
    s = line(40, 3)
    found = stw.modes(wave(s, damping=constant(s.mesh, -0.2) * s.mass), 2)
    assert found.decay_rates == pytest.approx(-0.1)


@pytest.mark.skipif(IS_COMPLEX, reason="nonlinear terms need a real build")
def test_nonlinear_terms_are_linearised_at_the_state():
    s = line(40, 3)
    u, v = fem.Function(s.V), fem.Function(s.V)
    terms = stw.Nonlinear(u, v, potential=u**4 * dx)
    stiffening = wave(s, bcs=[], nonlinear=terms, u0=1.0)
    u.x.array[:] = 2
    for state, spring in (None, 12), (stw.State(0.0, u, v), 48):
        found = stw.modes(stiffening, 2, state=state)
        assert abs(sigmas_of(found)) ** 2 == pytest.approx([spring, spring + np.pi**2])


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}])
@pytest.mark.ranks
def test_a_kept_solver_follows_a_changed_coefficient(options):
    s = line(40, 3)
    modulus = constant(s.mesh, 1.0)
    string = wave(s, stiffness=modulus * s.stiffness)
    with stw.DirectSolver(petsc_options=options) as solver:
        first = stw.modes(string, 3, solver=solver)
        assert stw.modes(string, 3, solver=solver).info.factorisations == 0
        modulus.value = 4.0
        second = stw.modes(string, 3, solver=solver)
    assert first.frequencies == pytest.approx([0.5, 1, 1.5])
    assert second.frequencies == pytest.approx([1, 2, 3])
    masses = abs(first.integrate(lambda u: u * dx)) ** 2
    assert masses == pytest.approx(np.array([8, 0, 8 / 9]) / np.pi**2, abs=1e-7)


@pytest.mark.parametrize("rate", [0.0, 0.1])
@pytest.mark.ranks
def test_ranks_without_cells_and_too_few_modes(rate):
    s = line(1, 3)
    string = wave(s, damping=constant(s.mesh, rate) * s.mass)
    assert abs(sigmas_of(stw.modes(string, 2))) ** 2 == pytest.approx([10, 42])
    with pytest.raises(stw.SolverError, match=r"2 of the 3 modes, at the frequencies 0\.503\d*, 1"):
        stw.modes(string, 3)


@pytest.mark.parametrize("rate", [0.0, 0.1])
@pytest.mark.ranks
def test_the_iterations_on_ranks_without_cells(rate):
    s = symbols(unit_mesh("quadrilateral", 1), ("Lagrange", 10))
    found = stw.modes(wave(s, bcs=[], damping=constant(s.mesh, rate) * s.mass), 3)
    assert abs(sigmas_of(found)) == pytest.approx(np.pi * np.sqrt([1, 1, 2]))


def test_a_resonance_without_loss_leaves_the_shapes_real():
    s = line(40, 3)
    springs = stw.Convolution(s.mass, ([700, 0, 0], [1, 0, 700]))
    found = stw.modes(wave(s, convolutions=[springs]), 2)
    squares = (2 * np.pi * found.frequencies) ** 2
    assert squares * (1 + 700 / (700 - squares)) == pytest.approx(np.pi**2 * np.array([1, 4]))
    assert np.isinf(found.quality).all() and not found.sample([0.3]).imag.any()


def test_without_slepc(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="modes needs slepc4py"):
        stw.modes(wave(line(40, 3)), 2)


@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_a_target_far_above_all_modes_gives_the_highest(rate):
    s = line(150, 1)
    found = stw.modes(wave(s, damping=constant(s.mesh, rate) * s.mass), 2, near=1e9)
    cosines = np.cos(np.pi * np.array([148, 149]) / 150)
    assert abs(sigmas_of(found)) == pytest.approx(150 * np.sqrt(6 * (1 - cosines) / (2 + cosines)))


def test_overdamped_modes_do_not_count():
    """Only the first three modes have Q > 1."""
    s = line(36, 3)
    viscous = wave(s, damping=constant(s.mesh, 0.08) * s.stiffness)
    assert abs(sigmas_of(stw.modes(viscous, 3))) == pytest.approx(np.pi * np.arange(1, 4))
    with pytest.raises(stw.SolverError, match="found 3 of the 4 modes"):
        stw.modes(viscous, 4)


def test_bad_arguments():
    s = line()
    for arguments, error, message in [
        ({"count": 0}, ValueError, "count must be a positive integer"),
        ({"count": "2"}, TypeError, "count must be a positive integer"),
        ({"near": -1.0}, ValueError, "near is a frequency"),
        ({"near": np.nan}, ValueError, "near must be finite"),
        ({"near": 1j}, TypeError, "near must be a real number"),
        ({"solver": stw.IterativeSolver()}, TypeError, "solver of modes must be a DirectSolver"),
        ({"count": 10**9}, stw.SolverError, "found 15 of the"),
    ]:
        with pytest.raises(error, match=message):
            stw.modes(wave(s), **{"count": 2} | arguments)
    with pytest.raises(ValueError, match="count is 5,000, but the problem has at most 1,999"):
        stw.modes(wave(line(1000)), 5000)
    with pytest.raises(stw.SolverError, match="No free dof has both a mass and a stiffness"):
        stw.modes(wave(s, stiffness=None), 1)
    with pytest.raises(ValueError, match="modes cannot take a stiffness that depends on t"):
        stw.modes(wave(s, stiffness=(2 + ufl.sin(s.t)) * s.stiffness), 1)


@pytest.mark.ranks
@pytest.mark.parametrize(("is_clamped", "near"), [(True, 0.0), (False, 0.0), (True, 0.01)])
def test_a_slender_beam_with_a_constant_quality(is_clamped, near):
    """Its modes span a wide band, with many relaxations among them. Each keeps its shape."""
    domain = mesh.create_rectangle(WORLD, [(0, 0), (1, 0.01)], (60, 1))
    s = symbols(domain, ("Lagrange", 2, (2,)))
    s.stiffness = inner(sym(grad(s.u)), sym(grad(s.w))) * dx
    root = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    bcs = [stw.Dirichlet(s.V, 0.0, root)] * is_clamped
    omegas = 2 * np.pi * stw.modes(wave(s, bcs=bcs), 10).frequencies
    H = stw.power_law(0, (omegas[0] / 60, omegas[-1] / 2), rtol=1e-3)
    expected = 1j * omegas
    for _ in range(8):
        loss = H.gain * np.prod(expected[:, None] - H.zeros, 1)
        loss /= np.prod(expected[:, None] - H.poles, 1)
        expected = 1j * omegas * np.sqrt(1 + 1e-3 * loss)
    lossy = wave(s, bcs=bcs, convolutions=[stw.Convolution(1e-3 * s.stiffness, H)])
    found = stw.modes(lossy, 10, near=near)
    assert 2 * np.pi * found.frequencies == pytest.approx(expected.imag, rel=1e-6)
    assert found.decay_rates == pytest.approx(-expected.real, rel=1e-3)


@pytest.mark.parametrize("copies", [2, 3])
def test_multiple_modes_stay_whole_across_bands(copies):
    s = symbols(mesh.create_unit_interval(WORLD, 24), ("Lagrange", 4, (copies,)))
    right = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] > 0.5)
    creep = stw.Convolution(1e-6 * s.stiffness, ([1, 0], [1, 5]))
    strings = wave(s, bcs=[stw.Dirichlet(s.V, 0.0, right)], convolutions=[creep])
    found = stw.modes(strings, 7 * copies)
    assert found.frequencies == pytest.approx(np.repeat(np.arange(7) / 2 + 0.25, copies), rel=1e-5)
