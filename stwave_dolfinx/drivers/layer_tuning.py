"""Finds the settings that the user has left out of a `PML`, and checks those that are given.

All shots of a survey share one layer, which suits the longest waves of any of them. A run that goes
on from a state keeps the layer of that state's history. So the long waves of initial values, or of
a load that does not separate, count only for the first run's duration. After `static` the layer is
still at rest, and the run chooses the frequency.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.diagnostics.long_waves import ECHO, Need, Senders, Span, need_of
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.problem.pml import PML
from stwave_dolfinx.results.state import State
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.history import StoredHistory, StoredTerm
from stwave_dolfinx.spatial.layer.medium import Speeds, radial_axis_of
from stwave_dolfinx.spatial.layer.profile import Profile, Tuning

# The reflection of a side that no wave grazes.
_REFLECTION = 1e-6
# A thin layer through media whose speeds differ by more than this factor gets this weaker one.
_CONTRAST, _WEAK_REFLECTION = 3.1, 1e-4
# It is thin if it has fewer slices than this, and if its slowest wave decays in the first of them
# by more than this many nepers for each degree of the elements.
_THICK, _DECAY_PER_DEGREE = 6, 1.2
# A side gets up to this power of that reflection. A stronger layer reflects more on the mesh.
_HIGHEST_POWER = 3
# A speed that is found is rounded to so many values for each factor of two. So a small change of
# a coefficient leaves the layer as it is, as the derivatives assume.
_SPEEDS_PER_OCTAVE = 4
# A speed that is this many times too high draws a warning.
_TOO_FAST = 10
# Poles that differ by less than this fraction are the same.
_SAME_POLE = 1e-9
# α is at most this fraction of a tone's angular frequency. The layer then has 90% of its strength.
_ALPHA_PER_TONE = 1 / 3
# For long waves it is this fraction. Their stretch then has a real part, which damps a near field.
_ALPHA_PER_LONG_WAVE = 2 / 3
# Long waves share a layer if their frequencies differ by less than this factor.
_BAND = 8


class Band(NamedTuple):
    """Some tones that share a layer.

    Attributes:
        indices: The numbers of their frequencies, in rising order.
        phase: For long waves, about the phase k L of the longest from the middle of the box to the
            layer, which is below 1. For other waves it is None.
    """

    indices: NDArray
    phase: float | None = None


def tune_layer(
    problem: CompiledProblem,
    span: Span | None = None,
    state: State | None = None,
    shots: Sequence[LoadForms] = (),
    initial: dict[str, NDArray] | None = None,
) -> Tuning | None:
    """The settings of a run's layer, or None if it has none. Collective.

    Args:
        span: The times of the run. A static problem has none.
        state: The state that the run goes on from. The layer keeps the poles of its history.
        shots: The loads of a survey, which are added to the problem's.
        initial: u and then v at the run's start, on all owned dofs and by their names.
    """
    statement = problem.statement
    if (pml := statement.pml) is None:
        return None
    statement.require_coefficients_inside()
    shape = _unit_profile(problem, (_REFLECTION,) * 3)
    speeds = problem.layer_medium.speeds(shape, problem.prescribed)
    stored = _layer_terms(problem, state.history if state else None)
    tuning = _from_forms(problem, pml, shape, speeds)
    if stored:
        candidates = _possible_reflections(pml, shape, speeds, tuning)
        tuning = _from_history(problem, pml, tuning, candidates, stored)
    _check_speed(pml, tuning.speed, speeds)
    if span is None:
        return tuning

    is_fixed = not _is_at_rest(problem, stored)
    if state and is_fixed:
        if not (state.lineage and state.lineage[-1].began == "initial values"):
            return tuning  # a signal that is cut off in its middle would seem to have a step
        span = span._replace(origin=state.lineage[-1].origin)
    is_steady = state is not None and not is_fixed
    is_free = pml.lowest_frequency is None and not is_fixed
    senders = Senders(shots, initial if initial and not stored else {}, is_steady, is_free)
    need = need_of(problem, senders, shape, tuning, span)
    if need is None:
        return tuning
    if is_free:
        return tuning._replace(alpha=need.alpha)
    _warn_of_long_waves(need, pml)
    return tuning


def bands_of(problem: CompiledProblem, frequencies: NDArray) -> list[Band]:
    """Divide tones into bands, from the lowest up. Collective.

    The near field of a long wave reaches the layer, which needs another profile for that. All other
    waves are one band, as are those of a guide, where no near field reaches far.
    """
    left = np.arange(len(frequencies))
    if problem.statement.pml is None or not frequencies.any():
        return [Band(left)]
    shape = _unit_profile(problem, (_REFLECTION,) * 3)
    tuning = tune_layer(problem)
    assert tuning is not None
    axes = {side.axis for side in shape.sides}
    if len(axes) == 1 and tuning.radial_axis is None:
        return [Band(left)]
    phases = 2 * np.pi * abs(frequencies) * _half_width(shape) / tuning.speed
    bands: list[Band] = []
    while left.size:
        lowest = phases[left][phases[left] > 0].min()
        if lowest >= 1:
            return [*bands, Band(left)]
        is_near = phases[left] < min(_BAND * lowest, 1)
        # The phase is rounded, so a small change of the frequencies leaves the layer as it is.
        bands.append(Band(left[is_near], 2.0 ** round(math.log2(lowest))))
        left = left[~is_near]
    return bands


def _half_width(shape: Profile) -> float:
    """The least distance from the middle of the box to its layer. A side without one mirrors."""
    axes = [side.axis for side in shape.sides]
    return float(min(shape.lengths[axis] / axes.count(axis) for axis in axes))


def tune_layer_for_tones(
    problem: CompiledProblem, frequencies: ArrayLike, phase: float | None = None
) -> Tuning | None:
    """The settings of a layer that absorbs these frequencies, or None without one. Collective.

    α is halved until it serves, so a small change of the frequencies leaves the layer as it is.

    Args:
        phase: That of their `Band`.
    """
    pml = problem.statement.pml
    tuning = tune_layer(problem)
    omegas = 2 * np.pi * np.abs(np.atleast_1d(frequencies))
    if pml is None or tuning is None or not omegas.any():
        return tuning
    omega = float(omegas[omegas > 0].min())
    highest_alpha = _ALPHA_PER_TONE * omega
    if phase is not None:
        highest_alpha = _ALPHA_PER_LONG_WAVE * omega
        tuning = tuning._replace(phase=phase)
    halvings = max(math.ceil(math.log2(tuning.alpha / highest_alpha)), 0)
    alpha = tuning.alpha / 2**halvings
    if pml.lowest_frequency is None:
        return tuning._replace(alpha=alpha)
    reflection = max(tuning.reflections)
    echo = reflection ** (omega**2 / (omega**2 + tuning.alpha**2))
    if echo > max(ECHO, 10 * reflection):
        _warn_of_long_waves(Need(alpha, f"the frequency {omega / (2 * np.pi):g}", echo), pml)
    return tuning


def history_for(
    problem: CompiledProblem, operators: Operators, history: StoredHistory | None
) -> StoredHistory | None:
    """A state's history, with this run's poles for a layer that is still at rest. Collective."""
    stored = _layer_terms(problem, history)
    if history is None or not stored or not _is_at_rest(problem, stored):
        return history
    count = len(operators.convolutions)
    blank = [
        term._replace(values=np.zeros((len(term.denominator), term.touched.sum()), SCALAR))
        for term in operators.history.blank()[count:]
    ]
    return history._replace(terms=history.terms[:count] + blank)


def _unit_profile(problem: CompiledProblem, reflections: tuple[float, ...]) -> Profile:
    """The profile of the layer for the speed 1."""
    statement = problem.statement
    assert statement.pml is not None
    return Profile(statement.meshes(), statement.pml, Tuning(1.0, reflections, 1.0, None))


def _from_forms(problem: CompiledProblem, pml: PML, shape: Profile, speeds: Speeds) -> Tuning:
    """The settings that the user, the forms and the box give, whatever the load is."""
    speed = pml.speed
    if speed is None:
        if not 0 < speeds.instantaneous < math.inf:
            raise ValueError(
                "pml cannot find the speed of the waves, since no field in its layer has both a "
                "mass and a stiffness with two gradients that are linear and constant in time. "
                "Check their coefficients there, or give the PML the speed of the fastest wave."
            )
        speed = _rounded_speed(speeds.instantaneous)
    degree = max(space.ufl_element().embedded_superdegree or 1 for space in problem.layout.spaces)
    reflections = tuple(
        pml.reflection or _head_on(shape, axis, speeds, degree) ** _grazing_power(shape, axis)
        for axis in range(shape.dim)
    )
    axis = pml.radial_axis
    if axis is None:
        axis = radial_axis_of(problem.statement.matrices["mass"], {s.axis for s in shape.sides})
    return Tuning(speed, reflections, _alpha(pml, shape, speed), axis)


def _rounded_speed(speed: float) -> float:
    """The nearest of the values that a speed which is found can have."""
    return 2 ** (round(_SPEEDS_PER_OCTAVE * math.log2(speed)) / _SPEEDS_PER_OCTAVE)


def _alpha(pml: PML, shape: Profile, speed: float) -> float:
    """The frequency shift α for signals that have no long waves."""
    # α keeps elastic layers stable and thin ones accurate, but slower waves pass undamped.
    thickness = max(side.thickness for side in shape.sides)
    alpha = speed / max(4 * thickness, shape.lengths.max())
    return float(min(alpha, 2 * np.pi * (pml.lowest_frequency or math.inf)))


def _head_on(shape: Profile, axis: int, speeds: Speeds, degree: int) -> float:
    """The reflection of an axis that no wave grazes, for elements of some degree.

    The damping suits the fastest wave. A far slower one decays too steeply for the cells, and the
    mesh reflects it.
    """
    slices = min((side.slices for side in shape.sides if side.axis == axis), default=_THICK)
    contrast = speeds.instantaneous / speeds.slowest[axis]
    decay = contrast * math.log(1 / _REFLECTION) / (slices * (slices + 1))
    is_steep = slices < _THICK and decay > _DECAY_PER_DEGREE * degree
    return _WEAK_REFLECTION if contrast > _CONTRAST and is_steep else _REFLECTION


def _grazing_power(shape: Profile, axis: int) -> int:
    """The power n of an axis's reflection, for which n cos θ is about ½ at the flattest angle θ.

    That is the angle of a wave that runs the box's length, from its middle line and back to it.
    """
    thicknesses = [side.thickness for side in shape.sides if side.axis == axis]
    if not thicknesses:
        return 1
    width = shape.lengths[axis]
    if len(thicknesses) == 1:  # the other side is a mirror
        width *= 2
    across = width + 2 * min(thicknesses)
    along = np.delete(shape.lengths, axis).max(initial=0)
    cosine = across / math.hypot(across, along)
    return min(math.ceil(0.5 / cosine), _HIGHEST_POWER)


def _check_speed(pml: PML, speed: float, speeds: Speeds) -> None:
    """Raise if the layer is certainly too weak for its waves, and warn if it may not suit them."""
    fastest = speeds.instantaneous
    half = 0.5 * (1 - _SAME_POLE)
    remedy = "Leave speed out, or give that of the fastest wave in the layer."
    if pml.speed is None:
        remedy = "It is the speed of the state's history. Give the PML a speed from the start."
    message = (
        f"the speed of pml is {speed:g}, but mass and stiffness give waves of {fastest:.3g} in the "
        f"layer, which would then reflect. {remedy}"
    )
    if speed < half * speeds.certain:
        raise ValueError(message)
    if fastest and not half * fastest <= speed <= _TOO_FAST * fastest:
        warn(message)


def _warn_of_long_waves(need: Need, pml: PML) -> None:
    """Warn of waves that are too long for a layer whose α the user or a history has fixed."""
    advice = f"lowest_frequency={need.alpha / (2 * np.pi):.1g}"
    remedy = f"Leave out its lowest_frequency, or give {advice}, in the PML."
    if pml.lowest_frequency is None:
        remedy = f"The layer keeps the history of the state. Start again with {advice}, in the PML."
    warn(
        f"{need.name} sends out waves that are too long for the layer of pml: about "
        f"{need.echo:.0%} of its field comes back. {remedy}"
    )


def _layer_terms(problem: CompiledProblem, history: StoredHistory | None) -> list[StoredTerm]:
    """The terms of a history that belong to the layer. They follow those of the convolutions."""
    if history is None or problem.statement.pml is None:
        return []
    return history.terms[sum(1 for _, H in problem.statement.terms().values() if H.poles) :]


def _is_at_rest(problem: CompiledProblem, stored: list[StoredTerm]) -> bool:
    """Whether no wave has reached these terms, as after `static`. Collective."""
    return not any_rank(problem.layout.comm, any(term.values.any() for term in stored))


def _possible_reflections(
    pml: PML, shape: Profile, speeds: Speeds, found: Tuning
) -> list[tuple[float, ...]]:
    """The reflections that a history's layer may have had, with the likeliest first."""
    if pml.reflection:
        return [found.reflections]
    # Other coefficients may have made any axis weak or strong. A slow axis was rather weak.
    slowest = np.array(speeds.slowest)
    weak_axes = sorted(
        product([False, True], repeat=shape.dim), key=lambda is_weak: slowest[list(is_weak)].sum()
    )
    powers = [_grazing_power(shape, axis) for axis in range(shape.dim)]
    others = [
        tuple((np.where(is_weak, _WEAK_REFLECTION, _REFLECTION) ** powers).tolist())
        for is_weak in weak_axes
    ]
    # A checkpoint may be from a layer that had the same reflection on all axes.
    return list(dict.fromkeys([found.reflections, (_REFLECTION,) * shape.dim, *others]))


