"""Blocked forms: against the padded mixed element, and against exact solutions."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from coupled import field_gaps
from dolfinx import default_scalar_type, fem, mesh
from frame_readers import read_xdmf
from problems import IS_COMPLEX, WORLD, gap, line, unit_mesh
from submeshes import blocked_only, problem_of, real_elements, seabed, shot, traces
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw

pytestmark = [blocked_only, pytest.mark.ranks]
TIME = stw.TimeSpace.uniform(1.0, 8, 4)
SAMPLE = Path(__file__).parents[1] / "io/data/version_3.chk"


def pulse(t):
    return np.sin(3 * t) ** 4


def solid_energy(s, solution):
    """Twice the solid's kinetic energy per density, at each vertex."""

    def form(u, v):
        return sum(inner(v[i], v[i]) for i in range(2)) * s.solid

    space = s.V if isinstance(s.W, ufl.MixedFunctionSpace) else s.W
    integrals = stw.Integrals(space, form, TIME.vertices)
    for slab in solution:
        integrals.record(slab)
    return integrals.traces


def plain(s):
    return {"load": shot(s, pulse)}


def driven(s):
    base = mesh.locate_entities_boundary(s.V.mesh, 1, lambda x: x[1] < 1e-9)
    top = mesh.locate_entities_boundary(s.Q.mesh, 1, lambda x: x[1] > 1 - 1e-9)
    free = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(s.Q, 1, top), s.Q)
    load = inner(ufl.sin(s.t * s.x[0]), s.q) * s.fluid + inner(s.t, s.w[0]) * s.solid
    return {"bcs": [stw.Dirichlet(s.V.sub(1), s.t**3 * s.x[0], base), free], "load": load}


def open_and_lossy(s):
    terms = [stw.Convolution(s.shear, ([0.2, 0], [1, 2]))]
    return plain(s) | {
        "convolutions": terms,
        "pml": stw.PML((1 / 6, 1 / 6), (5 / 6, 1), 1.3, sponge=0.05),
    }


def constrained(s):
    top = mesh.locate_entities_boundary(s.Q.mesh, 1, lambda x: x[1] > 1 - 1e-9)
    return plain(s) | {
        "bcs": [stw.Periodic(s.V, (1, 0)), stw.Periodic(s.Q, (1, 0)), stw.Tied(s.Q, top)]
    }


def nonlinear(s):
    u, v = (
        (fem.Function(s.V), fem.Function(s.Q)) if s.options else fem.Function(s.W) for _ in "uv"
    )
    (d, p), (_, rate) = (x if s.options else ufl.split(x) for x in (u, v))
    terms = stw.Nonlinear(
        u,
        v,
        potential=1e4 * inner(d, d) ** 2 * s.solid(degree=8),
        force=p("-") ** 2 * s.w("+")[1] * s.dS,
        momentum=0.2 * p * rate * s.q * s.fluid,
    )
    return plain(s) | {"nonlinear": terms, "damping": s.t * inner(s.p, s.q) * s.fluid}


KINDS = [plain, driven, open_and_lossy, constrained] + [nonlinear] * (not IS_COMPLEX)


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_as_the_padded_element_by_each_way(kind, folder):
    s, padded = seabed(), seabed(padded=True)
    problem = problem_of(s, **kind(s))
    solution, expected = (
        stw.solve(problem, TIME),
        stw.solve(problem_of(padded, **kind(padded)), TIME),
    )
    assert field_gaps(found := traces(s, solution), traces(padded, expected)).max() < 1e-9
    assert gap(solid_energy(s, solution), solid_energy(padded, expected)) < 1e-9
    for unsymmetric in solution, expected:
        with pytest.raises(ValueError, match="not symmetric"):
            unsymmetric.energy()
    for solver in [stw.IterativeSolver()] + [stw.KroneckerSolver()] * (
        kind in (plain, driven, constrained)
    ):
        assert field_gaps(traces(s, stw.solve(problem, TIME, solver=solver)), found).max() < 1e-7

    stw.save_state(folder / "state", solution[3].state)
    alone = seabed(comm=MPI.COMM_SELF)
    state = stw.load_state(folder / "state", alone.W)
    resumed = stw.solve(problem_of(alone, **kind(alone)), TIME, state=state)
    assert field_gaps(traces(alone, resumed)[::2], found[4:]).max() < 1e-8


def test_a_file_of_version_3_opens():
    """It holds the state of `open_and_lossy` after four slabs. Neither may ever change."""
    s = seabed()
    problem = problem_of(s, **open_and_lossy(s))
    resumed = stw.solve(problem, TIME, state=stw.load_state(SAMPLE, s.W))
    assert field_gaps(traces(s, resumed)[::2], traces(s, stw.solve(problem, TIME))[4:]).max() < 1e-9
    with pytest.raises(ValueError, match="a MixedFunctionSpace of 2 members"):
        stw.load_state(SAMPLE, s.V)


