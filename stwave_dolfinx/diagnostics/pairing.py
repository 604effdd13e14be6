"""Whether a field and some waves can be paired on the shell of a region."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import inner, reduce
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.diagnostics.axisymmetry import PlaneWaveCheck
from stwave_dolfinx.diagnostics.shell_misfit import ShellJudge
from stwave_dolfinx.scheme.frequency.pairing import NAME, NamedWave, Pairing

# A load in the shell counts if its work is the first fraction of that of the inertia there. A long
# wave has little inertia, so the net work must also be the second fraction of the flow.
_LOAD, _OF_FLOW = 0.1, 0.01
# A wave may miss the equation by this fraction of its inertia, beyond what coarse cells explain.
_RESIDUAL = 0.04
# A wave is taken to be without loss if it loses less than this fraction of its inertia.
_LOSS = 1e-3
# A wave carries power if it has this fraction of that of a plane wave of its size. The error of
# coarse cells may add the second fraction, times the square of the phase from dof to dof.
_LEAST_POWER, _COARSE_POWER = 1e-3, 0.1


class PairingCheck:
    """The checks of one call of `power`, `far_field` or `amplitude`. Its methods are collective."""

    def __init__(self, pairing: Pairing) -> None:
        self._pairing = pairing
        self._comm = pairing.comm
        operators, shell, support = pairing.operators, pairing.shell, pairing.support
        self._mass = abs(operators.mass.diagonal[support])
        self._stiffness = abs(operators.stiffness.diagonal[support])
        self._row_sums = operators.stiffness.row_sums[support]
        self._moves = ~shell.held[support]
        self._sides = np.array([mask[support] for mask in shell.tested], float)
        # A load may act on the region's own dofs. The layer may touch the far side of the shell.
        is_unloaded = shell.scattered if len(shell.tested) == 1 else shell.sampled
        for term in operators.history.terms:
            if term not in operators.convolutions:
                is_unloaded = is_unloaded & term.matrix.empty_rows()
        self._unloaded_sides = self._sides * is_unloaded[support]
        self._loaded_at: list[float] = []
        self._frequencies = 0
        self._doubt = ""

    def see_field(self, frequency: float, u: NDArray) -> None:
        """Note whether a field (support,) solves the equation in the shell without a load."""
        residual = self._pairing.apply(frequency, u[None])[0]
        inertia = (2 * np.pi * frequency) ** 2 * self._mass
        allowed = (_LOAD * inertia + rounding_of(self._row_sums)) * abs(u) ** 2
        works = u.conj() * residual
        excess = reduce(self._comm, self._unloaded_sides @ (abs(works) - allowed))
        net_work = abs(reduce(self._comm, self._unloaded_sides @ works))
        flow = abs(inner(self._comm, u, self._pairing.commutator(frequency, u))) / 2
        self._frequencies += 1
        if excess.min() > 0 and net_work.min() > _OF_FLOW * flow:
            self._loaded_at.append(frequency)

    def scores(self, frequency: float, waves: NDArray) -> NDArray:
        """Two quick measures of how far waves (waves, support) miss the equation, (2, waves).

        The first lets the errors of single rows cancel. In the second, no part hides another.
        """
        moving = waves * self._moves
        works = moving.conj() * self._pairing.apply(frequency, moving)
        terms = np.array([works, abs(works), self._mass * abs(waves) ** 2])
        *misses, sizes = abs(reduce(self._comm, terms @ self._sides.T))
        return np.divide(misses, sizes, out=np.zeros_like(misses), where=sizes > 0).min(axis=2)

    def see_waves(self, frequency: float, waves: Sequence[NamedWave], scores: NDArray) -> None:
        """Raise if the waves with the worst `scores` miss the equation, or if they lose power."""
        for index in np.unique(scores.argmax(axis=1)):
            name, _ = waves[index]
            (wave,) = self._pairing.interpolated(frequency, [waves[index]])
            moving = wave * self._moves
            residual = self._pairing.apply(frequency, moving[None])[0]
            if self._pairing.has_loss:
                self._require_no_loss(frequency, moving, residual)
            inertia = self._pairing.inertia(frequency, moving)
            for miss in self._judge.of_tone(2 * np.pi * frequency, wave, residual, inertia):
                tolerance = _RESIDUAL + miss.frequency**2
                # On curved cells, a long wave that is right may miss by much in single parts.
                if fault := miss.fault(tolerance, weight_of_parts=miss.harm):
                    message = (
                        f"at the frequency {frequency:.6g}, {name} does not solve the equation "
                        f"{fault}. Check its wave number and its polarisation, add the waves that "
                        "the boundaries and the layers of the medium reflect, or refine the mesh."
                    )
                    if miss.is_gross(tolerance):
                        raise ValueError(message)
                    self._doubt = self._doubt or message

    def _require_no_loss(self, frequency: float, wave: NDArray, residual: NDArray) -> None:
        """Raise if the shell absorbs a wave, since its conjugate then solves no equation."""
        of_adjoint = self._pairing.apply(frequency, wave[None], adjoint=True)[0]
        inertia = (2 * np.pi * frequency) ** 2 * self._mass * abs(wave) ** 2
        terms = np.array([wave.conj() * (residual - of_adjoint) / 2, inertia])
        losses, inertias = abs(reduce(self._comm, terms @ self._sides.T))
        if (losses > _LOSS * inertias).all():
            raise ValueError(
                f"the shell of {NAME} has a loss factor of {(losses / inertias).min():.2g} at the "
                f"frequency {frequency:.6g}, and far_field and amplitude need less than {_LOSS:g}. "
                "Let the cells end where neither the medium nor its walls absorb."
            )

    def require_power(self, frequency: float, wave: NDArray, own_pairing: complex) -> None:
        """Raise unless a wave g (support,) carries power through the shell, given ⟨g, g⟩."""
        pairing = self._pairing
        squares = abs(wave) ** 2 * pairing.inside * pairing.shell.loaded[pairing.support]
        impedances = np.sqrt(self._mass) * np.sqrt(self._stiffness)
        factors = np.array([impedances, self._mass, self._stiffness])
        impedance, mass, stiffness = reduce(self._comm, factors @ squares)
        omega = abs(2 * np.pi * frequency)
        coarseness = omega**2 * mass / stiffness if stiffness else 0.0
        least = (_LEAST_POWER + _COARSE_POWER * min(coarseness, 1)) * omega * impedance
        if abs(own_pairing) / 2 <= least:
            raise ValueError(
                f"wave carries no power out of {NAME} or into it at the frequency {frequency:.6g}. "
                "Let the cells end at only one cross-section of the guide, and take a wave that "
                "travels one way, at frequencies above its cut-off."
            )

    def report(self) -> None:
        """Raise if the field has failed at all frequencies. Warn of what else is in doubt."""
        if failed := self._loaded_at:
            where = f"the frequency {failed[0]:.6g}"
            if len(failed) > 1:
                where = f"{len(failed)} frequencies, from {min(failed):.6g} to {max(failed):.6g}"
            message = (
                f"the field does not solve the equation in the shell of {NAME} at {where}. "
                "Choose cells whose shell holds no source and no initial value. A Spectrum also "
                "needs the whole pulse or whole periods, and slabs that resolve each frequency."
            )
            if len(failed) == self._frequencies:
                raise ValueError(message)
            warn(message)
        if self._doubt:
            warn(self._doubt)

    @cached_property
    def plane_waves(self) -> PlaneWaveCheck:
        """The check for plane waves in an axisymmetric problem."""
        pairing = self._pairing
        return PlaneWaveCheck(pairing.region, pairing.shell, pairing.operators)

    @cached_property
    def _judge(self) -> ShellJudge:
        """The measure of the misfit that an `Incident` also has to pass."""
        pairing = self._pairing
        return ShellJudge(pairing.region, pairing.shell, pairing.operators)
