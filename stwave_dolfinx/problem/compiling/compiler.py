"""Compiling a problem's forms, with a private clock in place of the user's `t`."""

from copy import copy
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import compute_form_data

from stwave_dolfinx._core.compat import constant_on, interpolation_points
from stwave_dolfinx._core.expressions import coefficients, contains
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.problem.checks.forms import FORM_FAULTS, naming_faults
from stwave_dolfinx.problem.compiling.jit import naming_cache, native_options, use_on_mesh
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.spaces.blocks import block_of, mesh_of, pieces_of


class Piece(NamedTuple):
    """The integrals of a form that are in one block and over one mesh.

    Attributes:
        block: The block of the test function and of the trial function, as far as there are any.
        symbolic, compiled: The integrals as a UFL form, and as DOLFINx's form.
    """

    block: tuple[int, ...]
    symbolic: ufl.Form
    compiled: fem.Form


class Compiler:
    """Compiles the forms of one statement. It keeps none of them. Its methods are collective.

    Attributes:
        clock: The Constant from which compiled forms read the time.
        options: The keyword arguments of `fem.form`.
    """

    def __init__(
        self,
        statement: Statement,
        entity_maps: Any,
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
    ) -> None:
        self.statement = statement
        self.mesh = statement.mesh
        self.t = statement.t
        self.clock = self.constant()
        self._operands: dict[int, tuple[fem.Function, ...]] = {}
        self._directions: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self.options: dict[str, Any] = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": native_options(self.mesh.comm, jit_options),
        }
        if jit_options:
            for space in statement.spaces:
                use_on_mesh(space.mesh, jit_options)
        if entity_maps is not None:
            self.options["entity_maps"] = entity_maps

    def operands(self, number: int) -> tuple[fem.Function, ...]:
        """One Function for each block, to stand for a test or trial function in derivatives.

        All derivatives share these Functions, since each Function takes communicators.

        Args:
            number: 0 for the test function, and 1 for the trial function.
        """
        if number not in self._operands:
            self._operands[number] = tuple(map(fem.Function, self.statement.spaces))
        return self._operands[number]

    def direction(self, variable: Any) -> Any:
        """The Function or Constant that holds the change of a variable, in all its derivatives."""
        if variable not in self._directions:
            self._directions[variable] = (
                fem.Function(variable.function_space)
                if isinstance(variable, fem.Function)
                else fem.Constant(self.mesh, np.zeros(variable.ufl_shape, default_scalar_type))
            )
        return self._directions[variable]

    def constant(self) -> fem.Constant:
        """A new scalar Constant."""
        return fem.Constant(self.mesh, default_scalar_type(0))

    def pieces(self, name: str, form: ufl.Form) -> list[Piece]:
        """Compile a form of any blocks and meshes, as one `Piece` for each block and mesh."""
        return [Piece(block_of(f.integrals()[0]), f, self.form(name, f)) for f in pieces_of(form)]

    def form(self, name: str, form: ufl.Form) -> fem.Form:
        """Compile a form of one block and mesh. It then reads the time from `clock`."""
        form = _with_constants_on(mesh_of(form.integrals()[0]), self._on_clock(form))
        with naming_faults(name), naming_cache(self.options["jit_options"]):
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

    def expression(self, name: str, expression: Any, space: fem.FunctionSpace) -> fem.Expression:
        """Compile an expression for interpolation into a space. It reads the time from `clock`."""
        return self.at_points(name, expression, space.mesh, interpolation_points(space))

    def at_points(self, name: str, expression: Any, mesh: Mesh, points: NDArray) -> fem.Expression:
        """Compile an expression for reference points (count, tdim). It reads the `clock`."""
        expression = _with_constants_on(mesh, self._on_clock(expression))
        with naming_faults(name), naming_cache(self.options["jit_options"]):
            return fem.Expression(
                expression,
                points,
                comm=self.mesh.comm,
                dtype=default_scalar_type,
                jit_options=dict(self.options["jit_options"]),
            )

    def _on_clock(self, item: Any) -> Any:
        """The form or expression with `clock` in place of the user's `t`."""
        if not contains(item, self.t):
            return item
        # The real part may be compared, as in conditional(t < 1, ...).
        return ufl.replace(item, {self.t: ufl.real(self.clock) if IS_COMPLEX else self.clock})


def _with_constants_on(mesh: Mesh, item: Any) -> Any:
    """The item with each Constant of another mesh replaced by a twin on `mesh`.

    The compilers fail on a Constant that was made on a mesh's parent or on its submesh.
    """
    constants = [c for c in coefficients(item) if isinstance(c, fem.Constant)]
    twins = {c: constant_on(mesh, c) for c in constants if c.ufl_domain() != mesh.ufl_domain()}
    return ufl.replace(item, twins) if twins else item
