"""A whole system Σ g_k(S) ⊗ K_k, solved through shifted systems of spatial size.

S = basis · triangular · inverse. In that basis, each diagonal block of `triangular` is one system
Σ g_k(s) K_k at an eigenvalue s of S. This is formula (8) of docs/method.md.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import Singular, logger
from stwave_dolfinx._core.info import Info, timed
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx.linalg.direct.method import FactorisedSystems
from stwave_dolfinx.linalg.iterative.method import KernelSystems
from stwave_dolfinx.linalg.methods.protocols import ANY_PACE, Method, Pace, ShiftedSystems
from stwave_dolfinx.linalg.products.batch import for_shots, of_all_shots
from stwave_dolfinx.linalg.products.combination import Combiner
from stwave_dolfinx.linalg.scaling import mean_modulus, scaling_of
from stwave_dolfinx.linalg.systems.automatic import AutomaticTolerance
from stwave_dolfinx.linalg.systems.refinement import Refinement, Series, Tolerance
from stwave_dolfinx.linalg.systems.shifts import ShiftMatrix

# Takes rows in the basis and the indices of some diagonal blocks, and solves those in place.
_SolveBlocks = Callable[[NDArray, range], None]
# From right-hand sides to solutions, both by the indices of their shifts.
_SolveShifts = Callable[[dict[int, NDArray]], dict[int, NDArray]]


class StageSystem:
    """The system of one operator at one matrix of shifts. All methods are collective.

    Attributes:
        shifts: The matrix S.
        ways: The way in which the shifted systems are solved, and then those that remain.
    """

    def __init__(self, method: Method, shifts: ShiftMatrix) -> None:
        self.shifts = shifts
        self._operator = operator = method.operator
        self._rtol = method.rtol
        self._form = form = shifts.decouple(method.solves_side_by_side)
        self._is_real = operator.is_real and not isinstance(shifts.scale, complex)

        self._eigenvalues: list[complex] = []
        self._eigenvalues_of_block: list[range] = []
        for block in form.blocks:
            first = len(self._eigenvalues)
            shift = shifts.scale * form.eigenvalue(block)
            self._eigenvalues.append(shift)
            # A block of two rows has a conjugate pair of shifts. Real matrices need only one.
            if block.stop - block.start == 2 and not operator.is_real:
                self._eigenvalues.append(shift.conjugate())
            self._eigenvalues_of_block.append(range(first, len(self._eigenvalues)))
        self._couplings = [term.function(shifts.scale * form.triangular) for term in operator.terms]
        self._scaling = scaling = scaling_of(operator, mean_modulus(self._eigenvalues))
        self._automatic = cache(
            lambda transposed: AutomaticTolerance(operator, scaling.transposed(transposed).rows)
        )
        # Side by side, the shifts share one tolerance. In turn, each leaves the same residual.
        count = 1 if form.independent else len(form.blocks)
        largest = max(np.linalg.norm(form.basis[:, block], 2) for block in form.blocks)
        self._magnification = largest * count**0.5
        self.ways = method.ways(self._eigenvalues, self._scaling, form.independent)
        self._systems: ShiftedSystems | None = None

    @contextmanager
    def in_use(self, info: Info) -> Iterator[None]:
        """Set up the first way if that is still to do, and count the iterations of the block."""
        if self._systems is None:
            with timed(info, "factorisation"), fair_threads():
                try:
                    self._systems = self.ways[0].set_up()
                except Singular:
                    info.factorisations += 1  # which is how that was found
                    raise
            info.factorisations += self._systems.factorisations
            logger.debug("Set up %s at the shifts %s.", self.ways[0].name, self._eigenvalues)
        before = self._systems.iterations
        try:
            yield
        finally:
            info.iterations += self._systems.iterations - before

    def take_next_way(self) -> None:
        """Release the shifted systems, and leave their way for good."""
        self.close()
        del self.ways[0]

    def close(self) -> None:
        """Release the shifted systems."""
        if self._systems is not None:
            self._systems.close()
            self._systems = None

    def solve(
        self, rhs: NDArray, transposed: bool, shots: int, tolerance: Tolerance, overwrite: bool
    ) -> NDArray:
        """The solution, which is zero on the dofs that are not free. Call it within `in_use`.

        Args:
            rhs: The array (rows of S, owned dofs × shots). Only its free dofs count.
            transposed: Whether to solve with the transpose of the whole system.
            shots: How many right-hand sides lie side by side in `rhs`.
            tolerance: What an iteration must reach.
            overwrite: Whether `rhs` may be overwritten. An iteration leaves its free dofs as they
                are, so that the solve can be tried again.
        """
        rhs = np.asarray(rhs, np.result_type(rhs, float if self._is_real else complex))
        if shots > 1 and isinstance(self._systems, FactorisedSystems):
            return self._solve_batch(self._systems, rhs, transposed, shots, overwrite)
        if shots > 1:
            each = [
                self.solve(rhs[:, k::shots], transposed, 1, tolerance, False) for k in range(shots)
            ]
            return np.stack(each, axis=-1).reshape(rhs.shape)
        rhs = np.multiply(rhs, self._operator.free, out=rhs if overwrite else None)
        if not transposed:
            return self._solve_by_parts(rhs, False, tolerance)
        weights = self.shifts.reversal_weights[:, None]
        return weights * self._solve_by_parts((rhs / weights)[::-1], True, tolerance)[::-1]

    def _solve_by_parts(self, rhs: NDArray, transposed: bool, tolerance: Tolerance) -> NDArray:
        """Solve a real system for the real and the imaginary part in turn, and any other at once.

        Here and below, `transposed` applies to the K_k, and not to S.
        """
        series = Series(transposed, is_imaginary_part=False)
        if not (self._is_real and np.iscomplexobj(rhs)):
            return self._solve_part(rhs, series, tolerance)
        solution = self._solve_part(rhs.real, series, tolerance).astype(complex)
        if any_rank(self._operator.comm, rhs.imag.any()):
            series = Series(transposed, is_imaginary_part=True)
            solution.imag = self._solve_part(rhs.imag, series, tolerance)
        return solution

    def _solve_part(self, rhs: NDArray, series: Series, tolerance: Tolerance) -> NDArray:
        """Solve in one pass if the method is exact, and else by refinement."""
        if self._rtol is None:
            return self._solve_in_basis(rhs, 0.0, series.is_transposed)
        refinement = Refinement(
            self._operator,
            self.shifts.array,
            self._scaling.transposed(series.is_transposed),
            series,
            tolerance,
            partial(self._solve_in_basis, transposed=series.is_transposed, pace=tolerance.pace),
            self.ways[0].is_single_precision,
            partial(self._automatic, series.is_transposed),
        )
        return refinement.solve(rhs, self._rtol)

    def _solve_in_basis(
        self, rhs: NDArray, target: float, transposed: bool, pace: Pace = ANY_PACE
    ) -> NDArray:
        """Make one pass through the shifted systems, aiming at a residual of the norm `target`."""
        assert self._systems is not None
        tolerance = target / self._magnification
        if isinstance(self._systems, KernelSystems) and self._form.independent and self._is_real:
            return self._solve_in_lanes(self._systems, rhs, tolerance, pace)
        solve_shifts = partial(
            self._systems.solve, transposed=transposed, tolerance=tolerance, pace=pace
        )
        y = self._form.inverse @ rhs
        self._substitute(y, partial(self._solve_blocks, solve_shifts), transposed, shots=1)
        return self._form.basis @ y

    def _solve_in_lanes(
        self, systems: KernelSystems, rhs: NDArray, tolerance: float, pace: Pace
    ) -> NDArray:
        """Solve a real, block diagonal system. The change of basis also lays it out in lanes."""
        form = self._form
        # The rows of block k become the real and the imaginary part of column k.
        places = np.zeros((2 * len(form.blocks), len(rhs)))
        for k, block in enumerate(form.blocks):
            places[2 * k : 2 * k + 2, block] = np.eye(2, block.stop - block.start)
        parts = rhs.T @ (places @ form.inverse).T
        systems.solve_columns(parts.view(complex), tolerance, pace)
        return form.basis @ places.T @ parts.T

    def _substitute(self, y: NDArray, solve: _SolveBlocks, transposed: bool, shots: int) -> None:
        """Solve the block triangular system in place, from its last block to its first."""
        operator = self._operator
        form = self._form
        if form.independent:
            solve(y, range(len(form.blocks)))
            return
        for index, block in reversed(list(enumerate(form.blocks))):
            solve(y, range(index, index + 1))
            for matrix, coupling in zip(operator.matrices, self._couplings, strict=True):
                above = coupling[: block.start, block]
                if above.any():
                    products = for_shots(matrix, shots).apply_to_each(y[block], transposed)
                    y[: block.start] -= above @ (products * np.repeat(operator.free, shots))

    def _solve_blocks(self, solve_shifts: _SolveShifts, y: NDArray, indices: range) -> None:
        """Replace the rows of some diagonal blocks by their solutions.

        The rows y₀ and y₁ of a block of two are the unknowns y₀ ± i y₁ of its conjugate shifts.
        """
        blocks = [(y[self._form.blocks[i]], self._eigenvalues_of_block[i]) for i in indices]
        sides = {
            k: rows[0] + unit * rows[1] if len(rows) == 2 else rows[0]
            for rows, own in blocks
            for k, unit in zip(own, (1j, -1j), strict=False)
        }
        solutions = solve_shifts(sides)
        del sides
        for rows, own in blocks:
            z = solutions[own[0]]
            if len(rows) == 1:
                rows[0] = z
            elif len(own) == 1:
                rows[0], rows[1] = z.real, z.imag
            else:
                conjugate = solutions[own[1]]
                rows[0], rows[1] = (z + conjugate) / 2, (z - conjugate) / 2j

    def _solve_batch(
        self,
        systems: FactorisedSystems,
        rhs: NDArray,
        transposed: bool,
        shots: int,
        overwrite: bool,
    ) -> NDArray:
        """Solve for all shots at once. The arrays are large, so copies are avoided."""
        operator = self._operator
        inverse = self._form.inverse
        basis = self._form.basis
        if transposed:
            weights = self.shifts.reversal_weights
            inverse = inverse[:, ::-1] / weights
            basis = weights[:, None] * basis[::-1]
        size = len(operator.free)

        def solve_real_blocks(y: NDArray, indices: range) -> None:
            # The rows of a block are the real and the imaginary part of its system's unknown.
            for part in (y.real, y.imag) if np.iscomplexobj(y) else (y,):
                rows = np.ascontiguousarray(part).reshape(len(y), size, shots)
                sides = {
                    self._eigenvalues_of_block[i][0]: rows[self._form.blocks[i]] for i in indices
                }
                systems.solve_batch(sides, transposed)
                part[:] = rows.reshape(y.shape)

        def solve_complex_shifts(sides: dict[int, NDArray]) -> dict[int, NDArray]:
            parts = {k: np.reshape([z.real, z.imag], (2, size, shots)) for k, z in sides.items()}
            systems.solve_batch(parts, transposed)
            return {k: (real + 1j * imaginary).ravel() for k, (real, imaginary) in parts.items()}

        solve_complex_blocks = partial(self._solve_blocks, solve_complex_shifts)
        combine = Combiner(operator.comm, operator.size * shots)
        y = combine(inverse, rhs, out=rhs if overwrite else None)
        y[:, of_all_shots(np.flatnonzero(~operator.free), shots)] = 0
        solve = solve_real_blocks if self._is_real else solve_complex_blocks
        self._substitute(y, solve, transposed, shots)
        return combine(basis, y, out=y)
