"""Incident waves: what leaks out, what a body scatters, and what is refused."""

import numpy as np
import pytest
import ufl
from coupled import gel
from dolfinx import fem, mesh
from problems import (
    IS_COMPLEX,
    WORLD,
    constant,
    gap,
    integral,
    line,
    square,
    symbols,
    unit_mesh,
    wave,
)
from submeshes import blocked_only, problem_of, seabed
from ufl import curl, div, dx, grad, inner, sym

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME, TIMES = stw.TimeSpace.uniform(2.4, 12, 6), np.linspace(0, 2.4, 25)
INSIDE, OUTSIDE = [(0.5, 0.45), (0.3, 0.7)], [(0.05, 0.1), (0.95, 0.5)]
pulse, along = stw.ricker(1.2, 1.0), np.array([0.6, 0.8])


def middle(s):
    return mesh.locate_entities(s.mesh, 2, lambda x: (abs(x[:2] - 0.5) < 0.26).all(axis=0))


def plane(polarisation=None, speed=1.0):
    def field(x, t):
        values = pulse(t - along @ x[:2] / speed)
        return values if polarisation is None else np.outer(polarisation, values)

    return field


def medium(kind):
    """With the polarisation of a wave of speed 1."""
    if kind in ("sound", "linear"):
        return (square(8, 4) if kind == "sound" else square(32, 1)), None
    s = symbols(
        unit_mesh("triangle", 8), ("N1curl", 4) if kind == "light" else ("Lagrange", 4, (2,))
    )
    elastic = 2 * inner(sym(grad(s.u)), sym(grad(s.w))) + inner(div(s.u), div(s.w))
    s.stiffness = (inner(curl(s.u), curl(s.w)) if kind == "light" else elastic) * dx
    return s, (0.8, -0.6)


@pytest.mark.parametrize("kind", ["sound", "linear", "shear", "light"])
@pytest.mark.accuracy
def test_without_a_body_nothing_leaks_and_a_wrong_field_is_refused(kind):
    s, polarisation = medium(kind)

    def solve(field):
        return stw.solve(wave(s, bcs=[], load=stw.Incident(s.V, field, middle(s))), TIME)

    solution, bound = solve(plane(polarisation)), 0.03 if kind == "linear" else 2e-3
    exact = np.array([plane(polarisation)(np.transpose(INSIDE), t).T for t in TIMES])
    assert gap(solution.sample(INSIDE, TIMES), exact) < bound
    assert abs(solution.sample(OUTSIDE, TIMES)).max() < bound
    for wrong in [plane(polarisation, 1.15)] + [plane((1, 0))] * bool(polarisation):
        with pytest.raises(ValueError, match="does not solve the equation"):
            solve(wrong)


def sent_in(s, field, cells=None, time=TIME, **changes):
    load = stw.Incident(s.V, field, middle(s) if cells is None else cells)
    return stw.solve(wave(s, **{"bcs": [], "load": load} | changes), time)


def test_a_pulse_that_has_arrived_is_refused_but_not_its_foot_or_a_tone():
    s = square(8, 4)
    with pytest.raises(ValueError, match=r"has already arrived.*Delay it"):
        sent_in(s, lambda x, t: plane()(x, t + 1))
    with pytest.warns(stw.WaveWarning, match="has already arrived"):
        solution = sent_in(s, lambda x, t: plane()(x, t + 0.7))
    assert abs(solution.sample(OUTSIDE, TIMES)).max() < 0.03
    with pytest.warns(stw.WaveWarning, match="has already arrived"):
        sent_in(s, lambda x, t: np.sin(6 * (t - x[0])))


def test_a_receiver_in_the_shell_and_a_resumed_run():
    s = square(8, 4)
    problem = wave(s, bcs=[], load=stw.Incident(s.V, plane(), middle(s)))
    solution = stw.solve(problem, TIME)
    with pytest.warns(stw.WaveWarning, match="receiver 1 lies in the shell"):
        stw.Receivers(s.V, [(0.25, 0.5), (0.2, 0.51)], TIMES).record(solution[0])
    with pytest.raises(ValueError, match="receiver 0 lies in the shell"):
        stw.Receivers(s.V, [(0.2, 0.51)], TIMES).record(solution[0])
    resumed = stw.solve(problem, TIME, state=solution[6].state)
    assert gap(resumed.sample(INSIDE, [1.6]), solution.sample(INSIDE, [1.6])) < 1e-10


