"""The one way in which a `Spectrum`, `Modes` and a `Response` are read."""

import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from stwave_dolfinx._core.agreement import collective, latest_call
from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.machine import require_memory
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.diagnostics.points import PointWarnings
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.probes.probe import Reading
from stwave_dolfinx.results.probes.scalar_forms import ScalarForms
from stwave_dolfinx.scheme.compiled import CompiledProblem, compiled_of
from stwave_dolfinx.scheme.incident.shell import Shell
from stwave_dolfinx.scheme.terms import TermForms
from stwave_dolfinx.spaces.blocks import member_index
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spaces.points import PointEvaluator, as_points


class Expansion(NamedTuple):
    """A complex field for each frequency, as a combination of vectors that all of them share.

    Attributes:
        basis: Real or complex state vectors, (vectors, owned dofs). They hold the boundary values.
        coefficients: The dense or sparse array (frequencies, vectors), the same on all ranks.
    """

    basis: NDArray
    coefficients: NDArray | sparse.csr_array

    @classmethod
    def of_rows(cls, rows: NDArray) -> "Expansion":
        """The fields that are given as one state vector each, (frequencies, owned dofs)."""
        return cls(rows, sparse.csr_array(sparse.identity(len(rows))))

    def field(self, index: int) -> NDArray[np.complex128]:
        """The state vector at one frequency, (owned dofs,)."""
        row = self.coefficients[[index]]
        # Unless the parts are kept apart, NumPy makes a complex copy of a real basis.
        return (row.real @ self.basis + 1j * (row.imag @ self.basis))[0]

    def read(self, reading: Reading) -> NDArray[np.complex128]:
        """Some linear functionals of each field, (frequencies, functionals). Collective."""
        return np.asarray(self.coefficients @ reading.of(self.basis), complex)


class Origin(NamedTuple):
    """The problem that some fields come from.

    Attributes:
        forms: Its linear terms, with the layer that was used.
        coefficients: Its meshes, Functions and Constants, as they were read for the fields.
        shells: The shell of each incident wave that acted, by the wave's name.
    """

    problem: CompiledProblem
    forms: TermForms
    coefficients: Snapshot
    shells: dict[str, Shell]

    def point_warnings(self, space: fem.FunctionSpace) -> PointWarnings:
        """The check of points at which the problem's space, or a member of it, is read."""
        layout = self.problem.layout
        profile = self.forms.layer.profile if self.forms.layer else None
        return PointWarnings(profile, self.shells, layout.owned[layout.spaces.index(space)])


class FrequencyFields:
    """One complex field for each of some frequencies. Making one and its methods are collective.

    The methods use the mesh and the coefficients that the problem had when it was solved.

    Args:
        layout: The layout of the state vectors of `expansion`. It fills in the dependent dofs.
        frequencies: The real array (frequencies,).
        origin: None while the problem is not known.
    """

    def __init__(
        self, layout: Layout, frequencies: NDArray, expansion: Expansion, origin: Origin | None
    ) -> None:
        self._layout = layout
        self._frequencies = frequencies
        self._expansion = expansion
        self._origin = origin
        # By these two, the ranks check that they call a method of the same object.
        self._comm = layout.comm
        self._serial = latest_call(layout.comm)

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """The frequencies, in cycles per unit of time."""
        return self._frequencies.copy()

    def __len__(self) -> int:
        return len(self._frequencies)

    @collective()
    def __getitem__(self, index: int) -> tuple[Any, Any]:
        """The field at a frequency, as new Functions (real, imag), or two tuples of them."""
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no field {index} among these {len(self)}.")
        # A constraint may have complex weights, so the parts are taken after it has acted.
        values = self._layout.values(self._whole().field(operator.index(index)))
        unconstrained = Layout(self._layout.space)
        real = unconstrained.function(values.real, name="real")
        return real, unconstrained.function(values.imag, name="imag")

    @collective()
    def sample(self, points: ArrayLike, *, space: fem.FunctionSpace | None = None) -> NDArray:
        """The fields as a complex array `(frequencies, points, *value_shape)`.

        Args:
            points: One row per point, the same on all ranks.
            space: For blocked forms, the member.
        """
        layout = self._layout
        expansion = self._whole()
        block = member_index("space=", space, layout.space)
        member = layout.spaces[block]
        with self._as_solved():
            evaluator = PointEvaluator(member, points)
        size = 16 * (len(self) + len(expansion.basis)) * math.prod(evaluator.shape)
        what = f"Sampling {len(self):,} frequencies at {evaluator.shape[0]:,} points"
        require_memory(layout.comm, size, what, "Take fewer points at a time.")
        if self._origin:
            warnings = self._origin.point_warnings(member)
            warnings("point", as_points("points", points, member.mesh), evaluator)
        reading = Reading(evaluator.matrix, layout.owned_dofs(block), layout)
        return expansion.read(reading).reshape(len(self), *evaluator.shape)

    @collective()
    def integrate(self, form: Callable) -> NDArray:
        """Integrals of the fields, as a complex array `(frequencies,)` or `(frequencies, forms)`.

        Args:
            form: A function of u that returns a scalar form, or a list of them. Each must be
                linear in u. For blocked forms, u is a tuple.
        """
        layout = self._layout
        expansion = self._whole()
        forms = ScalarForms("integrate", layout.space, form, ("u",))
        problem = self._origin.problem if self._origin else _plain_problem(layout)
        with self._as_solved():
            functionals = forms.compiled(problem)
            if functionals.general:
                raise ValueError(_NOT_LINEAR)
            reading = Reading(functionals.rows(0), np.arange(layout.size), layout)
        return expansion.read(reading).reshape(len(self), *forms.shape)

    def _whole(self) -> Expansion:
        """The fields. A subclass that gathers them raises here, unless they are complete."""
        return self._expansion

    def _as_solved(self) -> AbstractContextManager:
        """A block in which the mesh and the coefficients are those that the fields belong to."""
        return self._origin.coefficients.restored() if self._origin else nullcontext()


_NOT_LINEAR = (
    "form must be linear in u, and free of t. Assemble any other form with the Functions of [i]."
    + (" inner conjugates its second argument, so put u first." if IS_COMPLEX else "")
)


def _plain_problem(layout: Layout) -> CompiledProblem:
    """A problem with only a mass on a space. It compiles the forms of fields from a file."""
    (u,), (w,) = layout.arguments(1), layout.arguments(0)
    return compiled_of(WaveProblem(ufl.inner(u, w) * ufl.dx, None))
