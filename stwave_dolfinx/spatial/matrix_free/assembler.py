"""Bilinear forms on hexahedra as operators without a matrix."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.collective import rank_bounds, reduce
from stwave_dolfinx._core.errors import logger
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import Matrix, rows_of
from stwave_dolfinx.linalg.matrix_free.cell_dofs import CellDofs
from stwave_dolfinx.linalg.matrix_free.operator import CellOperator, Integral
from stwave_dolfinx.linalg.methods.failures import matrix_free_refusal
from stwave_dolfinx.problem.checks.submeshes import connect_facets, entities_of
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.coarse_spaces import is_lagrange
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.layer.regions import integrals_of
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.matrix_free.coefficients import NeedsMatrix
from stwave_dolfinx.spatial.matrix_free.integrals import CellIntegral, tensor_order
from stwave_dolfinx.spatial.matrix_free.sensitivity import PointSensitivity

# Below this degree, or with fewer dofs, matrices are the faster.
_LEAST_DEGREE = 3
_LEAST_DOFS = 20_000
# So many entries of the matrices of facets are assembled at once, or else the second number.
_FACET_ENTRIES_PER_DOF = 24
_FEW_FACET_ENTRIES = 10_000_000


class CellForms:
    """What a problem's forms need to be applied without a matrix. Making one is collective.

    Raises:
        NeedsMatrix: The space, the constraints or the terms of the problem need matrices.
    """

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        space, *others = layout.spaces
        element = space.ufl_element()
        if compiler.statement.needs_iteration:
            raise NeedsMatrix("nonlinear or time-dependent terms")
        if compiler.options["form_compiler_options"]:
            raise NeedsMatrix("form_compiler_options")
        is_hexahedral = space.mesh.basix_cell() == basix.CellType.hexahedron
        if others:
            raise NeedsMatrix("blocked forms")
        if not (is_hexahedral and is_lagrange(space) and len(space.value_shape) < 2):
            raise NeedsMatrix("other elements than continuous Lagrange elements on hexahedra")
        if element.element_family != basix.ElementFamily.P or not space.element.interpolation_ident:
            raise NeedsMatrix("a variant of Lagrange elements without nodes")
        weights = None
        if layout.prolongation:
            if not layout.prolongation.weights.is_real:
                raise NeedsMatrix("a constraint with a complex factor")
            weights = sparse.csr_array(rows_of(layout.prolongation.weights.petsc).real)
        order, self._nodes = tensor_order(element.basix_element.points)
        nodes = space.dofmap.list[: dofs.owned_cells(space.mesh), order]
        ghosts = dofs.unrolled(space.dofmap.index_map.ghosts, space.dofmap.bs)
        self.dofs = CellDofs(layout.comm, nodes, layout.size, ghosts, layout.dependent, weights)
        self._compiler = compiler
        self._parts: WeakKeyDictionary[Form, tuple[list[CellIntegral], Form]] = WeakKeyDictionary()

    def parts(self, form: Form) -> tuple[list[CellIntegral], Form]:
        """A form's integrals over cells, and the form of its other integrals. Collective."""
        if form not in self._parts:
            integrals = integrals_of(form.symbolic)
            if any(i.ufl_domain() != self._compiler.mesh.ufl_domain() for i in integrals):
                raise NeedsMatrix("an integral over another mesh")
            over_cells = [
                CellIntegral(self._compiler, form.name, integral, self._nodes)
                for integral in integrals
                if integral.integral_type() == "cell"
            ]
            others = ufl.Form([i for i in integrals if i.integral_type() != "cell"])
            self._parts[form] = over_cells, form.part(others)
        return self._parts[form]


def may_gain(layout: Layout) -> bool:
    """Whether a space is large enough, and of so high a degree, that no matrix may be faster."""
    degree = layout.spaces[0].ufl_element().embedded_superdegree or 0
    return degree >= _LEAST_DEGREE and layout.global_size >= _LEAST_DOFS


