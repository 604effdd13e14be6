"""Blocked problems on submeshes, and the same ones on a padded mixed element."""

from types import SimpleNamespace

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from problems import WORLD, constant
from ufl import div, grad, inner, sym

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS

blocked_only = pytest.mark.skipif(not TAKES_BLOCKED_FORMS, reason="needs DOLFINx 0.10")
# Earlier releases of Basix have the element, but DOLFINx cannot make a space of it.
real_elements = pytest.mark.skipif(
    dolfinx.__version__.startswith(("0.9.", "0.10.")), reason="needs DOLFINx 0.11"
)


def interface(domain, facets, first_cells):
    """A measure on interior facets, whose '+' side is among these cells."""
    dim, topology, rows = domain.topology.dim, domain.topology, []
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    for facet in facets[facets < topology.index_map(dim - 1).size_local]:
        cells = topology.connectivity(dim - 1, dim).links(facet)
        for cell in sorted(cells, key=lambda cell: cell not in first_cells):
            rows += [cell, list(topology.connectivity(dim, dim - 1).links(cell)).index(facet)]
    return ufl.Measure("dS", domain, subdomain_data=[(1, np.array(rows, np.int32))])(1)


def seabed(padded=False, comm=WORLD, cells=6, length=1.0, rho=1.0, speed=1.0):
    """A solid below y = 1/2, in displacement, and a fluid above it, in pressure."""
    corners, kind = [(0, 0), (length, length)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(
        comm, corners, (cells, cells), kind, ghost_mode=mesh.GhostMode.shared_facet
    )
    s = SimpleNamespace(mesh=domain, t=fem.Constant(domain, 0.0), x=ufl.SpatialCoordinate(domain))
    count = domain.topology.index_map(2).size_local + domain.topology.index_map(2).num_ghosts
    everyone = np.arange(count, dtype=np.int32)
    is_fluid = mesh.compute_midpoints(domain, 2, everyone)[:, 1] > length / 2
    s.facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1] / length, 0.5))
    s.dS = interface(domain, s.facets, everyone[~is_fluid])
    elements = [basix.ufl.element("P", "quadrilateral", 2, shape=shape) for shape in ((2,), None)]
    s.options, s.bcs = {}, []
    if padded:
        s.W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        s.V, s.Q = s.W.sub(0), s.W.sub(1)
        dx = ufl.Measure(
            "dx",
            domain,
            subdomain_data=mesh.meshtags(domain, 2, everyone, is_fluid.astype(np.int32)),
        )
        s.solid, s.fluid = dx(0), dx(1)
        for space, own in (s.V, ~is_fluid), (s.Q, is_fluid):
            used = fem.Function(s.W)
            used.x.array[space.dofmap.list[own]] = 1
            used.x.scatter_reverse(la.InsertMode.add)
            used.x.scatter_forward()
            unused = np.setdiff1d(space.dofmap.list, np.flatnonzero(used.x.array))
            s.bcs.append(stw.Dirichlet(space, dofs=unused))
    else:
        parts = [mesh.create_submesh(domain, 2, everyone[own])[:2] for own in (~is_fluid, is_fluid)]
        s.V, s.Q = (fem.functionspace(part[0], e) for part, e in zip(parts, elements, strict=True))
        s.W, s.options = ufl.MixedFunctionSpace(s.V, s.Q), {"entity_maps": [p[1] for p in parts]}
        s.solid, s.fluid = ufl.dx(s.V.mesh), ufl.dx(s.Q.mesh)
    (s.u, s.p), (s.w, s.q) = ufl.TrialFunctions(s.W), ufl.TestFunctions(s.W)
    s.rho, s.mu, n = (
        constant(domain, rho),
        constant(domain, rho * speed**2),
        ufl.FacetNormal(domain)("+"),
    )
    s.mass = inner(2 * s.rho * s.u, s.w) * s.solid + inner(s.p / s.mu, s.q) * s.fluid
    s.mass -= inner(ufl.dot(s.u("+"), n), s.q("-")) * s.dS
    s.shear = (
        inner(2 * s.mu * sym(grad(s.u)), sym(grad(s.w))) + inner(s.mu * div(s.u), div(s.w))
    ) * s.solid
    s.stiffness = s.shear + inner(grad(s.p) / s.rho, grad(s.q)) * s.fluid
    s.stiffness += inner(s.p("-") * n, s.w("+")) * s.dS
    return s


def problem_of(s, bcs=(), **changes):
    arguments = {"mass": s.mass, "stiffness": s.stiffness, "t": s.t, "bcs": [*s.bcs, *bcs]}
    return stw.WaveProblem(**arguments | s.options | changes)


def shot(s, signal, length=1.0):
    """A source in the fluid."""
    point = 0.45 * length, 0.7 * length
    if s.options:
        return stw.PointSource(point, signal, space=s.Q)
    return stw.PointSource(point, signal, (0, 0, 1))


def traces(s, solution, length=1.0):
    """Both components in the solid, and the pressure in the fluid."""
    times = np.linspace(*solution.time.vertices[[0, -1]], 9)
    below, above = (length * np.array([(0.4, y), (0.62, y)]) for y in (0.35, 0.6))
    if not s.options:
        return np.dstack(
            [solution.sample(below, times)[..., :2], solution.sample(above, times)[..., 2]]
        )
    return np.dstack(
        [solution.sample(below, times, space=s.V), solution.sample(above, times, space=s.Q)]
    )
