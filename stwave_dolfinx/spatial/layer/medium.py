"""What the forms say of the medium in the layer: its speed, and whether it has a radius."""

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.layer.profile import Profile
from stwave_dolfinx.spatial.layer.regions import integrals_of
from stwave_dolfinx.spatial.layer.stretching import in_components


class Speeds(NamedTuple):
    """The speed of the fastest wave that runs outwards in the layer. Zero means none is known.

    Attributes:
        instantaneous: The speed of a wave's front.
        certain: A lower bound at any frequency. It leaves out the cells in which another term acts
            on u itself, as a conductivity does, since waves may be far slower there.
        slowest: For each axis, the lowest `instantaneous` speed of any cell that is stretched along
            it, or infinity.
    """

    instantaneous: float
    certain: float
    slowest: tuple[float, ...]


class LayerMedium:
    """Finds speeds from the coefficients of the forms. Making one and `speeds` are collective.

    A plane wave along the axis k has c² M u = A_k u. Here M holds the coefficients of u w in the
    mass, and A_k those of ∂_k u ∂_k w in the stiffness, each integrated over a cell.
    """

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        self._layout = layout
        statement = compiler.statement
        self._comm = statement.mesh.comm
        self._meshes = statement.meshes()
        sizes = [math.prod(space.value_shape) for space in statement.spaces]
        self._offsets = np.cumsum([0, *sizes]).tolist()
        self._terms = statement.terms()
        self._dim = statement.mesh.geometry.dim
        self._compiled = [self._compile(compiler, mesh) for mesh in self._meshes]

    def speeds(self, profile: Profile, prescribed: NDArray[np.bool_]) -> Speeds:
        """The speeds for the coefficients as they are now, given the owned dofs that are held."""
        is_held = self._layout.with_ghosts(prescribed) != 0
        found = np.zeros(2)
        slowest = np.full(self._dim, np.inf)
        for mesh, cells, parts in zip(self._meshes, profile.cells, self._compiled, strict=True):
            chosen = np.flatnonzero(~cells.is_inside[: dofs.owned_cells(mesh)])
            mass, fronts, relaxed, is_plain = self._tensors(parts, chosen)
            mass *= self._moving(mesh, chosen, is_held)[:, :, None]
            is_outwards = cells.sigmas[chosen] > 0
            of_fronts = _speeds(mass, fronts)
            has_wave = is_outwards & (of_fronts > 0)
            slowest = np.minimum(slowest, of_fronts.min(axis=0, initial=np.inf, where=has_wave))
            speeds = [
                of_fronts[is_outwards],
                _speeds(mass, relaxed)[is_outwards & is_plain[:, None]],
            ]
            found = np.maximum(found, [x.max(initial=0) for x in speeds])
        fastest, slow = reduce(self._comm, found, MPI.MAX).tolist()
        slowest = reduce(self._comm, slowest, MPI.MIN)
        return Speeds(fastest, min(fastest, slow), tuple(slowest.tolist()))

    def _moving(self, mesh: Mesh, cells: NDArray, is_held: NDArray) -> NDArray[np.bool_]:
        """Which components have a dof in each cell that is not held, as (cells, n).

        Where a field is held throughout, its coefficients may be mere placeholders.
        """
        moves = np.ones((len(cells), self._offsets[-1]), bool)
        first = 0
        for field in (field for space in self._layout.spaces for field in dofs.members(space)):
            stop = first + math.prod(field.value_shape)
            if field.ufl_domain() == mesh.ufl_domain():
                on_cells = is_held[self._layout.cell_dofs(field)[cells]]
                moves[:, first:stop] = ~on_cells.all(axis=1, keepdims=True)
            first = stop
        return moves

    def _tensors(self, parts: list["_Part"], cells: NDArray) -> tuple[NDArray, ...]:
        """Sum the coefficients of all terms on some cells of one mesh.

        Returns:
            M as (cells, n, n) for n components, the instantaneous and the relaxed A_k as
            (cells, gdim, n, n), and whether the mass alone has a part in u w, (cells,).
        """
        n = self._offsets[-1]
        mass = np.zeros((len(cells), n, n), SCALAR)
        fronts, relaxed = np.zeros((2, len(cells), self._dim, n, n), SCALAR)
        is_plain = np.ones(len(cells), bool)
        for space, form, entries in parts:
            vector = fem.assemble_vector(np.zeros(dofs.local_size(space), SCALAR), form)
            columns = vector[dofs.cell_dofs(space)[cells]].T
            for (name, axis, i, j), values in zip(entries, columns, strict=True):
                transfer = self._terms[name].transfer
                if axis is None:
                    mass[:, i, j] += transfer.polynomial_part()[0] * values
                    if name != "mass":
                        is_plain &= values == 0
                else:
                    fronts[:, axis, i, j] += transfer.stiffness_of_energy() * values
                    relaxed[:, axis, i, j] += transfer.at_rest() * values
                    if transfer.polynomial_part()[0]:  # an inertia of ∇u slows short waves
                        is_plain &= values == 0
        return mass, fronts, relaxed, is_plain

    def _compile(self, compiler: Compiler, mesh: Mesh) -> list["_Part"]:
        """Compile the forms that integrate each term's coefficients over each cell of a mesh."""
        parts = []
        for name, term in self._terms.items():
            found = [
                (integral, self._coefficients(integral.integrand()))
                for integral in integrals_of(term.form)
                if integral.integral_type() == "cell" and integral.ufl_domain() == mesh.ufl_domain()
            ]
            keys = list(dict.fromkeys(key for _, entries in found for key in entries))
            if not keys:
                continue
            space = fem.functionspace(mesh, ("DG", 0, (len(keys),)))
            test = ufl.TestFunction(space)
            integrals = [
                integral.reconstruct(
                    sum(value * ufl.conj(test[keys.index(key)]) for key, value in entries.items())
                )
                for integral, entries in found
                if entries
            ]
            form = compiler.form(name, ufl.Form(integrals))
            parts.append(_Part(space, form, [(name, *key) for key in keys]))
        return parts

    def _coefficients(self, integrand: Any) -> dict[tuple[int | None, int, int], Any]:
        """The coefficients of ∂_k w_i ∂_k u_j by (k, i, j), and of w_i u_j by (None, i, j)."""
        scalar = in_components(integrand)

        @cache
        def factors(node: Any) -> frozenset["_Factor"]:
            """The components of u and w, and their derivatives, that a node holds."""
            if factor := _factor_of(node, self._offsets):
                return frozenset([factor])
            return frozenset().union(*map(factors, node.ufl_operands))

        @cache
        def coefficient(node: Any, pair: frozenset["_Factor"]) -> Any:
            """The node with one in place of a pair of factors, and zero in place of all others."""
            if not factors(node):
                return node
            if not factors(node) & pair:
                return classes.Zero()
            if _factor_of(node, self._offsets):
                return ufl.as_ufl(1.0)
            return node._ufl_expr_reconstruct_(*(coefficient(x, pair) for x in node.ufl_operands))

        found = {}
        for test, trial in product(sorted(factors(scalar)), repeat=2):
            is_pair = test.number < trial.number and test.axes == trial.axes
            if is_pair and len(test.axes) <= 1:
                value = coefficient(scalar, frozenset([test, trial]))
                if not isinstance(value, classes.Zero):
                    axis = test.axes[0] if test.axes else None
                    found[axis, test.component, trial.component] = value
        return found


