"""Results of other codes and of theory. See docs/validation.md."""

from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, gap, integral, line, symbols, wave
from scipy import integrate
from ufl import cos, dx, grad, inner, pi

import stwave_dolfinx as stw

WATER_AND_BONE = Path(__file__).parents[2] / "shared/meshes/fenicsx-fus/mesh.xdmf"
CYLINDER = WATER_AND_BONE.parents[1] / "palace/cylinder_tet.msh"


@pytest.fixture
def full_size(request):
    return request.config.getoption("--full-size")


def report(text):
    if WORLD.rank == 0:
        print(f"\n{text}")


def test_irksomes_nystrom_test():
    s = line(32)
    exact = cos(pi * s.x[0]) * cos(pi * s.t)
    problem = wave(s, bcs=[stw.Dirichlet(s.V, exact)], u0=exact)
    solution = stw.solve(problem, stw.TimeSpace.uniform(1, 32, 3))
    miss = solution(1.0) + cos(pi * s.x[0])
    error = integral(inner(miss, miss) * dx) ** 0.5
    drift = abs(solution.energy()[-1] / (np.pi**2 / 4) - 1)
    report(f"Irksome: error {error:.1e}, energy {drift:.1e}")
    assert error < 3e-5 and drift < 1e-6


@pytest.mark.parametrize(("degree", "cells"), [(3, 81), (4, 41), (5, 21), (6, 21)])
def test_fenicsx_fus_plane_wave(degree, cells):
    s, omega, density = line(cells, degree), 20 * np.pi, 4.0
    ramp = ufl.conditional(s.t < 0.4, (1 - cos(pi * s.t / 0.4)) / 2, 1)
    problem = stw.WaveProblem(
        (1 / density) * s.mass,
        (1 / density) * s.stiffness,
        damping=s.x[0] / density * inner(s.u, s.w) * ufl.ds,
        load=inner((1 - s.x[0]) * ramp * 4 * omega * cos(omega * s.t) / density, s.w) * ufl.ds,
        t=s.t,
    )
    u = stw.solve(problem, stw.TimeSpace.uniform(2.6, 52, 6))(2.6)
    miss = u - 4 * ufl.sin(omega * (2.6 - s.x[0]))
    error = (integral(inner(miss, miss) * dx) / 8) ** 0.5
    report(f"Plane wave, degree {degree}: error {error:.1e}")
    assert error < 1e-3


def test_devitos_point_source(full_size):
    # Shrunk, the mesh is the quarter that holds the receiver, and carries a quarter of the source.
    corner, cells, share = (0, 60, 1) if full_size else (200, 30, 4)
    box = [(corner, corner), (400, 400)]
    domain = mesh.create_rectangle(WORLD, box, (cells, cells), mesh.CellType.quadrilateral)
    s, signal = symbols(domain, ("Lagrange", 6)), stw.ricker(0.09, 1.5 / 0.09)
    problem = stw.WaveProblem(
        1.5**-2 * s.mass, s.stiffness, load=stw.PointSource((200, 200), signal)
    )
    times, travel = np.linspace(0, 150, 1501), 60 * 2**0.5 / 1.5
    trace = stw.solve(problem, stw.TimeSpace.uniform(150, 38, 6)).sample([260, 260], times)[:, 0]

    def exact(t):
        top = np.arccosh(max(t / travel, 1))
        return integrate.fixed_quad(lambda q: signal(t - travel * np.cosh(q)), 0, top, n=200)[0]

    expected = np.array([exact(t) for t in times]) / (2 * np.pi)
    assert (expected.max(), expected.min()) == pytest.approx((0.034176, -0.021289), rel=1e-3)
    error = np.sqrt(np.mean(abs(trace / share - expected) ** 2)) / expected.max()
    report(f"Devito: RMS error {error:.1e} of the peak")
    assert error < 1e-4


def strip():
    """One row of the cells of fenicsx-fus's mesh, with its tags."""
    domain = mesh.create_rectangle(
        WORLD, [(0, -5e-4), (0.12, 5e-4)], (120, 1), mesh.CellType.quadrilateral
    )
    ends = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[0] - 0.06) > 0.0599)
    cells = np.arange(len(fem.functionspace(domain, ("DG", 0)).dofmap.list), dtype=np.int32)
    tags = [
        mesh.meshtags(
            domain,
            dim,
            entities,
            1 + np.int32(mesh.compute_midpoints(domain, dim, entities)[:, 0] > 0.06),
        )
        for dim, entities in ((2, cells), (1, np.sort(ends)))
    ]
    return domain, *tags


