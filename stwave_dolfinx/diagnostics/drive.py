"""Whether the drive of a tone keeps out of the layer, and its incident waves solve the equation."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.errors import warn
from stwave_dolfinx.diagnostics.axisymmetry import PlaneWaveCheck
from stwave_dolfinx.diagnostics.incident import RESOLVED, false_waves
from stwave_dolfinx.diagnostics.layer import check_sizes_in_layer
from stwave_dolfinx.diagnostics.shell_misfit import ShellJudge
from stwave_dolfinx.scheme.frequency.drive import Drive
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator

# So many frequencies of a sweep are looked at.
_SAMPLES = 5
# False waves below this fraction of the incident one draw no warning. Very long waves have such.
_NOTABLE = 0.01


def check_drive(T: FrequencyOperator, drive: Drive, frequencies: NDArray) -> None:
    """Look at a drive at a few of its rising frequencies. Collective."""
    chosen = np.unique(frequencies[np.linspace(0, len(frequencies) - 1, _SAMPLES).astype(int)])
    if T.operators.forms.layer:
        sizes = {"drive": np.sum([abs(drive.source_load(f)) for f in chosen], axis=0)}
        check_sizes_in_layer(T.operators, sizes)
    for name in drive.incident:
        _check_incident(T, drive, name, chosen[chosen != 0])


def _check_incident(T: FrequencyOperator, drive: Drive, name: str, frequencies: NDArray) -> None:
    """Raise if the named wave certainly misses the equation on its shell, and warn if it may."""
    field, shell = drive.incident[name], drive.shells[name]
    incident = drive.stated.loads.incident[name]
    judge = ShellJudge(incident, shell, T.operators)
    plane_waves = PlaneWaveCheck(incident, shell, T.operators)
    doubt = ""
    for frequency in frequencies:
        if not plane_waves.is_thin_ring:
            plane_waves.refuse_tone(field.name, incident.field, frequency)
        omega = 2 * np.pi * frequency
        wave = field.values(frequency)
        moving = wave * ~shell.held[field.support]
        inertia = -(omega**2) * (field.blocks[0] @ moving)
        for miss in judge.of_tone(abs(omega), wave, field.product(frequency, moving), inertia):
            if (fault := miss.fault()) and miss.is_gross(_NOTABLE):
                doubt = f"at the frequency {frequency:.6g}, {false_waves(name, fault)}"
                if miss.frequency < RESOLVED and miss.is_gross():
                    raise ValueError(doubt)
    if doubt:
        warn(doubt)