class _Part(NamedTuple):
    """A compiled form whose vector has some coefficients of one term, integrated over each cell.

    Attributes:
        entries: For each component of `space`, the term's name and the (k, i, j) of a coefficient.
    """

    space: fem.FunctionSpace
    form: fem.Form
    entries: list[tuple[str, int | None, int, int]]


class _Factor(NamedTuple):
    """A component of w (number 0) or of u (number 1), differentiated along some axes."""

    number: int
    component: int
    axes: tuple[int, ...]


def _factor_of(node: Any, offsets: list[int]) -> _Factor | None:
    """The factor that a scalar node is, if any. `offsets` has each block's first component."""
    indices: list[Any] = []
    if isinstance(node, classes.Indexed):
        indices = list(node.ufl_operands[1])
        node = node.ufl_operands[0]
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
    if not isinstance(node, classes.Argument):
        return None
    rank = len(node.ufl_shape)
    numbers = [int(index) for index in indices]
    component = int(np.ravel_multi_index(numbers[:rank], node.ufl_shape)) if rank else 0
    return _Factor(node.number(), offsets[node.part() or 0] + component, tuple(numbers[rank:]))


def _speeds(mass: NDArray, stiffness: NDArray) -> NDArray:
    """The largest speed along each axis, (cells, gdim). Components without mass do not count.

    Args:
        mass, stiffness: M as (cells, n, n), and the A_k as (cells, gdim, n, n).
    """
    # The assembly of the matrices refuses coefficients that are not finite, with their names.
    mass, stiffness = (np.where(np.isfinite(x), x, 0) for x in (mass, stiffness))
    roots = np.sqrt(abs(np.einsum("cii->ci", mass)))
    scales = np.divide(1, roots, out=np.zeros(roots.shape), where=roots > 0)
    scaling = scales[:, :, None] * scales[:, None, :]  # removes the units of the fields
    inverse = np.linalg.pinv(scaling * mass, 1e-12)
    squares = np.linalg.eigvals(inverse[:, None] @ (scaling[:, None] * stiffness))
    return np.sqrt(abs(squares).max(axis=2))


def radial_axis_of(mass: ufl.Form, axes: Iterable[int]) -> int | None:
    """The first of some axes whose coordinate is a factor of the mass, if there is one."""
    integrals = mass.integrals_by_type("cell")
    for axis in sorted(axes):
        with suppress(ValueError, ZeroDivisionError):  # it divides by the coordinate
            on_axis = [
                ufl.replace(i.integrand(), {ufl.SpatialCoordinate(i.ufl_domain())[axis]: 0})
                for i in integrals
            ]
            if on_axis and all(isinstance(part, classes.Zero) for part in on_axis):
                return axis
    return None
