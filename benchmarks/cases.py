"""The problems of the race, each at full size and as a small twin on which steps are tuned."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import eigsh
from ufl import grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx.spatial.points import PointEvaluator


class Case:
    """A clamped unit square of Q4 cells. With `lumped`, as spectral elements."""

    end: float
    times = np.empty(0)  # at which traces are wanted
    points = np.empty((0, 2))
    source: stw.PointSource | None = None

    def __init__(self, cells: int, *, lumped: bool = False, degree: int = 4) -> None:
        self.mesh = mesh.create_unit_square(
            MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral
        )
        self.place_nodes(cells)
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u0 = fem.Function(self.space)
        u, w = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        rule = {"quadrature_degree": 2 * degree + 1}
        if lumped:
            rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}  # type: ignore[dict-item]
        dx = ufl.dx(metadata=rule)
        forms = self.slowness_squared() * inner(u, w) * dx, inner(grad(u), grad(w)) * dx
        self.compiled = fem.form(forms)
        bcs = [stw.Dirichlet(self.space)]
        self.problem = stw.WaveProblem(*forms, load=self.source, bcs=bcs, u0=self.u0)
        stw.march(self.problem, stw.TimeSpace([0, 1], 1))  # compiles, which is not timed
        x = self.space.tabulate_dof_coordinates()[:, :2]
        self.free = np.flatnonzero((abs(x - 0.5) < 0.5 - 1e-12).all(axis=1))

    def place_nodes(self, cells: int) -> None:
        """Move the mesh's nodes."""

    def slowness_squared(self) -> fem.Function | float:
        """1 / c²."""
        return 1.0

    def matrices(self) -> list[sparse.csr_array]:
        """M and A on the free dofs, as a rival assembles them."""
        whole = (sparse.csr_array(fem.assemble_matrix(form).to_scipy()) for form in self.compiled)
        return [matrix[self.free][:, self.free] for matrix in whole]

    def at(self, points: NDArray) -> sparse.csr_array:
        """Evaluation at points, on the free dofs."""
        return PointEvaluator(self.space, points).matrix[:, self.free]

    def error(self, u: NDArray, traces: NDArray) -> float:
        """The relative error, given the free dofs at the end and the traces."""
        raise NotImplementedError


class Mode(Case):
    """Problem A: u = sin 6πx sin 8πy cos 10πt, judged in L² at the end."""

    end = 4.025

    def __init__(self, cells: int, *, lumped: bool = False) -> None:
        super().__init__(cells, lumped=lumped)
        self.u0.interpolate(lambda x: np.sin(6 * np.pi * x[0]) * np.sin(8 * np.pi * x[1]))
        x, self._u = ufl.SpatialCoordinate(self.mesh), fem.Function(self.space)
        exact = ufl.sin(6 * ufl.pi * x[0]) * ufl.sin(8 * ufl.pi * x[1]) * 0.5**0.5
        self._square = fem.form((self._u - exact) ** 2 * ufl.dx(degree=14))

    def error(self, u: NDArray, traces: NDArray) -> float:
        self._u.x.array[self.free] = u
        return float(8 * fem.assemble_scalar(self._square)) ** 0.5


class GradedMode(Mode):
    """Problem B: A, with the first cell of each direction a hundredth as wide."""

    def place_nodes(self, cells: int) -> None:
        graded = np.geomspace(0.01, 1, 5)[:4] / cells
        widths = np.append(graded, np.full(cells - 4, (1 - graded.sum()) / (cells - 4)))
        x = self.mesh.geometry.x
        x[:, :2] = np.append(0, widths.cumsum())[np.rint(cells * x[:, :2]).astype(int)]


class ModeTwin(Mode):
    """A discrete mode of nearly A's frequency on a small mesh, which has no error in space."""

    def __init__(self, *, lumped: bool = False) -> None:
        super().__init__(8, lumped=lumped)
        self._mass, stiffness = self.matrices()
        (value,), vectors = eigsh(stiffness, 1, self._mass, sigma=(10 * np.pi) ** 2)
        self.u0.x.array[:] = 0
        self.u0.x.array[self.free] = vectors[:, 0]
        self.end = Mode.end * 10 * np.pi / value**0.5  # as many periods as A has
        self._exact = vectors[:, 0] * 0.5**0.5

    def error(self, u: NDArray, traces: NDArray) -> float:
        return float(2 * (u - self._exact) @ (self._mass @ (u - self._exact))) ** 0.5


class Layers(Case):
    """Problem C: a Ricker source over a layer twice as fast, judged on 20 traces."""

    end = 2.0
    times = np.linspace(0, end, 401)
    points = np.column_stack([np.linspace(0.05, 0.95, 20), np.full(20, 0.9)])
    point, signal = (0.41, 0.67), staticmethod(stw.ricker(6.0, 0.3))
    source = stw.PointSource(point, stw.ricker(6.0, 0.3))

    def slowness_squared(self) -> fem.Function:
        layers = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        layers.interpolate(lambda x: np.where(x[1] < 0.5, 0.25, 1.0))
        return layers

    def converged(self) -> NDArray:
        """This mesh's traces without error in time."""
        receivers = stw.Receivers(self.space, self.points, self.times)
        for slab in stw.march(self.problem, stw.TimeSpace.uniform(self.end, 80, 8)):
            receivers.record(slab)
        return receivers.traces

    @cached_property
    def reference(self) -> NDArray:
        """The traces to compare with: by default this mesh's own, as befits a twin."""
        return self.converged()

    def error(self, u: NDArray, traces: NDArray) -> float:
        return float(np.linalg.norm(traces - self.reference) / np.linalg.norm(self.reference))
