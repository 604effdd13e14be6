"""An argument that differs between ranks raises the same error on all of them."""

import inspect
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import IS_COMPLEX, WORLD, constant, line, wave
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core import agreement
from stwave_dolfinx._core.checksums import checksum

pytestmark = pytest.mark.two_ranks
TIME = stw.TimeSpace.uniform(1.0, 2, 2)
IS_FIRST = WORLD.rank == 0
MAY_DIFFER = {"progress", "ax", "path", "limit"}
# These names need no mesh, or take no argument from the user.
NOT_COLLECTIVE = {
    *("PML", "AdaptiveTime", "TimeSpace", "Convolution", "Nonlinear", "Source", "PointSource"),
    *("DirectSolver", "IterativeSolver", "KroneckerSolver", "State", "TraceMisfit"),
    *("Modes", "Response", "Slab", "Solution", "SolverError", "WaveWarning", "plot"),
    *("passive_fit", "power_law", "ricker", "sampled", "time_derivative"),
}


def either(first, other):
    return first if IS_FIRST else other


@pytest.fixture(scope="module")
def s():
    s = SimpleNamespace(**vars(line()))
    s.c, s.d = constant(s.mesh, 1.0), constant(s.mesh, 2.0)
    s.bc = stw.Dirichlet(s.V)
    s.problem = wave(s, mass=s.c * s.mass, stiffness=s.d * s.stiffness, bcs=[s.bc], v0=1.0)
    s.solution = stw.solve(s.problem, TIME)
    s.receivers = stw.Receivers(s.V, [0.7], [1.0])
    s.survey = stw.Survey(s.problem, TIME, [stw.PointSource([0.3], np.sin)], s.receivers)
    s.ends = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] < 0.5)
    return s


def valid_calls(s, folder):
    """Each collective name and method, with arguments that it takes."""
    V, slab, state = s.V, s.solution[0], s.solution.state
    run = {"problem": s.problem, "time": TIME}
    spectrum = stw.Spectrum(V, [1.0], window=(0, 1))
    observers = [
        (stw.Receivers, {"V": V, "points": [0.5], "times": [0.5]}),
        (stw.Spectrum, {"V": V, "frequencies": [1.0]}),
        (stw.Integrals, {"V": V, "form": lambda u, v: u * dx, "times": [0.5]}),
        (stw.Reactions, {"bc": s.bc, "times": [0.5]}),
        (stw.Envelope, {"V": V, "times": [0.5]}),
    ]
    frames = {"path": folder / "a.xdmf", "V": V, "times": [0.5]}
    return [
        (stw.WaveProblem, {"mass": s.mass, "stiffness": s.stiffness}),
        (stw.Dirichlet, {"V": V}),
        (stw.Periodic, {"V": V, "shift": 1.0}),
        (stw.Tied, {"V": V, "facets": s.ends}),
        (stw.Incident, {"V": V, "field": lambda x, t: x[0], "cells": [0]}),
        *((call, run) for call in (stw.solve, stw.march, stw.kronecker_matrix)),
        (stw.static, {"problem": s.problem}),
        (stw.harmonic, {"problem": s.problem, "frequencies": [0.7], "drive": s.bc}),
        (stw.modes, {"problem": s.problem, "count": 1}),
        (stw.error_estimate, {"solution": s.solution}),
        (stw.error_map, {"solution": s.solution}),
        (stw.gradient, {**run, "misfit": stw.TraceMisfit([0.5], [1], [[0]]), "controls": [s.c]}),
        (stw.Survey, {**run, "shots": [None], "receivers": s.receivers}),
        (s.survey.forward, {}),
        (s.survey.vjp, {"weights": [[[1.0]]], "controls": [s.c]}),
        (s.survey.jvp, {"controls": [s.c], "directions": [1.0]}),
        *(
            (getattr(result, name), {"t": 0.25})
            for result in (s.solution, slab)
            for name in ("__call__", "velocity", "acceleration")
        ),
        (s.solution.errors, {"exact": s.x[0]}),
        (s.solution.sample, {"points": [0.5], "times": [0.5]}),
        *observers,
        *((kind(**given).record, {"slab": slab}) for kind, given in observers),
        (spectrum.__getitem__, {"index": 0}),
        (spectrum.sample, {"points": [0.5]}),
        (spectrum.power, {"cells": [0]}),
        (spectrum.far_field, {"cells": [0], "waves": [lambda x, f: x[0]]}),
        (spectrum.amplitude, {"cells": [0], "wave": lambda x, f: x[0]}),
        (spectrum.integrate, {"form": lambda u: u * dx}),
        (stw.Writer, frames),
        (stw.Writer(**frames).write, {"slab": slab}),
        (stw.save_state, {"path": folder / "a.chk", "state": state}),
        (stw.load_state, {"path": folder / "a.chk", "V": V}),
        (stw.read_mesh, {"path": folder / "a.msh"}),
        (stw.plot.snapshot, {"function": state.u}),
        (stw.plot.spacetime, {"solution": s.solution}),
        (stw.plot.animate, {"slabs": s.solution, "path": folder / "a.gif", "times": [0.5]}),
    ]


def test_each_argument_of_each_collective_call(s, folder):
    calls = valid_calls(s, folder)
    assert {call.__name__ for call, _ in calls} >= set(stw.__all__) - NOT_COLLECTIVE
    for call, given in calls:
        for name in inspect.signature(call).parameters:
            if name in MAY_DIFFER:
                continue
            odd = None if name in given else "odd"
            with pytest.raises(ValueError, match="same on every rank"):
                call(**either(given | {name: odd}, given))


