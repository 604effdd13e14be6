"""Pictures, checked by comparing their pixels with formulas."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import stwave_dolfinx as stw
from stwave_dolfinx._core.errors import WaveWarning

plt = pytest.importorskip("matplotlib.pyplot")
Image = pytest.importorskip("PIL.Image")

COMM = MPI.COMM_WORLD
TIME = stw.TimeSpace.uniform(1.5, 6, 5)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def pixels(ax):
    """The two coordinates and the value of each pixel, where the reader sees it."""
    [image] = ax.images
    assert image.origin == "lower"
    values = image.get_array()
    left, right, bottom, top = image.get_extent()
    rows, columns = (np.arange(0.5, n) / n for n in values.shape)
    return *np.meshgrid(left + (right - left) * columns, bottom + (top - bottom) * rows), values


def standing_wave(domain):
    V = fem.functionspace(domain, ("Lagrange", 4))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass, stiffness = ufl.inner(u, w) * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx
    return stw.WaveProblem(mass, stiffness, u0=lambda x: np.cos(np.pi * x[0]))


@pytest.fixture(scope="module")
def string():
    return stw.solve(standing_wave(mesh.create_unit_interval(COMM, 8)), TIME)


@pytest.mark.ranks
def test_spacetime(string):
    ax = stw.plot.spacetime(string)
    x, t, values = pixels(ax)
    assert abs(values - np.cos(np.pi * x) * np.cos(np.pi * t)).max() < 1e-4
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("x", "t", (0, 1.5))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_snapshot_resolves_one_cell_of_high_degree(unit):
    def formula(x):
        return unit * ((x[0] / unit) ** 5 - 3 * x[1] / unit)

    corners = [[0, 0], [2 * unit, unit]]
    domain = mesh.create_rectangle(COMM, corners, [1, 1], mesh.CellType.quadrilateral)
    _, given = plt.subplots()
    assert stw.plot.snapshot(interpolated(domain, ("Lagrange", 5), formula), ax=given) is given
    x, y, values = pixels(given)
    assert min(values.shape) > 100 and values.count() == values.size
    assert abs(values - formula([x, y])).max() < 1e-9 * unit
    [image] = given.images
    assert image.get_clim() == (-values.max(), values.max())
    low, middle, high = image.cmap([0.0, 0.5, 1.0])
    assert low[2] > low[0] and high[0] > high[2] and min(middle) > 0.9


@pytest.mark.ranks
def test_outside_the_mesh_is_blank():
    domain = mesh.create_unit_square(COMM, 3, 3)
    domain.geometry.x[:, 0] += domain.geometry.x[:, 1]
    x, y, values = pixels(stw.plot.snapshot(interpolated(domain, ("DG", 0), lambda x: 0 * x[0])))
    distance = abs(x - y - 0.5) - 0.5
    assert values.mask[distance > 1e-6].all() and not values.mask[distance < -1e-6].any()


def test_slices_of_a_vector_field():
    def formula(x):
        return np.array([1 - x[1], x[0] + x[2], -x[1]])

    field = interpolated(mesh.create_unit_cube(COMM, 2, 2, 2), ("N1curl", 1), formula)
    ax = stw.plot.snapshot(field)
    x, y, values = pixels(ax)
    np.testing.assert_allclose(values.filled(), np.linalg.norm(formula([x, y, 0.5]), axis=0))
    assert ax.images[0].get_clim()[0] == 0 and ax.get_title() == "z = 0.5"

    ax = stw.plot.snapshot(field, plane=("x", 1.0), component=1)
    _, z, values = pixels(ax)
    np.testing.assert_allclose(values.filled(), 1 + z)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "z")

    for bad, message in [
        ({"plane": ("z", 2.0)}, "z = 2 misses the mesh"),
        ({"plane": ("w", 0.5)}, "axis of plane"),
        ({"component": 3}, "below 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            stw.plot.snapshot(field, **bad)


def test_curve_of_a_sub_function_with_an_awkward_name():
    domain = mesh.create_unit_interval(COMM, 3)
    pair = interpolated(domain, ("Lagrange", 2, (2,)), lambda x: np.array([x[0], x[0] ** 2]))
    second = pair.sub(1)
    second.name = r"$\nonsense$"
    ax = stw.plot.snapshot(second)
    x, values = ax.lines[0].get_data()
    np.testing.assert_allclose(values, x**2, atol=1e-12)
    assert ax.get_ylabel().endswith(second.name)
    ax.figure.draw_without_rendering()


def test_a_surface_in_space_is_refused():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    surface = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    with pytest.raises(ValueError, match="curved or tilted"):
        stw.plot.snapshot(fem.Function(fem.functionspace(surface, ("Lagrange", 1))))


def test_few_traces_are_curves_and_many_a_seismogram():
    times = np.array([0.0, 2.0, 0.5])
    data = np.outer(times, np.arange(12.0))
    ax = stw.plot.traces(times, data[:, :4].reshape(3, 2, 2))
    assert ax.lines[3].get_xydata().tolist() == [[0, 0], [0.5, 1.5], [2, 6]]
    assert ax.lines[2].get_label() == "receiver 1, component 0"

    data[1] = np.nan  # not recorded yet
    ax = stw.plot.traces(times, data)
    assert ax.collections[0].get_clim() == (-5.5, 5.5) and ax.yaxis_inverted()
    with pytest.raises(ValueError, match="a row for each of the 3 times"):
        stw.plot.traces(times, data.T)
    with pytest.raises(TypeError, match="ax must be"):
        stw.plot.traces(times, data, ax=ax.figure)


@pytest.mark.ranks
def test_animation_of_a_march_keeps_one_scale(folder):
    slabs = stw.march(standing_wave(mesh.create_unit_square(COMM, 4, 1)), TIME)
    stw.plot.animate(slabs, folder / "new" / "wave.gif", [0.0, 0.5, 1.0])
    assert not plt.get_fignums()
    redness = []
    with Image.open(folder / "new" / "wave.gif") as movie:
        for frame in range(movie.n_frames):
            movie.seek(frame)
            red, _, blue = movie.convert("RGB").getpixel((movie.width // 4, movie.height // 2))
            redness.append(red - blue)
    assert len(redness) == 3 and redness[0] > 50 and abs(redness[1]) < 10 and redness[2] < -50
    with pytest.raises(ValueError, match="only once"):
        stw.plot.animate(slabs, folder / "again.gif", [0.0])


def test_animation_with_times_beyond_the_slabs(folder, string):
    path = folder / "wave.gif"
    with pytest.raises(ValueError, match="outside the solution"):
        stw.plot.animate(string, path, [0.0, 9.0])
    with pytest.raises(ValueError, match="none of the times"):
        stw.plot.animate(iter(string), path, [9.0])
    assert not path.exists()
    with pytest.warns(WaveWarning, match="lacks 1 of its frames"):
        stw.plot.animate(iter(string), path, [0.0, 1.0, 9.0])
    with Image.open(path) as movie:
        assert movie.n_frames == 2


@pytest.mark.ranks
def test_animation_refuses_a_bad_path_before_the_march(folder, string):
    slabs = iter(string)
    with pytest.raises(ValueError, match="gif"):
        stw.plot.animate(slabs, folder / "wave.mp4", [1.5])
    (folder / "taken.gif").mkdir(exist_ok=True)
    with pytest.raises(OSError, match="taken"):
        stw.plot.animate(slabs, folder / "taken.gif", [1.5])
    assert len(list(slabs)) == 5


def test_without_matplotlib(monkeypatch, string):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        stw.plot.spacetime(string)


@pytest.mark.serial
def test_matplotlib_is_loaded_on_use_and_keeps_its_backend():
    program = (
        "import sys, stwave_dolfinx as stw; assert 'matplotlib' not in sys.modules;"
        "import matplotlib; matplotlib.use('svg'); stw.plot.traces([0, 1], [0, 1]);"
        "assert matplotlib.get_backend() == 'svg'"
    )
    headless = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    subprocess.run([sys.executable, "-c", program], env=headless, check=True)


def test_a_pair_of_real_and_imaginary_parts():
    domain = mesh.create_unit_square(COMM, 3, 3)
    real = interpolated(domain, ("Lagrange", 1, (2,)), lambda x: x[:2])
    imag = fem.Function(real.function_space)
    imag.interpolate(lambda x: 2 * x[:2])
    x, y, values = pixels(stw.plot.snapshot((real, imag)))
    assert np.allclose(values, 5**0.5 * np.hypot(x, y))
    ax = stw.plot.snapshot((real.sub(1), imag.sub(1)))
    x, y, values = pixels(ax)
    assert np.allclose(values, y) and ax.images[0].colorbar.ax.get_ylabel() == "Re u"
    for members in (real, fem.Function(real.function_space.clone())), ((real, real), (imag, imag)):
        with pytest.raises(TypeError, match="take one member"):
            stw.plot.snapshot(members)
