"""What each kind of load offers."""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.channels import Channels
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.problem.callables import UserSignal
from stwave_dolfinx.problem.controls import Control
from stwave_dolfinx.temporal.signals import Integrator, Rule, Signal


class Sensitivity(Protocol):
    """The gradient of Re Σ weightsᵀ moments over the slabs. Methods are collective."""

    def add(self, start: float, end: float, weights: NDArray) -> None:
        """Add a slab, given the weights of its moments on all owned dofs."""

    def local_gradient(self) -> NDArray:
        """This rank's contribution to the gradient."""


class LoadTerm(Protocol):
    """All of a problem's load that is of one kind. Making one and its methods are collective.

    Attributes:
        support: The owned dofs on which the term may be other than zero.
        signals, fields: What it depends on in time. They have the breakpoints.
        dipoles: The signals of the sources that have a moment and no direction.
    """

    support: NDArray | slice
    signals: list[Integrator]
    dipoles: list[Integrator]
    fields: list[SampledField]

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        """∫ F L_k dt over a slab for k = 0 … degree, on the support."""

    def sensitivity(self, control: Control) -> Sensitivity | None:
        """None if the term does not depend on the control."""


class LoadKind(LoadTerm, Protocol):
    """A term that is made from the forms of the load alone."""

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None: ...

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        """Whether the problem has a load of this kind."""


def user_integrator(signal: Signal, name: str) -> Integrator:
    """The integrator of a callable that the user wrote."""
    return Integrator(UserSignal(signal, name), name, SCALAR)


def signal_moments(
    comm: MPI.Comm,
    signals: Sequence[Integrator | Channels],
    start: float,
    end: float,
    degree: int,
    rule: Rule | None,
) -> NDArray:
    """∫ g L_k dt over a slab, with one column per signal g or channel. Collective."""
    with on_all_ranks(comm):
        moments = {s: s.moments(start, end, degree, rule) for s in dict.fromkeys(signals)}
    return np.column_stack([moments[signal] for signal in signals])