@pytest.mark.parametrize("source", ["strip", "file"])
def test_water_and_bone(source, full_size):
    if source == "strip":
        domain, cell_tags, facet_tags = strip()
    elif not full_size:
        pytest.skip("the whole mesh runs with --full-size")
    elif not WATER_AND_BONE.exists():
        pytest.skip("fenicsx-fus's mesh is not beside the checkout")
    else:
        data = stw.read_mesh(WATER_AND_BONE)
        domain, cell_tags, facet_tags = data.mesh, data.cell_tags, data.facet_tags
    s, media = symbols(domain, ("Lagrange", 4)), {1: (1500, 1000), 2: (2800, 1850)}
    u, w, cells, ends = s.u, s.w, dx(subdomain_data=cell_tags), ufl.ds(subdomain_data=facet_tags)
    a = (pi * 0.25e6 * (s.t - 6e-6)) ** 2
    pulse = (1 - 2 * a) * ufl.exp(-a)
    problem = stw.WaveProblem(
        sum(inner(u, w) / (rho * c**2) * cells(tag) for tag, (c, rho) in media.items()),
        sum(inner(grad(u), grad(w)) / rho * cells(tag) for tag, (_, rho) in media.items()),
        damping=sum(inner(u, w) / (rho * c) * ends(tag) for tag, (c, rho) in media.items()),
        load=inner(2 * stw.time_derivative(pulse, s.t) / 1.5e6, w) * ends(1),
        t=s.t,
    )
    times = np.linspace(40e-6, 76e-6, 3601)
    receivers = stw.Receivers(s.V, [(0.03, 0), (0.088, 0)], times)
    for slab in stw.march(problem, stw.TimeSpace.uniform(76e-6, 76, 4)):
        receivers.record(slab)
    peaks = receivers.traces.real.max(axis=0)
    report("Water and bone ({}): reflected {:.4f}, transmitted {:.4f}".format(source, *peaks))
    assert peaks == pytest.approx([0.5509, 1.5509], rel=0.005)


def test_bleyers_cantilever():
    domain = mesh.create_box(
        WORLD, [(0, 0, 0), (8, 0.1, 0.2)], (40, 1, 2), mesh.CellType.hexahedron
    )
    s, (young, nu) = symbols(domain, ("Lagrange", 2, (3,))), (210e3, 0.3)
    strain = ufl.sym(grad(s.u))
    stress = young / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
    clamped = mesh.locate_entities_boundary(domain, 2, lambda x: x[0] < 1e-9)
    problem = stw.WaveProblem(
        7.8e-3 * s.mass,
        inner(stress, grad(s.w)) * dx,
        load=inner(ufl.as_vector([0, 1, 1]), s.w) * dx,
        bcs=[stw.Dirichlet(s.V, facets=clamped)],
    )
    times = np.linspace(0, 8, 4001)
    tip = stw.solve(problem, stw.TimeSpace.uniform(8, 80, 4)).sample([8, 0.05, 0.1], times)[
        :, 0, 1:
    ]
    spectrum = abs(np.fft.rfft((tip - tip.mean(axis=0)).real.T * np.hanning(4001), 2**21))
    omegas = 2 * np.pi * np.fft.rfftfreq(2**21, times[1])[spectrum.argmax(axis=1)]
    report("Cantilever: {:.3f} and {:.3f} rad/s".format(*omegas))
    assert gap(omegas / [8.228, 16.456], 1) < 0.01


def plane_strain(domain, degree):
    """The forms of λ + μ and of μ, each with the factor 1."""
    s = symbols(domain, ("Lagrange", degree, (2,)))
    s.bulk = inner(ufl.div(s.u), ufl.div(s.w)) * dx
    s.shear = inner(2 * ufl.sym(grad(s.u)), grad(s.w)) * dx - s.bulk
    return s


def specfem_trace(name):
    path = WATER_AND_BONE.parents[2] / "reference/specfem2d" / name
    return np.loadtxt(path, delimiter=",", skiprows=1) if path.exists() else None


