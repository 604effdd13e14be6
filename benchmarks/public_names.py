"""Time each public name on an input and on one ten times as large.

Run it as `python -m benchmarks.public_names [NAME…]`. It prints a table, and publishes nothing.
"""

import sys
import tempfile
import warnings
from collections import deque
from collections.abc import Callable
from itertools import count
from pathlib import Path
from time import process_time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib import pyplot as plt
from ufl import dx, grad, inner

import stwave_dolfinx as stw

SIDES = 40, 126  # cells along a side of the square, for 6,600 and 64,000 dofs
TIME = stw.TimeSpace.uniform(1.0, 20, 4)
TIMES = np.linspace(0, 1, 101)
POINTS = np.linspace((0.3, 0.3), (0.7, 0.6), 20)
PULSE = stw.ricker(4.0, 0.4)
SPEAKER = stw.PointSource((0.45, 0.5), 1.0)
LAYER = stw.PML((0, 0), (1, 0.5), 1.0)


class Input:
    """A shot in a square of P2, and what the public names are given."""

    def __init__(self, side: int, folder: Path) -> None:
        self.side = side
        self.mesh = mesh.create_unit_square(MPI.COMM_WORLD, side, side)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 2))
        self.u, self.w = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, 0.0)
        self.modulus = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.modulus.x.array[:] = 1
        self.mass = inner(self.u, self.w) * dx
        self.stiffness = self.modulus * inner(grad(self.u), grad(self.w)) * dx
        self.top = mesh.locate_entities_boundary(self.mesh, 1, lambda x: x[1] > 1 - 1e-9)
        self.box = mesh.locate_entities(self.mesh, 2, lambda x: abs(x[:2] - 0.5).max(0) < 0.21)
        self.strip = mesh.locate_entities(self.mesh, 2, lambda x: x[0] < 0.76)
        self.wall = stw.Dirichlet(self.V, 0.0, self.top)
        self.problem = self.wave()
        self.solution = stw.solve(self.problem, TIME)
        self._paths = (folder / f"{side}_{k}" for k in count())
        self.checkpoint = self._checkpoint()
        self.mesh_file = self._mesh_file()
        self.survey = self._survey()
        self.spectrum = self._spectrum()
        self.response = self._response()
        self.line = self._line()

    def wave(self, **changes: Any) -> stw.WaveProblem:
        given = {"load": stw.PointSource((0.45, 0.5), PULSE), "bcs": [self.wall], "t": self.t}
        return stw.WaveProblem(self.mass, self.stiffness, **given | changes)

    def run(self, **changes: Any) -> None:
        stw.solve(self.wave(**changes), TIME)

    def path(self, suffix: str) -> Path:
        return next(self._paths).with_suffix(suffix)

    def observed(self, observer: Any) -> Any:
        for slab in self.solution:
            observer.record(slab)
        return observer

    def write(self, suffix: str) -> None:
        with stw.Writer(self.path(suffix), self.V, TIMES[::5]) as writer:
            for slab in self.solution:
                writer.write(slab)

    def draw(self, function: Callable, *given: Any) -> None:
        function(*given)
        plt.gcf().canvas.draw()
        plt.close("all")

    def _checkpoint(self) -> Path:
        stw.save_state(path := self.path(".stw"), self.solution.state)
        return path

    def _mesh_file(self) -> Path:
        with io.XDMFFile(self.mesh.comm, path := self.path(".xdmf"), "w") as file:
            file.write_mesh(self.mesh)
        return path

    def _survey(self) -> stw.Survey:
        shots = [stw.PointSource(point, PULSE) for point in POINTS[:4]]
        return stw.Survey(self.wave(load=None), TIME, shots, stw.Receivers(self.V, POINTS, TIMES))

    def _spectrum(self) -> stw.Spectrum:
        return self.observed(stw.Spectrum(self.V, np.arange(1, 11), window=(0, 1)))

    def _response(self) -> stw.Response:
        return stw.harmonic(self.wave(bcs=[]), [1.1, 1.3], SPEAKER)

    def _line(self) -> stw.Solution:
        domain = mesh.create_unit_interval(MPI.COMM_WORLD, self.side**2)
        V = fem.functionspace(domain, ("Lagrange", 2))
        u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = inner(u, w) * dx, inner(grad(u), grad(w)) * dx
        return stw.solve(stw.WaveProblem(*forms, load=stw.PointSource(0.4, PULSE)), TIME)


