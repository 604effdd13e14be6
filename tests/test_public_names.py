"""Programs written against a release keep working: its names and arguments are pinned here."""

import inspect
from operator import attrgetter

from mpi4py import MPI

import pytest

import stwave_dolfinx as stw

pytestmark = pytest.mark.serial

# A later release may add optional arguments at the end of these, and may change nothing else.
SIGNATURES = {
    "AdaptiveTime": "end, degree, *, rtol, start=0.0, max_length=None, breakpoints=(), rho_inf=1.0",
    "Convolution": "form, transfer",
    "Nonlinear": (
        "u, v=None, *, potential=None, force=None, momentum=None, time_points=None, rtol=1e-10"
    ),
    "PML": (
        "lower, upper, speed=None, *, reflection=None, sponge=None, lowest_frequency=None, "
        "radial_axis=None"
    ),
    "DirectSolver": "*, petsc_options=None, petsc_options_prefix=None",
    "DirectSolver.close": "",
    "Periodic": "V, shift, *, phase=1.0",
    "Incident": "V, field, cells",
    "sampled": "times, values, *, degree=3",
    "static": "problem, t=0.0, *, solver=None",
    "Envelope": "V, times, *, quantity='value', expression=None",
    "Integrals": "V, form, times",
    "Reactions": "bc, times",
    "harmonic": "problem, frequencies, drive, *, rtol=1e-06, state=None, solver=None",
    "Response.sample": "points, *, space=None",
    "Response.integrate": "form",
    "Response.power": "cells, *, space=None",
    "Response.far_field": "cells, waves, *, space=None",
    "Response.amplitude": "cells, wave, *, space=None",
    "Spectrum": "V, frequencies, *, quantity='value', window=None",
    "Spectrum.sample": "points, *, space=None",
    "Spectrum.integrate": "form",
    "Spectrum.power": "cells, *, space=None",
    "Spectrum.far_field": "cells, waves, *, space=None",
    "Spectrum.amplitude": "cells, wave, *, space=None",
    **{f"{name}.record": "slab" for name in ("Envelope", "Integrals", "Reactions", "Spectrum")},
    "Tied": "V, facets",
    "Dirichlet": "V, value=0.0, facets=None, *, dofs=None",
    "IterativeSolver": (
        "*, rtol=1e-10, matrix_free=None, petsc_options=None, petsc_options_prefix=None"
    ),
    "IterativeSolver.close": "",
    "KroneckerSolver": "*, stabilised=True, petsc_options=None, petsc_options_prefix=None",
    "KroneckerSolver.close": "",
    "PointSource": "point, signal, direction=None, *, moment=None, space=None",
    "Receivers": "V, points, times, *, quantity='value', expression=None",
    "Receivers.record": "slab",
    "Slab.__call__": "t, out=None",
    "Slab.acceleration": "t, out=None",
    "Slab.energy": "",
    "Slab.velocity": "t, out=None",
    "Solution": "slabs, info",
    "Solution.__call__": "t, out=None",
    "Solution.acceleration": "t, out=None",
    "Solution.energy": "",
    "Solution.errors": "exact, *, quadrature_degree=None",
    "Solution.sample": "points, times, *, space=None, outside=None",
    "Solution.velocity": "t, out=None",
    "Source": "form, signal",
    "State": "t, u, v",
    "TimeSpace": "vertices, degree, *, rho_inf=1.0",
    "TimeSpace.mass_matrix": "*, stabilised=True, full=False",
    "TimeSpace.refined": "times=1",
    "TimeSpace.stiffness_matrix": "*, full=False",
    "TimeSpace.uniform": "end, slabs, degree, *, start=0.0, rho_inf=1.0",
    "TraceMisfit": "points, times, data",
    "WaveProblem": (
        "mass, stiffness, *, damping=None, load=None, t=None, bcs=(), u0=None, v0=None, "
        "entity_maps=None, form_compiler_options=None, jit_options=None, "
        "convolutions=(), pml=None, nonlinear=None"
    ),
    "Writer": "path, V, times, *, name='u', quantity='value', mode='w', expression=None",
    "Writer.close": "",
    "Writer.write": "slab",
    "error_map": "solution, *, solver=None",
    "error_estimate": "solution, *, solver=None, space=False, relative=False",
    "Survey": "problem, time, shots, receivers, *, solver=None, progress=None, state=None",
    "Survey.forward": "keep=False",
    "Survey.vjp": "weights, controls",
    "Survey.jvp": "controls, directions",
    "gradient": "problem, time, misfit, controls, *, solver=None",
    "kronecker_matrix": "problem, time, *, stabilised=True",
    "load_state": "path, V, observers=(), *, same_problem=True",
    "march": "problem, time, *, solver=None, state=None, quadrature_degree=None, progress=None",
    "modes": "problem, count, *, near=0.0, state=None, solver=None",
    "Modes.sample": "points, *, space=None",
    "Modes.integrate": "form",
    "plot.animate": "slabs, path, times, *, component=None, plane=None, limit=None, space=None",
    "plot.snapshot": "function, *, ax=None, component=None, plane=None",
    "plot.spacetime": "solution, *, ax=None, component=None, space=None",
    "plot.traces": "times, traces, *, ax=None",
    "passive_fit": "frequencies, values, *, rtol=0.02",
    "power_law": "exponent, band, *, reference=None, rtol=0.02",
    "read_mesh": "path, comm=COMM_WORLD, *, cracks=False, tags=()",
    "ricker": "frequency, delay",
    "save_state": "path, state, observers=()",
    "solve": "problem, time, *, solver=None, state=None, quadrature_degree=None, progress=None",
    "time_derivative": "expression, t, order=1",
}
PROPERTIES = [
    "AdaptiveTime.breakpoints",
    "AdaptiveTime.degree",
    "AdaptiveTime.end",
    "AdaptiveTime.max_length",
    "AdaptiveTime.rho_inf",
    "AdaptiveTime.rtol",
    "AdaptiveTime.start",
    "Receivers.traces",
    "Integrals.traces",
    "Reactions.traces",
    "Envelope.max",
    "Envelope.min",
    "Envelope.mean",
    "Envelope.rms",
    "Modes.decay_rates",
    "Modes.frequencies",
    "Modes.info",
    "Modes.quality",
    "Response.frequencies",
    "Response.info",
    "Spectrum.frequencies",
    "Slab.degree",
    "Slab.end",
    "Slab.function_space",
    "Slab.start",
    "Slab.state",
    "Solution.function_space",
    "Solution.info",
    "Solution.state",
    "Solution.time",
    "TimeSpace.degree",
    "TimeSpace.nodes",
    "TimeSpace.rho_inf",
    "TimeSpace.vertices",
    "WaveProblem.function_space",
]


def arguments(name):
    signature = inspect.signature(attrgetter(name)(stw))
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(inspect.Signature(parameters))[1:-1]
    return text.replace(repr(MPI.COMM_WORLD), "COMM_WORLD")


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    assert arguments(name) == SIGNATURES[name]


def test_nothing_becomes_public_by_accident():
    found = {f"plot.{name}" for name in stw.plot.__all__}
    for name in set(stw.__all__) - {"plot"}:
        found.add(name)
        item = getattr(stw, name)
        if inspect.isclass(item) and not issubclass(item, Exception):
            members = (m for m in dir(item) if m == "__call__" or not m.startswith("_"))
            found.update(f"{name}.{member}" for member in members)
    without_constructor = {"Modes", "Response", "Slab", "SolverError", "WaveWarning"}
    assert found == {*SIGNATURES, *PROPERTIES, *without_constructor}
    assert issubclass(stw.SolverError, RuntimeError)
    assert issubclass(stw.WaveWarning, UserWarning)
