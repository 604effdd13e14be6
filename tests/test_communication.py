"""No block of `on_all_ranks` communicates, since a rank that fails leaves the block early."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from coupled import bar, problem
from dolfinx import fem, io, mesh
from problems import WORLD, constant, rich, square, wave, written
from submeshes import problem_of, seabed
from ufl import dx, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS

pytestmark = [pytest.mark.two_ranks, pytest.mark.filterwarnings("ignore::UserWarning")]
TIME = stw.TimeSpace.uniform(0.2, 2, 3)


def solves():
    s = square(5)
    rho = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    rho.x.array[:], omega = 1, constant(s.mesh, 2.0)
    moving = stw.PointSource(lambda t: np.column_stack([0.4 + t, 0.5 + 0 * t]), np.sin)
    top = mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[1] == 1)
    in_box = fem.Function(rho.function_space)
    in_box.interpolate(lambda x: abs(x[0] - 0.5) < 0.3)
    layered = wave(
        s,
        mass=inner(rho * s.u, s.w) * dx,
        load=[inner(ufl.sin(omega * s.t) * in_box, s.w) * dx, moving],
        bcs=[stw.Dirichlet(s.V, lambda x, t: t * x[0], top), stw.Dirichlet(s.V, dofs=[0])],
        pml=stw.PML((0.2, 0), (0.8, 1), 1.0),
    )
    misfit = stw.TraceMisfit([(0.5, 0.5)], [0.1], [[0.0]])
    stw.gradient(layered, TIME, misfit, [rho, omega])
    shots = [stw.PointSource((0.5, y), np.sin) for y in (0.3, 0.6)]
    survey = stw.Survey(
        layered, TIME, shots, stw.Integrals(s.V, lambda u, _: u * u * ufl.dx, [0.1])
    )
    survey.vjp(survey.jvp([rho], [rho]), [omega])
    stw.error_estimate(stw.solve(layered, TIME))
    stw.solve(rich(s), stw.AdaptiveTime(0.2, 3, rtol=1e-2))
    sensor = bar()
    charged = problem(sensor, load=inner(ufl.cos(sensor.t), sensor.q) * dx)
    for kind in (stw.DirectSolver, stw.IterativeSolver, stw.KroneckerSolver):
        stw.solve(charged, TIME, solver=kind(petsc_options={"ksp_error_if_not_converged": False}))
    return stw.solve(layered, TIME)


def studies():
    s = square(5)
    base = stw.Dirichlet(s.V, 0, mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[1] == 0))
    cells = mesh.locate_entities(s.mesh, 2, lambda x: x[1] > 0.59)
    load = stw.Incident(s.V, lambda x, t: np.sin(t - x[1]), cells)
    lit = wave(s, bcs=[base, stw.Periodic(s.V, (1, 0))], load=load)
    observers = (
        stw.Spectrum(s.V, [1], window=(0, 0.1)),
        stw.Envelope(s.V, [0.1]),
        stw.Integrals(s.V, lambda u, v: u * dx, [0.1]),
    )
    for observer in (*observers, stw.Reactions(base, [0.1])):
        observer.record(stw.solve(lit, TIME, state=stw.static(lit))[0])
    upper = mesh.locate_entities(s.mesh, 2, lambda x: x[1] > 0.79)
    with pytest.raises(ValueError, match="does not solve the equation"):
        observers[0].far_field(upper, [lambda x, f: x[1]])
    tone = stw.Incident(s.V, lambda x, f: np.exp(-2j * np.pi * f * x[1]), cells)
    stw.harmonic(lit, np.linspace(0.1, 0.2, 6), [tone, base, stw.PointSource((0.5, 0.1), np.sin)])
    stw.modes(lit, 2)
    layer = stw.PML((0, 0.2), (1, 1))
    stw.solve(wave(s, bcs=[], load=load, pml=layer), stw.TimeSpace.uniform(20.0, 4, 3))
    if TAKES_BLOCKED_FORMS:
        bed = seabed()
        top = mesh.locate_entities_boundary(bed.mesh, 1, lambda x: x[1] == 1)
        surface = ufl.ds(1, domain=bed.mesh, subdomain_data=mesh.meshtags(bed.mesh, 1, top, 1))
        problem_of(bed, damping=inner(bed.p, bed.q) * surface)


def outputs(solution, folder):
    V, times = solution.function_space, [0.1, 0.2]
    solution(0.1, out=fem.Function(V))
    stw.Receivers(V, [(0.5, 0.5)], times, expression=ufl.grad).record(solution[0])
    for name in ("wave.bp", "12:30/wave.xdmf"):
        with stw.Writer(folder / name, V, times) as writer:
            writer.write(solution[0])
    stw.save_state(folder / "state", solution.state)
    stw.load_state(folder / "state", V)
    stw.plot.snapshot(solution(0.1))
    stw.plot.animate(solution, folder / "wave.gif", times)
    with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 2)
        file.write_mesh(V.mesh)
        file.write_meshtags(mesh.meshtags(V.mesh, 2, cells, 1), V.mesh.geometry)
    stw.read_mesh(folder / "mesh.xdmf")
    nodes = "$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 2 0 0\n$EndNodes\n"
    elements = "$Elements\n2\n1 1 0 1 2\n2 1 0 2 3\n$EndElements\n"
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + nodes + elements
    stw.read_mesh(written(folder / "mesh.msh", text))


@pytest.mark.parametrize("first", [0, 1])
def test_the_blocks_run_on_one_rank_after_the_other(first, folder, monkeypatch):
    callers = set()

    def in_turn(module):
        @contextmanager
        def block(comm):  # a block that communicates would hang here
            callers.add(module)
            with on_all_ranks(comm):
                if comm.size > 1 and comm.rank != first:
                    comm.recv(source=first)
                try:
                    yield
                finally:
                    if comm.size > 1 and comm.rank == first:
                        comm.send(None, dest=1 - first)

        return block

    users = {
        name
        for name, module in sys.modules.items()
        if name.startswith("stwave_dolfinx.") and hasattr(module, "on_all_ranks")
    } - {on_all_ranks.__module__}
    users -= set() if TAKES_BLOCKED_FORMS else {"stwave_dolfinx.problem.checks.submeshes"}
    for name in users:
        monkeypatch.setattr(sys.modules[name], "on_all_ranks", in_turn(name))
    outputs(solves(), folder)
    studies()
    assert set().union(*WORLD.allgather(callers)) == users