CASES = {
    "rtol": lambda s: stw.solve(
        s.problem, TIME, solver=stw.IterativeSolver(rtol=either(1e-3, 1e-9))
    ),
    "auto": lambda s: stw.solve(
        s.problem, TIME, solver=stw.IterativeSolver(rtol=either("auto", 1e-10))
    ),
    "matrix_free": lambda s: stw.solve(
        s.problem, TIME, solver=stw.IterativeSolver(matrix_free=either(False, None))
    ),
    "options": lambda s: stw.static(
        s.problem, solver=stw.DirectSolver(petsc_options=either({"pc_type": "lu"}, None))
    ),
    "adaptive": lambda s: stw.solve(s.problem, stw.AdaptiveTime(1, 2, rtol=either(0.1, 0.01))),
    "degrees": lambda s: stw.solve(s.problem, stw.TimeSpace([0, 1, 2], either([2, 3], [3, 2]))),
    "quantity": lambda s: stw.Receivers(s.V, [0.5], [1], quantity=either("value", "velocity")),
    "problem": lambda s: stw.solve(either(s.problem, wave(s)), TIME),
    "bcs": lambda s: wave(s, bcs=(bc for bc in either([s.bc], []))),
    "zero form": lambda s: wave(s, damping=either(0, 1) * s.mass),
    "wavelet": lambda s: wave(s, load=stw.PointSource([0.5], stw.ricker(either(1, 2), 1))),
    "record": lambda s: wave(
        s, load=stw.PointSource([0.5], stw.sampled([0, 1], [0, either(1, 2)], degree=1))
    ),
    "transfer": lambda s: wave(
        s, convolutions=[stw.Convolution(s.mass, ([1], either([1], [1, 1])))]
    ),
    "layer": lambda s: wave(s, pml=stw.PML(0.2, either(0.8, 1))),
    "arity": lambda s: stw.Dirichlet(s.V, either(lambda x: x[0], lambda x, t: x[0])),
    "expression": lambda s: stw.Receivers(s.V, [0.5], [1], expression=either(ufl.grad, ufl.sin)),
    "form": lambda s: stw.Integrals(s.V, lambda u, v: either(u, u * u) * dx, [1]),
    "slab": lambda s: s.receivers.record(s.solution[either(0, 1)]),
    "observers": lambda s: stw.save_state("a.chk", s.solution.state, either([s.receivers], [])),
    "frames": lambda s: stw.plot.animate(stw.march(s.problem, TIME), "a.gif", either([1], None)),
    "controls": lambda s: s.survey.vjp([[[1.0]]], [either(s.c, s.d)]),
    "t": lambda s: stw.WaveProblem(s.mass, s.d * s.stiffness, t=either(s.d, s.t)),
    "run": lambda s: stw.error_estimate(either(s.solution, stw.solve(s.problem, TIME))),
    "maps": lambda s: wave(s, entity_maps=either([], 3)),
    "method": lambda s: either(s.solution, s.solution.velocity)(0.5),
    "keyword": lambda s: stw.static(s.problem, **either({"time": 1}, {})),
}


@pytest.mark.parametrize("case", CASES)
def test_arguments_that_are_valid_on_each_rank(s, case):
    with pytest.raises(ValueError, match="every rank"):
        CASES[case](s)


@pytest.mark.skipif(IS_COMPLEX, reason="needs a real PETSc build")
def test_the_tolerance_of_nonlinear_terms(s):
    u = fem.Function(s.V)
    with pytest.raises(ValueError, match="nonlinear must be the same on every rank"):
        wave(s, nonlinear=stw.Nonlinear(u, potential=u**4 * dx, rtol=either(1e-3, 1e-9)))


def test_what_may_differ(s):
    if IS_FIRST:  # its own objects shift UFL's counters
        own = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        stw.Dirichlet(own, fem.Function(own))
    rounded = either(0.3, 0.1 + 0.2)
    load = inner(rounded * constant(s.mesh, 1.0), s.w) * dx
    problem = wave(s, bcs=[stw.Dirichlet(s.V, either(0, 0.0), s.ends)], load=load)
    solution = stw.solve(problem, TIME, progress=either(False, None))
    values = solution.sample(either([0.5], np.array([0.5])), either((0, 1), np.array([-0.0, 1])))
    assert values[1, 0] > 0


def test_a_rank_without_a_mesh_stops_waiting(monkeypatch):
    monkeypatch.setattr(agreement, "_PATIENCE", 0.01)
    if IS_FIRST:
        with pytest.raises(TypeError, match="bc must be a Dirichlet"):
            stw.Reactions(None, [1.0])
    WORLD.barrier()
    if not IS_FIRST:  # a rank that comes late still learns of it
        with pytest.raises(ValueError, match="every rank"):
            stw.read_mesh("a.msh")
    WORLD.barrier()
    assert stw.Dirichlet(line().V).dofs.size  # later calls are in step again


def test_checksums_see_shapes_and_masks():
    arrays = np.zeros(4), np.zeros((2, 2)), np.ma.masked_array(np.zeros(4), [1, 0, 0, 0])
    assert len({checksum(array, set()) for array in arrays}) == 3


def test_checksums_do_not_see_the_container():
    table = np.arange(6.0).reshape(2, 3)
    alike = table, table.tolist(), list(table), np.asfortranarray(table, int)
    assert len({checksum(value, set()) for value in alike}) == 1
