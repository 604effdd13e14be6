"""Many shots in one medium: a `Survey` against single solves, and against leapfrog."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.linalg import blas
from ufl import TestFunction, TrialFunction, dx, grad, inner

import stwave_dolfinx as stw
from benchmarks import rivals
from benchmarks.cases import CoarseLayers
from stwave_dolfinx._core.matrix import petsc_matrix
from stwave_dolfinx.linalg.kernels import build, lanes

SHOTS = 32
LEAPFROG_STEPS = 709  # the fewest that are stable on D


class Shots:
    """A row of shots in the medium of D, or in a cube of 43,000 dofs."""

    def __init__(self, dimension: int) -> None:
        if dimension == 2:
            domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64, mesh.CellType.quadrilateral)
            self.signal, self.time = CoarseLayers.signal, stw.TimeSpace.uniform(1.0, 28, 8)
        else:
            domain = mesh.create_unit_cube(MPI.COMM_WORLD, 17, 17, 17, mesh.CellType.hexahedron)
            self.signal, self.time = stw.ricker(3.0, 0.45), stw.TimeSpace.uniform(2.0, 12, 8)
        degree = 4 if dimension == 2 else 2
        V = fem.functionspace(domain, ("Lagrange", degree))
        self.slowness = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.slowness.interpolate(lambda x: np.where(x[1] < 0.5, 0.25, 1.0))
        u, w, measure = TrialFunction(V), TestFunction(V), dx(degree=2 * degree + 1)
        self._forms = self.slowness * inner(u, w) * measure, inner(grad(u), grad(w)) * measure
        self.V, self._bcs = V, [stw.Dirichlet(V)]
        self.sources = np.linspace([0.1, 0.67, 0.5], [0.9, 0.67, 0.5], SHOTS)[:, :dimension]
        self.points = np.linspace([0.05, 0.9, 0.5], [0.95, 0.9, 0.5], 20)[:, :dimension]
        self.times = np.linspace(0, self.time.vertices[-1], 501)
        self.loads = [stw.PointSource(source, self.signal) for source in self.sources]

    def problem(self, load: stw.PointSource | None = None) -> stw.WaveProblem:
        return stw.WaveProblem(*self._forms, load=load, bcs=self._bcs)

    def survey(self, count: int = SHOTS) -> "stw.Survey":
        receivers = stw.Receivers(self.V, self.points, self.times)
        return stw.Survey(self.problem(), self.time, self.loads[:count], receivers)

    def together(self, count: int = SHOTS) -> list[NDArray]:
        return self.survey(count).forward()

    def one_by_one(self, count: int = SHOTS) -> list[NDArray]:
        traces = []
        with stw.DirectSolver() as solver:
            for load in self.loads[:count]:
                receivers = stw.Receivers(self.V, self.points, self.times)
                for slab in stw.march(self.problem(load), self.time, solver=solver):
                    receivers.record(slab)
                traces.append(receivers.traces)
        return traces

    def gradient_together(self, count: int = SHOTS) -> NDArray:
        survey = self.survey(count)
        return survey.vjp(survey.forward(keep=True), [self.slowness])[0].x.array

    def gradient_one_by_one(self, count: int = SHOTS) -> NDArray:
        misfit = stw.TraceMisfit(self.points, self.times, np.zeros((len(self.times), 20)))
        with stw.DirectSolver() as solver:
            runs = (
                stw.gradient(self.problem(load), self.time, misfit, [self.slowness], solver=solver)
                for load in self.loads[:count]
            )
            return sum(slope.x.array for _, (slope,) in runs)


def leapfrog(case: CoarseLayers, sources: NDArray, together: int) -> list[NDArray]:
    """Order 4 on spectral elements, with so many shots in each product. It assembles once."""
    h, (mass, stiffness) = case.end / LEAPFROG_STEPS, case.matrices()
    inverse = h**2 / mass.diagonal()
    force = sparse.csr_array(-sparse.diags(inverse) @ rivals.without_zeros(stiffness))
    multiply = _product(force, together)
    receivers, loads = case.at(case.points), sparse.csr_array(case.at(sources) * inverse)
    signal = case.signal(h * np.arange(-1, LEAPFROG_STEPS + 1))
    curvature, traces = np.diff(signal, 2), []
    for first in range(0, len(sources), together):
        shots, dofs, weights = sparse.find(loads[first : first + together])
        u, change, one, two = (lanes.zeros((len(inverse), together)) for _ in range(4))
        records = [receivers @ u]
        for step in range(LEAPFROG_STEPS):
            multiply(u, one)
            one[dofs, shots] += signal[step + 1] * weights
            multiply(one, two)
            two[dofs, shots] += curvature[step] * weights
            blas.daxpy(one.ravel(), change.ravel(), a=1.0 if step else 0.5)
            blas.daxpy(two.ravel(), change.ravel(), a=1 / 12 if step else 1 / 24)
            blas.daxpy(change.ravel(), u.ravel())
            records.append(receivers @ u)
        spline = make_interp_spline(h * np.arange(LEAPFROG_STEPS + 1), records, k=5)
        traces += list(spline(case.times).transpose(2, 0, 1))
    return traces


def _product(matrix: sparse.csr_array, together: int) -> Callable[[NDArray, NDArray], None]:
    """By PETSc for one shot, and by the kernel that serves us for more."""
    if together > 1:
        kernels = build.load(MPI.COMM_SELF, "batch")
        csr = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        return lambda x, y: kernels.multiply(len(y), *csr, together, x, y)
    product = petsc_matrix(matrix, MPI.COMM_SELF)
    source, target = product.createVecs()

    def multiply(x: NDArray, y: NDArray) -> None:
        source.placeArray(x.ravel()), target.placeArray(y.ravel())
        product.mult(source, target)
        source.resetArray(), target.resetArray()

    return multiply