def _from_history(
    problem: CompiledProblem,
    pml: PML,
    found: Tuning,
    candidates: list[tuple[float, ...]],
    stored: list[StoredTerm],
) -> Tuning:
    """The settings that give the poles −α and −(α + σ) of a history. Those of the user win.

    Args:
        found: The settings of a run without a history.
        candidates: The reflections to try. The first one that explains most of the poles is taken.
    """
    rates = np.array([t.rate * t.denominator[0] for t in stored if len(t.denominator) == 2])
    if not rates.size or rates.min() <= 0:
        return found
    alpha = float(rates.min())
    tuning = found
    most_levels = 0
    for reflections in candidates:
        profile = _unit_profile(problem, reflections)
        levels = np.array(profile.levels)
        speed = pml.speed or float(rates.max() - alpha) / levels.max() or found.speed
        if pml.speed is None:
            speed = _unless_same(speed, _rounded_speed(speed))
        if len(levels) > most_levels and _are_among(alpha + speed * levels, rates):
            most_levels = len(levels)
            tuning = Tuning(speed, reflections, _alpha(pml, profile, speed), found.radial_axis)
            if _are_among(rates, alpha + speed * levels):
                break
    if pml.lowest_frequency is None:
        tuning = tuning._replace(alpha=_unless_same(alpha, tuning.alpha))
    if pml.radial_axis is None and tuning.radial_axis is not None:
        return _with_stored_radius(problem, tuning, len(stored))
    return tuning


def _with_stored_radius(problem: CompiledProblem, tuning: Tuning, count: int) -> Tuning:
    """The tuning without its radius, if a history of `count` terms has not stretched that."""

    def has_count(tuning: Tuning) -> bool:
        layer = problem.terms(tuning).layer
        assert layer is not None
        names = [name for name, term in layer.terms.items() if term.transfer.poles]
        # The history may be from a run that had no sponge yet.
        return count in (len(names), sum(1 for name in names if not name.startswith("sponge")))

    plain = tuning._replace(radial_axis=None)
    if has_count(tuning) or not has_count(plain):
        return tuning
    warn(
        f"state has the history of a layer that does not stretch the radius x[{tuning.radial_axis}]"
        ", so some per cent of the waves return. Solve from the start again."
    )
    return plain


def _unless_same(value: float, exact: float) -> float:
    """The value, or `exact` if the two differ by rounding only."""
    return exact if math.isclose(value, exact, rel_tol=_SAME_POLE) else value


def _are_among(wanted: NDArray, rates: NDArray) -> bool:
    """Whether each of the wanted numbers is one of the rates, up to rounding."""
    return bool(np.isclose(wanted[:, None], rates, _SAME_POLE, 0).any(axis=1).all())
