import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import IS_COMPLEX, WORLD, bump, constant, line, symbols, wave
from ufl import dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 4, 2)
NONE = np.empty(0, np.int32)


@pytest.fixture(scope="module")
def s():
    s = line()
    s.other, s.twin = line(), symbols(s.mesh)
    s.f = inner(1, s.w) * dx
    return s


def function(V, values):
    f = fem.Function(V)
    f.interpolate(values)
    return f


def layered(s, inside):
    """A mass whose density is `inside` in a single cell."""
    cells = fem.functionspace(s.mesh, ("DG", 0))
    density = function(cells, lambda x: np.where(abs(x[0] - 0.44) < 0.05, inside, 1.0))
    return density * inner(s.u, s.w) * dx


def fail_on_last_rank(*_):
    if WORLD.rank == WORLD.size - 1:
        raise ZeroDivisionError("my own words")
    return 0.0


AT_CONSTRUCTION = [
    (lambda s: {"mass": s.f}, "mass must be a bilinear form"),
    (lambda s: {"mass": 0 * s.mass}, "mass is zero"),
    (lambda s: {"stiffness": [[s.mass]]}, "stiffness must be one form.*mixed"),
    (lambda s: {"stiffness": fem.form(s.mass)}, "not a compiled one"),
    (lambda s: {"stiffness": inner(s.u, s.w)}, "stiffness must be a bilinear form"),
    (lambda s: {"stiffness": s.other.mass}, "stiffness has .* another space or mesh"),
    (lambda s: {"damping": s.twin.mass}, "damping has .* another space"),
    (lambda s: {"mass": s.t * s.mass}, "mass depends on the time constant"),
    (lambda s: {"load": s.f + s.mass}, "load contains the trial function"),
    (lambda s: {"load": s.x[0] * dx}, "load must be a linear form"),
    (lambda s: {"load": inner(fem.Function(s.other.V), s.w) * dx(s.mesh)}, "another mesh"),
    (lambda s: {"load": stw.Source(s.t * s.f, np.sin)}, "Source depends on the time"),
    (lambda s: {"load": stw.Source(s.f, ufl.sin(s.t))}, "signal must be a callable"),
    (lambda s: {"load": stw.PointSource([0.5], np.sin, [1, 0])}, "direction"),
    (lambda s: {"load": inner(1, s.w) * dx(1)}, "subdomain 1, but no tags"),
    (lambda s: {"u0": ufl.FacetNormal(s.mesh)[0]}, "u0 is interpolated on cells"),
    (lambda s: {"t": 0.0}, "t must be a fem.Constant"),
    (lambda s: {"u0": s.x}, r"u0 has the shape \(1,\)"),
    (lambda s: {"v0": "rest"}, "v0 must be a number"),
    (lambda s: {"u0": np.nan}, "u0 is not finite"),
    (lambda s: {"u0": fem.Function(s.other.V)}, "u0 refers to another mesh"),
    (lambda s: {"bcs": [stw.Dirichlet(s.twin.V)]}, r"bcs\[0\] is on another space"),
    (lambda s: {"bcs": [stw.Dirichlet(s.V, (1, 2))]}, "value has the shape"),
    (lambda s: {"bcs": [stw.Dirichlet(s.V, facets=NONE)]}, "selects no dof on any rank"),
    (lambda s: {"bcs": [stw.Dirichlet(s.V, facets=[99])]}, "facets must be this rank's"),
    (lambda s: {"bcs": [stw.Dirichlet(s.V, facets=NONE, dofs=NONE)]}, "not both"),
    (lambda s: {"bcs": [0.0]}, "must be a Dirichlet"),
]

AT_THE_CALL = [
    (
        lambda s: {"mass": layered(s, 0.0), "stiffness": layered(s, 0.0)},
        r"zero in part of the domain, near \(0.4375\)",
    ),
    (lambda s: {"mass": layered(s, -1e-3)}, "mass is negative"),
    (lambda s: {"mass": layered(s, np.nan)}, "mass is not finite"),
    (lambda s: {"damping": layered(s, np.inf)}, "damping is not finite"),
    (lambda s: {"load": constant(s.mesh, np.nan) * s.f}, "load is not finite"),
    (lambda s: {"u0": lambda x: np.nan * x[0]}, "u0 is not finite at t = 0"),
    (lambda s: {"v0": lambda x: x}, "v0 returned the shape"),
    (lambda s: {"load": stw.PointSource([1.5], np.sin)}, "point source 0 .* 0.5 away"),
    (lambda s: {"bcs": fem.dirichletbc(default_scalar_type(0), NONE, s.V)}, "selects no dof"),
    (lambda s: {"stiffness": inner(s.u**2, s.w) * dx}, "rejects stiffness"),
]

ON_THE_WAY = [
    (lambda s: stw.Source(s.f, lambda t: np.where(t > 0.5, np.inf, t)), "not finite at t = 0.5"),
    (lambda s: stw.Source(s.f, lambda t: t[:3]), "one value per time"),
    (lambda s: inner(ufl.exp(1e3 * s.t * s.x[0]), s.w) * dx, "load is not finite at t = 0.7"),
]


