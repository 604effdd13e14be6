"""The forms of a problem's linear terms, and their matrices: M, C, A, and those with a history."""

from functools import cached_property

import numpy as np
import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.machine import return_freed_memory
from stwave_dolfinx._core.matrix import Matrix, rows_of
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.forms import NAMES, Form, LinearTerm
from stwave_dolfinx.spatial.layer.terms import Layer
from stwave_dolfinx.spatial.materials import Materials
from stwave_dolfinx.spatial.matrices import LARGE, Assembler
from stwave_dolfinx.temporal.transfer import Transfer

Matrices = dict[str, Matrix]  # M, A, and C if there is one, by their names

# An integral that is below this fraction of its whole form is rounding.
_VANISHES = 1e-10


class TermForms:
    """They hold for any coefficients, and with a layer for one mesh. All is collective."""

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        self.compiler, self.layout, statement = compiler, layout, compiler.statement
        self._own = {
            name: LinearTerm([Form(compiler, name, form)], transfer)
            for name, (form, transfer) in statement.terms().items()
        }
        self.layer: Layer | None = None
        if statement.pml:
            self.layer = Layer(self._own, layout, statement.pml, statement.meshes())
            self.layer.require_no_period(statement.constraints)
        self.materials = Materials(compiler, layout)
        self._terms = self._own | (self.layer.terms if self.layer else {})
        self._inside: dict[Form, list[Form]] = {}

    def parts(self) -> dict[str, list[tuple[Form, float]]]:
        """For the name of each matrix, its forms with their factors."""
        parts: dict[str, list[tuple[Form, float]]] = {name: [] for name in NAMES}
        for name, term in self._terms.items():
            remembered = {name: 1.0} if term.transfer.poles else {}
            for target, factor in (term.factors() | remembered).items():
                parts.setdefault(target, []).extend((form, factor) for form in term.forms)
        return parts

    def assemble(self) -> tuple[Matrices, list[tuple[str, Matrix, Transfer, NDArray]]]:
        """M, C and A, and the arguments of each `HistoryTerm`."""
        matrices: Matrices = {}
        assembler, remembering = Assembler(self.layout), []
        for name, term in self._terms.items():
            if name not in self._own:  # the terms of a layer have patterns of their own
                assembler = Assembler(self.layout)
            rows, touched = assembler.rows(term.forms)
            matrix = assembler.wrap(rows, like=matrices.get("mass"))
            del rows
            for part, reason in self.layer.must_vanish.get(name, ()) if self.layer else ():
                if not _vanishes(assembler.matrix([part]), matrix):
                    raise ValueError(
                        f"pml cannot stretch {name}: {reason}, or absorb the waves with a damping "
                        "form instead."
                    )
            for target, factor in term.factors().items():
                matrices[target] = added(matrices.get(target), factor, matrix)
            if term.transfer.poles:
                remembering.append(
                    (name, matrix, term.transfer.without_mass(), self._region(touched))
                )
        if "stiffness" not in matrices:
            matrices["stiffness"] = assembler.matrix([])
        del assembler
        if self.layout.size > LARGE:
            return_freed_memory()
        return matrices, remembering

    def _region(self, touched: NDArray) -> NDArray:
        """With the dofs that are joined to them, and whole cells, as a checkpoint stores those."""
        layout = self.layout
        if not (layout.prolongation or layout.spaces[1:]):
            return touched
        # For the missing side of an interface, DOLFINx's pattern has stray dofs.
        is_own, is_added = (
            layout.with_ghosts(x) != 0 for x in (touched, layout.joined(touched) & ~touched)
        )
        chosen = [
            dofs[is_own[dofs].all(axis=1) | is_added[dofs].any(axis=1)].ravel()
            for dofs in map(layout.cell_dofs, layout.spaces)
        ]
        return layout.marked(np.concatenate(chosen))

    def of_energy(self, at_rest: bool = False) -> tuple[Matrix, Matrix]:
        """M and A without the layer. A is the instantaneous one, or has H(0) if `at_rest`."""
        assembler = Assembler(self.layout)
        mass = stiffness = assembler.matrix([])
        for (form,), transfer in self._own.values():
            first = transfer.polynomial_part()[0]
            last = transfer.at_rest() if at_rest else transfer.stiffness_of_energy()
            if first or last:
                matrix = assembler.matrix(self.inside(form))
                mass, stiffness = added(mass, first, matrix), added(stiffness, last, matrix)
        return mass, stiffness

    def inside(self, form: Form) -> list[Form]:
        """The parts of a form outside the layer. They are kept, so it must be the problem's own."""
        if self.layer and form not in self._inside:
            self._inside[form] = list(map(form.part, self.layer.inside(form.symbolic)))
        return self._inside.get(form, [form])

    @cached_property
    def gram(self) -> list[Form]:
        """The L² product, without the layer."""
        pairs = zip(self.layout.arguments(1), self.layout.arguments(0), strict=True)
        form = sum(ufl.inner(u, w) * ufl.dx(u.ufl_function_space().mesh) for u, w in pairs)
        return self.inside(Form(self.compiler, "the L² product", form))


def added(total: Matrix | None, factor: float, matrix: Matrix) -> Matrix:
    """total + factor · matrix, where None is zero. Collective."""
    if total is None and factor == 1:
        return matrix
    rows = factor * rows_of(matrix.petsc)
    rows = rows if total is None else rows + rows_of(total.petsc)
    result = Matrix(rows, matrix.comm, block_size=matrix.block_size)
    result.is_symmetric = matrix.is_symmetric and (total is None or total.is_symmetric)
    return result


def _vanishes(part: Matrix, whole: Matrix) -> bool:
    # A coupling to a field in larger units may fill the row, but not the diagonal.
    on_diagonal = (abs(part.diagonal) > _VANISHES * abs(whole.diagonal)) & (whole.diagonal != 0)
    return not any_rank(
        part.comm, (on_diagonal | (part.row_sums > _VANISHES * whole.row_sums)).any()
    )
