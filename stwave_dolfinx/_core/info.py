"""The record of the work and the time that a solve took."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

PHASES = ("assembly", "load", "factorisation", "solve", "update")


@dataclass
class Info:
    """The work of one solve.

    Attributes:
        solver: The name of the solver's class.
        unknowns: Free spatial dofs × the sum of the slabs' degrees. For modes and tones, the dofs.
        factorisations: The matrices that were factorised for this solve.
        iterations: Krylov iterations, over all systems and slabs.
        seconds: This rank's wall time by phase.
        nonlinear_iterations: Evaluations of the nonlinear equations, over all slabs.
    """

    solver: str = ""
    unknowns: int = 0
    factorisations: int = 0
    iterations: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(PHASES, 0.0))
    nonlinear_iterations: int = 0

    def add_work(self, other: "Info") -> None:
        """Add the factorisations, the iterations and the seconds of another solve."""
        self.factorisations += other.factorisations
        self.iterations += other.iterations
        self.nonlinear_iterations += other.nonlinear_iterations
        for phase, seconds in other.seconds.items():
            self.seconds[phase] += seconds


@contextmanager
def timed(info: Info, phase: str) -> Iterator[None]:
    """Add the wall time of a block to one phase of `info`.

    Time that a nested `timed` block has counted is not counted again.
    """
    start = perf_counter() - sum(info.seconds.values())
    yield
    info.seconds[phase] += perf_counter() - sum(info.seconds.values()) - start