def _soft(s: Input) -> stw.Nonlinear:
    u = fem.Function(s.V)
    return stw.Nonlinear(u, potential=u**4 * dx)


def _plane_wave(x: np.ndarray, f: float) -> np.ndarray:
    return np.exp(-2j * np.pi * f * x[0])


def _resonator(s: Input) -> stw.WaveProblem:
    is_heavy = ufl.lt((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.25) ** 2, 0.15**2)
    mass = ufl.conditional(is_heavy, 20, 1) * s.u * s.w * dx
    return stw.WaveProblem(mass, s.stiffness, pml=LAYER)


def _table(s: Input) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.geomspace(1, 100, s.side**2 // 16)
    return frequencies, (2j * np.pi * frequencies) ** 1.3


# Loads, conditions and terms are timed with a whole run.
CALLS: dict[str, Callable[[Input], Any]] = {
    "solve": lambda s: stw.solve(s.problem, TIME),
    "march": lambda s: deque(stw.march(s.problem, TIME), 0),
    "WaveProblem": lambda s: s.wave(),
    "Dirichlet": lambda s: s.run(bcs=[stw.Dirichlet(s.V, s.t**4 * s.x[0], s.top)]),
    "Periodic": lambda s: s.run(bcs=[stw.Periodic(s.V, (1, 0))]),
    "Tied": lambda s: s.run(bcs=[stw.Tied(s.V, s.top)]),
    "Source": lambda s: s.run(load=stw.Source(s.x[0] * s.w * dx, PULSE)),
    "a load of x and t": lambda s: s.run(load=ufl.sin(s.t * s.x[0]) * s.w * dx),
    "PointSource, moving": lambda s: s.run(
        load=stw.PointSource(lambda t: 0.2 + np.outer(t, (0.5, 0.3)), PULSE)
    ),
    "sampled": lambda s: stw.sampled(np.arange(s.side**2), np.sin(np.arange(s.side**2) / 9)),
    "Incident": lambda s: s.run(load=stw.Incident(s.V, lambda x, t: PULSE(t - x[0]), s.box)),
    "Convolution": lambda s: s.run(
        convolutions=[stw.Convolution(0.02 * s.stiffness, stw.power_law(0, (1, 10)))]
    ),
    "passive_fit": lambda s: stw.passive_fit(*_table(s)),
    "PML": lambda s: s.run(pml=LAYER, load=stw.PointSource((0.5, 0.2), PULSE)),
    "Nonlinear": lambda s: s.run(nonlinear=_soft(s)),
    "TimeSpace": lambda s: stw.TimeSpace.uniform(1.0, s.side**2, 4).mass_matrix(),
    "AdaptiveTime": lambda s: stw.solve(s.problem, stw.AdaptiveTime(1.0, 4, rtol=1e-3)),
    "static": lambda s: stw.static(s.problem, 0.4),
    "modes": lambda s: stw.modes(s.problem, 10),
    "modes, with loss": lambda s: stw.modes(s.wave(damping=s.x[0] * s.u * s.w * dx), 10),
    "modes, with a layer": lambda s: stw.modes(_resonator(s), 2, near=1),
    "harmonic": lambda s: stw.harmonic(s.problem, np.linspace(1, 2, 50), SPEAKER),
    "DirectSolver": lambda s: stw.solve(s.problem, TIME, solver=stw.DirectSolver()),
    "IterativeSolver": lambda s: stw.solve(s.problem, TIME, solver=stw.IterativeSolver()),
    "KroneckerSolver": lambda s: stw.solve(
        s.problem, stw.TimeSpace([0, 0.1], 2), solver=stw.KroneckerSolver()
    ),
    "kronecker_matrix": lambda s: stw.kronecker_matrix(s.problem, stw.TimeSpace.uniform(1.0, 4, 2)),
    "Solution()": lambda s: [s.solution(t) for t in TIMES[::5]],
    "velocity": lambda s: [s.solution.velocity(t) for t in TIMES[::5]],
    "acceleration": lambda s: [s.solution.acceleration(t) for t in TIMES[::5]],
    "sample": lambda s: s.solution.sample(POINTS, TIMES),
    "energy": lambda s: s.solution.energy(),
    "errors": lambda s: s.solution.errors(s.x[0] * s.t),
    "error_estimate": lambda s: stw.error_estimate(s.solution),
    "error_estimate, relative": lambda s: stw.error_estimate(s.solution, relative=True),
    "error_estimate, space": lambda s: stw.error_estimate(s.solution, space=True),
    "error_map": lambda s: stw.error_map(s.solution),
    "Survey.forward": lambda s: s.survey.forward(),
    "Survey.vjp": lambda s: s.survey.vjp(s.survey.forward(keep=True), [s.modulus]),
    "Survey.jvp": lambda s: s.survey.jvp([s.modulus], [s.modulus]),
    "gradient": lambda s: stw.gradient(
        s.problem, TIME, stw.TraceMisfit(POINTS, TIMES, np.zeros((101, 20))), [s.modulus]
    ),
    "read_mesh": lambda s: stw.read_mesh(s.mesh_file),
    "Receivers": lambda s: s.observed(stw.Receivers(s.V, POINTS, TIMES)).traces,
    "Receivers, velocity": lambda s: s.observed(
        stw.Receivers(s.V, POINTS, TIMES, quantity="velocity")
    ),
    "Spectrum": lambda s: s.observed(stw.Spectrum(s.V, np.arange(1, 11), window=(0, 1)))[0],
    "integrate": lambda s: s.spectrum.integrate(lambda u: u * dx),
    "power": lambda s: s.response.power(s.box),
    "far_field": lambda s: s.response.far_field(s.box, [_plane_wave] * 36),
    "amplitude": lambda s: s.response.amplitude(s.strip, _plane_wave),
    "Integrals": lambda s: s.observed(stw.Integrals(s.V, lambda u, v: u**2 * dx, TIMES)).traces,
    "Reactions": lambda s: s.observed(stw.Reactions(s.wall, TIMES)).traces,
    "Envelope": lambda s: s.observed(stw.Envelope(s.V, TIMES)).rms,
    "Writer, bp": lambda s: s.write(".bp"),
    "Writer, xdmf": lambda s: s.write(".xdmf"),
    "save_state": lambda s: stw.save_state(s.path(".stw"), s.solution.state),
    "load_state": lambda s: stw.load_state(s.checkpoint, s.V),
    "plot.snapshot": lambda s: s.draw(stw.plot.snapshot, s.solution(0.7)),
    "plot.spacetime": lambda s: s.draw(stw.plot.spacetime, s.line),
    "plot.traces": lambda s: s.draw(stw.plot.traces, TIMES, np.ones((101, s.side**2 // 16))),
    "plot.animate": lambda s: stw.plot.animate(s.solution, s.path(".gif"), TIMES[::10]),
}


def seconds(call: Callable[[Input], Any], given: Input) -> float:
    """The processor time of one call."""
    start = process_time()
    call(given)
    return process_time() - start


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (Input(side, Path(folder)) for side in SIDES)
        print(f"{'Name':26} {'Small, s':>9} {'Large, s':>9} {'Growth':>7}")
        for name in names:
            call = CALLS[name]
            call(small)  # compiles
            first, second = seconds(call, small), seconds(call, large)
            print(f"{name:26} {first:9.3f} {second:9.3f} {second / first:7.1f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stw.WaveWarning)
    main(sys.argv[1:] or list(CALLS))
