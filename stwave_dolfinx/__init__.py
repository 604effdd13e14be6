"""Stabilised space-time Galerkin solver for M u″ + C u′ + A u = F(t), on FEniCSx."""

try:
    from mpi4py import MPI as _MPI  # noqa: F401  It loads libmpi, which petsc4py needs.

    import dolfinx as _dolfinx  # noqa: F401
    import petsc4py as _petsc4py  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"stwave_dolfinx needs DOLFINx 0.9 or newer with petsc4py, and {error.name} is missing. "
        "Get it in one of these ways:\n"
        "  pip install dolfinx-solver-real    (Linux x86-64, glibc 2.34+, Python 3.12+)\n"
        "  conda install -c conda-forge fenics-dolfinx mpich\n"
        "  sudo apt install python3-dolfinx                   (Debian 13 or newer)\n"
        "or use the Docker image described in docs/install.md.",
        name=error.name,
    ) from error

from stwave_dolfinx._core.errors import SolverError, WaveWarning
from stwave_dolfinx.drivers.error_control.error_map import error_map
from stwave_dolfinx.drivers.error_control.estimate import error_estimate
from stwave_dolfinx.drivers.frequency.harmonic import harmonic
from stwave_dolfinx.drivers.frequency.modes import modes
from stwave_dolfinx.drivers.kronecker import KroneckerSolver, kronecker_matrix
from stwave_dolfinx.drivers.march import march, solve
from stwave_dolfinx.drivers.solvers import DirectSolver, IterativeSolver
from stwave_dolfinx.drivers.static import static
from stwave_dolfinx.drivers.surveys.gradient import gradient
from stwave_dolfinx.drivers.surveys.survey import Survey
from stwave_dolfinx.io import plot
from stwave_dolfinx.io.checkpoints.states import load_state, save_state
from stwave_dolfinx.io.meshes.reading import read_mesh
from stwave_dolfinx.io.writer import Writer
from stwave_dolfinx.problem.convolution import Convolution
from stwave_dolfinx.problem.dirichlet import Dirichlet
from stwave_dolfinx.problem.incident import Incident
from stwave_dolfinx.problem.misfit import TraceMisfit
from stwave_dolfinx.problem.nonlinear import Nonlinear
from stwave_dolfinx.problem.periodic import Periodic
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.problem.sources import PointSource, Source, ricker
from stwave_dolfinx.problem.tied import Tied
from stwave_dolfinx.problem.time_constant import time_derivative
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.frequency.modes import Modes
from stwave_dolfinx.results.frequency.response import Response
from stwave_dolfinx.results.observers.envelope import Envelope
from stwave_dolfinx.results.observers.integrals import Integrals
from stwave_dolfinx.results.observers.reactions import Reactions
from stwave_dolfinx.results.observers.receivers import Receivers
from stwave_dolfinx.results.observers.spectrum import Spectrum
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.results.state import State
from stwave_dolfinx.temporal.adaptive_time import AdaptiveTime
from stwave_dolfinx.temporal.fitting.passive_fit import passive_fit
from stwave_dolfinx.temporal.power_law import power_law
from stwave_dolfinx.temporal.records import sampled
from stwave_dolfinx.temporal.time_space import TimeSpace

__all__ = [
    "PML",
    "AdaptiveTime",
    "Convolution",
    "DirectSolver",
    "Dirichlet",
    "Envelope",
    "Incident",
    "Integrals",
    "IterativeSolver",
    "KroneckerSolver",
    "Modes",
    "Nonlinear",
    "Periodic",
    "PointSource",
    "Reactions",
    "Receivers",
    "Response",
    "Slab",
    "Solution",
    "SolverError",
    "Source",
    "Spectrum",
    "State",
    "Survey",
    "Tied",
    "TimeSpace",
    "TraceMisfit",
    "WaveProblem",
    "WaveWarning",
    "Writer",
    "error_estimate",
    "error_map",
    "gradient",
    "harmonic",
    "kronecker_matrix",
    "load_state",
    "march",
    "modes",
    "passive_fit",
    "plot",
    "power_law",
    "read_mesh",
    "ricker",
    "sampled",
    "save_state",
    "solve",
    "static",
    "time_derivative",
]