@pytest.mark.serial
@pytest.mark.slow
def test_specfems_viscoelastic_case():
    corners, rho, delay = [(-350, -350), (840, 840)], 2000, 1.5 / 18
    s = plane_strain(
        mesh.create_rectangle(WORLD, corners, (17, 17), mesh.CellType.quadrilateral), 6
    )
    mu, stress_times = rho * 2222.536**2, 8.841941282883e-2 * np.array([1, 0.1, 0.01])
    terms = []
    for form, strain_times in (
        (
            (rho * 3297.849**2 - mu) * s.bulk,
            [0.109527114743452, 1.070028707488438e-2, 1.1325190342878e-3],
        ),
        (mu * s.shear, [0.112028084581976, 1.093882462934487e-2, 1.167173427475064e-3]),
    ):
        ratios, poles = np.divide(strain_times, stress_times), -1 / stress_times
        zeros = [[-1 / time, *np.delete(poles, k)] for k, time in enumerate(strain_times)]
        numerator = ratios @ [np.poly(roots) for roots in zeros] / ratios.sum()
        terms.append(stw.Convolution(form, (numerator, np.poly(poles))))
    force = stw.PointSource((0, 0), stw.ricker(18, delay), (0, 1))
    pml = stw.PML((-140, -140), (630, 630), 3298)
    problem = stw.WaveProblem(rho * s.mass, 0 * s.mass, convolutions=terms, pml=pml, load=force)
    solution = stw.solve(problem, stw.TimeSpace.uniform(0.6, 45, 6))
    extremes = solution.sample([(500, 500)], delay + np.array([0.34505, 0.34427]))[:, 0].diagonal()
    error = gap(extremes, [-6.16681e-13, 6.4174e-13])
    if (table := specfem_trace("viscoelastic.csv")) is not None:
        table = table[table[:, 0] < 0.6 - delay]
        error = max(
            error, gap(solution.sample([(500, 500)], delay + table[:, 0])[:, 0], table[:, 1:])
        )
    report(f"SPECFEM2D, viscoelastic: off by {error:.1e} of the peak")
    assert error < 2e-3


@pytest.mark.serial
def test_fubinis_harmonics():
    s, omega, beta = line(100, 6), 20 * np.pi, 0.01
    u, v = fem.Function(s.V), fem.Function(s.V)
    left = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 0.5)
    right = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] > 0.5)
    ends = [ufl.ds(1, subdomain_data=mesh.meshtags(s.mesh, 0, end, 1)) for end in (left, right)]

    def flux(t):
        return omega * np.cos(omega * t) * (1 - np.cos(np.pi * np.minimum(t / 0.4, 1))) / 2

    problem = wave(
        s,
        bcs=[],
        damping=s.u * s.w * ends[1],
        load=stw.Source(s.w * ends[0], flux),
        nonlinear=stw.Nonlinear(u, v, momentum=-2 * beta * u * v * s.w * dx),
    )
    solution = stw.solve(problem, stw.TimeSpace.uniform(1.8, 72, 8))
    period = solution.sample([0.9], np.linspace(1.7, 1.8, 256, endpoint=False))[:, 0]
    error = abs(
        abs(np.fft.rfft(period))[1:6] / 128 - [0.96056, 0.25378, 0.09984, 0.04640, 0.02366]
    ).max()
    report(f"Fubini: harmonics off by {error:.1e}; {solution.info}")
    assert error < 2e-4 and solution.info.factorisations == 4


def test_the_sine_gordon_breather():
    s, omega = symbols(mesh.create_interval(WORLD, 120, [-40, 40]), ("Lagrange", 6)), 0.75**0.5
    u = fem.Function(s.V)
    exact = -4 * ufl.atan(0.5 / omega * ufl.sin(omega * s.t) / ufl.cosh(s.x[0] / 2))
    terms = stw.Nonlinear(u, potential=(1 - cos(u)) * dx)
    problem = wave(s, bcs=[], nonlinear=terms, v0=stw.time_derivative(exact, s.t))
    solution, x = stw.solve(problem, stw.TimeSpace.uniform(20, 40, 4)), np.linspace(-40, 40, 401)
    final = -4 * np.arctan(0.5 / omega * np.sin(20 * omega) / np.cosh(x / 2))
    error, energy = abs(solution.sample(x, [20])[0] - final).max(), solution.energy()
    report(f"Breather: u off by {error:.1e}, energy by {np.ptp(energy):.1e}; {solution.info}")
    assert error < 1e-6 and np.ptp(energy) < 1e-9 and energy[0] == pytest.approx(8)


