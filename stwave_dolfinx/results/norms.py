"""Norms over the space-time cylinder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.problem.blocks import each, packed
from stwave_dolfinx.problem.checks import require_point_values
from stwave_dolfinx.problem.expressions import coefficients, time_derivative
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import SlabPolynomial
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.temporal.polynomials import gauss_of_degree, inverse_norms


class Errors(NamedTuple):
    """The errors in L²(Q), and in the H¹(Q) seminorm, which has both ∂/∂t and ∇."""

    l2: float
    h1_seminorm: float


def errors(
    run: Run, slabs: Sequence[SlabPolynomial], exact: Any, quadrature_degree: int | None
) -> Any:
    """The distance of the slabs from a UFL expression in x and t, for each block. Collective."""
    layout, compiler = run.layout, run.problem.compiler
    values, velocities = layout.new_functions(), layout.new_functions()
    blocks = compiler.statement.for_each_block("exact", exact), each(values), each(velocities)
    forms = [_squares(run, *parts, quadrature_degree) for parts in zip(*blocks, strict=True)]
    in_time = 2 * slabs[0].degree + 7 if quadrature_degree is None else quadrature_degree
    nodes, weights = gauss_of_degree(in_time)
    squares = np.zeros((len(forms), 2))
    for slab in slabs:
        length = slab.last.t - slab.first.t
        levels = zip(nodes, weights, slab.value(nodes), slab.derivative(nodes), strict=True)
        for tau, weight, u, v in levels:
            layout.fill(values, u)
            layout.fill(velocities, v)
            compiler.clock.value = slab.first.t + length * tau
            parts = [[sum(map(Form.local_value, square)) for square in pair] for pair in forms]
            squares += length * weight * np.real(parts)
    norms = np.sqrt(reduce(layout.comm, squares))
    if not np.isfinite(norms).all():
        raise ValueError("exact is not finite everywhere in the cylinder.")
    return packed(layout.space, [Errors(*pair) for pair in norms.tolist()])


def _squares(
    run: Run, exact: Any, value: fem.Function, velocity: fem.Function, degree: int | None
) -> list[list[Form]]:
    """The forms of the two squared errors at one time, on one block."""
    space, compiler, layer = value.function_space, run.problem.compiler, run.forms.layer
    require_point_values("errors", space.ufl_element())
    exact = compiler.statement.checked_value("exact", exact, space)
    constants = [c for c in coefficients(exact) if isinstance(c, fem.Constant) and c is not exact]
    if compiler.t is None and any(constant.ufl_shape == () for constant in constants):
        raise ValueError("errors needs to know what stands for time: give the WaveProblem its t.")
    if isinstance(exact, np.ndarray):
        exact = fem.Constant(space.mesh, exact.copy())
    if not isinstance(exact, ufl.core.expr.Expr):
        raise TypeError("exact must be a UFL expression in x and t, not a callable.")
    if degree is None:
        degree = 2 * space.ufl_element().embedded_superdegree + 4
    dx = ufl.dx(space.mesh, degree=arguments.quadrature_degree(degree, space.mesh.topology.dim))
    error = value - exact
    rate = velocity - time_derivative(exact, compiler.clock if compiler.t is None else compiler.t)
    slope = ufl.inner(rate, rate) + ufl.inner(ufl.grad(error), ufl.grad(error))
    return [
        [Form(compiler, "exact", part) for part in (layer.inside(form) if layer else [form])]
        for form in (ufl.inner(error, error) * dx, slope * dx)
    ]


class L2Norm:
    """The plain L² norm of polynomials in time. Making one and its methods are collective."""

    def __init__(self, operators: Operators) -> None:
        self._gram = Assembler(operators.forms.layout).matrix(operators.forms.gram)
        self._fields = operators.operator.fields.astype(float)

    def lumped_squares(self, values: NDArray) -> NDArray:
        """The squared norm of each field, along the last axis, by the Gram matrix's diagonal."""
        squares = abs(values) ** 2 @ (self._fields * self._gram.diagonal.real).T
        return reduce(self._gram.comm, squares)

    @fair_threads()
    def mean_squares(self, modes: NDArray, first: int = 0) -> NDArray:
        """Each field's mean over a slab of the squared norm, from the modes L_first, …"""
        gram, weights = self._gram, 1 / inverse_norms(first + len(modes) - 1)[first:]
        # The diagonal alone tells which modes are too small to be worth a product.
        rough = weights[:, None] * self.lumped_squares(modes)
        kept = np.flatnonzero((rough > 1e-4 * rough.sum(axis=0)).any(axis=1))
        squares = np.zeros(len(self._fields))
        for k, product in zip(kept, gram.apply_to_each(modes[kept]), strict=True):
            squares += weights[k] * (self._fields @ (modes[k].conj() * product).real)
        return reduce(gram.comm, squares).clip(0)
