"""Checks on forms and values that need no assembly. They give one verdict on all ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, product
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.expressions import coefficients, terminals
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.problem.checks.tags import with_tags
from stwave_dolfinx.spaces.blocks import mesh_of, separated

FORM_FAULTS = (ArityMismatch, ComplexComparisonError)
_KINDS = {0: "a scalar form", 1: "a linear form", 2: "a bilinear form"}


def checked_form(name: str, form: Any, rank: int) -> ufl.Form | None:
    """Check the user's form of some rank, and return it with tags on each of its integrals.

    Returns None if UFL has simplified the form to zero.
    """
    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty()):
        return None
    if isinstance(form, list | tuple):
        raise TypeError(
            f"{name} must be one form, not a nested list of forms. For several fields, give the "
            "sum of the blocks, on a ufl.MixedFunctionSpace or a basix.ufl.mixed_element."
        )
    if isinstance(form, fem.Form):
        raise TypeError(f"{name} must be a UFL form, not a compiled one: leave out fem.form.")
    if not isinstance(form, ufl.Form):
        example = "inner(..., w) * dx" if rank > 0 else "u**4 * dx"
        raise TypeError(
            f"{name} must be {_KINDS[rank]}, an integral such as {example}, "
            f"not {type(form).__name__}."
        )
    form_arguments = [leaf for leaf in terminals(form) if isinstance(leaf, ufl.Argument)]
    if not form_arguments and all(
        isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals()
    ):
        return None
    numbers = {argument.number() for argument in form_arguments}
    if rank == 1 and 1 in numbers:
        raise ValueError(
            f"{name} contains the trial function. Linear terms in u belong in mass, damping or "
            "stiffness. Others are written with the Function u of a Nonlinear."
        )
    if numbers != set(range(rank)):
        raise ValueError(f"{name} must be {_KINDS[rank]}, but its rank is {len(numbers)}.")
    if not IS_COMPLEX and any(
        isinstance(leaf, ufl.classes.ComplexValue) for leaf in terminals(form)
    ):
        raise ValueError(
            f"{name} holds a complex number, but PETSc is built for real ones. A complex "
            "impedance or modulus is a Convolution: power_law gives a constant loss factor, and "
            "passive_fit follows a table. The complex amplitude of a drive is the signal of a "
            "Source."
        )
    for integral in form.integrals():
        if (degree := integral.metadata().get("quadrature_degree", -1)) > 0:
            dimension = len(integral.ufl_domain().ufl_coordinate_element().reference_topology) - 1
            if integral.integral_type() != "cell":
                dimension -= 1
            arguments.quadrature_degree(int(degree), dimension, f"the quadrature_degree of {name}")
    if any(argument.part() is not None for argument in form_arguments):
        form = expand_derivatives(form)
        if any(_arities(i.integrand(), {}) - {tuple(range(rank))} for i in form.integrals()):
            raise ValueError(f"{name} must be {_KINDS[rank]} in each of its terms.")
    blocks = [with_tags(block) for block in separated(form)]
    tagged = with_tags(ufl.Form([integral for block in blocks for integral in block.integrals()]))
    # A term with the factor zero has lost its arguments, and so lies in no block.
    return ufl.Form(
        [i for i in tagged.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
    )


def _arities(node: Any, known: dict[Any, set[tuple[int, ...]]]) -> set[tuple[int, ...]]:
    """For each term of an expression, the sorted numbers of its test and trial functions.

    UFL silently drops a term of a blocked form that has the wrong ones.

    Args:
        known: The results for the nodes that were visited before.
    """
    if isinstance(node, ufl.Argument):
        return {(node.number(),)}
    if isinstance(node, ufl.classes.Zero):
        return set()
    if node not in known:
        operands = node.ufl_operands
        if isinstance(node, ufl.classes.Conditional):
            operands = operands[1:]  # the two branches, without the condition
        parts = [_arities(operand, known) for operand in operands]
        is_sum = isinstance(
            node, ufl.classes.Sum | ufl.classes.ListTensor | ufl.classes.Conditional
        )
        products = (tuple(sorted(chain(*factors))) for factors in product(*parts))
        known[node] = set().union(*parts) if is_sum else set(products)
    return known[node]


def check_precision(space: fem.FunctionSpace) -> None:
    """Raise unless the mesh and PETSc are in double precision."""
    for name, dtype in (("the mesh", space.mesh.geometry.x.dtype), ("PETSc", default_scalar_type)):
        if np.finfo(dtype).bits != 64:
            raise TypeError(
                f"{name} is of type {np.dtype(dtype)}. Splitting a slab costs up to four digits, "
                "so only float64 and complex128 are supported."
            )


def check_coefficients(
    name: str, item: Any, space: fem.FunctionSpace, t: Any, *, other_meshes: bool = False
) -> None:
    """Raise unless a form or an expression can be evaluated on the space's mesh.

    Args:
        t: The time constant, which may be of any scalar type.
        other_meshes: Whether the item may also refer to submeshes or to their parent.
    """
    for coefficient in coefficients(item):
        if coefficient is not t and coefficient.dtype != default_scalar_type:
            raise TypeError(
                f"{name} holds a {type(coefficient).__name__} of type {coefficient.dtype}, but "
                f"PETSc is built for {np.dtype(default_scalar_type)}. Use default_scalar_type."
            )
    meshes = [i.ufl_domain() for i in item.integrals()] if isinstance(item, ufl.Form) else []
    for leaf in terminals(item):
        if isinstance(leaf, fem.Function | ufl.classes.GeometricQuantity):
            meshes.append(ufl.domain.extract_unique_domain(leaf))
    if not other_meshes and any(mesh != space.mesh.ufl_domain() for mesh in meshes):
        remedy = "Pass entity_maps for a submesh." if isinstance(item, ufl.Form) else ""
        raise ValueError(f"{name} refers to another mesh than that of the space. {remedy}".strip())
    if other_meshes and isinstance(item, ufl.Form):
        for integral in item.integrals():
            _require_no_field_of_a_higher_dimension(name, integral)


def _require_no_field_of_a_higher_dimension(name: str, integral: ufl.Integral) -> None:
    """Raise if an integral over a submesh of facets holds a field that lives on cells.

    The form compiler would fail on it, with a message that does not name the cause.
    """
    dim = mesh_of(integral).topology.dim
    for leaf in terminals(integral.integrand()):
        is_field = isinstance(leaf, fem.Function | ufl.Argument)
        if is_field and leaf.ufl_function_space().mesh.topology.dim > dim:
            raise ValueError(
                f"{name} has an integral over a submesh of facets, but holds a field that lives on "
                "cells. Integrate that term over the parent's facets, with ds or dS."
            )


def checked_value(
    name: str, value: Any, space: fem.FunctionSpace, *, may_be_complex: bool = False
) -> Any:
    """Check the user's value for a field on a space.

    Args:
        may_be_complex: Whether numbers may be complex in a real build too.

    Returns:
        An array of the space's value shape, a UFL expression, or a callable.
    """
    shape = tuple(space.value_shape)
    if isinstance(value, list | tuple) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        value = ufl.as_tensor(value)
    if isinstance(value, ufl.core.expr.Expr):
        leaves = terminals(value)
        if any(isinstance(leaf, ufl.Argument) for leaf in leaves):
            raise ValueError(f"{name} contains a test or trial function.")
        if any(isinstance(leaf, ufl.classes.GeometricFacetQuantity) for leaf in leaves):
            raise ValueError(
                f"{name} is interpolated on cells, where a facet's normal is undefined."
            )
        if value.ufl_shape != shape:
            raise ValueError(f"{name} has the shape {value.ufl_shape}, but the space has {shape}.")
        if ufl.domain.extract_domains(value) or coefficients(value):
            return value
        value = np.reshape([value((), component=index) for index in np.ndindex(shape)], shape)
    elif callable(value):
        return value
    is_array = isinstance(value, Number | list | tuple | np.ndarray)
    if not is_array or np.asarray(value).dtype.kind not in "iufc":
        raise TypeError(
            f"{name} must be a number, a UFL expression, a fem.Function or a callable, "
            f"not {type(value).__name__}."
        )
    array = np.array(arguments.unmasked(name, value))
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has the shape {array.shape}, but the space has {shape}.")
    return np.broadcast_to(scalars(name, array, may_be_complex=may_be_complex), shape)


def scalars(name: str, values: Any, *, may_be_complex: bool = False) -> np.ndarray:
    """Return a copy of the values in PETSc's scalar type. Raise unless all are finite.

    Args:
        may_be_complex: Whether complex values stay so in a real build, as a tone's amplitudes do.
    """
    array = np.asarray(arguments.unmasked(name, values))
    dtype = np.complex128 if may_be_complex and np.iscomplexobj(array) else default_scalar_type
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise TypeError(
            f"{name} is of type {array.dtype}, but PETSc is built for "
            f"{np.dtype(default_scalar_type)}."
        )
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        place = f" at the index {tuple(index)}" if array.size > 9 else f": {array}"
        raise ValueError(f"{name} is not finite{place}.")
    return array.astype(dtype)


@contextmanager
def naming_faults(name: str) -> Iterator[None]:
    """Turn UFL's complaints about a form into a ValueError."""
    try:
        yield
    except FORM_FAULTS as fault:
        raise ValueError(f"UFL rejects {name}: {fault}") from fault
