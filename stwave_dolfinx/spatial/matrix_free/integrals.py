"""The tensor of an integral over hexahedra, with the integral's own quadrature."""

from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.expressions import terminals
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.linalg.matrix_free.tensors import MOST_POINTS, SLOTS, Rule, Tensor
from stwave_dolfinx.problem.checks.submeshes import entities_of
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spatial.matrix_free.coefficients import NeedsMatrix, factors_of

_RULES = {"default": basix.QuadratureType.default, "GLL": basix.QuadratureType.gll}
# The kernel keeps a cell's values on the stack: 256 bytes for each component at each point.
_MOST_VALUES = 3 * MOST_POINTS**3
_POINTS_AT_ONCE = 2**14  # whose work arrays stay in the cache


def tensor_order(points: NDArray) -> tuple[NDArray, tuple[float, ...]]:
    """Sort the points (count, 3) of a grid, with z the fastest axis.

    Returns:
        Their indices in that order, and their places along one axis.
    """
    count = round(len(points) ** (1 / 3))
    order = np.lexsort(points.round(10).T[::-1])
    line = points[order[:count], 2]
    grid = np.array(list(product(line, repeat=3)))
    if grid.shape != points.shape or abs(grid - points[order]).max() > rounding_of(1.0):
        raise NeedsMatrix("points that are no grid")
    return order, tuple(line.tolist())


class CellIntegral:
    """One integral over cells, ready to be evaluated for any coefficients. Methods are collective.

    Args:
        name: What messages call its form.
        integral: It must have its quadrature degree written out.
        nodes: The element's nodes along one axis.

    Attributes:
        symbolic: The UFL integral.
        points, weights: Its quadrature, as arrays (points³, 3) and (points³,).
        rule: Its nodes and points along one axis.
        factors: The factors of its integrand, as `factors_of` gives them.
        is_diagonal: Whether its matrix is diagonal, as a mass with Lobatto's quadrature is.
    """

    def __init__(
        self, compiler: Compiler, name: str, integral: ufl.Integral, nodes: tuple[float, ...]
    ) -> None:
        (space,) = compiler.statement.spaces
        self.name = name
        self._mesh = space.mesh
        self.symbolic = integral
        self.points, self.weights, line = _quadrature(integral)
        if len(line) < len(nodes):
            raise NeedsMatrix("fewer quadrature points than nodes")
        if space.dofmap.bs * len(self.points) > _MOST_VALUES:
            raise NeedsMatrix("too many components for its quadrature points")
        self.rule = Rule(nodes, line, space.dofmap.bs)
        if self.rule.kernels(self._mesh.comm, np.float64) is None:
            raise NeedsMatrix("kernels that cannot be compiled")
        self.factors = factors_of(integral.integrand())
        self.is_diagonal = self.rule.is_collocated and all(
            test == trial and test % SLOTS == 0 for test, trial in self.factors
        )
        factors = dict.fromkeys(self.factors.values())
        self._varying = [
            f for f in factors if not isinstance(f, classes.ScalarValue | classes.Zero)
        ]
        if self._varying:
            vector = ufl.as_vector(self._varying)
            _require_values_at_points(vector, self._mesh)
            self._expression = compiler.at_points(name, vector, self._mesh, self.points)

    def cells(self) -> NDArray:
        """This rank's cells of the integral, in rising order."""
        return np.sort(entities_of(self.symbolic)[:, 0])

    def inverse_jacobians(self, cells: NDArray) -> NDArray:
        """J⁻¹ in some cells, as the array (cells, points³, reference axis, physical axis)."""
        inverse, _ = _inverse_jacobians(self._mesh, cells, self.points)
        return np.transpose(inverse, (2, 3, 0, 1)).copy()

    def tensor(self) -> Tensor:
        """The tensor, with the mesh and the coefficients as they are now."""
        cells = self.cells()
        count = len(self.rule.points)
        pairs = sorted(
            {
                (a, b)
                for test, trial in self.factors
                for a, b in product(_reference_slots(test), _reference_slots(trial))
                if a <= b
            }
        )
        values = np.empty((len(cells), count**2, len(pairs), count))
        is_used = np.zeros(len(pairs), bool)
        fault = ""
        step = 1 + _POINTS_AT_ONCE // count**3
        with np.errstate(all="ignore"):
            for first in range(0, len(cells), step):
                piece = cells[first : first + step]
                physical = self._physical(piece)
                fault = fault or _fault_of(physical)
                entries = self._reference(physical, piece)
                for k, (a, b) in enumerate(pairs):
                    values[first : first + step, :, k] = entries[a, b].reshape(-1, count**2, count)
                    is_used[k] = is_used[k] or not _is_rounding(entries, a, b)
        comm = self._mesh.comm
        if not all_finite(comm, values):
            raise ValueError(f"{self.name} is not finite. Look for NaN or inf in its coefficients.")
        if any_rank(comm, fault):
            raise NeedsMatrix(max(comm.allgather(fault)))
        if not is_used.all():
            values = np.ascontiguousarray(values[:, :, is_used])
        return Tensor(self.rule, cells, np.array(pairs, int).reshape(-1, 2)[is_used], values)

    def _physical(self, cells: NDArray) -> dict[tuple[int, int], Any]:
        """The value of each factor in some cells: a number, or an array (cells, points)."""
        known = {}
        if self._varying:
            table = self._expression.eval(self._mesh, cells)
            table = table.reshape(len(cells), len(self.points), -1)
            known = dict(zip(self._varying, np.moveaxis(table, 2, 0), strict=True))
        return {key: known[f] if f in known else complex(f) for key, f in self.factors.items()}

    def _reference(
        self, physical: dict[tuple[int, int], Any], cells: NDArray
    ) -> dict[tuple[int, int], NDArray]:
        """The entries a ≤ b of the tensor in some cells, each as an array (cells, points)."""
        inverse, determinants = _inverse_jacobians(self._mesh, cells, self.points)
        volumes = abs(determinants) * self.weights

        def in_reference(slot: int) -> dict[int, Any]:
            """A physical slot as a sum of the reference ones."""
            axis = slot % SLOTS - 1
            shares = [1.0] if axis < 0 else [row[axis] for row in inverse]
            return dict(zip(_reference_slots(slot), shares, strict=True))

        half: dict[tuple[int, int], Any] = {}
        for (test, trial), factor in physical.items():
            weighted = np.real(factor) * volumes
            for b, share in in_reference(trial).items():
                half[test, b] = half.get((test, b), 0) + weighted * share
        entries: dict[tuple[int, int], Any] = {}
        for (test, b), factor in half.items():
            for a, share in in_reference(test).items():
                if a <= b:
                    entries[a, b] = entries.get((a, b), 0) + factor * share
        return entries


