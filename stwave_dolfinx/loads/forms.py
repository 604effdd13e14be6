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
    """The forms of a load Σ g_k(t) F_k plus a general rest. Making them is collective.

    Attributes:
        stated: The load as the user stated it.
        factors: The g_k, as UFL expressions or as the callables of Sources.
        weights: One Constant for each term, which is zero unless that term is `selected`.
        weighted: For each k, the forms that hold weights[k] F_k. Terms share forms, which then
            compile once, and keep the quadrature that their sum would get.
        general: The forms of the integrals that do not separate.
        general_factors: The parts of those integrals that depend on time alone.
        points, moving: The point sources that stand still, and those that move.
    """

    def __init__(self, compiler: Compiler, layout: Layout, stated: Loads) -> None:
        self.compiler = compiler
        self.layout = layout
        self.stated = stated
        mesh = compiler.mesh
        loads = stated.items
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
        term_of_integral = [term for term, (_, form) in enumerate(terms) for _ in form.integrals()]
        integrals = [
            integral.reconstruct(weight * integral.integrand())
            for weight, (_, form) in zip(self.weights, terms, strict=True)
            for integral in form.integrals()
        ]
        self.weighted: list[list[Form]] = [[] for _ in terms]
        for symbolic, indices in grouped(mesh, integrals):
            form = Form(compiler, "load", symbolic)
            for term in {term_of_integral[index] for index in indices}:
                self.weighted[term].append(form)
        self.general = [Form(compiler, "load", f) for f, _ in grouped(mesh, [*rest.integrals()])]
        self.general_factors = time_factors([i.integrand() for i in rest.integrals()], compiler.t)

    @contextmanager
    def selected(self, term: int) -> Iterator[list[Form]]:
        """Switch on the weight of term k within the block, and give the forms that sum to F_k."""
        self.weights[term].value = 1.0
        try:
            yield self.weighted[term]
        finally:
            self.weights[term].value = 0.0

    def vector(self, term: int) -> NDArray:
        """Assemble the vector F_k of one term, of shape (owned dofs,). Collective."""
        with self.selected(term) as forms:
            return self.layout.load(
                self.layout.local(piece for form in forms for piece in form.compiled)
            )