def test_the_estimate_sees_a_field_that_has_changed():
    s, height = line(16, 4), [1.0]
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.24)
    load = stw.Incident(s.V, lambda x, t: height[0] * pulse(t - x[0]), cells)
    solution, height[0] = stw.solve(wave(s, bcs=[], load=load), TIME), 2.0
    with pytest.raises(ValueError, match=r"the field of the Incident.* has changed"):
        stw.error_estimate(solution)


def test_it_is_evaluated_on_the_shell_only():
    s, seen = square(8, 4), []
    load = stw.Incident(s.V, lambda x, t: seen.append(x.copy()) or plane()(x, t), middle(s))
    stw.solve(wave(s, bcs=[], load=load), TIME)
    distances = abs(np.hstack([np.empty((3, 0)), *seen])[:2] - 0.5).max(axis=0)
    assert ((distances < 0.376) & (distances > (0.249 if WORLD.size == 1 else 0.124))).all()


@pytest.mark.parametrize("metre", [1.0, 1e-7])
def test_a_periodic_slab_against_fresnel(metre):
    """Light falls on glass of the index n. The field is a UFL expression."""
    c, domain = (
        3e8,
        mesh.create_rectangle(
            WORLD, [(0, 0), (0.2 * metre, 4 * metre)], (1, 32), mesh.CellType.quadrilateral
        ),
    )
    s, second = symbols(domain, ("Lagrange", 5)), metre / c
    index = fem.Function(fem.functionspace(domain, ("DG", 0)))
    phase = (np.pi * (s.t / constant(domain, second) - 0.5 - s.x[1] / constant(domain, metre))) ** 2
    cells = mesh.locate_entities(domain, 2, lambda x: (x[1] > 0.99 * metre) & (x[1] < 3.01 * metre))
    problem = wave(
        s,
        mass=inner(index**2 / c**2 * s.u, s.w) * dx,
        bcs=[stw.Periodic(s.V, (0.2 * metre, 0))],
        load=stw.Incident(s.V, (1 - 2 * phase) * ufl.exp(-phase), cells),
        pml=stw.PML((0, 0.5 * metre), (0.2 * metre, 3.5 * metre), c, reflection=1e-5),
    )
    times, wavelet = np.linspace(0, 7, 71), stw.ricker(1.0, 0.5)
    for n in 1.5, 2.0:
        index.interpolate(lambda x, n=n: np.where(abs(x[1] / metre - 2) < 0.25, n, 1.0))
        solution = stw.solve(problem, stw.TimeSpace.uniform(7 * second, 28, 7))
        back, through = solution.sample(
            metre * np.array([(0.1, 0.75), (0.1, 2.75)]), times * second
        ).T
        r = (1 - n) / (1 + n)
        echoes = [
            r ** (2 * k)
            * (1 - r**2)
            * wavelet(times - k * n - 2.75 - np.array([[n], [(n - 1) / 2]]))
            for k in range(8)
        ]
        later, transmitted = np.sum(echoes, axis=0)
        assert gap(back, r * (wavelet(times - 2.75) - later)) < 1e-3
        assert gap(through, transmitted) < 1e-3


def test_a_clamped_body_under_a_free_surface():
    """The background holds its own reflections. A clamped point sends back the negative."""
    s, wavelet = line(40, 4), stw.ricker(4.0, 0.3)
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.299)
    wall = mesh.locate_entities(s.mesh, 0, lambda x: np.isclose(x[0], 0.6))
    load = stw.Incident(s.V, lambda x, t: wavelet(t - x[0]) + wavelet(t - 2 + x[0]), cells)
    time, times = stw.TimeSpace.uniform(1.4, 20, 6), np.linspace(0, 1.4, 57)
    solution = stw.solve(wave(s, bcs=[stw.Dirichlet(s.V, 0, wall)], load=load), time)
    assert (
        gap(solution.sample([0.45], times)[:, 0], wavelet(times - 0.45) - wavelet(times - 0.75))
        < 1e-3
    )


