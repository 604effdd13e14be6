"""A form on one space reads no field outside its submesh, and none that would be wrong there."""

from functools import partial
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, symbols, wave
from submeshes import blocked_only
from ufl import grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks


def with_submesh(dim):
    """A rectangle whose cells are not square, and its left half or its top side as a submesh."""
    s = symbols(mesh.create_rectangle(WORLD, [(0, 0), (1, 0.5)], (4, 5)))
    chosen = mesh.locate_entities(s.mesh, dim, lambda x: x[0] < 0.51 if dim == 2 else x[1] > 0.49)
    part, relation, *_ = mesh.create_submesh(s.mesh, dim, chosen)
    maps = [relation]
    if isinstance(relation, np.ndarray):  # DOLFINx 0.9
        entities = s.mesh.topology.index_map(dim)
        maps = {part: np.full(entities.size_local + entities.num_ghosts, -1, np.int32)}
        maps[part][relation] = np.arange(len(relation))
    measure = (ufl.dx if dim == 2 else ufl.ds)(domain=s.mesh)
    covered = measure(1, subdomain_data=mesh.meshtags(s.mesh, dim, chosen, 1))
    f = fem.Function(fem.functionspace(part, ("Lagrange", 1)), name="f")
    f.interpolate(lambda x: x[0])
    return SimpleNamespace(**vars(s), part=part, maps=maps, f=f, whole=measure, covered=covered)


def integral(s, form):
    observer = stw.Integrals(s.V, lambda u, v: form(u), [1.0])
    for slab in stw.march(wave(s, bcs=[], u0=1.0, entity_maps=s.maps), stw.TimeSpace([0, 1], 2)):
        observer.record(slab)
    return observer.traces[0]


@pytest.mark.parametrize(("dim", "expected"), [(2, 1 / 16), (1, 1 / 2)])
def test_a_coefficient_is_read_only_on_its_submesh(dim, expected):
    s = with_submesh(dim)
    assert integral(s, lambda u: s.f * u * s.covered) == pytest.approx(expected)
    problem, time = partial(wave, s, entity_maps=s.maps), stw.TimeSpace([0, 1], 2)
    shot = stw.Source(inner(s.f, s.w) * s.whole, np.sin)
    for use in (
        lambda: stw.solve(problem(damping=inner(s.f * s.u, s.w) * s.whole), time),
        lambda: stw.static(problem(load=inner(s.f, s.w) * s.whole)),
        lambda: stw.Survey(problem(), time, [shot], stw.Receivers(s.V, [(0.5, 0.2)], [1.0])),
        lambda: integral(s, lambda u: s.f * u * s.whole),
    ):
        with pytest.raises(ValueError, match=r"reads the Function 'f' near .* outside its submesh"):
            use()


def test_a_space_on_a_submesh_is_not_integrated_over_the_whole_parent():
    s = with_submesh(2)
    half = symbols(s.part)
    wave(half, load=inner(1, half.w) * s.covered, entity_maps=s.maps)
    with pytest.raises(ValueError, match="load reads the test or trial function near"):
        wave(half, load=inner(1, half.w) * s.whole, entity_maps=s.maps)


@pytest.mark.parametrize(
    ("message", "factor"),
    [
        ("a derivative", lambda s: s.f.dx(0)),
        ("a derivative", lambda s: ufl.div(ufl.as_vector([s.f**2, 0]))),
        ("the CellDiameter", lambda s: s.f * ufl.CellDiameter(s.part)),
        ("the SpatialCoordinate", lambda s: ufl.SpatialCoordinate(s.part)[0]),
    ],
)
def test_the_geometry_of_a_submesh_of_facets_is_refused_in_the_parents_measure(message, factor):
    s = with_submesh(1)
    with pytest.raises(ValueError, match=f"holds {message} .* gets it wrong"):
        wave(s, load=inner(factor(s), s.w) * s.covered, entity_maps=s.maps)


def test_a_derivative_of_the_parents_field_may_stand_beside_a_field_on_facets():
    s = with_submesh(1)
    form = lambda u: s.f * (u * s.x[0]).dx(0) * s.covered  # noqa: E731
    assert integral(s, form) == pytest.approx(1 / 2)


@blocked_only
def test_a_membrane_takes_its_tension_on_its_own_mesh():
    s = with_submesh(1)
    Z = fem.functionspace(s.part, ("Lagrange", 4))
    W = ufl.MixedFunctionSpace(s.V, Z)
    (p, z), (q, y) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    def membrane(measure):
        mass = inner(p, q) * ufl.dx(s.mesh) + inner(z, y) * s.covered
        u0 = None, lambda x: np.cos(np.pi * x[0])
        return stw.WaveProblem(mass, inner(grad(z), grad(y)) * measure, u0=u0, entity_maps=s.maps)

    solution = stw.solve(membrane(ufl.dx(s.part)), stw.TimeSpace.uniform(1.0, 4, 5))
    assert solution.sample([(0, 0.5)], [1.0], space=Z) == pytest.approx(-1, rel=1e-4)
    with pytest.raises(ValueError, match=r"stiffness holds a derivative .* dx on the submesh"):
        membrane(s.covered)


@blocked_only
def test_a_field_on_facets_must_need_no_piola_map():
    s = symbols(mesh.create_unit_cube(WORLD, 2, 2, 2))
    top = mesh.locate_entities(s.mesh, 2, lambda x: x[2] > 0.99)
    lid, relation, *_ = mesh.create_submesh(s.mesh, 2, top)
    on_top = ufl.ds(1, domain=s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, top, 1))

    def problem(element):
        current = fem.Function(fem.functionspace(lid, element))
        return wave(s, load=inner(current[0], s.w) * on_top, entity_maps=[relation])

    problem(("Lagrange", 1, (3,)))
    problem(basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (1, 2)]))
    with pytest.raises(ValueError, match="Piola-mapped"):
        problem(("RT", 1))
