"""Small problems and measures that many tests share. They reuse forms, to compile few."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.drivers.layer_tuning import tune_layer
from stwave_dolfinx.drivers.solvers import checked_solver
from stwave_dolfinx.scheme.compiled import compiled_of
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.initial import initial_point
from stwave_dolfinx.scheme.start import Start

WORLD = MPI.COMM_WORLD
IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
complex_only = pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex PETSc build")


def unit_mesh(cell, n, comm=WORLD):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, default_scalar_type))


def symbols(domain, element=("Lagrange", 2)):
    V = fem.functionspace(domain, element)
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    mass, stiffness = inner(u, w) * dx, inner(grad(u), grad(w)) * dx
    return SimpleNamespace(mesh=domain, V=V, u=u, w=w, x=x, t=t, mass=mass, stiffness=stiffness)


def line(n=8, degree=2, comm=WORLD):
    return symbols(unit_mesh("interval", n, comm), ("Lagrange", degree))


def square(n=4, degree=2, comm=WORLD):
    return symbols(unit_mesh("triangle", n, comm), ("Lagrange", degree))


def wave(s, **changes):
    """The plain wave equation with a clamped boundary, and any argument replaced."""
    arguments = {"mass": s.mass, "stiffness": s.stiffness, "t": s.t}
    if "bcs" not in changes:
        arguments["bcs"] = [stw.Dirichlet(s.V)]
    return stw.WaveProblem(**arguments | changes)


def discretised(problem, quadrature_degree=None):
    """The operators and the data of a run from t = 0."""
    start = Start(initial_point(compiled_of(problem), 0.0), 1, 1.0)
    run = Discretisation(
        compiled_of(problem),
        start,
        checked_solver(None),
        quadrature_degree=quadrature_degree,
        tuning=tune_layer(compiled_of(problem)),
    )
    return run.operators, run.data


def bump(x):
    return 4 * x[0] * (1 - x[0])


def manufactured(s, exact, damping=0.0, moving=True):
    """The wave equation with the data that make `exact` its solution."""
    rate = stw.time_derivative(exact, s.t)
    force = stw.time_derivative(rate, s.t) + damping * rate - div(grad(exact))
    bcs = [stw.Dirichlet(s.V, exact if moving else 0.0)]
    load = inner(force, s.w) * dx
    return wave(s, damping=damping * s.mass, load=load, bcs=bcs, u0=exact, v0=rate)


def rich(s):
    """Damping, both kinds of load, a point source, moving boundary values and initial data."""
    x, t = s.x, s.t
    edge = ufl.sin(3 * t + x[0])
    loads = [
        inner(ufl.cos(t) * x[0], s.w) * dx,
        inner(ufl.exp(-t * x[0]), s.w) * dx,
        stw.PointSource([0.3] * len(x), stw.ricker(2.0, 0.4)),
    ]
    bcs = [stw.Dirichlet(s.V, edge)]
    return wave(s, damping=s.mass, load=loads, bcs=bcs, u0=edge, v0=lambda x: x[0])


def oscillator(omega=2 * np.pi, damping=0.0, **changes):
    """u″ + damping u′ + ω² u = f in every point, which leaves no error in space."""
    s = line(3, 1)
    load = changes.pop("load", lambda s: None)(s)
    scaled = [constant(s.mesh, value) * inner(s.u, s.w) * dx for value in (omega**2, damping)]
    s.problem = wave(s, stiffness=scaled[0], damping=scaled[1], bcs=[], load=load, **changes)
    return s


def uniform_source(signal):
    return lambda s: stw.Source(inner(1, s.w) * dx, signal)


def trace(solution, times):
    return solution.sample([0.5], times)[:, 0]


def probe(solution):
    """The solution at fixed points and times, which is the same on any partition."""
    dim, vertices = solution.function_space.mesh.geometry.dim, solution.time.vertices
    points = np.random.default_rng(1).uniform(0, 1, (9, dim))
    return solution.sample(points, np.linspace(vertices[0], vertices[-1], 14))


def gap(a, b):
    """The largest difference, relative to the largest entry of b."""
    return abs(np.asarray(a) - b).max() / abs(np.asarray(b)).max()


def distance(f, g):
    """The largest difference of two Functions' dofs on any rank."""
    local = abs(f.x.array - g.x.array).max(initial=0.0)
    return f.function_space.mesh.comm.allreduce(local, MPI.MAX)


def integral(integrand):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand))).real


def rate(errors):
    """The order that errors show when the mesh size halves from each to the next."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def written(path, content):
    """The path, once one rank has written the content to it."""
    WORLD.barrier()
    if WORLD.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    WORLD.barrier()
    return path
