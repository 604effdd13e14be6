"""Which Functions, Constants and signals a gradient can be taken for."""

from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from scipy.interpolate import PPoly
from ufl.corealg.traversal import unique_pre_traversal

from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx._core.expressions import coefficients, contains, is_view, roots
from stwave_dolfinx.problem.dirichlet import Dirichlet
from stwave_dolfinx.problem.loads import Loads
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.temporal.records import sampling_of

Control: TypeAlias = fem.Function | fem.Constant | PPoly


def check_control(
    name: str, control: Any, statement: Statement, shots: list[Loads], recorded: list[Any]
) -> None:
    """Raise unless the tangent follows every way in which the control enters the traces.

    Args:
        name: What messages call the control.
        shots: The loads that a survey adds to the problem's own.
        recorded: The forms and expressions of the receivers.
    """
    loads = [statement.loads, *shots]
    if sampling_of(control):
        if not any(signal is control for load in loads for signal in load.signals()):
            raise ValueError(
                f"{name} is the signal of no Source or PointSource. Give them this very object."
            )
        return
    if not isinstance(control, fem.Function | fem.Constant):
        raise TypeError(
            f"{name} must be a fem.Function or fem.Constant, or a signal as sampled returns it, "
            f"not {type(control).__name__}."
        )
    if any(control is symbol for symbol in (statement.t, *statement.symbols)):
        kind = "the time constant t" if control is statement.t else "u or v of Nonlinear"
        raise ValueError(f"{name} is {kind}, which is a symbol and has no value.")
    named_forms = statement.operator_forms() + [form for load in loads for form in load.forms()]
    forms = [form for _, form in named_forms] + recorded
    starts = [
        pair
        for by_block in statement.initial.values()
        for pair in zip(by_block, statement.spaces, strict=True)
    ]
    initial = [value for value, _ in starts]
    boundary_values = [
        bc.value if isinstance(bc, Dirichlet) else bc.g for bc in statement.bcs.values()
    ]
    if any(
        contains(value, control) or unwrapped(value) is unwrapped(control)
        for value in boundary_values
    ):
        raise ValueError(f"{name} enters a Dirichlet value, for which there is no gradient.")
    for place, field in (item for load in loads for item in load.fields()):
        if contains(field, control):
            raise ValueError(f"{name} enters the field of {place}, for which there is no gradient.")
    for value, space in starts:
        is_plain = isinstance(value, fem.Function) and value.function_space == space
        if contains(value, control) and not is_plain:
            raise ValueError(
                f"{name} enters an initial value indirectly. To control one, give it as a "
                "Function on the problem's space."
            )
    if not any(contains(item, control) for item in (*forms, *initial)):
        raise ValueError(f"{name} appears in none of the problem's forms or initial values.")
    if any(_in_condition(form, control) for form in forms):
        raise ValueError(
            f"{name} appears in the condition of a conditional, whose jump UFL does not "
            "differentiate. Use a smooth step, min_value or max_value."
        )
    if isinstance(control, fem.Function):
        others = [c for item in (*forms, *initial, *boundary_values) for c in coefficients(item)]
        if len(control.function_space.component()) or any(is_view(c, control) for c in others):
            raise ValueError(
                f"{name} shares its values with another Function, as .sub and .split do. Control "
                "the whole Function, and use ufl.split or indexing in the forms."
            )


def _in_condition(item: Any, control: Control) -> bool:
    """Whether a form or an expression has the control in the condition of a conditional."""
    nodes = (node for root in roots(item) for node in unique_pre_traversal(root))
    return any(isinstance(n, ufl.classes.Condition) and contains(n, control) for n in nodes)