@pytest.mark.accuracy
def test_error_control_and_the_gradient():
    s = square(8, 2)
    density = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    density.interpolate(lambda x: 1 + (abs(x[:2] - 0.5) < 0.125).all(axis=0))
    lossy = stw.Convolution(inner((density - 1) * s.u, s.w) * dx, ([4, 0], [1, 2]))
    slowness = constant(s.mesh, 1.0)
    problem = wave(
        s,
        mass=inner(slowness * density * s.u, s.w) * dx,
        bcs=[],
        convolutions=[lossy],
        load=stw.Incident(s.V, plane(), middle(s)),
    )
    fine, coarse = (stw.solve(problem, stw.TimeSpace.uniform(2.4, 24, p)) for p in (7, 2))
    right = fine.sample(INSIDE, TIMES)
    assert (
        gap(stw.solve(problem, stw.AdaptiveTime(2.4, 5, rtol=1e-4)).sample(INSIDE, TIMES), right)
        < 1e-3
    )
    times = np.random.default_rng(0).uniform(0, 2.4, 200)
    squares = [integral(abs(coarse(t) - fine(t)) ** 2 * dx) for t in times]
    assert stw.error_estimate(coarse) == pytest.approx(np.sqrt(2.4 * np.mean(squares)), rel=0.2)
    misfit, values = stw.TraceMisfit(OUTSIDE, TIMES, np.zeros((25, 2))), []
    (slope,) = stw.gradient(problem, TIME, misfit, [slowness])[1]
    for slowness.value in 1 + 1e-5, 1 - 1e-5:
        values.append(stw.gradient(problem, TIME, misfit, [])[0])
    assert slope.real == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-6)


def test_what_cannot_act_in_the_shell():
    s = square(8, 2)
    load = stw.Incident(s.V, plane(), middle(s))
    cases = {
        r"convolutions\[0\] acts": {"convolutions": [stw.Convolution(s.mass, ([1], [1, 2]))]},
        "layer of pml acts": {"pml": stw.PML((0.25, 0), (1, 1), 1.0)},
        "time-dependent term acts": {"damping": s.t * s.mass},
        "has no shell": {"load": stw.Incident(s.V, plane(), np.arange(len(s.V.dofmap.list)))},
        "does not hold the time": {"load": stw.Incident(s.V, s.x[0], middle(s))},
    }
    if not IS_COMPLEX:
        u = fem.Function(s.V)
        cases["nonlinear or"] = {"nonlinear": stw.Nonlinear(u, potential=u**4 * dx)}
        body = dx(1, subdomain_data=mesh.meshtags(s.mesh, 2, middle(s), 1))
        hard = wave(s, bcs=[], load=load, nonlinear=stw.Nonlinear(u, potential=u**4 * body))
        assert 0.01 < abs(stw.solve(hard, TIME).sample(OUTSIDE, TIMES)).max() < 1
    for message, changes in cases.items():
        with pytest.raises(ValueError, match=message):
            stw.solve(wave(s, **{"bcs": [], "load": load} | changes), TIME)


def test_a_kept_solver_of_a_problem_without_time():
    s = line(16, 4)
    cells = mesh.locate_entities(s.mesh, 1, lambda x: x[0] > 0.24)
    field = ufl.exp(-20 * (s.t - 0.6 - s.x[0]) ** 2)
    with stw.DirectSolver() as solver:
        stw.solve(wave(s, bcs=[], t=None, v0=1.0), TIME, solver=solver)
        solution = stw.solve(
            wave(s, bcs=[], load=stw.Incident(s.V, field, cells)), TIME, solver=solver
        )
    assert solution.info.factorisations == 0
    assert solution.sample([0.4], [1.0]) == pytest.approx(1, abs=1e-3)


