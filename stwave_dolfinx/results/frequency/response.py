"""The result of `harmonic`."""

from functools import cache
from weakref import WeakValueDictionary

from numpy.typing import NDArray

from stwave_dolfinx._core.info import Info
from stwave_dolfinx.results.frequency.fields import Expansion, Origin
from stwave_dolfinx.results.frequency.flows import SteadyFields
from stwave_dolfinx.scheme.discretisation import Discretisation
from stwave_dolfinx.scheme.operators import Operators

# The discretisation of the newest Response on each communicator. Only it keeps its matrices, which
# may be far larger than the fields. An older one assembles them again if `power` needs them.
_newest: WeakValueDictionary[int, Discretisation] = WeakValueDictionary()


class Response(SteadyFields):
    """The steady answer u(x) exp(2πi f t) to a drive at each frequency f, as `harmonic` gives it.

    `response[i]` is u at one frequency, as two Functions (real, imag). The fields share a few
    vectors, so a long sweep needs little memory.

    Raises:
        TypeError, ValueError: An argument of one of its methods is bad.

    Example:
        >>> response = stw.harmonic(problem, [0.25, 0.75], inner(1, w) * dx)
        >>> real, imag = response[0]
        >>> response.integrate(lambda u: u * dx).real.round(4)
        array([ 0.1107, -0.0641])
    """

    def __init__(
        self,
        frequencies: NDArray,
        expansion: Expansion,
        origin: Origin,
        solved: Discretisation,
        layer_changes: dict[float, NDArray],
    ) -> None:
        super().__init__(origin.problem.layout, frequencies, expansion, origin)
        self._info = solved.info
        self._layer_changes = layer_changes
        self._assembled = cache(lambda: solved.operators)
        ranks = origin.problem.layout.comm.py2f()
        if older := _newest.get(ranks):
            older.release_operators()
        _newest[ranks] = solved

    @property
    def info(self) -> Info:
        """The work that was done, such as the number of `factorisations`."""
        return self._info

    def _operators(self) -> Operators:
        """The operators that the fields were solved with."""
        return self._assembled()

    def __repr__(self) -> str:
        first, last = self.frequencies.min(), self.frequencies.max()
        return f"Response({len(self)} frequencies from {first:g} to {last:g})"
