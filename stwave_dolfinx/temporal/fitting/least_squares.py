"""The passive function with a given number of poles that is nearest to a table, in the mean square.

The weights of a `Basis` are linear unknowns, and passivity on a grid is a linear constraint on
them. An optimiser moves only the poles, which is the method of variable projection.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal.fitting.basis import Basis

# How far beyond the table a pole may lie, as a factor.
_REACH = 1e4
_LEAST_ZETA = 1e-10
# The steps of vector fitting.
_RELOCATIONS = 8


@dataclass(frozen=True)
class Target:
    """The rows of a table that a fit looks at, and the rules for that fit.

    Attributes:
        omega: The angular frequencies, in a unit near their middle. The shape is (rows,).
        values: The values of H, none of them zero, of shape (rows,).
        emphasis: The share of each row in the mean square, of shape (rows,). The sum is one.
        knots: The logarithms of all positive frequencies of the whole table, sorted.
        ridge: The cost of the size of each term. It keeps large terms from cancelling.
        is_smooth: Whether each resonance must be as wide as the gap of the table in which it lies.
        watched: Angular frequencies at which H must be passive, besides the grid of its basis.
    """

    omega: NDArray
    values: NDArray
    emphasis: NDArray
    knots: NDArray
    ridge: float
    is_smooth: bool = True
    watched: tuple[float, ...] = ()

    def relative(self, columns: NDArray) -> NDArray:
        """Complex columns (rows, n) over the values, with emphasis, as real ones (2 rows, n)."""
        scaled = columns * (np.sqrt(self.emphasis) / self.values)[:, None]
        return np.vstack([scaled.real, scaled.imag])

    def resolved_zetas(self, omega: NDArray) -> NDArray:
        """The ζ of resonances that are as wide as the table's gaps around them. It is 0 outside."""
        gaps = np.concatenate([[0], np.diff(self.knots), [0]])
        return np.minimum(gaps[np.searchsorted(self.knots, np.log(omega))] / 2, 0.5)

    def bounds(self, basis: Basis) -> tuple[NDArray, NDArray]:
        """The least and the largest parameters for poles near those of a basis."""
        lower = np.full(len(basis.parameters), self.knots[0] - np.log(_REACH))
        upper = np.full(len(basis.parameters), self.knots[-1] + np.log(_REACH))
        zetas = self.resolved_zetas(basis.omegas) if self.is_smooth else 0.0
        lower[1::2] = np.log(np.maximum(zetas, _LEAST_ZETA))
        upper[1::2] = (upper[1::2] - self.knots[0] + np.log(_REACH)) / 2
        return lower, upper

    def admitted(self, basis: Basis) -> Basis:
        """The basis with its poles moved into their bounds."""
        return replace(basis, parameters=np.clip(basis.parameters, *self.bounds(basis)))


class Fit:
    """The combination of a basis that is nearest to a target, and passive on a grid.

    Attributes:
        basis: The functions that are combined.
        target: What they are fitted to.
        weights: The factor of each function, of shape (functions,).
        residual: The real and imaginary parts of the relative errors, and the ridge's terms.
        rms: The norm of the residual.
    """

    def __init__(self, basis: Basis, target: Target) -> None:
        self.basis = basis
        self.target = target
        columns = target.relative(basis(target.omega))
        sizes = np.linalg.norm(columns, axis=0)
        ridge = target.ridge * np.diag(np.where(sizes > 0, sizes, 1))
        wanted = np.zeros(len(columns) + len(sizes))
        wanted[: len(target.omega)] = np.sqrt(target.emphasis)
        self._Q, R = np.linalg.qr(np.vstack([columns, ridge]))
        inverse = np.linalg.inv(R)

        # No power has a negative weight, and Im H ≥ 0 on the grid. In the unknowns R @ weights,
        # the nearest such point is a projection on a cone.
        self._grid = np.append(basis.grid(), target.watched)
        constraints = np.vstack([basis(self._grid).imag @ inverse, inverse[: len(basis.powers)]])
        norms = np.maximum(np.linalg.norm(constraints, axis=1), np.finfo(float).tiny)
        constraints /= norms[:, None]
        free = self._Q.T @ wanted
        multipliers = _cone_multipliers(constraints, free)
        nearest = free + multipliers @ constraints
        self._active = np.flatnonzero(multipliers)
        self._constraints = constraints[self._active]
        self._norms = norms[self._active]

        self.weights = inverse @ nearest
        self.residual = self._Q @ nearest - wanted
        self.rms = float(np.linalg.norm(self.residual))

    @cached_property
    def jacobian(self) -> NDArray:
        """Kaufman's approximation of the residual's derivatives by the parameters of the basis.

        The weights follow the poles so that the active constraints stay active.
        """
        basis = self.basis
        change = self.target.relative(basis.derivatives(self.target.omega, self.weights))
        change = np.pad(change, ((0, len(self.weights)), (0, 0)))
        absorbed = self._Q.T @ change
        if self._active.size:
            on_grid = self._active[self._active < len(self._grid)]
            of_constraints = basis.derivatives(self._grid[on_grid], self.weights).imag
            of_constraints = np.pad(of_constraints, ((0, len(self._active) - len(on_grid)), (0, 0)))
            misses = of_constraints / self._norms[:, None] - self._constraints @ absorbed
            absorbed += np.linalg.lstsq(self._constraints, misses, rcond=1e-10)[0]
        return change - self._Q @ absorbed


