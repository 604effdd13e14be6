"""Compiling a problem's forms, with a private clock in place of the user's `t`."""

from copy import copy
from functools import cached_property
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import NDArray
from ufl.algorithms import compute_form_data

from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.problem.checks import FORM_FAULTS, naming_faults
from stwave_dolfinx.problem.expressions import contains
from stwave_dolfinx.problem.statement import Statement


class Compiler:
    """Compiles the forms of one statement, for their owners to keep. Collective.

    Attributes:
        clock: The Constant from which compiled forms read the time.
    """

    def __init__(
        self,
        statement: Statement,
        entity_maps: Any,
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
    ) -> None:
        self.statement, self.space, self.t = statement, statement.space, statement.t
        self.clock = self.constant()
        self.options = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        } | ({} if entity_maps is None else {"entity_maps": entity_maps})

    @cached_property
    def test_operand(self) -> fem.Function:
        """What the derivatives of all linear forms share, since a Function takes communicators."""
        return fem.Function(self.space)

    def constant(self) -> fem.Constant:
        """A new scalar Constant."""
        return fem.Constant(self.space.mesh, default_scalar_type(0))

    def form(self, name: str, form: ufl.Form) -> fem.Form:
        """The compiled form, which reads the time from `clock`."""
        form = self._on_clock(form)
        with naming_faults(name):
            # These faults are no Exceptions in every release. Inside the compiler they would leave
            # a stale lock in its cache, and the other ranks waiting for rank 0.
            try:
                compute_form_data(form, complex_mode=IS_COMPLEX)
            except FORM_FAULTS:
                raise
            except Exception:
                pass  # the compiler reports all others, on all ranks
            # DOLFINx writes into the options.
            return fem.form(form, **{key: copy(value) for key, value in self.options.items()})

    def expression(self, name: str, expression: Any, points: NDArray) -> fem.Expression:
        """The compiled expression, which reads the time from `clock`."""
        with naming_faults(name):
            return fem.Expression(
                self._on_clock(expression),
                points,
                comm=self.space.mesh.comm,
                dtype=default_scalar_type,
                jit_options=dict(self.options["jit_options"]),
            )

    def _on_clock(self, item: Any) -> Any:
        if not contains(item, self.t):
            return item
        # The real part may be compared, as in conditional(t < 1, ...).
        return ufl.replace(item, {self.t: ufl.real(self.clock) if IS_COMPLEX else self.clock})