@blocked_only
def test_a_member_that_is_coupled_to_another():
    """Sound comes down onto the bed. The shell must not touch the interface."""
    s, wavelet = seabed(cells=36), stw.ricker(4.0, 0.6)
    ring = [stw.Periodic(space, (1, 0)) for space in (s.V, s.Q)]

    def solve(where):
        cells = mesh.locate_entities(s.Q.mesh, 2, where)
        load = stw.Incident(s.Q, lambda x, t: wavelet(t + x[1] - 0.5), cells)
        return stw.solve(problem_of(s, bcs=ring, load=load), stw.TimeSpace.uniform(1.0, 12, 6))

    times, impedance = np.linspace(0, 1.0, 21), 6**0.5
    back = solve(lambda x: x[1] < 0.6).sample([(0.3, 0.7)], times, space=s.Q)[:, 0]
    # Until the echo from the bottom returns.
    assert gap(back, (impedance - 1) / (impedance + 1) * wavelet(times - 0.2)) < 0.1
    with pytest.raises(ValueError, match="a coupling to another field acts"):
        solve(lambda x: x[0] < 0.5)


@pytest.mark.accuracy
@pytest.mark.parametrize("background", ["free surface", "two layers", "incompressible"])
def test_a_shell_that_crosses_the_background(background):
    """A shear wave runs upwards, in a solid whose top is at y = 1."""
    s, _ = medium("shear")
    reflection, height = {"free surface": (1, 1), "two layers": (-1 / 5, 0.5)}.get(
        background, (0, 1)
    )
    density = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    density.interpolate(lambda x: np.where(x[1] > height, 2.25, 1))
    s.mass = inner(density * s.u, s.w) * dx
    if background == "incompressible":
        s = gel(16)

    def field(x, t):
        below = pulse(t - x[1]) + reflection * pulse(t - 2 * height + x[1])
        above = (1 + reflection) * pulse(t - height - 1.5 * (x[1] - height))
        return [np.where(x[1] > height, above, below), 0, 0][: s.V.value_shape[0]]

    top = 1 if background == "free surface" else 0.75
    cells = mesh.locate_entities(
        s.mesh, 2, lambda x: (abs(x[0] - 0.5) < 0.26) & (x[1] > 0.24) & (x[1] < top + 0.01)
    )
    solution = stw.solve(wave(s, bcs=[], load=stw.Incident(s.V, field, cells)), TIME)
    exact = [field(np.transpose(INSIDE), t)[0] for t in TIMES]
    assert gap(solution.sample(INSIDE, TIMES)[..., 0], exact) < 1e-2
    assert abs(solution.sample(OUTSIDE, TIMES)[..., :2]).max() < 1e-2


@pytest.mark.parametrize("power", [1.0, 1.2])
@pytest.mark.parametrize("count", [401, 1601])
def test_the_noise_of_a_record_is_not_magnified(count, power):
    s, noise = line(16, 3), 3e-4
    knots = np.linspace(-1, 2.4, count)
    record = stw.sampled(knots, pulse(knots) + noise * np.random.default_rng(3).normal(size=count))
    cells = mesh.locate_entities(s.mesh, 1, lambda x: abs(x[0] - 0.5) < 0.26)
    problem = wave(s, bcs=[], load=stw.Incident(s.V, lambda x, t: record(t - x[0]), cells))
    time = stw.TimeSpace(2.4 * np.linspace(0, 1, 17) ** power, 5)
    solution = stw.solve(problem, time)
    assert abs(solution.sample([0.05, 0.95], TIMES)).max() < 5 * noise
    resumed = stw.solve(problem, time, state=solution[7].state)
    assert gap(resumed.sample([0.05], [2.4]), solution.sample([0.05], [2.4])) < 1e-5


def test_the_gradient_for_a_noisy_record_is_exact_on_uneven_slabs():
    s, knots = line(16, 3), np.linspace(-1, 2.4, 401)
    record = stw.sampled(knots, pulse(knots) + 3e-4 * np.random.default_rng(3).normal(size=401))
    cells = mesh.locate_entities(s.mesh, 1, lambda x: abs(x[0] - 0.5) < 0.26)
    density = constant(s.mesh, 1.0)
    load = stw.Incident(s.V, lambda x, t: record(t - x[0]), cells)
    problem = wave(s, mass=density * s.mass, bcs=[], load=load)
    time = stw.TimeSpace(0.05 * np.cumsum([0] + [3, 1] * 12), 5)
    misfit, values = stw.TraceMisfit([0.5, 0.9], TIMES, np.zeros((25, 2))), []
    (slope,) = stw.gradient(problem, time, misfit, [density])[1]
    for density.value in 1 + 1e-5, 1 - 1e-5:
        values.append(stw.gradient(problem, time, misfit, [])[0])
    assert slope.real == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-6)


