"""A stored file of version 4 opens, and still knows its own problem."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import WORLD, constant, distance, gap, symbols
from ufl import dx, inner, sin

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
SAMPLE = Path(__file__).parent / "data/version_4.chk"
TIME, TIMES = stw.TimeSpace.uniform(1.0, 8, 4), np.linspace(0, 1, 9)


def membrane(modulus=2.0):
    """data/version_4.chk holds its state and observers after four slabs. None may ever change."""
    s = symbols(mesh.create_unit_square(WORLD, 2, 2))
    held = stw.Dirichlet(s.V, sin(s.t) ** 3 * s.x[0])
    problem = stw.WaveProblem(
        s.mass,
        constant(s.mesh, modulus) * s.stiffness + sin(s.t) * s.mass,
        damping=s.mass,
        convolutions=[stw.Convolution(s.stiffness, ([0.1, 0], [1, 2]))],
        load=[
            stw.PointSource((0.3, 0.4), stw.ricker(1.0, 0.5)),
            inner(sin(s.t * s.x[1]), s.w) * dx,
        ],
        t=s.t,
        bcs=[held],
        v0=lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]),
    )
    weight = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    weight.interpolate(lambda x: 1 + x[0])
    observers = [
        stw.Receivers(s.V, [(0.6, 0.3)], TIMES, expression=lambda u: s.t * u.dx(0)),
        stw.Integrals(s.V, lambda u, v: weight * v * dx, TIMES),
        stw.Reactions(held, TIMES),
    ]
    return s.V, problem, observers


def last_state(slabs, observers):
    for slab in slabs:
        for observer in observers:
            observer.record(slab)
    return slab.state


def test_the_run_goes_on_as_an_unbroken_one():
    V, problem, observers = membrane()
    state = stw.load_state(SAMPLE, V, observers)
    resumed = last_state(stw.march(problem, TIME, state=state), observers)
    traces = [observer.traces for observer in observers]
    whole = last_state(stw.march(problem, TIME), observers)
    assert state.t == 0.5 and distance(resumed.u, whole.u) < 1e-9
    for found, observer in zip(traces, observers, strict=True):
        assert found is not observer.traces and gap(found, observer.traces) < 1e-7


def test_another_problem_is_refused():
    V, problem, _ = membrane(modulus=2.001)
    with pytest.raises(ValueError, match="stiffness"):
        stw.march(problem, TIME, state=stw.load_state(SAMPLE, V))
