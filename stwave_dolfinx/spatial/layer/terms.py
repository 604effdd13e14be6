"""What the layer adds to each term of a problem."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.problem.constraint import Equations
from stwave_dolfinx.problem.pml import Box
from stwave_dolfinx.spatial import dofs
from stwave_dolfinx.spatial.forms import Form, LinearTerm
from stwave_dolfinx.spatial.layer.profile import Profile
from stwave_dolfinx.spatial.layer.regions import Regions, integrals_of
from stwave_dolfinx.spatial.layer.stretching import Polynomial, monomials, partial_fractions
from stwave_dolfinx.spatial.layout import Layout
from stwave_dolfinx.temporal.transfer import Transfer

_NOT_PARALLEL = (
    "it has an integral over points or facets in the layer that do not run straight outwards, as a "
    "discontinuous Galerkin form has. Keep that integral inside the box"
)
_DIVIDES = (
    "a part of it divides by the radius, as a hoop strain does, and acts in the radial layer. End "
    "the mesh at the box on that axis"
)


class Layer:
    """The layer of a problem, whatever its coefficients are. Making one is collective.

    Attributes:
        terms: What turns the problem's own terms into the stretched ones.
        must_vanish: By the name of a term, its parts that cannot be stretched, with the reason.
        outer_dofs, deep_dofs: The owned dofs on the outer side, and those that no inner cell has.
    """

    def __init__(self, terms: dict[str, LinearTerm], layout: Layout, box: Box) -> None:
        self._space, self.box, self._x = layout.space, box, ufl.SpatialCoordinate(layout.space.mesh)
        space, self._mass = layout.space, terms["mass"].forms[0]
        self.profile = Profile(space.mesh, box)
        self.regions = Regions(space.mesh, self.profile)
        self.terms: dict[str, LinearTerm] = {}
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self.must_vanish: dict[str, list[tuple[Form, str]]] = {}
        for name, ((form,), transfer) in terms.items():
            try:
                self._add(name, form, transfer)
            except NotImplementedError as error:
                raise ValueError(
                    f"pml cannot stretch {name}: {error}. Write the form with grad, div and curl "
                    "on the mesh of the space, or absorb the waves with a damping form instead."
                ) from None
        if box.sponge:
            self.terms["sponge"] = sponge = LinearTerm(list(self._sponge()), Transfer((0, 1)))
            for form in sponge.forms:
                self._add("sponge", form, sponge.transfer)

        facets = self.regions.outer_facets
        outer = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
        self.outer_dofs = layout.joined(layout.marked(dofs.unrolled(outer, space.dofmap.bs)))
        self.deep_dofs = ~layout.joined(
            layout.marked(dofs.cell_dofs(space, self.profile.is_inside))
        )

    def require_no_period(self, constraints: dict[str, Equations]) -> None:
        """Raise if a periodic side lies in the layer's way."""
        for (name, (_, _, shift)), side in product(constraints.items(), self.profile.sides):
            if shift is not None and abs(shift[side.axis]) > rounding_of(abs(shift).max()):
                raise ValueError(
                    f"pml has a layer in {'xyz'[side.axis]}, but {name} is Periodic in that "
                    "direction. Let the box reach both periodic sides."
                )

    def resolved_wavenumber(self) -> float:
        """About the wavenumber of a single basis function in the layer. Collective."""
        widths = self.profile.widths[~self.profile.is_inside]
        total, count = reduce(self._space.mesh.comm, [(widths**-2).sum(), len(widths)])
        degree = max(self._space.ufl_element().embedded_superdegree, 1)
        return 1.5 * degree**1.5 * float(total / count) ** 0.5

    @cached_property
    def undeclared_radius(self) -> int | None:
        """A stretched axis other than the radial one, whose coordinate is a factor of the mass."""
        integrands = [i.integrand() for i in self._mass.symbolic.integrals_by_type("cell")]
        for axis in sorted({side.axis for side in self.profile.sides} - {self.box.radial_axis}):
            with suppress(ValueError, ZeroDivisionError):  # it divides by the coordinate
                on_axis = [ufl.replace(integrand, {self._x[axis]: 0}) for integrand in integrands]
                if on_axis and all(isinstance(part, ufl.classes.Zero) for part in on_axis):
                    return axis
        return None

    def warn_of_points(
        self, name: str, points: NDArray, unless_on_outer_side: bool = False
    ) -> None:
        """Warn if one of these points lies in the layer."""
        sides = self.profile.sides
        depths = np.max(
            [s.sign * (points[:, s.axis] - s.bound) / s.thickness for s in sides], axis=0
        )
        if (depths > 1e-6).any() and not (unless_on_outer_side and depths.max() > 1 - 1e-6):
            index = (depths > 1e-6).argmax()
            warn(
                f"{name} {index} at {tuple(points[index, : len(self._x)].tolist())} lies in the "
                "layer of pml, where the values have no physical meaning. Move it into the box, or "
                "make the box larger."
            )

    def _on_cells(self, values: NDArray, integral: ufl.Integral) -> Any:
        """A row of numbers for each cell, as a vector in that integral."""
        if (shape := values.shape[1:]) not in self._spaces:
            self._spaces[shape] = fem.functionspace(self._space.mesh, ("DG", 0, shape))
        function = fem.Function(self._spaces[shape])
        function.x.array[dofs.cell_dofs(self._spaces[shape])] = values
        return function("+") if integral.integral_type() == "interior_facet" else function

    def _sponge(self) -> Iterator[Form]:
        rates = self.box.sponge * self.profile.sigmas.sum(axis=1, keepdims=True)
        for integral in integrals_of(self._mass.symbolic):
            damped = integral.reconstruct(self._on_cells(rates, integral)[0] * integral.integrand())
            if (found := self.regions.in_cells(damped, ~self.profile.is_inside)) is not None:
                yield self._mass.part(found)

    def _add(self, name: str, form: Form, transfer: Transfer) -> None:
        for integral in form.symbolic.integrals():
            if integral.ufl_domain() != self._space.mesh.ufl_domain():
                raise NotImplementedError("it has an integral over another mesh")
            if not isinstance(integral.subdomain_data(), MeshTags | None):
                raise NotImplementedError("its subdomain_data are no MeshTags")
        axis, has_radius = self.box.radial_axis, []
        radius = None if axis is None else self._x[axis]
        elements = [member.ufl_element() for member in dofs.members(self._space)]
        for integral in integrals_of(form.symbolic):
            refused = {_NOT_PARALLEL: self.regions.unstretched(integral)}
            if self.regions.in_cells(integral, ~self.profile.is_inside) is not None:
                parts = monomials(integral.integrand(), elements, len(self._x), radius)
                has_radius.append(any(any(powers[-2:]) for powers in parts))
                if divided := [
                    part for powers, part in parts.items() if powers[-1] and not powers[-2]
                ]:
                    is_radial = self.profile.sigmas[:, axis] > 0
                    refused[_DIVIDES] = self.regions.in_cells(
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
        if (
            axis is not None
            and name in ("mass", "stiffness")
            and has_radius
            and not any(has_radius)
        ):
            raise ValueError(
                f"pml has radial_axis={axis}, but {name} has no factor x[{axis}]. Write the radius "
                f"as ufl.SpatialCoordinate(mesh)[{axis}], not as a Function and not within abs."
            )

    def _stretched(
        self, integral: ufl.Integral, parts: Polynomial
    ) -> Iterator[tuple[tuple[float, int], ufl.Form]]:
        """For each partial fraction 1 / (τ + σ)^j, the form that it multiplies."""
        profile, axis = self.profile, self.box.radial_axis or 0
        parts = {powers: part for powers, part in parts.items() if not all(powers[-2:])}
        if any(powers[-2] for powers in parts):
            line = np.column_stack([profile.offsets[:, axis], profile.sigmas[:, axis]])
            offset, slope = self._on_cells(line, integral)
            parts = {
                p: (offset + slope * self._x[axis]) ** p[-2] * part for p, part in parts.items()
            }
        regions, region_of = np.unique(profile.sigmas, axis=0, return_inverse=True)
        fractions = [
            [partial_fractions(p, sigmas) if sigmas[axis] or not p[-2] else {} for p in parts]
            for sigmas in regions
        ]
        keys = {key for row in fractions for entry in row for key in entry}
        for key in sorted(set().union(*self._space.mesh.comm.allgather(keys))):
            table = [[entry.get(key, 0) for entry in row] for row in fractions]
            values = np.reshape(table, (-1, len(parts)))[region_of.ravel()]
            factors = self._on_cells(values, integral)
            integrand = sum(factors[k] * part for k, part in enumerate(parts.values()))
            found = self.regions.in_cells(integral.reconstruct(integrand), values.any(axis=1))
            if found is not None:
                yield key, found
