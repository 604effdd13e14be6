"""A problem's load, sorted into terms g_k(t) F_k and a general rest, and compiled."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import ufl
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import require_same
from stwave_dolfinx.loads.grouping import grouped
from stwave_dolfinx.loads.separation import separate, signature, time_factors
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.compiling.quadrature import with_own_quadrature
from stwave_dolfinx.problem.loads import Loads
from stwave_dolfinx.problem.sources import PointSource, Source
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.forms import Form


class LoadForms:
    """The forms of a load. Making them is collective.

    Attributes:
        factors: The g_k of the forms, as UFL expressions or as the callables of Sources.
        weights: One Constant per factor, which is zero unless it is selected.
        weighted: For each k, the forms that hold weights[k] F_k. Terms share forms, which then
            compile once, and keep the quadrature that their sum would get.
        general: Forms of the integrals that do not separate.
        points, moving: The point sources that stand still, and those that do not.
    """

    def __init__(self, compiler: Compiler, layout: Layout, given: Loads) -> None:
        self.compiler, self.layout, self.stated, loads = compiler, layout, given, given.items
        mesh = compiler.mesh
        points = [load for load in loads if isinstance(load, PointSource)]
        self.points = [source for source in points if not callable(source.point)]
        self.moving = [source for source in points if callable(source.point)]
        forms = [load for load in loads if isinstance(load, ufl.Form)]
        whole = ufl.Form([integral for form in forms for integral in form.integrals()])
        separated, rest = separate(whole, compiler.t)
        if separated and not rest.empty():  # each part keeps the quadrature of the whole
            separated, rest = separate(with_own_quadrature(whole), compiler.t)
        # Ranks add their contributions term by term, so they must agree on the order.
        constants = sorted(whole.constants(), key=lambda constant: constant.count())
        numbers = {constant: number for number, constant in enumerate(constants)}
        names = {factor: signature(factor, numbers) for factor in separated}
        checksums = [zlib.crc32(name.encode()) for name in sorted(names.values())]
        require_same(mesh.comm, "load", checksums)
        terms = sorted(separated.items(), key=lambda term: names[term[0]])
        terms += [(load.signal, load.form) for load in loads if isinstance(load, Source)]

        self.factors = [factor for factor, _ in terms]
        self.weights = [compiler.constant() for _ in terms]
        owners = [term for term, (_, form) in enumerate(terms) for _ in form.integrals()]
        integrals = [
            integral.reconstruct(weight * integral.integrand())
            for weight, (_, form) in zip(self.weights, terms, strict=True)
            for integral in form.integrals()
        ]
        self.weighted: list[list[Form]] = [[] for _ in terms]
        for symbolic, indices in grouped(mesh, integrals):
            form = Form(compiler, "load", symbolic)
            for term in {owners[index] for index in indices}:
                self.weighted[term].append(form)
        self.general = [Form(compiler, "load", f) for f, _ in grouped(mesh, [*rest.integrals()])]
        self.general_factors = time_factors([i.integrand() for i in rest.integrals()], compiler.t)

    @contextmanager
    def selected(self, term: int) -> Iterator[list[Form]]:
        """The forms whose sum is F_k meanwhile."""
        self.weights[term].value = 1.0
        try:
            yield self.weighted[term]
        finally:
            self.weights[term].value = 0.0

    def vector(self, term: int) -> NDArray:
        """F_k. Collective."""
        with self.selected(term) as forms:
            return self.layout.load(
                self.layout.local(piece for form in forms for piece in form.compiled)
            )
