"""A form in stretched coordinates, as a polynomial in z_k = 1 / S_k, and its partial fractions."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices

# The exponents of a monomial: that of z_k for each axis, then that of the radius's stretch y, and
# last how often the radius is a divisor.
Powers = tuple[int, ...]
Polynomial = dict[Powers, ufl.core.expr.Expr]

# The radius is stretched within these operators. In others it only says where a material lies.
_ALGEBRAIC = (
    classes.Sum,
    classes.Product,
    classes.Division,
    classes.Power,
    classes.Conditional,
    classes.Conj,
    classes.Real,
    classes.Restricted,
)


def monomials(integrand: ufl.core.expr.Expr, dim: int, radius: Any) -> Polynomial:
    """Expand an integrand in stretched coordinates as a polynomial in the z_k and in y.

    Args:
        radius: The coordinate r that is a radius, or None. Its stretched value is r + y.

    Returns:
        The UFL factor of each monomial, by its `Powers`.

    Raises:
        NotImplementedError: The integrand is no such polynomial. The message says why.
    """
    no_z = (0,) * dim
    constant, stretch, divisor = (*no_z, 0, 0), (*no_z, 1, 0), (*no_z, 0, 1)
    known: dict[Any, Polynomial] = {}

    def visit(node: Any) -> Polynomial:
        """The polynomial of a node, which is computed only once."""
        if node not in known:
            known[node] = expand(node)
        return known[node]

    def expand(node: Any) -> Polynomial:
        """The polynomial of a node. It is constant unless the node holds u, w or the radius."""
        if ufl.algorithms.extract_arguments(node):
            return combine(node)
        if radius is not None and node.ufl_shape == () and radius == node:
            return {constant: node, stretch: ufl.as_ufl(1)}
        if radius is not None and isinstance(node, _ALGEBRAIC):
            parts = combine(node)
            if set(parts) - {constant}:
                return parts
        return {constant: node}

    def combine(node: Any) -> Polynomial:
        """The polynomial of a node, from those of its operands."""
        if isinstance(node, classes.Argument | classes.Indexed):
            return {(*_powers_of(node, dim), 0, 0): node}
        if isinstance(node, classes.Power) and not ufl.algorithms.extract_arguments(node):
            base, exponent = node.ufl_operands
            if set(visit(base)) == {constant} or not isinstance(exponent, classes.RealValue):
                return {constant: node}
            if float(exponent) < 0:
                return {divisor: node}
            if float(exponent) % 1:
                raise NotImplementedError("it takes a root of the radius")
            return reduce(_product, [visit(base)] * int(exponent))
        if isinstance(node, classes.Restricted):
            return {
                powers: part(node.side()) for powers, part in visit(node.ufl_operands[0]).items()
            }
        if isinstance(node, classes.Conj | classes.Real | classes.Imag):
            return {
                powers: type(node)(part) for powers, part in visit(node.ufl_operands[0]).items()
            }
        if isinstance(node, classes.Conditional):
            condition, *branches = node.ufl_operands
            first, second = map(visit, branches)
            return {
                powers: ufl.conditional(condition, first.get(powers, 0), second.get(powers, 0))
                for powers in first | second
            }
        if not isinstance(node, classes.Sum | classes.Product | classes.Division):
            raise NotImplementedError(f"it applies {type(node).__name__} to u or w")
        first, second = map(visit, node.ufl_operands)
        if isinstance(node, classes.Division):
            quotients = {powers: part / node.ufl_operands[1] for powers, part in first.items()}
            return _product(quotients, {constant if set(second) == {constant} else divisor: 1})
        if isinstance(node, classes.Product):
            return _product(first, second)
        return _collected([*first.items(), *second.items()])

    scalar = in_components(integrand)
    return {
        p: part for p, part in sorted(visit(scalar).items()) if not isinstance(part, classes.Zero)
    }


def in_components(integrand: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Write an integrand in scalars alone: the components of its leaves and of their gradients."""
    return expand_indices(apply_derivatives(apply_algebra_lowering(integrand)))


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    """Multiply two polynomials."""
    pairs = product(first.items(), second.items())
    return _collected([(tuple(np.add(p, q).tolist()), a * b) for (p, a), (q, b) in pairs])


def _collected(terms: list[tuple[Powers, Any]]) -> Polynomial:
    """Sum pairs of powers and a factor into a polynomial."""
    total: Polynomial = {}
    for powers, part in terms:
        total[powers] = total.get(powers, 0) + part
    return total


def _powers_of(node: Any, dim: int) -> Powers:
    """The exponent of each z_k in one component of u or w, or of a derivative of either."""
    indices: list[int] = []
    if isinstance(node, classes.Indexed):
        indices = [int(index) for index in node.ufl_operands[1]]
        node = node.ufl_operands[0]
    powers = np.zeros(dim, int)
    while isinstance(node, classes.Grad | classes.Restricted):
        if isinstance(node, classes.Grad):
            powers[indices.pop()] += 1
        node = node.ufl_operands[0]
    if not isinstance(node, classes.Argument):
        raise NotImplementedError(f"it applies {type(node).__name__} to u or w")
    components = list(_component_powers(node.ufl_element(), dim))
    component = np.ravel_multi_index(indices, node.ufl_shape) if indices else 0
    return tuple((powers + components[component]).tolist())


def _component_powers(element: Any, dim: int) -> Iterator[NDArray]:
    """Yield the exponents of the z_k in each component of an element, which its map decides."""
    if element.is_mixed:
        for member in element.sub_elements:
            yield from _component_powers(member, dim)
    elif element.map_type == basix.MapType.identity:
        size = dim**2 if element.is_symmetric else math.prod(element.reference_value_shape)
        yield from np.zeros((size, dim), int)
    elif element.map_type == basix.MapType.covariantPiola:
        yield from np.eye(dim, dtype=int)
    elif element.map_type == basix.MapType.contravariantPiola:
        yield from 1 - np.eye(dim, dtype=int)
    else:
        raise NotImplementedError(f"its element has the map {element.map_type.name}")


def partial_fractions(powers: Powers, sigmas: NDArray) -> dict[tuple[float, int], float]:
    """Expand the stretching of one monomial into partial fractions.

    With τ = ∂t + α, and the power n of the radius's stretch, the function is
    Π S_k z_k^powers[k] / τ^n. Less its limit at infinity, it equals Σ c / (τ + σ)^j.

    Args:
        sigmas: The damping σ_k of each axis, (gdim,).

    Returns:
        The coefficients c, by (σ, j).
    """
    exponents: Counter[float] = Counter()  # of each factor τ + σ, by its σ
    exponents[0.0] -= powers[-2]
    for power, sigma in zip(powers[:-2], sigmas.tolist(), strict=True):
        exponents[sigma] += 1 - power
        exponents[0.0] -= 1 - power
    fractions: dict[tuple[float, int], float] = {}
    for sigma, exponent in exponents.items():
        if (order := -exponent) <= 0:
            continue
        # The Taylor series of the other factors at this pole.
        series = np.ones(1)
        k = np.arange(order)
        for other, n in exponents.items():
            if other != sigma:
                binomials = np.cumprod(np.append(1, (n - k[:-1]) / k[1:]))
                series = np.convolve(series, binomials * (other - sigma) ** (n - k * 1.0))
        fractions |= {(sigma, order - j): c for j, c in enumerate(series[:order]) if c}
    return fractions
