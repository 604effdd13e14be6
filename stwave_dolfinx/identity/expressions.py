"""The fingerprint of forms and expressions that are not linear, from their trees.

It does not depend on the order in which UFL has sorted a sum or a product, on the counts of the
Functions and Constants, or on whether a number is a literal or a Constant.
"""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, compute_midpoints
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx.identity.fingerprint import Fingerprint
from stwave_dolfinx.identity.sketch import TOLERANCE, CellNoise, DofNoise
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import mesh_of
from stwave_dolfinx.spaces.layout import Layout

_UNORDERED = classes.Sum, classes.Product, classes.Inner
_LOG_OF_ZERO = -1000.0
# A Function counts as a material if it is positive, and spans less than this factor.
_MOST_CONTRAST = 1e14


class Summary(NamedTuple):
    """What tells some expressions from others.

    Attributes:
        shape: A checksum of their trees, without any numbers.
        numbers: A weighted sum of the logarithms of their numbers, so free of units.
    """

    shape: int
    numbers: Fingerprint


class _Node(NamedTuple):
    """The checksum of a subtree, the weighted sum of its numbers, and the rounding of that."""

    shape: int
    value: float = 0.0
    tolerance: float = 0.0


def summary_of(items: Sequence[Any], symbols: Sequence[Any], t: fem.Constant | None) -> Summary:
    """Summarise forms or expressions with their coefficients as they are now. Collective.

    Args:
        symbols, t: The Functions and the Constant whose values mean nothing.
    """
    names = {id(symbol): f"symbol {index}" for index, symbol in enumerate(symbols)} | {id(t): "t"}
    nodes: dict[Any, _Node] = {}

    def of_expression(root: Any) -> _Node:
        for node in unique_post_traversal(root):
            if node not in nodes:
                name = names.get(id(node))
                children = [nodes[operand] for operand in node.ufl_operands]
                nodes[node] = _Node(_checksum(name)) if name else _of_node(node, children)
        return nodes[root]

    def of_item(item: Any) -> _Node:
        if not isinstance(item, ufl.Form):
            return of_expression(item)
        integrals = [
            _combined(_kind(i), [of_expression(i.integrand()), _of_region(i)])
            for i in item.integrals()
        ]
        return _combined("form", integrals, is_ordered=False)

    shape, value, tolerance = _combined("items", list(map(of_item, items)))
    return Summary(shape, Fingerprint.of(value, tolerance))


def _kind(integral: ufl.Integral) -> str:
    """What an integral is taken over, and by which rule."""
    rule = [integral.metadata().get(f"quadrature_{key}") for key in ("rule", "degree")]
    return f"{integral.integral_type()} {rule[0]} {rule[1]}"


def _of_node(node: Any, children: list[_Node]) -> _Node:
    """Summarise one node of a tree, given the summaries of its operands."""
    if isinstance(node, fem.Function):
        return _of_function(node)
    if isinstance(node, fem.Constant):
        return _of_numbers(node.value)
    if isinstance(node, classes.ScalarValue):
        return _of_numbers(node.value())
    if isinstance(node, classes.MultiIndex):
        return _Node(_checksum([int(i) if isinstance(i, classes.FixedIndex) else -1 for i in node]))
    if isinstance(node, classes.Argument):
        return _Node(_checksum("argument", node.number(), node.part()))
    # UFL conjugates an inner product whose operands it has swapped, and we take the real part of
    # a Constant in a complex build.
    if isinstance(node, classes.Conj) and isinstance(node.ufl_operands[0], classes.Inner):
        return children[0]
    if isinstance(node, classes.Real) and isinstance(node.ufl_operands[0], fem.Constant):
        return children[0]
    return _combined(type(node).__name__, children, not isinstance(node, _UNORDERED))


