"""The power, the far field and the guided waves that a steady field carries out of some cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import any_rank, inner, on_all_ranks, reduce
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.diagnostics.near_field import check_powers, power_error
from stwave_dolfinx.diagnostics.pairing import PairingCheck
from stwave_dolfinx.problem.callables import takes_two_arguments
from stwave_dolfinx.problem.dirichlet import checked_indices
from stwave_dolfinx.results.frequency.fields import FrequencyFields
from stwave_dolfinx.scheme.frequency.pairing import NAME, NamedWave, Pairing
from stwave_dolfinx.scheme.incident.shell import Cells, require_apart
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces.blocks import member_index

_WAVES_AT_ONCE = 16


class SteadyFields(FrequencyFields, ABC):
    """Fields that solve a problem's equation at their frequencies. Its methods are collective.

    In each method, `cells` are this rank's cells, as for `Incident`, and `space` is the member of
    blocked forms. A wave is a callable of the points x, (3, points), and of one frequency f. It
    returns complex values, in a real build too.
    """

    # The `changes` of a `NearFieldCheck`, if the fields have had one.
    _layer_changes: Mapping[float, NDArray] = MappingProxyType({})

    @collective(local=["cells"])
    def power(self, cells: ArrayLike, *, space: fem.FunctionSpace | None = None) -> NDArray:
        """The mean power that leaves some cells, as the array `(frequencies,)`.

        Raises:
            ValueError: The shell of the cells lies in the layer, cuts that of an `Incident`, or
                holds a source. Or the layer has too few cells for the power of the longest waves.
        """
        powers = np.zeros(len(self))
        errors = {}
        with self._as_solved(), fair_threads():
            pairing, check = self._pairing(cells, space)
            for index, frequency, u in self._on_shell(pairing, check):
                powers[index] = pairing.power(frequency, u)
                if (change := self._layer_changes.get(frequency)) is not None:
                    errors[frequency] = power_error(pairing, frequency, u, change)
        check_powers(errors)
        return powers

    @collective(local=["cells"])
    def far_field(
        self, cells: ArrayLike, waves: Sequence[Callable], *, space: fem.FunctionSpace | None = None
    ) -> NDArray:
        """What some cells radiate along plane waves, as a complex array `(frequencies, waves)`.

        For each wave exp(−i k·x), it is the strength of the point source at the origin that would
        radiate the same in its direction and polarisation.

        Raises:
            ValueError: As for `power`. Or a wave does not solve the equation in the shell, or the
                shell absorbs.
        """
        if not (isinstance(waves, list | tuple) and waves):
            raise TypeError("waves must be a list of callables of x and f, and not empty.")
        named = [_checked_wave(f"waves[{index}]", wave) for index, wave in enumerate(waves)]
        self._require_no_zero_frequency("far_field")
        strengths = np.zeros((len(self), len(waves)), complex)
        with self._as_solved(), fair_threads():
            pairing, check = self._pairing(cells, space)
            for index, frequency, u in self._on_shell(pairing, check):
                for name, wave in named:
                    check.plane_waves.refuse_tone(name, wave, frequency)
                strengths[index] = _paired(pairing, check, frequency, named, u)
        return strengths

    @collective(local=["cells"])
    def amplitude(
        self, cells: ArrayLike, wave: Callable, *, space: fem.FunctionSpace | None = None
    ) -> NDArray:
        """The factor of a guided wave where some cells end, as a complex array `(frequencies,)`.

        Raises:
            ValueError: As for `far_field`. Or the wave carries no power through the shell.
        """
        named = [_checked_wave("wave", wave)]
        self._require_no_zero_frequency("amplitude")
        amplitudes = np.zeros(len(self), complex)
        with self._as_solved(), fair_threads():
            pairing, check = self._pairing(cells, space)
            for index, frequency, u in self._on_shell(pairing, check):
                if not check.plane_waves.is_thin_ring:
                    check.plane_waves.refuse_tone("wave", wave, frequency)
                (with_field,) = _paired(pairing, check, frequency, named, u)
                (g,) = pairing.interpolated(frequency, named)
                with_itself = inner(pairing.comm, g, pairing.commutator(frequency, g))
                check.require_power(frequency, g, with_itself)
                amplitudes[index] = with_field / with_itself
        return amplitudes

    @abstractmethod
    def _operators(self) -> Operators:
        """The operators whose equation the fields solve. Raises if those are not known."""

    def _require_no_zero_frequency(self, method: str) -> None:
        """Raise if one of the frequencies is zero."""
        if not self._frequencies.all():
            raise ValueError(f"no wave travels at the frequency 0. For {method}, leave that out.")

    def _pairing(
        self, cells: ArrayLike, space: fem.FunctionSpace | None
    ) -> tuple[Pairing, PairingCheck]:
        """Check the user's cells, and make the pairing on their shell."""
        self._whole()
        layout = self._layout
        member = layout.spaces[member_index("space=", space, layout.space)]
        with on_all_ranks(layout.comm):
            remedy = " For a tag pass cell_tags.find(tag)."
            region = Cells(member, checked_indices("cells", cells, len(member.dofmap.list), remedy))
        if not any_rank(layout.comm, region.cells.size):
            raise ValueError("cells selects no cell on any rank.")
        pairing = Pairing(region, self._operators())
        assert self._origin is not None
        for name, shell in self._origin.shells.items():
            require_apart(NAME, pairing.shell, name, shell, pairing.operators)
        return pairing, PairingCheck(pairing)

    def _on_shell(
        self, pairing: Pairing, check: PairingCheck
    ) -> Iterator[tuple[int, float, NDArray]]:
        """Yield the index, the frequency and the checked field on the pairing's support.

        It passes over the frequency zero, at which nothing flows.
        """
        layout = self._layout
        owned = layout.owned[layout.block_of(pairing.region.space)]
        expansion = self._whole()
        on_support = np.take(expansion.basis, owned.start + pairing.block_dofs, axis=1)
        # A Spectrum has values on the dependent dofs, where the operators need zeros.
        on_support *= pairing.is_independent
        expansion = expansion._replace(basis=on_support)
        for index in np.flatnonzero(self._frequencies).tolist():
            frequency = float(self._frequencies[index])
            u = expansion.field(index)
            check.see_field(frequency, u)
            yield index, frequency, u
        check.report()


def _checked_wave(name: str, wave: Callable) -> NamedWave:
    """Raise unless the user's wave is a function of x and f."""
    if isinstance(wave, ufl.core.expr.Expr) or not (callable(wave) and takes_two_arguments(wave)):
        raise TypeError(
            f"{name} must be a callable of x and f, such as "
            "lambda x, f: np.exp(-2j * np.pi * f * x[0] / speed)."
        )
    return name, wave


def _paired(
    pairing: Pairing, check: PairingCheck, frequency: float, waves: list[NamedWave], u: NDArray
) -> NDArray:
    """⟨g, u⟩ for each of some waves g, (waves,). Raises if one of them cannot be paired."""
    force = pairing.commutator(frequency, u)
    products, scores = [], []
    for first in range(0, len(waves), _WAVES_AT_ONCE):
        vectors = pairing.interpolated(frequency, waves[first : first + _WAVES_AT_ONCE])
        products.append(vectors.conj() @ force)
        scores.append(check.scores(frequency, vectors))
    check.see_waves(frequency, waves, np.hstack(scores))
    return reduce(pairing.comm, np.concatenate(products))
