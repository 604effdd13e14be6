"""A slab's whole system, Σ g_k(h a) ⊗ K_k, solved through shifted systems of spatial size."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx.linalg.direct.method import FactorisedSystems
from stwave_dolfinx.linalg.methods.protocols import Method
from stwave_dolfinx.linalg.products.batch import for_shots, of_all_shots
from stwave_dolfinx.linalg.products.combination import Combiner
from stwave_dolfinx.linalg.scaling import mean_modulus, scaling_of
from stwave_dolfinx.linalg.systems.refinement import Refinement, Series, Tolerance
from stwave_dolfinx.temporal.decoupling import MAX_DIAGONAL_DEGREE, diagonal_form, schur_form
from stwave_dolfinx.temporal.tableau import Tableau


class StageSystem:
    """The system of the slabs of one tableau and length. All methods are collective."""

    def __init__(self, method: Method, tableau: Tableau, length: float) -> None:
        self.tableau, self.length = tableau, length
        self._operator, self._tolerance = method.operator, method.tolerance
        is_diagonal = method.solves_side_by_side and len(tableau.a) <= MAX_DIAGONAL_DEGREE
        self._form = form = (diagonal_form if is_diagonal else schur_form)(tableau)

        # Real matrices need one shift of each conjugate pair, complex ones both.
        shifts: list[complex] = []
        self._shifts_of: list[range] = []
        for block in form.blocks:
            shift, first = length * form.eigenvalue(block), len(shifts)
            needs_conjugate = isinstance(shift, complex) and not self._operator.is_real
            shifts += [shift, shift.conjugate()] if needs_conjugate else [shift]
            self._shifts_of.append(range(first, len(shifts)))
        self._couplings = [term.function(length * form.triangular) for term in self._operator.terms]
        self._scaling = scaling_of(self._operator, mean_modulus(shifts))
        self.systems = method.systems(shifts, self._scaling, form.independent)
        # Side by side, one shift is the last to converge. In turn, each leaves the same residual.
        count = 1 if form.independent else len(form.blocks)
        self._magnification = np.linalg.norm(form.basis, 2) * count**0.5

    def solve(
        self,
        rhs: NDArray,
        transposed: bool = False,
        iteration: Tolerance | None = None,
        shots: int = 1,
        overwrite: bool = False,
    ) -> NDArray:
        """The p rows of the solution. Constrained dofs are ignored in `rhs`, and come back zero.

        Args:
            shots: How many the rows hold side by side.
            overwrite: Whether `rhs` may be.
        """
        if shots > 1:
            if isinstance(self.systems, FactorisedSystems):
                return self._solve_batch(rhs, transposed, shots, overwrite)
            singles = [self.solve(rhs[:, k::shots], transposed, iteration) for k in range(shots)]
            return np.stack(singles, axis=-1).reshape(rhs.shape)
        rhs = np.multiply(rhs, self._operator.free, out=rhs if overwrite else None)
        solve = partial(self._solve, transposed=transposed, iteration=iteration or Tolerance())
        if not transposed:
            return solve(rhs)
        weights = self.tableau.b[:, None]  # aᵀ is the a of reversed time
        return weights * solve((rhs / weights)[::-1])[::-1]

    def _solve(
        self, rhs: NDArray, transposed: bool, iteration: Tolerance, part: bool = False
    ) -> NDArray:
        """The same, but `transposed` applies to the spatial matrices only."""
        operator, shift = self._operator, self.length * self.tableau.a
        if operator.is_real and np.iscomplexobj(rhs):
            solution = self._solve(rhs.real, transposed, iteration).astype(complex)
            if any_rank(operator.comm, rhs.imag.any()):
                solution.imag = self._solve(rhs.imag, transposed, iteration, part=True)
            return solution
        if self._tolerance is None:
            return self._solve_shifts(rhs, 0.0, transposed)
        refinement = Refinement(
            operator,
            shift,
            self._scaling.transposed(transposed),
            Series(transposed, part),
            iteration,
            partial(self._solve_shifts, transposed=transposed),
            self.systems.use_more_digits,
        )
        return refinement.solve(rhs, self._tolerance)

    def _solve_shifts(self, rhs: NDArray, tolerance: float, transposed: bool) -> NDArray:
        y = self._form.inverse @ rhs
        solve = partial(self._solve_blocks, tolerance=tolerance / self._magnification)
        self._substitute(y, solve, transposed, shots=1)
        return self._form.basis @ y

    def _solve_batch(self, rhs: NDArray, transposed: bool, shots: int, overwrite: bool) -> NDArray:
        """The arrays are large, so each is read and written as seldom as may be."""
        inverse, basis, b = self._form.inverse, self._form.basis, self.tableau.b
        if transposed:
            inverse, basis = inverse[:, ::-1] / b, b[:, None] * basis[::-1]
        combine = Combiner(self._operator.comm, self._operator.size * shots)
        y = combine(inverse, rhs, out=rhs if overwrite else None)
        y[:, of_all_shots(np.flatnonzero(~self._operator.free), shots)] = 0
        self._substitute(y, partial(self._solve_batch_blocks, shots=shots), transposed, shots)
        return combine(basis, y, out=y)

    def _substitute(self, y: NDArray, solve: Callable, transposed: bool, shots: int) -> None:
        """Solve the block triangular system in place."""
        operator, form = self._operator, self._form
        if form.independent:
            solve(y, range(len(form.blocks)), transposed)
            return
        for index, block in reversed(list(enumerate(form.blocks))):
            solve(y, range(index, index + 1), transposed)
            for matrix, coupling in zip(operator.matrices, self._couplings, strict=True):
                if (above := coupling[: block.start, block]).any():
                    products = for_shots(matrix, shots).apply_to_each(y[block], transposed)
                    y[: block.start] -= above @ (products * np.repeat(operator.free, shots))

    def _solve_batch_blocks(self, y: NDArray, indices: range, transposed: bool, shots: int) -> None:
        systems, size = self.systems, len(self._operator.free)
        assert isinstance(systems, FactorisedSystems)

        def solve_each(sides: dict[int, NDArray]) -> dict[int, NDArray]:
            parts = {k: np.reshape([z.real, z.imag], (2, size, shots)) for k, z in sides.items()}
            systems.solve_batch(parts, transposed)
            return {k: (real + 1j * imaginary).ravel() for k, (real, imaginary) in parts.items()}

        if not self._operator.is_real:
            self._solve_complex_sides(y, indices, solve_each)
            return
        # The rows of a block are the two parts of its system's unknown.
        for part in (y.real, y.imag) if np.iscomplexobj(y) else (y,):
            rows = np.ascontiguousarray(part).reshape(len(y), size, shots)
            sides = {self._shifts_of[i][0]: rows[self._form.blocks[i]] for i in indices}
            systems.solve_batch(sides, transposed)
            part[:] = rows.reshape(y.shape)

    def _solve_blocks(self, y: NDArray, indices: range, transposed: bool, tolerance: float) -> None:
        solve = partial(self.systems.solve, transposed=transposed, tolerance=tolerance)
        self._solve_complex_sides(y, indices, solve)

    def _solve_complex_sides(self, y: NDArray, indices: range, solve: Callable) -> None:
        """Replace the right-hand sides of these diagonal blocks by their solutions."""
        blocks = [(y[self._form.blocks[i]], self._shifts_of[i]) for i in indices]
        sides = {
            k: rows[0] + unit * rows[1] if len(rows) == 2 else rows[0]
            for rows, shifts in blocks
            for k, unit in zip(shifts, (1j, -1j), strict=False)
        }
        solutions = solve(sides)
        for rows, shifts in blocks:
            z = solutions[shifts[0]]
            if len(rows) == 1:
                rows[0] = z
            elif len(shifts) == 1:
                rows[0], rows[1] = z.real, z.imag
            else:
                conjugate = solutions[shifts[1]]
                rows[0], rows[1] = (z + conjugate) / 2, (z - conjugate) / 2j
