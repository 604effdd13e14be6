"""What each kind of load offers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import Variation
from stwave_dolfinx.loads.channels import Channels
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.problem.callables import UserSignal
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.temporal.signals import Integrator, Rule, Signal

# From a slab's start, end and degree to the change of the moments, on all owned dofs.
LoadVariation = Callable[[float, float, int], Variation]


class TimePart(NamedTuple):
    """A part of some data as a function of time: `values(times) @ vectors`.

    Attributes:
        values: From n times to an array (n, rows). It may be collective.
        vectors: The array (rows, support). With None, the rows are the support's own dofs.
        is_signal: Whether `values` costs little for many times.
        breakpoints: Times at which something happens in a signal.
    """

    values: Callable[[NDArray], NDArray]
    vectors: Any = None
    is_signal: bool = False
    breakpoints: NDArray = np.empty(0)


class LoadTerm(Protocol):
    """All of a problem's load that is of one kind. Making one and its methods are collective.

    Attributes:
        support: The owned dofs on which the term may be other than zero.
        signals: The scalar functions of time that multiply its vectors, with their breakpoints.
        fields: Its parts that do not separate, and are sampled as a whole at each time.
        dipoles: The signals of the sources that have a moment and no direction.
        paths: The coordinates of its moving points, as functions of time.
    """

    support: NDArray | slice = slice(None)
    signals: Sequence[Integrator] = ()
    dipoles: Sequence[Integrator] = ()
    paths: Sequence[Integrator] = ()
    fields: Sequence[SampledField] = ()

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        """Integrate the term over a slab against the Legendre polynomials.

        Args:
            start, end: The times of the slab.
            degree: The degree of the last polynomial.

        Returns:
            ∫ F L_k dt for k = 0 … degree, as the array (degree + 1, support).
        """

    def time_parts(self) -> Iterable[TimePart]:
        """The functions of time whose values tell this term from any other."""

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments change with the controls, to first order.

        Args:
            perturbation: The controls, and the changes of the problem's matrices.

        Returns:
            A function with the arguments of `moments`. It gives their change, which has the shape
            (degree + 1, owned dofs).
        """


class LoadKind(LoadTerm, Protocol):
    """A term that is made from the forms of the load alone.

    Args:
        forms: The compiled forms and the sources of the whole load. It takes those of its kind.
        rule: The user's Gauss rule in time, or None for a rule that adapts to the load.
    """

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
