"""A problem's load, sorted into terms g_k(t) F_k and a general rest, and compiled."""

import zlib
from collections.abc import Iterable

import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import require_same
from stwave_dolfinx.loads.separation import separate, signature, time_factors
from stwave_dolfinx.problem.checks import tags_conflict
from stwave_dolfinx.problem.compiler import Compiler
from stwave_dolfinx.problem.quadrature import with_own_quadrature
from stwave_dolfinx.problem.sources import FormSignal, PointSignal
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.layout import Layout


class LoadForms:
    """The forms of a load. Making them is collective.

    Attributes:
        factors: The g_k of the forms, as UFL expressions or as the callables of Sources.
        weights: One Constant per factor.
        weighted: Forms whose sum is Σ weights[k] F_k. Terms in one form compile once, and
            keep the quadrature that their sum would get.
        general: Forms of the integrals that do not separate.
        points, moving: The point sources that stand still, and those that do not.
    """

    def __init__(self, compiler: Compiler, layout: Layout) -> None:
        self.compiler, self.layout, loads = compiler, layout, compiler.statement.loads
        points = [load for load in loads if isinstance(load, PointSignal)]
        self.points = [source for source in points if not callable(source.point)]
        self.moving = [source for source in points if callable(source.point)]
        forms = [load for load in loads if isinstance(load, ufl.Form)]
        whole = ufl.Form([integral for form in forms for integral in form.integrals()])
        separated, rest = separate(whole, compiler.t)
        if separated and not rest.empty():  # each part keeps the quadrature of the whole
            separated, rest = separate(with_own_quadrature(whole), compiler.t)
        # Ranks add their contributions term by term, so they must agree on the order.
        constants = sorted(whole.constants(), key=lambda constant: constant.count())
        names = {factor: signature(factor, constants) for factor in separated}
        checksums = [zlib.crc32(name.encode()) for name in sorted(names.values())]
        require_same(compiler.space.mesh.comm, "load", checksums)
        terms = sorted(separated.items(), key=lambda term: names[term[0]])
        terms += [(load.signal, load.form) for load in loads if isinstance(load, FormSignal)]

        self.factors = [factor for factor, _ in terms]
        self.weights = [compiler.constant() for _ in terms]
        weighted = _fewest_forms(
            integral.reconstruct(weight * integral.integrand())
            for weight, (_, form) in zip(self.weights, terms, strict=True)
            for integral in form.integrals()
        )
        self.weighted = [Form(compiler, "load", form) for form in weighted]
        self.general = [Form(compiler, "load", form) for form in _fewest_forms(rest.integrals())]
        self.general_factors = time_factors([i.integrand() for i in rest.integrals()], compiler.t)

    def select(self, term: int) -> None:
        """Make `weighted` the form of one term."""
        for index, weight in enumerate(self.weights):
            weight.value = float(index == term)

    def vector(self, term: int) -> NDArray:
        """F_k. Collective."""
        self.select(term)
        return self.layout.summed(self.layout.local(*(form.compiled for form in self.weighted)))


def _fewest_forms(integrals: Iterable[ufl.Integral]) -> list[ufl.Form]:
    """DOLFINx takes one mesh per form, and one set of tags per kind of integral."""
    groups: list[list[ufl.Integral]] = []
    for new in integrals:
        for group in groups:
            if all(i.ufl_domain() == new.ufl_domain() and not tags_conflict(i, new) for i in group):
                group.append(new)
                break
        else:
            groups.append([new])
    return [ufl.Form(group) for group in groups]