@pytest.mark.serial
@pytest.mark.slow
def test_turek_and_hrons_csm3(full_size):
    # Shrunk, the run is the first two swings.
    domain = mesh.create_rectangle(
        WORLD, [(0, -0.01), (1, 0.01)], (10, 2), mesh.CellType.quadrilateral
    )
    root, x = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == 0), domain.geometry.x
    x[:, 0] **= 2  # the stress is singular at the corners of the root
    x[:, 0] = 0.4 * x[:, 0] + (1 - x[:, 0]) * np.sqrt(0.05**2 - x[:, 1] ** 2)
    s, end = symbols(domain, ("Lagrange", 3, (2,))), 10 if full_size else 2
    u = fem.Function(s.V)
    strain = (grad(u) + grad(u).T + grad(u).T * grad(u)) / 2
    density = 1e6 * ufl.tr(strain) ** 2 + 5e5 * inner(strain, strain) + 2000 * u[1]
    problem = stw.WaveProblem(
        1000 * s.mass,
        None,
        nonlinear=stw.Nonlinear(u, potential=density * dx(degree=8)),
        bcs=[stw.Dirichlet(s.V, 0, root)],
    )
    solution = stw.solve(problem, stw.TimeSpace.uniform(end, 50 * end, 3))
    times = np.linspace(0, end, 1000 * end + 1)
    tip = 1000 * solution.sample([(0.4, 0)], times)[:, 0]
    high, low = tip[-915:].max(axis=0), tip[-915:].min(axis=0)
    figures = np.array([high + low, high - low]) / 2
    downwards = times[1:][np.diff(np.sign(tip[:, 1] + 64)) < 0]
    frequency = 1 / np.polyfit(np.arange(len(downwards)), downwards, 1)[0]
    kinetic = max(
        integral(500 * inner(v := slab.state.v, v) * dx) for slab in list(solution)[10:14]
    )
    drift = abs(solution.energy()).max() / kinetic
    report(f"CSM3: {figures.T.round(3).tolist()}, {frequency:.4f} Hz, drift {drift:.1e}")
    assert abs(figures / [[-14.601, -64.414], [14.605, 65.127]] - 1).max() < (
        0.01 if full_size else 0.03
    )
    assert frequency == pytest.approx(1.0946, rel=0.002 if full_size else 0.02) and drift < 1e-6


def test_bathe_and_nohs_springs():
    s, time = symbols(line(3, 1).mesh, ("Lagrange", 1, (2,))), 0.2618 * np.arange(39)
    springs = inner(1e7 * s.u[0], s.w[0]) * dx + inner(s.u[0] - s.u[1], s.w[0] - s.w[1]) * dx
    problem = wave(s, stiffness=springs, bcs=[], load=inner(1e7 * ufl.sin(1.2 * s.t), s.w[0]) * dx)

    def error(rho):
        velocity = stw.Receivers(s.V, [0.5], time[16:], quantity="velocity")
        for slab in stw.march(problem, stw.TimeSpace(time, 3, rho_inf=rho)):
            velocity.record(slab)
        return abs(velocity.traces[:, 0, 0] - 1.2 * np.cos(1.2 * time[16:])).max()

    report(
        f"Bathe and Noh: velocity off by {error(0.5):.1e}, and {error(1):.2f} without dissipation"
    )
    assert error(0.5) < 2e-3 and error(1) > 1


@pytest.mark.serial
@pytest.mark.slow
def test_specfems_moment_tensor():
    corners, rho, delay = [(-500, -500), (1000, 1000)], 2200, 0.15
    s = plane_strain(
        mesh.create_rectangle(WORLD, corners, (15, 15), mesh.CellType.quadrilateral), 6
    )
    stiffness = rho * (3200**2 - 1847.5**2) * s.bulk + rho * 1847.5**2 * s.shear
    source = stw.PointSource((0, 0), stw.ricker(10, delay), moment=[[0, -1e8], [-1e8, 0]])
    pml = stw.PML((-200, -200), (700, 700), 3200)
    solution = stw.solve(
        stw.WaveProblem(rho * s.mass, stiffness, load=source, pml=pml),
        stw.TimeSpace.uniform(0.75, 30, 6),
    )
    error = gap(solution.sample([(500, 500)], [delay + 0.214])[0, 0], [-3.35648e-6] * 2)
    if (table := specfem_trace("moment_tensor.csv")) is not None:
        table = table[abs(table[:, 0] + delay - 0.375) <= 0.375]
        error = max(
            error, gap(solution.sample([(500, 500)], delay + table[:, 0])[:, 0], table[:, 1:])
        )
    report(f"SPECFEM2D, moment tensor: off by {error:.1e} of the peak")
    assert error < 0.01


