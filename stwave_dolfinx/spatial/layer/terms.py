"""What the layer adds to each term of a problem."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import mesh_of
from stwave_dolfinx.spaces.constraints.equations import Equations
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.forms import Form, LinearTerm
from stwave_dolfinx.spatial.layer.profile import Profile, Tuning
from stwave_dolfinx.spatial.layer.regions import Regions, integrals_of
from stwave_dolfinx.spatial.layer.stretching import Polynomial, monomials, partial_fractions
from stwave_dolfinx.temporal.transfer import Transfer

_NOT_PARALLEL = (
    "it has an integral over points or facets in the layer that do not run straight outwards, as a "
    "discontinuous Galerkin form has. Keep that integral inside the box"
)
_DIVIDES = (
    "a part of it divides by the radius, as a hoop strain or the n² / r² of a wave around the axis "
    "does, and acts in the radial layer. Solve in 3D, end the mesh at the box on that axis"
)

# The cells that begin before the first of these fractions of the layer's thickness are its first
# third. Those that begin behind the second are its last third.
_THIRDS = 0.3, 0.6


class Layer:
    """The layer of a problem, whatever its coefficients are. Making one is collective.

    Attributes:
        terms: The terms that are added to the problem's own, to give the stretched ones.
        must_vanish: By the name of a term, its parts that cannot be stretched, with the reason.
        outer_dofs, deep_dofs: The owned dofs on the outer side, and those that no inner cell has.
        first_third, last_third: The deep dofs in the first and in the last third of the layer's
            depth. A layer of one or two cells has no last third.
    """

    def __init__(
        self,
        terms: dict[str, LinearTerm],
        layout: Layout,
        pml: PML,
        tuning: Tuning,
        meshes: list[Mesh],
    ) -> None:
        self._layout = layout
        self.pml = pml
        self.tuning = tuning
        self._mass = terms["mass"].forms[0]
        self.profile = profile = Profile(meshes, pml, tuning)
        self._regions = {
            mesh.ufl_domain(): Regions(mesh, cells, profile.sides, is_whole=len(meshes) == 1)
            for mesh, cells in zip(meshes, profile.cells, strict=True)
        }
        self.terms: dict[str, LinearTerm] = {}
        self._spaces: dict[tuple, fem.FunctionSpace] = {}
        self.must_vanish: dict[str, list[tuple[Form, str]]] = {}
        for name, ((form,), transfer) in terms.items():
            try:
                self._add(name, form, transfer)
            except NotImplementedError as error:
                raise ValueError(
                    f"pml cannot stretch {name}: {error}. Write the form with grad, div and curl "
                    "of the fields, or absorb the waves with a damping form instead."
                ) from None
        if pml.sponge:
            self.terms["sponge"] = sponge = LinearTerm(list(self._sponge()), Transfer((0, 1)))
            for form in sponge.forms:
                self._add("sponge", form, sponge.transfer)

        outer, inner, shallow, not_last = [], [], [], []
        for space in layout.spaces:
            regions = self._regions[space.ufl_domain()]
            dim = space.mesh.topology.dim
            blocks = fem.locate_dofs_topological(space, dim - 1, regions.outer_facets)
            outer.append(layout.local_dofs(space, dofs.unrolled(blocks, space.dofmap.bs)))
            inner.append(layout.cell_dofs(space, regions.profile.is_inside).ravel())
            depths = regions.profile.depths
            shallow.append(layout.cell_dofs(space, depths < _THIRDS[0]).ravel())
            not_last.append(layout.cell_dofs(space, depths < _THIRDS[1]).ravel())
        self.outer_dofs = layout.joined(layout.marked(np.concatenate(outer)))
        self.deep_dofs = ~layout.joined(layout.marked(np.concatenate(inner)))
        self.first_third = self.deep_dofs & layout.joined(layout.marked(np.concatenate(shallow)))
        self.last_third = ~layout.joined(layout.marked(np.concatenate(not_last)))

    def inside(self, form: ufl.Form) -> list[ufl.Form]:
        """The parts of a form inside the box. Collective."""
        parts = (self._regions[i.ufl_domain()].inside(i) for i in integrals_of(form))
        return [part for part in parts if part is not None]

    def require_no_period(self, constraints: dict[str, Equations]) -> None:
        """Raise if a periodic side lies in the layer's way."""
        for (name, equations), side in product(constraints.items(), self.profile.sides):
            shift = equations.shift
            if shift is not None and abs(shift[side.axis]) > rounding_of(abs(shift).max()):
                raise ValueError(
                    f"pml has a layer in {'xyz'[side.axis]}, but {name} is Periodic in that "
                    "direction. Let the box reach both periodic sides."
                )

    def _on_cells(self, values: NDArray, integral: ufl.Integral) -> Any:
        """Turn an array (cells, n) into a vector of length n that can stand in an integral."""
        if (key := (integral.ufl_domain(), values.shape[1:])) not in self._spaces:
            self._spaces[key] = fem.functionspace(mesh_of(integral), ("DG", 0, values.shape[1:]))
        function = fem.Function(self._spaces[key])
        function.x.array[dofs.cell_dofs(self._spaces[key])] = values
        return function("+") if integral.integral_type() == "interior_facet" else function

    def _sponge(self) -> Iterator[Form]:
        """Yield the forms of the sponge: the mass in the layer, times each cell's damping rate.

        The rate grows with the square of σ, so that little reflects where the sponge begins.
        """
        peaks = self.profile.peaks
        factors = np.divide(self.pml.sponge or 0, peaks, out=0 * peaks, where=peaks > 0)
        for integral in integrals_of(self._mass.symbolic):
            regions = self._regions[integral.ufl_domain()]
            rates = regions.profile.sigmas**2 @ factors[:, None]
            damped = integral.reconstruct(self._on_cells(rates, integral)[0] * integral.integrand())
            if (in_layer := regions.in_cells(damped, ~regions.profile.is_inside)) is not None:
                yield self._mass.part(in_layer)

    def _add(self, name: str, form: Form, transfer: Transfer) -> None:
        """Add the terms that stretch one form, and note its parts that cannot be stretched."""
        # The last two powers of a monomial are those of the radius's stretch, and of 1 / radius.
        axis = self.tuning.radial_axis
        has_radius = []
        for integral in integrals_of(form.symbolic):
            regions = self._regions[integral.ufl_domain()]
            radius = None if axis is None else _coordinates(integral)[axis]
            refused = {_NOT_PARALLEL: regions.unstretched(integral)}
            if regions.in_cells(integral, ~regions.profile.is_inside) is not None:
                parts = monomials(integral.integrand(), self.profile.dim, radius)
                has_radius.append(any(any(powers[-2:]) for powers in parts))
                divided = [part for powers, part in parts.items() if powers[-1] and not powers[-2]]
                if divided:
                    is_radial = regions.profile.sigmas[:, axis] > 0
                    refused[_DIVIDES] = regions.in_cells(
                        integral.reconstruct(sum(divided)), is_radial
                    )
                for (sigma, order), part in self._stretched(integral, parts):
                    pole = -(self.profile.alpha + sigma)
                    term = LinearTerm([], transfer.with_poles([pole] * order))
                    label = f"{name} in the layer, with {order} poles at {pole!r}"
                    self.terms.setdefault(label, term).forms.append(form.part(part))
            for reason, rest in refused.items():
                if rest is not None:
                    self.must_vanish.setdefault(name, []).append((form.part(rest), reason))
        # A factor of the mass alone is a density that grows, which is stretched in the same way.
        with_radius = ("mass",) if self.pml.radial_axis is None else ("mass", "stiffness")
        needs_radius = axis is not None and name in with_radius
        if needs_radius and has_radius and not any(has_radius):
            raise ValueError(
                f"the radial_axis of pml is {axis}, but {name} has no factor x[{axis}] to stretch. "
                f"Write the radius as ufl.SpatialCoordinate(mesh)[{axis}], not as a Function and "
                "not within abs."
            )

    def _stretched(
        self, integral: ufl.Integral, parts: Polynomial
    ) -> Iterator[tuple[tuple[float, int], ufl.Form]]:
        """Yield (σ, j) and the form that 1 / (τ + σ)^j multiplies, for each partial fraction.

        Args:
            parts: The integrand, split by `monomials`.
        """
        regions = self._regions[integral.ufl_domain()]
        axis = self.tuning.radial_axis or 0
        profile = regions.profile
        parts = {powers: part for powers, part in parts.items() if not all(powers[-2:])}
        if any(powers[-2] for powers in parts):
            line = np.column_stack([profile.offsets[:, axis], profile.sigmas[:, axis]])
            offset, slope = self._on_cells(line, integral)
            parts = {
                p: (offset + slope * _coordinates(integral)[axis]) ** p[-2] * part
                for p, part in parts.items()
            }
        kinds, kind_of = np.unique(profile.sigmas, axis=0, return_inverse=True)
        fractions = [
            [partial_fractions(p, sigmas) if sigmas[axis] or not p[-2] else {} for p in parts]
            for sigmas in kinds
        ]
        keys = {key for row in fractions for entry in row for key in entry}
        for key in sorted(set().union(*self._layout.comm.allgather(keys))):
            table = [[entry.get(key, 0) for entry in row] for row in fractions]
            values = np.reshape(table, (-1, len(parts)))[kind_of.ravel()]
            factors = self._on_cells(values, integral)
            integrand = sum(factors[k] * part for k, part in enumerate(parts.values()))
            form = regions.in_cells(integral.reconstruct(integrand), values.any(axis=1))
            if form is not None:
                yield key, form


def _coordinates(integral: ufl.Integral) -> ufl.SpatialCoordinate:
    return ufl.SpatialCoordinate(integral.ufl_domain())
