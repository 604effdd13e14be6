"""Checksums of the data in time, which show whether a user's callable has changed."""

import zlib
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx.problem.statement import Statement
from stwave_dolfinx.scheme.data import Data

# Signals are cheap to sample. Boundary values cost an interpolation for each time.
_SIGNAL_SAMPLES = 4096
_BOUNDARY_SAMPLES = 64


class Callables:
    """A run's signals and paths, and its boundary values and incident fields that are callables."""

    def __init__(self, statement: Statement, data: Data) -> None:
        self._comm, self._signals = statement.mesh.comm, data.load.signals + data.load.watched
        is_timed = any(getattr(bc, "takes_time", False) for bc in statement.bcs.values())
        self._fields = [data.boundary.values] * is_timed
        self._fields += [wave.fields[0] for wave in data.incident if wave.is_callable]
        self.names = [s.name for s in self._signals] + [field.name for field in self._fields]

    def checksums(self, vertices: NDArray) -> NDArray:
        """This rank's checksum of each. Collective."""
        sums = []
        with on_all_ranks(self._comm):
            for signal in self._signals:
                marks = np.union1d(vertices, signal.breakpoints.clip(vertices[0], vertices[-1]))
                sums.append(_checksum(signal, [_spread(marks, _SIGNAL_SAMPLES)]))
            sums += [_checksum(f, _spread(vertices, _BOUNDARY_SAMPLES)) for f in self._fields]
        return np.array(sums)


def _spread(marks: NDArray, count: int) -> NDArray:
    """Times that give each interval its part, and avoid the simple fractions of it."""
    places = (np.arange(count) + 0.5**0.5) / count
    return np.interp(places, np.linspace(0, 1, len(marks)), marks)


def _checksum(function: Callable, arguments: Iterable) -> int:
    try:
        return zlib.crc32(np.array([*map(function, arguments)]).tobytes())
    except ValueError:  # not finite at a time that the solve did not need
        return 0