@pytest.mark.parametrize(
    ("ratio", "expected"), [(1 / 8, 1.12110), (1 / 4, 1.25761), (1 / 2, 1.70545), (1, 1.54807)]
)
def test_a_force_crossing_a_beam(ratio, expected):
    # The deflection, and the bending moment as a field without mass.
    s, speed = symbols(line(16).mesh, ("Lagrange", 4, (2,))), np.pi * ratio
    stiffness = (
        inner(s.u[1].dx(0), s.w[0].dx(0))
        + inner(s.u[0].dx(0), s.w[1].dx(0))
        - inner(s.u[1], s.w[1])
    ) * dx
    force = stw.PointSource(lambda t: speed * t, np.ones_like, (1, 0))
    problem = wave(s, mass=inner(s.u[0], s.w[0]) * dx, stiffness=stiffness, load=force)
    solution = stw.solve(problem, stw.TimeSpace.uniform(1 / speed, 24, 6))
    largest = 48 * solution.sample([0.5], np.linspace(0, 1 / speed, 2001))[:, 0, 0].max()
    report(f"A force crossing a beam: {largest:.5f} for {expected}")
    assert largest == pytest.approx(expected, rel=0.005)


@pytest.mark.slow
def test_palaces_cylinder():
    pytest.importorskip("gmsh")
    if not CYLINDER.exists():
        pytest.skip("needs Palace's mesh of a cylinder")
    domain = stw.read_mesh(CYLINDER).mesh
    domain.geometry.x[:] /= 100
    s, eps, mu = symbols(domain, ("N1curl", 3)), 8.8541878128e-12, 1.25663706212e-6
    stiffness = inner(ufl.curl(s.u), ufl.curl(s.w)) / mu * dx
    found = stw.modes(wave(s, mass=2.08 * eps * s.mass, stiffness=stiffness), 4).frequencies / 1e9
    report(f"Palace's cylinder: {found.round(5)} GHz")
    assert found == pytest.approx([2.903605, 2.922212, 2.922212, 3.468149], rel=2e-4)


def ring_mesh(path):
    """A ring between the radii 1 and 2 in a box of ±4, with a layer of 3, on curved cells."""
    gmsh = pytest.importorskip("gmsh")
    if WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        shapes, planes = gmsh.model.occ, [-7, -6, -5, -4, 4, 5, 6, 7]
        pieces = [shapes.addDisk(0, 0, 0, radius, radius) for radius in (1, 2)]
        for (left, right), (bottom, top) in product(pairwise(planes), repeat=2):
            pieces.append(shapes.addRectangle(left, bottom, 0, right - left, top - bottom))
        _, (inner_disk, outer_disk, *_) = shapes.fragment([(2, tag) for tag in pieces], [])
        shapes.synchronize()
        ring = set(outer_disk) - set(inner_disk)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in ring], name="ring")
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(shapes.getEntities(2)) - ring])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.9)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.barrier()
    return stw.read_mesh(path)


@pytest.mark.slow
def test_meeps_ring(folder):
    data = ring_mesh(folder / "ring.msh")
    s = symbols(data.mesh, ("Lagrange", 4))
    in_ring = ufl.dx(data.names["ring"], domain=data.mesh, subdomain_data=data.cell_tags)
    mass = s.mass + (3.4**2 - 1) * inner(s.u, s.w) * in_ring
    problem = wave(s, mass=mass, bcs=[], pml=stw.PML((-4, -4), (4, 4)))
    found = stw.modes(problem, 11, near=0.147)
    is_sharp = found.quality > 50
    frequencies = np.repeat([0.1181916937, 0.1474310329, 0.1757793737], 2)
    qualities = np.repeat([77.2554, 343.916, 1634.21], 2)
    misses = abs(found.frequencies[is_sharp] / frequencies - 1).max()
    quality_misses = abs(found.quality[is_sharp] / qualities - 1).max()
    report(f"Meep's ring: frequencies off by {misses:.1e}, and Q by {quality_misses:.1e}")
    assert misses < 2e-5 and quality_misses < 1e-3
