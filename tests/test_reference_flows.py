"""S-parameters and far fields against theory. See docs/validation.md."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, constant, symbols
from ufl import curl, dx, inner

import stwave_dolfinx as stw

LIGHT, MU = 299_792_458.0, 1.256637062e-6


def report(text):
    if WORLD.rank == 0:
        print(f"\n{text}")


def cells_where(domain, marker):
    return mesh.locate_entities(domain, domain.topology.dim, marker)


def facets_where(domain, marker):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, marker)


def on_cells(domain, cells):
    """A Function that is 1 on some cells, and else 0."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.x.array[cells] = 1
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_slab_in_a_waveguide(dim):
    width, ends = 22.86e-3, np.array([(-0.05, 0, 0), (0.05, 22.86e-3, 10.16e-3)])
    if dim == 2:
        domain = mesh.create_rectangle(WORLD, ends[:, :2], (20, 5), mesh.CellType.quadrilateral)
        s = symbols(domain, ("Lagrange", 4))
    else:
        domain = mesh.create_box(WORLD, ends, (20, 5, 1), mesh.CellType.hexahedron)
        s = symbols(domain, ("N1curl", 3))
        s.stiffness = inner(curl(s.u), curl(s.w)) * dx
    slab = on_cells(domain, cells_where(domain, lambda x: abs(x[0]) < 5.1e-3))
    problem = stw.WaveProblem(
        inner((1 + 1.08 * slab) / (MU * LIGHT**2) * s.u, s.w) * dx,
        constant(domain, 1 / MU) * s.stiffness,
        bcs=[stw.Dirichlet(s.V)],
        pml=stw.PML((-0.025, 0, 0)[:dim], (0.025, width, 10.16e-3)[:dim]),
    )

    def te10(sign):
        def wave(x, f):
            beta = np.sqrt((2 * np.pi * f / LIGHT) ** 2 - (np.pi / width) ** 2)
            field = np.sin(np.pi * x[1] / width) * np.exp(-1j * sign * beta * x[0])
            return field if dim == 2 else (0, 0, field)

        return wave

    def beyond(place):
        return cells_where(domain, lambda x: x[0] > place - 1e-4)

    response = stw.harmonic(problem, [10e9], stw.Incident(s.V, te10(1), beyond(-0.01)))
    (s11,) = abs(response.amplitude(beyond(-0.02), te10(-1)))
    (s21,) = abs(response.amplitude(beyond(0.02), te10(1)))
    report(f"WR-90 in {dim}D: |S11| = {s11:.6f}, |S21| = {s21:.6f}")
    assert (s11, s21) == pytest.approx((0.235105, 0.971970), abs=1e-4)
    omega = 2 * np.pi * 10e9
    beta = np.sqrt((omega / LIGHT) ** 2 - (np.pi / width) ** 2)
    watts = beta * ends[1, 1:dim].prod() / (4 * omega * MU)
    assert -response.power(beyond(0.02)) / omega**2 == pytest.approx(watts * s21**2, rel=1e-4)

    def as_in_free_space(x, f):
        return te10(1)(x, np.hypot(f, LIGHT / (2 * width)))

    with pytest.raises(ValueError, match="does not solve the equation"):
        response.amplitude(beyond(0.02), as_in_free_space)


