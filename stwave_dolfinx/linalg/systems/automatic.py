"""The automatic tolerance: the residual of a slab that adds little to its error in time."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx.linalg.operator import Operator, dof_norms
from stwave_dolfinx.temporal.polynomials import inverse_norms, to_legendre

# The residual may be this fraction of the first mode of u′ that the slab lacks.
_FRACTION = 0.05
# The errors of the slabs may add up. So in a run with more slabs than this, they share it.
_FEW_SLABS = 8
# On the first slab, the missing mode is taken to be at most this fraction of the top mode.
_FIRST_DECAY = 0.01
# The masses of the dofs in one medium lie within this factor.
_MEDIUM_WIDTH = 64.0
# A medium is expected to get at least this fraction of the loudest one's motion, divided by the
# contrast of their scales.
_QUIET = 0.3


def top_mode(d: NDArray) -> NDArray:
    """The highest Legendre mode of u′, scaled to the norm that the stages d have together."""
    p = len(d)
    return to_legendre(p)[-1] * (p / inverse_norms(p - 1)[-1]) ** 0.5 @ d


class AutomaticTolerance:
    """Judges a slab's residual in each medium of each field. All methods are collective.

    A medium is a set of dofs with about the same mass. Water beside air holds little of the
    energy, so the residual of the whole field says nothing of the pressure in it.

    Args:
        rows: The factor of each owned row, by which residuals are scaled.
    """

    def __init__(self, operator: Operator, rows: NDArray) -> None:
        self._comm = comm = operator.comm
        self._rows = rows
        self._free = operator.free
        masses = abs(operator.matrices[0].diagonal)
        self._units = rows * masses
        least = [masses[dofs].min(initial=np.inf) for dofs in operator.fields & operator.free]
        fields = operator.fields.argmax(axis=0)[operator.free]
        ratios = masses[operator.free] / reduce(comm, least, MPI.MIN)[fields]
        media = np.emath.logn(_MEDIUM_WIDTH, ratios).astype(int)
        self._shape = len(least), 1 + int(reduce(comm, media.max(initial=0), MPI.MAX))
        groups = np.ravel_multi_index((fields, media), self._shape)
        members = np.ones(len(groups)), (groups, np.flatnonzero(operator.free))
        self._members = sparse.csr_array(members, (np.prod(self._shape), len(rows)))
        self._counts = self._sums(np.ones(len(rows))).clip(1)
        self._log_scales = self._sums(np.log(rows)) / self._counts

    def allowed(
        self, d: NDArray, residual: NDArray, earlier_top: NDArray | None, slabs: int
    ) -> float:
        """The scaled norm to which each field's residual must fall, if it keeps its shape.

        Args:
            d, residual: The stage derivatives and their residual, as arrays (stages, owned dofs).
            earlier_top: The `top_mode` of the slab before, if that had the same degree.
            slabs: The number of slabs in the run.
        """
        sizes = self._units * dof_norms(d)
        unit = largest(self._comm, sizes * self._free)  # keeps the squares in range
        if not 0 < unit < np.inf:
            return 0.0
        fraction = _FRACTION * min(_FEW_SLABS / slabs, 1)
        bounds = fraction * self._missing_mode(d, sizes / unit, earlier_top, self._units / unit)
        is_moving = bounds.any(axis=1)
        if not is_moving.any():
            return 0.0
        # A medium that the wave has not reached yet needs no more than one that it has.
        loudest = np.take_along_axis(self._log_scales, bounds.argmax(axis=1, keepdims=True), 1)
        contrasts = np.exp(abs(self._log_scales - loudest))
        floors = _QUIET * bounds.max(axis=1, keepdims=True) / contrasts
        bounds = np.maximum(bounds, floors)[is_moving]

        missed = self._norms(dof_norms(residual) * (self._rows / unit))
        largest_missed = np.linalg.norm(missed, axis=1).max()
        excess = (missed[is_moving] / bounds).max()
        # Through its couplings, the residual of one field is an error of the others too.
        allowed = np.linalg.norm(bounds, axis=1).min()
        return float(unit * (min(allowed, largest_missed / excess) if excess else allowed))

    def _missing_mode(
        self, d: NDArray, sizes: NDArray, earlier_top: NDArray | None, units: NDArray
    ) -> NDArray:
        """The size of the first mode that the slab lacks, as the array (fields, media).

        Args:
            sizes: The norm of each dof's stages, times its factor in `units`.
        """
        p = len(d)
        top = top_mode(d)
        tops = self._bulk_norms(units * top)
        # The missing mode falls by about the mean factor of the modes before it.
        wholes = self._norms(sizes)
        decays = self._norms(units * top) / np.where(wholes, wholes, 1)
        missing = tops * decays ** (1 / (p - 1))
        # That is too much for a motion that is nearly a polynomial, whose top mode hardly changes
        # from slab to slab.
        if earlier_top is None:
            return np.minimum(missing, _FIRST_DECAY * tops)
        changes = self._bulk_norms(units * (top - earlier_top)) * 2 / (2 * p - 1)
        return np.minimum(missing, changes)

    def _norms(self, values: NDArray) -> NDArray:
        """The Euclidean norm of an array (owned dofs,) in each field and medium."""
        return np.sqrt(self._sums(abs(values) ** 2))

    def _bulk_norms(self, values: NDArray) -> NDArray:
        """A size of an array (owned dofs,) in each field and medium, which a few dofs cannot rule.

        It is the Euclidean norm if all dofs are equally large, and otherwise less. The field at a
        point source is far larger than the wave that it sends out.
        """
        return (self._sums(np.sqrt(abs(values))) / self._counts) ** 2 * np.sqrt(self._counts)

    def _sums(self, values: NDArray) -> NDArray:
        """The sum of an array (owned dofs,) over the free dofs of each field and medium."""
        return reduce(self._comm, self._members @ values).reshape(self._shape)