@pytest.mark.parametrize(("changes", "message"), AT_CONSTRUCTION)
def test_refused_at_construction(s, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wave(s, **changes(s))


@pytest.mark.parametrize(("changes", "message"), AT_THE_CALL)
def test_refused_before_the_first_slab(s, changes, message):
    with pytest.raises(ValueError, match=message):
        stw.march(wave(s, **changes(s)), TIME)


@pytest.mark.parametrize(("load", "message"), ON_THE_WAY)
def test_refused_at_the_time_of_the_fault(s, load, message):
    with pytest.raises(ValueError, match=message):
        stw.solve(wave(s, load=load(s)), TIME)


def test_a_layer_without_material_and_without_dofs_of_its_own():
    s = line(degree=1)
    with pytest.raises(ValueError, match="zero in part of the domain"):
        stw.march(wave(s, mass=layered(s, 0.0), stiffness=layered(s, 0.0)), TIME)


def test_a_dirichlet_bc_whose_value_is_t(s):
    t = constant(s.mesh, 0.0)
    with pytest.raises(ValueError, match="would stay constant"):
        wave(s, t=t, bcs=[fem.dirichletbc(t, NONE, s.V)])


def test_float32_is_refused_by_name():
    with pytest.raises(TypeError, match="mesh is of type float32"):
        wave(symbols(mesh.create_unit_interval(WORLD, 4, dtype=np.float32)))


@pytest.mark.skipif(IS_COMPLEX, reason="needs a real PETSc build")
def test_complex_data_in_a_real_build(s):
    for changes in (
        {"u0": 1j},
        {"u0": lambda x: 1j * x[0]},
        {"load": stw.Source(s.f, lambda t: 1j * t)},
    ):
        with pytest.raises(TypeError, match=r"complex128.*built for float64"):
            stw.solve(wave(s, **changes), TIME)


@pytest.mark.parametrize("place", ["u0", "signal", "boundary"])
def test_an_exception_of_one_rank_is_raised_on_all(s, place):
    everywhere = np.arange(s.V.dofmap.index_map.size_local)
    changes = {
        "u0": {"u0": fail_on_last_rank},
        "signal": {"load": stw.Source(s.f, fail_on_last_rank)},
        "boundary": {"bcs": [stw.Dirichlet(s.V, fail_on_last_rank, dofs=everywhere)]},
    }
    with pytest.raises(ZeroDivisionError, match="my own words"):
        stw.solve(wave(s, **changes[place]), TIME)


def test_bad_arguments_of_the_drivers(s):
    problem, zero = wave(s), fem.Function(s.V)
    for arguments, message in [
        ({"time": [0, 1]}, "time must be a TimeSpace"),
        ({"solver": "mumps"}, "solver must be"),
        ({"quadrature_degree": -1}, "quadrature_degree"),
        ({"state": stw.State(0.3, zero, zero)}, "no vertex of time; the nearest is 0.25"),
        ({"state": stw.State(2.0, zero, zero)}, "outside time"),
        ({"state": stw.State(1.0, zero, zero)}, "nothing is left"),
        ({"state": stw.State(0.0, *[fem.Function(s.twin.V)] * 2)}, "state.u must be a Function on"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            stw.solve(**{"problem": problem, "time": TIME} | arguments)


@pytest.mark.parametrize("place", ["stiffness", "load", "bcs", "bc"])
def test_a_change_in_the_middle_of_a_march(s, place):
    c, f = constant(s.mesh, 1.0), fem.Function(s.V, name="source")
    ends = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0))
    changes = {
        "stiffness": {"stiffness": c * inner(s.u, s.w) * dx},
        "load": {"load": inner(f, s.w) * dx},
        "bcs": {"bcs": [stw.Dirichlet(s.V, f)]},
        "bc": {"bcs": [fem.dirichletbc(f, ends)]},
    }
    with pytest.raises(ValueError, match=r"changed in the middle of a march.*state="):
        for _ in stw.march(wave(s, **changes[place]), TIME):
            if WORLD.rank == 0:
                c.value, f.x.array[:] = 2.0, 1.0


def test_the_users_t_is_only_a_symbol(s):
    problem = wave(s, load=s.t * s.f)
    expected = stw.solve(problem, TIME).energy()[-1]
    assert s.t.value == 0
    for slab in stw.march(problem, TIME):
        s.t.value = slab.end
    s.t.value = 0
    assert slab.energy() == pytest.approx(expected, rel=1e-13)


def test_times_outside_the_solution(s):
    solution = stw.solve(wave(s, u0=bump, t=None), TIME)
    assert solution.sample([0.5], [1 + 1e-15]) == solution.sample([0.5], [1.0])
    for call in (solution, solution.velocity, lambda t: solution.sample([0.5], [t])):
        with pytest.raises(ValueError, match=r"1.000001 is outside the solution"):
            call(1.000001)
    with pytest.raises(ValueError, match="outside the slab"):
        next(iter(solution))(0.5)
    with pytest.raises(ValueError, match="give the WaveProblem its t"):
        solution.errors(s.t * s.x[0])
    with pytest.raises(ValueError, match="out must be a Function on"):
        solution(0.5, out=fem.Function(s.twin.V))