def test_a_small_part_of_the_shell_that_the_field_misses_is_found():
    s = square(8, 4)
    modulus = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    modulus.interpolate(lambda x: np.where((x[0] > 0.75) & (abs(x[1] - 0.625) < 0.125), 0.4, 1))
    stiffness = modulus * inner(grad(s.u), grad(s.w)) * dx
    problem = wave(s, stiffness=stiffness, bcs=[], load=stw.Incident(s.V, plane(), middle(s)))
    with pytest.warns(stw.WaveWarning, match=r"equation in the shell near \(0\.[78]\d*, 0\.[567]"):
        stw.solve(problem, TIME)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_right_field_on_an_uneven_mesh_draws_no_warning(cell):
    s = symbols(unit_mesh(cell, 64), ("Lagrange", 1))
    cells = middle(s)
    x = s.mesh.geometry.x
    x[:, :2] += 0.004 * np.sin(1e4 * x[:, :2] @ [[1, 2.3], [3.7, 1.1]])
    assert abs(sent_in(s, plane(), cells).sample(OUTSIDE, TIMES)).max() < 0.02
    with pytest.raises(ValueError, match=r"in the shell: the terms .* should cancel"):
        sent_in(s, plane(speed=1.5), cells)


@pytest.mark.parametrize(("cells", "degree"), [(32, 1), (16, 2)])
@pytest.mark.parametrize("sign", [1, -1], ids=["free", "clamped"])
def test_a_field_without_the_reflection_of_a_wall_is_refused(sign, cells, degree):
    s = square(cells, degree)
    below = mesh.locate_entities(s.mesh, 2, lambda x: (abs(x[0] - 0.5) < 0.26) & (x[1] > 0.24))
    top = mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[1] > 0.999)
    bcs = [stw.Dirichlet(s.V, 0.0, top)] if sign < 0 else []
    right = sent_in(s, lambda x, t: pulse(t - x[1]) + sign * pulse(t - 2 + x[1]), below, bcs=bcs)
    assert abs(right.sample(OUTSIDE, TIMES)).max() < 0.03
    with pytest.raises(ValueError, match="where the shell meets a boundary"):
        # The wave takes many of these slabs to reach the wall.
        sent_in(s, lambda x, t: pulse(t - x[1]), below, stw.TimeSpace.uniform(2.4, 60, 2), bcs=bcs)


@pytest.mark.parametrize(("cells", "degree"), [(32, 1), (16, 2)])
def test_what_lies_on_either_side_of_the_shell_is_no_miss(cells, degree):
    s = square(cells, degree)
    most = mesh.locate_entities(s.mesh, 2, lambda x: (abs(x[:2] - 0.5) < 0.501 - 1 / cells).all(0))
    exact = [plane()(np.transpose(INSIDE), t) for t in TIMES]
    for bcs in [], [stw.Dirichlet(s.V)]:
        assert gap(sent_in(s, plane(), most, bcs=bcs).sample(INSIDE, TIMES), exact) < 0.06
    density = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    density.interpolate(lambda x: 1 + 2 * (abs(x[:2] - 0.5) < 0.25).all(axis=0))
    solution = sent_in(s, plane(), mass=inner(density * s.u, s.w) * dx)
    assert abs(solution.sample(OUTSIDE, TIMES)).max() > 0.5


def test_a_miss_only_warns_on_coarse_cells_and_for_a_long_wave():
    with pytest.warns(stw.WaveWarning, match="refine the mesh"):
        sent_in(square(8, 1), plane())
    s = square(8, 4)
    fast = {"stiffness": 900 * s.stiffness, "damping": 30 * inner(s.u, s.w) * ufl.ds}
    with pytest.warns(stw.WaveWarning, match="does not solve the equation"):
        solution = sent_in(s, lambda x, t: pulse(t + 0 * x[0]), **fast)
    assert gap(solution.sample(INSIDE, TIMES)[:, 0], pulse(TIMES)) < 0.03
