"""Dipoles, moment tensors and points that move."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import WORLD, gap, line, symbols, unit_mesh, wave

import stwave_dolfinx as stw
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.compiled import compiled_of

pytestmark = pytest.mark.ranks


def work(s, source, field, interval=(0, 1), degree=0):
    """The moments of the load, applied to an interpolated field."""
    function = fem.Function(s.V)
    function.interpolate(field)
    load = Load(compiled_of(wave(s, stiffness=None, bcs=[], load=source)).loads, None)
    owned = function.x.array[: s.V.dofmap.index_map.size_local * s.V.dofmap.index_map_bs]
    return WORLD.allreduce(load.moments(*interval, degree) @ owned[load.support])


@pytest.mark.parametrize("point", [(0.31, 0.47), (0.5, 0.5), (0.5, 0.1), (1, 1)])
@pytest.mark.parametrize(
    ("cell", "element"),
    [("triangle", ("N1curl", 3)), ("quadrilateral", ("P", 4, (2,))), ("triangle", ("RT", 3))],
)
def test_a_moment_tensor_on_a_smooth_field(cell, element, point):
    s, (x, y) = symbols(unit_mesh(cell, 4), element), point
    nodes = s.mesh.geometry.x
    nodes[:, 0] += 0.3 * np.prod(nodes[:, :2] * (1 - nodes[:, :2]), axis=1)
    source = stw.PointSource(point, np.ones_like, (1, 0), moment=[[1, 2], [3, 5]])
    expected = x * y + (y + 2 * x) + (3 * 2 * x - 5)
    assert work(s, source, lambda x: np.array([x[0] * x[1], x[0] ** 2 - x[1]])) == pytest.approx(
        expected, rel=1e-11
    )


def test_a_dipole_on_a_kink_takes_the_mean():
    s = symbols(unit_mesh("quadrilateral", 4), ("P", 1))
    source = stw.PointSource((0.5, 0.25), np.ones_like, moment=(1, 10))
    kinked = work(s, source, lambda x: np.maximum(x[0] - 0.5, 0) + 3 * np.maximum(x[1] - 0.25, 0))
    assert kinked == pytest.approx(0.5 + 15)


@pytest.mark.parametrize("moment", [None, (1, 0)])
def test_a_long_slab_that_crosses_many_cells(moment):
    s = symbols(unit_mesh("triangle", 50), ("P", 1))
    source = stw.PointSource(
        lambda t: np.column_stack([t**2, 0.5 + 0 * t]), lambda t: 2 * t, moment=moment
    )

    def zigzag(x):
        return np.rint(50 * x[0]) % 2 + x[0]

    # With x = t² the integral is that of the field, or of its slope, along the line.
    assert work(s, source, zigzag)[0] == pytest.approx(1.0, rel=1e-7)
    half = work(s, source, zigzag, (0, 0.51**0.5))[0]
    assert half == pytest.approx(0.5 + 0.51 if moment else 0.25 + 0.0075 + 0.51**2 / 2, rel=1e-5)


def test_the_doppler_shift():
    s, speed = symbols(mesh.create_interval(WORLD, 120, [-6, 6]), ("P", 4)), 0.3
    source = stw.PointSource(lambda t: speed * t, lambda t: np.sin(2 * np.pi * t))
    times = np.linspace(3.1, 6, 200)
    traces = stw.solve(wave(s, load=source), stw.TimeSpace.uniform(6, 24, 6)).sample([3, -3], times)
    for trace, factor in zip(traces.T, (1 - speed, 1 + speed), strict=True):
        assert gap(trace, (1 - np.cos(2 * np.pi * (times - 3) / factor)) / (4 * np.pi)) < 5e-3


@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
def test_leaving_the_mesh():
    s, time = line(), stw.TimeSpace.uniform(3.0, 6, 4)
    with pytest.raises(ValueError, match=r"outside the mesh at t = 1\.00.*not zero"):
        stw.solve(wave(s, load=stw.PointSource(lambda t: t, np.cos)), time)
    for signal in (lambda t: t < 1, stw.ricker(5, 0.5)):
        assert stw.solve(wave(s, load=stw.PointSource(lambda t: t, signal)), time).energy()[-1] > 0


def test_bad_input():
    s = symbols(unit_mesh("triangle", 2))
    with pytest.raises(ValueError, match=r"moment of .* shape \(2,\)"):
        wave(s, load=stw.PointSource((0.5, 0.5), np.sin, moment=np.eye(2)))
    with pytest.raises(ValueError, match=r"array \(times, coordinates\)"):
        stw.solve(wave(s, load=stw.PointSource(lambda t: (t, t), np.sin)), stw.TimeSpace([0, 1], 2))
