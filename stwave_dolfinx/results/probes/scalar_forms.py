"""The scalar forms that a user's function returns for a field."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import ufl

from stwave_dolfinx._core.agreement import require_agreement
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.expressions import coefficients, contains, is_view
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.checks.forms import check_coefficients, checked_form
from stwave_dolfinx.problem.checks.submeshes import require_inside
from stwave_dolfinx.problem.checks.tags import check_tags, require_tagged_entities
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.spaces.blocks import Space, each
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.functionals import Functionals


class ScalarForms:
    """The checked forms of the user's argument `form`. Making one and its methods are collective.

    Args:
        owner: What messages call the class or the method that was given the function.
        form: The user's function, which returns a scalar form or a list of them.
        names: The names of its arguments: u, and perhaps v for the velocity.

    Attributes:
        layout: The layout of the space, without constraints.
        unknowns: For each argument, a tuple with the Function that stands for it on each block.
        symbols: All those Functions.
        items: The forms.
        shape: The shape of their values: (forms,) for a list, and else ().
    """

    def __init__(self, owner: str, space: Space, form: Callable, names: tuple[str, ...]) -> None:
        self.layout = layout = Layout(space)
        operands = [layout.new_functions(name) for name in names]
        self.unknowns = [each(operand) for operand in operands]
        self.symbols = sum(self.unknowns, ())
        with on_all_ranks(layout.comm):
            if isinstance(form, ufl.Form) or not callable(form):
                raise TypeError(
                    f"form must be a function, such as lambda {', '.join(names)}: u * dx."
                )
            with naming_errors("form"):
                returned = form(*operands)
            if not each(returned):
                raise ValueError("form returned no form.")
            self.items = [self._checked(item) for item in each(returned)]
        require_agreement(layout.comm, owner, form=self.items)
        for item in self.items:
            require_tagged_entities("form", item)
        self.shape = (len(self.items),) if isinstance(returned, list | tuple) else ()
        self._compiled: WeakKeyDictionary[CompiledProblem, Functionals] = WeakKeyDictionary()

    def compiled(self, problem: CompiledProblem) -> Functionals:
        """The forms as compiled for a problem. Raises unless they fit it."""
        if problem in self._compiled:
            return self._compiled[problem]
        maps = problem.compiler.options.get("entity_maps")
        t = problem.statement.t
        for form in self.items:
            with on_all_ranks(problem.layout.comm):
                check_coefficients(
                    "form", form, self.layout.spaces[0], t, other_meshes=maps is not None
                )
            require_inside("form", form, maps)
        problem.statement.look_for_time([("form", form) for form in self.items], self.symbols)
        functionals = Functionals(problem.compiler, self.layout, self.items, self.unknowns)
        self._compiled[problem] = functionals
        return functionals

    def _checked(self, returned: Any) -> ufl.Form:
        """Raise unless the user's function has returned a scalar form in its arguments."""
        form = checked_form("what form returns", returned, rank=0)
        if any(is_view(other, symbol) for other in coefficients(form) for symbol in self.symbols):
            raise ValueError("form takes a part by .sub or .split. Use ufl.split or indexing.")
        if form is None or not any(contains(form, symbol) for symbol in self.symbols):
            which = "neither of its arguments" if len(self.unknowns) > 1 else "no field"
            raise ValueError(f"form returned a form that depends on {which}.")
        check_tags("form", form)
        return form
