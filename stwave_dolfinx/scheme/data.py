"""The data of a run: its load, its boundary values and its start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.temporal.signals import Integrator, Rule


@dataclass(frozen=True, eq=False)
class Data:
    """What a run applies its `Operators` to.

    Attributes:
        load_forms: What the problem's load was made from, with the run's copies of its signals.
        coefficient_signals: The factors of the terms m and f that depend on t alone.
        coefficients: The meshes, Functions and Constants, as the run has read them.
        incident: The terms of the load that are incident waves.
    """

    start: Start
    load: Load
    load_forms: LoadForms
    boundary: Boundary
    coefficient_signals: list[Integrator]
    coefficients: Snapshot
    incident: list[IncidentLoad]

    @property
    def sampled(self) -> list[SampledField]:
        """The parts of the load that do not separate, and then any boundary values that move."""
        return self.load.fields + ([self.boundary.values] if self.boundary.depends_on_time else [])


def read_data(
    problem: CompiledProblem,
    forms: LoadForms,
    operators: Operators,
    start: Start,
    rule: Rule | None,
    further_forms: Sequence[tuple[str, Any]],
) -> Data:
    """Read a problem's data with the coefficients as they are now. Collective.

    Args:
        forms: The load's forms, with the run's copies of its signals.
        rule: The user's Gauss rule in time for the load, if there is one.
        further_forms: Named forms and fields whose coefficients are copied with the problem's.
    """
    statement, t = problem.statement, problem.statement.t
    signals = [
        Integrator(as_signal(factor, t), f"a factor of {name}", SCALAR)
        for name, form in (statement.varying | statement.nonlinear_forms).items()
        for factor in time_factors([part.integrand() for part in form.integrals()], t)
    ]
    boundary = Boundary(operators.comm, problem.conditions, operators.constrained, t, shots=1)
    items = statement.named_forms() + statement.boundary_values() + statement.loads.fields()
    coefficients = snapshot_of(statement, [*items, *further_forms])
    load, incident = read_load(forms, operators, start, rule)
    return Data(start, load, forms, boundary, signals, coefficients, incident)


def read_load(
    forms: LoadForms, operators: Operators, start: Start, rule: Rule | None
) -> tuple[Load, list[IncidentLoad]]:
    """Assemble a load with the coefficients as they are now. Collective.

    Returns:
        The whole load, and those of its terms that are incident waves.
    """
    incident = [
        IncidentLoad(name, wave, forms.compiler, operators, start)
        for name, wave in forms.stated.incident.items()
    ]
    return Load(forms, rule, incident), incident
