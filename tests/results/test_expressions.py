"""Accelerations and expressions, in traces and in frames."""

import numpy as np
import pytest
import ufl
from coupled import bar, problem
from dolfinx import fem
from frame_readers import read_vtx, read_xdmf
from problems import WORLD, constant, gap, oscillator, rate, symbols, unit_mesh, wave

import stwave_dolfinx as stw

TIMES = np.linspace(0, 1, 7)
POINTS = np.array([(0.13, 0.4), (0.5, 0.5), (0.77, 0.9)])


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_the_order_of_the_acceleration(degree):
    s, times, errors = oscillator(3.0, u0=1.0), np.linspace(0, 1, 203), []
    for slabs in (8, 16, 32):
        solution = stw.solve(s.problem, stw.TimeSpace.uniform(1.0, slabs, degree))
        receivers = stw.Receivers(s.V, [0.5], times, quantity="acceleration")
        for slab in solution:
            receivers.record(slab)
        errors.append(gap(receivers.traces[:, 0], -9 * np.cos(3 * times)))
    assert rate(errors) > degree - 0.2
    slope = (solution.velocity(0.4 + 1e-6).x.array - solution.velocity(0.4 - 1e-6).x.array) / 2e-6
    assert np.allclose(solution.acceleration(0.4).x.array, slope, rtol=1e-7)


@pytest.fixture(params=[("P", 2, (2,)), ("N1curl", 3)], ids=["Lagrange", "Nedelec"])
def falling(request):
    """u = (x y, x² − y) t² / 2, and an expression with all kinds of input."""
    s = symbols(unit_mesh("triangle", 3), request.param)
    shape = ufl.as_vector([s.x[0] * s.x[1], s.x[0] ** 2 - s.x[1]])
    s.solution = stw.solve(
        wave(s, stiffness=None, bcs=[], load=ufl.inner(shape, s.w) * ufl.dx),
        stw.TimeSpace([0, 0.4, 1], 2),
    )
    modulus, factor = fem.Function(fem.functionspace(s.mesh, ("P", 1))), constant(s.mesh, 3.0)
    modulus.interpolate(lambda x: 1 + x[0])
    s.expression = lambda u: ufl.as_vector(
        [modulus * ufl.div(u) ** 2 + factor * s.t, ufl.curl(u) * s.x[1] + u[1].dx(0).dx(0)]
    )
    s.exact = lambda x, y, t, g: np.stack(
        np.broadcast_arrays((1 + x) * (g * (y - 1)) ** 2 + 3 * t, g * (x * y + 2)), -1
    )
    return s


@pytest.mark.parametrize(
    ("quantity", "power"), [("value", 2), ("velocity", 1), ("acceleration", 0)]
)
@pytest.mark.ranks
def test_traces_of_an_expression(falling, quantity, power):
    receivers = stw.Receivers(
        falling.V, POINTS, TIMES, quantity=quantity, expression=falling.expression
    )
    for slab in falling.solution:
        receivers.record(slab)
    t = TIMES[:, None]
    assert gap(receivers.traces, falling.exact(*POINTS.T, t, t**power / max(power, 1))) < 1e-9


def test_frames_of_an_expression(falling, folder):
    pytest.importorskip("adios2")
    with stw.Writer(
        folder / "e.bp", falling.V, TIMES, quantity="acceleration", expression=falling.expression
    ) as writer:
        for slab in falling.solution:
            writer.write(slab)
    WORLD.barrier()
    for t, fields in read_vtx(folder / "e.bp"):
        points, values = fields.get("u") or fields["u_real"]
        assert gap(values[:, :2], falling.exact(*points.T[:2], t, 1.0)) < 1e-9
    assert t == 1 and falling.t.value == 0


def test_conditions_on_x_and_t_and_a_constant_that_changes(folder):
    s = symbols(unit_mesh("interval", 4), ("P", 1))
    solution = stw.solve(wave(s, stiffness=None, bcs=[], u0=1.0), stw.TimeSpace([0, 1], 1))
    gain = fem.Constant(s.mesh, 1.0)

    def expression(u):
        return gain * u * ufl.conditional(ufl.lt(s.x[0], s.t), 2, 1)

    receivers = stw.Receivers(s.V, [0.5], [0.3, 0.6], expression=expression)
    with stw.Writer(folder / "c.xdmf", s.V, [0.3, 0.6], expression=expression) as writer:
        gain.value = 5.0
        receivers.record(solution[0])
        writer.write(solution[0])
    assert gap(receivers.traces[:, 0], np.array([5, 10])) < 1e-12
    WORLD.barrier()
    frames = list(read_xdmf(folder / "c.xdmf"))
    assert len(frames) == 2
    for t, fields in frames:
        points, values = fields.get("u") or fields["u_real"]
        assert gap(values[:, 0], np.where(points[:, 0] < t, 10, 5)) < 1e-12


def test_one_field_of_a_mixed_space(folder):
    s = bar(e=0.0)
    solution = stw.solve(problem(s, load=-ufl.inner(s.t, s.q) * ufl.ds), stw.TimeSpace([0, 1], 2))
    receivers = stw.Receivers(s.V, [0.3], TIMES, expression=lambda both: ufl.split(both)[1])
    receivers.record(solution[0])
    assert gap(receivers.traces[:, 0], 0.3 * TIMES) < 1e-10
    with stw.Writer(folder / "v.xdmf", s.V, [1.0], expression=lambda both: both[1]) as writer:
        writer.write(solution[0])
    WORLD.barrier()
    ((_, fields),) = read_xdmf(folder / "v.xdmf")
    points, values = fields.get("u") or fields["u_real"]
    assert gap(values[:, 0], points[:, 0]) < 1e-10


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (3, "must be a function"),
        (lambda u: 1.0, "must return a UFL expression"),
        (lambda u: ufl.cell_avg(u[0]), "average"),
        (lambda u: u.sub(0), r"ufl\.split"),
        (lambda u: u[0] * ufl.FacetNormal(u.function_space.mesh), "normal"),
        (lambda u: u[0] * ufl.CellDiameter(u.function_space.mesh), "CellDiameter"),
    ],
)
@pytest.mark.ranks
def test_bad_expressions(expression, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stw.Receivers(bar().V, [0.5], TIMES, expression=expression)
