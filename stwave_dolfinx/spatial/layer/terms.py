"""What the layer adds to each term of a problem."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.problem.pml import Box
from stwave_dolfinx.spatial import dofs
from stwave_dolfinx.spatial.forms import Form, LinearTerm
from stwave_dolfinx.spatial.layer.profile import Profile
from stwave_dolfinx.spatial.layer.regions import Regions, integrals_of
from stwave_dolfinx.spatial.layer.stretching import monomials, partial_fractions
from stwave_dolfinx.spatial.layout import Layout
from stwave_dolfinx.temporal.transfer import Transfer


class Layer:
    """The layer of a problem, whatever its coefficients are. Making one is collective.

    Attributes:
        terms: What turns the problem's own terms into the stretched ones.
        unstretched: By the name of a form, its parts in the layer that must vanish.
        outer_dofs, deep_dofs: The owned dofs on the outer side, and those that no inner cell has.
    """

    def __init__(self, terms: dict[str, LinearTerm], layout: Layout, box: Box) -> None:
        self._space = space = layout.space
        self._profile = Profile(space.mesh, box)
        self.regions = Regions(space.mesh, self._profile)
        self.terms: dict[str, LinearTerm] = {}
        self.unstretched: dict[str, list[Form]] = {}
        for name, ((form,), transfer) in terms.items():
            try:
                self._add(name, form, transfer)
            except NotImplementedError as error:
                raise ValueError(
                    f"pml cannot stretch {name}: {error}. Write the form with grad, div and curl "
                    "on the mesh of the space, or absorb the waves with a damping form instead."
                ) from None

        facets = self.regions.outer_facets
        outer = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
        self.outer_dofs = layout.marked(dofs.unrolled(outer, space.dofmap.bs))
        self.deep_dofs = ~layout.marked(dofs.cell_dofs(space, self._profile.is_inside))

    def resolved_wavenumber(self) -> float:
        """About the wavenumber of a single basis function in the layer. Collective."""
        widths = self._profile.widths[~self._profile.is_inside]
        total, count = reduce(self._space.mesh.comm, [(widths**-2).sum(), len(widths)])
        degree = max(self._space.ufl_element().embedded_superdegree, 1)
        return 1.5 * degree**1.5 * float(total / count) ** 0.5

    def _add(self, name: str, form: Form, transfer: Transfer) -> None:
        for integral in form.symbolic.integrals():
            if integral.ufl_domain() != self._space.mesh.ufl_domain():
                raise NotImplementedError("it has an integral over another mesh")
            if not isinstance(integral.subdomain_data(), MeshTags | None):
                raise NotImplementedError("its subdomain_data are no MeshTags")
        for integral in integrals_of(form.symbolic):
            if (rest := self.regions.unstretched(integral)) is not None:
                self.unstretched.setdefault(name, []).append(form.part(rest))
            for (sigma, order), part in self._stretched(integral):
                pole = -(self._profile.alpha + sigma)
                term = LinearTerm([], transfer.with_poles([pole] * order))
                label = f"{name} in the layer, with {order} poles at {pole!r}"
                self.terms.setdefault(label, term).forms.append(form.part(part))

    def _stretched(self, integral: ufl.Integral) -> Iterator[tuple[tuple[float, int], ufl.Form]]:
        """For each partial fraction 1 / (τ + σ)^j, the form that it multiplies."""
        mesh, profile = self._space.mesh, self._profile
        if self.regions.in_cells(integral, ~profile.is_inside) is None:
            return
        elements = [member.ufl_element() for member in dofs.members(self._space)]
        parts = monomials(integral.integrand(), elements, mesh.geometry.dim)
        if not parts:
            return
        regions, region_of = np.unique(profile.sigmas, axis=0, return_inverse=True)
        fractions = [[partial_fractions(powers, sigmas) for powers in parts] for sigmas in regions]
        keys = {key for row in fractions for entry in row for key in entry}
        weights = fem.functionspace(mesh, ("DG", 0, (len(parts),)))
        for key in sorted(set().union(*mesh.comm.allgather(keys))):
            table = np.reshape(
                [[entry.get(key, 0) for entry in row] for row in fractions], (-1, len(parts))
            )
            values, weight = table[region_of.ravel()], fem.Function(weights)
            weight.x.array[dofs.cell_dofs(weights)] = values
            factors = weight("+") if integral.integral_type() == "interior_facet" else weight
            integrand = sum(factors[k] * part for k, part in enumerate(parts.values()))
            found = self.regions.in_cells(integral.reconstruct(integrand), values.any(axis=1))
            if found is not None:
                yield key, found