def _quadrature(integral: ufl.Integral) -> tuple[NDArray, NDArray, tuple[float, ...]]:
    """An integral's points and weights in the order of the tensors, and the points on one axis."""
    metadata = integral.metadata()
    name = metadata.get("quadrature_rule", "default")
    if name not in _RULES:
        raise NeedsMatrix(f"the quadrature rule {name!r}")
    cell = basix.CellType.hexahedron
    points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], _RULES[name])
    order, line = tensor_order(points)
    if len(line) > MOST_POINTS:
        raise NeedsMatrix(f"more than {MOST_POINTS} quadrature points along an axis")
    return points[order], weights[order], line


def _require_values_at_points(expression: ufl.core.expr.Expr, mesh: Mesh) -> None:
    """Raise NeedsMatrix if DOLFINx cannot evaluate an expression at points in a mesh's cells."""
    if ufl.algorithms.extract_type(expression, classes.CellAvg):
        raise NeedsMatrix("an average over cells")
    for leaf in terminals(expression):
        if isinstance(leaf, classes.GeometricQuantity) and not isinstance(
            leaf, ufl.SpatialCoordinate
        ):
            raise NeedsMatrix(f"the geometric quantity {type(leaf).__name__}")
        if isinstance(leaf, fem.Function):
            is_quadrature = leaf.ufl_element().is_quadrature
            if is_quadrature or leaf.ufl_function_space().ufl_domain() != mesh.ufl_domain():
                raise NeedsMatrix("a coefficient on another mesh, or on a quadrature element")


def _reference_slots(slot: int) -> range:
    """The slots in reference coordinates that make up a physical one."""
    value = slot - slot % SLOTS
    return range(value, value + 1) if slot == value else range(value + 1, value + SLOTS)


def _fault_of(physical: dict[tuple[int, int], Any]) -> str:
    """Why some factors need a matrix, or else an empty text."""
    for (test, trial), factor in physical.items():
        if np.any(np.imag(factor)):
            return "a complex coefficient"
        mirrored = physical.get((trial, test), 0)
        if factor is not mirrored and np.any(abs(factor - mirrored) > rounding_of(abs(factor))):
            return "an integral over cells that is not symmetric"
    return ""


def _is_rounding(entries: dict[tuple[int, int], NDArray], a: int, b: int) -> bool:
    """Whether an entry is nothing but the rounding of the geometry, beside its diagonal ones."""
    if a == b or (a, a) not in entries or (b, b) not in entries:
        return not entries[a, b].any()
    sizes = np.sqrt(abs(entries[a, a])) * np.sqrt(abs(entries[b, b]))
    return bool((abs(entries[a, b]) <= rounding_of(sizes)).all())


def _inverse_jacobians(mesh: Mesh, cells: NDArray, points: NDArray) -> tuple[list, NDArray]:
    """J⁻¹[reference axis][physical axis] and det J, each as an array (cells, points)."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[cells]]
    nodes = nodes - nodes[:, :1]  # far from the origin, the sums would lose digits
    J = [[nodes[..., i] @ slopes[r].T for r in range(3)] for i in range(3)]
    cofactors = [
        [J[i - 2][r - 2] * J[i - 1][r - 1] - J[i - 2][r - 1] * J[i - 1][r - 2] for i in range(3)]
        for r in range(3)
    ]
    determinants = np.sum([J[i][0] * cofactors[0][i] for i in range(3)], axis=0)
    return [[entry / determinants for entry in row] for row in cofactors], determinants
