"""The data of a run: its load, its boundary values and its start."""

from dataclasses import dataclass
from typing import NamedTuple

from stwave_dolfinx._core.changes import Snapshot
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.separation import time_factors
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.coefficients import snapshot_of
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.incident.load import IncidentLoad
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.instants import EPSILON
from stwave_dolfinx.temporal.signals import Integrator, Rule


class Start(NamedTuple):
    """Where a run starts, with the user's degree in time and the largest |t| of all slabs."""

    point: PhasePoint
    degree: int
    time_scale: float

    def beside(self, t: float, after: bool) -> float:
        """A time just after or before a vertex of the run, beyond its rounding."""
        return t + (16 if after else -16) * EPSILON * self.time_scale

    def end_of(self, slab: SlabPolynomial) -> PhasePoint:
        """u and ∂u/∂t just before the end of a slab."""
        return PhasePoint(self.beside(slab.last.t, after=False), slab.last.u, slab.derivative(1.0))


@dataclass(frozen=True, eq=False)
class Data:
    """What a run applies its `Operators` to.

    Attributes:
        coefficient_signals: The factors in t alone of the terms m and f.
        coefficients: All those of the problem, as the run has read them.
        incident: Those terms of the load.
    """

    start: Start
    load: Load
    boundary: Boundary
    coefficient_signals: list[Integrator]
    coefficients: Snapshot
    incident: list[IncidentLoad]

    @property
    def sampled(self) -> list[SampledField]:
        """The data that depend on time and do not separate."""
        return self.load.fields + [self.boundary.values] * self.boundary.depends_on_time


def read_data(
    problem: CompiledProblem, operators: Operators, start: Start, rule: Rule | None
) -> Data:
    """With the coefficients as they are now. No matrix is assembled. Collective."""
    statement, t = problem.statement, problem.statement.t
    signals = [
        Integrator(as_signal(factor, t), f"a factor of {name}", SCALAR)
        for name, form in (statement.varying | statement.nonlinear_forms).items()
        for factor in time_factors([part.integrand() for part in form.integrals()], t)
    ]
    boundary = Boundary(operators.comm, problem.conditions, operators.constrained, t, shots=1)
    coefficients = snapshot_of(
        statement, statement.named_forms() + statement.boundary_values() + statement.loads.fields()
    )
    load, incident = read_load(problem.loads, operators, start, rule)
    return Data(start, load, boundary, signals, coefficients, incident)


def read_load(
    forms: LoadForms, operators: Operators, start: Start, rule: Rule | None
) -> tuple[Load, list[IncidentLoad]]:
    """A load with the coefficients as they are now, and its incident waves. Collective."""
    incident = [
        IncidentLoad(*item, forms.compiler, operators, start.point.t)
        for item in forms.stated.incident.items()
    ]
    return Load(forms, rule, incident), incident