def _combined(name: str, children: list[_Node], is_ordered: bool = True) -> _Node:
    """Give each child a weight by its place and its shape, so that no two numbers can swap."""
    shapes = [child.shape for child in children]
    shape = _checksum(name, shapes if is_ordered else sorted(shapes))
    value = tolerance = 0.0
    counts = Counter(shapes)
    for place, child in enumerate(children):
        weight = 0.75 + _checksum(shape, child.shape, place if is_ordered else 0) / 2**33
        value += weight * child.value
        tolerance += weight * child.tolerance
        # Terms of one shape share their weight. In a plain sum, numbers could move between them.
        if not is_ordered and counts[child.shape] > 1:
            value += weight * math.sin(child.value) / 2
            tolerance += weight * child.tolerance / 2
    return _Node(shape, value, tolerance)


def _of_numbers(numbers: ArrayLike) -> _Node:
    """Summarise a literal or a Constant. Each entry may have units of its own."""
    values = np.ravel(numbers).astype(complex)
    is_zero = values == 0
    magnitudes = np.where(is_zero, 1, abs(values)).clip(max=np.finfo(float).max)
    phases = np.nan_to_num(values / magnitudes)
    logs = np.where(is_zero, _LOG_OF_ZERO, np.log(magnitudes)) + 3**0.5 * phases.real + phases.imag
    weights = 1 + np.sin(np.arange(len(values))) / 2
    return _Node(_checksum("numbers", len(values)), weights @ logs, TOLERANCE)


def _of_function(function: fem.Function) -> _Node:
    """Summarise a Function by its size and a weighted sum, for each member of its space."""
    if len(function.function_space.component()):
        function = function.collapse()
    layout = Layout(function.function_space)
    noise, values = DofNoise(layout), function.x.array[: layout.size]
    members = []
    for member in layout.members:
        own = layout.components(member).any(axis=0) & noise.is_comparable
        count = max(int(reduce(layout.comm, own.sum())), 1)
        size = float(reduce(layout.comm, (abs(values[own]) ** 2).sum()) / count) ** 0.5
        weights = np.zeros(layout.size)
        for index, component in enumerate(layout.components(member)):
            weights[component] = (
                noise.values[0, component] + np.sin(index) * noise.values[1, component]
            )
        scaled = values[own] / (size or 1)
        if largest(layout.comm, ~noise.is_point_value[own]):  # the signs depend on the partition
            terms = noise.values[0, own] * abs(scaled) ** 2
        elif not largest(layout.comm, (scaled.real < 1 / _MOST_CONTRAST) | (scaled.imag != 0)):
            terms = weights[own] * np.log(scaled.real)
        else:
            terms = weights[own] * (scaled.real + 2**0.5 * scaled.imag)
        value = _of_numbers(size).value + float(reduce(layout.comm, terms.sum())) / count**0.5
        members.append(
            _Node(_checksum([*map(int, member.value_shape)]), value, 10 * noise.tolerance)
        )
    return _combined("function", members)


def _of_region(integral: ufl.Integral) -> _Node:
    """Summarise the cells or facets that an integral is taken over, by their positions."""
    mesh, tags, chosen = mesh_of(integral), integral.subdomain_data(), integral.subdomain_id()
    dim = mesh.topology.dim
    if isinstance(chosen, str) or tags is None:
        entities = np.arange(dofs.owned_cells(mesh))
    elif isinstance(tags, MeshTags):
        dim, entities = tags.dim, tags.indices[np.isin(tags.values, chosen)]
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
    else:  # lists of cells, or of pairs (cell, local facet)
        lists = [np.ravel(listed) for tag, listed in tags if np.isin(tag, chosen)]
        step = 1 if integral.integral_type() == "cell" else 2
        entities = np.concatenate([np.empty(0, int), *lists])[::step]
    if isinstance(tags, MeshTags):
        entities = entities[entities < mesh.topology.index_map(dim).size_local]
    noise = CellNoise(mesh)
    numbers = noise.at(compute_midpoints(mesh, dim, entities.astype(np.int32)))[0]
    count, total = reduce(mesh.comm, [len(numbers), numbers.sum()])
    value = np.log1p(count) + total / np.sqrt(count + 1)
    return _Node(_checksum("region"), value, noise.tolerance)


def _checksum(*parts: Any) -> int:
    return zlib.crc32(repr(parts).encode())
