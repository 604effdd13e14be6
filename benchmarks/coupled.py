"""A marine shot, stated with blocked forms and with a padded mixed element."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner, sym

import stwave_dolfinx as stw


def seabed(cells: int, padded: bool) -> tuple[stw.WaveProblem, Callable]:
    """The problem, on one rank, and what reads a trace of the pressure from its solution."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType.quadrilateral)
    everyone = np.arange(cells**2, dtype=np.int32)
    is_fluid = mesh.compute_midpoints(domain, 2, everyone)[:, 1] > 0.5
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.5))
    domain.topology.create_connectivity(1, 2)
    kind = fem.IntegralType.interior_facet
    sides = fem.compute_integration_domains(kind, domain.topology, facets).reshape(-1, 2, 2)
    sides = np.where(is_fluid[sides[:, :1, :1]], sides[:, ::-1], sides)
    interface = ufl.dS(1, domain=domain, subdomain_data=[(1, sides.ravel())])
    elements = [basix.ufl.element("P", "quadrilateral", 3, shape=shape) for shape in ((2,), None)]
    signal, times = stw.ricker(4.0, 0.35), np.linspace(0, 1, 11)
    if padded:
        W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        tags = mesh.meshtags(domain, 2, everyone, is_fluid.astype(np.int32))
        solid, fluid = (ufl.dx(tag, domain=domain, subdomain_data=tags) for tag in (0, 1))
        pairs = (W.sub(0), ~is_fluid), (W.sub(1), is_fluid)
        bcs = [
            stw.Dirichlet(V, dofs=np.setdiff1d(V.dofmap.list, V.dofmap.list[own]))
            for V, own in pairs
        ]
        options, member = {"bcs": bcs, "load": stw.PointSource((0.4, 0.7), signal, (0, 0, 1))}, {}
    else:
        parts = [mesh.create_submesh(domain, 2, everyone[own]) for own in (~is_fluid, is_fluid)]
        V, Q = (fem.functionspace(part[0], e) for part, e in zip(parts, elements, strict=True))
        W, solid, fluid, member = (
            ufl.MixedFunctionSpace(V, Q),
            ufl.dx(V.mesh),
            ufl.dx(Q.mesh),
            {"space": Q},
        )
        load = stw.PointSource((0.4, 0.7), signal, space=Q)
        options = {"entity_maps": [part[1] for part in parts], "load": load}
    (u, p), (w, q), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(domain)("+")
    mass = (
        inner(2 * u, w) * solid
        + inner(p, q) * fluid
        - inner(ufl.dot(u("+"), n), q("-")) * interface
    )
    stiffness = (4 * inner(sym(grad(u)), sym(grad(w))) + 2 * inner(div(u), div(w))) * solid
    stiffness += inner(grad(p), grad(q)) * fluid + inner(p("-") * n, w("+")) * interface
    return (
        stw.WaveProblem(mass, stiffness, **options),
        lambda solution: (
            solution.sample([(0.6, 0.6)], times, **member).reshape(len(times), -1)[:, -1].real
        ),
    )
