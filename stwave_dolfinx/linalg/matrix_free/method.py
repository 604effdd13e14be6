"""The shifted systems without matrices, by conjugate gradients with a diagonal preconditioner."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx.linalg.iterative.conjugate_gradients import (
    PIVOT_BLEND,
    ConjugateGradients,
    rotated,
)
from stwave_dolfinx.linalg.iterative.method import KernelSystems
from stwave_dolfinx.linalg.iterative.progress import patience_for
from stwave_dolfinx.linalg.kernels.lanes import MOST_LANES, zeros
from stwave_dolfinx.linalg.matrix_free.shifted import ShiftedProduct
from stwave_dolfinx.linalg.matrix_free.stiff_block import StiffBlock, stiff_block
from stwave_dolfinx.linalg.methods.protocols import Pace, Way
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.scaling import Scaling, mean_modulus

# A diagonal gains more slowly than sweeps do, so it is given so many times their steps.
_PATIENCE_FACTOR = 3
_BYTES_PER_DOF = 400


class MatrixFreeMethod:
    """A `Method` for a real symmetric operator with a `CellOperator`. Methods are collective."""

    rtol: float | None
    solves_side_by_side = True

    def __init__(self, operator: Operator, rtol: float) -> None:
        self.operator = operator
        self.rtol = rtol
        self._block: StiffBlock | None = None  # the first one that is found serves all shifts

    def ways(self, shifts: Sequence[complex], scaling: Scaling, independent: bool) -> list[Way]:
        """The iteration in single precision, and then in double."""
        set_up = partial(self._systems, shifts, scaling, independent)
        return [
            Way(
                "products in single precision",
                partial(set_up, np.float32),
                is_single_precision=True,
            ),
            Way("products in double precision", partial(set_up, np.float64)),
        ]

    def memory(self, degree: int) -> float:
        """Roughly the bytes of an iteration on all ranks together, whatever the degree."""
        return _BYTES_PER_DOF * self.operator.size

    def _systems(
        self, shifts: Sequence[complex], scaling: Scaling, independent: bool, real: type
    ) -> KernelSystems:
        """Set up the iteration in the precision `real`, for as many shifts at once as may be."""
        size = MOST_LANES if independent else 1
        modulus = mean_modulus(shifts)
        self._block = self._block or stiff_block(self.operator, modulus)
        patience = patience_for(self.operator, modulus, real is np.float64)
        cg = partial(ConjugateGradients, real, _PATIENCE_FACTOR * patience)
        groups = {}
        for first in range(0, len(shifts), size):
            indices = range(first, min(first + size, len(shifts)))
            own = [shifts[k] for k in indices]
            groups[indices] = DiagonalSystems(self.operator, own, scaling, real, cg(), self._block)
        return KernelSystems(groups, None)


class DiagonalSystems:
    """The systems of up to four shifts, one in each lane. All methods are collective.

    The preconditioner is a diagonal, except on the dofs of `block`, where it is exact.
    """

    def __init__(
        self,
        operator: Operator,
        shifts: Sequence[complex],
        scaling: Scaling,
        real: type,
        cg: ConjugateGradients,
        block: StiffBlock | None,
    ) -> None:
        self._comm = operator.comm
        self._cg = cg
        self._real = real
        self._complex = dtype = np.result_type(real, np.complex64)
        self._block = block.factorised(shifts) if block else None
        self._stiff = block.dofs if block else np.zeros(0, int)
        self._count = len(shifts)
        shifts = [*shifts, *[shifts[0]] * (MOST_LANES - len(shifts))]
        # All is divided by the largest pivot, so that single precision can hold it in any units.
        scale = operator.free * scaling.rows
        self._unit = largest(self._comm, operator.free / scaling.rows) ** 2 or 1.0
        self._scale = (scale * self._unit**0.5).astype(real)
        weights = np.array([operator.weights(s) for s in shifts], complex).T / self._unit
        at_modulus = np.array([operator.weights(abs(s)) for s in shifts]).T / self._unit
        self._product = ShiftedProduct(operator, weights, real)
        self._diagonal = self._product.diagonal

        blend = weights + PIVOT_BLEND * (rotated(at_modulus, shifts) - weights)
        pivots = np.column_stack([K.diagonal.real for K in operator.matrices]) @ blend
        self._inverses = zeros(pivots.shape, dtype)
        np.divide(1, pivots, out=self._inverses, where=operator.free[:, None], casting="same_kind")
        self._inverses[self._stiff] = 0

    @property
    def iterations(self) -> int:
        """The iterations so far, summed over the shifts."""
        return self._cg.iterations

    def solve(self, columns: NDArray, tolerance: float, pace: Pace) -> None:
        """Replace the right-hand sides (owned dofs, shifts) by the solutions."""
        reals = columns.view(float)
        size = largest(self._comm, [reals.min(initial=0.0), reals.max(initial=0.0)])
        if not size:
            return
        r = zeros(self._inverses.shape, self._complex)
        used = np.s_[:, : 2 * self._count]
        np.divide(reals, size, out=r.view(self._real)[used], casting="same_kind")
        with np.errstate(all="ignore"):
            x = self._iterate(r, tolerance / size * self._unit**0.5, pace)
        np.multiply(x.view(self._real)[used], size / self._unit, out=reals, dtype=float)

    def _iterate(self, r: NDArray, tolerance: float, pace: Pace) -> NDArray:
        """The solution for the right-hand side r, which is overwritten. Both are (dofs, lanes)."""
        product = self._product
        kernels = product.kernels
        n = len(r)
        # One large array gets large pages, which cost far less to fill.
        x, p, q = zeros((3, product.dofs.local_size, MOST_LANES), self._complex)
        sums = np.zeros((2, MOST_LANES), complex)
        step = np.zeros(MOST_LANES, self._complex)  # which x takes with the next direction
        stiff = self._stiff
        z = np.zeros((len(stiff), MOST_LANES), complex)  # the preconditioned residual on those dofs

        def turn(beta: NDArray) -> NDArray:
            factors = step, beta.astype(self._complex), self._inverses, self._diagonal
            kernels.direction(n, *factors, r, x, p, q)
            if self._block:
                p[stiff] += z
                q[stiff] += self._diagonal[stiff] * z
            product.add_product(p, q)
            kernels.dot(n, p, q, sums)
            return reduce(self._comm, sums[0])

        def advance(alpha: NDArray) -> tuple[NDArray, NDArray]:
            step[:] = alpha
            kernels.update(n, step, self._inverses, self._scale, q, r, sums)
            if self._block:
                sides = r[stiff].astype(complex)
                solutions = self._block.solve(dict(enumerate(sides.T[: self._count])))
                for lane, solution in solutions.items():
                    z[:, lane] = self._unit * solution
                sums[0] += np.einsum("ij,ij->j", sides, z)
            rho, square = reduce(self._comm, sums)
            return rho, np.sqrt(square.real + square.imag)

        rho, sizes = advance(step)
        self._cg.run(turn, advance, (rho, sizes), sizes, tolerance, pace)
        kernels.direction(n, step, step, self._inverses, self._diagonal, r, x, p, q)
        return x[:n]

    def close(self) -> None:
        """Release the factorisations of the block."""
        if self._block:
            self._block.close()