def optimised(basis: Basis, target: Target, steps: int) -> Fit:
    """The fit whose poles an optimiser has moved from those of a basis, in so many steps."""
    fit = _within_bounds(target.admitted(basis), target, steps)
    admitted = target.admitted(fit.basis)
    if np.allclose(admitted.parameters, fit.basis.parameters, rtol=0, atol=0.2):
        return fit
    # A resonance has moved into a wider gap of the table.
    fit = _within_bounds(admitted, target, steps)
    return Fit(target.admitted(fit.basis), target)


def _within_bounds(start: Basis, target: Target, steps: int) -> Fit:
    """Optimise the poles of a fit, within the bounds that hold at their start."""
    from scipy import optimize

    fits: dict[bytes, Fit] = {}

    def fit_at(shift: NDArray) -> Fit:
        """The fit whose parameters differ by `shift` from those at the start."""
        if shift.tobytes() not in fits:
            fits[shift.tobytes()] = Fit(replace(start, parameters=start.parameters + shift), target)
        return fits[shift.tobytes()]

    no_shift = np.zeros(len(start.parameters))
    if not no_shift.size:
        return fit_at(no_shift)
    lower, upper = target.bounds(start)
    # SciPy moves a start that lies on a bound, and takes that tiny move for its first radius.
    bounds = lower - start.parameters - 0.01, upper - start.parameters + 0.01
    result = optimize.least_squares(
        lambda shift: fit_at(shift).residual,
        no_shift,
        lambda shift: fit_at(shift).jacobian,
        bounds,
        ftol=1e-3,
        xtol=1e-14,
        gtol=1e-15,
        max_nfev=steps,
    )
    return fit_at(result.x)


def _cone_multipliers(constraints: NDArray, point: NDArray) -> NDArray:
    """The λ ≥ 0 for which z = point + λ @ constraints is the nearest z with constraints @ z ≥ 0."""
    from scipy import optimize

    if (constraints @ point >= 0).all():
        return np.zeros(len(constraints))
    try:
        return optimize.nnls(constraints.T, -point, maxiter=30 * len(point))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        # Nearly parallel constraints can defeat nnls, above all that of SciPy 1.12 to 1.14.
        fit = optimize.lsq_linear(constraints.T, -point, (0, np.inf), "bvls", tol=1e-14)
        return np.where(fit.active_mask, 0, fit.x)


def relocated(basis: Basis, target: Target) -> Basis:
    """The poles that relaxed vector fitting finds, from those of a basis. It ignores passivity.

    Each step fits both g and g H with the present poles, for a g whose mean is one. The zeros of g
    are the next poles.
    """
    for _ in range(_RELOCATIONS):
        fractions = basis.fractions(target.omega)
        means = target.emphasis @ fractions.real
        of_g = (means - fractions) * target.values[:, None]
        columns = target.relative(np.hstack([basis(target.omega), of_g]))
        sizes = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        wanted = target.relative(target.values[:, None])[:, 0]
        weights = np.linalg.lstsq(columns / sizes, wanted, rcond=1e-13)[0] / sizes
        residues = weights[-len(means) :]
        at_infinity = 1 - residues @ means
        if not at_infinity:
            break
        A, b = basis.state_space()
        poles = np.linalg.eigvals(A - np.outer(b, residues) / at_infinity)
        basis = replace(target, is_smooth=False).admitted(basis.with_poles(poles))
    return basis
