"""Which Functions and Constants a gradient can be taken for."""

from typing import Any, TypeAlias

import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from stwave_dolfinx._core.compat import unwrapped
from stwave_dolfinx.problem.dirichlet import PrescribedValue
from stwave_dolfinx.problem.expressions import coefficients, contains, is_view
from stwave_dolfinx.problem.statement import Statement

Control: TypeAlias = fem.Function | fem.Constant


def check_control(name: str, control: Any, statement: Statement) -> None:
    """Raise unless the adjoint follows every way in which the control enters the problem."""
    if not isinstance(control, Control):
        raise TypeError(
            f"{name} must be a fem.Function or fem.Constant, not {type(control).__name__}."
        )
    if control is statement.t:
        raise ValueError(f"{name} is the time constant t, which is a symbol and has no value.")
    forms, initial = (
        [form for _, form in statement.named_forms()],
        [value for values in statement.initial.values() for value in values],
    )
    values = [
        bc.value if isinstance(bc, PrescribedValue) else bc.g for bc in statement.bcs.values()
    ]
    if any(contains(value, control) or unwrapped(value) is unwrapped(control) for value in values):
        raise ValueError(f"{name} enters a Dirichlet value, for which there is no gradient.")
    for place, field in statement.incident_fields():
        if contains(field, control):
            raise ValueError(f"{name} enters the field of {place}, for which there is no gradient.")
    for value in initial:
        is_plain = value is control and getattr(value, "function_space", None) in statement.spaces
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
        others = [c for item in (*forms, *initial, *values) for c in coefficients(item)]
        if len(control.function_space.component()) or any(is_view(c, control) for c in others):
            raise ValueError(
                f"{name} shares its values with another Function, as .sub and .split do. Control "
                "the whole Function, and use ufl.split or indexing in the forms."
            )


def _in_condition(form: ufl.Form, control: Control) -> bool:
    nodes = (node for i in form.integrals() for node in unique_pre_traversal(i.integrand()))
    return any(isinstance(n, ufl.classes.Condition) and contains(n, control) for n in nodes)
