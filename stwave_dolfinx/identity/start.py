"""The fingerprints of the u and v from which a run starts."""

from dolfinx import fem
from numpy.typing import NDArray
from ufl import H1

from stwave_dolfinx._core.expressions import coefficients
from stwave_dolfinx.identity.expressions import summary_of
from stwave_dolfinx.identity.fingerprint import Fingerprint, agree
from stwave_dolfinx.identity.sketch import Sketch
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.spatial.nonlinear import PhasePoint

_NAMES = "u0", "v0"
# The dofs of a Function often come from an iterative solve, whose error depends on the ranks. So
# their tolerance is this many times that of a formula.
_SOLVED = 1e4


def of_state(
    point: PhasePoint, sketch: Sketch, fields: NDArray, slack: float = _SOLVED
) -> dict[str, Fingerprint]:
    """The fingerprints of a state's u and v, with `slack` times the usual tolerance. Collective."""
    parts = (sketch.of_values(vector, fields) for vector in (point.u, point.v))
    return {name: x.loosened(slack * x.tolerances) for name, x in zip(_NAMES, parts, strict=True)}


def of_initial_values(
    problem: CompiledProblem,
    point: PhasePoint,
    sketch: Sketch,
    fields: NDArray,
    present: PhasePoint | None = None,
) -> dict[str, Fingerprint]:
    """The fingerprints of a problem's u0 and v0, whose state vectors `point` has. Collective.

    Args:
        present: A later state. A Function that is rounding beside it counts as zero.
    """
    parts = of_state(point, sketch, fields, slack=1)
    for name, values in problem.statement.initial.items():
        functions = [
            f for value in values for f in coefficients(value) if isinstance(f, fem.Function)
        ]
        if functions:
            parts[name] = parts[name].loosened(_SOLVED * parts[name].tolerances)
            if present:
                later = of_state(present, sketch, fields, slack=1)
                parts[name] = parts[name].loosened(later[name].tolerances)
        # A dof takes a value that jumps from any of its cells, so the formula must speak for it.
        jumps = [
            f
            for f in functions
            if f.ufl_element() not in H1 and f.function_space not in problem.layout.spaces
        ]
        if jumps and all(map(coefficients, values)):
            summary = summary_of(values, (), problem.statement.t)
            parts[f"{name} as stated"] = Fingerprint.joined(
                [Fingerprint.of(summary.shape, 0), summary.numbers]
            )
    return parts


def start_difference(first: dict[str, Fingerprint], second: dict[str, Fingerprint]) -> str:
    """The name of the value in which two starts differ. It is empty if they do not."""
    for name in _NAMES:
        stated = f"{name} as stated"
        is_stated_alike = (
            stated in first and stated in second and agree(first[stated], second[stated])
        )
        if not (is_stated_alike or agree(first[name], second[name])):
            return name
    return ""