class CellAssembler:
    """Makes operators whose integrals over cells stay unassembled. Methods are collective.

    Args:
        is_required: Whether to refuse a form or a method that needs a matrix.
    """

    def __init__(self, forms: CellForms, layout: Layout, is_required: bool) -> None:
        self._forms = forms
        self._layout = layout
        self._is_required = is_required
        self._assembler = Assembler(layout)

    def matrix(self, forms: Sequence[Form]) -> LinearMap:
        """The operator of a sum of forms."""
        return self.matrix_and_support(forms)[0]

    def matrix_and_support(
        self, forms: Sequence[Form], like: LinearMap | None = None
    ) -> tuple[LinearMap, NDArray[np.bool_]]:
        """The operator of a sum of forms, and which owned dofs lie in the cells of those forms."""
        layout = self._layout
        cell_dofs = self._forms.dofs
        try:
            parts = [self._forms.parts(form) for form in forms]
            tensors = [(i.tensor(), i.is_diagonal) for integrals, _ in parts for i in integrals]
        except NeedsMatrix as reason:
            if self._is_required:
                raise matrix_free_refusal(f"{forms[0].name}, since it has {reason}") from None
            logger.info("Assembling %s, since it has %s.", forms[0].name, reason)
            return self._assembler.matrix_and_support(forms)
        others = [form for _, form in parts if not form.symbolic.empty()]
        rows, touched = self._facet_rows(others)
        if tensors:
            cells = np.unique(np.concatenate([tensor.cells for tensor, _ in tensors]))
            touched |= layout.marked(layout.cell_dofs(layout.spaces[0], cells))
        lumped = [tensor for tensor, is_diagonal in tensors if is_diagonal]
        if lumped:
            rows = rows + self._diagonal_rows(lumped)
        integrals = [Integral(1.0, tensor) for tensor, is_diagonal in tensors if not is_diagonal]
        if not integrals:
            return self._assembler.wrap(rows), touched
        rest = self._assembler.wrap(rows) if others or lumped else None
        statement = forms[0].compiler.statement
        snapshot = snapshot_of(statement, [(form.name, form.symbolic) for form in forms])
        assemble = partial(_assembled, layout, forms, snapshot, self._is_required)
        return CellOperator(cell_dofs, integrals, rest, assemble), touched

    def sensitivities(self, form: Form, variable: Any) -> tuple[list[PointSensitivity], Form]:
        """The sums for the gradient of a form's integrals over cells, and the form of the rest."""
        try:
            integrals, rest = self._forms.parts(form)
        except NeedsMatrix:  # the run has assembled this form too
            return [], form
        nodes = self._forms.dofs.nodes
        return [PointSensitivity(form.compiler, i, nodes, variable) for i in integrals], rest

    def _facet_rows(self, forms: list[Form]) -> tuple[sparse.csr_array, NDArray[np.bool_]]:
        """This rank's rows of integrals over facets, and which owned dofs lie in their cells."""
        layout = self._layout
        rows = sparse.csr_array((layout.size, layout.global_size))
        touched = np.zeros(layout.size, bool)
        for form in forms:
            for portion in _portions(form, layout):
                part, own = Assembler(layout).rows([portion])
                rows = rows + part
                touched |= own
        return rows, touched

    def _diagonal_rows(self, tensors: list) -> sparse.csr_array:
        """This rank's rows of some tensors whose matrices are diagonal."""
        layout = self._layout
        diagonal = sum(self._forms.dofs.assembled(D.cells, D.diagonals()) for D in tensors)
        first = rank_bounds(layout.comm, layout.size)[layout.comm.rank]
        csr = diagonal, first + np.arange(layout.size), np.arange(layout.size + 1)
        rows = sparse.csr_array(csr, (layout.size, layout.global_size))
        rows.eliminate_zeros()
        return layout.prolongation.matrix(rows) if layout.prolongation else rows


def _portions(form: Form, layout: Layout) -> list[Form]:
    """Split a form over facets into forms over so few that their assembly takes little memory.

    For a facet, DOLFINx stores the whole matrix of its cell, although most of that is zero.
    Collective.
    """
    integrals = integrals_of(form.symbolic)
    if any(integral.integral_type() != "exterior_facet" for integral in integrals):
        return [form]
    connect_facets(layout.spaces[0].mesh)
    facets = [entities_of(integral) for integral in integrals]
    entries = sum(map(len, facets)) * layout.spaces[0].element.space_dimension ** 2
    most = max(_FACET_ENTRIES_PER_DOF * layout.size, _FEW_FACET_ENTRIES)
    count = int(reduce(layout.comm, math.ceil(entries / most), MPI.MAX))
    if count < 2:
        return [form]
    parts = (
        integral.reconstruct(subdomain_id=1, subdomain_data=[(1, some.ravel())])
        for integral, own in zip(integrals, facets, strict=True)
        for some in np.array_split(own, count)
    )
    return [form.part(ufl.Form([part])) for part in parts]


def _assembled(
    layout: Layout, forms: Sequence[Form], snapshot: Snapshot, is_refused: bool
) -> Matrix:
    """The matrix of some forms, with their coefficients as they were in a snapshot."""
    if is_refused:
        raise matrix_free_refusal(
            f"this step of the run, which needs the entries of {forms[0].name}"
        )
    with snapshot.restored():
        return Assembler(layout).matrix(forms)