def quarter(radius, rings, is_hollow):
    """Curved hexahedra about a sphere, for y, z > 0, with three rings of cells and a layer.

    The cube of the half width 1 in a grid becomes the sphere.

    Args:
        rings: Where the grid's six planes outside that cube lie. The layer begins at the third.

    Returns:
        The mesh, its layer, and the cells of the sphere with 0, 1, 2, … rings around it.
    """
    half = np.r_[0, 0.5, 1, rings]
    lines = [np.r_[-half[:0:-1], half], half, half]
    lines = [np.interp(np.arange(2 * len(x) - 1) / 2, np.arange(len(x)), x) for x in lines]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    element = basix.ufl.element("P", "hexahedron", 2, shape=(3,))
    corners = 2 * np.indices([len(x) // 2 for x in lines]).reshape(3, -1, 1)
    nodes = corners + (2 * element.basix_element.points.T[:, None]).round().astype(int)
    cells = np.ravel_multi_index(tuple(nodes), grid.shape[:3])
    x = grid.reshape(-1, 3)
    if is_hollow:
        cells = cells[abs(x[cells]).max(axis=(1, 2)) > 1]
    cells = cells if WORLD.rank == 0 else cells[:0]
    domain = mesh.create_mesh(WORLD, cells, x=x if WORLD.rank == 0 else x[:0], e=ufl.Mesh(element))
    within = [cells_where(domain, lambda x, a=a: abs(x).max(axis=0) < a + 0.01) for a in half[2:]]

    x = domain.geometry.x
    levels, distances = abs(x).max(axis=1), np.linalg.norm(x, axis=1)
    roundness = np.interp(levels, [0, 1, rings[2]], [0, 1, 0])
    shrinking = np.divide(levels, distances, out=np.ones(len(x)), where=distances > 0)
    x *= radius * (1 - roundness + roundness * shrinking)[:, None]
    box = radius * rings[2]
    return domain, stw.PML((-box, 0, 0), (box, box, box)), within


@pytest.mark.slow
def test_the_echo_of_a_rigid_sphere():
    radius, speed, density = 0.1, 343.0, 1.2
    domain, layer, within = quarter(radius, [1.15, 1.3, 1.5, 1.8, 2.1, 2.4], is_hollow=True)
    s = symbols(domain, ("Lagrange", 3))
    kappa = constant(domain, 1 / density)
    problem = stw.WaveProblem(
        kappa / speed**2 * s.mass,
        kappa * s.stiffness,
        pml=layer,
        form_compiler_options={"quadrature_degree": 7},
    )
    frequencies = np.array([1, 2, 5]) * speed / (2 * np.pi * radius)

    def along_x(sign):
        return lambda x, f: np.exp(-2j * np.pi * sign * f * x[0] / speed)

    response = stw.harmonic(problem, frequencies, stw.Incident(s.V, along_x(1), within[2]))
    strength = 4 * response.far_field(within[1], [along_x(-1)])[:, 0]
    found = 2 * abs(strength) * density / (4 * np.pi * radius)
    report(f"Rigid sphere: {found.round(6)}")
    assert found == pytest.approx([0.938122, 0.761746, 1.039810], rel=0.01)


@pytest.mark.slow
def test_the_efficiencies_of_a_gold_sphere():
    radius, k = 25e-9, 2 * np.pi / 400e-9
    omega = LIGHT * k
    domain, layer, within = quarter(radius, [1.3, 1.9, 3, 3.8, 4.6, 5.4], is_hollow=False)
    s = symbols(domain, ("N1curl", 2))
    # Drude's model, with ε = −1.0782 − 5.8089i at this frequency.
    gamma = omega * 5.8089 / 2.0782
    drude = [2.0782 * (omega**2 + gamma**2), 0], [1, gamma]
    gold = on_cells(domain, within[0])
    permittivity, kappa = constant(domain, 1 / (MU * LIGHT**2)), constant(domain, 1 / MU)
    problem = stw.WaveProblem(
        permittivity * s.mass,
        inner(kappa * curl(s.u), curl(s.w)) * dx,
        convolutions=[stw.Convolution(inner(permittivity * gold * s.u, s.w) * dx, drude)],
        bcs=[stw.Dirichlet(s.V, 0.0, facets_where(domain, lambda x: x[2] == 0))],
        pml=layer,
        form_compiler_options={"quadrature_degree": 5},
    )

    def light(x, f):
        return 0, 0, np.exp(-1j * k * x[0])

    response = stw.harmonic(problem, [omega / (2 * np.pi)], stw.Incident(s.V, light, within[1]))
    quarter_area = np.pi * radius**2 / 4
    on_quarter = omega * k / (2 * MU) * quarter_area
    (absorption,) = -response.power(within[0]) / on_quarter
    (scattering,) = response.power(within[2]) / on_quarter
    extinction = -response.far_field(within[2], [light]).item().imag * MU / (k * quarter_area)
    report(f"Gold sphere: {absorption:.6f}, {scattering:.6f}, extinction {extinction:.6f}")
    assert (absorption, scattering) == pytest.approx((0.9622728, 0.0777040), rel=0.01)
    assert extinction == pytest.approx(0.9622728 + 0.0777040, rel=0.01)
