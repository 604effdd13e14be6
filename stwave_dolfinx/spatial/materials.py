"""Where the mass vanishes, and whether every region has been given a material."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.compat import geometry_dofmap
from stwave_dolfinx._core.expressions import terminals
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import block_of
from stwave_dolfinx.spaces.layout import Layout

# A diagonal entry below this fraction of its cells' mass is a rounded zero.
_ROUNDED_ZERO = 1e-14
_NO_MATERIAL = (
    "mass is zero in part of the domain, {}, and so are damping and stiffness. Was a region given "
    "no material? If a field does not live there, hold its dofs with Dirichlet."
)


class Materials:
    """Finds where a problem's matrices vanish, or have the wrong sign. Methods are collective."""

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        self._compiler = compiler
        self._statement = compiler.statement
        self._layout = layout
        # What `_on_cells` has compiled: its probe, its form, and each cell's place in the result.
        self._cellwise: dict[tuple[str, str, int], tuple[fem.Function, fem.Form, NDArray]] = {}

    @property
    def _subspaces(self) -> list[fem.FunctionSpace]:
        """The scalar subspaces of all blocks."""
        return [part for space in self._layout.spaces for part in dofs.scalar_subspaces(space)]

    def massless_dofs(self, mass: LinearMap) -> NDArray[np.bool_]:
        """Which owned dofs have a zero row or column of M. A negative mass raises ValueError."""
        layout = self._layout
        massless = mass.empty_rows() | mass.empty_columns()
        diagonal = layout.with_ghosts(mass.diagonal).real
        for subspace in self._subspaces:
            numbers = layout.cell_dofs(subspace)
            on_cells = diagonal[numbers]
            threshold = _ROUNDED_ZERO * abs(on_cells).max(axis=1, keepdims=True)
            is_tiny = (on_cells != 0) & (abs(on_cells) < threshold)
            if any_rank(layout.comm, is_tiny.any()):
                tiny = layout.marked(numbers[is_tiny])
                massless |= tiny & ~self._fits_its_cells(mass, subspace)
            is_negative = (on_cells < -threshold).any(axis=1)
            if self._may_vary(subspace):
                # A layer one cell thick may have no dof of its own, and so hide from the diagonal.
                on_own = self._on_cells("mass", subspace).real
                is_negative[: len(on_own)] |= on_own < 0
            self._refuse("mass is negative {}.", is_negative, subspace)
        if not any_rank(layout.comm, not massless.all()):
            raise ValueError("mass is zero throughout. Were its coefficients given their values?")
        return massless

    def _fits_its_cells(self, mass: LinearMap, subspace: fem.FunctionSpace) -> NDArray[np.bool_]:
        """Which owned dofs have a mass that is more than the rounding of their own cells' mass.

        That tells a light medium beside a heavy one from a rounded zero.
        """
        fits = np.zeros(self._layout.size, bool)
        if not self._is_on_mesh("mass", subspace):
            return fits
        for kind in ("cell", "exterior_facet"):
            own = self._layout.around(subspace, abs(self._on_cells("mass", subspace, kind)))
            fits |= (own > 0) & (abs(mass.diagonal) > _ROUNDED_ZERO * own)
        return fits

    def require_material(self, matrices: list[LinearMap], free: NDArray[np.bool_]) -> None:
        """Raise if a region is absent from all matrices, unless the user holds it."""
        layout = self._layout
        statement = self._statement
        empty = np.all([matrix.empty_rows() for matrix in matrices], axis=0)
        if any_rank(layout.comm, empty.any()):
            is_void = layout.with_ghosts(empty & free) != 0
            for subspace in self._subspaces:
                on_cells = is_void[layout.cell_dofs(subspace)]
                # A field that is in no form at all is left to the solver, which calls it singular.
                if any_rank(layout.comm, not on_cells.all()):
                    self._refuse(_NO_MATERIAL, on_cells.any(axis=1), subspace)
        elif not (statement.convolutions or statement.needs_iteration or len(layout.spaces) > 1):
            # In a void that is one cell thick, all dofs may have a material from their other cells.
            (space,) = layout.spaces
            thin = np.full(dofs.owned_cells(space.mesh), self._may_vary(space))
            for name in statement.matrices:
                if any_rank(layout.comm, thin.any()):
                    thin &= self._is_on_mesh(name, space) and self._on_cells(name, space) == 0
            self._refuse(_NO_MATERIAL, thin, space)

    def _own_form(self, name: str, subspace: fem.FunctionSpace) -> ufl.Form:
        """The integrals of the named form that join the subspace's block with itself."""
        block = self._layout.block_of(subspace)
        form = self._statement.matrices[name]
        return ufl.Form([i for i in form.integrals() if block_of(i) == (block, block)])

    def _is_on_mesh(self, name: str, subspace: fem.FunctionSpace) -> bool:
        """Whether the named form integrates the subspace's block over its own mesh only."""
        integrals = self._own_form(name, subspace).integrals()
        return all(i.ufl_domain() == subspace.ufl_domain() for i in integrals)

    def _may_vary(self, subspace: fem.FunctionSpace) -> bool:
        """Whether the mass is an integral over the space's cells that may differ between them."""
        form = self._own_form("mass", subspace)
        integrals = form.integrals_by_type("cell")
        if not integrals or not self._is_on_mesh("mass", subspace):
            return False
        return any(i.subdomain_id() != "everywhere" for i in integrals) or any(
            isinstance(leaf, fem.Function | ufl.SpatialCoordinate) for leaf in terminals(form)
        )

    def _on_cells(self, name: str, subspace: fem.FunctionSpace, kind: str = "cell") -> NDArray:
        """The named form's value on each owned cell, for a random function of a subspace.

        Args:
            kind: The type of the integrals that count.
        """
        form = self._own_form(name, subspace)
        block = self._layout.block_of(subspace)
        owned = dofs.owned_cells(subspace.mesh)
        if not form.integrals_by_type(kind):
            return np.zeros(owned)
        if (key := (name, kind, block)) not in self._cellwise:
            probe = fem.Function(self._layout.spaces[block])
            constants = fem.functionspace(subspace.mesh, ("DG", 0))
            cellwise = ufl.conj(ufl.TestFunction(constants))
            squared = ufl.replace(form, dict.fromkeys(form.arguments(), probe))
            parts = [
                i.reconstruct(i.integrand() * cellwise) for i in squared.integrals_by_type(kind)
            ]
            compiled = self._compiler.form(name, ufl.Form(parts))
            self._cellwise[key] = probe, compiled, constants.dofmap.list[:, 0]
        probe, compiled, places = self._cellwise[key]
        members = dofs.cell_dofs(subspace)
        probe.x.array[:] = 0
        probe.x.array[members] = np.random.default_rng(0).uniform(1, 2, len(probe.x.array))[members]
        return fem.assemble_vector(np.zeros(len(places), SCALAR), compiled)[places[:owned]]

    def _refuse(self, message: str, cells: NDArray[np.bool_], space: fem.FunctionSpace) -> None:
        """If any rank marks a cell, raise the message with that cell's place filled in."""
        mesh = space.mesh
        with on_all_ranks(mesh.comm):
            if cells.any():
                nodes = geometry_dofmap(mesh)[cells.argmax()]
                centre = mesh.geometry.x[nodes, : mesh.geometry.dim].mean(axis=0)
                raise ValueError(message.format(f"near ({', '.join(f'{x:.4g}' for x in centre)})"))
