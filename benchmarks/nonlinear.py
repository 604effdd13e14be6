"""Nonlinear problems, against Newmark with a modified Newton iteration."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.interpolate import CubicSpline
from ufl import dx, grad, inner

import stwave_dolfinx as stw
from benchmarks.cases import compiled
from benchmarks.rivals import factorised
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.spaces.points import PointEvaluator

TARGET = 1e-4
# Newmark factorises again when a step has taken this many iterations.
_SLOW = 4


class Case:
    """A problem, in the terms of both solvers. `rest` is all of m′ + f, in u, v and a.

    `ours`, `tuning` and `rival` are the fastest settings that were found, with too few steps.
    """

    space: fem.FunctionSpace
    end: float
    points: NDArray
    mass: ufl.Form
    damping = stiffness = source = None
    signal: Callable[[NDArray], NDArray] = staticmethod(np.zeros_like)
    bcs: tuple = ()

    def symbols(self) -> None:
        self.u, self.v, self.a = (fem.Function(self.space) for _ in range(3))
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.times = np.linspace(0, self.end, 801)

    def traces(self, slabs: int, degree: int, **options: float) -> NDArray:
        problem = stw.WaveProblem(
            self.mass,
            self.stiffness,
            damping=self.damping,
            load=self.source and stw.Source(self.source, self.signal),
            bcs=self.bcs,
            nonlinear=stw.Nonlinear(self.u, self.v, **self.terms, **options),
        )
        solution = stw.solve(problem, stw.TimeSpace.uniform(self.end, slabs, degree))
        return solution.sample(self.points, self.times).reshape(len(self.times), -1)


class Westervelt(Case):
    """A burst of four periods along a beam of ten wavelengths, which is half the way to a shock."""

    end, points = 14.0, np.array([(x, y) for x in (3, 6, 9) for y in (0, 1)])

    def __init__(self) -> None:
        corners, beta = [(0, 0), (10, 4)], 0.005
        domain = mesh.create_rectangle(MPI.COMM_SELF, corners, (40, 8), mesh.CellType.quadrilateral)
        self.space = fem.functionspace(domain, ("Lagrange", 4))
        self.symbols()
        p, w, (x, y), u, v = self.trial, self.test, ufl.SpatialCoordinate(domain), self.u, self.v
        self.mass, self.stiffness = p * w * dx, inner(grad(p), grad(w)) * dx
        self.damping = ufl.conditional(y > 1e-9, p * w, 0) * ufl.ds
        self.source = (
            ufl.conditional(x < 1e-9, 4 * np.pi * ufl.exp(-((y / 2) ** 4)) * w, 0) * ufl.ds
        )
        self.signal = lambda t: np.exp(-(((t - 4) / 1.1) ** 2)) * np.cos(2 * np.pi * t)
        self.finest, self.ours = (112, 8), {"slabs": 34, "degree": 8}
        self.tuning = {"time_points": 8, "rtol": 1e-3}
        self.rival = {"steps": 3000, "rtol": 1e-2, "history": 3}
        self.terms = {"momentum": -2 * beta * u * v * w * dx}
        self.rest = -2 * beta * (u * self.a + v * v) * w * dx


class SwingingBeam(Case):
    """Turek and Hron's CSM3, for two swings."""

    end, points = 2.0, np.array([(0.4, 0.0)])

    def __init__(self) -> None:
        corners = [(0, -0.01), (1, 0.01)]
        domain = mesh.create_rectangle(MPI.COMM_SELF, corners, (10, 2), mesh.CellType.quadrilateral)
        root, x = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] == 0), domain.geometry.x
        x[:, 0] **= 2
        x[:, 0] = 0.4 * x[:, 0] + (1 - x[:, 0]) * np.sqrt(0.05**2 - x[:, 1] ** 2)
        self.space = V = fem.functionspace(domain, ("Lagrange", 3, (2,)))
        self.symbols()
        self.bcs = (fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, root), V),)
        self.mass, u = 1000 * inner(self.trial, self.test) * dx, self.u
        E = (grad(u) + grad(u).T + grad(u).T * grad(u)) / 2
        potential = (1e6 * ufl.tr(E) ** 2 + 5e5 * inner(E, E) + 2000 * u[1]) * dx(degree=8)
        self.finest, self.ours = (400, 6), {"slabs": 54, "degree": 6}
        self.tuning = {"time_points": 6, "rtol": 1e-5}
        self.rival = {"steps": 2000, "rtol": 1e-2, "history": 2}
        self.terms, self.rest = {"potential": potential}, ufl.derivative(potential, u, self.test)