def test_si_units_error_control_and_a_change():
    length, speed = 1e-3, 1500.0
    s, unit, second = seabed(length=length, rho=1000.0, speed=speed), seabed(), length / speed
    problem = problem_of(s, load=shot(s, lambda t: pulse(t / second), length))
    scales = np.array([length / speed**2] * 2 + [1000.0])
    with stw.DirectSolver() as solver:
        for factor in 1, 1.5:
            s.mu.value, unit.mu.value = factor * 1000 * speed**2, factor
            expected = (
                traces(unit, stw.solve(problem_of(unit, **plain(unit)), TIME.refined(2))) * scales
            )
            time = stw.AdaptiveTime(second, 5, rtol=1e-5)
            solution = stw.solve(problem, time, solver=solver)
            assert field_gaps(traces(s, solution, length), expected).max() < 2e-4
    assert 0 < stw.error_estimate(solution) < 1e-5 * solution.errors(0)[1].l2


def test_results_come_member_by_member(folder):
    pytest.importorskip("matplotlib")
    s, times = seabed(), [0.3, 1.0]
    solution = stw.solve(problem_of(s, u0=(None, s.x[0]), v0=((0, 1), lambda x: x[1])), TIME)
    assert solution.function_space.ufl_sub_spaces() == (s.V, s.Q)
    out = fem.Function(s.V), fem.Function(s.Q)
    assert solution(0.0, out=out) == out
    assert out[1].x.array == pytest.approx(s.Q.tabulate_dof_coordinates()[:, 0])
    assert solution.velocity(0.0)[0].x.array[1::2] == pytest.approx(1)
    receivers = stw.Receivers(s.Q, [(0.5, 1)], times, expression=lambda p: s.rho * p)
    with stw.Writer(folder / "p.xdmf", s.Q, times) as writer:
        for slab in solution:
            receivers.record(slab)
            writer.write(slab)
    assert gap(receivers.traces, solution.sample([(0.5, 1)], times, space=s.Q)) < 1e-12
    stw.plot.animate(solution, folder / "u.gif", times, space=s.V)
    WORLD.barrier()
    nodes, values = list(read_xdmf(folder / "p.xdmf"))[-1][1]["u_real" if IS_COMPLEX else "u"]
    assert gap(values.ravel(), solution.sample(nodes, [1.0], space=s.Q)[0]) < 1e-10


def test_a_membrane_on_facets():
    """A heavy wall on a spring ends a channel. Its lowest mode has tan k = (κ − m k²) / k."""
    domain, k = unit_mesh("triangle", 6), 1.0
    end = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 1 - 1e-9)
    wall, relation, *_ = mesh.create_submesh(domain, 1, end)
    V, F = fem.functionspace(domain, ("P", 3)), fem.functionspace(wall, ("P", 3))
    W = ufl.MixedFunctionSpace(V, F, F.clone())
    (u, z, force), (w, y, test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    on_end = ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))
    mass = inner(u, w) * dx(domain) + 2 * inner(z, y) * dx(wall)
    stiffness = inner(grad(u), grad(w)) * dx(domain) + (np.tan(k) * k + 2 * k**2) * inner(
        z, y
    ) * dx(wall)
    stiffness += (inner(force, w - y) + inner(u - z, test)) * on_end
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    exact = [ufl.cos(k * t) * f for f in (ufl.cos(k * x[0]), np.cos(k), k * np.sin(k))]
    problem = stw.WaveProblem(mass, stiffness, t=t, u0=(*exact[:2], None), entity_maps=[relation])
    assert max(error.l2 for error in stw.solve(problem, TIME).errors(exact)) < 2e-5