def _matrix(form: ufl.Form) -> PETSc.Mat:
    rows = sparse.csr_array(fem.assemble_matrix(compiled(form)).to_scipy()).copy()
    rows.eliminate_zeros()
    return petsc_matrix(rows, PETSc.COMM_SELF)


def newmark(case: Case, steps: int, rtol: float, history: int) -> NDArray:
    """The traces by average acceleration. Linear terms are matrices, and only `rest` is assembled.

    The first guess is the polynomial through the last `history` accelerations.
    """
    h, (u, v, a) = case.end / steps, (f.x.array for f in (case.u, case.v, case.a))
    given = [
        (case.mass, case.a, 1),
        (case.damping, case.v, h / 2),
        (case.stiffness, case.u, h * h / 4),
    ]
    linear = [(form, x, fem.Constant(case.space.mesh, float(k))) for form, x, k in given if form]
    matrices = [(_matrix(form), x.x.petsc_vec) for form, x, _ in linear]
    quarter, half = (fem.Constant(case.space.mesh, k) for k in (h * h / 4, h / 2))
    slopes = [(case.a, 1), (case.v, half), (case.u, quarter)]
    jacobian = compiled(
        sum(k * form for form, _, k in linear)
        + sum(k * ufl.derivative(case.rest, x, case.trial) for x, k in slopes)
    )
    rest, fixed = compiled(case.rest), [bc.dof_indices()[0] for bc in case.bcs]
    source = fem.assemble_vector(compiled(case.source)).array if case.source else np.zeros_like(u)
    signal, residual, change = case.signal(h * np.arange(steps + 1)), *matrices[0][0].createVecs()
    at_points, traces = PointEvaluator(case.space, case.points, name="receiver").matrix, []

    def factorise(form: fem.Form) -> PETSc.PC:
        matrix = petsc.assemble_matrix(form, bcs=list(case.bcs))
        matrix.assemble()
        return factorised(matrix, "cholesky", "petsc")

    def correction(solver: PETSc.PC, step: int) -> NDArray:
        residual.array[:] = -signal[step] * source
        fem.assemble_vector(residual.array, rest)
        for matrix, x in matrices:
            matrix.multAdd(x, residual, residual)
        for dofs in fixed:
            residual.array[dofs] = 0
        solver.apply(residual, change)
        return change.array_r

    u[:] = v[:] = a[:] = 0
    a -= correction(factorise(compiled(case.mass)), 0)
    solver, past, peak = factorise(jacobian), [a.copy()] * history, 0.0
    weights = [(-1) ** k * math.comb(history, k + 1) for k in range(history)]
    for step in range(1, steps + 1):
        traces.append(at_points @ u)
        a[:] = sum(weight * old for weight, old in zip(weights, past, strict=True))
        u += h * v + h * h / 4 * (past[0] + a)
        v += h / 2 * (past[0] + a)
        for iteration in range(1, 100):
            delta = correction(solver, step)
            a -= delta
            v -= h / 2 * delta
            u -= h * h / 4 * delta
            if change.norm() <= rtol * (peak := max(peak, np.linalg.norm(a))):
                break
            if iteration % _SLOW == 0:
                solver = factorise(jacobian)
        past = [a.copy(), *past[:-1]]
    return CubicSpline(h * np.arange(steps + 1), [*traces, at_points @ u])(case.times)


def race(case: Case) -> dict:
    """The seconds, error and settings of Newmark, of our defaults and of our fastest settings."""
    reference = case.traces(*case.finest)  # this also compiles

    def timed(run: Callable[..., NDArray], settings: dict) -> tuple[float, float, dict]:
        start = perf_counter()
        error = np.linalg.norm(run(**settings) - reference) / np.linalg.norm(reference)
        return perf_counter() - start, float(error), settings

    def fewest(run: Callable[..., NDArray], settings: dict, key: str, order: int) -> tuple:
        while (result := timed(run, settings))[1] > TARGET:
            factor = (result[1] / TARGET) ** (1 / order)
            settings = settings | {key: math.ceil(1.01 * factor * settings[key])}
        return min(result, timed(run, settings), key=lambda result: result[0])

    return {
        "Newmark": fewest(partial(newmark, case), case.rival, "steps", 2),
        "default": fewest(case.traces, case.ours, "slabs", 12),
        "tuned": fewest(case.traces, case.ours | case.tuning, "slabs", 12),
    }