@real_elements
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_lumped_mass(shape, folder):
    """It hangs on a spring from the end of a rod, in a mode of the frequency 1."""
    s = line(8, 3)
    R = fem.functionspace(s.mesh, basix.ufl.real_element("interval", shape))
    W = ufl.MixedFunctionSpace(s.V, R)
    (u, z), (w, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    first, test, spring = (z[0], y[0], 3.0) if shape else (z, y, 3.0)
    height = np.cos(1) - np.sin(1) / spring
    mass = (inner(u, w) + inner(z, y)) * dx
    ground = 1 + np.sin(1) / height
    stiffness = inner(grad(u), grad(w)) * dx + ground * inner(z, y) * dx
    stiffness += spring * s.x[0] * inner(u - first, w - test) * ds
    exact = (
        ufl.cos(s.x[0]) * ufl.cos(s.t),
        height * ufl.cos(s.t) * (ufl.as_vector([1, 0]) if shape else 1),
    )
    problem = stw.WaveProblem(mass, stiffness, t=s.t, u0=exact)
    stw.save_state(folder / "state", stw.solve(problem, TIME)[3].state)
    solution = stw.solve(problem, TIME, state=stw.load_state(folder / "state", W))
    assert max(error.l2 for error in solution.errors(exact)) < 1e-6
    assert solution.sample([0.3], [1], space=R).flat[0] == pytest.approx(
        height * np.cos(1), rel=1e-5
    )
    with stw.Writer(folder / "z.xdmf", R, [1]) as writer:
        writer.write(solution[-1])


@pytest.mark.parametrize("field", ["coefficient", "test function"])
def test_a_field_on_cells_in_an_integral_over_a_submesh_of_facets(field):
    s = seabed()
    wall, wall_map, *_ = mesh.create_submesh(s.mesh, 1, s.facets)
    P, Z = (fem.functionspace(own, ("Lagrange", 1)) for own in (s.mesh, wall))
    W = ufl.MixedFunctionSpace(P, Z)
    (p, z), (q, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    term = inner(fem.Function(P) * z, y) if field == "coefficient" else inner(z, q)
    with pytest.raises(ValueError, match=r"mass .* lives on cells.* ds or dS"):
        stw.WaveProblem(inner(p, q) * dx(s.mesh) + term * dx(wall), None, entity_maps=[wall_map])


def test_what_is_refused():
    s = seabed()
    tagged = ufl.dS(1, domain=s.mesh, subdomain_data=mesh.meshtags(s.mesh, 1, s.facets, 1))
    unordered = (inner(s.p("-"), s.w("+")[1]) + inner(s.p("+"), s.w("-")[1])) * tagged
    twice = ufl.MixedFunctionSpace(s.Q, s.Q)
    twice = sum(
        inner(*pair)
        for pair in zip(ufl.TrialFunctions(twice), ufl.TestFunctions(twice), strict=True)
    )
    problem = problem_of(s, **plain(s))
    solution = stw.solve(problem, TIME)
    for message, make in {
        r"side near \(.*outside its submesh.*no fixed order": lambda: problem_of(
            s, damping=unordered
        ),
        "reads member 1 near.*Integrate over its submesh": lambda: problem_of(
            s, load=inner(1, s.q) * dx(s.mesh)
        ),
        "no map between": lambda: problem_of(s, entity_maps=None),
        "bilinear form in each": lambda: problem_of(s, damping=inner(s.p + 1, s.q) * s.fluid),
        r"V.clone\(\)": lambda: stw.WaveProblem(twice * s.fluid, None),
        "member 0 .* in no form": lambda: stw.WaveProblem(inner(s.p, s.q) * s.fluid, None),
        "u0 must be a tuple": lambda: problem_of(s, u0=1.0),
        "space= of PointSource": lambda: problem_of(s, load=stw.PointSource((0.5, 0.7), pulse)),
        "space= must be one member": lambda: solution.sample([(0.5, 0.7)], [1]),
        "out must be a tuple": lambda: solution(1, out=fem.Function(s.V)),
        "gradient does not take blocked": lambda: stw.gradient(
            problem, TIME, stw.TraceMisfit([(0.5, 0.7)], [1], [[0]]), [s.mu]
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            make()


def test_a_layer_stretches_a_membrane_that_runs_through_it():
    domain = unit_mesh("quadrilateral", 6)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 1 - 1e-9)
    skin, relation, *_ = mesh.create_submesh(domain, 1, top)
    V, F = (fem.functionspace(part, ("P", 2)) for part in (domain, skin))
    W = ufl.MixedFunctionSpace(V, F)
    (u, z), (w, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    on_top = ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, top, 1))

    def traces_with(measure):
        mass = inner(u, w) * dx(domain) + inner(z, y) * measure
        stiffness = inner(grad(u), grad(w)) * dx(domain) + inner(z.dx(0), y.dx(0)) * dx(skin)
        problem = stw.WaveProblem(
            mass,
            stiffness,
            load=stw.PointSource((0.2, 1), stw.ricker(1.0, 1.2), space=F),
            pml=stw.PML((0, 0), (0.5, 1), 1.0),
            entity_maps=[relation],
        )
        return stw.solve(problem, stw.TimeSpace.uniform(4, 16, 5)).sample(
            [(0.4, 1)], times, space=F
        )

    # The pulse comes directly and from the free end at x = 0. Nothing returns from the layer.
    times = np.linspace(0, 4, 41)
    exact = sum((s := times - 1.2 - way) * np.exp(-((np.pi * s) ** 2)) / 2 for way in (0.2, 0.6))
    for measure in dx(skin), on_top:
        assert gap(traces_with(measure)[:, 0], exact) < 0.02
